"""Operators for messages of any type."""

from collections import deque
from typing import Any

from msgspec.structs import replace

from leadline.errors import suggest
from leadline.operators.contract import Operator, Output, optional, takes_late
from leadline.operators.history import PoseHistory
from leadline.operators.parameters import param
from leadline.streams.estimates import Batch, Pose, Posed
from leadline.streams.fields import columns
from leadline.streams.messages import Message

_MAX_HELD = 100_000


def _require_field(name: str, message_type: type[Message], kinds: tuple[str, ...]) -> None:
    found = {column.name: column.kind for column in columns(message_type)}
    if name not in found:
        raise ValueError(f"{message_type.__name__} has no field '{name}': {suggest(name, found)}")
    if found[name] not in kinds:
        raise ValueError(f"field '{name}' holds {found[name]}, where this needs {' or '.join(kinds)}")


class Filter(Operator):
    """Pass the messages whose field meets every condition given."""

    field: str = param(doc="The field to test")
    minimum: float | None = param(None, "The least value that passes")
    maximum: float | None = param(None, "The greatest value that passes")
    one_of: list[str | bool | float] | None = param(None, "Only these values pass")
    none_of: list[str | bool | float] | None = param(None, "These values do not pass")

    out = Output(Message, "The messages that pass", like="message")
    rejected = Output(Message, "The others", like="message")

    def check(self) -> None:
        if self.minimum is not None and self.maximum is not None and self.minimum > self.maximum:
            raise ValueError("minimum is above maximum, so nothing would pass")

    def accepts(self, port: str, message_type: type[Message]) -> None:
        bounded = self.minimum is not None or self.maximum is not None
        _require_field(self.field, message_type, ("float", "int") if bounded else ("float", "int", "bool", "text"))

    @takes_late
    def on_message(self, message: Message) -> None:
        if self._passes(getattr(message, self.field)):
            self.out.emit(message)
        else:
            self.count("rejected")
            self.rejected.emit(message)

    def _passes(self, value: Any) -> bool:
        return (
            (self.minimum is None or (value is not None and value >= self.minimum))
            and (self.maximum is None or (value is not None and value <= self.maximum))
            and (self.one_of is None or _among(value, self.one_of))
            and (self.none_of is None or not _among(value, self.none_of))
        )


def _among(value: object, choices: list[str | bool | float]) -> bool:
    """A beacon named 5 is text in a message, and a number in YAML."""
    return value in choices or any(isinstance(choice, float) and value == f"{choice:.15g}" for choice in choices)


class Throttle(Operator):
    """Pass at most one message in each interval of event time."""

    interval: float = param(doc="The least time between two messages, s", above=0)
    per: str | None = param(None, "Throttle each value of this field apart, such as each beacon")

    out = Output(Message, like="message")

    def accepts(self, port: str, message_type: type[Message]) -> None:
        if self.per:
            _require_field(self.per, message_type, ("text", "int", "bool"))

    def start(self) -> None:
        self._passed: dict[object, float] = {}

    @takes_late
    def on_message(self, message: Message) -> None:
        key = getattr(message, self.per) if self.per else None
        # The allowance keeps 0.3 - 0.2 from counting as less than 0.1, also at epoch times.
        if key in self._passed and abs(message.t - self._passed[key]) < self.interval - min(1e-6, self.interval / 2):
            self.count("dropped")
            return
        if len(self._passed) >= _MAX_HELD:
            self._passed.clear()
        self._passed[key] = message.t
        self.out.emit(message)


class TimeWindow(Operator):
    """Gather messages into back-to-back windows of event time, counted from the first message."""

    duration: float = param(doc="The length of a window, s", above=0)

    out = Output(Batch, "Each window that holds a message, once it is over")

    def start(self) -> None:
        self._origin: float | None = None
        self._number = 0.0
        self._messages: list[Message] = []

    def on_message(self, message: Message) -> None:
        if self._origin is None:
            self._origin = message.t
        number = (message.t - self._origin + min(1e-6, self.duration / 2)) // self.duration
        if number < self._number:
            self.count("late")
            return
        if number > self._number or len(self._messages) >= _MAX_HELD:
            self.finish()
        self._number = number
        self._messages.append(message)

    def finish(self) -> None:
        if self._messages and self._origin is not None:
            start = self._origin + self._number * self.duration
            self.out.emit(Batch(self._messages[-1].t, start, tuple(self._messages)))
            self._messages = []


class TimeShift(Operator):
    """Add a constant to the time of each message: a sensor's latency, or the offset of its clock.

    A message shifted into the future is held until a message on either input shows that its time has come.
    Wire `clock` to the streams it will meet, so that no estimate uses it before its time.
    """

    offset: float = param(doc="Seconds to add", minimum=-1e10, maximum=1e10)

    out = Output(Message, like="message")

    def start(self) -> None:
        self._waiting: deque[Message] = deque()

    @takes_late
    def on_message(self, message: Message) -> None:
        self._waiting.append(replace(message, t=message.t + self.offset))
        self.on_clock(message)

    @optional
    @takes_late
    def on_clock(self, message: Message) -> None:
        """Any stream that tells the time"""
        while self._waiting and (self._waiting[0].t <= message.t or len(self._waiting) > _MAX_HELD):
            self.out.emit(self._waiting.popleft())

    def finish(self) -> None:
        while self._waiting:
            self.out.emit(self._waiting.popleft())


class PoseAt(Operator):
    """Pair each message with the pose at its time, interpolated once a later pose has come."""

    max_wait: float = param(10.0, "How long to wait for a later pose, s", minimum=0)
    tolerance: float = param(1.0, "How far beyond the ends of the track the pose at the end still serves, s", minimum=0)
    history: float = param(600.0, "How long poses are kept for past-stamped messages, s", above=0)

    out = Output(Posed, "A message that no pose covers is counted as dropped")

    def start(self) -> None:
        self._poses = PoseHistory(self.history)
        self._waiting: deque[Message] = deque()

    @takes_late
    def on_message(self, message: Message) -> None:
        self._waiting.append(message)
        self._release(message.t - self.max_wait)

    def on_pose(self, pose: Pose) -> None:
        if not self._poses.add(pose):
            self.count("late")
        self._release(pose.t - self.max_wait)

    def finish(self) -> None:
        self._release(float("inf"))

    def _release(self, overdue: float) -> None:
        waiting = self._waiting
        while waiting and (self._poses.reaches(waiting[0].t) or waiting[0].t < overdue or len(waiting) > _MAX_HELD):
            message = waiting.popleft()
            if pose := self._poses.at(message.t, self.tolerance):
                self.out.emit(Posed(message.t, message, pose))
            else:
                self.count("dropped")
