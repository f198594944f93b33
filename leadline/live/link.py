"""The link between two hosts of a split graph.

Each frame holds everything that crossed the cut for one admitted message, pass by pass. So the next host sees just
what its nodes would have seen in one process.
"""

import hashlib
from functools import partial
from itertools import count
from typing import Any

from leadline.graphs.plan import Plan, Source
from leadline.graphs.runtime import Passes
from leadline.operators.contract import Handler
from leadline.streams.catalogue import MESSAGE_TYPES
from leadline.streams.exact import ExactCodec
from leadline.streams.fields import explain
from leadline.streams.ledger import Ledger
from leadline.streams.messages import Message
from leadline.streams.wire import DECODE_ERRORS

TOPIC = "leadline/link"
_MOST_BYTES = 1_000_000


class Crossing(Message, frozen=True):
    """`more` says that the last pass goes on in the next frame. `ending` is "" until the host before ends."""

    fingerprint: str
    number: int
    passes: list[list[tuple[int, Any]]]
    more: bool = False
    restart: bool = False
    ending: str = ""
    is_late: bool = False


class _End:
    def __init__(self, plan: Plan, sources: list[Source]) -> None:
        self._sources = sources
        self._codec = ExactCodec([Message, *MESSAGE_TYPES.values(), *plan.types.values()])
        self._fingerprint = hashlib.sha256(repr((sources, self._codec.signature)).encode()).hexdigest()[:12]


class Packer(_End):
    def __init__(self, plan: Plan, sources: list[Source]) -> None:
        super().__init__(plan, sources)
        self._passes: list[list[tuple[int, Any]]] = [[]]
        self._numbers = count()

    def taps(self) -> dict[Source, Handler]:
        return {source: partial(self._add, number) for number, source in enumerate(self._sources)}

    def _add(self, number: int, message: Message) -> None:
        self._passes[-1].append((number, self._codec.flatten(message)))

    def next_pass(self) -> None:
        self._passes.append([])

    def frames(self, t: float, restart: bool = False, ending: str = "", is_late: bool = False) -> list[Crossing]:
        """What has crossed since the last call, in frames of a safe size."""
        passes, self._passes = self._passes, [[]]
        if not (any(passes) or restart or ending):
            return []
        frames, size = [], 0
        current: list[list[tuple[int, Any]]] = []
        for one in passes:
            current.append([])
            for entry in one:
                if size > _MOST_BYTES:
                    frames.append(Crossing(t, self._fingerprint, next(self._numbers), current, more=True))
                    current, size = [[]], 0
                current[-1].append(entry)
                size += _weight(entry[1])
        return [*frames, Crossing(t, self._fingerprint, next(self._numbers), current, False, restart, ending, is_late)]


def _weight(value: Any) -> int:
    if isinstance(value, list):
        return 5 + sum(map(_weight, value))
    return 5 + len(value) if isinstance(value, bytes | str) else 9


class Unpacker(_End):
    def __init__(self, plan: Plan, sources: list[Source], ledger: Ledger) -> None:
        super().__init__(plan, sources)
        self._types, self._ledger = plan.types, ledger
        self._begun: Passes = []

    def passes(self, frame: Crossing) -> Passes | None:
        """None until the frame that completes an admitted message, and for one that cannot be used."""
        try:
            if frame.fingerprint != self._fingerprint:
                raise ValueError("the host before runs another graph or version")
            passes = [[self._restore(*entry) for entry in one] for one in frame.passes] or [[]]
        except (*DECODE_ERRORS, LookupError) as error:
            self._ledger.counts["malformed"] += 1
            self._ledger.warn("a frame on the link was skipped: run the same graph on every host", explain(error))
            return None
        if self._begun:
            self._begun[-1] += passes[0]
            passes = self._begun + passes[1:]
        self._begun = passes if frame.more else []
        return None if frame.more else passes

    def _restore(self, number: int, flat: Any) -> tuple[Source, Message]:
        source, message = self._sources[number], self._codec.restore(flat)
        if not isinstance(message, self._types[source]) or not isinstance(message.t, float | int):
            raise ValueError(f"not a message for {source}")
        return source, message
