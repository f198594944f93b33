"""What a run leaves behind."""

import csv
import io
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from leadline.errors import suggest
from leadline.formats.cells import to_array
from leadline.graphs.plan import Plan
from leadline.streams.estimates import File
from leadline.streams.messages import Message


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
        if name not in self._arrays:
            self._arrays[name] = self._read(name, None)
        return self._arrays[name]

    def _read(self, name: str, most: int | None) -> np.ndarray:
        """The table, or with `most` an even sample of about that many rows."""
        source = self._tables[name]
        if issubclass(self._plan.output_types[name], File):
            return np.frombuffer(source.read_bytes() if isinstance(source, Path) else source, np.uint8)
        total = self.summary["outputs"][name]
        stride = 1 if most is None else max(1, total // most)
        csv.field_size_limit(2**31 - 1)
        with io.TextIOWrapper(
            source.open("rb") if isinstance(source, Path) else io.BytesIO(source), "utf-8", newline=""
        ) as file:
            reader = csv.reader(file)
            width = len(next(reader, ()))
            rows = [row for n, row in enumerate(reader) if (n % stride == 0 or n == total - 1) and len(row) == width]
        return to_array(self._plan.output_types[name], rows)

    def _types(self) -> dict[str, type[Message]]:
        return {name: kind for name, kind in self._plan.output_types.items() if name in self._tables}

    def _last(self, name: str) -> Any:
        """The last row, or None."""
        table = self._read(name, 1)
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
