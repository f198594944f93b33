"""The node that owns the state, and hands each message to its stage at the right time."""

import dataclasses
import math
from collections import deque
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, Self

from leadline.errors import LeadlineError
from leadline.navigation import noise
from leadline.navigation.ekf.kernels import conditional_sigma
from leadline.navigation.ekf.state import State
from leadline.operators.contract import Emitter, Handler, Input, Operator, Output
from leadline.operators.ekf.stage import Motion, Shared, Stage
from leadline.operators.parameters import param
from leadline.streams.estimates import Pose
from leadline.streams.ledger import Ledger
from leadline.streams.messages import Message

_MAX_WAITING = 100_000
_MOTION_SILENCE = 2.0  # s after which measurements pace the output


def _advances(model: Stage) -> bool:
    """Whether it can predict to any time, unlike odometry, which moves the state with each of its messages."""
    return getattr(type(model), "advance", None) is not Motion.advance


class Ekf(Operator):
    """An extended Kalman filter made of the stages listed under it: a motion model, then sensors."""

    max_sigma: float = param(5.0, "Converged needs a position this tight, relative to the map, m", above=0)
    speed_scale_sigma: float = param(
        noise.SPEED_SCALE_SIGMA, "Prior error of the scale of the DVL or odometry", minimum=0, maximum=0.5
    )
    stages: Mapping[str, Stage] = dataclasses.field(default_factory=dict, metadata={"structural": True})

    pose = Output(Pose, "One for each motion message; after 2 s without one, for each measurement time")

    def check(self) -> None:
        models = {name: stage for name, stage in self.stages.items() if isinstance(stage, Motion)}
        if self.stages and not models:
            raise ValueError("its stages need a motion model, such as constant_velocity or odometry_motion")
        for name, stage in self.stages.items():
            if stage._needs_velocity and not any(model._may_keep_velocity for model in models.values()):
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
                names[name, port] = f"{name}.{port}" if port == "pose" or port in names.values() else port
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
                handlers[f"{name}.{port}"] = partial(route, stage, handler)
        return handlers

    def start(self) -> None:
        self._shared = Shared(State(self.speed_scale_sigma))
        self._models = [stage for stage in self.stages.values() if isinstance(stage, Motion)]
        self._advancing = set(filter(_advances, self._models))
        self._shared.awaits_motion = any(stage._paces for stage in self.stages.values())
        self._aids = [stage for stage in self.stages.values() if type(stage).agrees is not Stage.agrees]
        self._settling = [stage for stage in self.stages.values() if stage._settles()]
        self._waiting: deque[tuple[Stage, Handler, Message]] = deque()
        self._paced = self._on_earth = False
        self._paced_at = self._written = -math.inf
        for stage in self.stages.values():
            stage.__dict__["_shared"] = self._shared
            stage.start()

    def _begin(self, t: float) -> None:
        self._shared.time = self._shared.began = t
        for trail in self._shared.trails:
            trail.restart(t)

    def _on_motion(self, stage: Stage, handler: Handler, message: Message) -> None:
        if self._shared.began == math.inf:
            self._begin(message.t)
        if message.t < self._shared.time:
            stage.count("late")
            return
        shared, advances = self._shared, stage in self._advancing
        if (advances and not self._waiting) or shared.driver not in (stage, None):
            self._reach(message.t)  # the last input, or the model that stood in, covers the time up to here
        handler(message)
        self._release()
        if advances and shared.time < message.t:
            self._reach(message.t)
        self._paced |= shared.driver in (stage, None)

    def _on_measurement(self, stage: Stage, handler: Handler, message: Message) -> None:
        if self._shared.began == math.inf:
            self._begin(message.t)
        self._shared.has_velocity_sensor |= stage._paces
        self._waiting.append((stage, handler, message))
        self._release(message.t)

    def _release(self, latest: float = -math.inf) -> None:
        """Hand over the waiting measurements that the motion has caught up with."""
        waiting = self._waiting
        while waiting:
            stage, handler, message = waiting[0]
            if message.t > self._shared.time and not self._reach(message.t, latest):
                if len(waiting) <= _MAX_WAITING:
                    return
                waiting.popleft()[0].count("dropped")
                continue
            waiting.popleft()
            handler(message)
            self._paced |= stage._paces

    def _reach(self, t: float, latest: float = -math.inf) -> bool:
        shared = self._shared
        for model in self._models:
            if model.ready(max(t, latest)):
                break
        else:
            return shared.driver is None  # until something says that the vehicle moves, it is where it started
        if model is not shared.driver:
            if shared.driver is not None:
                self.warn("the motion sensor fell silent, and another motion model stood in")
            shared.driver = model
            model.take_over()
        reached = model.advance(t)
        if reached is None or (reached and shared.time < t):
            raise LeadlineError(f"{type(model).__name__}.advance must call self.moved(t, north, east) and return True")
        return reached

    def settle(self) -> None:
        for stage in self._settling:
            stage.settle()
        if self._shared.crs and not self._on_earth:
            self._on_earth = True
            for component in (self, *self.stages.values()):
                component._tie_to_earth(self._shared.crs)
        t = self._shared.time
        if self._paced:
            self._paced_at = t
        if self._paced or (t > self._written and t - max(self._paced_at, self._silence_begins()) > _MOTION_SILENCE):
            self._paced, self._written = False, t
            self.pose.emit(self._estimate())

    def _beliefs(self) -> Iterator[Message]:
        for stage in self.stages.values():
            yield from stage._beliefs()

    def _silence_begins(self) -> float:
        """At the start, a filter with a motion sensor gives it a moment to speak."""
        return self._shared.began if self._shared.awaits_motion else -math.inf

    def _estimate(self) -> Pose:
        shared = self._shared
        P = shared.state.P
        north, east, depth, heading = shared.state.x[:4].tolist()
        opinions = [stage.agrees() for stage in self._aids]
        aided = len(shared.landmarks) or shared.position_is_referenced or True in opinions
        sigma = conditional_sigma(P, shared.landmarks) if aided else None
        converged = True in opinions and False not in opinions and sigma is not None and sigma <= self.max_sigma
        covariance = P.item(0, 0), P.item(0, 1), P.item(1, 1)
        if shared.first_fix is not None and not shared.heading_is_referenced:  # it may lie anywhere on a circle
            swing = abs(complex(north, east) - shared.first_fix) ** 2
            covariance = covariance[0] + swing, covariance[1], covariance[2] + swing
        return Pose(
            shared.time,
            north,
            east,
            depth,
            heading % math.tau,
            *covariance,
            converged,
            P.item(3, 3),
            sigma,
            shared.frame,
            shared.recoveries,
        )

    def finish(self) -> None:
        if len(self._waiting) > 100:
            self.warn(
                "the motion sensor ended early, so later measurements were dropped; add a constant_velocity stage"
            )
        while self._waiting:
            self._waiting.popleft()[0].count("dropped")
        for stage in self.stages.values():
            stage.finish()
        if self._shared.began < math.inf:
            self.figure("speed_scale", math.exp(self._shared.state.x[State.SPEED_SCALE]))
