"""Dead reckoning from odometry, or from DVL, attitude and depth."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from leadline.navigation.estimators.filter import Propagator
from leadline.navigation.estimators.state import FrameChange, State
from leadline.navigation.geometry import level, wrap
from leadline.navigation.models import noise
from leadline.navigation.models.motion import ODOMETRY, SPEED_SCALE, odometry_step
from leadline.navigation.models.vehicle import harmonics

_DVL_SILENCE = 2.0  # s after which attitude messages pace the track
_BOTTOM_LOCK_HOLDS = 5.0  # s for which the last bottom track beats a water track
_CURRENT_PERSISTS = 200.0  # s
_COMPASS_WANDER = noise.COMPASS_WANDER_SIGMA * math.sqrt(2 / noise.COMPASS_WANDER_TIME)  # as a random walk over 1 s
_COMPASS_SILENCE = 5.0


class Increment(NamedTuple):
    """Motion in the previous pose's frame, its errors, and the turn that one sigma of gyro bias would add."""

    motion: complex
    turn: float
    sigma: float
    sigma_turn: float
    drift: float
    compass: bool


class Reckoner:
    """Odometry drives while it speaks, and the DVL otherwise. A compass, if there is one, gives the heading."""

    def __init__(self) -> None:
        self._state = state = State(noise.SPEED_SCALE_SIGMA)
        errors = state.add(np.zeros(5), np.square([*noise.DEVIATION_SIGMAS, noise.TURN_DRIFT_SIGMA])).tolist()
        own = dict(enumerate([State.SPEED_SCALE, *errors], SPEED_SCALE))
        self._propagator = Propagator(state, ODOMETRY, own)
        self._waves = (0.0, 0.0, 0.0, 0.0)
        self.position = 0j
        self.heading = 0.0
        self.depth = 0.0
        self._odometry = noise.OdometryNoise()
        self._compass: tuple[float, float] | None = None
        self._compass_sigma = noise.COMPASS_SIGMA
        self._roll = self._pitch = 0.0
        self._depth_time = -math.inf
        self._velocity: complex | None = None
        self._sinking = self._velocity_density = 0.0
        self._velocity_time = self._bottom_time = -math.inf
        self._step_time: float | None = None
        self._integrated_to = 0.0
        self._heading_integral = 0j
        self._stood_in = False

    def covariance(self) -> tuple[float, float, float, float]:
        """The variance of north, its covariance with east, and the variances of east and heading."""
        P = self._state.P
        return P.item(0, 0), P.item(0, 1), P.item(1, 1), P.item(State.HEADING, State.HEADING)

    def blind_for(self, t: float) -> float:
        """How long the track has gone without a measured velocity, once there has been one."""
        return t - self._velocity_time if self._velocity is not None and not self._odometry_speaks(t) else 0.0

    def set_depth(self, t: float, depth: float) -> None:
        self.depth, self._depth_time = depth, t

    def odometry(
        self, t: float, motion: complex, turn: float, sigma: float | None, sigma_turn: float | None
    ) -> Increment:
        gap = t - self._odometry.last if self._odometry.last is not None and not self._odometry_speaks(t) else 0.0
        sigma, sigma_turn, drift = self._odometry.row(t, abs(motion), turn, sigma, sigma_turn)
        if gap:  # rows may have been lost, and their motion with them
            sigma, sigma_turn = (
                math.hypot(sigma, min(gap, noise.LONGEST_COAST) * self._odometry.speed),
                math.hypot(sigma_turn, min(0.05 * gap, 2)),
            )
        if self._stood_in:  # the DVL has already covered this row's time
            self._stood_in = False
            return self._coast(t, self._velocity or 0j)
        if self._compass_speaks(t):
            return self._compass_step(t, motion, sigma)
        return self._step(t, Increment(motion, turn, sigma, sigma_turn, drift, False))

    def attitude(self, t: float, roll: float, pitch: float, heading: float, sigma: float | None) -> Increment | None:
        if self._compass is None:
            self._adopt_compass(heading)
        self._integrate(t, heading)
        self._compass, self._roll, self._pitch = (t, heading), roll, pitch
        self._compass_sigma = noise.stated(sigma, noise.COMPASS_SIGMA)
        silent = self._step_time is not None and t - self._step_time >= _DVL_SILENCE
        if silent and self._velocity is not None and not self._odometry_speaks(t):
            return self._coast(t, self._velocity)
        return None

    def dvl(
        self, t: float, velocity: tuple[float, float, float] | None, sigma: float | None, bottom: bool
    ) -> Increment | None:
        """`velocity` is None without a lock. The last good one is then held."""
        before = self._velocity
        if velocity is not None and (bottom or t - self._bottom_time > _BOTTOM_LOCK_HOLDS):
            self._velocity, self._sinking = level(*velocity, self._roll, self._pitch)
            interval = min(t - self._velocity_time, 1.0)
            self._velocity_density = noise.stated(sigma, noise.DVL_SIGMA) ** 2 * interval
            if bottom:
                self._bottom_time = t
            else:
                self._velocity_density += noise.CURRENT_SIGMA**2 * _CURRENT_PERSISTS
            self._velocity_time = t
        if self._odometry_speaks(t):
            return None
        now = self._velocity or 0j
        return self._coast(t, now if before is None else (before + now) / 2)

    def _odometry_speaks(self, t: float) -> bool:
        return self._odometry.last is not None and t - self._odometry.last <= self._odometry.patience

    def _compass_speaks(self, t: float) -> bool:
        return self._compass is not None and t - self._compass[0] <= _COMPASS_SILENCE

    def _adopt_compass(self, heading: float) -> None:
        """The track so far was laid out from heading 0: turn it to true north."""
        state = self._state
        state.change_frame(FrameChange(heading - self.heading))
        state.predict([State.HEADING], [heading], [[0.0]], [noise.COMPASS_OFFSET_SIGMA**2])
        self.position, self.heading, self._heading_integral = state.position(), heading, 0j

    def _integrate(self, t: float, heading: float) -> None:
        """Add up the direction of travel, so that a turn between two DVL rows counts."""
        if self._step_time is not None:
            earlier = self._compass[1] if self._compass else heading
            self._heading_integral += noise.travel_time(t - self._integrated_to) * cmath.exp(
                1j * (earlier + wrap(heading - earlier) / 2)
            )
        self._integrated_to = t

    def _coast(self, t: float, velocity: complex) -> Increment:
        self._stood_in = self._odometry.last is not None and not self._odometry_speaks(t)
        self._integrate(t, self._compass[1] if self._compass else self.heading)
        dt = 0.0 if self._step_time is None else min(max(t - self._step_time, 0.0), noise.LONGEST_COAST)
        motion = velocity * self._heading_integral * cmath.exp(-1j * self.heading)
        blind = min(max(t - self._velocity_time, dt / math.sqrt(12)), 60.0)
        variance = dt * (self._velocity_density + (noise.ACCELERATION * blind) ** 2)
        if t - self._depth_time > noise.DEPTH_SILENCE and dt < noise.LONGEST_COAST:
            self.depth += self._sinking * dt
        if self._compass_speaks(t):
            return self._compass_step(t, motion, math.sqrt(variance))
        return self._step(
            t, Increment(motion, 0.0, math.sqrt(variance) + 1e-4, 0.05 * math.sqrt(dt) + 1e-4, 0.0, False)
        )

    def _compass_step(self, t: float, motion: complex, sigma: float) -> Increment:
        assert self._compass is not None
        dt = 0.0 if self._step_time is None else min(max(t - self._step_time, 0.0), noise.LONGEST_COAST)
        turn = wrap(self._compass[1] - self.heading)
        sigma = math.hypot(sigma, 0.5 * self._compass_sigma * abs(motion)) + 1e-4
        return self._step(t, Increment(motion, turn, sigma, _COMPASS_WANDER * math.sqrt(dt) + 1e-5, 0.0, True))

    def _step(self, t: float, increment: Increment) -> Increment:
        moved, turn, sigma, sigma_turn, drift, compass = increment
        self.heading, swing = self.heading + turn, None
        if compass:
            (a, b, c, d), waves = self._waves, harmonics(self.heading)
            self._waves, swing = waves, (waves[0] - a, waves[1] - b, waves[2] - c, waves[3] - d)
        self.position += self._propagator.step(odometry_step(moved, turn, sigma, sigma_turn, drift, 0.0, swing))
        self._step_time = self._integrated_to = t
        self._heading_integral = 0j
        return increment
