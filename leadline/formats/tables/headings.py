"""Which column a heading names, and in what unit."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from leadline.formats.tables.text import tidy
from leadline.formats.tables.units import is_unit

_OTHER_NAMES = {
    "t": "time timestamp stamp datetime epoch unixtime utc",
    "latitude": "lat",
    "longitude": "lon lng long",
    "north": "northing",
    "east": "easting",
}
_MEANT = {other: name for name, others in _OTHER_NAMES.items() for other in others.split()}
_BRACKETS = re.compile(r"([^(\[]+)[(\[]([^(\[]*)[)\]]")


class Heading(NamedTuple):
    name: str
    unit: str
    written: str


def _key(name: str) -> str:
    return re.sub(r"[\s_-]", "", name.lower())


def split_unit(text: str) -> tuple[str, str]:
    """`heading (deg)` as its name and its unit."""
    found = _BRACKETS.fullmatch(text)
    return (found[1].strip(), found[2].strip()) if found else (text, "")


def headings(cells: Sequence[str], known: Collection[str]) -> list[Heading]:
    """Each cell under its known name, or else in lower case. A field's own name beats `time` or `lat`."""
    written = [tidy(cell).lstrip("#% ") for cell in cells]
    names = {_key(name): name for name in known}
    found = [_heading(text, names) for text in written]
    taken = {heading.name for heading in found}
    others = {other: name for other, name in _MEANT.items() if name in known and name not in taken}
    return [heading if heading.name in known else _heading(heading.written, others) for heading in found]


def _heading(written: str, names: dict[str, str]) -> Heading:
    splits = [(written, ""), split_unit(written)] if len(written) <= 128 else []
    for gap in re.finditer(r"[_/ ,]+(in )?", written if splits else ""):
        if is_unit(written[gap.end() :]):
            splits.append((written[: gap.start()], written[gap.end() :]))
    name, unit = next(((names[_key(name)], unit) for name, unit in splits if _key(name) in names), (None, ""))
    return Heading(name or written.lower(), unit, written)
