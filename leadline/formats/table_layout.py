"""Matching a table's columns to a message's fields, with their units."""

import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from leadline.errors import excerpt, suggest
from leadline.formats.cells import cell_reader
from leadline.formats.columns import Origin, conversion, one_of
from leadline.formats.tables import numbers, units
from leadline.formats.tables.headings import split_unit
from leadline.formats.tables.table import Dialect, Table
from leadline.streams.estimates import MOUNTED
from leadline.streams.fields import Column, columns
from leadline.streams.ledger import Ledger
from leadline.streams.messages import Fix, Message, Untyped

_PLACES = re.compile(r"(\d{1,6})(\s*-\s*(\d{0,6}))?")


class Field(NamedTuple):
    column: Column
    place: int | slice
    unit: str
    read: Callable[[Any], Any]
    in_bulk: units.Convert | None
    """What makes values of a whole column of numbers, where they need no reading one by one."""


class Layout:
    """Which cells give which field. With no `origins`, the headings name the fields."""

    def __init__(
        self,
        path: Path,
        message_type: type[Message],
        ledger: Ledger,
        origins: Mapping[str, Origin] | None = None,
        dialect: Dialect | None = None,
        enu: bool = False,
        selection: Mapping[str, tuple[str, ...]] | None = None,
    ) -> None:
        self._type, self._ledger, self._time_of_day = message_type, ledger, False
        self._fields: dict[str, Field] = {}
        self._constants = {name: one.value for name, one in (origins or {}).items() if not one.column}
        self._if_empty = {name: False for name, one in (origins or {}).items() if one.is_quality}
        layout = {column.name: column for column in columns(message_type)}
        self._selecting = [column.lower() for column in selection or () if not _PLACES.fullmatch(column)]
        if origins is not None:
            named = [one.column.lower() for one in origins.values() if one.column and not _PLACES.fullmatch(one.column)]
            named += self._selecting
            self._table = Table(path, list(dict.fromkeys(named)), (), dialect)
        else:
            required = ["t"] if message_type is Untyped else [name for name in layout if layout[name].required]
            required = list(dict.fromkeys([*required, *self._selecting]))
            self._table = Table(path, required, () if message_type is Untyped else layout, dialect)
        if origins is None and message_type in MOUNTED and "arm_forward" in self._table.header:
            self._type = MOUNTED[message_type]
            layout = {column.name: column for column in columns(self._type)}
        if message_type is Untyped:
            names = filter(None, origins or self._table.header)
            layout = {name: Column(name, "float" if name == "t" else "any", name == "t", True) for name in names}
        self._mark: str | None = None
        self._selection: list[tuple[int | slice, Callable[[str], bool]]] = []
        if self._table.header:
            self._selection = [(self._index(column), one_of(values)) for column, values in (selection or {}).items()]
            self._bind(layout, self._own_names(layout) if origins is None else origins, enu)

    def _own_names(self, layout: Mapping[str, Column]) -> dict[str, Origin]:
        table = self._table
        if issubclass(self._type, Fix) and not any(
            {*pair} <= {*table.header} for pair in (("north", "east"), ("latitude", "longitude"))
        ):
            raise table.error(table.header_line, "a fix needs the columns north and east, or latitude and longitude")
        if unknown := [
            name
            for name in table.header
            if name and name not in layout and name not in ("date", "ns", "ew", "n/s", "e/w", *self._selecting)
        ]:
            more = f", nor were {excerpt(', '.join(unknown[1:]))}" if unknown[1:] else ""
            remedy = suggest(unknown[0], layout)
            self._ledger.warn(f"{table.path.name}: the column {excerpt(unknown[0])} was not read{more}: {remedy}")
        return {name: Origin(str(table.header.index(name) + 1)) for name in layout if name in table.header}

    def _index(self, column: str) -> int | slice:
        table = self._table
        if not (found := _PLACES.fullmatch(column)):
            return table.header.index(column.lower())
        if not 1 <= int(found[1]) <= len(table.header):
            raise table.error(
                table.header_line or 1, f"there is no column {column}: they run from 1 to {len(table.header)}"
            )
        return slice(int(found[1]) - 1, int(found[3]) if found[3] else None) if found[2] else int(found[1]) - 1

    def _bind(self, layout: Mapping[str, Column], origins: Mapping[str, Origin], enu: bool) -> None:
        table = self._table
        indices = {name: self._index(origin.column) for name, origin in origins.items() if origin.column}
        mark = self._mark = table.decimal_mark(
            [
                i if isinstance(i, int) else i.start
                for n, i in indices.items()
                if layout[n].kind == "float" or isinstance(i, slice)
            ]
        )
        for name, index in indices.items():
            column, origin = layout[name], origins[name]
            heading = table.headings[index if isinstance(index, int) else index.start]
            unit = origin.unit or heading.unit or (split_unit(heading.written)[1] if column.kind != "any" else "")
            unit = unit if column.kind in ("float", "floats") else ""
            try:
                if name == "t":
                    index, read = self._clock(index, unit, mark)
                    convert = conversion(name, self._type, origin, "", False)
                else:
                    convert = conversion(name, self._type, origin, unit, enu)
                    read = cell_reader("text" if origin.is_quality else column.kind, mark, convert is not None)
                    if name in ("latitude", "longitude"):
                        index, read = self._with_hemisphere(index), numbers.with_hemisphere(read)
            except ValueError as error:
                raise table.error(table.header_line or 1, f"{name}: {error}") from None
            is_number = read is numbers.read_seconds if name == "t" else column.kind == "float"
            in_bulk = (convert or np.asarray) if is_number and name not in ("latitude", "longitude") else None
            self._fields[name] = Field(column, index, unit, _chained(read, convert, isinstance(index, slice)), in_bulk)
        self._warn_of_mixed_units()

    def _with_hemisphere(self, index: int | slice) -> int | slice:
        """NMEA puts N, S, E or W in the next column."""
        with closing(self._table.rows()) as rows:
            after = {text_of(cells, index + 1).strip() for _, cells in islice(rows, 200) if isinstance(index, int)} - {
                ""
            }
        return slice(index, index + 2) if isinstance(index, int) and after and after <= {*"NSEW"} else index

    def _clock(self, index: int | slice, unit: str, mark: str | None) -> tuple[int | slice, Callable[[str], float]]:
        table = self._table
        with closing(table.rows()) as rows:
            sample = [text_of(cells, index) for _, cells in islice(rows, 200)]
        layout = table.dialect.time_format
        self._time_of_day = not re.search("%[dj]", layout) if layout else any(map(numbers.is_time_of_day, sample[:3]))
        if self._time_of_day and not layout and isinstance(index, int) and "date" in table.header:
            date = table.header.index("date")
            index, self._time_of_day = (
                slice(date, index + 1 if index > date else index - 1 if index else None, index - date),
                False,
            )
        return index, numbers.time_reader(sample, unit, mark, table.dialect.time_format)

    def _warn_of_mixed_units(self) -> None:
        quantities = {name: units.quantity_of(name, self._type.__name__) for name in self._fields if name != "t"}
        for name, quantity in quantities.items():
            unit = self._fields[name].unit
            bare = [other for other, same in quantities.items() if same == quantity and not self._fields[other].unit]
            if quantity and unit and bare and units.factor_of(unit, quantity) != 1:
                self._ledger.warn(
                    f"{self._table.path.name}: {name} is in {unit}, but {', '.join(bare)} names no unit and was "
                    f"taken as SI; write {bare[0]} ({unit}) if that is wrong"
                )
                return


def is_by_number(origins: Mapping[str, Origin] | None, selection: Iterable[str]) -> bool:
    named = [*(one.column for one in (origins or {}).values() if one.column), *selection]
    return origins is not None and all(map(_PLACES.fullmatch, named))


def text_of(cells: list[str], index: int | slice) -> str:
    return " ".join(cells[index]) if isinstance(index, slice) else cells[index] if index < len(cells) else ""


def _chained(read: Callable[[str], Any], convert: units.Convert | None, joined: bool) -> Callable[[Any], Any]:
    whole = (lambda cells: read(" ".join(cells))) if joined else read
    return (lambda cell: convert(whole(cell))) if convert else whole
