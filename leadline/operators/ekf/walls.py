"""The stage that maps walls and piles, and navigates by them."""

import cmath
import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from leadline.navigation.estimators.channel import Channel
from leadline.navigation.estimators.factors import Measurements
from leadline.navigation.estimators.smoother import Smoother
from leadline.navigation.estimators.state import State
from leadline.navigation.models import instruments, noise
from leadline.navigation.models.vehicle import Calibration
from leadline.navigation.walls.chart import Chart, Seen
from leadline.navigation.walls.curve_chart import CurveChart
from leadline.navigation.walls.joining import join
from leadline.navigation.walls.piles import Piles, Sighted
from leadline.navigation.walls.segments import Segment, real_walls
from leadline.navigation.walls.smoothing import PART, WALL, EchoWalls
from leadline.navigation.walls.viewpoint import motion_since
from leadline.navigation.walls.witnesses import Witnesses
from leadline.operators.contract import Output, optional
from leadline.operators.ekf.sensor import Sensor, SensorInSmoother
from leadline.operators.ekf.smoothed_walls import SmoothedCurves, SmoothedPiles, SmoothedWalls, chords, wall_message
from leadline.operators.parameters import param
from leadline.streams.estimates import Pose
from leadline.streams.messages import Message
from leadline.streams.sonar import Line, LocalMap, Pile, Sighting, Target, Wall

_STALE, _SETTLING = 5.0, 1.0  # s
_POINTING = 0.015  # rad
_DRIFT = 0.002  # of the sonar's reach: the error of a line's offset from the motion during its sweep
_SURFACE_SIGMA = 0.2  # of an echo's thickness
_OUT_OF_ROUND = 0.015  # of its radius: how far from a circle a curved wall may be without that showing
_PILE_RADIUS_SIGMA = 0.25  # m
_NEAR_A_WALL = 0.04  # of the sonar's reach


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
    Curved walls are arcs of circles. A target becomes a pile of the map once it has come back on several sweeps.
    """

    gate: float = param(9.21, "The largest squared Mahalanobis distance of a match", above=0)
    map_radius: float | None = param(
        None, "A local map ends this far from its start, m; by default 1.5 sonar ranges", above=0
    )
    angle_sigma: float = param(
        0.01, "Error of a line's angle from the motion during its sweep, rad", minimum=0, maximum=1
    )
    yaw_sigma: float = param(noise.SONAR_YAW_SIGMA, "Prior error of the sonar's mounting, rad", minimum=0, maximum=1)
    min_sightings: int = param(
        3, "A landmark seen on fewer sweeps vouches for nothing, and is left out of the map", minimum=1
    )

    walls = Output(Wall, "The joined map, at the end")
    track = Output(Pose, "For each `beam`, a pose that never jumps, to feed back to wall_extraction")
    sightings = Output(Sighting, "Each line that was taken, with its wall")
    local_maps = Output(LocalMap, "Each as it opens")

    reads, landmark_size, takes_past = ("north", "east", "heading"), 3, False
    _unit = "m"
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
        self._reach, self._followed_from = 0.0, -math.inf
        self._radius = 0.0
        """Of the curved wall that was last matched."""
        self._chart: Chart | None = None
        self._curves: CurveChart | None = None
        self._piles: Piles | None = None
        self._witnesses = Witnesses(self.min_sightings, self.timeout)

    def _open_straight(self) -> Chart:
        self._chart = Chart(self.open_channel(PART + 1), self.gate, self.map_radius)
        return self._chart

    def _open_curved(self) -> CurveChart:
        self._curves = CurveChart(self._open_model(replace(self._model(), landmark_size=4), PART + 1), self.gate)
        return self._curves

    def _open_points(self) -> Piles:
        model = self._model(2, pile_radius=Calibration(_PILE_RADIUS_SIGMA, "m"))
        model = replace(model, linearise=instruments.pile_echo, landmark_size=2, noise_scales=(0.3, 10.0))
        self._piles = Piles(self._open_model(model, WALL + 1), self.gate, self.min_sightings)
        return self._piles

    def on_line(self, line: Line) -> None:
        if self.time - line.t > _STALE:
            self.count("late")
            return
        if len(line.times) and line.times[0] < self._followed_from:
            self.count("seen with no heading")
            return
        self._reach = line.reach
        heading = self.state.x.item(State.HEADING)
        curves = self._curves or (self._open_curved() if line.curvature else None)
        seen = self._seen(line, (curves or self._chart or self._open_straight()).channel)
        if curves and (found := curves.see(seen, line.curvature, line.var_curvature)):
            (outcome, number), channel, kind = found, curves.channel, "curve"
            if outcome == "matched" and number is not None:
                self._radius = min(1 / abs(curves.curve(number).curvature), line.reach)
        else:
            chart = self._local_map(line)
            (outcome, number), channel, kind = chart.see(seen), chart.channel, "wall"
        self._smooth.turned += self.state.x.item(State.HEADING) - heading
        self.count(outcome)
        if number is None:
            self.count("rejected")
        else:
            self.sightings.emit(Sighting(line.t, number if kind == "wall" else -1 - number, line))
            self._keep_echoes(channel, line, number)
        if outcome != "ghost":
            self._witnesses.add_line(line.t, None if number is None else (kind, number), line.sweep)
        self._name_landmarks()

    def _seen(self, line: Line, channel: Channel) -> Seen:
        segment = Segment(complex(line.forward, line.starboard), line.normal, line.start, line.end)
        covariance = np.array([[line.var_offset, line.cov_offset_normal], [line.cov_offset_normal, line.var_normal]])
        covariance += np.diag([(_DRIFT * line.reach) ** 2, self.angle_sigma**2])
        if not len(line.times):
            return Seen(segment, covariance, line.reach)
        is_measured, has_gyro = self.time - self.ekf.velocity_measured_at < _STALE, self.ekf.has_gyro
        age, duration = line.t - float(line.times.mean()), float(np.ptp(line.times))
        # What the motion's error does within the line's own sweep tilts it.
        indices, G = motion_since(channel, duration, is_measured, has_gyro)
        north, east, turn = (G @ self.state.P[np.ix_(indices, indices)] @ G.T).diagonal().tolist()
        covariance[1, 1] += (north + east) / 2 / max(line.end - line.start, 1e-6) ** 2 + turn / 4
        moved = motion_since(channel, age, is_measured, has_gyro)
        return Seen(segment, covariance, line.reach, moved, not self.ekf.measures_motion)

    def _local_map(self, line: Line) -> Chart:
        chart = self._chart or self._open_straight()
        if self._base is None or chart.move_on(self._base, line.reach):
            self._base = base = self.state.position()
            self.local_maps.emit(LocalMap(line.t, len(chart.maps), base.real, base.imag, chart.radius(line.reach)))
        return chart

    def _keep_echoes(self, channel: Channel, line: Line, wall: int) -> None:
        if channel.kept is None:
            return
        count, offset_sigma = len(line.times), math.hypot(math.sqrt(line.var_offset), _DRIFT * line.reach)
        sigmas = np.hypot(offset_sigma, _POINTING * line.ranges * np.sin(line.incidences))
        readings = line.ranges, line.bearings, line.thicknesses, wall, line.bearings - line.incidences, 1 / count
        channel.kept.add_table(np.column_stack(np.broadcast_arrays(line.times, sigmas, 1.0, line.reach, *readings)))

    @optional
    def on_target(self, target: Target) -> None:
        if self.time - target.t > _STALE:
            self.count("late")
            return
        if target.heard < self._followed_from:
            self.count("seen with no heading")
            return
        piles, along, across = self._piles or self._open_points(), target.sigma_along, target.sigma_across
        seen = Sighted(
            complex(target.forward, target.starboard), along, across, target.clutter, target.reach, target.sweep
        )
        place, margin = piles.world(seen), _NEAR_A_WALL * target.reach
        if (self._chart and self._chart.covers(place, margin)) or (self._curves and self._curves.hides(place, -margin)):
            self.count("targets on or behind walls")
            return
        heading = self.state.x.item(State.HEADING)
        outcome, number = piles.see(seen)
        self._smooth.turned += self.state.x.item(State.HEADING) - heading
        self.count(f"targets {outcome}")
        reading = target.range, target.bearing, along / across, number
        piles.channel.keep(target.heard, reading, along, 1.0, target.reach)
        if outcome in ("matched", "new"):
            self._witnesses.add_pile(target.t, ("pile", number))
            self._name_landmarks()

    def _name_landmarks(self) -> None:
        """Those that the position is held against: confirmed, and lately seen."""
        blocks = {("wall", number): block for number, block in self._chart.open.items()} if self._chart else {}
        blocks |= {("curve", number): block for number, block in self._curves.open.items()} if self._curves else {}
        blocks |= (
            {("pile", one.number): one.block for one in self._piles.open if one.block is not None}
            if self._piles
            else {}
        )
        own = [blocks[name].tolist() for name in self._witnesses.latest if name in blocks]
        self.ekf.set_landmarks(self, [index for block in own for index in block])

    @optional
    def on_beam(self, beam: Message) -> None:
        """The beams, for their times"""
        if self._smooth not in self.ekf.followers:
            self.ekf.followers.append(self._smooth)
            self.ekf.heading_matters = True
        ekf, smooth = self.ekf, self._smooth
        awaits_motion = ekf.driver is None and ekf.heading_is_referenced and beam.t > ekf.time + _SETTLING
        if awaits_motion or ekf.compass_is_frozen:  # either way it follows no turn
            self._followed_from = beam.t + _SETTLING
        position, heading = smooth.position, ekf.state.x.item(State.HEADING) - smooth.turned
        if (ahead := beam.t - ekf.time) > 0 and ekf.driver and ekf.state.velocity is not None:
            forward, starboard, _, rate = ekf.state.x[ekf.state.velocity].tolist()
            position += ahead * complex(forward, starboard) * cmath.exp(1j * heading)
            self.track.emit(Pose(beam.t, position.real, position.imag, 0.0, (heading + ahead * rate) % math.tau))
        else:
            self.track.emit(Pose(ekf.time, position.real, position.imag, 0.0, heading % math.tau))

    def agrees(self) -> bool | None:
        return self._witnesses.vote(self.time)

    def added_variance(self) -> float:
        return (_OUT_OF_ROUND * self._radius) ** 2

    def _curve_sightings(self) -> dict[int, int]:
        entries = enumerate(self._curves.entries if self._curves else ())
        return {number: entry.sightings for number, entry in entries if entry.sightings >= self.min_sightings}

    def _curved_walls(self) -> Iterator[Wall]:
        for number, sightings in self._curve_sightings().items():
            assert self._curves
            yield from chords(self.time, number, self._curves.curve(number), sightings)

    def _point_features(self) -> Iterator[Pile]:
        if self._piles:
            for number, pile in enumerate(self._piles.confirmed.values()):
                place = self._piles.place_of(pile)
                yield Pile(self.time, place.real, place.imag, number, pile.sightings)

    def _beliefs(self) -> Iterator[Wall | Pile]:
        """Those of closed local maps as they last stood."""
        if chart := self._chart:
            for number, segment in (chart.closed | chart.segments()).items():
                if (sightings := chart.entries[number].sightings) >= self.min_sightings:
                    yield wall_message(self.time, number, segment, sightings, [])
        yield from chain(self._curved_walls(), self._point_features())

    def finish(self) -> None:
        if self._chart:
            self._join_maps(self._chart)
        for wall in chain(self._map or (), self._curved_walls()):
            self.walls.emit(wall)

    def _join_maps(self, chart: Chart) -> None:
        joined = join(chart, self._reach)
        self.count("merged", len(chart.entries) - len(joined))
        often = [wall for wall in joined if wall.sightings >= self.min_sightings]
        real = real_walls([wall.evidence for wall in often])
        self.count("walls seen too seldom", len(joined) - len(often))
        self.count("ghost walls", len(often) - len(real))
        self._map = [
            wall_message(self.time, n, one, often[k].sightings, often[k].parts)
            for n, (k, one) in enumerate(real.items())
        ]

    def unsmoothed(self) -> Iterator[Wall | Pile]:
        return chain(self._map or (), self._curved_walls(), self._point_features())

    def in_smoother(self, measurements: Measurements, smoother: Smoother) -> SensorInSmoother:
        """While the run goes on, the local maps are not yet joined."""
        if self._piles and measurements.channel is self._piles.channel:
            return SmoothedPiles(measurements, smoother, self._piles)
        if self._curves and measurements.channel is self._curves.channel:
            return SmoothedCurves(measurements, smoother, self._curve_sightings())
        walls = measurements.readings[:, WALL].astype(np.int64)
        if self._map is not None:
            joined = {int(part): wall.wall for wall in self._map for part in wall.parts.tolist()}
            walls = np.array([joined.get(part, -1) for part in walls.tolist()])
        return SmoothedWalls(EchoWalls(measurements, smoother, walls), self._map or (), self.count)
