"""The records of an MCAP file, read front to back.

The mcap package's readers give nothing from a file that was cut short, and unpack a chunk of any size. This one
gives everything up to the cut, checks each chunk's CRC, and holds to limits.
"""

import struct
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

from leadline.errors import LogError

MAGIC = b"\x89MCAP0\r\n"
MAX_RECORD_BYTES = 256 * 2**20
MAX_EXPANSION = 2000
FOOTER, SCHEMA, CHANNEL, MESSAGE, CHUNK, METADATA = 2, 3, 4, 5, 6, 12
_WANTED = (SCHEMA, CHANNEL, MESSAGE, CHUNK, METADATA)
_EXPANSION_CHECKED_FROM = 64 * 2**20
_HEAD = struct.Struct("<BQ")

Record = tuple[int, bytes]


class Fields:
    """Reads a record's fields in order. Raises struct.error or ValueError if they run out."""

    def __init__(self, data: bytes) -> None:
        self._data, self.at = data, 0

    def number(self, code: str) -> int:
        (value,) = struct.unpack_from("<" + code, self._data, self.at)
        self.at += struct.calcsize("<" + code)
        return int(value)

    def blob(self, code: str = "I") -> bytes:
        length = self.number(code)
        if self.at + length > len(self._data):
            raise ValueError("a field is longer than its record")
        self.at += length
        return self._data[self.at - length : self.at]

    def text(self) -> str:
        return self.blob().decode()

    def mapping(self) -> dict[str, str]:
        data = self.blob()
        inner, found = Fields(data), {}
        while inner.at < len(data):
            key = inner.text()
            found[key] = inner.text()
        return found


def records(path: Path, warn: Callable[[str], None]) -> Iterator[Record]:
    """Schemas, channels, messages and metadata, with chunks unpacked."""
    size = path.stat().st_size
    budget = max(_EXPANSION_CHECKED_FROM, MAX_EXPANSION * size)
    with path.open("rb") as file:
        file.seek(at := len(MAGIC))
        while len(head := file.read(_HEAD.size)) == _HEAD.size:
            opcode, length = _HEAD.unpack(head)
            if opcode == FOOTER:
                return
            if opcode == 0 or at + _HEAD.size + length > size:  # a power cut can leave zeros
                break
            if opcode not in _WANTED:
                file.seek(length, 1)
            elif length > MAX_RECORD_BYTES:
                raise LogError(
                    f"{path}: the record at byte {at} is over {MAX_RECORD_BYTES // 2**20} MiB; write smaller chunks"
                )
            elif opcode != CHUNK:
                yield opcode, file.read(length)
            else:
                try:
                    data = _unpacked(file.read(length), min(budget, MAX_RECORD_BYTES), path)
                except (ValueError, struct.error) as error:
                    warn(f"{path.name}: the chunk at byte {at} is damaged, and was skipped: {error}")
                else:
                    budget -= len(data)
                    yield from _within(data)
            at += _HEAD.size + length
    unread = f"; its last {size - at} bytes could not be read" if size > at else ""
    warn(f"{path.name} was not closed, as after a crash or a power cut{unread}. Everything before the cut was read")


def is_closed(path: Path) -> bool:
    with path.open("rb") as file:
        size = file.seek(0, 2)
        file.seek(max(size - len(MAGIC), 0))
        return size > len(MAGIC) and file.read() == MAGIC


def _unpacked(chunk: bytes, most: int, path: Path) -> bytes:
    fields = Fields(chunk)
    _, _, size, crc = (fields.number(code) for code in "QQQI")
    compression, data = fields.text(), fields.blob("Q")
    if most < size < 2**40:
        raise LogError(
            f"{path}: a chunk unpacks to {size} bytes, past the limit of {MAX_EXPANSION} times the "
            "file's size or 256 MiB"
        )
    size = min(size, most)
    if compression == "zstd":
        import zstandard

        try:
            data = zstandard.ZstdDecompressor().stream_reader(data).read(size + 1)
        except zstandard.ZstdError as error:
            raise ValueError(str(error)) from None
    elif compression == "lz4":
        import lz4.frame

        try:
            data = lz4.frame.LZ4FrameDecompressor().decompress(data, max_length=size + 1)
        except RuntimeError as error:
            raise ValueError(str(error)) from None
    elif compression:
        raise ValueError("unknown compression")
    if len(data) != size or (crc and zlib.crc32(data) != crc):
        raise ValueError("its checksum is wrong")
    return data


def _within(data: bytes) -> Iterator[Record]:
    at, last, unpack = 0, len(data) - _HEAD.size, _HEAD.unpack_from
    while at <= last:
        opcode, length = unpack(data, at)
        if not opcode:
            return
        at += 9 + length
        yield opcode, data[at - length : at]
