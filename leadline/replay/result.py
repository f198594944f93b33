"""What a run leaves behind."""

import csv
import io
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from leadline.errors import suggest
from leadline.formats.cells import is_numeric, numbers_to_array, read_numbers, to_array
from leadline.graphs.plan import Plan
from leadline.streams.estimates import File
from leadline.streams.fields import columns
from leadline.streams.messages import Message

_TAIL = 2**16  # bytes that hold the last row of a table of numbers


def _rows(file: IO[bytes], stride: int, total: int) -> list[list[str]]:
    csv.field_size_limit(2**31 - 1)
    reader = csv.reader(io.TextIOWrapper(file, "utf-8", newline=""))
    width = len(next(reader, ()))
    return [row for n, row in enumerate(reader) if (n % stride == 0 or n == total - 1) and len(row) == width]


def _whole(file: IO[bytes], kind: type[Message], total: int) -> np.ndarray:
    # A float would round the largest integers, which only a user's own type may hold.
    if is_numeric(kind) and kind.__module__.startswith("leadline."):
        with suppress(ValueError):
            file.readline()
            return numbers_to_array(kind, read_numbers(file, len(columns(kind))))
        file.seek(0)
    return to_array(kind, _rows(file, 1, total))


class Result(Mapping[str, np.ndarray]):
    """The outputs of a run by name, each a numpy structured array with the columns of its CSV file.

    An output that is a file, such as a map, is an array of its bytes.
    """

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __init__(self, plan: Plan, tables: Mapping[str, Path | bytes], summary: dict[str, Any]) -> None:
        self._plan, self._tables = plan, tables
        self._arrays: dict[str, np.ndarray] = {}
        self.summary = summary
        """The content of summary.json."""

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._tables:
            raise KeyError(f"the graph has no output '{name}': {suggest(name, self._tables)}")
        return self._read(name, None)

    def _read(self, name: str, most: int | None) -> np.ndarray:
        """The table, or with `most` an even sample of about that many rows."""
        source, kind = self._tables[name], self._plan.output_types[name]
        total = self.summary["outputs"][name]
        stride = 1 if most is None else max(1, total // most)
        if name not in self._arrays:
            with source.open("rb") if isinstance(source, Path) else io.BytesIO(source) as file:
                if issubclass(kind, File):
                    return np.frombuffer(file.read(), np.uint8)
                if stride > 1 and not is_numeric(kind):
                    return to_array(kind, _rows(file, stride, total))
                self._arrays[name] = _whole(file, kind, total)
        table = self._arrays[name]
        return table if stride == 1 else table[np.union1d(np.arange(0, len(table), stride), len(table) - 1)]

    def _types(self) -> dict[str, type[Message]]:
        return {name: kind for name, kind in self._plan.output_types.items() if name in self._tables}

    def _last(self, name: str) -> Any:
        """The last row, or None."""
        source = self._tables[name]
        if name in self._arrays or not isinstance(source, Path) or not is_numeric(self._plan.output_types[name]):
            table = self._read(name, 1)
        else:
            with source.open("rb") as file:
                file.seek(max(source.stat().st_size - _TAIL, 0))
                rows = [line.split(",") for line in file.read().decode().split("\n")[1:-1]]
            table = to_array(self._plan.output_types[name], rows[-1:])
        return table[-1] if len(table) else None

    def __iter__(self) -> Iterator[str]:
        return iter(self._tables)

    def __len__(self) -> int:
        return len(self._tables)

    def __repr__(self) -> str:
        return f"Result({', '.join(f'{name}: {rows} rows' for name, rows in self.summary['outputs'].items())})"

    @property
    def warnings(self) -> list[str]:
        return list(self.summary["warnings"])

    @property
    def diagnoses(self) -> list[dict[str, Any]]:
        """What is wrong with the inputs, the root cause first: each with `code`, `about`, `value` and `text`."""
        return [dict(one) for one in self.summary["diagnoses"]]
