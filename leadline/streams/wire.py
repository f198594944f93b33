"""One frame for each message: the topic in UTF-8, a zero byte, then a MessagePack map of its fields."""

import math
import re
import struct
from collections.abc import Callable
from typing import Annotated, Any

import msgspec
import numpy as np

from leadline.caching import per_class
from leadline.errors import LeadlineError, excerpt
from leadline.streams.catalogue import MESSAGE_TYPES
from leadline.streams.estimates import MOUNTED
from leadline.streams.fields import build, columns, decode_array, encode_numpy, explain, kind_of
from leadline.streams.messages import TOPICS, Message, Untyped

MAX_FRAME_BYTES = 2 * 2**20
MISSING = "_missing"
TOPIC_PATTERN = re.compile(r"[^\x00-\x1f\x7f]{1,128}")
DECODE_ERRORS = (ValueError, TypeError, OverflowError, RecursionError, msgspec.DecodeError)

Decoder = Callable[[bytes], Message]
Framer = Callable[[Message, int], bytes | bytearray]
_encoder = msgspec.msgpack.Encoder(enc_hook=encode_numpy)
_pack, _pack_into, _write_uint64 = _encoder.encode, _encoder.encode_into, struct.Struct(">Q").pack_into


class Envelope(msgspec.Struct, gc=False):
    type: Annotated[str, msgspec.Meta(max_length=128)] | None = None
    source: Annotated[str, msgspec.Meta(max_length=256)] | None = None
    seq: Annotated[int, msgspec.Meta(ge=0)] | None = None


read_envelope = msgspec.msgpack.Decoder(Envelope).decode


def type_for(topic: str, type_name: str | None) -> type[Message]:
    """The type of a topic that no graph has declared: by its name, or the built-in type that its sender names."""
    kind = MESSAGE_TYPES.get(type_name or "") or TOPICS.get(topic, Untyped)
    return Untyped if any(column.kind == "nested" for column in columns(kind)) else kind


def fields_of(message: Message) -> dict[str, Any]:
    """The fields that have a value."""
    if isinstance(message, Untyped):
        return {"t": message.t, **message.fields}
    return {name: value for name, value in msgspec.structs.asdict(message).items() if value is not None}


def encode(message: Message) -> bytes:
    return _pack(fields_of(message) if type(message) is Untyped else message)


def plain_frame(topic: str, fields: dict[str, Any]) -> bytes:
    return topic.encode() + b"\0" + _pack(fields)


def framer(topic: str, message_type: type[Message], source: str) -> Framer:
    """The function that makes a topic's frames, given a message and its sequence number.

    A frame holds only until the next call.
    """
    if not TOPIC_PATTERN.fullmatch(topic):
        raise LeadlineError(f"{excerpt(topic)} is no topic: use 1 to 128 printable characters")
    if not issubclass(message_type, Message):
        raise LeadlineError(f"send a message such as Depth(t, depth), not a {message_type.__name__}")
    head, names = topic.encode() + b"\0", message_type.__struct_fields__
    if message_type is Untyped or {"type", "source", "seq"} & set(names) or len(names) > 12:
        kind = {} if message_type is Untyped else {"type": message_type.__name__}
        return lambda message, seq: plain_frame(topic, {**kind, "source": source, "seq": seq, **fields_of(message)})
    # The map's first byte is its length, so three entries can go in front of the message's own.
    head += bytes([0x83 + len(names)]) + _pack({"type": message_type.__name__, "source": source, "seq": 2**63})[1:]
    frame, fields_at, seq_at = bytearray(head), len(head) - 1, len(head) - 8

    def refill(message: Message, seq: int) -> bytearray:
        _pack_into(message, frame, fields_at)
        _write_uint64(frame, seq_at, seq)  # over the first byte of the message's own map
        return frame

    return refill


def without_gaps(fields: dict[str, Any]) -> dict[str, Any]:
    """JSON has no nan, and Foxglove's schemas allow no null. So a missing number is 0, with its place listed."""
    for name, value in list(fields.items()):
        if isinstance(value, list | np.ndarray) and kind_of(value) == "floats" and np.asarray(value).dtype.kind in "fO":
            numbers = np.array(value, np.float64)
            if len(gaps := np.flatnonzero(np.isnan(numbers))):
                fields[name], fields[name + MISSING] = np.nan_to_num(numbers), gaps
    return fields


def _with_gaps(fields: dict[str, Any]) -> dict[str, Any]:
    for key in [key for key in fields if key.endswith(MISSING) and isinstance(fields.get(key[: -len(MISSING)]), list)]:
        gaps, name = set(fields.pop(key)), key[: -len(MISSING)]
        fields[name] = [None if place in gaps else value for place, value in enumerate(fields[name])]
    return fields


@per_class
def decoder(message_type: type[Message], encoding: str = "msgpack") -> Callable[[bytes], Message]:
    """The checked decoder of a type. It raises ValueError, in plain words, for anything else."""
    codec: Any = msgspec.msgpack if encoding == "msgpack" else msgspec.json
    loose = codec.Decoder(dict[str, Any]).decode

    def carefully(payload: bytes) -> Message:
        try:
            return build(message_type, _with_gaps(loose(payload)))
        except DECODE_ERRORS as error:
            raise ValueError(explain(error)) from None

    if message_type is Untyped:
        return carefully
    if encoding == "json" and any(column.kind == "floats" for column in columns(message_type)):
        typed = carefully
    else:
        typed = codec.Decoder(message_type, dec_hook=decode_array).decode
    bounded = message_type in TOPICS.values()
    unbounded = [] if bounded else [column.name for column in columns(message_type) if column.kind == "float"]

    def decode(payload: bytes) -> Message:
        try:
            message: Message = typed(payload)
        except DECODE_ERRORS:
            return carefully(payload)
        if unbounded and not all(math.isfinite(getattr(message, name) or 0.0) for name in unbounded):
            return carefully(payload)
        return message

    if message_type not in MOUNTED:
        return decode
    mounted = decoder(MOUNTED[message_type], encoding)
    return lambda payload: mounted(payload) if b"arm_forward" in payload else decode(payload)
