"""The stage that maps walls and navigates by them."""

import cmath
import math
from collections import deque
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from leadline.navigation.estimators.factors import Measurements
from leadline.navigation.estimators.smoother import Smoother
from leadline.navigation.estimators.state import State
from leadline.navigation.models import instruments, noise
from leadline.navigation.models.vehicle import Calibration
from leadline.navigation.walls.chart import Chart, Seen
from leadline.navigation.walls.joining import join
from leadline.navigation.walls.segments import Segment, real_walls
from leadline.navigation.walls.smoothing import PART, WALL, EchoWalls
from leadline.operators.contract import Output, optional
from leadline.operators.ekf.sensor import Sensor, SensorInSmoother
from leadline.operators.parameters import param
from leadline.streams.estimates import Line, LocalMap, Pose, Sighting, Wall
from leadline.streams.messages import Message

_STALE = 5.0  # s
_POINTING = 0.015  # rad
_DRIFT = 0.002  # of the sonar's reach: the error of a line's offset from the motion during its sweep
_SURFACE_SIGMA = 0.2  # of an echo's thickness


def wall_message(t: float, number: int, segment: Segment, sightings: int, parts: list[int]) -> Wall:
    first, second = segment.at(segment.start), segment.at(segment.end)
    return Wall(t, first.real, first.imag, second.real, second.imag, number, sightings, np.array(parts, np.float64))


class _SmoothTrack:
    """The filter's motion without its corrections, which would put steps into a sweep of the sonar."""

    def __init__(self) -> None:
        self.position, self.turned = 0j, 0.0

    def extend(self, t: float, displacement: complex) -> None:
        self.position += displacement * cmath.exp(-1j * self.turned)


class WallLines(Sensor):
    """Match each line to the nearest compatible wall that it overlaps and update, or add it as a new wall.

    Walls are kept in local maps, so the cost of a line does not grow with the run. At the end the maps are joined,
    and walls that were mapped twice are merged. A new line behind a known wall is refused as its ghost.
    """

    gate: float = param(9.21, "The largest squared Mahalanobis distance of a match", above=0)
    map_radius: float | None = param(
        None, "A local map ends this far from its start, m; by default 1.5 sonar ranges", above=0
    )
    angle_sigma: float = param(
        0.01, "Error of a line's angle from the motion during its sweep, rad", minimum=0, maximum=1
    )
    yaw_sigma: float = param(noise.SONAR_YAW_SIGMA, "Prior error of the sonar's mounting, rad", minimum=0, maximum=1)
    min_sightings: int = param(3, "A wall seen less often is left out of the map", minimum=1)

    walls = Output(Wall, "The joined map, at the end")
    track = Output(Pose, "For each `beam`, a pose that never jumps, to feed back to wall_extraction")
    sightings = Output(Sighting, "Each line that was taken, with its wall")
    local_maps = Output(LocalMap, "Each as it opens")

    reads, landmark_size, takes_past = ("north", "east", "heading"), 3, False
    clock_ports, noise_name, noise_scales = ("beam",), "echo_noise_factor", (0.05, 20.0)
    linearise = staticmethod(instruments.wall_echo)

    def start(self) -> None:
        self.sonar_yaw, self.surface_offset = (
            Calibration(self.yaw_sigma, "rad"),
            Calibration(_SURFACE_SIGMA, "thicknesses"),
        )
        self._smooth = _SmoothTrack()
        self._map: list[Wall] | None = None
        self._base: complex | None = None
        self._reach = 0.0
        self._recent: deque[tuple[float, bool]] = deque(maxlen=8)

    @cached_property
    def _chart(self) -> Chart:
        return Chart(self.open_channel(PART + 1), self.gate, self.map_radius)

    def on_line(self, line: Line) -> None:
        if self.time - line.t > _STALE:
            self.count("late")
            return
        self._reach = line.reach
        if self._base is None or self._chart.move_on(self._base, line.reach):
            self._base = base = self.state.position()
            self.local_maps.emit(
                LocalMap(line.t, len(self._chart.maps), base.real, base.imag, self._chart.radius(line.reach))
            )
        segment = Segment(complex(line.forward, line.starboard), line.normal, line.start, line.end)
        drift = np.diag([(_DRIFT * line.reach) ** 2, self.angle_sigma**2])
        covariance = (
            np.array([[line.var_offset, line.cov_offset_normal], [line.cov_offset_normal, line.var_normal]]) + drift
        )
        heading = self.state.x[State.HEADING]
        outcome, wall = self._chart.see(Seen(segment, covariance, line.reach))
        self._smooth.turned += self.state.x[State.HEADING] - heading
        self.ekf.set_landmarks(self, [index for block in self._chart.open.values() for index in block.tolist()])
        self.count(outcome)
        if wall is None:
            self.count("rejected")
        else:
            self.sightings.emit(Sighting(line.t, wall, line))
            self._keep_echoes(line, wall)
        if outcome != "ghost":
            self._recent.append((line.t, outcome == "matched"))

    def _keep_echoes(self, line: Line, wall: int) -> None:
        offset_sigma, part = math.hypot(math.sqrt(line.var_offset), _DRIFT * line.reach), 1 / len(line.times)
        echoes = np.column_stack([line.times, line.ranges, line.bearings, line.thicknesses, line.incidences])
        for t, distance, bearing, thickness, incidence in echoes.tolist() if self.ekf.history else ():
            sigma = math.hypot(offset_sigma, _POINTING * distance * math.sin(incidence))
            self.channels[0].keep(
                t, (distance, bearing, thickness, wall, bearing - incidence, part), sigma, 1.0, line.reach
            )

    @optional
    def on_beam(self, beam: Message) -> None:
        """The beams, for their times"""
        if self._smooth not in self.ekf.followers:
            self.ekf.followers.append(self._smooth)
        ekf, smooth = self.ekf, self._smooth
        position, heading = smooth.position, ekf.state.x.item(State.HEADING) - smooth.turned
        if (ahead := beam.t - ekf.time) > 0 and ekf.driver and ekf.state.velocity is not None:
            forward, starboard, _, rate = ekf.state.x[ekf.state.velocity].tolist()
            position += ahead * complex(forward, starboard) * cmath.exp(1j * heading)
            self.track.emit(Pose(beam.t, position.real, position.imag, 0.0, (heading + ahead * rate) % math.tau))
        else:
            self.track.emit(Pose(ekf.time, position.real, position.imag, 0.0, heading % math.tau))

    def agrees(self) -> bool | None:
        matches = [matched for t, matched in self._recent if self.time - t <= self.timeout]
        return (sum(matches) >= 2 and 2 * sum(matches) >= len(matches)) or None

    def _beliefs(self) -> Iterator[Wall]:
        """Those of closed local maps as they last stood."""
        for number, segment in (self._chart.closed | self._chart.segments()).items() if self.channels else ():
            if (sightings := self._chart.entries[number].sightings) >= self.min_sightings:
                yield wall_message(self.time, number, segment, sightings, [])

    def finish(self) -> None:
        if not self.channels:
            return
        joined = join(self._chart, self._reach)
        self.count("merged", len(self._chart.entries) - len(joined))
        often = [wall for wall in joined if wall.sightings >= self.min_sightings]
        real = real_walls([wall.evidence for wall in often])
        self.count("walls seen too seldom", len(joined) - len(often))
        self.count("ghost walls", len(often) - len(real))
        self._map = [
            wall_message(self.time, n, one, often[k].sightings, often[k].parts)
            for n, (k, one) in enumerate(real.items())
        ]
        for wall in self._map:
            self.walls.emit(wall)

    def unsmoothed(self) -> Iterator[Wall]:
        return iter(self._map or ())

    def in_smoother(self, measurements: Measurements, smoother: Smoother) -> SensorInSmoother:
        """While the run goes on, the local maps are not yet joined."""
        walls = measurements.readings[:, WALL].astype(np.int64)
        if self._map is not None:
            joined = {int(part): wall.wall for wall in self._map for part in wall.parts.tolist()}
            walls = np.array([joined.get(part, -1) for part in walls.tolist()])
        return _SmoothedWalls(self, EchoWalls(measurements, smoother, walls))


class _SmoothedWalls(SensorInSmoother):
    def __init__(self, stage: WallLines, walls: EchoWalls) -> None:
        super().__init__(walls.echoes, walls.smoother)
        self._stage, self._walls, self._joined = stage, walls, walls.walls.copy()

    def revise(self) -> None:
        self._walls.merge_repeats()

    def messages(self) -> Iterator[Wall]:
        mapped, evidence = list(self._stage.unsmoothed()), self._walls.evidence()
        real, labels = real_walls(list(evidence.values())), list(evidence)
        self._stage.count("ghost walls", len(evidence) - len(real))
        for number, (index, segment) in enumerate(real.items()):
            members = [mapped[k] for k in np.unique(self._joined[self._walls.walls == labels[index]]).tolist()]
            parts = [int(part) for member in members for part in member.parts]
            yield wall_message(members[0].t, number, segment, sum(member.sightings for member in members), parts)
