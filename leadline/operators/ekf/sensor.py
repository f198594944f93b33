"""The way to describe a sensor once, for the filter and the smoother alike."""

import cmath
import inspect
import math
import re
import typing
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from leadline.errors import LeadlineError
from leadline.navigation.arrays import Floats
from leadline.navigation.estimators.channel import BELIEF, MOST_WANDER, Channel, Verdict
from leadline.navigation.estimators.factors import Measurements
from leadline.navigation.estimators.history import Suspects
from leadline.navigation.estimators.integrity import Watch
from leadline.navigation.estimators.smoother import Smoother
from leadline.navigation.geometry import wrap
from leadline.navigation.models import noise, vehicle
from leadline.navigation.models.sensor import SensorModel
from leadline.navigation.models.vehicle import Calibration
from leadline.operators.contract import Output, takes_late
from leadline.operators.ekf.stage import RunningFilter, Stage
from leadline.operators.parameters import param
from leadline.operators.screening import Screen
from leadline.streams.estimates import Checked, SampledResidual
from leadline.streams.messages import MAX_LATENESS, Message

_STALE = 2.0  # s by which a measurement may lie before the past that the filter remembers
_STEP = 1e-5  # of a numerical derivative
_SEAM = 0.01  # rad; a change this close to a whole turn is an angle that wrapped
_CONFIRMING = 3  # measurements that must have agreed
_NOISY = 2.5  # times the stated noise
_WIDER, _ANY_CLOCK = 30.0, 20.0  # times a calibration's prior, and s: what a fault may make of them
_LEAST_DELAY = 0.5  # s
_SAMPLES = 1000  # at most, of the residuals that a sensor had used, and again of those refused
REVIEWED = 7200.0  # s of the past that are solved again when in doubt


class SensorState:
    """Where a sensor is and how it moves, in its own axes: the vehicle's state after the lever arm and rotation."""

    __slots__ = ("north", "east", "depth", "heading", "forward", "starboard", "down", "turn_rate", "roll", "pitch")  # noqa: RUF023
    north: float
    east: float
    depth: float
    heading: float
    forward: float
    starboard: float
    down: float
    turn_rate: float
    roll: float
    pitch: float

    def bearing_to(self, north: float, east: float) -> float:
        """Clockwise from the sensor's bow."""
        return wrap(cmath.phase(complex(north - self.north, east - self.east)) - self.heading)

    def distance_to(self, north: float, east: float, depth: float | None = None) -> float:
        """Without a depth, the horizontal distance."""
        return math.hypot(north - self.north, east - self.east, 0.0 if depth is None else depth - self.depth)


class SensorInSmoother:
    """One sensor's part in one solve."""

    seeds_landmarks = False
    _is_sampled = True
    """False if `messages` gives every verdict in a form of its own."""

    def __init__(self, measurements: Measurements, smoother: Smoother) -> None:
        self.measurements, self.smoother = measurements, smoother

    def seed(self) -> bool:
        """Place the landmarks anew by the present track. True if any has moved far."""
        return False

    def revise(self) -> None:
        """Once the track is good, think again about which landmark each measurement saw."""

    def landmark_states(self) -> Iterator[tuple[int, int]]:
        """Each state of the filter's map, with its column in the smoother."""
        return iter(())

    def messages(self) -> Iterator[Message]:
        """What the smoother is to hand on: by default, for an aid, the verdict on each measurement."""
        own, x = self.measurements, self.smoother.x
        if own.model.is_aid:
            verdicts = np.where(own.inliers(x), "inlier", np.where(own.usable, "outlier", "unused")).tolist()
            sigmas = (own.noise.factor * own.stated).tolist()
            for t, *judged in zip(own.t.tolist(), verdicts, own.residuals(x), sigmas, strict=True):
                yield Checked(t, own.channel.name, *judged)

    def _samples(self) -> Iterator[SampledResidual]:
        own, x = self.measurements, self.smoother.x
        if own.model.is_aid and type(self).messages is SensorInSmoother.messages:
            return
        inliers, residuals = own.inliers(x), own.residuals(x)
        kinds = np.flatnonzero(inliers), np.flatnonzero(own.usable & ~inliers)
        for row in np.sort(np.concatenate([rows[:: len(rows) // _SAMPLES + 1] for rows in kinds])).tolist():
            sigma = own.noise.factor * own.stated.item(row)
            verdict: Any = "inlier" if inliers[row] else "outlier"
            yield SampledResidual(own.t.item(row), own.channel.name, verdict, residuals[row], sigma)


class Sensor(Stage):
    """A stage that says what a sensor should read. The filter and the smoother do the rest.

    Write `residual`, and declare each unknown of the sensor as a `Calibration`. For speed, write `linearise` instead,
    with a handler that calls `take`.
    """

    sigma: float | None = param(None, "The noise of a message that states none", above=0)
    lever_arm: tuple[float, float, float] = param(
        (0.0, 0.0, 0.0), "The sensor's place on the vehicle: forward, starboard, down, m", minimum=-1000, maximum=1000
    )
    rotation: tuple[float, float, float] = param(
        (0.0, 0.0, 0.0), "The sensor's roll, pitch and yaw on the vehicle, rad", minimum=-6.3, maximum=6.3
    )
    outliers: float = param(
        0.05, "The share of false readings to expect; with 0, errors are Gaussian", minimum=0, maximum=0.9
    )
    gate: float = param(12.0, "The filter refuses an innovation beyond this many sigmas", above=0)
    wander: float = param(0.0, "The size of the error that wanders, in sigmas of a reading", minimum=0, maximum=100)
    wander_time: float = param(60.0, "The correlation time of that error, s", above=0)
    clock_sigma: float = param(0.0, "For an aid to position, the prior error of its clock, s", minimum=0, maximum=100)
    timeout: float = param(60.0, "For how long an aid's measurement votes on `converged`, s", above=0)

    verdicts = Output(Checked, "The filter's, on each measurement")

    reads: ClassVar[tuple[str, ...]] = SensorState.__slots__[: len(vehicle.POSE)]
    """The names in `SensorState` that the reading depends on, roll and pitch aside."""
    residual_size: ClassVar[int] = 1
    landmark_size: ClassVar[int] = 0
    clock_ports: ClassVar[tuple[str, ...]] = ()
    """Inputs that only tell the time. While a sensor gives the velocity, they cost no prediction."""
    noise_name: ClassVar[str] = "noise_factor"
    noise_scales: ClassVar[tuple[float, float]] = (0.3, 10.0)
    takes_past: ClassVar[bool] = True
    """Whether, as an aid to position, it needs the filter to remember where the vehicle was."""
    reflect: ClassVar[Any] = None
    """See `SensorModel.reflect`."""
    longest_steady: ClassVar[float] = math.inf
    """For how long a coarse or noiseless reading may stay the same, s."""
    outliers_are_a_fault: ClassVar[bool] = False
    _unit: ClassVar[str] = ""
    """Of the residual, for plots."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if unknown := set(cls.reads) - set(SensorState.__slots__):
            raise LeadlineError(
                f"{cls.__name__}.reads names {min(unknown)}: choose from {', '.join(SensorState.__slots__)}"
            )
        for name, member in vars(cls).items():
            if isinstance(member, Calibration) and (hasattr(Sensor, name) or name == "channels"):
                raise LeadlineError(f"{cls.__name__}'s calibration `{name}` needs another name: a Sensor uses that one")
        if "residual" in vars(cls):
            _add_input(cls)

    @cached_property
    def _is_aid(self) -> bool:
        return bool({"north", "east"} & set(self.reads))

    def _join(self, ekf: RunningFilter) -> None:
        super()._join(ekf)
        self._port = next(iter(self._inputs()), "")
        self._watch, self._screen = Watch(), Screen(self, self._port, self.longest_steady)
        self._delay = 0.0
        """For how long its messages must wait, s, since they are stamped before they were measured."""
        self._strayed = 0.0
        self._refused = self._disputed = 0
        """Rows that the filter refused: before it last accepted one, and since."""
        self.channels: list[Channel] = []
        self._messages: dict[int, Message] = {}
        self._oldest = 0
        self._listeners = getattr(self.verdicts, "targets", True)
        """The monitor may join them later."""
        self._gives_speed = "forward" in self.reads
        if self._is_aid and self.takes_past:
            ekf.keep_past_positions()

    def residual(self, message: Any, at: SensorState) -> float | Sequence[float]:
        """Measured minus predicted. Each calibration is an attribute with its present value."""
        raise NotImplementedError

    def noise(self, message: Any) -> float | Sequence[float]:
        """The sigma of the residual, or of each part of it."""
        if not (sigma := noise.stated(getattr(message, "sigma", None), self.sigma or 0.0)):
            raise LeadlineError(
                f"this {type(message).__name__} states no sigma: give the stage one, `with: {{sigma: ...}}`"
            )
        return sigma

    def linearise(self, readings: Floats, values: Floats, residuals: Floats, jacobians: Floats) -> None:
        """See `navigation.models.sensor.Linearise`. By default, `residual` with numerical derivatives."""
        at, names = _Watched(), self.calibrations
        slots = [
            *(SensorState.__slots__.index(name) for name in self.reads),
            *range(vehicle.OWN, vehicle.OWN + len(names)),
        ]
        targets = [*((at, name) for name in self.reads), *((self, name) for name in names)]
        for row, ((number, *scales), given) in enumerate(zip(readings.tolist(), values.tolist(), strict=True)):
            message, at.roll, at.pitch = self._messages[int(number)], given[vehicle.ROLL], given[vehicle.PITCH]
            for (owner, name), slot in zip(targets, slots, strict=True):
                setattr(owner, name, given[slot])
            results = [self.residual(message, at)]
            for (owner, name), slot in zip(targets, slots, strict=True):
                setattr(owner, name, given[slot] + _STEP)
                results.append(self.residual(message, at))
                setattr(owner, name, given[slot])
            table = np.array(results).reshape(len(results), -1)
            changes = table[1:] - table[0]
            changes -= np.copysign(math.tau, changes) * (abs(abs(changes) - math.tau) < _SEAM)
            residuals[row], jacobians[row, :, slots] = table[0] * scales, changes * scales / _STEP

    @cached_property
    def calibrations(self) -> dict[str, Calibration]:
        """Those declared in the class, then those set up in start(), in order."""
        members = {name: value for base in reversed(type(self).__mro__) for name, value in vars(base).items()}
        return {name: one for name, one in (members | vars(self)).items() if isinstance(one, Calibration)}

    def open_channel(self, reading_size: int, size: int | None = None, **more: Calibration) -> Channel:
        """Put the sensor in the filter, at its first measurement. Another kind of reading may have `more` unknowns."""
        return self._open_model(self._model(size, **more), reading_size)

    def _model(self, size: int | None = None, **more: Calibration) -> SensorModel:
        return SensorModel(
            self.linearise,
            tuple(SensorState.__slots__.index(name) for name in self.reads),
            size or self.residual_size,
            self.calibrations | more,
            self.landmark_size,
            self.lever_arm,
            self.rotation,
            self.clock_sigma,
            self.wander,
            self.wander_time,
            self.outliers,
            self.gate if self.outliers else math.inf,
            self.noise_scales,
            self.reflect,
        )

    def _open_model(self, model: SensorModel, reading_size: int) -> Channel:
        if set(model.reads) & set(vehicle.VELOCITY) and self.state.velocity is None:
            raise LeadlineError(
                f"the stage '{self._label[:-1]}' needs a constant_velocity stage, or a model that sets state.velocity"
            )
        self.ekf.heading_matters |= bool(set(model.quantities) & {vehicle.HEADING, *vehicle.VELOCITY})
        self.channels.append(Channel(self.ekf, self._label[:-1], model, reading_size))
        return self.channels[-1]

    def is_current(self, message: Message) -> bool:
        """Whether the filter can still relate a message to its state. One that is too old is counted."""
        ekf = self._running
        oldest = ekf.cloned.begins - _STALE if self._is_aid and ekf.cloned else ekf.time - MAX_LATENESS - _STALE
        if message.t < oldest:
            self.count("late")
        return message.t >= oldest

    def take(self, t: float, reading: Sequence[float], sigma: float, channel: Channel | None = None) -> Verdict:
        """Update the filter with a reading, keep it for the smoother, and count the verdict."""
        channel = channel or (self.channels[0] if self.channels else self.open_channel(len(reading)))
        verdict = channel.update(t, reading, sigma)
        if self._is_aid:
            metres = channel.metres
            self._watch.add(t + self._delay, verdict.inlier, verdict.residual, verdict.sigma, metres)
            # What the wandering error has soaked up beyond its due may as well be the track's error.
            self._strayed = max(channel.stray - MOST_WANDER, 0.0) * self.wander * sigma * metres
        self.tell(t, verdict)
        return verdict

    def tell(self, t: float, verdict: Verdict) -> None:
        if verdict.belief <= 0.5:
            self.count("rejected")
            self._disputed += 1
        else:
            self._refused, self._disputed = self._refused + self._disputed, 0
            if self._is_aid:
                self._running.aided_at = t
            if self._gives_speed and t > self._running.velocity_measured_at:
                self._running.velocity_measured_at = t
        if self._listeners:
            word: Any = "inlier" if verdict.inlier else "outlier"
            self.verdicts.emit(Checked(t, self._label[:-1], word, np.array(verdict.residual), verdict.noise))

    def _take_message(self, message: Message) -> None:
        if self._screen.is_copy(message) or not self.is_current(message):
            return
        sigmas = np.atleast_1d(np.asarray(self.noise(message), np.float64))
        if not self.channels:
            at = _Watched()
            for name in (*self.reads, "roll", "pitch"):
                setattr(at, name, 0.5)
            vars(self).update(dict.fromkeys(self.calibrations, 0.0))
            if (trial := self.residual(message, at)) is None:
                raise LeadlineError(f"{type(self).__name__}.residual must return a number, or several")
            self.open_channel(1 + np.size(trial), np.size(trial))
        if len(sigmas) not in (1, self.channels[0].model.size) or not all(
            0 < one < math.inf for one in sigmas.tolist()
        ):
            raise LeadlineError(
                f"{type(self).__name__}.noise must give a sigma above 0, or one for each part of the residual"
            )
        number = self._oldest + len(self._messages)
        self._messages[number] = message
        while not self.ekf.smooths and self._messages[self._oldest].t < message.t - 2 * REVIEWED:
            del self._messages[self._oldest]
            self._oldest += 1
        scales = np.broadcast_to(sigmas[0] / sigmas, self.channels[0].model.size)
        self.take(message.t, (number, *scales.tolist()), float(sigmas[0]))

    def agrees(self) -> bool | None:
        agreement = self._watch.agreement
        if agreement.is_doubted:
            return False
        return (agreement.agreed >= _CONFIRMING and self.time - agreement.agreed_at <= self.timeout) or None

    def added_variance(self) -> float:
        return self._watch.variance + self._strayed**2

    def troubles(self) -> Iterator[tuple[str, float]]:
        """The reasons to review the past, each with the time since which it holds."""
        if self._is_aid:
            yield from self._watch.troubles()
            if self.channels[0].noise.factor > _NOISY:
                yield "noisy", self.time - self.timeout
            if self._strayed:
                yield "strayed", self.time - self.timeout

    def suspects(self) -> Suspects:
        channel = self.channels[0]
        if not self._is_aid:
            return Suspects()
        constants = [one for one in channel.calibrations if not one.prior.wanders and one.prior.unit != "factor"]
        usual = {one: replace(one.prior, sigma=_WIDER * one.prior.sigma) for one in constants if one.prior.sigma}
        if channel.clock and self.takes_past and self.ekf.measures_motion:
            usual[channel.clock] = Calibration(max(_ANY_CLOCK, self.clock_sigma), "s")
        return Suspects(usual)

    def restarted(self) -> None:
        """The filter has started again from a review of its past."""
        self._watch.restart()
        self._strayed = 0.0
        tables = [one.kept.table() for one in self.channels if one.kept is not None]
        self._refused, self._disputed = sum(int((table[:, BELIEF] <= 0.5).sum()) for table in tables), 0
        if self.channels and (clock := self.channels[0].clock):
            offset = self.state.x.item(clock.index)
            self._delay = offset if offset > _LEAST_DELAY else 0.0

    def judge_rows(self, smoothed: Sequence[Measurements] = (), x: Floats | None = None) -> None:
        """Say so if many rows are false. A dispute that is still open may be another sensor's fault."""
        refused = self._refused
        if x is not None and (own := [one for one in smoothed if one.channel in self.channels]):
            verdicts = [one.inliers(x)[one.usable] for one in own]
            refused = sum(int((~one[: np.flatnonzero(one).max(initial=0)]).sum()) for one in verdicts)
        if self.outliers_are_a_fault:
            self._screen.judge_outliers(refused)

    def in_smoother(self, measurements: Measurements, smoother: Smoother) -> "SensorInSmoother":
        """A sensor with landmarks adds them to the smoother here, and says which one each measurement saw."""
        return SensorInSmoother(measurements, smoother)

    def unsmoothed(self) -> Iterator[Message]:
        """Its map as the filter has it, should smoothing fail."""
        return iter(())


class _Watched(SensorState):
    __slots__ = ()

    def __getattr__(self, name: str) -> float:
        if name in SensorState.__slots__:
            raise LeadlineError(f"the residual reads `{name}`: list that in the sensor's `reads`")
        raise AttributeError(f"SensorState has no `{name}`; it has {', '.join(SensorState.__slots__)}")


def _add_input(sensor: type[Sensor]) -> None:
    """A port for the message type that `residual` takes, named after that type."""
    arguments = list(inspect.signature(sensor.residual).parameters)[1:]
    carried = typing.get_type_hints(sensor.residual).get(arguments[0]) if len(arguments) == 2 else None
    if not (isinstance(carried, type) and issubclass(carried, Message)):
        raise LeadlineError(
            f"{sensor.__name__}.residual must take a message, annotated with its type, and a SensorState, "
            "as in `def residual(self, message: Bearing, at: SensorState)`"
        )

    @takes_late
    def handler(self: Sensor, message: Message) -> None:
        self._take_message(message)

    handler.__annotations__["message"] = carried
    setattr(sensor, "on_" + re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", carried.__name__).lower(), handler)
