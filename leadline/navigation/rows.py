"""Keeping a whole log's numbers for the end of the run."""

import math
import tempfile
import weakref
from array import array
from collections.abc import Iterable, Sequence
from typing import IO

import numpy as np

from leadline.navigation.arrays import Floats

_HELD = 2**15  # values


class Rows:
    """A table of floats. All but its last rows go to a nameless temporary file, so that a long dive takes no more
    memory than a short one. Where that cannot be written, they stay in memory."""

    def __init__(self, fields: int | Sequence[str]) -> None:
        """`fields` names the columns. A table that goes to a kernel whole gives just their number."""
        self._values, self._width = array("d"), fields if isinstance(fields, int) else len(fields)
        self._fields = () if isinstance(fields, int) else fields
        self._file: IO[bytes] | None = None
        self._spilled, self._spill_at = 0, _HELD

    def add(self, row: Iterable[float]) -> None:
        self._values.extend(row)
        if len(self._values) >= self._spill_at:
            self._spill()

    def add_table(self, table: Floats) -> None:
        self._values.frombytes(table.astype(np.float64).tobytes())
        self.add(())

    def _spill(self) -> None:
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            self._file.seek(8 * self._spilled)
            whole = self._file.write(self._values) == 8 * len(self._values)
        except OSError:
            whole = False
        if whole:
            self._spilled, self._values = self._spilled + len(self._values), array("d")
        self._spill_at = len(self._values) + _HELD

    def __len__(self) -> int:
        return (self._spilled + len(self._values)) // self._width

    def table(self, last: int = 0) -> Floats:
        """All rows, or the last so many."""
        first = max(len(self) - last, 0) * self._width if last else 0
        held = np.array(self._values[max(first - self._spilled, 0) :])
        if self._file is not None and first < self._spilled:
            self._file.seek(8 * first)
            held = np.append(np.fromfile(self._file, np.float64, self._spilled - first), held)
        return held.reshape(-1, self._width)

    def overwrite(self, first: int, table: Floats) -> None:
        """Replace the rows from the number `first` to the end."""
        values, start = table.astype(np.float64).ravel(), first * self._width
        on_disk = max(self._spilled - start, 0)
        if self._file is not None and on_disk:
            self._file.seek(8 * start)
            self._file.write(values[:on_disk].tobytes())
        self._values[start + on_disk - self._spilled :] = array("d", values[on_disk:].tobytes())

    def since(self, t: float, column: int) -> Floats:
        """The last rows, back to one or more whose time in `column` lies before t."""
        last = _HELD // self._width
        while last < len(self) and t > -math.inf and self.table(last)[0, column] >= t:
            last *= 4
        return self.table(last if t > -math.inf else 0)

    def columns(self, last: int = 0) -> dict[str, Floats]:
        """The same by field."""
        return dict(zip(self._fields, self.table(last).T, strict=True))


class Shelf:
    """The same for arrays of any length."""

    def __init__(self) -> None:
        self._values, self._ends = Rows(1), array("q")

    def add(self, values: Floats) -> None:
        self._values.add_table(values)
        self._ends.append(len(self._values))

    def __len__(self) -> int:
        return len(self._ends)

    def all(self) -> list[Floats]:
        """Each one flat."""
        return np.split(self._values.table().ravel(), self._ends.tolist())[:-1]
