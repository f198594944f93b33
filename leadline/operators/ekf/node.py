"""The node that owns the state, and hands each message to its stage at the right time."""

import dataclasses
import math
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, Self, TypeVar

from leadline.errors import LeadlineError
from leadline.navigation.estimators import history
from leadline.navigation.estimators.integrity import Integrity
from leadline.navigation.estimators.kalman import conditional_sigma
from leadline.navigation.estimators.tape import Tape
from leadline.navigation.models import noise, vehicle
from leadline.operators.contract import Emitter, Handler, Input, Operator, Output
from leadline.operators.ekf.sensor import Sensor
from leadline.operators.ekf.stage import Motion, RunningFilter, Stage
from leadline.operators.ekf.supervisor import Supervisor
from leadline.operators.parameters import param
from leadline.streams.earth import Earth
from leadline.streams.estimates import Pose
from leadline.streams.ledger import Ledger
from leadline.streams.messages import Message

T = TypeVar("T")
_MAX_WAITING = 100_000
_FRESH = 0.25  # s for which the state may be carried on without a prediction
_BLIND_TURN = 3.0  # s of travel, for a turn that a frozen compass hides
_MOTION_SILENCE = 2.0  # s after which measurements pace the output


def _advances(model: Stage) -> bool:
    """Whether it can predict to any time, unlike odometry, which moves the state with each of its messages."""
    return getattr(type(model), "advance", None) is not Motion.advance


def _reads_velocity(stage: Stage, *names: str) -> bool:
    return isinstance(stage, Sensor) and bool(
        set(stage.reads) & set(names or ("forward", "starboard", "down", "turn_rate"))
    )


def _is_reviewed(stage: Stage) -> bool:
    return isinstance(stage, Sensor) and stage.takes_past and stage._is_aid


def _lacks_velocity(stage: Stage) -> bool:
    """Whether it is a motion model, such as odometry, that is known to keep no velocity."""
    return isinstance(stage, Motion) and stage.motion_model is not None and stage.motion_model.size < vehicle.MOVING


def _is_modelled(stage: Stage) -> bool:
    return isinstance(stage, Sensor) or (isinstance(stage, Motion) and stage.motion_model is not None)


class Ekf(Operator):
    """An extended Kalman filter made of the stages listed under it: a motion model, then sensors."""

    max_sigma: float = param(5.0, "Converged needs a position this tight, relative to the map, m", above=0)
    speed_scale_sigma: float = param(
        noise.SPEED_SCALE_SIGMA, "Prior error of the scale of the DVL or odometry", minimum=0, maximum=0.5
    )
    learn_noise: bool = param(True, "Estimate how noisy each sensor really is, and look for its faults")
    stages: Mapping[str, Stage] = dataclasses.field(default_factory=dict, metadata={"structural": True})

    pose = Output(Pose, "One for each motion message; after 2 s without one, for each measurement time")
    smoothing = Output(Message, "At the end, the solution for the whole log, which a `smoother` node hands on")

    def check(self) -> None:
        models = {name: stage for name, stage in self.stages.items() if isinstance(stage, Motion)}
        if self.stages and not models:
            raise ValueError("its stages need a motion model, such as constant_velocity or odometry_motion")
        for name, stage in self.stages.items():
            if _reads_velocity(stage) and all(map(_lacks_velocity, models.values())):
                raise ValueError(f"its stage '{name}' needs a constant_velocity stage too")
            if isinstance(stage, Motion) and not (_advances(stage) or stage._inputs()):
                raise ValueError(f"its motion model '{name}' needs a method advance(t)")

    def _inputs(self) -> Mapping[str, Input]:
        return {f"{name}.{port}": one for name, stage in self.stages.items() for port, one in stage._inputs().items()}

    def _outputs(self) -> Mapping[str, Output[Any]]:
        return dict(super()._outputs()) | {
            public: self.stages[name]._outputs()[port] for (name, port), public in self._output_names().items()
        }

    def _output_names(self) -> dict[tuple[str, str], str]:
        """A stage's output goes by its own name, unless that is taken."""
        names: dict[tuple[str, str], str] = {}
        for name, stage in self.stages.items():
            for port in stage._outputs():
                taken = port in ("pose", "smoothing", *names.values()) or (
                    port == "verdicts" and isinstance(stage, Sensor)
                )
                names[name, port] = f"{name}.{port}" if taken else port
        return names

    def _fresh(self) -> Self:
        return dataclasses.replace(self, stages={name: stage._fresh() for name, stage in self.stages.items()})

    def _open(self, ledger: Ledger, emitters: Mapping[str, Emitter], label: str = "") -> dict[str, Handler]:
        super()._open(ledger, emitters)
        public = self._output_names()
        handlers: dict[str, Handler] = {}
        for name, stage in self.stages.items():
            own = {port: emitters[public[name, port]] for port in stage._outputs()}
            for port, handler in stage._open(ledger, own, f"{name}.").items():
                route = self._on_motion if isinstance(stage, Motion) else self._on_measurement
                route = self._on_clock if isinstance(stage, Sensor) and port in stage.clock_ports else route
                taped = handler if _is_modelled(stage) else partial(self._handle_on_tape, stage, handler)
                handlers[f"{name}.{port}"] = partial(route, stage, taped)
        return handlers

    def start(self) -> None:
        stages, smooths = list(self.stages.values()), self._is_wired("smoothing")
        reviews = self.learn_noise and any(map(_is_reviewed, stages))
        self.ekf = ekf = RunningFilter(self.speed_scale_sigma, smooths or reviews, self.learn_noise)
        ekf.smooths = smooths
        self._models = [stage for stage in stages if isinstance(stage, Motion)]
        self._advancing = set(filter(_advances, self._models))
        self._pacing = {stage for stage in stages if _reads_velocity(stage, "forward")}
        ekf.awaits_motion = bool(self._pacing) or any(map(_lacks_velocity, stages))
        self._aids: list[Stage] = []
        """Those that have spoken, and may vote."""
        self._silent = {stage for stage in stages if type(stage).agrees is not Stage.agrees}
        self._settling = [stage for stage in stages if stage._settles()]
        self._tape = Tape(ekf) if ekf.history and not all(map(_is_modelled, stages)) else None
        if not all(map(_is_modelled, stages)):  # nothing says what such a stage reads
            ekf.heading_matters, ekf.velocity_measured_at = True, math.inf
        self._integrity = Integrity(self.max_sigma)
        self._supervisor = Supervisor(self, ekf, stages, self._tape, reviews)
        self._early: deque[tuple[Sensor, Handler, Message]] = deque()
        """Measurements whose stamps lie before the moment that they were made."""
        self._waiting: deque[tuple[Stage, Handler, Message]] = deque()
        self._paced, self._ending, self._crs = False, False, ""
        self._paced_at = self._written = -math.inf
        for stage in stages:
            stage._join(ekf)
            stage.start()
            if not isinstance(stage, Sensor) and stage in self._silent:
                self._silent.remove(stage)
                self._aids.append(stage)
                ekf.has_aid = True

    def _on_tape(self, stage: Stage, action: Callable[[], T], until: float = -math.inf) -> T:
        """Let a stage work, noting for the smoother what it does to the state."""
        if self._tape is None or _is_modelled(stage):
            return action()
        self._tape.begin(until)
        try:
            return action()
        finally:
            self._tape.end()

    def _handle_on_tape(self, stage: Stage, handler: Handler, message: Message) -> None:
        moves = isinstance(stage, Motion) and stage not in self._advancing
        self._on_tape(stage, partial(handler, message), message.t if moves else -math.inf)

    def _on_motion(self, stage: Stage, handler: Handler, message: Message) -> None:
        ekf, advances = self.ekf, stage in self._advancing
        if ekf.began == math.inf:
            ekf.begin(message.t)
        if message.t < ekf.time:
            stage.count("late")
            return
        if (advances and not self._waiting) or ekf.driver not in (stage, None):
            self._reach(message.t)  # the last input, or the model that stood in, covers the time up to here
        handler(message)
        self._release()
        if advances and ekf.time < message.t:
            self._reach(message.t)
        self._paced |= ekf.driver in (stage, None)

    def _on_measurement(self, stage: Stage, handler: Handler, message: Message) -> None:
        if self.ekf.began == math.inf:
            self.ekf.begin(message.t)
        if stage in self._pacing:
            self.ekf.has_velocity_sensor = True
        if stage in self._silent:
            self._silent.remove(stage)
            if (isinstance(stage, Sensor) and stage._is_aid) or type(stage).agrees is not Sensor.agrees:
                self._aids.append(stage)
                self.ekf.has_aid = True
        if isinstance(stage, Sensor) and stage._delay:
            self._early.append((stage, handler, message))
            return
        self._waiting.append((stage, handler, message))
        self._release(message.t)

    def _on_clock(self, stage: Stage, handler: Handler, message: Message) -> None:
        ekf = self.ekf
        if (
            message.t - ekf.time < _FRESH
            and message.t - ekf.velocity_measured_at < _MOTION_SILENCE
            and not self._waiting
        ):
            handler(message)
        else:
            self._on_measurement(stage, handler, message)

    def _release(self, latest: float = -math.inf) -> None:
        """Hand over the waiting measurements that the motion has caught up with."""
        waiting = self._waiting
        while waiting:
            stage, handler, message = waiting[0]
            if message.t > self.ekf.time and not self._reach(message.t, latest):
                if len(waiting) <= _MAX_WAITING:
                    return
                waiting.popleft()[0].count("dropped")
                continue
            waiting.popleft()
            handler(message)
            self._paced |= stage in self._pacing

    def _reach(self, t: float, latest: float = -math.inf) -> bool:
        ekf = self.ekf
        for model in self._models:
            if model.ready(t if t > latest else latest):
                break
        else:
            return ekf.driver is None  # until something says that the vehicle moves, it is where it started
        if model is not ekf.driver:
            if ekf.driver is not None and not self._ending:
                self.warn("the motion sensor fell silent, and another motion model stood in")
            ekf.driver = model
            if not _is_modelled(model):
                ekf.stepping(None, t, ())
            self._on_tape(model, model.take_over)
        reached = model.advance(t) if self._tape is None else self._on_tape(model, partial(model.advance, t), t)
        if reached is None or (reached and ekf.time < t):
            raise LeadlineError(f"{type(model).__name__}.advance must call self.moved(t, north, east) and return True")
        return reached

    def settle(self) -> None:
        ekf = self.ekf
        for stage in self._settling:
            self._on_tape(stage, stage.settle)
        while self._early and self._early[0][2].t + self._early[0][0]._delay <= ekf.time:
            _, handler, message = self._early.popleft()
            handler(message)
        if ekf.time >= self._supervisor.due:
            self._supervisor.poll()
        if ekf.crs and ekf.crs != self._crs:
            self._crs = ekf.crs
            for component in (self, *self.stages.values()):
                component._tie_to_earth(ekf.crs)
        t = ekf.time
        if self._paced:
            self._paced_at = t
        # At the start, a filter with a motion sensor gives it a moment to speak.
        silent_since = max(self._paced_at, ekf.began if ekf.awaits_motion else -math.inf)
        if self._paced or (t > self._written and t - silent_since > _MOTION_SILENCE):
            self._paced, self._written = False, t
            ekf.mark(history.OUTPUT)
            self.pose.emit(self._estimate())

    def _beliefs(self) -> Iterator[Message]:
        for stage in self.stages.values():
            yield from stage._beliefs()

    def _estimate(self) -> Pose:
        ekf = self.ekf
        P = ekf.state.P
        north, east, depth, heading = ekf.state.x[:4].tolist()
        votes = [stage.agrees() for stage in self._aids]
        aided = len(ekf.landmarks) or ekf.position_is_referenced or self._integrity.is_confirmed or True in votes
        sigma = conditional_sigma(P, ekf.landmarks) if aided else None
        covariance = P.item(0, 0), P.item(0, 1), P.item(1, 1)
        if (
            ekf.first_fix is not None and not ekf.heading_is_referenced and ekf.measures_motion
        ):  # it may lie anywhere on a circle
            swing = abs(complex(north, east) - ekf.first_fix) ** 2
            covariance = covariance[0] + swing, covariance[1], covariance[2] + swing
        if sigma is not None and ekf.learns:
            added = max([self._supervisor.added_variance(), *[stage.added_variance() for stage in self._aids]])
            added += ekf.probation.after_jump(ekf.time) + ekf.compass_is_frozen * abs(_BLIND_TURN * ekf.velocity) ** 2
            if ekf.position_is_referenced:
                added += ekf.probation.variance(ekf.time, sigma, complex(north, east) - ekf.reckoned, ekf.frame)
            covariance, sigma = (
                (covariance[0] + added, covariance[1], covariance[2] + added),
                math.sqrt(sigma**2 + added),
            )
        converged = self._integrity.converged(votes, sigma)
        (nn, ne, ee), heading, var_heading = covariance, heading % math.tau, P.item(3, 3)
        known, velocity = (var_heading, sigma, ekf.frame, ekf.recoveries), ekf.present_velocity
        unplaced = None, None, None
        return Pose(
            ekf.time,
            north,
            east,
            depth,
            heading,
            nn,
            ne,
            ee,
            converged,
            *known,
            *unplaced,
            velocity.real,
            velocity.imag,
        )

    def finish(self) -> None:
        ekf, self._ending = self.ekf, True
        self._release(math.inf)
        if len(self._waiting) > 100:
            self.warn(
                "the motion sensor ended early, so later measurements were dropped; add a constant_velocity stage"
            )
        while self._waiting:
            self._waiting.popleft()[0].count("dropped")
        while self._early:
            self._early.popleft()[0].count("dropped")
        for stage in self.stages.values():
            stage.finish()
        if ekf.began < math.inf:
            self._supervisor.conclude(Earth(ekf.crs).placing(self.smoothing.emit) if ekf.crs else self.smoothing.emit)
