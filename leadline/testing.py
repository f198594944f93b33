"""A harness for testing operators and EKF stages without a graph."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

from leadline.errors import LeadlineError, suggest
from leadline.graphs.diagnoses import causes_first
from leadline.navigation.estimators.state import State
from leadline.operators.contract import Operator, Output, Standalone
from leadline.operators.ekf.motion import ConstantVelocity
from leadline.operators.ekf.node import Ekf
from leadline.operators.ekf.stage import Motion, Stage
from leadline.streams.messages import Message

__all__ = ["Harness"]


class Harness:
    """Runs one operator, and keeps what each output emitted: `Harness(op).send(a, b).finish()["out"]`."""

    def __init__(self, operator: Operator | Stage, *stages: Stage, seed: int = 0) -> None:
        """Given stages, it runs an `ekf` made of them. For other parameters than the defaults, put one first."""
        if wrong := [one for one in (operator, *stages) if not isinstance(one, Operator | Stage)]:
            raise LeadlineError(f"a Harness takes operators or stages, as in Harness(MyOperator()), not {wrong[0]!r}")
        if isinstance(operator, Stage):
            stages = (operator, *stages)
            operator = Ekf()
        if stages:
            if not isinstance(operator, Ekf):
                raise LeadlineError("a Harness takes one operator, or the stages of one filter")
            if not any(isinstance(stage, Motion) for stage in stages):
                stages = (ConstantVelocity(), *stages)
            operator = dataclasses.replace(operator, stages={type(stage).__name__: stage for stage in stages})
        ports = operator._outputs()
        self._emitted: dict[str, list[Any]] = {name: [] for name in ports}
        self._running = Standalone(operator, {name: self._sink(name, port) for name, port in ports.items()}, seed)

    def _sink(self, name: str, port: Output[Any]) -> Callable[[Message], None]:
        def keep(message: Message) -> None:
            if not isinstance(message, port.type):
                raise TypeError(f"output '{name}' carries {port.type.__name__}, not {type(message).__name__}")
            self._emitted[name].append(message)

        return keep

    def send(self, *messages: Message, port: str | None = None) -> Self:
        """Deliver messages in order: to `port`, or else to the input of their type."""
        for message in messages:
            self._running.send(message, port)
        return self

    def finish(self) -> Self:
        """End the streams."""
        self._running.operator.finish()
        return self

    def __getitem__(self, port: str) -> list[Any]:
        if port not in self._emitted:
            raise KeyError(f"there is no output '{port}': {suggest(port, self._emitted)}")
        return self._emitted[port]

    @property
    def state(self) -> State:
        """Of the filter, if it was given stages."""
        if not isinstance(running := self._running.operator, Ekf):
            raise AttributeError("only a Harness of stages has a state")
        return running.ekf.state

    @property
    def counts(self) -> dict[str, int]:
        return dict(self._running.ledger.counts)

    @property
    def warnings(self) -> list[str]:
        return list(self._running.ledger.warnings)

    @property
    def diagnoses(self) -> list[dict[str, Any]]:
        """As `Result.diagnoses`. With no graph, `about` is the port, and the text names no remedy."""
        found = {}
        for one in self._running.ledger.findings.values():
            about = one.about if one.code == "beacon_misplaced" else one.about.rpartition(".")[2]
            found[one.code, about] = one._replace(about=about)
        return causes_first(found.values())

    @property
    def figures(self) -> dict[str, float]:
        return dict(self._running.ledger.figures)
