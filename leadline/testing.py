"""A harness for testing operators and EKF stages without a graph."""

from collections.abc import Callable
from typing import Any, Self

from leadline.operators.contract import Operator, Output, Standalone
from leadline.operators.ekf.node import Ekf
from leadline.operators.ekf.stage import Stage
from leadline.streams.messages import Message

__all__ = ["Harness"]


class Harness:
    """Runs one operator, and keeps what each output emitted: `Harness(op).send(a, b).finish()["out"]`."""

    def __init__(self, operator: Operator | Stage, *stages: Stage, seed: int = 0) -> None:
        """Given stages, it runs an `ekf` made of them."""
        if isinstance(operator, Stage):
            operator = Ekf(stages={type(stage).__name__: stage for stage in (operator, *stages)})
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
        return self._emitted[port]

    @property
    def counts(self) -> dict[str, int]:
        return dict(self._running.ledger.counts)

    @property
    def warnings(self) -> list[str]:
        return list(self._running.ledger.warnings)

    @property
    def figures(self) -> dict[str, float]:
        return dict(self._running.ledger.figures)
