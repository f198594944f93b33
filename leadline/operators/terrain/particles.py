"""The base of the two particle filters on pings: their inputs, their motion, and their estimate."""

import cmath
import math
from collections.abc import Iterator

import numpy as np

from leadline.navigation.estimators.integrity import Integrity
from leadline.navigation.geometry import wrap
from leadline.navigation.models import noise
from leadline.navigation.recent import Recent, place_at
from leadline.navigation.terrain.localiser import YAW, Localiser
from leadline.navigation.terrain.matching import Ping
from leadline.operators.contract import Operator, Output, optional, takes_late
from leadline.operators.parameters import param
from leadline.operators.terrain.common import usable_beams
from leadline.streams.estimates import UNKNOWN, Cloud, Pose, Relief, Step
from leadline.streams.messages import MAX_LATENESS, Attitude, Depth, Message, Multibeam

_SNAPSHOT = 400  # particles
_COURSE_PERSISTS = 200.0  # s
_PING_SILENCE = 1.0  # s after which steps pace the output
_PRESENT = 0.25  # s by which a ping may be stamped before the last step
_COMPASS_NOISE = 0.1  # rad; a smaller change of heading is no turn
_LONGEST_COAST = 10.0  # s for which the last step's velocity carries on to a ping
_LONGEST_THINNING = 5.0  # s after which a ping is used though the vehicle has not moved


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
        self._attitudes, self._depths, self._track = Recent[Attitude](), Recent[float](), Recent[complex]()
        self._step: Step | None = None
        self._reckoned = self._velocity = self._ahead = self._used_at = 0j
        self._turned_to = self._grid_north = self._bias = 0.0
        self._t = self._depth_time = self._pinged_at = self._used_when = self._snapshot_due = -math.inf
        self._began = math.inf
        self._corners: list[complex] = []
        self._frame = self._recoveries = 0
        self._integrity, self._modes = Integrity(math.inf), 1
        self._pinged = self._had_compass = False

    @takes_late
    def on_attitude(self, attitude: Attitude) -> None:
        self._attitudes.add(attitude.t, attitude)
        if self._attitude is None or attitude.t >= self._attitude.t:
            self._attitude = attitude

    @optional
    @takes_late
    def on_depth(self, depth: Depth) -> None:
        self._depths.add(depth.t, depth.depth)
        if depth.t >= self._depth_time:
            self._depth, self._depth_time = depth.depth, depth.t

    @property
    def _is_adrift(self) -> bool:
        """The compass has died or frozen, so neither steps nor pings have a known direction."""
        return self._step is not None and self._had_compass and not self._step.compass

    @property
    def _heading(self) -> float:
        return (self._attitude.heading if self._attitude else 0.0) + self._grid_north

    def _present_depth(self) -> float:
        if self._depth is None or self._t - self._depth_time > noise.DEPTH_SILENCE:
            return self._step.depth if self._step else self._depth or 0.0
        return self._depth

    def on_step(self, step: Step) -> None:
        """From dead_reckoning"""
        moved = complex(step.forward, step.starboard) * cmath.exp(1j * (step.heading - step.turn))
        dt = min(step.t - self._step.t, noise.LONGEST_COAST) if self._step else 0.0
        turn = wrap(step.heading - self._turned_to) if self._step else 0.0
        turn = turn if abs(turn) > _COMPASS_NOISE else 0.0
        if turn or self._step is None:
            self._turned_to = step.heading
        self._velocity, self._step = moved / dt if dt > 0 else self._velocity, step
        sigma = step.sigma
        if self._is_adrift and dt:
            sigma = math.hypot(sigma, abs(moved) * math.sqrt(_COURSE_PERSISTS / dt))
        self._move(step.t, moved - self._ahead, sigma, turn, dt)
        self._track.add(step.t, self._reckoned)
        self._ahead, self._had_compass = 0j, self._had_compass or step.compass
        if step.t - max(self._pinged_at, self._began) > _PING_SILENCE:
            self._report()

    def _move(self, t: float, displacement: complex, sigma: float, turn: float, dt: float) -> None:
        self._t, self._began = max(self._t, t), min(self._began, t)
        self._reckoned += displacement
        if self._filter:
            self._filter.move(displacement * cmath.exp(1j * self._grid_north), sigma, turn, dt)

    def _take(self, ping: Multibeam) -> None:
        if ping.t < self._t - _PRESENT:
            self._take_late(ping)
            return
        since = noise.travel_time(max(ping.t - self._step.t, 0.0)) if self._step else 0.0
        ahead = self._velocity * min(since, _LONGEST_COAST)
        self._move(ping.t, ahead - self._ahead, 0.0, 0.0, 0.0)
        self._ahead, self._pinged_at = ahead, ping.t
        if self._attitude is None or self._is_adrift:
            self.count("dropped")
        else:
            if self._depth is None:
                self.warn("no depth was measured, so the vehicle was taken to have started at the surface")
            attitude = Attitude(ping.t, self._heading, self._attitude.roll, self._attitude.pitch)
            beams = usable_beams(ping, attitude, self._present_depth(), self.max_angle, self.beams)
            if len(beams.ranges):
                self._pinged = True
                self._use(beams)
            else:
                self.count("rejected")
        self._report()

    def _travel_since(self, t: float) -> complex:
        """On the map."""
        if t >= self._t or not self._track:
            return 0j
        return (self._reckoned - place_at(self._track, t)) * cmath.exp(1j * self._grid_north)

    def _take_late(self, ping: Multibeam) -> None:
        """As if from a head that trails the vehicle by its travel since."""
        if not (self._attitudes and self._depths) or self._is_adrift or ping.t < self._t - MAX_LATENESS:
            self.count("late")
            return
        then = self._attitudes.at(ping.t)
        attitude = Attitude(ping.t, then.heading + self._grid_north, then.roll, then.pitch)
        beams = usable_beams(ping, attitude, self._depths.at(ping.t), self.max_angle, self.beams)
        if len(beams.ranges):
            self._pinged = True
            self._use(beams._replace(t=self._t, arm=beams.arm - self._travel_since(ping.t)))
        else:
            self.count("rejected")

    def _use(self, ping: Ping) -> None:
        raise NotImplementedError

    def _is_due(self, resolution: float) -> float | None:
        """The travel since the last ping that was used, if this one is to be."""
        travelled = abs(self._reckoned - self._used_at)
        if travelled < self.ping_spacing * resolution and self._t - self._used_when < _LONGEST_THINNING:
            self.count("thinned out")
            return None
        self._used_at, self._used_when = self._reckoned, self._t
        return travelled

    def _vote(self, localiser: Localiser) -> bool:
        """Whether the pings bear the estimate out."""
        raise NotImplementedError

    def _frame_sigma(self) -> float:
        """The error that the vehicle shares with the whole map."""
        return 0.0

    def _report(self) -> None:
        depth = self._present_depth()
        if self._filter is None:
            place, heading = self._reckoned, self._heading % math.tau
            self.pose.emit(Pose(self._t, place.real, place.imag, depth, heading, UNKNOWN, 0.0, UNKNOWN))
            return
        spread = self._filter.particles.spread().widened(self._bias**2)
        place, sigma, (yaw, var_yaw) = spread.mean, spread.sigma, self._filter.particles.moments(YAW)
        _, nn, ne, ee = spread.widened(self._frame_sigma() ** 2)
        estimate = place.real, place.imag, depth, (self._heading + yaw) % math.tau, nn, ne, ee
        converged = self._integrity.converged([bool(self._vote(self._filter))], sigma, self._modes)
        velocity, known = (
            self._velocity * cmath.exp(1j * (self._grid_north + yaw)),
            (var_yaw, sigma, self._frame, self._recoveries),
        )
        self.pose.emit(
            Pose(self._t, *estimate, converged, *known, velocity_north=velocity.real, velocity_east=velocity.imag)
        )
        reach = min(3 * sigma, 1000.0) * (1 + 1j)
        north, east = zip(*((c.real, c.imag) for c in (*self._corners, place - reach, place + reach)), strict=True)
        self._corners = [complex(min(north), min(east)), complex(max(north), max(east))]
        if self._t >= self._snapshot_due:
            self._snapshot_due = self._t + max(self._t - self._began, 4.0)
            self.snapshots.emit(self._cloud(self._filter, _SNAPSHOT, depth))

    def _cloud(self, localiser: Localiser, count: int, depth: float) -> Cloud:
        return Cloud(self._t, *np.ascontiguousarray(localiser.poses(depth, localiser.particles.sample(count)).T))

    def _beliefs(self) -> Iterator[Message]:
        if self._filter:
            yield self._cloud(self._filter, _SNAPSHOT, self._depth or 0.0)

    def finish(self) -> None:
        if not self._pinged and self._pinged_at > -math.inf:
            self.warn("no ping could be used: it takes an attitude, ranges that are not nan, and angles in radians")
        if self._filter:
            self.snapshots.emit(self._cloud(self._filter, _SNAPSHOT, self._depth or 0.0))
            self.figure("map_misfit", self._filter.sigma)
