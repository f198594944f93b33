"""Reading CSV files row by row, within limits, with errors that name the file and the line."""

import codecs
import csv
import gzip
import io
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from leadline.errors import LogError, excerpt

MAX_LINE_CHARACTERS = 2_000_000
MAX_EXPANSION = 500
_EXPANSION_CHECKED_FROM = 32 * 2**20

Row = tuple[int, list[str]]


def _open(path: Path) -> IO[str]:
    with path.open("rb") as file:
        packed = file.read(2) == b"\x1f\x8b"
    with gzip.open(path) if packed else path.open("rb") as file:
        wide = file.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    # Undecodable bytes are kept, so that the error can name their line.
    return io.TextIOWrapper(
        gzip.GzipFile(path) if packed else path.open("rb"),
        encoding="utf-16" if wide else "utf-8-sig",
        errors="surrogateescape",
        newline="",
    )


class Table:
    """A CSV file with a header. Names in the header are trimmed and in lower case."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.ends_in_newline = True
        self.characters = 0
        self.header_line, cells = next(self._all_rows(), (1, []))
        self.header = [cell.strip().lower() for cell in cells]
        for name in filter(None, self.header):
            if self.header.count(name) > 1:
                raise self.error(self.header_line, f"the column {excerpt(name)} appears twice; rename or remove one")

    def error(self, line: int, problem: str) -> LogError:
        return LogError(f"{self.path}:{line}: {problem}")

    def require(self, names: list[str], what: str) -> None:
        if missing := [name for name in names if name not in self.header]:
            remedy = f"the first row must name {', '.join(names)}, separated by commas, for {what}"
            raise self.error(
                self.header_line, f"no column '{missing[0]}' in {excerpt(','.join(self.header), 100)}: {remedy}"
            )

    def rows(self) -> Iterator[Row]:
        """The line number and cells of each row after the header. Blank rows are left out."""
        rows = self._all_rows()
        next(rows, None)
        return rows

    def _all_rows(self) -> Iterator[Row]:
        reader = None
        try:
            with _open(self.path) as file:
                csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_CHARACTERS))
                reader = csv.reader(self._lines(file), skipinitialspace=True)
                for cells in reader:
                    if cells and (cells[0].strip() or "".join(cells).strip()):
                        yield reader.line_num, cells
        except (csv.Error, EOFError, zlib.error, gzip.BadGzipFile, UnicodeError) as error:
            raise self.error(
                reader.line_num + 1 if reader else 1,
                f"the file is damaged here ({error}); restore it, or cut it before this line",
            ) from None
        except OSError as error:
            raise LogError(f"{self.path}: cannot read the file: {error.strerror}") from None

    def _lines(self, file: IO[str]) -> Iterator[str]:
        most = max(_EXPANSION_CHECKED_FROM, MAX_EXPANSION * self.path.stat().st_size)
        number = characters = 0
        while line := file.readline(MAX_LINE_CHARACTERS + 1):
            number += 1
            characters += len(line)
            if len(line) > MAX_LINE_CHARACTERS:
                raise self.error(
                    number, f"a line may hold {MAX_LINE_CHARACTERS} characters at most; is this a CSV file?"
                )
            if characters > most:
                raise self.error(
                    number, f"the file expands more than {MAX_EXPANSION} times; unpack it first if that is right"
                )
            if not line.isascii() and any("\udc80" <= character <= "\udcff" for character in line):
                raise self.error(number, "this is not UTF-8 text; save the file as CSV UTF-8")
            if line[-1] not in "\r\n":
                self.ends_in_newline = False
            yield line
        self.characters = characters
