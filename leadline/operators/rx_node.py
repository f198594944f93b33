"""A plain Rx operator as a node."""

from collections.abc import Callable
from dataclasses import field
from typing import Any

from reactivex import Observable, Subject

from leadline.operators.contract import Operator, Output
from leadline.streams.messages import Message


class RxNode(Operator):
    """A plain Rx operator. It must emit synchronously, and the type that it receives."""

    transform: Callable[[Observable[Any]], Observable[Any]] = field(metadata={"structural": True})

    out = Output(Message, like="message")

    def start(self) -> None:
        self._source: Subject[Message] = Subject()
        self._errors: list[Exception] = []
        self.transform(self._source).subscribe(self.out.emit, self._errors.append)

    def on_message(self, message: Message) -> None:
        self._source.on_next(message)
        self._raise()

    def finish(self) -> None:
        self._source.on_completed()
        self._raise()

    def _raise(self) -> None:
        if self._errors:
            error = self._errors[0]
            self.start()  # an error ends an Rx stream for good
            raise error
