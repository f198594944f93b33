"""From a column of someone's table, or a field of their ROS message, to a field of ours."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from leadline.formats.tables import numbers, units
from leadline.formats.tables.text import tidy

_AGAINST_ENU = ("starboard", "down", "depth", "turn", "turn_rate", "pitch", "bearing")


@dataclass(frozen=True)
class Origin:
    """Where a field's values are: a name, a number from 1, or a run such as 5-404. With no `column`, `value` holds."""

    column: str = ""
    unit: str = ""
    scale: float = 1.0
    offset: float = 0.0
    value: Any = None
    when: tuple[str, ...] = ()
    """For a flag: the values of the column for which it is set."""
    unless: tuple[str, ...] = ()
    """Or those for which it is not."""
    is_pressure: bool = False
    """It grows downwards whatever the axes, and is made a depth later."""

    @property
    def is_quality(self) -> bool:
        return bool(self.when or self.unless)


def one_of(values: Iterable[str]) -> Callable[[str], bool]:
    """Whatever the case, and however a number is written."""

    def plain(text: str) -> str | float:
        try:
            return float(text.replace(",", "."))
        except ValueError:
            return text.lower()

    wanted = set(map(plain, values))
    return lambda cell: plain(tidy(cell)) in wanted


def _flag(origin: Origin) -> units.Convert:
    """A quality that is missing vouches for nothing."""
    is_listed = one_of(origin.when or origin.unless)
    missing = numbers.MISSING | {"nan"}
    return lambda value: tidy(str(value)).lower() not in missing and is_listed(str(value)) == bool(origin.when)


def conversion(field: str, owner: type, origin: Origin, unit: str, enu: bool) -> units.Convert | None:
    """Scale and offset, then the unit, then the axes. None if nothing changes. Raises ValueError for a wrong unit."""
    if origin.is_quality:
        return _flag(origin)
    steps: list[Callable[[Any], Any]] = []
    if (origin.scale, origin.offset) != (1.0, 0.0):
        steps.append(lambda value: value * origin.scale + origin.offset)
    if unit and (to_si := units.converter(unit, units.quantity_of(field, owner.__name__))):
        steps.append(to_si)
    if enu and field in _AGAINST_ENU and not origin.is_pressure:
        steps.append(lambda value: 0.0 - value)
    if enu and field == "heading":
        steps.append(lambda yaw: (math.pi / 2 - yaw) % math.tau)

    def convert(value: Any) -> Any:
        for step in steps:
            value = step(value)
        return value

    return convert if steps else None
