"""An MCAP file of MessagePack or JSON channels, as a log."""

import struct
import zlib
from collections.abc import Iterator, Mapping
from itertools import groupby
from pathlib import Path

from leadline.errors import LogError, excerpt, suggest
from leadline.formats.foxglove import PREFIX as FOXGLOVE_PREFIX
from leadline.formats.mcap import records as mcap_records
from leadline.formats.mcap.records import Fields
from leadline.formats.mcap.writer import FORMAT_VERSION, METADATA, SCHEMA_PREFIX
from leadline.formats.timeline import Span
from leadline.streams import wire
from leadline.streams.ledger import Ledger
from leadline.streams.messages import RESTART, TOPICS, Event, Message, Tick

MAX_UNSORTED_MESSAGES = 5_000_000
_MESSAGE_HEAD = 22  # channel, sequence, log time, publish time


class McapLog:
    """A recording of a run plays in the order it was admitted. Other files play in time order."""

    def __init__(self, path: Path, wanted: Mapping[str, type[Message]] | None, ledger: Ledger) -> None:
        self.path, self.ledger = path, ledger
        self.about: dict[str, str] = {}
        self._schemas: dict[int, str] = {}
        self._channels: dict[int, tuple[str, str, int]] = {}
        self._ends: dict[int, list[bytes]] = {}
        self._in_order, self._total = True, 0
        self._scan()
        if self.about.get("format", "1") != str(FORMAT_VERSION):
            raise LogError(f"{path} has recording format {excerpt(self.about['format'])}; upgrade Leadline to read it")
        self._routes = {number: route for number in self._channels if (route := self._route(number, wanted))}
        found = {topic for topic, _ in self._routes.values()}
        self.topics = [topic for topic in dict.fromkeys([*(wanted or TOPICS), *sorted(found)]) if topic in found]
        self.spans: dict[str, Span] = {}
        for number, (topic, _) in self._routes.items():
            times = [t for body in self._ends.get(number, ()) for t in self._time(number, body)]
            if times := [*times, *self.spans.get(topic, ())]:
                self.spans[topic] = min(times), max(times)

    @property
    def fingerprint(self) -> str:
        ends = b"".join(body for number in sorted(self._ends) for body in self._ends[number])
        return f"{self._total}:{zlib.crc32(ends):08x}"

    def _scan(self) -> None:
        latest = b""
        for opcode, body in mcap_records.records(self.path, self.ledger.warn):
            try:
                if opcode == mcap_records.MESSAGE:
                    self._total += 1
                    self._ends.setdefault(int.from_bytes(body[:2], "little"), [body, body])[1] = body
                    stamp = body[13:5:-1]
                    self._in_order, latest = self._in_order and stamp >= latest, stamp
                    continue
                fields = Fields(body)
                if opcode == mcap_records.SCHEMA:
                    number = fields.number("H")
                    self._schemas.setdefault(number, fields.text())
                elif opcode == mcap_records.CHANNEL:
                    number, schema = fields.number("H"), fields.number("H")
                    # The summary repeats these, but unlike the chunks has no checksum over them.
                    self._channels.setdefault(number, (fields.text(), fields.text(), schema))
                elif opcode == mcap_records.METADATA and fields.text() == METADATA:
                    self.about = fields.mapping()
            except (ValueError, struct.error):
                self.ledger.warn(f"{self.path.name}: a damaged record was skipped")

    def _route(self, number: int, wanted: Mapping[str, type[Message]] | None) -> tuple[str, wire.Decoder] | None:
        topic, encoding, schema = self._channels[number]
        topic = topic.removeprefix("/")
        if topic.startswith(FOXGLOVE_PREFIX) and encoding == "protobuf":  # only a picture of the other topics
            return None
        if encoding not in ("msgpack", "json") or not wire.TOPIC_PATTERN.fullmatch(topic):
            self.ledger.warn(f"topic {excerpt(topic)} in {excerpt(encoding)} was not read: only msgpack and json are")
        elif topic == RESTART:
            return topic, wire.decoder(Tick, encoding)
        elif wanted is None:
            name = self._schemas.get(schema, "")
            return topic, wire.decoder(
                wire.type_for(topic, name.removeprefix(SCHEMA_PREFIX) if name.startswith(SCHEMA_PREFIX) else None),
                encoding,
            )
        elif topic in wanted:
            return topic, wire.decoder(wanted[topic], encoding)
        else:
            self.ledger.warn(f"topic {excerpt(topic)} matches no input and was not read: {suggest(topic, wanted)}")
        return None

    def _time(self, number: int, body: bytes) -> list[float]:
        try:
            return [self._routes[number][1](body[_MESSAGE_HEAD:]).t]
        except ValueError:
            return []

    def _in_file_order(self) -> Iterator[Event]:
        routes = {struct.pack("<H", number): route for number, route in self._routes.items()}
        for opcode, body in mcap_records.records(self.path, lambda _: None):
            if opcode != mcap_records.MESSAGE:
                continue
            if route := routes.get(body[:2]):
                try:
                    yield route[0], route[1](body[_MESSAGE_HEAD:])
                except ValueError as error:
                    self.ledger.counts[f"{route[0]}.dropped"] += 1
                    self.ledger.warn(f"{route[0]}: a message was skipped: {error}")
            elif int.from_bytes(body[:2], "little") not in self._channels:
                self.ledger.counts["of a lost channel"] += 1
                self.ledger.warn("a message was skipped: the record that names its topic is lost")

    def events(self) -> Iterator[Event]:
        if self.about.get("order") == "admitted":
            return self._in_file_order()
        ranks = {topic: rank for rank, topic in enumerate(self.topics)} | {RESTART: -1}
        if self.about or (self._in_order and self._total > MAX_UNSORTED_MESSAGES):
            ties = groupby(self._in_file_order(), key=lambda event: event[1].t)
            return (event for _, tie in ties for event in sorted(tie, key=lambda event: ranks[event[0]]))
        if self._total > MAX_UNSORTED_MESSAGES:
            raise LogError(f"{self.path} is out of time order, and too large to sort here; sort it with `mcap sort`")
        # Another tool wrote it, so its order is that of arrival at best.
        return iter(sorted(self._in_file_order(), key=lambda event: (event[1].t, ranks[event[0]])))
