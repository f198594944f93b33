"""One table as one topic."""

import math
import re
from array import array
from bisect import bisect_right
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from leadline.errors import excerpt, suggest
from leadline.formats import plausibility
from leadline.formats.cells import cell_reader
from leadline.formats.columns import Origin, conversion, one_of
from leadline.formats.tables import midnight, numbers, units
from leadline.formats.tables.headings import split_unit
from leadline.formats.tables.table import Dialect, Row, Table
from leadline.formats.tables.text import tidy
from leadline.formats.timeline import Span, sane_span
from leadline.streams.estimates import MOUNTED
from leadline.streams.fields import Column, build, columns
from leadline.streams.ledger import Ledger
from leadline.streams.messages import Event, Fix, Floats, Message, Untyped

MAX_UNSORTED_CHARACTERS = 200_000_000
_PLACES = re.compile(r"(\d{1,6})(\s*-\s*(\d{0,6}))?")


class _Field(NamedTuple):
    column: Column
    place: int | slice
    unit: str
    read: Callable[[Any], Any]


class TableTopic:
    """Read twice: once for its times and angles, so that a fault shows before the run, then row by row.

    With no `origins`, the headings name the fields.
    """

    def __init__(
        self,
        topic: str,
        path: Path,
        message_type: type[Message],
        ledger: Ledger,
        origins: Mapping[str, Origin] | None = None,
        dialect: Dialect | None = None,
        enu: bool = False,
        selection: Mapping[str, tuple[str, ...]] | None = None,
    ) -> None:
        self.topic, self._type, self._ledger = topic, message_type, ledger
        self.span: Span | None = None
        self._unsorted_at = self._last_line = 0
        self._cut = self._time_of_day = False
        self._days: tuple[list[int], list[int]] | None = None
        """For times of day: the lines from which each of some days holds, and those days."""
        self._sane: Span = (-math.inf, math.inf)
        self._fields: dict[str, _Field] = {}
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
        self._selection: list[tuple[int | slice, Callable[[str], bool]]] = []
        if self._table.header:
            self._selection = [(self._index(column), one_of(values)) for column, values in (selection or {}).items()]
            self._bind(layout, self._own_names(layout) if origins is None else origins, enu)
            self._scan()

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
        mark = table.decimal_mark(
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
            self._fields[name] = _Field(column, index, unit, _chained(read, convert, isinstance(index, slice)))
        self._warn_of_mixed_units()

    def _with_hemisphere(self, index: int | slice) -> int | slice:
        """NMEA puts N, S, E or W in the next column."""
        with closing(self._table.rows()) as rows:
            after = {_text(cells, index + 1).strip() for _, cells in islice(rows, 200) if isinstance(index, int)} - {""}
        return slice(index, index + 2) if isinstance(index, int) and after and after <= {*"NSEW"} else index

    def _clock(self, index: int | slice, unit: str, mark: str | None) -> tuple[int | slice, Callable[[str], float]]:
        table = self._table
        with closing(table.rows()) as rows:
            sample = [_text(cells, index) for _, cells in islice(rows, 200)]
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

    def _value(self, field: _Field, row: Row) -> Any:
        """None for an empty cell."""
        line, cells = row
        cell = _text(cells, field.place)
        if tidy(cell).lower() in (numbers.MISSING if field.column.kind not in ("text", "any") else ("",)):
            return None
        try:
            return field.read(cells[field.place])
        except ValueError as error:
            if line == self._last_line and not self._table.ends_in_newline:
                self._cut = True
                return None
            raise self._table.error(line, f"{field.column.name} {excerpt(cell)} {error}") from None

    def _is_selected(self, cells: list[str]) -> bool:
        return all(matches(_text(cells, index)) for index, matches in self._selection)

    def _scan(self) -> None:
        table, clock = self._table, self._fields["t"]
        angle = next((f for n, f in self._fields.items() if n in ("heading", "bearing") and not f.unit), None)
        width = len(table.header)
        least = (
            1 + max(f.place for f in self._fields.values() if isinstance(f.place, int) and f.column.required)
            if isinstance(clock.place, int)
            else 1
        )
        short, times, lines, angles = 0, array("d"), array("q"), array("d")
        recent: deque[list[str]] = deque(maxlen=20)
        sample: list[Row] = []
        for row in table.rows():
            if short:
                raise table.error(short, f"this row has fewer than the header's {width} cells; complete or remove it")
            self._last_line, cells = row
            recent.append(cells)
            if len(cells) < least:
                short = row[0]
                continue
            if len(cells) > width and "".join(cells[width:]).strip():
                raise table.error(
                    row[0],
                    f"{len(cells)} cells under a header of {width}: is there a separator within a cell, such as a "
                    "decimal comma, or did two rows run together?",
                )
            if self._selection and not self._is_selected(cells):
                continue
            try:
                t, turned = clock.read(cells[clock.place]), angle.read(cells[angle.place]) if angle else 0.0
            except (ValueError, IndexError):
                t, turned = self._value(clock, row), angle and self._value(angle, row)
            if len(times) % (1 + len(sample) ** 2 // 1000) == 0 and len(sample) < 2000:  # ever thinner
                sample.append(row)
            if t is not None and math.isfinite(t):
                times.append(t)
                lines.append(row[0])
                angles.append(turned or 0.0)
        if self._selection and recent and not times:
            seen = ", ".join(dict.fromkeys(tidy(_text(cells, i)) for i, _ in self._selection for cells in recent))
            raise table.error(self._last_line, f"no row matches `where`: give values such as {excerpt(seen)}")
        self._cut = self._cut or (not table.ends_in_newline and bool(recent) and self._looks_cut(recent))
        kept = slice(-1 if self._cut and lines and lines[-1] == self._last_line else None)
        self._judge_times(np.array(times)[kept], np.array(lines)[kept])
        self._judge_flags(sample)
        self._judge_units([row for row in sample if row[0] != self._last_line or not self._cut])
        if angle and (found := plausibility.beyond_a_turn(angle.column.name, np.array(times), np.array(angles))):
            index, complaint, may_be_radians = found
            if not may_be_radians:
                raise table.error(lines[index], complaint)
            self._ledger.warn(f"{table.path.name}:{lines[index]}: {complaint}; it was taken as radians")

    def _looks_cut(self, recent: deque[list[str]]) -> bool:
        """Editors leave off the last newline too, so the row must also differ in form from all before it."""
        last, others = recent[-1], [cells[-1].strip() for cells in list(recent)[:-1]]
        if len(last) < len(self._table.header):
            return True
        cell = last[-1].strip()
        if not others or not all(others):
            return False
        if len({len(other.split()) for other in others}) == 1 and len(cell.split()) < len(others[0].split()):
            return True
        if all(re.search(r"[.,]\d", other) for other in others) and not re.search(r"[.,]\d", cell):
            # A few rows show no habit, so the number must have lost digits before its point too.
            wholes = [len(re.split("[.,]", one.lstrip("+-"))[0]) for one in (cell, *others)]
            if len(others) >= 3 or wholes[0] < min(wholes[1:]) or cell.endswith((".", ",")):
                return True
        if len(cell) < min(map(len, others)):
            self._ledger.warn(
                f"{self._table.path.name}:{self._last_line}: the last line may be cut short, but was read"
            )
        return False

    def _judge_times(self, times: Floats, lines: np.ndarray) -> None:
        if (days := midnight.days_of(times, self._time_of_day)).any():
            changes = np.flatnonzero(np.diff(days, prepend=-1))
            self._days, times = (lines[changes].tolist(), days[changes].tolist()), times + midnight.DAY * days
            self._time_of_day = True
            self._ledger.warn(f"{self._table.path.name}: its times pass midnight, and count on from the first day's")
        self._sane = sane_span(times)
        sane = (times >= self._sane[0]) & (times <= self._sane[1])
        times, lines = times[sane], lines[sane]
        if len(times):
            self.span = float(times.min()), float(times.max())
        if not (self._fields["t"].unit or self._time_of_day) and (complaint := plausibility.odd_clock(times)):
            raise self._table.error(int(lines[0]), complaint)
        if not len(backward := np.flatnonzero(np.diff(times) < 0)):
            return
        self._unsorted_at = line = int(lines[backward[0] + 1])
        if self._table.characters > MAX_UNSORTED_CHARACTERS:
            raise self._table.error(line, "time runs backwards, and the file is too large to sort here; sort it by t")
        self._ledger.warn(f"{self._table.path.name}:{line}: time runs backwards; the rows were sorted by t")

    def _judge_flags(self, sample: list[Row]) -> None:
        """Where some rows are vouched for, an empty cell is not. Where only bad rows are marked, it is."""
        if (flag := self._fields.get("valid")) and any(self._value(flag, row) for row in sample):
            self._if_empty["valid"] = False

    def _judge_units(self, sample: list[Row]) -> None:
        for name, field in self._fields.items():
            if name in plausibility.BOUNDED and not field.unit:
                values = [np.ravel(value) for row in sample if (value := self._value(field, row)) is not None]
                if values and (complaint := plausibility.out_of_bounds(name, np.concatenate(values))):
                    raise self._table.error(self._table.header_line or 1, complaint)

    def _selected_rows(self) -> Iterator[Row]:
        for row in self._table.rows():
            if self._is_selected(row[1]):
                yield row
            else:
                self._ledger.counts[f"{self.topic}.not selected"] += 1

    def _day_at(self, line: int) -> float:
        return midnight.DAY * self._days[1][max(bisect_right(self._days[0], line) - 1, 0)] if self._days else 0.0

    def _time_of(self, row: Row) -> float:
        t = self._value(self._fields["t"], row)
        return float(t + self._day_at(row[0])) if t is not None and t == t else math.inf

    def begin_a_day_later(self) -> None:
        lines, days = self._days or ([0], [0])
        self._days = lines, [day + 1 for day in days]
        self._sane = self._sane[0] + midnight.DAY, self._sane[1] + midnight.DAY
        self.span = self.span and (self.span[0] + midnight.DAY, self.span[1] + midnight.DAY)

    def events(self) -> Iterator[Event]:
        rows: Iterable[Row] = self._selected_rows() if self._selection else self._table.rows()
        if self._unsorted_at:
            rows = sorted(rows, key=self._time_of)
        topic, skipped, (earliest, latest) = self.topic, 0, self._sane
        readers = [(name, field.place, field.read) for name, field in self._fields.items()]
        for row in rows:
            line, cells = row
            try:
                values = {name: read(cells[index]) for name, index, read in readers if cells[index]}
            except (ValueError, IndexError):
                values = {n: value for n, f in self._fields.items() if (value := self._value(f, row)) is not None}
            try:
                if self._cut and line == self._last_line:
                    raise ValueError("the last line is cut short")
                if self._days and "t" in values:
                    values["t"] += self._day_at(line)
                values = self._if_empty | values if self._if_empty else values
                message = build(self._type, values | self._constants if self._constants else values)
                if not earliest <= message.t <= latest:
                    raise ValueError(f"its time, {message.t}, lies far from all the others")
            except ValueError as error:
                self._ledger.counts[f"{topic}.dropped"] += 1
                skipped += 1
                if skipped <= 3:
                    self._ledger.warn(f"{self._table.path.name}:{line}: the row was skipped: {error}")
            else:
                yield topic, message


def is_by_number(origins: Mapping[str, Origin] | None, selection: Iterable[str]) -> bool:
    named = [*(one.column for one in (origins or {}).values() if one.column), *selection]
    return origins is not None and all(map(_PLACES.fullmatch, named))


def share_midnight(tables: Sequence[TableTopic]) -> None:
    """A sensor that started just after midnight belongs with those that started before it."""
    timed = [(table, table.span) for table in tables if table.span]
    latest = max((span[0] for table, span in timed if table._time_of_day), default=-math.inf)
    passes = any(table._days for table, _ in timed)
    for table, span in timed:
        if (table._time_of_day or passes) and latest - midnight.DAY <= span[0] and span[1] < latest - midnight.DAY / 2:
            table.begin_a_day_later()


def _text(cells: list[str], index: int | slice) -> str:
    return " ".join(cells[index]) if isinstance(index, slice) else cells[index] if index < len(cells) else ""


def _chained(read: Callable[[str], Any], convert: units.Convert | None, joined: bool) -> Callable[[Any], Any]:
    whole = (lambda cells: read(" ".join(cells))) if joined else read
    return (lambda cell: convert(whole(cell))) if convert else whole
