"""Ping Viewer's .bin: the bytes of the link to a Ping360, each piece under the time since the recording began."""

import re
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from leadline.devices.parser import skip_damaged
from leadline.devices.ping360 import Ping360
from leadline.errors import LogError
from leadline.formats.vendors.files import Content, mapped
from leadline.streams.ledger import Ledger
from leadline.streams.messages import Event

_TITLE = "PingViewer sensor log file"
# hh:mm:ss.zzz after its length, in UTF-16 or UTF-8. Its digits may be those of any script.
_STAMP = re.compile(rb"\0\0\0\x18(.{4}\0:.{4}\0:.{4}..{7})|\0\0\0\x0c(\d\d:\d\d:\d\d\.\d{3})", re.DOTALL)
_LONGEST_RECORD = 2**20
_PING360 = b"\0\0\0\1\0\0\0\2"


def recognises(start: bytes) -> bool:
    return start[4:].startswith((_TITLE.encode("utf-16-be"), _TITLE.encode()))


def _began(path: Path, ledger: Ledger) -> float:
    try:
        began = datetime.strptime("".join(re.findall(r"\d{8}-\d{9}", path.name)[:1]), "%Y%m%d-%H%M%S%f")
    except ValueError:
        return 0.0
    ledger.warn("the time in its name was taken as UTC; to merge it with other logs, give the zone as a `clock_offset`")
    return began.replace(tzinfo=UTC).timestamp()


def _elapsed(stamp: re.Match[bytes]) -> float | None:
    text = stamp[1].decode("utf-16-be", "replace") if stamp[1] else stamp[2].decode()
    found = re.fullmatch(r"(\d\d):(\d\d):(\d\d)\D(\d{3})", text)
    return found and (((int(found[1]) * 60 + int(found[2])) * 60 + int(found[3])) * 1000 + int(found[4])) / 1000


def _records(content: Content, ledger: Ledger) -> Iterator[tuple[float, bytes]]:
    """A record ends where its length says if a stamp follows there, and else at the next stamp."""
    stamp = _STAMP.search(content)
    while stamp:
        start = stamp.end() + 4
        end = start + int.from_bytes(content[start - 4 : start])
        elapsed = _elapsed(stamp)
        stamp = _STAMP.match(content, end) if end < len(content) and end - start < _LONGEST_RECORD else None
        if elapsed is None or not (stamp or end == len(content)):
            skip_damaged(ledger)
            stamp = _STAMP.search(content, start - 4)
            end = min(stamp.start() if stamp else len(content), start + _LONGEST_RECORD)
        if elapsed is not None:
            yield elapsed, content[start:end]


def read(path: Path, options: Any, ledger: Ledger) -> Iterator[Event]:
    parser, began = Ping360(ledger, options), _began(path, ledger)
    with mapped(path) as content:
        first = _STAMP.search(content)
        if first and content[first.start() - 8 : first.start()] == _PING360[:-1] + b"\1":
            raise LogError(f"{path} is from a Ping1D echosounder: only Ping360 logs are read")
        for elapsed, data in _records(content, ledger):
            yield from parser.feed(data, began + elapsed)
    yield from parser.finish()
