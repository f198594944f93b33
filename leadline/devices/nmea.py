"""NMEA 0183: fixes and headings in, GGA, RMC, VTG and HDT out."""

import cmath
import math
import operator
import re
from datetime import UTC, datetime
from functools import reduce
from typing import Any

from leadline.devices.parser import LineParser
from leadline.streams.ledger import Ledger
from leadline.streams.messages import Attitude, Event, Fix

_SENTENCE = re.compile(rb"([$!])([^$!*]{4,400})(?:\*([0-9A-Fa-f]{2}))?")
_SIGMA_AT_HDOP_1 = {1: 2.0, 2: 1.0, 3: 2.0, 4: 0.05, 5: 0.5, 8: 2.0, 9: 1.0}  # m, by the fix's quality
_GNS_QUALITIES = {"A": 1, "D": 2, "P": 3, "R": 4, "F": 5, "S": 8}
_HEADINGS = ("PASHR", "HDT", "THS", "HDG", "HDM")  # the best first
_MOST_WAITING = 100_000
_DAY, _KNOT = 86400.0, 1852 / 3600  # s, m/s
_STALE = 5.0  # s


def sentence(*cells: str) -> bytes:
    body = ",".join(cells).encode()
    return b"$%s*%02X\r\n" % (body, reduce(operator.xor, body))


def _clock(t: float) -> str:
    hundredths = round(t * 100) % 8_640_000
    return f"{hundredths // 360_000:02}{hundredths // 6000 % 60:02}{hundredths % 6000 / 100:05.2f}"


def _place(place: tuple[float, float]) -> list[str]:
    cells = []
    for angle, width, sides in ((place[0], 2, "NS"), (math.remainder(place[1], 360), 3, "EW")):
        degrees, rest = divmod(round(abs(angle) * 60e5), 6_000_000)
        cells += [f"{degrees:0{width}}{rest / 1e5:08.5f}", sides[angle < 0]]
    return cells


def _course(velocity: complex) -> str:
    return f"{round(math.degrees(cmath.phase(velocity)), 2) % 360:.2f}"


def gga(t: float, place: tuple[float, float] | None, sigma: float = 0.0, depth: float = 0.0) -> bytes:
    """With no `place`, it says that there is no fix."""
    if place is None:
        return sentence("GPGGA", _clock(t), "", "", "", "", "0", "00", "99.9", "", "M", "", "M", "", "")
    hdop, height = min(max(sigma / _SIGMA_AT_HDOP_1[1], 0.1), 99.9), f"{0.0 - depth:.1f}"
    return sentence("GPGGA", _clock(t), *_place(place), "1", "12", f"{hdop:.1f}", height, "M", "0.0", "M", "", "")


def rmc(t: float, place: tuple[float, float] | None, velocity: complex | None) -> bytes:
    """`velocity` is true north + i east, m/s."""
    date = f"{datetime.fromtimestamp(round(t, 2), UTC):%d%m%y}"
    if place is None:
        return sentence("GPRMC", _clock(t), "V", *[""] * 6, date, "", "", "N")
    motion = ("", "") if velocity is None else (f"{abs(velocity) / _KNOT:.3f}", _course(velocity))
    return sentence("GPRMC", _clock(t), "A", *_place(place), *motion, date, "", "", "A")


def vtg(velocity: complex | None) -> bytes:
    if velocity is None:
        return sentence("GPVTG", "", "T", "", "M", "", "N", "", "K", "N")
    knots, kilometres = f"{abs(velocity) / _KNOT:.3f}", f"{abs(velocity) * 3.6:.3f}"
    return sentence("GPVTG", _course(velocity), "T", "", "M", knots, "N", kilometres, "K", "A")


def hdt(heading: float | None) -> bytes:
    return sentence("GPHDT", "" if heading is None else f"{round(math.degrees(heading), 2) % 360:.2f}", "T")


def _degrees(cell: str, side: str, sides: str) -> float:
    degrees, minutes = divmod(float(cell), 100)
    if not (degrees >= 0 and minutes < 60 and side):
        raise ValueError
    return (degrees + minutes / 60) * (1, -1)[sides.index(side)]


def _eastward(cell: str, side: str) -> float:
    return float(cell) * (1, -1)["EW".index(side)] if cell else 0.0


def _seconds(cell: str) -> float:
    if not re.fullmatch(r"([01]\d|2[0-3])[0-5]\d[0-6]\d(\.\d*)?", cell):
        raise ValueError
    return 3600 * int(cell[:2]) + 60 * int(cell[2:4]) + float(cell[4:])


class Nmea(LineParser):
    """In a file, only fixes say the time of day, and only some sentences the date.

    So messages wait for the date, and the headings between two times are spread evenly over that interval.
    """

    topics = {"fix": Fix, "attitude": Attitude}

    def __init__(self, ledger: Ledger, options: Any = None) -> None:
        super().__init__(ledger, options)
        self._clock: float | None = None  # s since the first midnight
        self._midnight: float | None = None
        self._interval = 1.0
        self._undated: list[tuple[str, float, dict[str, Any]]] = []
        self._untimed: list[float] = []
        self._early: list[float] = []
        self._fixed_at = self._flagged_at = self._gga_at = self._stated_at = -math.inf
        self._heard_at: dict[str, float] = {}
        self._variation: float | None = None
        self._stated_sigma = 0.0
        self._has_checksums = False

    def _line(self, line: bytes) -> None:
        start = max(line.rfind(b"$"), line.rfind(b"!"), 0)  # a logger's stamp, or a broken sentence, may come first
        if not (found := _SENTENCE.fullmatch(line, start)):
            raise ValueError
        mark, body, checksum = found.groups()
        if reduce(operator.xor, body) != int(checksum, 16) if checksum else self._has_checksums or start:
            raise ValueError
        self._has_checksums |= bool(checksum)
        name, *cells = body.decode().split(",")
        kind = name if name[0] == "P" else name[2:]
        read = getattr(self, f"_on_{kind.lower()}", None) if mark == b"$" and len(name) == 5 else None
        if read:
            read(cells)
        else:
            self._unused()

    def _on_gga(self, cells: list[str]) -> None:
        self._gga_at = self._tick(cells[0])
        usual = _SIGMA_AT_HDOP_1.get(int(cells[5] or 0))
        self._fix(cells[1:5], usual is not None, usual * float(cells[7]) if usual and cells[7] else None)

    def _on_rmc(self, cells: list[str]) -> None:
        self._tick(cells[0])
        if cells[8]:
            self._date(datetime.strptime(cells[8], "%d%m%y"))
        if cells[9]:
            self._variation = _eastward(*cells[9:11])
        self._lesser_fix(cells[2:6], cells[1] == "A" and cells[11:12] not in (["E"], ["M"], ["N"]))

    def _on_gll(self, cells: list[str]) -> None:
        self._tick(cells[4])
        self._lesser_fix(cells[:4], cells[5] == "A" and cells[6:7] not in (["E"], ["M"], ["N"]))

    def _on_zda(self, cells: list[str]) -> None:
        self._tick(cells[0])
        if cells[1]:
            self._date(datetime.strptime(" ".join(cells[1:4]), "%d %m %Y" if len(cells[3]) == 4 else "%d %m %y"))

    def _on_gst(self, cells: list[str]) -> None:
        if cells[5] and cells[6]:
            self._stated_at, self._stated_sigma = self._tick(cells[0]), max(float(cells[5]), float(cells[6]))

    def _on_gns(self, cells: list[str]) -> None:
        """It has a letter for each constellation."""
        self._gga_at = self._tick(cells[0])
        usual = min((_SIGMA_AT_HDOP_1[_GNS_QUALITIES[m]] for m in cells[5] if m in _GNS_QUALITIES), default=None)
        valid = usual is not None and cells[12:13] != ["U"]
        self._fix(cells[1:5], valid, usual * float(cells[7]) if usual and cells[7] else None)

    def _on_pashr(self, cells: list[str]) -> None:
        if cells[0][:1].isalpha() or cells[2:3] != ["T"]:  # Ashtech's own sentences have this name too
            self._unused()
        elif not cells[1] or cells[10:11] == ["0"]:
            self._drop("attitude", "the compass gave no heading")
        elif self._is_best("PASHR"):
            self._tick(cells[0])
            heading, roll, pitch, sigma = (
                math.radians(float(cell or 0)) for cell in operator.itemgetter(1, 3, 4, 8)(cells)
            )
            values = {"heading": heading % math.tau, "roll": roll, "pitch": pitch, "sigma": sigma or None}
            self._send("attitude", self._clock or 0.0, values)

    def _on_hdt(self, cells: list[str]) -> None:
        self._heading("HDT", cells[0], 0.0)

    def _on_ths(self, cells: list[str]) -> None:
        self._heading("THS", cells[0] if cells[1] in ("A", "E") else "", 0.0)

    def _on_hdg(self, cells: list[str]) -> None:
        self._magnetic("HDG", cells[0], _eastward(*cells[1:3]), _eastward(*cells[3:5]) if cells[3] else self._variation)

    def _on_hdm(self, cells: list[str]) -> None:
        self._magnetic("HDM", cells[0], 0.0, self._variation)

    def _magnetic(self, kind: str, cell: str, deviation: float, variation: float | None) -> None:
        if self._heading(kind, cell, deviation + (variation or 0.0)) and variation is None:
            self._ledger.warn(f"{kind} has no variation to go by, so its headings are magnetic")

    def _is_best(self, kind: str) -> bool:
        """Whether no better sentence gives the heading."""
        self._heard_at[kind] = now = self._time()
        better = _HEADINGS[: _HEADINGS.index(kind)]
        if any(now - self._heard_at.get(other, -math.inf) < _STALE for other in better):
            self._unused()
            return False
        return True

    def _time(self) -> float:
        return self._now if self._now is not None else self._clock or 0.0

    def _lesser_fix(self, place: list[str], valid: bool) -> None:
        """RMC and GLL repeat GGA's position, with less about its quality."""
        if self._time() - self._gga_at < _STALE:
            self._unused()
        else:
            self._fix(place, valid, None)

    def _fix(self, place: list[str], valid: bool, sigma: float | None) -> None:
        """A receiver that has lost its fix may go on giving a position, held or reckoned: that is not `valid`."""
        if not place[0] or not (valid or float(place[0]) or float(place[2] or 0)):
            self._drop("fix", "the receiver had no fix")
        elif self._clock is None or self._clock == self._fixed_at or (not valid and self._clock == self._flagged_at):
            self._unused()
        else:
            values = {"latitude": _degrees(place[0], place[1], "NS"), "longitude": _degrees(place[2], place[3], "EW")}
            if valid:
                self._fixed_at = self._clock
            else:
                self._flagged_at = self._clock
            sigma = self._stated_sigma if self._time() - self._stated_at < _STALE else sigma
            self._send("fix", self._clock, {**values, "sigma": sigma, "valid": valid})

    def _heading(self, kind: str, cell: str, correction: float) -> bool:
        """Whether it was taken."""
        if not cell:
            self._drop("attitude", "the compass gave no heading")
            return False
        heading = math.radians((float(cell) + correction) % 360)
        if not self._is_best(kind):
            return False
        if self._now is not None:
            self._emit("attitude", self._now, heading=heading)
        elif len(self._untimed) < _MOST_WAITING:
            self._untimed.append(heading)
        else:
            self._drop("attitude", "no sentence in the file gives the time")
        return True

    def _tick(self, cell: str) -> float:
        if cell:
            before, seconds = self._clock, _seconds(cell)
            self._clock = seconds if before is None else seconds + _DAY * round((before - seconds) / _DAY)
            if before is None:
                self._heard_at = dict.fromkeys(self._heard_at, self._clock)
                self._early, self._untimed = self._untimed, []
            elif self._clock != before:
                self._interval = self._clock - before if self._clock > before else self._interval
                self._spread(before)
        return self._time()

    def _spread(self, since: float) -> None:
        gap = self._interval / max(len(self._untimed), 1)
        for number, heading in enumerate([*self._early, *self._untimed], -len(self._early)):
            self._send("attitude", since + (number + 0.5) * gap, {"heading": heading})
        self._early, self._untimed = [], []

    def _date(self, day: datetime) -> None:
        if self._clock is not None:
            self._midnight = day.replace(tzinfo=UTC).timestamp() - self._clock // _DAY * _DAY
            self._release()

    def _send(self, topic: str, clock: float, values: dict[str, Any]) -> None:
        if self._now is not None:
            self._emit(topic, self._now, **values)
            return
        self._undated.append((topic, clock, values))
        if self._midnight is not None or len(self._undated) >= _MOST_WAITING:
            self._release()

    def _release(self) -> None:
        if self._midnight is None and self._undated:
            self._midnight = 0.0
            self._ledger.warn("no RMC or ZDA sentence gives the date, so t counts from midnight UTC")
        for topic, clock, values in self._undated:
            self._emit(topic, (self._midnight or 0.0) + clock, **values)
        self._undated = []

    def finish(self) -> list[Event]:
        events = super().finish()
        if self._clock is not None:
            self._spread(self._clock)
            self._release()
        for number, heading in enumerate(self._untimed):
            self._emit("attitude", float(number), heading=heading)
        if self._untimed:
            self._ledger.warn("no sentence gives the time, so t only counts the headings: do not navigate on them")
        return events + self._taken()
