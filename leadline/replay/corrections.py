"""Corrections to a topic's messages, each written as TOPIC.WHAT=VALUE. They are what a diagnosis prescribes.

They apply in the order given, after all else that a mapping file says, so one more can always be added.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from heapq import heappop, heappush
from typing import Any

from msgspec.structs import replace

from leadline.errors import LeadlineError, excerpt, suggest
from leadline.formats.columns import Origin, conversion
from leadline.graphs.remedies import CORRECTABLE
from leadline.operators.contract import Standalone
from leadline.operators.mounting import Mounting
from leadline.streams.ledger import Ledger
from leadline.streams.messages import RESTART, Dvl, Event, Message

_LARGEST = {"clock_offset": 1e11, "heading_offset": math.tau, "yaw": math.tau, "speed_scale": 1e3}
_LARGEST_OFFSET = 1e6
_ROUNDING = 1e-6  # s

Change = Callable[[Any], Message | None]
"""Gives None for a message that is impossible once it is corrected."""


class Corrections:
    def __init__(self, lines: Iterable[tuple[str, str]], topics: Mapping[str, type[Message]], ledger: Ledger) -> None:
        """Each line comes with where it was written. `topics` are in the order of messages of equal time."""
        self._topics, self._ledger = topics, ledger
        self._changes: dict[str, list[Change]] = {}
        self.lines: list[str] = []
        self.shifts: dict[str, float] = {}
        for line, where in lines:
            try:
                self._add(line)
            except ValueError as error:
                raise LeadlineError(f"{where}: {excerpt(line)}: {error}") from None
            self.lines.append(line)

    def __bool__(self) -> bool:
        return bool(self.lines)

    def _add(self, line: str) -> None:
        name, _, value = (part.strip() for part in line.rpartition("="))
        topic, _, what = name.rpartition(".")
        if not topic or not value:
            raise ValueError("a correction is TOPIC.WHAT=VALUE, as in fix.clock_offset=-1.5")
        if topic not in self._topics:
            raise ValueError(f"there is no topic {excerpt(topic)} to correct: {suggest(topic, self._topics)}")
        kind = self._topics[topic]
        allowed = [one for one, kinds in CORRECTABLE.items() if issubclass(kind, kinds)]
        if what not in allowed:
            raise ValueError(f"{kind.__name__} has no correction {excerpt(what)}: {suggest(what, allowed)}")
        change = _from_enu(value, kind) if what == "axes" else _change(what, _number(what, value))
        self._changes.setdefault(topic, []).append(change)
        if what == "clock_offset":
            self.shifts[topic] = self.shifts.get(topic, 0.0) + float(value)

    def corrected(self, topic: str, message: Message) -> Message | None:
        for change in self._changes.get(topic, ()):
            if (changed := change(message)) is None:
                return None
            message = changed
        return message

    def each(self, events: Iterable[Event]) -> Iterator[Event]:
        """In the order that they came."""
        for topic, message in events:
            if (corrected := self.corrected(topic, message)) is None:
                self._ledger.counts[f"{topic}.dropped"] += 1
            else:
                yield topic, corrected

    def in_order(self, events: Iterable[Event]) -> Iterator[Event]:
        """In the order of their corrected stamps."""
        return self._sorted(self.each(events)) if self.shifts else self.each(events)

    def _sorted(self, events: Iterable[Event]) -> Iterator[Event]:
        ranks = {topic: rank for rank, topic in enumerate(self._topics)}
        earliest_shift = min(0.0, *self.shifts.values())
        held: list[tuple[float, int, int, Event]] = []
        for number, event in enumerate(events):
            topic, t = event[0], event[1].t
            # Nothing that is yet to come can be corrected to before this time.
            settled = math.inf if topic == RESTART else t - self.shifts.get(topic, 0.0) + earliest_shift - _ROUNDING
            while held and held[0][0] < settled:
                yield heappop(held)[3]
            if topic == RESTART:
                yield event
            else:
                heappush(held, (t, ranks.get(topic, len(ranks)), number, event))
        while held:
            yield heappop(held)[3]


def given(lines: str | Iterable[str]) -> list[tuple[str, str]]:
    """Lines from the command line or from Python, with where they were written."""
    return [(str(line), "--correct") for line in ([lines] if isinstance(lines, str) else lines)]


def _number(what: str, text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        raise ValueError(f"{what} is a number, in SI units or radians") from None
    if not abs(value) <= (largest := _LARGEST.get(what, _LARGEST_OFFSET)):
        raise ValueError(f"{what} is in SI units or radians, and at most {largest:.3g} in size")
    return value


def _change(what: str, value: float) -> Change:
    def scaled(message: Any) -> Any:
        names = ("forward", "starboard", "down") if isinstance(message, Dvl) else ("forward", "starboard")
        return replace(message, **{name: getattr(message, name) * value for name in names})

    if what == "yaw":
        return _turned(value)
    changes: dict[str, Change] = {
        "clock_offset": lambda one: replace(one, t=one.t + value),
        "heading_offset": lambda one: replace(one, heading=(one.heading + value) % math.tau),
        "speed_scale": scaled,
        "range_offset": lambda one: replace(one, range=one.range + value) if one.range + value > 0 else None,
        "tof_offset": lambda one: replace(one, tof=one.tof + value) if one.tof + value > 0 else None,
        "depth_offset": lambda one: replace(one, depth=one.depth + value),
    }
    return changes[what]


def _turned(yaw: float) -> Change:
    moved: list[Message] = []
    mounting = Standalone(Mounting(rotation=(0.0, 0.0, yaw)), {"out": moved.append})

    def turn(message: Message) -> Message:
        mounting.send(message, "message")
        return moved.pop()

    return turn


def _from_enu(axes: str, kind: type[Message]) -> Change:
    if axes.upper() != "ENU":
        raise ValueError("the only axes to correct from are ENU")
    found = {name: conversion(name, kind, Origin(), "", True) for name in kind.__struct_fields__}
    flips = {name: flip for name, flip in found.items() if flip}
    return lambda one: replace(
        one, **{name: flip(value) for name, flip in flips.items() if (value := getattr(one, name)) is not None}
    )
