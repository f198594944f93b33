"""A message's fields as CSV cells, and back."""

import math
import re
from collections.abc import Callable
from typing import IO, Any

import msgspec
import numpy as np

from leadline.errors import excerpt
from leadline.formats.tables import numbers
from leadline.formats.tables.sheet import UNKNOWN_CODE_PAGE
from leadline.formats.tables.text import is_undecoded, tidy, unquoted
from leadline.navigation.arrays import Floats
from leadline.navigation.jit import kernel
from leadline.streams.fields import Column, Kind, columns, columns_of, encode_numpy, kind_of
from leadline.streams.messages import Message, Untyped

_json = msgspec.json.Encoder(enc_hook=encode_numpy).encode
_BLOCK = 2**22  # bytes
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")
_PLAIN_NUMBER = re.compile(r"nan|-?(0|[1-9]\d*)(\.\d*)?([eE][+-]?\d+)?", re.ASCII)
_TRUTH = dict.fromkeys(("1", "1.0", "1,0", "true", "yes", "y", "wahr", "vrai", "verdadero"), True)
_TRUTH |= dict.fromkeys(("0", "0.0", "0,0", "false", "no", "n", "falsch", "faux", "falso"), False)


def _parse_bool(cell: str) -> bool:
    if (value := _TRUTH.get(tidy(cell).lower())) is None:
        raise ValueError("is neither 1 nor 0")
    return value


def _parse_text(cell: str) -> str:
    if not cell.isascii() and is_undecoded(tidy(cell)):
        raise ValueError(f"{UNKNOWN_CODE_PAGE}, or give `encoding` in a mapping file")
    return unquoted(tidy(cell))


def _parse_array(cell: str) -> np.ndarray:
    try:
        return np.array(cell.split(), np.float64)
    except ValueError:
        try:  # as pandas writes a list
            return np.array(re.sub(r",\s", " ", tidy(cell).strip("[]")).replace("\u2212", "-").split(), np.float64)
        except ValueError:
            raise ValueError("must be numbers separated by spaces") from None


@kernel("i8(Array(u1, 1, 'C', readonly=True), u1[::1])", allocates=False)
def _read_bytes(text: np.ndarray, values: np.ndarray) -> int:
    """The count of plain numbers up to 255, or -1 if there is anything else."""
    count, value = 0, -1
    for i in range(len(text) + 1):
        character = text[i] if i < len(text) else 32
        if 48 <= character <= 57 and value < 256:
            value = 10 * max(value, 0) + character - 48
        elif character != 32 or value > 255:
            return -1
        elif value >= 0:
            values[count], count, value = value, count + 1, -1
    return count


def _parse_bytes(cell: str) -> bytes | np.ndarray:
    """A sonar log is almost all echoes, and splitting them in Python would take longer than the whole graph."""
    text = np.frombuffer(cell.encode(), np.uint8)
    values = np.empty(len(text) // 2 + 1, np.uint8)
    count = _read_bytes(text, values)
    return _parse_array(cell) if count < 0 else values[:count].tobytes()


def _parse_any(cell: str) -> object:
    """For a topic of no known type: a number or numbers if the cell is written as such, and else text."""
    words = cell.split()
    if not words or not all(_PLAIN_NUMBER.fullmatch(word) for word in words):
        return _parse_text(cell)
    found = [int(word) if len(word) < 16 and word.lstrip("-").isdigit() else float(word) for word in words]
    return found[0] if len(found) == 1 else found


def _parse_int(cell: str) -> int:
    try:
        return int(cell)
    except ValueError:
        raise ValueError("is not a whole number") from None


_PARSERS: dict[Kind, Callable[[str], Any]] = {
    "int": _parse_int,
    "bool": _parse_bool,
    "text": _parse_text,
    "floats": _parse_array,
    "bytes": _parse_bytes,
    "nested": msgspec.json.decode,
    "any": _parse_any,
}


def cell_reader(kind: Kind, mark: str | None, scaled: bool = False) -> Callable[[str], Any]:
    """For a table whose decimal mark is `mark`. The function raises ValueError with the remedy."""

    def carefully(cell: str) -> float:
        return float(numbers.plain(cell, mark))

    def quickly(cell: str) -> float:
        try:
            return float(cell)
        except ValueError:
            return carefully(cell)

    if kind == "float":
        return quickly if mark == "." else carefully
    parse = _parse_array if kind == "bytes" and scaled else _PARSERS[kind]
    if mark == "," and kind in ("floats", "bytes"):  # a spreadsheet leaves the points in a cell of many numbers
        return lambda cell: parse(re.sub(r",(?=\d)", ".", cell))
    return parse


def quote(text: str) -> str:
    """Text as a cell that no spreadsheet runs as a formula."""
    if _FORMULA.match(text) and not _NUMBER.fullmatch(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if any(mark in text for mark in ',;"\r\n\t') else text


def _numbers(values: object, separator: bytes, missing: bytes) -> bytes:
    """JSON's numbers are the shortest that read back exactly, and msgspec writes them ten times faster than repr."""
    text = _json(values)[1:-1].replace(b"true", b"1").replace(b"false", b"0")
    return text.replace(b"null", missing).replace(b",", separator)


def _cell(column: Column, value: Any) -> bytes:
    if column.kind == "text" and value is not None:
        return quote(str(value)).encode(errors="backslashreplace")
    if column.kind in ("floats", "bytes") and value is not None:
        return _numbers(value, b" ", b"nan")
    if column.kind == "nested" and value is not None:
        return quote(_json(value).decode()).encode()
    return _numbers([value], b"", b"")


def row_writer(message_type: type[Message], write: Callable[[bytes], object]) -> Callable[[Message], None]:
    """Write the header, and give the function that writes a message as a row, without a subclass's extra fields."""
    layout = columns(message_type)
    write(",".join(column.name for column in layout).encode() + b"\n")
    astuple, width = msgspec.structs.astuple, len(layout)

    def write_numbers(message: Message) -> None:
        write(_numbers(astuple(message)[:width], b",", b"") + b"\n")

    def write_any(message: Message) -> None:
        write(b",".join(map(_cell, layout, astuple(message))) + b"\n")

    return write_numbers if is_numeric(message_type) else write_any


def untyped_writer(
    first: Message, write: Callable[[bytes], object], warn: Callable[[str], None]
) -> Callable[[Any], None]:
    """`row_writer` for a topic of no known type, whose first message gives the columns."""
    names = [column.name for column in columns_of(first)]
    write(",".join(map(quote, names)).encode() + b"\n")

    def write_row(message: Untyped) -> None:
        values = {"t": message.t, **message.fields}
        for name in values.keys() - names:
            warn(f"the field {excerpt(name)} was left out, since its topic's first message lacks it")
        cells = (_cell(Column(name, kind_of(values.get(name)), False, True), values.get(name)) for name in names)
        write(b",".join(cells) + b"\n")

    return write_row


def to_array(message_type: type[Message], rows: list[list[str]]) -> np.ndarray:
    """Rows written by `row_writer`, as a structured array. A missing number is nan."""
    layout = columns(message_type)
    fields = {}
    for column, cells in zip(layout, zip(*rows, strict=True) if rows else [()] * len(layout), strict=True):
        parse = cell_reader(column.kind, ".")
        if column.kind == "float" or (column.kind in ("int", "bool") and column.nullable):
            fields[column.name] = np.array([float(cell) if cell else math.nan for cell in cells], np.float64)
        elif column.kind in ("int", "bool", "text"):
            fields[column.name] = np.array(
                [parse(cell) for cell in cells], {"text": "str"}.get(column.kind, column.kind)
            )
        else:
            parse = _parse_array if column.kind == "bytes" else parse
            objects = (parse(cell) if cell or not column.nullable else None for cell in cells)
            fields[column.name] = np.fromiter(objects, object, len(cells))
    table = np.empty(len(rows), [(name, values.dtype) for name, values in fields.items()])
    for name, values in fields.items():
        table[name] = values
    return table


def read_numbers(file: IO[bytes], width: int) -> Floats:
    """The remaining rows of a table that `row_writer` made of numbers alone. Anything else raises ValueError."""
    blocks = [np.zeros((0, width))]
    while text := file.read(_BLOCK) + file.readline():
        text = text[: text.rfind(b"\n") + 1]  # a full disk may have cut the last row
        filled = text.replace(b",,", b",null,").replace(b",,", b",null,").replace(b",\n", b",null\n")
        rows = msgspec.json.decode(b"[" + filled.replace(b"\n", b",")[:-1] + b"]", type=list[float | None])
        blocks.append(np.array(rows, float).reshape(text.count(b"\n"), width))
    return np.concatenate(blocks)


def numbers_to_array(message_type: type[Message], rows: Floats) -> np.ndarray:
    """As `to_array` would give them."""
    layout = [(one.name, "float" if one.nullable else one.kind) for one in columns(message_type)]
    table = np.empty(len(rows), layout)
    for (name, _), values in zip(layout, rows.T, strict=True):
        table[name] = values
    return table


def is_numeric(message_type: type[Message]) -> bool:
    return all(column.kind in ("float", "int", "bool") for column in columns(message_type))
