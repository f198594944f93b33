"""Numbers and times, however a locale writes them. Each function raises ValueError with the remedy."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from datetime import UTC, datetime

from leadline.errors import excerpt
from leadline.formats.tables import units
from leadline.formats.tables.text import tidy

MISSING = frozenset({"", "-", "na", "n/a", "#n/a", "null", "none", "<na>", "nat", "\\n"})
_GROUPED = r"[+-]?[1-9]\d{{0,2}}(?:[{}]\d{{3}})+"
_ANY_GROUPS = re.compile(_GROUPED.format("., '\u202f\u2009\u2019"))
_LAST_MARK = re.compile(r"[+-]?[\d., '\u202f\u2009\u2019]*([.,])\d*(?:[eE][+-]?\d+)?")
_PLAIN = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|nan|inf)", re.ASCII | re.IGNORECASE)
_ROUNDED = re.compile(r"[+-]?\d([.,]\d{1,5})?E\+(0[5-9]|1\d)")
_TIME_OF_DAY = re.compile(r"(\d+):([0-5]\d):([0-5]\d(?:[.,]\d+)?)")
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d)[-/.](\d\d)[T _]+(\d?\d)(:.*?)\s*(Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?", re.I)
_EPOCHS = ((3e17, -9), (3e14, -6), (3e11, -3))  # from 1979 on; as seconds, these would be absurd


def _signed(cell: str) -> str:
    return tidy(cell).replace("\u2212", "-")


def proven_mark(cells: Iterable[str]) -> str | None:
    """The mark that some number shows to be the decimal one, since it cannot be grouping thousands."""
    proven = {
        found[1]
        for cell in map(_signed, cells)
        if len(cell) < 64
        and (found := _LAST_MARK.fullmatch(cell))
        and not re.fullmatch(_GROUPED.format(found[1]), cell)
    }
    if len(proven) > 1:
        raise ValueError("the numbers have both decimal points and decimal commas: use one kind")
    return proven.pop() if proven else None


def plain(cell: str, mark: str | None) -> str:
    """The number as Python writes it. With no `mark`, it must need none."""
    cell = _signed(cell)
    if mark is None and _ANY_GROUPS.fullmatch(cell) and re.search("[.,]", cell):
        raise ValueError("may hold decimals or thousands: write it with four decimals, or give `decimal` in a mapping")
    whole, point, rest = cell.partition(mark or ".")
    if _ANY_GROUPS.fullmatch(whole):
        whole = re.sub(r"[^\d-]", "", whole)
    elif "." in whole:
        raise ValueError("has a decimal point where the other numbers have a comma: use one kind")
    if not _PLAIN.fullmatch(number := f"{whole}.{rest}" if point else whole):
        raise ValueError(f"is not a plain number, such as 12{mark or '.'}5")
    return number


def refuse_if_rounded(cell: str) -> None:
    if _ROUNDED.fullmatch(cell.strip()):
        raise ValueError("was rounded by a spreadsheet: format the column as a number, and save it again")


def is_time_of_day(cell: str) -> bool:
    return _TIME_OF_DAY.fullmatch(tidy(cell)) is not None


def from_date(cell: str, layout: str | None = None, east_of_utc: float = 0.0) -> float:
    """Unix seconds, or for a time with no date seconds of the day. `east_of_utc` serves where it names no zone."""
    cell = tidy(cell)
    if not layout and (found := _TIME_OF_DAY.fullmatch(cell)):
        return 3600 * int(found[1]) + 60 * int(found[2]) + float(found[3].replace(",", ".")) - east_of_utc
    if not layout and (found := _YEAR_FIRST.fullmatch(cell[:64])):
        zone = "" if not found[6] else found[6] if found[6][0] in "+-" else "Z"
        cell = f"{found[1]}-{found[2]}-{found[3]}T{found[4]:0>2}{found[5]}{zone}"
    try:
        moment = datetime.strptime(cell, layout) if layout else datetime.fromisoformat(cell)
    except (ValueError, re.error):
        if layout:
            raise ValueError(f"does not fit the time_format {layout}") from None
        if re.match(r"\d\d?[-/.]\d\d?[-/.]\d{2,4}\b", cell):
            raise ValueError(
                "may have the day or the month first: write 2024-03-12 10:00:00, or give `time_format` in a mapping"
            ) from None
        raise ValueError("is neither seconds nor an ISO date, such as 2024-03-12 10:00:00.5") from None
    if layout and not re.search("%[dj]", layout):
        moment = moment.replace(1970, 1, 1)
    return moment.timestamp() if moment.tzinfo else moment.replace(tzinfo=UTC).timestamp() - east_of_utc


def _zone(unit: str) -> float:
    if found := re.fullmatch(r"(?:utc|gmt)? ?([+-])(\d\d?):?(\d\d)?", unit.lower()):
        return float(found[1] + "60") * (60 * int(found[2]) + int(found[3] or 0))
    if unit and not (units.is_unit(unit) or re.match(r"gmt|z$|iso|yy|hh", unit.lower())):
        raise ValueError(f"the zone {excerpt(unit)} is not known: write it as UTC, or as in UTC+2")
    return 0.0


def with_hemisphere(read: Callable[[str], float]) -> Callable[[str], float]:
    """For 42.2 S as well as -42.2."""

    def signed(cell: str) -> float:
        cell = tidy(cell)
        if len(cell) > 1 and cell[-1] in "NSEW" and cell[0] != "-":
            return read(cell[:-1].rstrip("° ")) * (-1 if cell[-1] in "SW" else 1)
        return read(cell.rstrip("°"))

    return signed


def read_seconds(cell: str) -> float:
    """With a decimal point."""
    if "E" in cell:
        refuse_if_rounded(cell)
    try:
        return float(cell)
    except ValueError:
        return float(plain(cell, "."))


def time_reader(sample: Sequence[str], unit: str, mark: str | None, layout: str | None) -> Callable[[str], float]:
    """The function that gives a column's cells as seconds. With no unit, the size of an epoch tells it."""
    numbers = []
    for cell in sample:
        try:
            numbers.append(abs(float(plain(cell, mark or "."))))
        except ValueError:
            continue
    if layout or sum(":" in cell for cell in sample) > len(numbers):
        east_of_utc = _zone(unit)
        return lambda cell: from_date(cell, layout, east_of_utc)
    if named := [word for word in unit.lower().split() if word not in units.CLOCK_NAMES]:
        factor = units.factor_of(" ".join(named), "time")
    else:
        usual = sorted(numbers)[len(numbers) // 2] if numbers else 0.0
        if 1.9e13 < usual < 2.2e13 or 1.9e16 < usual < 2.2e16:
            raise ValueError("these look like dates written as one number: give `time_format` in a mapping file")
        factor = 10.0 ** next((power for least, power in _EPOCHS if usual >= least), 0)
    exponent = f"e{round(math.log10(factor))}" if factor < 1 else ""

    def read(cell: str) -> float:
        refuse_if_rounded(cell)
        number = cell if cell.isdecimal() else plain(cell, mark)
        # Moving the point in the text keeps every digit that a float can hold.
        return float(number + exponent) if exponent and number.lstrip("-.0123456789") == "" else float(number) * factor

    return read_seconds if factor == 1 and mark == "." else read
