"""One table as one topic."""

import math
import re
from array import array
from bisect import bisect_right
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, islice, repeat
from pathlib import Path
from typing import Any

import numpy as np

from leadline.errors import excerpt
from leadline.formats import plausibility
from leadline.formats.columns import Origin
from leadline.formats.table_blocks import BlockReader, Columns
from leadline.formats.table_layout import Field, Layout, text_of
from leadline.formats.tables import midnight, numbers
from leadline.formats.tables.table import Block, Dialect, Row
from leadline.formats.tables.text import tidy
from leadline.formats.timeline import Span, sane_span
from leadline.streams.fields import build
from leadline.streams.ledger import Ledger
from leadline.streams.messages import Event, Floats, Message, Untyped

MAX_UNSORTED_CHARACTERS = 200_000_000
_MOST_KEPT_ROWS = 1_000_000  # that the first reading keeps for the second
_SAMPLED, _SAMPLED_NUMBERS = 20, 500  # of a block: rows as text, and values of a column that may be in degrees


class TableTopic(Layout):
    """Read twice: once for its times and angles, so that a fault shows before the run, and then for its messages."""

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
        super().__init__(path, message_type, ledger, origins, dialect, enu, selection)
        self.topic = topic
        self.span: Span | None = None
        self._unsorted_at = self._last_line = self._skipped = 0
        self._cut = False
        self._days: tuple[list[int], list[int]] | None = None
        """For times of day: the lines from which each of some days holds, and those days."""
        self._sane: Span = (-math.inf, math.inf)
        self._kept: dict[int, Columns] = {}
        is_plain = self._mark == "." and not (self._selection or self._constants or message_type is Untyped)
        self._blocks = BlockReader(self._type, self._fields, self._table.separator, len(self._table.header), is_plain)
        if self._table.header:
            self._scan()

    def _pieces(self) -> Iterator[tuple[Iterable[Row], Block | None, Columns | None]]:
        """Runs of rows, each with its block and its columns if those could be read at once."""
        if not (self._blocks.serves and self._table.is_in_blocks):
            yield self._table.rows(), None, None
            return
        for block in self._table.blocks():
            found = self._kept.get(block.line)
            if found is None and not block.is_last:
                found = self._blocks.columns(block, self._if_empty)
            yield self._table.rows(block), block, found

    def _value(self, field: Field, row: Row) -> Any:
        """None for an empty cell."""
        line, cells = row
        cell = text_of(cells, field.place)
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
        return all(matches(text_of(cells, index)) for index, matches in self._selection)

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
        bounded: dict[str, list[Floats]] = {name: [] for name in plausibility.BOUNDED if name in self._fields}
        for rows, block, found in self._pieces():
            if block and found and not short:
                times.frombytes(found["t"].tobytes())
                lines.frombytes(np.arange(block.line, block.line + block.lines, dtype=np.int64).tobytes())
                angles.frombytes((found[angle.column.name].astype(float) if angle else 0 * found["t"]).tobytes())
                sample += islice(rows, _SAMPLED * (len(sample) < 2000))
                for name, values in bounded.items():
                    values.append(found[name][:: 1 + block.lines // _SAMPLED_NUMBERS].astype(float))
                if len(times) <= _MOST_KEPT_ROWS and "valid" not in found:
                    self._kept[block.line] = found
                continue
            for row in rows:
                if short:
                    raise table.error(
                        short, f"this row has fewer than the header's {width} cells; complete or remove it"
                    )
                self._last_line, cells = row
                recent.append(cells)
                if len(cells) < least:
                    short = row[0]
                elif len(cells) > width and "".join(cells[width:]).strip():
                    raise table.error(
                        row[0],
                        f"{len(cells)} cells under a header of {width}: is there a separator within a cell, such as a "
                        "decimal comma, or did two rows run together?",
                    )
                elif not self._selection or self._is_selected(cells):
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
            seen = ", ".join(dict.fromkeys(tidy(text_of(cells, i)) for i, _ in self._selection for cells in recent))
            raise table.error(self._last_line, f"no row matches `where`: give values such as {excerpt(seen)}")
        self._cut = self._cut or (not table.ends_in_newline and bool(recent) and self._looks_cut(recent))
        kept = slice(-1 if self._cut and lines and lines[-1] == self._last_line else None)
        self._judge_times(np.array(times)[kept], np.array(lines)[kept])
        self._judge_flags(sample)
        self._judge_units([row for row in sample if row[0] != self._last_line or not self._cut], bounded)
        if angle and (odd := plausibility.beyond_a_turn(angle.column.name, np.array(times), np.array(angles))):
            index, complaint, may_be_radians = odd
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

    def _judge_units(self, sample: list[Row], from_blocks: Mapping[str, list[Floats]]) -> None:
        for name, field in self._fields.items():
            if name in plausibility.BOUNDED and not field.unit:
                values = [np.ravel(value) for row in sample if (value := self._value(field, row)) is not None]
                values += from_blocks[name]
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
        return chain.from_iterable(self._runs())

    def _runs(self) -> Iterator[Iterable[Event]]:
        self._skipped = 0
        if self._selection or self._unsorted_at:
            rows = self._selected_rows()
            yield self._events_of(sorted(rows, key=self._time_of) if self._unsorted_at else rows)
            return
        for own, _, found in self._pieces():
            if found and not self._days and self._sane[0] <= found["t"].min() and found["t"].max() <= self._sane[1]:
                yield zip(repeat(self.topic), self._blocks.messages(found))
            else:
                yield self._events_of(own)

    def _events_of(self, rows: Iterable[Row]) -> Iterator[Event]:
        topic, (earliest, latest) = self.topic, self._sane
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
                self._skipped += 1
                if self._skipped <= 3:
                    self._ledger.warn(f"{self._table.path.name}:{line}: the row was skipped: {error}")
            else:
                yield topic, message


def share_midnight(tables: Sequence[TableTopic]) -> None:
    """A sensor that started just after midnight belongs with those that started before it."""
    timed = [(table, table.span) for table in tables if table.span]
    latest = max((span[0] for table, span in timed if table._time_of_day), default=-math.inf)
    passes = any(table._days for table, _ in timed)
    for table, span in timed:
        if (table._time_of_day or passes) and latest - midnight.DAY <= span[0] and span[1] < latest - midnight.DAY / 2:
            table.begin_a_day_later()
