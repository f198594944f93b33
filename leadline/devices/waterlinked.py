"""Water Linked DVLs, in their JSON protocol and their serial one."""

import math
from collections.abc import Iterable
from typing import Any

import msgspec
import numpy as np

from leadline.devices.parser import LineParser
from leadline.streams.ledger import Ledger
from leadline.streams.messages import Attitude, Dvl, Multibeam

_MOST_LATENCY = 0.2  # s; stamped any further back, a report would be late under the default max_delay
_SLANT, _AZIMUTHS = math.radians(22.5), np.radians([135.0, -135.0, -45.0, 45.0])  # of the transducers, from the bow


def crc8(data: bytes) -> int:
    crc = 0
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = (crc << 1) ^ 0x107 if crc & 0x80 else crc << 1
    return crc


def beam_fields(beams: Iterable[tuple[int, float, bool]]) -> dict[str, Any] | None:
    """The fields of a Multibeam, from each transducer's number, distance and validity. None if none had an echo."""
    ranges = np.full(len(_AZIMUTHS), np.nan)
    for number, distance, valid in beams:
        if valid and distance > 0 and 0 <= number < len(ranges):
            ranges[number] = distance
    if np.isnan(ranges).all():
        return None
    forward, starboard = math.sin(_SLANT) * np.cos(_AZIMUTHS), math.sin(_SLANT) * np.sin(_AZIMUTHS)
    return {"angles": np.arctan2(starboard, math.cos(_SLANT)), "tilts": np.arcsin(forward), "ranges": ranges}


class WaterLinked(LineParser):
    """Its yaw counts from the last reset and not from north, so that goes under a topic of its own."""

    topics = {"dvl": Dvl, "relative_attitude": Attitude, "multibeam": Multibeam}

    def __init__(self, ledger: Ledger, options: Any = None) -> None:
        super().__init__(ledger, options)
        self._t: float | None = None
        self._has_new_reports = self._has_beam_reports = False
        self._beams: list[tuple[int, float, bool]] = []

    def _line(self, line: bytes) -> None:
        if line.startswith(b"{"):
            self._report(msgspec.json.decode(line))
            return
        body, _, checksum = line.rpartition(b"*")
        if not body.startswith(b"wr") or len(checksum) != 2 or crc8(body) != int(checksum, 16):
            raise ValueError
        kind, *cells = body.decode().split(",")
        if kind == "wrz" or (kind == "wrs" and len(cells) > 4):  # wrs with four fields is the state of its clock
            self._has_new_reports = True
            fom, _, valid_at, sent_at, interval, status = cells[5 if kind == "wrz" else 4 :]
            times = float(interval), int(valid_at), int(sent_at)
            self._velocity(cells[:3], cells[3] == "y", fom, kind == "wrs", int(status), *times)
        elif kind == "wrx" and not self._has_new_reports:  # where both are on, it repeats wrz
            self._velocity(cells[1:4], cells[6] == "y", cells[4], False, int(cells[7]), float(cells[0]), 0, 0)
        elif kind == "wru":
            number = int(cells[0])
            self._has_beam_reports = True
            self._beams = [*(one for one in self._beams if one[0] < number), (number, float(cells[2]), True)]
            if number == len(_AZIMUTHS) - 1:
                self._ranges(self._beams)
        elif kind == "wrt" and not self._has_beam_reports:
            self._ranges([(number, float(cell), True) for number, cell in enumerate(cells)])
        elif kind == "wrp":
            self._attitude(*map(float, cells[5:9]))
        else:
            self._unused()

    def _report(self, report: dict[str, Any]) -> None:
        kind = report.get("type", "velocity")
        if kind in ("velocity", "velocity_water"):
            self._velocity(
                [report["vx"], report["vy"], report["vz"]],
                report["velocity_valid"] is True,
                report.get("fom"),
                kind == "velocity_water" or report.get("tracking_mode") == "water",
                int(report.get("status", 0)),
                float(report["time"]),
                int(report.get("time_of_validity", 0)),
                int(report.get("time_of_transmission", 0)),
            )
            if kind == "velocity" and report.get("tracking_mode") != "water" and report.get("transducers"):
                self._ranges([(one["id"], one["distance"], one["beam_valid"]) for one in report["transducers"]])
        elif kind == "position_local":
            self._attitude(*(float(report[key]) for key in ("roll", "pitch", "yaw", "status")))
        else:
            self._unused()

    def _velocity(
        self, velocity: list[Any], valid: bool, fom: Any, water: bool, status: int, interval: float, at: int, sent: int
    ) -> None:
        forward, starboard, down = map(float, velocity) if valid else (0.0, 0.0, 0.0)
        if self._now is not None:
            self._t = self._now - min(max((sent - at) / 1e6, 0.0), _MOST_LATENCY)
        elif at:
            self._t = at / 1e6
        else:
            self._t = 0.0 if self._t is None else self._t + (interval / 1e3 if 0 <= interval < 1e7 else 0.0)
        if status & 1:
            self._ledger.warn("the DVL is overheating, and will soon shut down")
        sigma, reference = float(fom) if valid and fom else None, "water" if water else "bottom"
        self._emit(
            "dvl",
            self._t,
            forward=forward,
            starboard=starboard,
            down=down,
            sigma=sigma,
            valid=valid,
            reference=reference,
        )

    def _ranges(self, beams: list[tuple[int, float, bool]]) -> None:
        """They go with the last velocity."""
        t, self._beams = self._now if self._t is None else self._t, []
        if t is not None and (fields := beam_fields(beams)):
            self._emit("multibeam", t, **fields)
        else:
            self._unused()

    def _attitude(self, roll: float, pitch: float, yaw: float, status: float) -> None:
        t = self._t if self._now is None else self._now
        if t is None or status:
            self._unused()
        else:
            roll, pitch, heading = map(math.radians, (roll, pitch, yaw % 360))
            self._emit("relative_attitude", t, heading=heading, roll=roll, pitch=pitch)
