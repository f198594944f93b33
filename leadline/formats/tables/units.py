"""Units, as headings and mapping files name them."""

import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from leadline.errors import excerpt

Convert = Callable[[Any], Any]

_LENGTHS = {
    "m metre metres meter meters": 1.0,
    "mm": 1e-3,
    "cm": 0.01,
    "dm": 0.1,
    "km": 1000.0,
    "ft feet foot": 0.3048,
    "in inch inches": 0.0254,
    "yd yards": 0.9144,
    "fathom fathoms": 1.8288,
    "nmi": 1852.0,
}
_ANGLES = {
    "rad rads radian radians": 1.0,
    "mrad": 1e-3,
    "deg degs degree degrees ° º degt °t": math.pi / 180,
    "cdeg": math.pi / 18000,
    "gon gradian gradians": math.pi / 200,
}
_TIMES = {"s sec secs second seconds": 1.0, "ms msec millis": 1e-3, "us µs μs usec micros": 1e-6, "ns nsec nanos": 1e-9}


def _spelled(factors: dict[str, float], *endings: str) -> dict[str, float]:
    return {name + end: factor for names, factor in factors.items() for name in names.split() for end in endings}


_PER_SECOND = ("/s", "/sec", "ps", "_per_s", "_s", "s-1")
FACTORS = {
    "time": _spelled(_TIMES | {"min": 60.0, "h": 3600.0}, ""),
    "length": _spelled(_LENGTHS, ""),
    "angle": _spelled(_ANGLES, ""),
    "speed": _spelled(_LENGTHS, *_PER_SECOND)
    | _spelled({"ms": 1.0, "fps": 0.3048, "kn kt kts knot knots": 1852 / 3600, "km/h kmh kph": 1 / 3.6}, ""),
    "turn rate": _spelled(_ANGLES, *_PER_SECOND) | _spelled({"dps": math.pi / 180, "deg/min": math.pi / 10800}, ""),
    "position": _spelled({"deg degree degrees ° º dd": 1.0, "rad": 180 / math.pi, "dege7": 1e-7, "ddmm": math.nan}, ""),
}
DECIBARS = {"dbar": 1.0, "bar": 10.0, "mbar": 0.01, "hpa": 0.01, "kpa": 0.1, "pa": 1e-4, "psi": 0.6894757293168}
"""In each unit of pressure. It takes a mapping file to make a depth of one."""
CLOCK_NAMES = ("utc", "unix", "epoch", "iso", "iso8601")
_QUANTITIES = {
    "time": "t tof",
    "length": "north east depth height range ranges bin_size true_range forward starboard",
    "angle": "heading roll pitch turn sigma_turn bearing angles tilts",
    "turn rate": "turn_rate",
    "position": "latitude longitude",
}
_SIGMA_OF = {"Attitude": "angle", "Tof": "time"} | dict.fromkeys(
    ("Odometry", "Depth", "Fix", "BeaconFix", "Range", "Multibeam", "Beacon"), "length"
)


def quantity_of(field: str, owner: str) -> str | None:
    """What a field of the message type named `owner` measures, if that is known."""
    if owner == "Dvl" and field in ("forward", "starboard", "down", "sigma"):
        return "speed"
    if field == "sigma":
        return _SIGMA_OF.get(owner)
    return next((quantity for quantity, fields in _QUANTITIES.items() if field in fields.split()), None)


def _plain(unit: str) -> str:
    return re.sub(r"[\s^]", "", unit.lower())


def is_unit(text: str) -> bool:
    return _plain(text) in CLOCK_NAMES or any(_plain(text) in factors for factors in FACTORS.values())


def factor_of(unit: str, quantity: str | None) -> float:
    """Raises ValueError for a unit that is unknown, or of another quantity."""
    for factors in [FACTORS[quantity]] if quantity else FACTORS.values():
        if _plain(unit) in factors:
            return factors[_plain(unit)]
    if quantity is None:
        raise ValueError(f"{excerpt(unit)} is no known unit: remove it from the heading")
    if quantity == "length" and _plain(unit) in DECIBARS:
        raise ValueError(
            f"{excerpt(unit)} is no unit of length. A mapping file can read a pressure as the topic depth, by "
            f"`columns: {{t: 1, depth: 2 ({_plain(unit)})}}` with `surface: gauge`"
        )
    first_names = {factor: name for name, factor in reversed(FACTORS[quantity].items())}
    raise ValueError(f"{excerpt(unit)} is no unit of {quantity}: use {', '.join(reversed(first_names.values()))}")


def _from_minutes(value: float) -> float:
    degrees, minutes = divmod(abs(value), 100)
    return math.copysign(degrees + minutes / 60, value) if minutes < 60 else math.nan


def converter(unit: str, quantity: str | None) -> Convert | None:
    """To SI, or for a position to degrees. None if the unit is that already."""
    factor = factor_of(unit, quantity)
    if math.isnan(factor):
        return _from_minutes
    if factor < 1 and np.isclose(divisor := round(1 / factor), 1 / factor, rtol=1e-12, atol=0):
        return lambda value: value / divisor  # 7 / 100 is 0.07, which 7 * 0.01 is not
    return None if factor == 1 else lambda value: value * factor
