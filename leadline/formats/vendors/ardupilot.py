"""ArduSub's telemetry logs (.tlog) and its own DataFlash logs (.BIN)."""

import math
import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from leadline.devices.ardusub import sounding, velocity_of
from leadline.devices.mavlink import FIX_2D, SUBMARINE, Codec, Tlog, unix_time
from leadline.devices.parser import FrameParser
from leadline.extras import require
from leadline.formats.vendors.files import mapped, through
from leadline.streams.ledger import Ledger
from leadline.streams.messages import Event

_FMT, _FMT_LENGTH = 0x80, 89
_GOOD_RANGE, _DOWNWARD = 4, 25
_HEARTBEAT = re.compile(rb"\xfd\x09\0\0..\x01\0\0\0.{11}|\xfe\x09..\x01\0.{11}", re.DOTALL)


def read_tlog(path: Path, options: Any, ledger: Ledger) -> Iterator[Event]:
    """The submarine is looked for first, since it may be switched on long after a boat."""
    link = Codec().link
    with mapped(path) as content:
        heartbeats = [] if options.system else list({found[0] for found in _HEARTBEAT.finditer(content)})
    systems = set()
    for packet in heartbeats:
        with suppress(Exception):  # bytes that only look like one
            heartbeat = link.decode(bytearray(packet))
            systems |= {heartbeat.get_srcSystem()} if heartbeat.type == SUBMARINE else set()
    return through(Tlog, path, replace(options, system=min(systems)) if len(systems) == 1 else options, ledger)


def is_dataflash(start: bytes) -> bool:
    return start.startswith(b"\xa3\x95\x80")


class DataFlash(FrameParser):
    """pymavlink decodes each record. Its own reader prints as it goes, and may end the process on a damaged file."""

    _START, _HEAD = re.compile(b"\xa3\x95"), 3

    def __init__(self, ledger: Ledger, options: Any = None) -> None:
        """`options` is the Unix time of the boot, or 0."""
        super().__init__(ledger, options)
        self._library, self._boot = require("pymavlink.DFReader"), options or 0.0
        self._orientations = Codec().dialect.enums["MAV_SENSOR_ORIENTATION"]
        self._formats: dict[int, Any] = {}
        self._primary, self._controlled_at = -1, -math.inf
        self.booted: float | None = None
        """In Unix time, once a GPS has told it."""

    def _length(self, head: bytes) -> int:
        return _FMT_LENGTH if head[2] == _FMT else int(getattr(self._formats.get(head[2]), "len", 0))

    def _frame(self, frame: bytes) -> None:
        if frame[2] == _FMT:
            self._define(frame)
            return
        layout = self._formats[frame[2]]
        if not (read := getattr(self, f"_on_{layout.name.lower()}", None)):
            self._unused()
            return
        values = list(struct.unpack(layout.msg_struct, frame[3:]))
        record = self._library.DFMessage(layout, values, True, None).to_dict()
        read(self._boot + record["TimeUS"] / 1e6, record)

    def _define(self, frame: bytes) -> None:
        number, length, *texts = struct.unpack_from("<BB4s16s64s", frame, 3)
        name, codes, columns = (text.partition(b"\0")[0].decode("ascii") for text in texts)
        if length < self._HEAD or not name.isalnum():
            raise ValueError
        if set(codes) <= self._library.FORMAT_TO_STRUCT.keys():
            self._formats[number] = self._library.DFFormat(number, name, length, codes, columns)
        else:
            self._formats[number] = self._library.DFFormat(number, "NEW", length, "", "")

    def _on_parm(self, t: float, record: dict[str, Any]) -> None:
        if record["Name"] in ("BARO_PRIMARY", "GND_PRIMARY"):
            self._primary = int(record["Value"])
        self._unused()

    def _on_att(self, t: float, record: dict[str, Any]) -> None:
        heading, roll, pitch = (math.radians(record[name]) for name in ("Yaw", "Roll", "Pitch"))
        self._emit("attitude", t, heading=heading % math.tau, roll=roll, pitch=pitch)

    def _on_baro(self, t: float, record: dict[str, Any]) -> None:
        """ArduSub makes the barometer in the water its primary one, and zeroes it at the surface."""
        if record.get("I", 0) == self._primary and record.get("Health", 1):
            self._controlled_at = t
            self._emit("depth", t, depth=0.0 - record["Alt"])
        else:
            self._unused()

    def _on_ctun(self, t: float, record: dict[str, Any]) -> None:
        """It repeats the primary barometer, and stands in where that is not logged."""
        if t - self._controlled_at > 1.0 and "BAlt" in record:
            self._emit("depth", t, depth=0.0 - record["BAlt"])
        else:
            self._unused()

    def _on_gps(self, t: float, record: dict[str, Any]) -> None:
        valid = record["Status"] >= FIX_2D
        if record.get("I", 0):
            self._unused()
        elif not (valid or record["Lat"] or record["Lng"]):
            self._drop("fix", "the receiver had no fix")
        else:
            if valid and record["GWk"] and self.booted is None:
                self.booted = unix_time(record["GWk"], record["GMS"] / 1e3) - t
            sigma = 2 * record["HDop"] if 0 < record["HDop"] < 99 else None
            self._emit("fix", t, latitude=record["Lat"], longitude=record["Lng"], sigma=sigma, valid=valid)

    def _on_viso(self, t: float, record: dict[str, Any]) -> None:
        self._emit("dvl", t, **velocity_of([record[f"PosD{axis}"] for axis in "XYZ"], record["dt"], record["conf"]))

    def _on_rfnd(self, t: float, record: dict[str, Any]) -> None:
        orientation = self._orientations.get(record.get("Orient", _DOWNWARD))
        ping = sounding(orientation.name, record["Dist"]) if orientation and "Dist" in record else None
        if ping is None:
            self._unused()
        elif record.get("Stat", _GOOD_RANGE) == _GOOD_RANGE:
            self._emit("multibeam", t, **ping)
        else:
            self._drop("multibeam", "the range finder had no echo")


def read_dataflash(path: Path, options: Any, ledger: Ledger) -> Iterator[Event]:
    survey = DataFlash(Ledger(""))
    with path.open("rb") as file:
        while survey.booted is None and (data := file.read(65536)):
            survey.feed(data)
    if survey.booted is None:
        ledger.warn("no GPS gives the date, so t counts from the autopilot's boot")
    return through(DataFlash, path, survey.booted, ledger)
