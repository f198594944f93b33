"""One sensor model at work in the filter."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from leadline.navigation.arrays import Floats
from leadline.navigation.estimators.filter import Filter
from leadline.navigation.estimators.lookup import Lookup, look_up
from leadline.navigation.estimators.robust import NoiseScale
from leadline.navigation.jit import direct
from leadline.navigation.models.sensor import SensorModel
from leadline.navigation.models.vehicle import (
    DEPTH,
    DOWN,
    EAST,
    FORWARD,
    HEADING,
    NORTH,
    OWN,
    PITCH,
    ROLL,
    STARBOARD,
    TURN_RATE,
    Calibration,
)
from leadline.navigation.rows import Rows

TIME, SIGMA, BELIEF, SPAN, READING = range(5)
"""A kept measurement: BELIEF is the filter's that it is an inlier, and its reading runs from READING on."""

USUAL_SPAN = 100.0  # stated sigmas over which false readings spread, where a sensor knows no better
_WANDER_STEPS = 100  # in a correlation time
_LEVEL_MEMORY = 2.0  # correlation times
MOST_WANDER = 2.5  # times the stated size; more is taken for a fault, and perhaps of another sensor
_PRESENT, _ONE_ODOMETRY_ROW = 0.25, 2.0  # s
_SURGE, _SWING = 0.1, 0.1  # m/s and rad/s by which the speed and the turn rate may change in one second
_DRIFT_STEP = 1.0  # s


class Verdict(NamedTuple):
    belief: float
    """The probability that the measurement is an inlier."""
    residual: list[float]
    """Measured minus predicted, before the update."""
    variance: float
    """Of the prediction, on one axis."""
    noise: float
    """The sigma that the measurement was given."""

    @property
    def inlier(self) -> bool:
        return self.belief > 0.5

    @property
    def sigma(self) -> float:
        """Of the residual."""
        return math.sqrt(self.variance + self.noise**2)


class Channel:
    """It adds the model's calibrations to the state, updates with its readings, and keeps them for the smoother."""

    def __init__(self, ekf: Filter, name: str, model: SensorModel, reading_size: int) -> None:
        self.ekf, self.name, self.model = ekf, name, model
        self.calibrations = [ekf.unknown(name, key, prior) for key, prior in model.calibrations.items()]
        wander = Calibration(model.wander, "sigmas", model.wander_time)
        self.wander = [
            ekf.unknown(name, f"wander {axis}", wander) for axis in range(model.size if model.may_wander else 0)
        ]
        self.clock = ekf.unknown(name, "clock_offset", Calibration(model.clock_sigma, "s")) if model.is_aid else None
        self.noise = NoiseScale(1.0, model.noise_scales[1])
        self.kept = Rows(READING + reading_size) if ekf.history else None

        self._wandering = [one for one in (*self.calibrations, *self.wander) if one.prior.wanders]
        self._wandered_at, self._wander_due = ekf.time, math.inf if not self._wandering else -math.inf
        self._reading, self._values = np.zeros((1, reading_size)), np.zeros((1, model.width))
        self._residuals, self._jacobians = np.zeros((1, model.size)), np.zeros((1, model.size, model.width))
        self._look_up, compiled = direct(look_up), replace(model, linearise=direct(model.linearise))
        self._evaluate = compiled.evaluate if model.is_mounted or model.may_wander else compiled.linearise
        for one in self.wander:
            one.is_reported = False
        self._terms = self._fixed_terms()
        self._present = _lookup(ekf.state.known, self._terms)
        self._present_sigma, self._level = math.nan, 1.0

    def _fixed_terms(self) -> list[tuple[int, int, float]]:
        """Slot, state and weight of all that does not depend on the measurement's time."""
        quantities = [one for one in self.model.quantities if one not in (NORTH, EAST)]
        terms = [(one, index, 1.0) for one in quantities if (index := self.ekf.index_of(one)) is not None]
        return terms + [(OWN + k, one.index, 1.0) for k, one in enumerate(self.calibrations)]

    def lookup(self, t: float, sigma: float, landmark: Sequence[int] = ()) -> Lookup:
        """The model's values at the time of a measurement, as a function of the present state."""
        ekf, model, state = self.ekf, self.model, self.ekf.state
        terms = self._terms + [(model.landmark_at + k, index, 1.0) for k, index in enumerate(landmark) if index >= 0]
        terms += [(model.wander_at + k, one.index, sigma) for k, one in enumerate(self.wander)]
        if not model.is_aid:
            if (age := self._age(t)) and state.velocity is not None and ekf.velocity_is_state:
                rates = {DEPTH: state.velocity.item(2), HEADING: state.velocity.item(3)}
                terms += [(one, rate, -age) for one, rate in rates.items() if one in model.quantities]
            return _lookup(state.known, terms)
        offset = state.x.item(self.clock.index) if self.clock else 0.0
        known, when, velocity = state.known.copy(), t + offset, ekf.velocity
        if when < ekf.time and ekf.cloned:
            past, then = ekf.cloned.at(when), ekf.pose_at(when)
            for index, weight in ((past.before, 1 - past.blend), (past.after, past.blend)):
                terms += [(NORTH, index, weight.real), (NORTH, index + 1, -weight.imag)]
                terms += [(EAST, index, weight.imag), (EAST, index + 1, weight.real)]
            velocity, shift = then.velocity, past.offset + then.velocity * min(when - ekf.cloned.begins, 0.0)
            known[0, ROLL], known[0, PITCH] = then.roll, then.pitch
            known[0, DEPTH], known[0, HEADING] = then.depth - state.x.item(DEPTH), then.heading - state.x.item(HEADING)
        else:
            terms += [(NORTH, NORTH, 1.0), (EAST, EAST, 1.0)]
            shift = velocity * (when - ekf.time)
        if self.clock and self.clock.belief.sigma and ekf.velocity_is_state:
            terms += [(NORTH, self.clock.index, velocity.real), (EAST, self.clock.index, velocity.imag)]
            shift -= velocity * offset
        known[0, NORTH], known[0, EAST] = shift.real, shift.imag
        return _lookup(known, terms)

    def _age(self, t: float) -> float:
        """Of a measurement of the motion, if that is too old to describe the present."""
        age = self.ekf.time - t
        return age if age > (_PRESENT if self.ekf.velocity_is_state else _ONE_ODOMETRY_ROW) else 0.0

    def _aged(self, sigma: float, age: float) -> float:
        """With what the vehicle may have done since. The smoother needs no such allowance."""
        reads = set(self.model.reads)
        if reads & {FORWARD, STARBOARD, DOWN}:
            return math.hypot(sigma, _SURGE * math.sqrt(age))
        swing = _SURGE if DEPTH in reads else _SWING
        return math.hypot(sigma, swing * math.sqrt(age if TURN_RATE in reads else age**3 / 3))

    def linearise(self, t: float, readings: Floats, sigma: float, landmark: Sequence[int] = ()) -> "Innovation":
        """Some readings of one time against the state, with no update."""
        lookup, model, count = self.lookup(t, sigma, landmark), self.model, len(readings)
        values = np.repeat(lookup.values(self.ekf.state.x, model.width), count, axis=0)
        residuals, jacobians = np.zeros((count, model.size)), np.zeros((count, model.size, model.width))
        self._evaluate(readings, values, residuals, jacobians)
        H = -jacobians[:, :, lookup.slots].reshape(-1, len(lookup.slots)) * lookup.weights
        return Innovation(lookup.columns[0], np.ascontiguousarray(H), residuals.ravel())

    def update(
        self,
        t: float,
        reading: Sequence[float],
        sigma: float,
        landmark: Sequence[int] = (),
        share: float | None = None,
        span: float | None = None,
        keep: bool = True,
    ) -> Verdict:
        """`share` is the prior probability that it is an inlier, and `span` how widely false readings spread."""
        ekf, state, noise = self.ekf, self.ekf.state, self.noise
        if ekf.time >= self._wander_due:
            self._let_wander()
        age = 0.0 if t >= ekf.time or self.model.is_aid else self._age(t)
        if self.model.is_aid or landmark or age:
            lookup = self.lookup(t, sigma, landmark)
        else:
            if sigma != self._present_sigma:
                self._present_sigma, self._present = sigma, self.lookup(t, sigma)
            lookup = self._present
        self._reading[0] = reading
        self._look_up(state.x, *lookup, self._values)
        self._evaluate(self._reading, self._values, self._residuals, self._jacobians)
        share, span = 1 - self.model.outliers if share is None else share, span or USUAL_SPAN * sigma
        given = self._aged(noise.factor * sigma, age) if age else noise.factor * sigma
        belief, squares, variance = state.update_robustly(
            lookup,
            self._residuals,
            self._jacobians,
            given,
            share,
            max(span, USUAL_SPAN * given) if age else span,
            self.model.gate,
        )
        if ekf.learns and belief and not age:
            noise.learn(squares * noise.factor**2, belief)
        if keep and self.kept is not None:
            self.kept.add((t, sigma, belief, span, *reading))
        return Verdict(belief, self._residuals[0].tolist(), variance, given)

    @property
    def metres(self) -> float:
        """How far the vehicle must move to change the last residual by one."""
        slopes = self._jacobians[0, :, : EAST + 1].ravel().tolist()
        return math.sqrt(self.model.size) / max(math.hypot(*slopes), 1e-9)

    @property
    def stray(self) -> float:
        """How far the wandering error has gone, in units of its stated size."""
        if not self.model.wander:
            return 0.0
        x = self.ekf.state.x
        return math.hypot(*[x.item(one.index) for one in self.wander]) / self.model.wander

    def keep(self, t: float, reading: Sequence[float], sigma: float, belief: float, span: float) -> None:
        """For the smoother alone: a reading that the filter cannot use yet, or has used in another form."""
        if self.kept is not None:
            self.kept.add((t, sigma, belief, span, *reading))

    def forget(self) -> None:
        if self.kept is not None:
            self.kept = Rows(READING + self._reading.shape[1])

    def _let_wander(self) -> None:
        now, state = self.ekf.time, self.ekf.state
        dt, self._wandered_at = now - self._wandered_at, now
        for one in self._wandering:
            kept, variance = one.belief.transition(dt)
            if one in self.wander and not one.widened:
                variance *= max(self._level, self.noise.factor**2)
            if variance:
                state.predict(np.array([one.index]), None, np.array([[kept]]), np.array([[variance]]))
        if self.model.wander and self.ekf.learns:  # its size is learnt from how large it has been
            level = sum(state.x[one.index] ** 2 + state.P[one.index, one.index] for one in self.wander)
            share = min(dt / self.model.wander_time, 1.0) / _LEVEL_MEMORY
            self._level += share * (level / len(self.wander) / self.model.wander**2 - self._level)
            self._level = min(self._level, MOST_WANDER**2)
        shortest = min(one.prior.correlation_time for one in self._wandering)
        self._wander_due = now + (shortest / _WANDER_STEPS if shortest < math.inf else _DRIFT_STEP)


class Innovation(NamedTuple):
    """As `State.update` takes it."""

    indices: np.ndarray
    H: Floats
    y: Floats


def _lookup(known: Floats, terms: Sequence[tuple[int, int, float]]) -> Lookup:
    slots, columns, weights = zip(*terms, strict=True) if terms else ((), (), ())
    return Lookup(known, np.array(slots, np.int64), np.array([columns], np.int64), np.array([weights], np.float64))
