"""A folder with one CSV file for each topic."""

import math
from array import array
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from leadline.errors import LogError, excerpt, suggest
from leadline.operators.contract import Handler
from leadline.replay.cells import EXPECTED, PARSERS, row_writer, untyped_writer
from leadline.replay.tables import Row, Table
from leadline.streams.fields import Column, build, columns
from leadline.streams.ledger import Ledger
from leadline.streams.messages import TOPICS, Event, Fix, Floats, Message, Untyped
from leadline.streams.ordering import merge_events

MAX_UNSORTED_CHARACTERS = 200_000_000
_SUFFIXES = (".csv", ".csv.gz")


def topic_files(folder: Path) -> dict[str, Path]:
    """The CSV files of a folder by their topic, in lower case."""
    files: dict[str, Path] = {}
    for path in sorted(folder.iterdir()):
        name = path.name.lower()
        if name.endswith(_SUFFIXES) and not name.startswith("."):
            topic = name.removesuffix(".gz").removesuffix(".csv")
            if topic in files:
                raise LogError(f"{folder} has both {files[topic].name} and {path.name}; remove one")
            files[topic] = path
    return files


def _topic_name(path: Path) -> str:
    return path.name[: path.name.lower().rindex(".csv")]


class CsvLog:
    def __init__(self, folder: Path, wanted: Mapping[str, type[Message]] | None) -> None:
        self.path, self.ledger = folder, Ledger("log")
        self.about: dict[str, str] = {}
        files = topic_files(folder)
        if wanted is None:
            wanted = TOPICS | {_topic_name(path): Untyped for topic, path in files.items() if topic not in TOPICS}
        self.topics = [topic for topic in wanted if topic.lower() in files]
        self._files = [_TopicFile(topic, files.pop(topic.lower()), wanted[topic], self.ledger) for topic in self.topics]
        for topic, path in files.items():
            self.ledger.warn(f"{path.name} matches no input and was not read: {suggest(topic, wanted)}")
        spoken = [file for file in self._files if file.first <= file.last]
        self.span = (min(file.first for file in spoken), max(file.last for file in spoken)) if spoken else None
        for file in spoken:
            others = [other for other in spoken if other is not file and other.first < other.last]
            if file.first < file.last and others and all(o.last < file.first or o.first > file.last for o in others):
                span = f"{file.first:g} to {file.last:g}"
                self.ledger.warn(f"the times of {file.topic} ({span}) overlap no other topic's: do they share a clock?")

    def events(self) -> Iterator[Event]:
        return merge_events(file.events() for file in self._files)


class _TopicFile:
    """Read twice: once for its times, so that a bad one shows before the run, then row by row as the run needs it."""

    def __init__(self, topic: str, path: Path, message_type: type[Message], ledger: Ledger) -> None:
        self.topic, self._type, self._ledger = topic, message_type, ledger
        self._table = table = Table(path)
        self.first, self.last = math.inf, -math.inf
        self._unsorted_at = self._last_line = 0
        self._wild: set[int] = set()
        if not table.header:
            return
        layout = {column.name.lower(): column for column in columns(message_type)}
        if message_type is Untyped:
            layout = {
                name: Column(name, "float" if name == "t" else "any", name == "t", True)
                for name in ("t", *table.header)
                if name
            }
        table.require([name for name, column in layout.items() if column.required], message_type.__name__)
        if message_type is Fix and "latitude" not in table.header:
            table.require(["t", "north", "east"], "Fix (or t, latitude, longitude)")
        self._columns = [(index, layout[name]) for index, name in enumerate(table.header) if name in layout]
        if unknown := [name for name in table.header if name and name not in layout]:
            ledger.warn(f"{path.name}: the column {excerpt(unknown[0])} was not read: {suggest(unknown[0], layout)}")
        self._scan()

    def _time(self, row: Row) -> float:
        line, cells = row
        index = self._table.header.index("t")
        cell = cells[index] if index < len(cells) else ""
        try:
            t = float(cell or "nan")
        except ValueError:
            raise self._table.error(line, f"t is {excerpt(cell)}, but must be seconds as {EXPECTED['float']}") from None
        if 1e12 < abs(t) < math.inf:
            raise self._table.error(line, f"t is {cell}, too large for seconds; convert it if it is in ms, µs or ns")
        return t

    def _scan(self) -> None:
        width = len(self._table.header)
        short, times, lines = 0, array("d"), array("q")
        for row in self._table.rows():
            if short:
                raise self._table.error(
                    short, f"this row has fewer than the header's {width} cells; complete or remove it"
                )
            line, cells = row
            self._last_line = line
            if len(cells) < width and not self._lacks_only_optional(len(cells)):
                short = line
            elif len(cells) > width and "".join(cells[width:]).strip():
                raise self._table.error(
                    line, f"{len(cells)} cells under a header of {width}; write decimals with a point"
                )
            elif math.isfinite(t := self._time(row)):
                times.append(t)
                lines.append(line)
        self._judge_times(np.array(times), np.array(lines))

    def _judge_times(self, times: Floats, lines: np.ndarray) -> None:
        """A few stamps that lie hours, and many times the log's length, from all the others are faults."""
        if len(times) >= 20:
            few = 1 + len(times) // 200
            low, high = np.sort(times)[[few, -1 - few]]
            reach = max(6 * 3600, 10 * (high - low))
            sane = (times >= low - reach) & (times <= high + reach)
            self._wild, times, lines = set(lines[~sane].tolist()), times[sane], lines[sane]
        if len(times):
            self.first, self.last = float(times.min()), float(times.max())
        if len(backward := np.flatnonzero(np.diff(times) < 0)):
            self._unsorted_at = int(lines[backward[0] + 1])
        if self._unsorted_at:
            if self._table.characters > MAX_UNSORTED_CHARACTERS:
                raise self._table.error(
                    self._unsorted_at, "time runs backwards, and the file is too large to sort here; sort it by t"
                )
            self._ledger.warn(
                f"{self._table.path.name}:{self._unsorted_at}: time runs backwards; the rows were sorted by t"
            )

    def _lacks_only_optional(self, cells: int) -> bool:
        return not any(column.required for index, column in self._columns if index >= cells)

    def events(self) -> Iterator[Event]:
        rows: Iterable[Row] = self._table.rows() if self._table.header else ()
        if self._unsorted_at:
            rows = sorted(rows, key=lambda row: t if math.isfinite(t := self._time(row)) else math.inf)
        topic, width, skipped = self.topic, len(self._table.header), 0
        parsers = [(index, column.name, PARSERS[column.kind]) for index, column in self._columns] if width else []
        for line, cells in rows:
            try:
                values = {name: parse(cells[index]) for index, name, parse in parsers if cells[index]}
            except (ValueError, IndexError):
                values = self._parse_with_care(line, cells)
            try:
                if line == self._last_line and len(cells) < width and not self._table.ends_in_newline:
                    raise ValueError("the last line is cut short")
                if line in self._wild:
                    raise ValueError(f"its time, {values['t']}, lies far from all the others")
                message = build(self._type, values)
            except ValueError as error:
                self._ledger.counts[f"{topic}.dropped"] += 1
                skipped += 1
                if skipped <= 3:
                    self._ledger.warn(f"{self._table.path.name}:{line}: the row was skipped: {error}")
            else:
                yield topic, message

    def _parse_with_care(self, line: int, cells: list[str]) -> dict[str, object]:
        values = {}
        for index, column in self._columns:
            if index < len(cells) and cells[index].strip():
                try:
                    values[column.name] = PARSERS[column.kind](cells[index])
                except ValueError:
                    if line == self._last_line and not self._table.ends_in_newline:
                        return {}
                    problem = f"{column.name} is {excerpt(cells[index])}, but must be {EXPECTED[column.kind]}"
                    raise self._table.error(line, f"{problem}; correct the cell, or empty it") from None
        return values


def write_csv_log(
    events: Iterable[Event], paths: Mapping[str, Path], warn: Callable[[str], None] = lambda _: None
) -> dict[str, int]:
    """Write each topic that speaks to its path, and count its rows. No file is overwritten."""
    writers: dict[str, Handler] = {}
    counts: dict[str, int] = {}
    with ExitStack() as files:
        for topic, message in events:
            if topic not in writers:
                paths[topic].parent.mkdir(parents=True, exist_ok=True)
                write = files.enter_context(paths[topic].open("xb")).write
                untyped = isinstance(message, Untyped)
                writers[topic] = untyped_writer(message, write, warn) if untyped else row_writer(type(message), write)
            writers[topic](message)
            counts[topic] = counts.get(topic, 0) + 1
    return counts
