"""Stages for the DVL, the compass, the depth sensor and position fixes."""

import cmath
import math
from typing import ClassVar

import numpy as np

from leadline.errors import LeadlineError
from leadline.navigation import noise
from leadline.navigation.arrays import Indices
from leadline.navigation.ekf.state import State
from leadline.navigation.geometry import rotation, wrap
from leadline.operators.dead_reckoning import FROZEN_COMPASS
from leadline.operators.ekf.stage import Stage
from leadline.operators.parameters import param
from leadline.streams.estimates import convergence_of, crs_of
from leadline.streams.messages import Attitude, Depth, Dvl, Fix, Message

_STALE = 2.0  # s; older than this, a measurement of speed, heading or depth no longer describes the present
_MOST_REFUSALS = 2
_NO_NOISE = np.zeros((1, 1))


class _Gated(Stage):
    """Refuses a wild measurement, but not several in a row: then it is the filter that is wrong."""

    gate: float = param(6.0, "An innovation beyond this many sigmas is refused, unless it persists", above=0)

    def start(self) -> None:
        self._refused, self._sigma, self._R = 0, math.nan, np.zeros(0)

    def _is_current(self, message: Message) -> bool:
        if self.time - message.t > _STALE:
            self.count("late")
        return self.time - message.t <= _STALE

    def _take(self, indices: Indices, H: np.ndarray, y: np.ndarray, sigma: float, reset: Indices) -> bool:
        """Update, or refuse. `reset` lists for each row the state that takes the blame for a persistent miss."""
        if sigma != self._sigma:
            self._sigma, self._R = sigma, np.full(len(y), sigma**2)
        state, R = self._shared.state, self._R
        if math.hypot(*y.tolist()) > self.gate * sigma:
            spread = np.array([state.variance(indices, row) for row in H])
            if (y**2 > self.gate**2 * (spread + R)).any():
                self._refused += 1
                if self._refused <= _MOST_REFUSALS:
                    self.count("rejected")
                    return False
                state.P[reset, reset] += y**2
        self._refused = 0
        state.update(indices, H, y, R)
        return True


class DvlStage(_Gated):
    """Measure the velocity of `constant_velocity`. Water track also estimates the current."""

    current_sigma: float = param(noise.CURRENT_SIGMA, "Prior error of the current, m/s", minimum=0, maximum=10)

    _paces: ClassVar[bool] = True
    _needs_velocity: ClassVar[bool] = True

    def start(self) -> None:
        super().start()
        self._current: Indices | None = None
        self._current_time = 0.0
        self._H = np.eye(3)
        self._guards = {"bottom": noise.SpeedGuard(), "water": noise.SpeedGuard()}

    def on_dvl(self, dvl: Dvl) -> None:
        velocity = self.state.velocity
        if velocity is None:
            raise LeadlineError("the dvl stage needs a constant_velocity stage, or a model that sets state.velocity")
        guard = self._guards[dvl.reference]
        if not (dvl.valid and guard.allows(dvl.t, (dvl.forward, dvl.starboard, dvl.down))):
            self.count("rejected")
        elif self._is_current(dvl):
            indices, H = velocity[:3], self._H
            y = np.array([dvl.forward, dvl.starboard, dvl.down]) - self.state.x[indices]
            if dvl.reference == "water":
                current = self._drifted_current(dvl.t)
                body_R_world = rotation(self.state.roll, self.state.pitch, self.state.x[State.HEADING]).T[:, :2]
                north, east = self.state.x[current]
                y += body_R_world @ [north, east]
                H = np.column_stack([H, -body_R_world, -body_R_world @ [east, -north]]).copy()
                indices = np.array([*indices, *current, State.HEADING])
            self._take(indices, H, y, guard.sigma(dvl.sigma), velocity[:3])

    def _drifted_current(self, t: float) -> Indices:
        if self._current is None:
            self._current = self.state.add([0.0, 0.0], [self.current_sigma**2] * 2)
        else:  # a current changes over about an hour
            self.state.P[self._current, self._current] += self.current_sigma**2 * max(t - self._current_time, 0) / 3600
        self._current_time = t
        return self._current


class CompassStage(_Gated):
    """Measure the heading, and estimate the compass's offset and its deviation curve. Passes on roll and pitch."""

    offset_sigma: float = param(
        noise.COMPASS_OFFSET_SIGMA, "Prior error common to all headings, rad", minimum=0, maximum=1
    )
    deviation_sigma: float = param(
        noise.DEVIATION_SIGMAS[0], "Prior size of the error that varies with heading, rad", minimum=0, maximum=1
    )

    def start(self) -> None:
        super().start()
        self._indices = np.zeros(0, np.int64)
        self._H, self._freeze = np.zeros((1, 6)), noise.FreezeGuard()

    def on_attitude(self, attitude: Attitude) -> None:
        if not self._is_current(attitude):
            return
        state, shared = self.state, self._shared
        state.roll, state.pitch = attitude.roll, attitude.pitch
        if self._freeze.is_frozen(attitude.t, attitude.heading):
            self.count("rejected")
            self.warn(FROZEN_COMPASS)
            return
        heading = attitude.heading - shared.convergence
        if not len(self._indices):
            self._meet(heading)
        x = state.x[self._indices]
        # The curve is read at the expected heading: at the measured one, its slope would learn to cancel the noise.
        H = np.array([[1.0, 1.0, *noise.harmonics(float(self._H[0].dot(x)))]])
        if not (shared.has_gyro or (shared.driver and shared.driver._paces)):
            # With no gyro, what turns steadily is the compass reading, so steadiness says nothing of the curve.
            F = self._H - H
            F[0, 0] = 1.0
            state.predict(self._indices, None, F, _NO_NOISE)
            x[0] = state.x[State.HEADING]
        self._H = H
        y = np.array([wrap(heading - float(H[0].dot(x)))])
        self._take(self._indices, H, y, noise.stated(attitude.sigma, noise.COMPASS_SIGMA), self._indices[:1])

    def _meet(self, heading: float) -> None:
        state, shared = self.state, self._shared
        shape = np.array(noise.DEVIATION_SIGMAS) / noise.DEVIATION_SIGMAS[0]
        errors = state.add(np.zeros(5), np.square([self.offset_sigma, *self.deviation_sigma * shape]))
        self._indices = np.array([State.HEADING, *errors])
        self._H = np.array([[1.0, 1.0, *noise.harmonics(heading)]])
        if not shared.heading_is_referenced:
            about = state._point() if shared.position_is_referenced else 0j
            state._turn_frame(wrap(heading - state.x[State.HEADING]), about, sigma=3.0)
            shared.heading_is_referenced = True
            shared.frame += shared.driver is not None

    def finish(self) -> None:
        if len(self._indices):
            curve = [np.dot(noise.harmonics(h), self.state.x[self._indices[2:]]) for h in np.radians(range(0, 360, 5))]
            self.figure("largest_compass_deviation", max(map(abs, curve)))


class GyroStage(_Gated):
    """Measure the turn rate of `constant_velocity` with the attitude's `turn_rate`, and estimate the gyro's bias."""

    sigma: float = param(0.01, "Noise of one reading, rad/s", above=0)
    bias_sigma: float = param(0.02, "Prior error of the bias, rad/s", minimum=0, maximum=1)
    bias_drift: float = param(3e-5, "How far the bias wanders in one second, rad/s", minimum=0, maximum=1)

    _needs_velocity: ClassVar[bool] = True

    def start(self) -> None:
        super().start()
        self._indices, self._H, self._last = np.zeros(0, np.int64), np.ones((1, 2)), 0.0
        self._freeze = noise.FreezeGuard()

    def on_attitude(self, attitude: Attitude) -> None:
        state, velocity = self.state, self.state.velocity
        if attitude.turn_rate is None or not self._is_current(attitude):
            return
        if velocity is None:
            raise LeadlineError("the gyro stage needs a constant_velocity stage, or a model that sets state.velocity")
        if self._freeze.is_frozen(attitude.t, (attitude.heading, attitude.turn_rate)):
            self.count("rejected")
            return
        if not len(self._indices):
            self._indices = np.array([velocity[3], *state.add([0.0], [self.bias_sigma**2])])
            self._shared.has_gyro, self._last = True, attitude.t
        rate, bias = self._indices.tolist()
        state.P[bias, bias] += self.bias_drift**2 * noise.travel_time(max(attitude.t - self._last, 0.0))
        self._last = attitude.t
        y = np.array([attitude.turn_rate - state.x.item(rate) - state.x.item(bias)])
        self._take(self._indices, self._H, y, self.sigma, self._indices[:1])

    def finish(self) -> None:
        if len(self._indices):
            self.figure("gyro_bias", self.state.x[self._indices[1]])


class DepthStage(_Gated):
    """Measure the depth."""

    def on_depth(self, depth: Depth) -> None:
        if not self._is_current(depth):
            return
        state, sigma = self.state, noise.stated(depth.sigma, noise.DEPTH_SIGMA)
        if self._shared.depth_is_measured:
            index = np.array([State.DEPTH])
            self._take(index, np.ones((1, 1)), depth.depth - state.x[index], sigma, index)
        else:
            state.predict([State.DEPTH], [depth.depth], [[0.0]], [sigma**2])
            self._shared.depth_is_measured = True


class FixStage(_Gated):
    """Measure the position. The first fix moves the whole map into its frame; without a compass, later ones turn it."""

    timeout: float = param(60.0, "How long a fix vouches for the position, s", above=0)

    def start(self) -> None:
        super().start()
        self._agreed_at = self._heard_at = -math.inf
        self._trail, self._rests_on_one = self._shared.add_trail(clones=3), False

    def on_fix(self, fix: Fix) -> None:
        if fix.north is None or fix.east is None:
            raise LeadlineError("this fix has no north and east: put a local_fix node before the filter")
        if fix.t < self._trail.begins:
            self.count("late")
            return
        state, shared = self.state, self._shared
        place, sigma = complex(fix.north, fix.east), noise.stated(fix.sigma, noise.FIX_SIGMA)
        past, self._heard_at, frame = self._trail.at(fix.t), fix.t, shared.frame
        if shared.first_fix is None:
            shared.first_fix, shared.convergence = place, convergence_of(fix)
            if shared.heading_is_referenced and abs(shared.convergence) > 1e-9:
                state._turn_frame(-shared.convergence, state._point(), sigma=0.0)
            self._move_frame(place - past.position(state), sigma)
        elif self._rests_on_one and self._refused >= _MOST_REFUSALS:  # the first fix was the wrong one
            self._move_frame(place - past.position(state), sigma)
        elif not shared.heading_is_referenced and not self._find_north(place, past.position(state), sigma):
            return
        if shared.heading_is_referenced:
            shared.crs = shared.crs or crs_of(fix)
        past = self._trail.at(fix.t)
        miss, b = place - past.position(state), past.blend
        H = np.array([[1 - b.real, b.imag, b.real, -b.imag], [-b.imag, 1 - b.real, b.imag, b.real]])
        indices = np.array([past.before, past.before + 1, past.after, past.after + 1])
        was_lost = self._refused >= _MOST_REFUSALS
        if self._take(indices, H, np.array([miss.real, miss.imag]), sigma, np.array([State.NORTH, State.EAST])):
            shared.recoveries += was_lost
            self._rests_on_one &= frame != shared.frame
            self._agreed_at = fix.t
        self._trail.forget_before(fix.t - self.timeout)

    def _move_frame(self, shift: complex, sigma: float) -> None:
        state = self.state
        state._shift_frame(shift, 100 * (sigma + math.sqrt(state.P[0, 0] + state.P[1, 1])))
        self._shared.frame += 1
        self._rests_on_one, self._refused = True, 0

    def _find_north(self, place: complex, reckoned: complex, sigma: float) -> bool:
        """Turn the frame once the vehicle has gone far enough from the first fix to show its direction."""
        first = self._shared.first_fix or 0j
        true, ours = place - first, reckoned - first
        if min(abs(true), abs(ours)) < 8 * sigma:
            self.count("held until the heading is known")
            return False
        self.state._turn_frame(cmath.phase(true / ours), first, sigma=0.5)
        self._shared.heading_is_referenced = True
        self._shared.frame += 1
        return True

    def agrees(self) -> bool | None:
        if self._shared.position_is_referenced and not self._shared.heading_is_referenced:
            return False
        if self._refused and self.time - self._heard_at <= self.timeout:
            return False
        return True if self.time - self._agreed_at <= self.timeout else None

    def finish(self) -> None:
        if self._heard_at > -math.inf and not self._shared.heading_is_referenced:
            self.warn(
                "there is no compass, and the fixes lie too close together to show north: the track may be turned"
            )
