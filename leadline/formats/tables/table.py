"""The rows of a delimited text file, within limits, with errors that name the file and the line."""

import csv
import gzip
import io
import math
import os
import re
import zlib
from collections.abc import Collection, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any, NamedTuple

from leadline.errors import LogError, excerpt, suggest
from leadline.formats.tables import numbers
from leadline.formats.tables.headings import Heading, headings
from leadline.formats.tables.text import encoding_of, tidy
from leadline.formats.tables.units import is_unit

MAX_LINE_CHARACTERS = 2_000_000
MAX_EXPANSION = 300
MAX_TITLE_LINES = 200
_EXPANSION_CHECKED_FROM = 32 * 2**20
_MOST_COLUMNS = 20_000
_READ_BYTES = 2**17  # at a time; gzip runs Python for each read
_BLOCK_CHARACTERS, _LAST_LINES = 2**19, 25
_SEPARATORS = ",;\t| "

Row = tuple[int, list[str]]


class Block(NamedTuple):
    """Whole lines of data, from the number `line` on."""

    text: str
    line: int
    lines: int
    is_last: bool


@dataclass(frozen=True)
class Dialect:
    """What is None is found from the file. A space as `separator` stands for any run of spaces and tabs."""

    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    comment: str = "#"
    header: bool | None = None
    time_format: str | None = None


class Table:
    """The header is the first row that names all of `required`. Rows above it are a title."""

    def __init__(
        self, path: Path, required: Sequence[str] = (), optional: Collection[str] = (), dialect: Dialect | None = None
    ) -> None:
        self.path, self.dialect = path, dialect or Dialect()
        self.ends_in_newline, self.characters = True, 0
        self.headings: list[Heading] = []
        self.header_line = self._data_from = 0
        self._header_cells: list[str] = []
        self.separator = self.dialect.separator or ","
        if required and self.dialect.header is not False:
            self._find_header(required, [*required, *optional])
        else:
            self._take_first_row(optional)
        self.header = [heading.name for heading in self.headings]
        for name in (*required, *optional):
            if self.header.count(name) > 1:
                raise self.error(self.header_line, f"the column {excerpt(name)} appears twice; rename or remove one")

    def error(self, line: int, problem: str) -> LogError:
        return LogError(f"{self.path}:{line}: {problem}")

    def _find_header(self, required: Sequence[str], known: Collection[str]) -> None:
        best: tuple[int, int, list[Heading]] | None = None
        with closing(self._lines()) as lines:
            for number, line in enumerate(islice(lines, MAX_TITLE_LINES), 1):
                if not line.strip(_SEPARATORS + "\r\n"):
                    continue
                for separator in self.dialect.separator or _SEPARATORS:
                    self.separator = separator
                    cells = self._split_header(line)[:_MOST_COLUMNS]
                    found = headings(cells, known) if any(map(str.isalpha, line[:200])) else []
                    named = len(set(required) & {heading.name for heading in found})
                    # A sentence in a title may hold the names too, but it holds many other words.
                    if named == len(required) and not (self._is_sentence(cells, found, known)):
                        self.headings, self._header_cells, self.header_line = found, cells, number
                        self._data_from = number + self._take_units(next(lines, ""))
                        return
                    if best is None or named > best[0]:
                        best = named, number, found or [Heading(cell, "", cell) for cell in cells]
        if best:
            names = [heading.name for heading in best[2]]
            missing = next((name for name in required if name not in names), required[0])
            like = suggest(missing, set(names) - {missing}).replace("did you mean", "is it")
            raise self.error(
                best[1],
                f"no column '{missing}' in {excerpt(','.join(names), 100)}{'; ' + like if '?' in like else '.'} "
                f"The headings must name {', '.join(required)}; a mapping file can read other names, or none",
            )

    def _is_sentence(self, cells: list[str], found: list[Heading], known: Collection[str]) -> bool:
        return (
            self.separator == " "
            and not self.dialect.separator
            and any(
                heading.name not in known and not cell.replace("_", "").isalnum()
                for cell, heading in zip(cells, found, strict=True)
            )
        )

    def _split(self, line: str) -> list[str]:
        try:
            return next(self._reader([line]), [])
        except csv.Error:
            return []

    def _split_header(self, line: str) -> list[str]:
        line = line[:100_000]
        return self._split(re.sub(r"[ \t]{1,9}(?=[(\[])", "", line.lstrip("#% ")) if self.separator == " " else line)

    def _reader(self, lines: Iterable[str]) -> Any:
        if self.separator == " ":
            lines = (line.replace("\t", " ").strip() for line in lines)
        return csv.reader(lines, delimiter=self.separator, skipinitialspace=True)

    def _take_units(self, line: str) -> bool:
        """Many loggers put the units in a row of their own."""
        cells = [tidy(cell).strip("#()[] -") for cell in self._split(line)]
        if len(cells) != len(self.headings) or sum(map(is_unit, cells)) < 2 or any(c[:1].isdigit() for c in cells):
            return False
        self.headings = [one._replace(unit=one.unit or unit) for one, unit in zip(self.headings, cells, strict=True)]
        return True

    def _take_first_row(self, known: Collection[str]) -> None:
        """With no names to look for, the first row is a header unless it holds a number."""
        with closing(self._lines()) as lines:
            filled = ((n, line) for n, line in enumerate(lines, 1) if line.strip() and not self._is_comment(line))
            number, first = next(filled, (0, ""))
        guess = next((mark for mark in ";|\t," if mark in first), " ").replace("\t", " ")
        self.separator, has_header = self.dialect.separator or guess, self.dialect.header
        cells = self._split(first)
        if has_header is None:
            has_header = not any(re.fullmatch(r"[-+.,:/\d TZeE]*\d[Z.]?", cell.strip()[:64]) for cell in cells)
        if has_header:
            self._header_cells, self.header_line, self._data_from = self._split_header(first), number, number
            self.headings = headings(self._header_cells, known)
        else:
            self.headings = [Heading(str(n), "", str(n)) for n in range(1, len(cells) + 1)]

    def _is_comment(self, text: str) -> bool:
        return bool(self.dialect.comment) and text.lstrip().startswith(self.dialect.comment)

    def rows(self, block: Block | None = None) -> Generator[Row, None, None]:
        """The line number and cells of each row of data. Blank rows, comments and repeated headers are left out."""
        if not self.headings:
            return
        csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_CHARACTERS))
        skipped, marks = self._data_from, self.dialect.comment[:1] + "\ufeff"
        first = self._header_cells[0] if self._header_cells else None
        with closing(self._lines_of(block) if block else self._lines()) as lines:
            rest, line = (lines, block.line - 1) if block else (islice(lines, skipped, None), skipped)
            separator = self.separator
            padded = re.compile(re.escape(separator + " ")).search  # `in` is slow on a sonar's row, all spaces
            try:
                for text in rest:
                    if separator == " " or '"' in text or padded(text) or text[:1] in " \r\n":
                        cells: list[str] = next(reader := self._reader(chain([text], rest)), [])
                        line += reader.line_num
                    else:  # the same cells, many times as fast
                        line, cells = line + 1, text.rstrip("\r\n").split(separator)
                    start = cells[0] if cells else ""
                    if (start[:1] not in marks and start != first) or self._is_data(cells):
                        yield line, cells
            except csv.Error as error:
                raise self.error(
                    line + 1, f"the row cannot be read ({error}); does it have an unclosed quote?"
                ) from None

    @cached_property
    def is_in_blocks(self) -> bool:
        """Whether its lines are its rows, with no quoted cell, damage or line of unusual length or ending."""
        try:
            return all(
                '"' not in block.text and ("\r" not in block.text or block.text.count("\r") == block.text.count("\r\n"))
                for block in self.blocks()
            )
        except (EOFError, zlib.error, OSError, UnicodeError, OverflowError):
            return False

    def blocks(self) -> Iterator[Block]:
        """Ask `is_in_blocks` first. The last holds the file's last few lines, which may be cut short."""
        with self._open() as file:
            line, held = self._data_from + 1, ""
            characters = sum(len(file.readline(MAX_LINE_CHARACTERS)) for _ in range(self._data_from))
            while text := file.read(_BLOCK_CHARACTERS):
                characters += len(text)
                if characters > max(_EXPANSION_CHECKED_FROM, MAX_EXPANSION * _packed_bytes_read(file)):
                    raise OverflowError
                first, *last = (held + text).rsplit("\n", _LAST_LINES)
                if len(last) < _LAST_LINES:
                    held += text
                else:
                    held, count = "\n".join(last), first.count("\n") + 1
                    yield Block(first + "\n", line, count, False)
                    line += count
                if len(held) > _BLOCK_CHARACTERS:
                    raise OverflowError
        self.characters = characters
        yield Block(held, line, held.count("\n"), True)

    def _lines_of(self, block: Block) -> Generator[str, None, None]:
        yield from map(self._ended, io.StringIO(block.text, newline=""))

    def _ended(self, line: str) -> str:
        if line[-1] not in "\r\n":
            line = line.rstrip("\0\x1a")  # a power cut leaves zeros, and DOS a mark
            self.ends_in_newline = not line.strip()
        return line

    def _is_data(self, cells: list[str]) -> bool:
        if not "".join(cells).strip() or list(map(tidy, cells)) == list(map(tidy, self._header_cells)):
            return False
        # A beacon may be named #1, so under the default mark a full row is data unless it starts with a number.
        named = self.dialect.comment == "#" and self.header[0] not in ("t", "1") and len(cells) == len(self.header)
        return named or not self._is_comment(cells[0])

    def decimal_mark(self, columns: Collection[int]) -> str | None:
        """Of the numbers in these columns. None if nothing shows whether 1,234 is about one or about a thousand."""
        if self.dialect.decimal:
            return self.dialect.decimal
        commas = False
        with closing(self.rows()) as rows:
            while batch := list(islice(rows, 50)):
                cells = [cells[index] for _, cells in batch for index in columns if index < len(cells)]
                try:
                    mark = numbers.proven_mark(cells)
                except ValueError as error:
                    raise self.error(batch[0][0], str(error)) from None
                commas = commas or "," in "".join(cells)
                if mark or (self.separator == "," and not commas):
                    return mark or "."
        return None

    def _open(self) -> IO[str]:
        with self.path.open("rb") as file:
            start = file.read(64)
        if packed := start.startswith(b"\x1f\x8b"):
            with gzip.open(self.path) as unpacked:
                start = unpacked.read(64)
        if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise LogError(f"{self.path} is a workbook or an archive: save the sheet as CSV")
        # Undecodable bytes are kept: they do no harm in a column that is not read.
        text = io.TextIOWrapper(
            gzip.GzipFile(self.path) if packed else self.path.open("rb"),
            encoding=self.dialect.encoding or encoding_of(start),
            errors="surrogateescape",
            newline="",
        )
        text._CHUNK_SIZE = _READ_BYTES  # type: ignore[attr-defined]
        return text

    def _lines(self) -> Generator[str, None, None]:
        number = characters = 0
        try:
            most: float = _EXPANSION_CHECKED_FROM
            with self._open() as file:
                while line := file.readline(MAX_LINE_CHARACTERS + 1):
                    number += 1
                    characters += len(line)
                    if len(line) > MAX_LINE_CHARACTERS:
                        raise self.error(
                            number, f"a line may hold {MAX_LINE_CHARACTERS} characters at most; is this a CSV file?"
                        )
                    if characters > most and characters > (most := MAX_EXPANSION * _packed_bytes_read(file)):
                        raise self.error(
                            number,
                            f"the file expands more than {MAX_EXPANSION} times; unpack it first if that is right",
                        )
                    yield line if line[-1] == "\n" else self._ended(line)
            self.characters = characters
        except (EOFError, zlib.error, gzip.BadGzipFile, UnicodeError) as error:
            raise self.error(
                number + 1, f"the file is damaged here ({error}); restore it, or cut it before this line"
            ) from None
        except OSError as error:
            raise LogError(f"{self.path}: cannot read the file: {error.strerror}") from None


def _packed_bytes_read(file: IO[str]) -> float:
    """Judging by the part read so far refuses a bomb at its start."""
    packed = isinstance(getattr(file, "buffer", None), gzip.GzipFile)
    return os.lseek(file.fileno(), 0, os.SEEK_CUR) if packed else math.inf
