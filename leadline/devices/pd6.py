"""PD6, the text that Teledyne's DVLs and their imitators write."""

import math
import re
from datetime import UTC, datetime
from typing import Any, Literal

from msgspec import Struct

from leadline.devices.parser import LineParser
from leadline.navigation.geometry import rotation
from leadline.streams.ledger import Ledger
from leadline.streams.messages import Attitude, Depth, Dvl

# There is no checksum, so a line must have exactly its form.
_NUMBER = rb", *[+-]?\d{1,9}(?:\.\d{1,4})? *"
_FORMS = {
    b"SA": re.compile(_NUMBER * 3),
    b"TS": re.compile(rb",\d{14}" + _NUMBER * 4 + rb",[ \w]+"),
    **dict.fromkeys((b"BI", b"WI"), re.compile(_NUMBER * 4 + b",[AV]")),
    **dict.fromkeys((b"BS", b"WS", b"BE", b"WE"), re.compile(_NUMBER * 3 + b",[AV]")),
}
_BAD = -32768


class Pd6(LineParser):
    """Teledyne's ship axes point to starboard, forward and up. Water Linked's instrument axes are ours.

    Water Linked leaves salinity, temperature and depth at zero, which tells the two apart.
    """

    class Options(Struct):
        vendor: Literal["auto", "teledyne", "waterlinked"] = "auto"
        water_track: bool = False

    topics = {"dvl": Dvl, "attitude": Attitude, "depth": Depth}

    def __init__(self, ledger: Ledger, options: Any = None) -> None:
        super().__init__(ledger, options)
        self._t: float | None = None
        self._vendor = self._options.vendor
        self._angles: list[float] = []
        self._water: list[float] | None = None
        self._instrument: list[float] | None = None
        self._level_R_body, self._levelled = rotation(0.0, 0.0, 0.0), 0.0

    def _line(self, line: bytes) -> None:
        kind = line[1:3]
        if not re.match(rb":[A-Z]{2},", line) or (kind in _FORMS and not _FORMS[kind].fullmatch(line, 3)):
            raise ValueError
        cells = line.decode().split(",")[1:]
        if kind == b"SA":
            self._angles, self._t = [math.radians(float(cell)) for cell in cells], None
        elif kind == b"TS":
            self._begin(cells[0], *map(float, cells[1:4]))
        elif kind == b"WS" and self._options.water_track:
            self._water = _velocity(cells)
        elif kind == (b"BI" if self._vendor == "waterlinked" else b"BS"):
            self._bottom(_velocity(cells))
        elif kind == b"BI":
            self._instrument = _velocity(cells)
        else:
            self._unused()

    def _begin(self, stamp: str, salinity: float, temperature: float, depth: float) -> None:
        self._t = self._now
        if self._t is None:
            self._t = (
                datetime.strptime(stamp[:12], "%y%m%d%H%M%S").replace(tzinfo=UTC).timestamp() + int(stamp[12:]) / 100
            )
        if self._options.vendor == "auto":
            self._vendor = "teledyne" if salinity or temperature or depth or any(self._angles) else "waterlinked"
        pitch, roll, heading = self._angles or (0.0, 0.0, 0.0)
        self._level_R_body, self._instrument = rotation(roll, pitch, 0.0), None
        if self._angles and self._vendor == "teledyne" and self._has_compass(heading):
            self._emit("attitude", self._t, heading=heading, roll=roll, pitch=pitch)
        if self._vendor == "teledyne":
            self._emit("depth", self._t, depth=depth)
        self._angles, self._water = [], None

    def _bottom(self, velocity: list[float] | None) -> None:
        t, self._t = self._t if self._now is None else self._now, None
        if t is None or self._vendor == "auto":
            self._drop("dvl", "its :TS line is missing")
            return
        reference = "water" if velocity is None and self._water else "bottom"
        velocity, self._water = velocity or self._water, None
        x, y, z = velocity or (0.0, 0.0, 0.0)
        forward, starboard, down = (x, y, z) if self._vendor == "waterlinked" else (y, x, 0.0 - z)
        if velocity and self._vendor == "teledyne":
            forward, starboard, down = self._in_the_body([forward, starboard, down])
        self._emit("dvl", t, forward=forward, starboard=starboard, down=down, valid=bool(velocity), reference=reference)

    def _in_the_body(self, ship: list[float]) -> list[float]:
        """By default (EX) Teledyne levels :BS with the tilts of :SA. The mast's part of :BI shows whether it did."""
        tilted: list[float] = (self._level_R_body.T @ ship).tolist()
        if self._instrument:
            mast = abs(self._instrument[2])
            self._levelled += (abs(ship[2]) - mast) ** 2 - (abs(tilted[2]) - mast) ** 2
        return tilted if self._levelled > 0 else ship


def _velocity(cells: list[str]) -> list[float] | None:
    values = [float(cell) for cell in cells[:3]]
    return [value / 1000 for value in values] if cells[-1] == "A" and _BAD not in values else None
