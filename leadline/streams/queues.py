"""A bounded queue with a named policy for when it is full."""

from collections import OrderedDict, deque
from typing import Generic, Literal, TypeVar, get_args

from leadline.errors import LeadlineError, excerpt, suggest
from leadline.streams.ledger import Ledger

Overflow = Literal["block", "drop-oldest", "keep-latest"]
MAX_QUEUE = 1_000_000

Item = TypeVar("Item")


def check_policy(overflow: str, size: int) -> None:
    if overflow not in get_args(Overflow):
        raise LeadlineError(f"unknown overflow policy {excerpt(overflow)}: {suggest(overflow, get_args(Overflow))}")
    if not 1 <= size <= MAX_QUEUE:
        raise LeadlineError(f"a queue holds from 1 to {MAX_QUEUE} messages, not {size}")


class Queue(Generic[Item]):
    """With "block", the owner stops filling it while it is `full`. "keep-latest" holds one item for each topic."""

    def __init__(self, overflow: str, size: int, ledger: Ledger) -> None:
        check_policy(overflow, size)
        self.overflow, self._size, self._ledger = overflow, size, ledger
        self._items: deque[tuple[str, Item]] = deque()
        self._latest: OrderedDict[str, tuple[str, Item]] = OrderedDict()

    def __len__(self) -> int:
        return len(self._items) + len(self._latest)

    @property
    def full(self) -> bool:
        return self.overflow == "block" and len(self._items) >= self._size

    def put(self, entry: tuple[str, Item]) -> None:
        if self.overflow == "keep-latest":
            if self._latest.pop(entry[0], None):
                self._count_drop(entry[0])
            self._latest[entry[0]] = entry
            return
        self._items.append(entry)
        if len(self._items) > self._size and self.overflow == "drop-oldest":
            self._count_drop(self._items.popleft()[0])

    def take(self) -> tuple[str, Item]:
        return self._items.popleft() if self._items else self._latest.popitem(last=False)[1]

    def _count_drop(self, topic: str) -> None:
        self._ledger.counts[f"{topic}.dropped"] += 1
        self._ledger.warn(f"{topic}: the queue was full, and its policy {self.overflow} dropped messages")
