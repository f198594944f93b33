"""A table that is read whole, column by column: beacons, a calibration, a track."""

import math
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

from leadline.errors import LogError, excerpt
from leadline.formats.tables import numbers, units
from leadline.formats.tables.table import Table
from leadline.formats.tables.text import is_undecoded, tidy, unquoted

MAX_BYTES = 20 * 2**20
UNKNOWN_CODE_PAGE = "is in an unknown code page: save the file as CSV UTF-8"


class Sheet:
    """The columns `required`, and those of `optional` that the file has. Other columns are not looked at."""

    def __init__(
        self,
        path: Path,
        required: Sequence[str],
        optional: Collection[str] = (),
        text: Collection[str] = (),
        max_bytes: float = MAX_BYTES,
    ) -> None:
        """All columns but those in `text` hold numbers."""
        if not path.is_file():
            raise LogError(f"there is no file {path}")
        if path.stat().st_size > max_bytes:
            raise LogError(f"{path} is over the limit of {max_bytes / 2**20:.0f} MiB")
        self._table = table = Table(path, required, optional)
        self.error, header = table.error, table.header
        indices = {name: header.index(name) for name in (*required, *optional) if name in header}
        unnamed = [index for index, name in enumerate(header) if index and not name]
        least = max((index + 1 for index, name in enumerate(header) if name), default=0)
        self.lines: list[int] = []
        self._cells: dict[str, list[str]] = {name: [] for name in indices}
        for line, row in table.rows():
            if len(row) < least or "".join(row[len(header) :]).strip():
                raise self.error(line, f"{len(row)} cells lie under {len(header)} headings: give each row one for each")
            if any(row[index].strip() for index in unnamed if index < len(row)):
                raise self.error(line, "a cell has no heading: name its column, or remove it")
            self.lines.append(line)
            for name, index in indices.items():
                self._cells[name].append(tidy(row[index]))
        self._mark = table.decimal_mark([index for name, index in indices.items() if name not in text])

    def __contains__(self, name: str) -> bool:
        return name in self._cells

    def _column(self, name: str) -> Iterator[tuple[int, str]]:
        return zip(self.lines, self._cells.get(name, [""] * len(self.lines)), strict=True)

    def _unit(self, name: str) -> str:
        return self._table.headings[self._table.header.index(name)].unit if name in self else ""

    def texts(self, name: str) -> list[str]:
        for line, cell in self._column(name):
            if is_undecoded(cell):
                raise self.error(line, f"{name} {UNKNOWN_CODE_PAGE}")
        return [unquoted(cell) for _, cell in self._column(name)]

    def numbers(self, name: str, otherwise: float | None = None, least: float = -1e8, most: float = 1e8) -> list[float]:
        """In SI. An empty cell or a missing column gives `otherwise`, or without that is an error."""
        unit, found = self._unit(name), []
        try:
            read = numbers.time_reader(self._cells.get(name, [])[:200], unit, self._mark, None) if name == "t" else None
            convert = units.converter(unit, units.quantity_of(name, "Beacon")) if unit and not read else None
        except ValueError as error:
            raise self.error(self._table.header_line, f"{name}: {error}") from None
        for line, cell in self._column(name):
            if otherwise is not None and cell.lower() in numbers.MISSING:
                found.append(otherwise)
                continue
            try:
                numbers.refuse_if_rounded(cell)
                value = read(cell) if read else float(numbers.plain(cell, self._mark))
                value = convert(value) if convert else value
                if not (math.isfinite(value) and (read or least <= value <= most)):
                    raise ValueError(f"is not a plain number from {least:g} to {most:g}")
            except ValueError as error:
                raise self.error(line, f"{name} {excerpt(cell)} {error}") from None
            found.append(value)
        return found
