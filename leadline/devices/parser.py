"""What every protocol's parser does: take bytes in any pieces, count what is damaged, and find its place again."""

import re
import struct
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, TypeVar

import msgspec
from msgspec import Meta, Struct

from leadline.errors import excerpt, suggest
from leadline.streams.fields import build, explain
from leadline.streams.ledger import Ledger
from leadline.streams.messages import TOPICS, Event, Message

MAX_LINE_BYTES = 16_384
OTHER_KINDS = "records of other kinds"
BAD_RECORD = (ValueError, LookupError, TypeError, OverflowError, RecursionError, struct.error)

SoundSpeed = Annotated[float, Meta(ge=300, le=2000)]
S = TypeVar("S", bound=Struct)


class NoOptions(Struct):
    pass


class Water(Struct):
    """What turns an absolute pressure into a depth."""

    surface_pressure: Annotated[float, Meta(ge=0, le=2e5)] = 101_325.0
    density: Annotated[float, Meta(ge=900, le=1300)] = 1025.0

    @property
    def pascals_per_metre(self) -> float:
        return self.density * 9.80665

    def depth(self, pascals: float) -> float:
        if pascals < self.surface_pressure / 2:
            raise ValueError(
                "the pressure is under half of the air's: is it in Pa? If it is relative, set surface_pressure to 0"
            )
        return (pascals - self.surface_pressure) / self.pascals_per_metre


def read_options(kind: type[S], given: Mapping[str, object]) -> S:
    """Raises ValueError with the remedy."""
    for name in given:
        if name not in kind.__struct_fields__:
            raise ValueError(f"unknown option {excerpt(name)}: {suggest(name, kind.__struct_fields__)}")
    try:
        return msgspec.convert(dict(given), kind, strict=False)
    except msgspec.ValidationError as error:
        raise ValueError(f"option {explain(error)}") from None


def skip_damaged(ledger: Ledger) -> None:
    ledger.counts["damaged records"] += 1
    ledger.warn("a damaged record was skipped")


class Reader:
    """Makes checked messages of records, and accounts for the records that give none."""

    Options: ClassVar[type[Struct]] = NoOptions
    topics: ClassVar[Mapping[str, type[Message]]] = {}

    def __init__(self, ledger: Ledger, options: Any = None) -> None:
        self._ledger = ledger
        self._options: Any = options or self.Options()
        self._events: list[Event] = []
        self._in_step, self._compass_spoke = True, False
        self.records = 0
        """How many records were whole."""

    def _emit(self, topic: str, t: float, **values: object) -> None:
        try:
            self._events.append((topic, build(self.topics.get(topic) or TOPICS[topic], {"t": t, **values})))
        except ValueError as error:
            self._drop(topic, str(error))

    def _drop(self, topic: str, why: str) -> None:
        self._ledger.counts[f"{topic}.dropped"] += 1
        self._ledger.warn(f"{topic}: skipped: {why.partition(' (')[0]}")

    def _has_compass(self, heading: float) -> bool:
        """A DVL with none writes a heading of zero, perhaps beside a real roll and pitch."""
        self._compass_spoke |= heading != 0
        if not self._compass_spoke:
            self._ledger.counts["headings of a DVL with no compass"] += 1
        return self._compass_spoke

    def _unused(self) -> None:
        self._ledger.counts[OTHER_KINDS] += 1

    def _whole(self) -> None:
        self.records, self._in_step = self.records + 1, True

    def _damaged(self) -> None:
        skip_damaged(self._ledger)

    def _lost(self) -> None:
        """A run of bytes that fit nothing counts once."""
        if self._in_step:
            self._in_step = False
            self._damaged()

    def _taken(self) -> list[Event]:
        events, self._events = self._events, []
        return events


class Parser(Reader):
    def __init__(self, ledger: Ledger, options: Any = None) -> None:
        super().__init__(ledger, options)
        self._buffer = b""
        self._now: float | None = None

    def feed(self, data: bytes, now: float | None = None) -> list[Event]:
        """With `now`, that is when the bytes came, and it stamps them. Without, the device's own clock does."""
        self._now, self._buffer = now, self._buffer + data
        self._scan(False)
        return self._taken()

    def finish(self) -> list[Event]:
        """The file has ended, or the link has dropped."""
        self._scan(True)
        self._buffer = b""
        return self._taken()

    def _scan(self, ending: bool) -> None:
        raise NotImplementedError

    def request(self, clock: float) -> bytes:
        """What to send to the device now. `clock` is in seconds, from any origin."""
        return b""

    def farewell(self) -> bytes:
        return b""


class LineParser(Parser):
    def _scan(self, ending: bool) -> None:
        *lines, self._buffer = re.split(rb"[\r\n]", self._buffer + b"\n" * ending)
        if len(self._buffer) > MAX_LINE_BYTES:
            self._buffer = b""
            self._lost()
        for line in filter(bytes.strip, lines):
            try:
                if len(line) > MAX_LINE_BYTES:
                    raise ValueError
                self._line(line.strip())
                self._whole()
            except BAD_RECORD:
                self._damaged()

    def _line(self, line: bytes) -> None:
        """Raises one of BAD_RECORD if it is damaged."""
        raise NotImplementedError


class FrameParser(Parser):
    """A frame begins with a match of `_START`, and its first `_HEAD` bytes give its length."""

    _START: ClassVar[re.Pattern[bytes]]
    _HEAD: ClassVar[int]

    def _scan(self, ending: bool) -> None:
        buffer, at = self._buffer, 0
        while found := self._START.search(buffer, at):
            if found.start() > at:
                self._lost()
            at = found.start()
            length = self._length(buffer[at : at + self._HEAD]) if at + self._HEAD <= len(buffer) else self._HEAD
            if at + length > len(buffer) and not ending:
                break
            try:
                if not length or at + length > len(buffer):
                    raise ValueError
                self._frame(buffer[at : at + length])
                self._whole()
                at += length
            except BAD_RECORD:
                self._lost()
                at += 1
        else:
            if (kept := len(buffer) - (0 if ending else self._HEAD)) > at:
                self._lost()
                at = kept
        self._buffer = buffer[at:]

    def _length(self, head: bytes) -> int:
        """0 if no frame starts so."""
        raise NotImplementedError

    def _frame(self, frame: bytes) -> None:
        """Raises one of BAD_RECORD if it is damaged."""
        raise NotImplementedError
