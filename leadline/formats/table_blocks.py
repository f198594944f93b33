"""Many plain rows at once, through numpy. A block that holds anything unusual is left to be read row by row."""

import inspect
import io
import math
from collections.abc import Callable, Iterable, Mapping
from itertools import repeat
from typing import Any

import msgspec
import numpy as np

from leadline.formats.table_layout import Field
from leadline.formats.tables.table import Block
from leadline.streams.fields import build
from leadline.streams.messages import Message

_LONGEST_CELL, _MOST_VALUES = 40, 200  # characters, and different values in a column that holds no numbers

Columns = dict[str, np.ndarray]


class BlockReader:
    def __init__(
        self, kind: type[Message], fields: Mapping[str, Field], separator: str, width: int, is_plain: bool
    ) -> None:
        """`is_plain` says that the table has decimal points, and that its rows need no more than their fields."""
        self._kind, self._fields, self._separator, self._width = kind, fields, separator, width
        parameters = inspect.signature(kind).parameters
        self._defaults = {name: one.default for name, one in parameters.items()}
        self.serves = (
            is_plain
            and separator != " "
            and not hasattr(kind, "__post_init__")
            and all(one.kind is one.POSITIONAL_OR_KEYWORD for one in parameters.values())
            and all(isinstance(one.place, int) for one in fields.values())
            and all(one.column.kind in ("float", "bool", "text") for one in fields.values())
        )

    def columns(self, block: Block, if_empty: Mapping[str, object]) -> Columns | None:
        """Checked as `build` would check each row."""
        try:
            with np.errstate(all="ignore"):
                return self._columns(block, if_empty)
        except (ValueError, IndexError, TypeError):
            return None

    def _columns(self, block: Block, if_empty: Mapping[str, object]) -> Columns:
        text, separator, fields = block.text, self._separator, self._fields
        if text.count(separator) != block.lines * (self._width - 1) or "E+" in text or not text.isascii():
            raise ValueError
        first = text[: text.index("\n")].split(separator)
        numeric = {name for name, one in fields.items() if one.in_bulk and first[one.place].strip()}  # type: ignore[union-attr]
        layout = [(name, "f8" if name in numeric else f"U{_LONGEST_CELL}") for name in fields]
        places: Any = [one.place for one in fields.values()]
        table = np.loadtxt(io.StringIO(text), layout, None, separator, usecols=places, ndmin=1)
        if len(table) != block.lines or "#" in text:
            raise ValueError
        found = {}
        for name, one in fields.items():
            values = np.ascontiguousarray(table[name])
            if one.in_bulk and name in numeric:
                found[name] = one.in_bulk(values)
            else:
                found[name] = self._by_cell(name, one.read, values, if_empty.get(name, self._defaults[name]))
        self._check(found)
        return found

    @staticmethod
    def _by_cell(name: str, read: Callable[[str], Any], cells: np.ndarray, default: object) -> np.ndarray:
        distinct, which = (cells[:1], np.zeros(len(cells), int)) if (cells == cells[0]).all() else _distinct(cells)
        if max(map(len, texts := distinct.tolist())) >= _LONGEST_CELL:
            raise ValueError
        values = [read(cell.lstrip(" ")) if cell else default for cell in texts]
        return np.asarray(np.array(values, float if name == "t" else object)[which])

    def _check(self, found: Columns) -> None:
        """Bounds are intervals, so the extremes of each number stand for all."""
        row = {name: values[:1].tolist()[0] for name, values in found.items()}
        for name, values in found.items():
            if values.dtype != object:
                tried: Iterable[object] = values.min().item(), values.max().item()
            elif self._fields[name].column.kind == "float":
                numbers = [value for value in set(values.tolist()) if value is not None]
                tried = (min(numbers), max(numbers), math.fsum(numbers) * 0 + numbers[0]) if numbers else ()
            elif len(tried := set(values.tolist())) > _MOST_VALUES:
                raise ValueError
            for value in tried:
                given = row | {name: value}
                if msgspec.structs.asdict(build(self._kind, given)) != self._defaults | given:
                    raise ValueError  # it was mended, as the numbers of an invalid row are

    def messages(self, found: Columns) -> list[Message]:
        return list(
            map(self._kind, *(found[n].tolist() if n in found else repeat(v) for n, v in self._defaults.items()))
        )


def _distinct(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    distinct, which = np.unique(cells, return_inverse=True)
    return distinct, which
