"""The messages of a ROS 1 or ROS 2 bag, whatever its storage. `rosbags` decodes them."""

import bz2
import struct
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import zstandard

from leadline.devices.parser import skip_damaged
from leadline.errors import LeadlineError, LogError, excerpt
from leadline.extras import require
from leadline.formats.mcap import records as mcap_records
from leadline.formats.mcap.records import MAGIC, MAX_RECORD_BYTES, Fields
from leadline.formats.ros.definitions import LAYOUTS, PARTS
from leadline.streams.ledger import Ledger

_ROS1, _SQLITE = b"#ROSBAG V2.0\n", b"SQLite format 3\0"
_MOST_DEFINITION = 256 * 1024
_MOST_RETRIES = 2000
_ZSTD, _MOST_MESSAGE, _PIECE = b"\x28\xb5\x2f\xfd", 64 * 2**20, 2**16


class Channel(NamedTuple):
    topic: str
    type: str
    definition: str
    is_ros1: bool


Raw = tuple[Channel, int, bytes]
"""With the time of arrival in ns."""


def recognises(start: bytes) -> bool:
    profile = start[len(MAGIC) + 9 :][:8] if start.startswith(MAGIC) else b""
    return start.startswith((_ROS1, _SQLITE)) or profile in (b"\4\0\0\0ros1", b"\4\0\0\0ros2")


def holds_ros(path: Path) -> bool:
    """For an MCAP file that names no profile: whether its first channel is in one of ROS's encodings."""
    with suppress(LogError, ValueError, struct.error):
        for opcode, body in islice(mcap_records.records(path, lambda _: None), _MOST_RETRIES):
            if opcode == mcap_records.CHANNEL:
                fields = Fields(body[4:])
                return (fields.text(), fields.text())[1] in ("cdr", "ros1")
    return False


def is_bag_folder(path: Path) -> bool:
    with suppress(OSError), (path / "metadata.yaml").open("rb") as file:
        return b"rosbag2_bagfile_information" in file.read(4096)
    return False


def raw_messages(path: Path, ledger: Ledger) -> Iterator[Raw]:
    """A bag may compress each message by itself, and a lone file of it does not say so. No CDR starts as zstd does."""
    require("rosbags")
    for channel, arrived, data in _stored(path, ledger):
        if data[:4] == _ZSTD and not channel.is_ros1:
            try:
                pieces = zstandard.ZstdDecompressor().read_to_iter(data, write_size=_PIECE)
                data = b"".join(islice(pieces, _MOST_MESSAGE // _PIECE))
            except zstandard.ZstdError:
                skip_damaged(ledger)
                continue
        yield channel, arrived, data


def _stored(path: Path, ledger: Ledger) -> Iterator[Raw]:
    if path.is_dir():
        files = sorted(path.glob("*.mcap"), key=lambda file: (len(file.name), file.name))
        for file in files:
            yield from _from_mcap(file, ledger)
        if files:
            return
    with closing((path / "metadata.yaml" if path.is_dir() else path).open("rb")) as opened:
        start = opened.read(16)
    yield from (
        _from_mcap(path, ledger) if start.startswith(MAGIC) else _from_index(path, start.startswith(_ROS1), ledger)
    )


def _from_mcap(path: Path, ledger: Ledger) -> Iterator[Raw]:
    """Through our own reader, which gets past a cut or a damaged chunk."""
    schemas: dict[int, tuple[str, str, bytes]] = {}
    channels: dict[int, Channel] = {}
    for opcode, body in mcap_records.records(path, ledger.warn):
        try:
            fields = Fields(body)
            number = fields.number("H")
            if opcode == mcap_records.MESSAGE:
                yield channels[number], int.from_bytes(body[6:14], "little"), body[22:]
            elif opcode == mcap_records.SCHEMA:
                schemas.setdefault(number, (fields.text(), fields.text(), fields.blob()))
            elif opcode == mcap_records.CHANNEL and number not in channels:
                name, language, definition = schemas.get(fields.number("H"), ("", "", b""))
                name = name if "/msg/" in name else name.replace("/", "/msg/")
                text = definition.decode() if language in ("ros1msg", "ros2msg") else ""
                channels[number] = Channel(fields.text(), name, text, language == "ros1msg")
        except (ValueError, LookupError, struct.error):
            skip_damaged(ledger)


def _bounded(unpack: Callable[[bytes], bytes]) -> Callable[[bytes], bytes]:
    """`rosbags` would unpack a chunk of any size."""
    import lz4.frame

    kind: Any = {bz2.decompress: bz2.BZ2Decompressor, lz4.frame.decompress: lz4.frame.LZ4FrameDecompressor}.get(unpack)

    def within_limit(data: bytes) -> bytes:
        unpacked: bytes = kind().decompress(data, max_length=MAX_RECORD_BYTES)
        if len(unpacked) >= MAX_RECORD_BYTES:
            raise LogError(f"a chunk of the bag unpacks to over {MAX_RECORD_BYTES // 2**20} MiB; write smaller chunks")
        return unpacked

    return within_limit if kind else unpack


def _from_index(path: Path, is_ros1: bool, ledger: Ledger) -> Iterator[Raw]:
    try:
        reader = require("rosbags.rosbag1" if is_ros1 else "rosbags.rosbag2").Reader(path)
        reader.open()
    except Exception as error:  # damage surfaces from the library as many kinds
        remedy = "`rosbag reindex` mends a bag that was not closed" if is_ros1 else "`ros2 bag reindex` may mend it"
        raise LogError(f"{path} cannot be opened as a bag ({excerpt(str(error), 120)}); {remedy}") from None
    with closing(reader):
        if is_ros1:
            reader.chunks = {
                at: one._replace(decompressor=_bounded(one.decompressor)) for at, one in reader.chunks.items()
            }
        channels = {}
        for one in reader.connections:
            text = one.msgdef.data if one.msgdef.format.name == "MSG" else ""
            channels[one.id] = Channel(one.topic, one.msgtype, text, is_ros1)
        missing, start, leap = sum(one.msgcount for one in reader.connections), None, 0
        for _ in range(_MOST_RETRIES if missing else 0):
            try:
                for connection, arrived, data in reader.messages(start=start):
                    missing, start, leap = missing - 1, arrived + 1, 0
                    yield channels[connection.id], arrived, data
                break
            except LeadlineError:
                raise
            except Exception:  # the library cannot step over damage, so it starts again ever further on
                start, leap = (start or reader.start_time) + leap, max(leap + leap // 4, 10**6)
                if start > reader.end_time:
                    break
        if missing > 0:
            ledger.counts["damaged records"] += missing
            ledger.warn(f"{missing} messages in or next to a damaged part were skipped")


def _store_of(layout: str, kind: str) -> Any:
    types = require("rosbags.typesys")
    store = types.get_typestore(types.Stores.LATEST)
    for name, fields in (PARTS | {kind: layout}).items():
        store.register(types.get_types_from_msg(fields.replace(", ", "\n"), name))
    return store


def decoder(channel: Channel) -> Callable[[bytes], Any]:
    """By the definition in the bag, or failing that a known one. Raises ValueError if there is neither."""
    types = require("rosbags.typesys")
    if not channel.definition and channel.type in LAYOUTS:
        return partial(_by_any, [_store_of(layout, channel.type) for layout in LAYOUTS[channel.type]], channel.type)
    try:
        store = types.get_typestore(types.Stores.EMPTY if channel.definition else types.Stores.LATEST)
        if channel.definition:
            store.register(types.get_types_from_msg(channel.definition[:_MOST_DEFINITION], channel.type))
        store.get_msgdef(channel.type)
    except Exception:
        raise ValueError(f"the bag holds no usable definition of {channel.type}") from None
    if not channel.definition and channel.type == "sensor_msgs/msg/Range":  # it gained a field in Iron
        return partial(_by_any, [types.get_typestore(types.Stores.ROS2_HUMBLE), store], channel.type)
    decode = store.deserialize_ros1 if channel.is_ros1 else store.deserialize_cdr
    return lambda data: decode(data, channel.type)


def _by_any(stores: list[Any], kind: str, data: bytes) -> Any:
    """By the layout that fits the message's length. That one is tried first from then on."""
    for store in stores:
        with suppress(Exception):
            message = store.deserialize_cdr(data, kind)
            stores.insert(0, stores.pop(stores.index(store)))
            return message
    raise ValueError
