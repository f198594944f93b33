"""Writing MCAP files."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import msgspec

from leadline.errors import LeadlineError
from leadline.streams import wire
from leadline.streams.fields import Kind, columns_of, encode_numpy
from leadline.streams.messages import Event, Message, Untyped
from leadline.version import __version__

FORMAT_VERSION = 1
METADATA = "leadline"
SCHEMA_PREFIX = "leadline."

_SCHEMAS: dict[Kind, dict[str, Any]] = {
    "float": {"type": "number"},
    "int": {"type": "integer"},
    "bool": {"type": "boolean"},
    "text": {"type": "string"},
    "floats": {"type": "array", "items": {"type": "number"}},
    "bytes": {"type": "array", "items": {"type": "integer"}},
    "nested": {"type": "object", "properties": {}},
}
_json = msgspec.json.Encoder(enc_hook=encode_numpy).encode


def _schema(message: Message) -> bytes:
    """Plain types only, with no unions: Foxglove and Lichtblick refuse the rest."""
    layout = columns_of(message)
    properties = {column.name: _SCHEMAS[column.kind] for column in layout}
    properties |= {column.name + wire.MISSING: _SCHEMAS["bytes"] for column in layout if column.kind == "floats"}
    required = [column.name for column in layout if column.required]
    return json.dumps({"type": "object", "properties": properties, "required": required}).encode()


class McapWriter:
    """A new file with a channel and a schema for each topic. `about` goes into its metadata."""

    def __init__(self, path: Path, about: Mapping[str, str], as_json: bool = False) -> None:
        from mcap.writer import Writer

        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self.file = path.open("xb")
        except FileExistsError:
            raise LeadlineError(f"{path} exists, and a log is never overwritten: choose another name") from None
        self._as_json = as_json
        self._channels: dict[str, int] = {}
        self._count = 0
        self._writer: Any = Writer(self.file)
        self._writer.start(library=f"leadline {__version__}")
        self._writer.add_metadata(METADATA, {"format": str(FORMAT_VERSION), "version": __version__, **about})

    def write(self, event: Event) -> None:
        topic, message = event
        if topic not in self._channels:
            name = topic if isinstance(message, Untyped) else SCHEMA_PREFIX + type(message).__name__
            schema = self._writer.register_schema(name, "jsonschema", _schema(message))
            self._channels[topic] = self._writer.register_channel(topic, "json" if self._as_json else "msgpack", schema)
        data = _json(wire.without_gaps(wire.fields_of(message))) if self._as_json else wire.encode(message)
        self._add(topic, message.t, data)

    def write_picture(self, topic: str, t: float, picture: Any) -> None:
        """A message of Foxglove's SDK."""
        if topic not in self._channels:
            its = picture.get_schema()
            schema = self._writer.register_schema(its.name, its.encoding, its.data)
            self._channels[topic] = self._writer.register_channel(f"/{topic}", "protobuf", schema)
        self._add(topic, t, picture.encode())

    def _add(self, topic: str, t: float, data: bytes) -> None:
        nanoseconds = min(max(round(t * 1e9), 0), 2**63 - 1)
        self._writer.add_message(self._channels[topic], nanoseconds, data, nanoseconds, self._count % 2**32)
        self._count += 1

    def flush(self) -> None:
        """End the open chunk, and hand it to the operating system."""
        self._writer.flush()
        self.file.flush()

    def finish(self) -> None:
        self._writer.finish()
        self.file.flush()
