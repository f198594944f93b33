"""Small tables that people type or save from a spreadsheet. What could be read in two ways is refused."""

import codecs
import csv
import io
import math
import re
import unicodedata
from collections.abc import Collection, Sequence
from pathlib import Path

from leadline.errors import LeadlineError, excerpt

MAX_BYTES = 20 * 2**20
_MOST_TITLE_LINES = 50
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_METRES = re.compile(r"\s*[(\[]\s*(m|metres?|meters?)\s*[)\]]$|_m$")
_GROUPED = r"[+-]?[1-9]\d{{0,2}}(?:[{}]\d{{3}})+"


def _decode(path: Path) -> str:
    if not path.is_file():
        raise LeadlineError(f"there is no file {path}")
    if path.stat().st_size > MAX_BYTES:
        raise LeadlineError(f"{path} is over the limit of {MAX_BYTES // 2**20} MiB")
    data = path.read_bytes()
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise LeadlineError(f"{path} is a workbook: save the sheet as CSV")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    return data.decode(encoding, "replace").rstrip("\x1a")


def _tidy(cell: str) -> str:
    return unicodedata.normalize(
        "NFC", cell.replace("\ufeff", "").replace("\u200b", "").replace("\u00a0", " ").strip(" \t\r\n\0")
    )


class Sheet:
    """The columns `required`, and those of `optional` that the file has. Other columns are not looked at."""

    def __init__(
        self, path: Path, required: Sequence[str], optional: Collection[str], numeric: Collection[str]
    ) -> None:
        self.path, text = path, _decode(path)
        try:
            header, rows = self._split(text, required)
        except csv.Error as error:
            raise LeadlineError(f"{path} is not a table ({error}): save it as CSV") from None
        self.lines = [line for line, _ in rows]
        self._cells: dict[str, list[str]] = {}
        for line, row in rows:
            if len(row) < len(header) - header[::-1].index(next(filter(None, reversed(header)))) or any(
                row[len(header) :]
            ):
                raise self.error(line, f"{len(row)} cells lie under {len(header)} headings: give each row one for each")
            if any(cell for name, cell in zip(header, row, strict=False) if not name and header.index(name) > 0):
                raise self.error(line, "a cell has no heading: name its column, or remove it")
        for name in (*required, *optional):
            if header.count(name) > 1:
                raise LeadlineError(f"{path} has two columns named {name}: keep one")
            if name in header:
                self._cells[name] = [row[header.index(name)] for _, row in rows]
            elif like := [other for other in header if re.match(rf"{name}\s*[(\[]|{name}_(ft|cm|mm|km)$", other)]:
                raise LeadlineError(f"{path} has a column {excerpt(like[0])}: give it in metres, and name it {name}")
        self._numbers = [cell for name in numeric for cell in self._cells.get(name, ())]

    def _split(self, text: str, required: Sequence[str]) -> tuple[list[str], list[tuple[int, list[str]]]]:
        for self._separator in ",;\t| ":
            reader = csv.reader(io.StringIO(text, newline=None), delimiter=self._separator, skipinitialspace=True)
            for row in reader:
                header = [_METRES.sub("", _tidy(cell).lower().lstrip("# ")) for cell in row]
                if set(required) <= set(header):
                    rows = ((reader.line_num, [_tidy(cell) for cell in row]) for row in reader)
                    return header, [
                        (n, row) for n, row in rows if any(row) and not (row[0][:1] == "#" and not any(row[1:]))
                    ]
                if reader.line_num > _MOST_TITLE_LINES:
                    break
        raise LeadlineError(f"{self.path} needs a row of headings with {', '.join(required)}; lengths are in metres")

    def error(self, line: int, text: str) -> LeadlineError:
        return LeadlineError(f"{self.path}, line {line}: {text}")

    def __contains__(self, name: str) -> bool:
        return name in self._cells

    def texts(self, name: str) -> list[str]:
        """Without the quote that keeps a spreadsheet from running a cell."""
        cells = self._cells.get(name, [""] * len(self.lines))
        for line, cell in zip(self.lines, cells, strict=True):
            if "\ufffd" in cell:
                raise self.error(line, f"{name} is in an unknown code page: save the file as CSV UTF-8")
        return [cell[1:] if re.match(r"'+[=+\-@]", cell) else cell for cell in cells]

    def _decimal_mark(self) -> str | None:
        """The mark that some number proves to be the decimal one."""
        proven = {
            found[1]
            for cell in self._numbers
            if (found := re.search(r"([.,])\d*(?:[eE][+-]?\d+)?$", cell))
            and not re.fullmatch(_GROUPED.format(found[1]), cell.replace("\u2212", "-"))
        }
        if len(proven) > 1:
            raise LeadlineError(f"{self.path} has both decimal points and decimal commas: use one kind")
        return proven.pop() if proven else "." if self._separator == "," and "," not in "".join(self._numbers) else None

    def numbers(self, name: str, otherwise: float | None = None, least: float = -1e8) -> list[float]:
        """An empty cell or a missing column gives `otherwise`, or without that is an error."""
        mark, found = self._decimal_mark(), []
        for line, cell in zip(self.lines, self._cells.get(name, [""] * len(self.lines)), strict=True):
            if not cell and otherwise is not None:
                found.append(otherwise)
                continue
            if mark is None and re.search("[.,]", cell):
                raise self.error(
                    line, f"{name} {excerpt(cell)} may hold decimals or thousands: write it with four decimals"
                )
            whole, _, rest = cell.replace("\u2212", "-").partition(mark or ".")
            if re.fullmatch(_GROUPED.format("., '\u00a0\u202f\u2019"), whole):
                whole = re.sub(r"[^\d-]", "", whole)
            number = f"{whole}.{rest}" if rest else whole
            if not re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", number, re.ASCII):
                raise self.error(line, f"{name} is {excerpt(cell)}: write a plain number, in metres")
            if not (math.isfinite(value := float(number)) and least <= value <= 1e8):
                raise self.error(line, f"{name} is {excerpt(cell)}, and must lie from {least:g} to 1e8")
            if re.search(r"E\+\d\d$", number) and len(number) <= 12 and abs(value) >= 1e5:
                raise self.error(line, f"{name} {excerpt(cell)} was rounded by a spreadsheet: format it as a number")
            found.append(value)
        return found
