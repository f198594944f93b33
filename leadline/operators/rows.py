"""Keeping a whole log's numbers for the end of the run."""

from array import array

import numpy as np

from leadline.navigation.arrays import Floats


class Rows:
    """A table of floats that grows without a Python object for each."""

    def __init__(self, width: int) -> None:
        self._values, self._width = array("d"), width
        self.add = self._values.extend

    def add_table(self, table: Floats) -> None:
        self._values.frombytes(table.astype(np.float64).tobytes())

    def __len__(self) -> int:
        return len(self._values) // self._width

    def table(self, last: int = 0) -> Floats:
        """All rows, or the last so many."""
        return np.array(self._values[-last * self._width :] if last else self._values).reshape(-1, self._width)
