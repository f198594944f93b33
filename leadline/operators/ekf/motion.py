"""Motion models as stages."""

import math
from typing import ClassVar

import numpy as np

from leadline.navigation import noise
from leadline.navigation.ekf.models import constant_velocity_step, odometry_step
from leadline.navigation.ekf.state import State
from leadline.navigation.jit import direct
from leadline.operators.ekf.stage import Motion
from leadline.operators.parameters import param
from leadline.streams.messages import Odometry

_ANY_HEADING = math.pi**2  # a greater variance says no more, but would blow up that of the position
_START_PATIENCE = 5.0  # s for which another motion model may speak first


class OdometryMotion(Motion):
    """Predict with odometry, and estimate its gyro's bias and scale. Measurements wait for the row that covers them."""

    slip: float = param(
        noise.SLIP, "Error of each row beyond the stated one, as a share of its motion", minimum=0, maximum=1
    )
    drift_sigma: float = param(
        noise.TURN_DRIFT_SIGMA, "Prior bias of the turns, as a share of each row's sigma_turn", minimum=0, maximum=100
    )
    turn_scale_sigma: float = param(noise.TURN_SCALE_SIGMA, "Prior error of the scale of turns", minimum=0, maximum=1)

    _paces: ClassVar[bool] = True
    _may_keep_velocity: ClassVar[bool] = False

    def start(self) -> None:
        self._noise = noise.OdometryNoise(self.slip)
        self._indices = np.zeros(0, np.int64)
        self._F, self._Q, self._terms = np.zeros((3, 6)), np.zeros((3, 3)), np.zeros(2)

    def ready(self, t: float) -> bool:
        return self._noise.last is not None and t - self._noise.last <= self._noise.patience

    def on_odometry(self, row: Odometry) -> None:
        state, shared = self.state, self._shared
        if not len(self._indices):
            calibration = state.add([0.0, 0.0], [self.drift_sigma**2, self.turn_scale_sigma**2])
            self._indices = np.array([State.NORTH, State.EAST, State.HEADING, State.SPEED_SCALE, *calibration])
        distance = math.hypot(row.forward, row.starboard)
        sigma, sigma_turn, drift = self._noise.row(row.t, distance, row.turn, row.sigma, row.sigma_turn)
        stood_in, shared.driver = shared.driver not in (self, None), self
        if stood_in:
            self.count("dropped")
            return
        self._terms[0], self._terms[1] = drift, row.turn
        moved = odometry_step(
            state.x,
            self._indices,
            self._F,
            self._Q,
            row.forward,
            row.starboard,
            row.turn,
            self._terms,
            sigma,
            sigma_turn,
        )
        state.predict(self._indices, state.x[self._indices[:3]], self._F, self._Q)
        if shared.depth_is_measured:
            state.P[State.DEPTH, State.DEPTH] += distance**2 + sigma**2  # odometry says nothing of depth
        self.moved(row.t, moved.real, moved.imag)

    def finish(self) -> None:
        if len(self._indices):
            self.figure("turn_scale", 1 - self.state.x[self._indices[5]])


class ConstantVelocity(Motion):
    """Predict with a steady body velocity and turn rate, which the dvl and compass stages measure."""

    acceleration: float = param(
        noise.ACCELERATION, "How far the velocity wanders in one second, m/s", above=0, maximum=100
    )
    turn_acceleration: float = param(0.05, "How far the turn rate wanders in one second, rad/s", above=0, maximum=100)
    speed_sigma: float = param(2.0, "Prior error of the velocity, m/s", above=0, maximum=1000)

    calm: float = param(
        1.0,
        "Scales these three while no DVL or fix measures the motion, for an aid too slow to follow much",
        above=0,
        maximum=1,
    )

    def start(self) -> None:
        self._was_blind = False
        velocity = self.state.velocity = self.state.add(np.zeros(4), self._prior())
        self._indices = np.array([State.NORTH, State.EAST, State.DEPTH, State.HEADING, *velocity, State.SPEED_SCALE])
        self._F, self._Q, self._moving = np.zeros((8, 9)), np.zeros((8, 8)), self._indices[:8]
        self._step = direct(constant_velocity_step)

    def _prior(self) -> list[float]:
        return [self.speed_sigma**2, self.speed_sigma**2, (self.speed_sigma / 4) ** 2, 0.1**2]

    def ready(self, t: float) -> bool:
        shared = self._shared
        patience = _START_PATIENCE if shared.awaits_motion else -math.inf
        return shared.has_velocity_sensor or shared.driver is not None or t - shared.began > patience

    def take_over(self) -> None:
        if self.time > self._shared.began + _START_PATIENCE:  # the velocity has not been kept up
            self._forget_velocity()

    def _forget_velocity(self) -> None:
        velocity, scale = self._indices[4:8], self.calm if self._was_blind else 1.0
        self.state.predict(velocity, self.state.x[velocity], np.zeros((4, 4)), scale**2 * np.array(self._prior()))

    def advance(self, t: float) -> bool:
        shared = self._shared
        state = shared.state
        if (dt := t - shared.time) > noise.LONGEST_COAST:
            self._forget_velocity()
            pose, spread = self._indices[:4], [noise.JUMP_SIGMA, noise.JUMP_SIGMA, noise.JUMP_SIGMA / 10, 1.0]
            state.predict(pose, None, np.eye(4), np.square(spread))
            self.moved(t, 0.0, 0.0)
            return True
        if shared.heading_is_referenced and (variance := state.P.item(State.HEADING, State.HEADING)) > _ANY_HEADING:
            state.predict([State.HEADING], [state.x[State.HEADING]], [[math.sqrt(_ANY_HEADING / variance)]], [0.0])
        blind = not (shared.has_velocity_sensor or shared.position_is_referenced)
        if blind != self._was_blind and self.calm < 1:
            self._was_blind = blind
            self._forget_velocity()
        acceleration = self.acceleration * (self.calm if blind else 1.0)
        turn_acceleration = self.turn_acceleration * (self.calm if blind and not shared.heading_is_referenced else 1.0)
        moved = self._step(
            state.x,
            self._indices,
            self._F,
            self._Q,
            dt,
            state.roll,
            state.pitch,
            acceleration,
            turn_acceleration,
        )
        state.predict(self._indices, state.x[self._moving], self._F, self._Q)
        self.moved(t, moved.real, moved.imag)
        return True
