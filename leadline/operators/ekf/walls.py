"""The stage that maps walls and navigates by them."""

import cmath
import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from leadline.navigation import noise
from leadline.navigation.ekf.state import State
from leadline.navigation.walls.chart import Chart, Seen
from leadline.navigation.walls.joining import join
from leadline.navigation.walls.segments import Segment, real_walls
from leadline.operators.contract import Output, optional
from leadline.operators.ekf.stage import Stage
from leadline.operators.parameters import param
from leadline.streams.estimates import Line, LocalMap, Pose, Sighting, Wall
from leadline.streams.messages import Message

_STALE = 5.0  # s


def wall_message(t: float, number: int, segment: Segment, sightings: int, parts: list[int]) -> Wall:
    first, second = segment.at(segment.start), segment.at(segment.end)
    return Wall(t, first.real, first.imag, second.real, second.imag, number, sightings, np.array(parts, np.float64))


class _SmoothTrack:
    """The filter's motion without its corrections, which would put steps into a sweep of the sonar."""

    def __init__(self) -> None:
        self.position, self.turned = 0j, 0.0

    def restart(self, t: float) -> None:
        pass

    def extend(self, t: float, displacement: complex) -> None:
        self.position += displacement * cmath.exp(-1j * self.turned)


class WallLines(Stage):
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
    timeout: float = param(60.0, "How long a match vouches for the position, s", above=0)

    walls = Output(Wall, "The joined map, at the end")
    track = Output(Pose, "For each `beam`, a pose that never jumps, to feed back to wall_extraction")
    sightings = Output(Sighting, "Each line that was taken, with its wall")
    local_maps = Output(LocalMap, "Each as it opens")

    def start(self) -> None:
        self._chart = Chart(self.state, self.gate, self.map_radius, self.yaw_sigma)
        self._smooth = _SmoothTrack()
        self._shared.trails.append(self._smooth)
        self._base: complex | None = None
        self._reach = 0.0
        self._recent: deque[tuple[float, bool]] = deque(maxlen=8)

    def on_line(self, line: Line) -> None:
        if self.time - line.t > _STALE:
            self.count("late")
            return
        self._reach = line.reach
        if self._base is None or self._chart.move_on(self._base, line.reach):
            self._base = base = self.state._point()
            self.local_maps.emit(
                LocalMap(line.t, len(self._chart.maps), base.real, base.imag, self._chart.radius(line.reach))
            )
        segment = Segment(complex(line.forward, line.starboard), line.normal, line.start, line.end)
        drift = np.diag([(0.002 * line.reach) ** 2, self.angle_sigma**2])
        covariance = (
            np.array([[line.var_offset, line.cov_offset_normal], [line.cov_offset_normal, line.var_normal]]) + drift
        )
        heading = self.state.x[State.HEADING]
        outcome, wall = self._chart.see(Seen(segment, covariance, line.reach))
        self._smooth.turned += self.state.x[State.HEADING] - heading
        self._shared.set_landmarks(self, [index for block in self._chart.open.values() for index in block.tolist()])
        self.count(outcome)
        if wall is None:
            self.count("rejected")
        else:
            self.sightings.emit(Sighting(line.t, wall, line))
        if outcome != "ghost":
            self._recent.append((line.t, outcome == "matched"))

    @optional
    def on_beam(self, beam: Message) -> None:
        """The beams, for their times"""
        position, heading = self._smooth.position, self.state.x.item(State.HEADING) - self._smooth.turned
        self.track.emit(Pose(self.time, position.real, position.imag, 0.0, heading % math.tau))

    def agrees(self) -> bool | None:
        matches = [matched for t, matched in self._recent if self.time - t <= self.timeout]
        return (sum(matches) >= 2 and 2 * sum(matches) >= len(matches)) or None

    def _beliefs(self) -> Iterator[Wall]:
        """Those of closed local maps as they last stood."""
        for number, segment in (self._chart.closed | self._chart.segments()).items():
            if (sightings := self._chart.entries[number].sightings) >= self.min_sightings:
                yield wall_message(self.time, number, segment, sightings, [])

    def finish(self) -> None:
        joined = join(self._chart, self._reach)
        self.count("merged", len(self._chart.entries) - len(joined))
        often = [wall for wall in joined if wall.sightings >= self.min_sightings]
        real = real_walls([wall.evidence for wall in often])
        self.count("walls seen too seldom", len(joined) - len(often))
        self.count("ghost walls", len(often) - len(real))
        for number, (index, segment) in enumerate(real.items()):
            self.walls.emit(wall_message(self.time, number, segment, often[index].sightings, often[index].parts))
