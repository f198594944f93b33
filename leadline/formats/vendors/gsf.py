"""The Generic Sensor Format's swath pings. All of it is big-endian."""

import cmath
import math
import re
import struct
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from leadline.devices.parser import BAD_RECORD, Reader
from leadline.formats.vendors.files import Content, mapped
from leadline.streams.ledger import Ledger
from leadline.streams.messages import Event, Floats

_PING, _SCALES = 2, 100
_DEPTH, _ACROSS, _ALONG, _FLAGS = 1, 2, 3, 16
_HEAD = struct.Struct(">II")
_PING_HEAD = struct.Struct(">IIiiHHHHhiH")
_RECORD = re.compile(rb"\0[\0-\x0f]..[\0\x80]\0\0[\x01-\x0c]", re.DOTALL)
_BASELINE, _LONGEST_BASELINE = 1.0, 60.0  # s over which a velocity is measured


def recognises(start: bytes) -> bool:
    return b"GSF-v" in (start[8:13], start[12:17])


class Gsf(Reader):
    """Soundings are already levelled and count from the surface, so the vessel is given as level and at depth 0."""

    def read(self, content: Content) -> Iterator[Event]:
        self._scales: dict[int, tuple[int, int]] = {}
        self._subrecords_at = 42 if re.search(rb"GSF-v0(?:[12]\.|3\.00)", content[:32]) else 56
        self._places: deque[tuple[float, float, float]] = deque(maxlen=1000)
        at = 0
        while found := _RECORD.search(content, at):
            if found.start() > at:
                self._lost()
            size, word = _HEAD.unpack(found[0])
            start = found.end() + 4 * (word >> 31)
            at = start + size
            # With no checksum, a header is believed if it is where one was due, or if another follows it.
            if size % 4 or at > len(content) or not (self._in_step or at == len(content) or _RECORD.match(content, at)):
                at = found.start() + 1
                self._lost()
                continue
            try:
                if word >> 31 and sum(content[start:at]) != int.from_bytes(content[start - 4 : start]):
                    raise ValueError
                self._ping(content[start:at]) if word & 0xFFF == _PING else self._unused()
                self._whole()
            except BAD_RECORD:
                at = found.start() + 1
                self._lost()
            yield from self._taken()
        if at < len(content):
            self._lost()

    def _ping(self, record: bytes) -> None:
        seconds, nanoseconds, longitude, latitude, beams, _, flags, *_, heading = _PING_HEAD.unpack_from(record)
        parts, at = {}, self._subrecords_at
        while at + 4 <= len(record):
            kind, size = record[at], int.from_bytes(record[at + 1 : at + 4])
            parts[kind], at = record[at + 4 : at + 4 + size], at + 4 + size
        if nanoseconds >= 10**9 or heading > 36000:
            raise ValueError
        if _SCALES in parts:  # they hold until a later ping gives others
            table = parts[_SCALES][4:]
            self._scales |= {kind: (factor, offset) for kind, factor, offset in struct.iter_unpack(">B3xii", table)}
        if flags & 1:
            self._drop("multibeam", "the ping is flagged to be ignored")
            return
        down, across = self._values(parts, _DEPTH, beams), self._values(parts, _ACROSS, beams)
        along = self._values(parts, _ALONG, beams) if _ALONG in parts else np.zeros(beams)
        ignored = np.frombuffer(parts[_FLAGS], np.uint8, beams) & 1 if _FLAGS in parts else 0
        ranges = np.where(ignored | (down <= 0), np.nan, np.sqrt(down**2 + across**2 + along**2))
        t, heading = seconds + nanoseconds / 1e9, math.radians(heading / 100)
        self._emit("attitude", t, heading=heading)
        self._emit("depth", t, depth=0.0)
        self._velocity(t, latitude / 1e7, longitude / 1e7, heading)
        self._emit("fix", t, latitude=latitude / 1e7, longitude=longitude / 1e7)
        tilts = np.arctan2(along, np.hypot(across, down))
        self._emit("multibeam", t, angles=np.arctan2(across, down), ranges=ranges, tilts=tilts)

    def _velocity(self, t: float, latitude: float, longitude: float, heading: float) -> None:
        """From the positions, since the field for knots is often empty, and some writers put m/s in it."""
        from pyproj import Geod

        places = self._places
        while len(places) > 1 and t - places[1][0] >= _BASELINE:
            places.popleft()
        if places and 0 < (interval := t - places[0][0]) <= _LONGEST_BASELINE:
            course, _, distance = Geod(ellps="WGS84").inv(*places[0][1:], longitude, latitude)
            moved = cmath.rect(distance / interval, math.radians(course) - heading)
            self._emit("dvl", t, forward=moved.real, starboard=moved.imag, down=0.0)
        else:
            self._emit("dvl", t, forward=0.0, starboard=0.0, down=0.0, valid=False)
            places.clear()
        places.append((t, longitude, latitude))

    def _values(self, parts: dict[int, bytes], kind: int, beams: int) -> Floats:
        factor, offset = self._scales[kind]
        if len(parts[kind]) not in (beams, 2 * beams, 4 * beams) or not beams or factor <= 0:
            self._ledger.warn("a ping's beams do not fit its length; compressed GSF is not read")
            raise ValueError
        stored = np.frombuffer(parts[kind], f">{'u' if kind == _DEPTH else 'i'}{len(parts[kind]) // beams}")
        return np.asarray(stored / factor - offset, np.float64)


def read(path: Path, options: Any, ledger: Ledger) -> Iterator[Event]:
    with mapped(path) as content:
        yield from Gsf(ledger).read(content)
