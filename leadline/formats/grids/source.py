"""A grid as it was opened, and what its file says of its axes and values."""

import re
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from leadline.errors import excerpt
from leadline.formats.tables import units
from leadline.streams.messages import Floats

Vertical = Literal["auto", "elevation", "depth"]
_OFF_THE_LATTICE = 0.25  # of a cell
_UNSTATED = ("", "z", "user_z_unit", "unknown", "unspecified", "none", "1")
_US_FOOT = 1200 / 3937
_MORE_LENGTHS = dict.fromkeys(("ftus", "usft", "footus", "ussurveyfeet", "ussurveyfoot", "surveyfeet"), _US_FOOT)
_MORE_LENGTHS |= {"internationalfoot": 0.3048, "internationalfeet": 0.3048, "fm": 1.8288, "ftm": 1.8288}


@dataclass
class GridSource:
    dataset: Any
    transform: Any
    crs: str | None
    unit: str = ""
    """Of its values."""
    vertical: Vertical = "auto"
    notes: list[str] = field(default_factory=list)


def metres_in(unit: str) -> float:
    """Raises ValueError for a unit that is not known. A datum may follow it, as in `feet MLLW`."""
    from pyproj.database import get_units_map

    def key(name: str) -> str:
        return re.sub(r"[^a-z0-9]", "", name.lower())

    if unit.strip().lower() in _UNSTATED:
        return 1.0
    known = units.FACTORS["length"] | _MORE_LENGTHS
    for one in get_units_map(category="linear").values():
        for name in filter(None, (one.name, one.name + "s", one.name.replace("metre", "meters"), one.proj_short_name)):
            known.setdefault(key(name), one.conv_factor)
    words = re.sub(r"\b(depth|elevation|height)s?( in)?\b", "", unit.lower()).split()[:8]
    if bracketed := re.fullmatch(r"[^(\[]*[(\[]([^(\[]+)[)\]]", unit):
        words += [] if key(words[0] if words else "") in known else [bracketed[1]]
        words = words if key(words[0] if words else "") in known else words[-1:]
    for count in range(len(words), 0, -1):
        if (name := key("".join(words[:count]))) in known:
            return known[name]
    raise ValueError(f"its values are in {excerpt(unit)}, which is no known unit of length")


def lattice(values: Floats) -> tuple[float, float, np.ndarray]:
    """The first line, the spacing and each value's line, of coordinates that were perhaps rounded.

    Raises ValueError if they lie on no evenly spaced lines.
    """
    lines, which = np.unique(values, return_inverse=True)
    if len(lines) < 2 or not np.isfinite(lines).all():
        raise ValueError("it holds no grid of at least 2 by 2 cells")
    gaps = np.diff(lines)
    usual = float(np.quantile(gaps, 0.5, method="lower"))
    spacing = gaps[(gaps > 0.45 * usual) & (gaps < 1.6 * usual)].mean()
    numbers = np.concatenate([[0], np.cumsum(np.round(gaps / spacing))])
    spacing, first = np.polyfit(numbers, lines - lines[0], 1)
    if abs(first + spacing * numbers - (lines - lines[0])).max() > _OFF_THE_LATTICE * spacing:
        raise ValueError("its points do not lie on a regular grid")
    return float(lines[0] + first), float(spacing), numbers.astype(np.int64)[which]
