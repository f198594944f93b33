"""What the report's pictures share."""

import io
import math
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from leadline.replay.result import Result
from leadline.streams.messages import Message

_MOST_ROWS = 5000
MOST_PANELS = 12
BLUE, ORANGE, GREY, RED, GREEN, PURPLE = "#1769aa", "#e08a00", "#8a94a0", "#d1352b", "#1b8a5a", "#8a4fbf"

_STYLE: Any = {"text.parse_math": False, "font.size": 9, "axes.spines.top": False, "axes.spines.right": False}
_STYLE["axes.titley"] = 1.0  # or else every tick is laid out twice more, to find that none is in the title's way
_ONE_AT_A_TIME = threading.Lock()  # matplotlib's settings are global, and a sweep's worker may have threads

Tables = dict[str, np.ndarray]


class Outputs:
    """A run's outputs by their type, thinned to what a picture can show."""

    def __init__(self, result: Result) -> None:
        self._result = result
        self._tables: dict[type[Message], Tables] = {}

    def of(self, kind: type[Message]) -> Tables:
        if kind not in self._tables:
            names = [name for name, carried in self._result._types().items() if issubclass(carried, kind)]
            tables = {name: self._result._read(name, _MOST_ROWS) for name in names}
            self._tables[kind] = {name: table for name, table in tables.items() if len(table)}
        return self._tables[kind]


def grid_of(count: int, across: int, height: float) -> tuple[Figure, list[Axes]]:
    down = math.ceil(count / across)
    inches = down * height + 0.7
    figure = Figure((9.5, inches))
    figure.subplots_adjust(0.08, 0.5 / inches, 0.98, 1 - 0.55 / inches, wspace=0.2, hspace=0.32)
    return figure, [figure.add_subplot(down, across, number + 1) for number in range(count)]


@contextmanager
def drawing() -> Iterator[None]:
    with _ONE_AT_A_TIME, matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a glyph that the font lacks is no reason to bother anyone
        yield


def png_of(figure: Figure) -> bytes:
    figure.savefig(png := io.BytesIO(), format="png", dpi=110, pil_kwargs={"compress_level": 3})
    return png.getvalue()
