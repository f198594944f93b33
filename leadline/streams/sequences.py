"""Sequence numbers, which show what a source sent that never came, or came twice."""

from leadline.errors import excerpt
from leadline.streams.ledger import Ledger

MAX_SOURCES = 1000
_REMEMBERED = 1024  # a power of two


class _Source:
    __slots__ = ("first", "next", "recent")

    def __init__(self, seq: int) -> None:
        self.first = self.next = seq
        self.recent: list[int | None] = [None] * _REMEMBERED


class Sequences:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._sources: dict[str, _Source] = {}

    def is_new(self, name: str, seq: int, mark: int) -> bool:
        """False for a duplicate. `mark` is a hash of the frame: a restarted source reuses numbers for other frames."""
        source = self._sources.get(name)
        if source is not None and seq == source.next:
            source.next = seq + 1
            source.recent[seq & (_REMEMBERED - 1)] = mark
            return True
        if source is None:
            if len(self._sources) >= MAX_SOURCES:
                self._ledger.warn(f"more than {MAX_SOURCES} sources; gaps in further ones are not counted")
                return True
            source = self._sources[name] = _Source(seq)
        elif seq > source.next:
            self._count_missing(name, seq - source.next)
            self._ledger.warn(
                f"source {excerpt(name)} skipped sequence numbers, or sent them out of order",
                f"{source.next} to {seq - 1}",
            )
            for skipped in range(max(source.next, seq - _REMEMBERED), seq):
                source.recent[skipped % _REMEMBERED] = None
        else:
            seen = source.recent[seq % _REMEMBERED]
            if seen == mark:
                return False
            if seen is None and source.next - seq <= _REMEMBERED:  # overtaken on the way
                if seq > source.first:
                    self._count_missing(name, -1)
                source.recent[seq % _REMEMBERED] = mark
                return True
            self._ledger.warn(f"source {excerpt(name)} restarted, or two senders share its name")
            source = self._sources[name] = _Source(seq)
        source.next = seq + 1
        source.recent[seq % _REMEMBERED] = mark
        return True

    def _count_missing(self, name: str, change: int) -> None:
        self._ledger.counts[f"missing from {name}"] += change
