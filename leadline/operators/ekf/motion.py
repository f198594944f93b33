"""Motion models as stages."""

import math
from collections.abc import Sequence

import numpy as np

from leadline.navigation.arrays import Floats
from leadline.navigation.estimators.filter import MOTION, Propagator
from leadline.navigation.estimators.history import Unknown
from leadline.navigation.estimators.state import State
from leadline.navigation.geometry import wrap
from leadline.navigation.models import motion, noise, vehicle
from leadline.navigation.models.vehicle import Calibration, harmonics
from leadline.operators.contract import takes_late
from leadline.operators.ekf.stage import Motion
from leadline.operators.parameters import param
from leadline.operators.screening import Screen
from leadline.streams.messages import Odometry

_ANY_HEADING = math.pi**2  # a greater variance says no more, but would blow up that of the position
_START_PATIENCE = 5.0  # s for which another motion model may speak first
_INSTANT = 1e-3  # s
_TURN_RATE_SIGMA, _STILL = 0.1, 1e-5  # rad/s
_VELOCITY_HOLDS = 30.0  # s
_ACCELERATION_MEMORY = 30.0  # s
_LINEAR_HEADING, _ASTRAY_STEP = 0.25, 1.2  # rad^2; the growth after which the position is widened again
_NO_SWING = (0.0, 0.0, 0.0, 0.0)


class _Modelled(Motion):
    """Steps by its `motion_model`, in the filter now and in the smoother later."""

    def start(self) -> None:
        assert self.motion_model
        self._model, self._drive = self.motion_model, self.ekf.add_drive(self.motion_model)
        self._own: dict[int, Unknown] = {}
        self._shared = -1

    def step(self, t: float, step: Sequence[float], waves: Sequence[float] | None = None) -> None:
        """`waves` are the harmonics of the compass's heading after the step."""
        ekf = self.ekf
        if len(ekf.motion_unknowns) != self._shared:
            self._shared, unknowns = len(ekf.motion_unknowns), ekf.motion_unknowns | self._own
            self._propagator = Propagator(ekf.state, self._model, {slot: one.index for slot, one in unknowns.items()})
            if self._drive:
                self._drive.unknowns = unknowns
        ekf.velocity_is_state = self._model.size == vehicle.MOVING
        ekf.stepping(self._drive, t, step)
        displacement = self._propagator.step(step)
        if waves:
            ekf.state.known[0, vehicle.HARMONICS :] = waves
        ekf.moved(t, displacement)


class OdometryMotion(_Modelled):
    """Predict with odometry, and estimate its gyro's bias and scale. Measurements wait for the row that covers them."""

    slip: float = param(
        noise.SLIP, "Error of each row beyond the stated one, as a share of its motion", minimum=0, maximum=1
    )
    drift_sigma: float = param(
        noise.TURN_DRIFT_SIGMA, "Prior bias of the turns, as a share of each row's sigma_turn", minimum=0, maximum=100
    )
    turn_scale_sigma: float = param(noise.TURN_SCALE_SIGMA, "Prior error of the scale of turns", minimum=0, maximum=1)

    motion_model = motion.ODOMETRY

    def start(self) -> None:
        super().start()
        self._noise, self._screen = noise.OdometryNoise(self.slip), Screen(self, "odometry")

    def ready(self, t: float) -> bool:
        return self._noise.last is not None and t - self._noise.last <= self._noise.patience

    @takes_late
    def on_odometry(self, row: Odometry) -> None:
        ekf = self.ekf
        if not self._screen.allows_odometry(row, self._noise.last):
            return
        if not self._own:
            self._own[motion.TURN_BIAS] = ekf.unknown(MOTION, "turn_bias", Calibration(self.drift_sigma, "sigmas"))
            self._own[motion.TURN_SCALE] = ekf.unknown(
                MOTION, "turn_scale", Calibration(self.turn_scale_sigma, "factor")
            )
        distance = math.hypot(row.forward, row.starboard)
        turn = wrap(row.turn)  # a difference of two headings may hold a whole turn that nobody made
        sigma, sigma_turn, drift = self._noise.row(row.t, distance, turn, row.sigma, row.sigma_turn)
        stood_in, ekf.driver = ekf.driver not in (self, None), self
        if stood_in:
            self.count("dropped")
            return
        climb = math.hypot(distance, sigma) * (
            ekf.depth_is_measured or ekf.depth_is_estimated
        )  # odometry says nothing of depth
        step = motion.odometry_step(complex(row.forward, row.starboard), turn, sigma, sigma_turn, drift, climb)
        self.step(row.t, step, None if ekf.compass_heading is None else harmonics(ekf.compass_heading + turn))


class ConstantVelocity(_Modelled):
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

    motion_model = motion.CONSTANT_VELOCITY

    def start(self) -> None:
        super().start()
        self._was_blind, self._turns, self.unmeasured_acceleration = False, True, 0.0
        self._walk: float | None = None
        self._last_velocity, self._astray, self._allowed = 0j, 0.0, 0.0
        self._sigmas = np.array([self.speed_sigma, self.speed_sigma, self.speed_sigma / 4, _TURN_RATE_SIGMA])
        self._velocity = self.state.velocity = self.state.add(np.zeros(4), self._sigmas**2)
        self._rate, self.ekf.velocity_sigmas = int(self._velocity[-1]), self._sigmas.tolist()

    def ready(self, t: float) -> bool:
        ekf = self.ekf
        patience = _START_PATIENCE if ekf.awaits_motion else -math.inf
        return ekf.has_velocity_sensor or ekf.driver is not None or t - ekf.began > patience

    def take_over(self) -> None:
        if self.time > self.ekf.began + _START_PATIENCE:  # the velocity has not been kept up
            self._forget_velocity(1.0)

    def _forget_velocity(self, scale: float | Floats) -> None:
        self.state.predict(self._velocity, self.state.x[self._velocity], np.zeros((4, 4)), (scale * self._sigmas) ** 2)

    def _learn_acceleration(self, dt: float) -> float:
        """Where the aids alone show the velocity, their corrections to it add up to its random walk."""
        velocity, prior = (
            complex(*self.state.x[self._velocity[:2]]),
            max(self.acceleration, self.unmeasured_acceleration),
        )
        change, self._last_velocity = abs(velocity - self._last_velocity) ** 2 / 2, velocity
        if self._walk is None:
            self._walk, change = prior**2, 0.0
        kept = math.exp(-dt / _ACCELERATION_MEMORY)
        self._walk = min(kept * self._walk + change / _ACCELERATION_MEMORY, noise.MOST_ACCELERATION**2)
        return math.sqrt(self._walk)

    def advance(self, t: float) -> bool:
        ekf = self.ekf
        state, dt, since = ekf.state, t - ekf.time, ekf.time
        awaits_velocity = ekf.has_velocity_sensor and ekf.velocity_measured_at == -math.inf
        if since == ekf.began and dt <= _START_PATIENCE and awaits_velocity and not ekf.has_aid:
            # With nothing else to go by, the origin is where the first velocity was measured, as in dead reckoning.
            self.step(t, (self.acceleration, self.turn_acceleration, *_NO_SWING, min(dt, _INSTANT), 0.0))
            ekf.inflate([vehicle.DEPTH, vehicle.HEADING], [dt**2, (_TURN_RATE_SIGMA * dt) ** 2], since)
            return True
        if dt > noise.LONGEST_COAST:
            self.step(t, (0.0, 0.0, *_NO_SWING, 0.0, 0.0))
            spread = [noise.JUMP_SIGMA, noise.JUMP_SIGMA, noise.JUMP_SIGMA / 10, 1.0, *self._sigmas.tolist()]
            ekf.inflate(range(vehicle.MOVING), np.square(spread).tolist(), since)
            return True
        if ekf.heading_is_referenced and (variance := state.P.item(State.HEADING, State.HEADING)) > _ANY_HEADING:
            state.predict([State.HEADING], [state.x[State.HEADING]], [[math.sqrt(_ANY_HEADING / variance)]], [0.0])
        blind = self.calm < 1 and not (ekf.has_velocity_sensor or ekf.position_is_referenced)
        if blind != self._was_blind:
            self._was_blind = blind
            if blind:
                scales = np.array([self.calm] * 3 + [1.0 if ekf.heading_is_referenced else self.calm])
                self._forget_velocity(scales)
                ekf.velocity_sigmas = (scales * self._sigmas).tolist()
            else:
                ekf.inflate(vehicle.VELOCITY, (self._sigmas**2).tolist(), since)
        acceleration = self.acceleration * (self.calm if blind else 1.0)
        if not ekf.has_velocity_sensor:
            learnt = self._learn_acceleration(dt) if ekf.position_is_referenced and ekf.learns else 0.0
            acceleration = max(acceleration, self.unmeasured_acceleration, learnt)  # a calm spell promises nothing
        turn_acceleration = self.turn_acceleration * (self.calm if blind and not ekf.heading_is_referenced else 1.0)
        if ekf.heading_matters != self._turns:
            self._turns = ekf.heading_matters
            if self._turns:
                ekf.inflate([vehicle.TURN_RATE], [_TURN_RATE_SIGMA**2], since)
            else:
                state.predict([self._rate], [0.0], [[0.0]], [0.0])
                ekf.velocity_sigmas[-1] = _STILL
        turn_acceleration *= self._turns
        waves, swing = None, _NO_SWING
        if ekf.compass_heading is not None:
            ekf.compass_heading += dt * state.x.item(self._rate) * (-1 if ekf.is_mirrored else 1)
            waves = harmonics(ekf.compass_heading)
            if not ekf.has_gyro:
                a, b, c, d = state.known[0, vehicle.HARMONICS :].tolist()
                swing = waves[0] - a, waves[1] - b, waves[2] - c, waves[3] - d
        self.step(
            t, (acceleration, turn_acceleration, *swing, dt, t - ekf.velocity_measured_at <= _VELOCITY_HOLDS), waves
        )
        if ekf.heading_is_referenced and ekf.has_velocity_sensor:
            self._allow_for_unseen_turns(since)
        return True

    def _allow_for_unseen_turns(self, since: float) -> None:
        """Travel on a vague heading errs in ways that no linear update can take back once the heading is known."""
        ekf = self.ekf
        variance = ekf.state.P.item(State.HEADING, State.HEADING)
        if variance < _LINEAR_HEADING:
            self._astray = self._allowed = 0.0
            return
        speed = math.hypot(*ekf.state.x[self._velocity[:2]].tolist())
        self._astray += min(variance, 1.0) * speed * (ekf.time - since)
        if self._astray > _ASTRAY_STEP * self._allowed:
            ekf.inflate([vehicle.NORTH, vehicle.EAST], [self._astray**2 - self._allowed**2] * 2, since)
            self._allowed = self._astray
