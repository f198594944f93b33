"""A file of records, as a part of a log."""

import math
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from heapq import heappop, heappush
from pathlib import Path

import numpy as np

from leadline.errors import LogError, excerpt, suggest
from leadline.formats.timeline import Span, sane_span
from leadline.streams.ledger import Ledger
from leadline.streams.messages import TOPICS, Event, Message

MAX_HELD_MESSAGES = 2_000_000

Read = Callable[[Ledger], Iterator[Event]]


class NoMessagesError(LogError):
    pass


class RecordLog:
    """Read twice: once for its topics and how far out of order it is, then as the run needs it."""

    def __init__(
        self,
        path: Path,
        read: Read,
        wanted: Mapping[str, type[Message]] | None,
        ledger: Ledger,
        tell_unread: bool = True,
    ) -> None:
        self._path, self._read, self._ledger = path, read, ledger
        self.about: dict[str, str] = {}
        stamps: dict[str, array[float]] = defaultdict(lambda: array("d"))
        every, self.types = array("d"), {}
        for topic, message in read(first := Ledger("")):
            stamps[topic].append(message.t)
            every.append(message.t)
            self.types[topic] = type(message)
        if not every:
            found = [*first.listed(), *(f"{count:,} {what.replace('.', ' ')}" for what, count in first.counts.items())]
            raise NoMessagesError(f"{path} gave no message: {'; '.join(found[:5]) or 'it holds no record'}")
        times = np.array(every)
        self._sane = low, high = sane_span(times)
        times = times[(times >= low) & (times <= high)]
        self._lag = float((np.maximum.accumulate(times) - times).max(initial=0.0))
        self.topics = [topic for topic in dict.fromkeys([*(wanted or TOPICS), *stamps]) if topic in stamps]
        for topic in list(self.topics) if wanted is not None else ():
            if wanted and topic in wanted and issubclass(self.types[topic], wanted[topic]):
                continue
            self.topics.remove(topic)
            remedy = (
                f"it holds {self.types[topic].__name__}" if wanted and topic in wanted else suggest(topic, wanted or ())
            )
            if tell_unread:
                ledger.warn(f"{path.name}: topic {excerpt(topic)} matches no input and was not read: {remedy}")
        self.spans: dict[str, Span] = {}
        for topic in self.topics:
            if sane := [t for t in stamps[topic] if low <= t <= high]:
                self.spans[topic] = min(sane), max(sane)

    def events(self) -> Iterator[Event]:
        ranks, (low, high) = {topic: rank for rank, topic in enumerate(self.topics)}, self._sane
        held: list[tuple[float, int, int, Event]] = []
        newest, own = -math.inf, Ledger("")
        try:
            for number, event in enumerate(self._read(own)):
                topic, t = event[0], event[1].t
                if topic not in ranks:
                    own.counts[f"{topic} not read"] += 1
                elif not low <= t <= high:
                    own.counts[f"{topic}.dropped"] += 1
                    own.warn(f"{topic}: skipped: its time lies far from all the others")
                else:
                    heappush(held, (t, ranks[topic], number, event))
                    newest = max(newest, t)
                    while held[0][0] < newest - self._lag - 1e-6:
                        yield heappop(held)[3]
                    if len(held) > MAX_HELD_MESSAGES:
                        raise LogError(
                            f"{self._path} is too far out of time order to sort here: split it where "
                            "its clock steps back"
                        )
            while held:
                yield heappop(held)[3]
        finally:
            if self._lag > 60:
                own.warn(f"its clock steps back by {self._lag:.0f} s; the messages were sorted by time")
            self._ledger.absorb(own, f"{self._path.name}: ")
