"""The base of the two particle filters on pings: their inputs, their motion, and their estimate."""

import cmath
import math
from collections.abc import Iterator

import numpy as np

from leadline.navigation import noise
from leadline.navigation.geometry import wrap
from leadline.navigation.terrain.localiser import Localiser
from leadline.navigation.terrain.matching import Ping
from leadline.operators.contract import Operator, Output, optional
from leadline.operators.parameters import param
from leadline.operators.terrain.common import usable_beams
from leadline.streams.estimates import UNKNOWN, Cloud, Pose, Relief, Step
from leadline.streams.messages import Attitude, Depth, Message, Multibeam

_SNAPSHOT = 400  # particles
_COURSE_PERSISTS = 200.0  # s
_PING_SILENCE = 1.0  # s after which steps pace the output


class PingFilter(Operator):
    beams: int = param(128, "The most beams used of a ping, evenly chosen", minimum=1, maximum=4096)
    max_angle: float = param(1.2, "Beams further than this from the vertical are left out, rad", above=0, maximum=3.15)
    ping_spacing: float = param(0.3, "The least travel between pings that are used, in cells of the map", minimum=0)
    map_sigma: float | None = param(None, "Usual error of the map's depths, m; by default from its cell size", above=0)
    patch: float | None = param(None, "The length over which that error holds, m; by default four cells", above=0)
    heading_sigma: float = param(0.02, "Prior error of the compass, rad", minimum=0, maximum=3.15)
    speed_scale_sigma: float = param(0.01, "Prior error of the DVL's scale", minimum=0, maximum=0.5)

    pose = Output(Pose, "For each ping, and for each step where there is none")
    snapshots = Output(Cloud, "The particles at ever longer intervals, and at the end")
    relief = Output(Relief, "The seabed around the track, at the end")

    def start(self) -> None:
        self._filter: Localiser | None = None
        self._attitude: Attitude | None = None
        self._depth: float | None = None
        self._step: Step | None = None
        self._reckoned = self._velocity = self._ahead = self._used_at = 0j
        self._turned_to = self._grid_north = self._bias = 0.0
        self._t = self._depth_time = self._pinged_at = self._used_when = self._snapshot_due = -math.inf
        self._began = math.inf
        self._corners: list[complex] = []
        self._frame = self._recoveries = 0
        self._pinged = self._had_compass = False

    def on_attitude(self, attitude: Attitude) -> None:
        self._attitude = attitude

    @optional
    def on_depth(self, depth: Depth) -> None:
        self._depth, self._depth_time = depth.depth, depth.t

    @property
    def _is_adrift(self) -> bool:
        """The compass has died or frozen, so neither steps nor pings have a known direction."""
        return self._step is not None and self._had_compass and not self._step.compass

    def _present_depth(self) -> float:
        if self._depth is None or self._t - self._depth_time > noise.DEPTH_SILENCE:
            return self._step.depth if self._step else self._depth or 0.0
        return self._depth

    def on_step(self, step: Step) -> None:
        """From dead_reckoning"""
        moved = complex(step.forward, step.starboard) * cmath.exp(1j * (step.heading - step.turn))
        dt = min(step.t - self._step.t, noise.LONGEST_COAST) if self._step else 0.0
        turn = wrap(step.heading - self._turned_to) if self._step else 0.0
        if abs(turn) > 0.1 or self._step is None:  # anything less is the compass's noise
            self._turned_to = step.heading
        self._velocity, self._step = moved / dt if dt > 0 else self._velocity, step
        sigma = step.sigma
        if self._is_adrift and dt:
            sigma = math.hypot(sigma, abs(moved) * math.sqrt(_COURSE_PERSISTS / dt))
        self._move(step.t, moved - self._ahead, sigma, turn if abs(turn) > 0.1 else 0.0, dt)
        self._ahead, self._had_compass = 0j, self._had_compass or step.compass
        if step.t - max(self._pinged_at, self._began) > _PING_SILENCE:
            self._report()

    def _move(self, t: float, displacement: complex, sigma: float, turn: float, dt: float) -> None:
        self._t, self._began = max(self._t, t), min(self._began, t)
        self._reckoned += displacement
        if self._filter:
            self._filter.move(displacement * cmath.exp(1j * self._grid_north), sigma, turn, dt)

    def _take(self, ping: Multibeam) -> None:
        if ping.t < self._t - _PING_SILENCE:
            self.count("late")
            return
        ahead = self._velocity * min(noise.travel_time(max(ping.t - self._step.t, 0.0)), 10.0) if self._step else 0j
        self._move(ping.t, ahead - self._ahead, 0.0, 0.0, 0.0)
        self._ahead, self._pinged_at = ahead, ping.t
        if self._attitude is None or self._is_adrift:
            self.count("dropped")
        else:
            if self._depth is None:
                self.warn("no depth was measured, so the vehicle was taken to have started at the surface")
            depth = self._present_depth()
            attitude = Attitude(
                ping.t, self._attitude.heading + self._grid_north, self._attitude.roll, self._attitude.pitch
            )
            beams = usable_beams(ping, attitude, depth, self.max_angle, self.beams)
            if len(beams.ranges):
                self._pinged = True
                self._use(beams)
            else:
                self.count("rejected")
        self._report()

    def _use(self, ping: Ping) -> None:
        raise NotImplementedError

    def _is_due(self, resolution: float) -> float | None:
        """The travel since the last ping that was used, if this one is to be."""
        travelled = abs(self._reckoned - self._used_at)
        if travelled < self.ping_spacing * resolution and self._t - self._used_when < 5.0:
            self.count("thinned out")
            return None
        self._used_at, self._used_when = self._reckoned, self._t
        return travelled

    def _is_converged(self, sigma: float) -> bool:
        raise NotImplementedError

    def _frame_sigma(self) -> float:
        """The error that the vehicle shares with the whole map."""
        return 0.0

    def _report(self) -> None:
        heading = (self._attitude.heading if self._attitude else 0.0) + self._grid_north
        depth = self._present_depth()
        if self._filter is None:
            self.pose.emit(
                Pose(
                    self._t, self._reckoned.real, self._reckoned.imag, depth, heading % math.tau, UNKNOWN, 0.0, UNKNOWN
                )
            )
            return
        particles = self._filter.particles
        spread, yaw = particles.spread(), float(particles.states[0] @ particles.weights)
        var_heading = float((particles.states[0] - yaw) ** 2 @ particles.weights)
        spread = spread.widened(self._bias**2)
        place, sigma, common = spread.mean, spread.sigma, self._frame_sigma() ** 2
        converged = self._is_converged(sigma)
        spread = spread.widened(common)
        self.pose.emit(
            Pose(
                self._t,
                place.real,
                place.imag,
                depth,
                (heading + yaw) % math.tau,
                *spread[1:],
                converged,
                var_heading,
                sigma,
                self._frame,
                self._recoveries,
            )
        )
        reach = min(3 * sigma, 1000.0) * (1 + 1j)
        north, east = zip(*((c.real, c.imag) for c in (*self._corners, place - reach, place + reach)), strict=True)
        self._corners = [complex(min(north), min(east)), complex(max(north), max(east))]
        if self._t >= self._snapshot_due:
            self._snapshot_due = self._t + max(self._t - self._began, 4.0)
            self.snapshots.emit(self._cloud(_SNAPSHOT, depth))

    def _cloud(self, count: int, depth: float) -> Cloud:
        assert self._filter is not None
        return Cloud(self._t, *np.ascontiguousarray(self._filter.poses(depth, self._filter.particles.sample(count)).T))

    def _beliefs(self) -> Iterator[Message]:
        if self._filter:
            weights = self._filter.particles.weights
            rows = np.searchsorted(np.cumsum(weights), (np.arange(_SNAPSHOT) + 0.5) / _SNAPSHOT).clip(
                max=len(weights) - 1
            )
            yield Cloud(self._t, *self._filter.poses(self._depth or 0.0, rows).T)

    def finish(self) -> None:
        if not self._pinged and self._pinged_at > -math.inf:
            self.warn("no ping could be used: it takes an attitude, ranges that are not nan, and angles in radians")
        if self._filter:
            self.snapshots.emit(self._cloud(_SNAPSHOT, self._depth or 0.0))
            self.figure("speed_scale", abs(self._filter.mean_turn()))
            self.figure("map_misfit", self._filter.sigma)
