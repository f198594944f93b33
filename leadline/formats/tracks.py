"""A track read back as arrays, and looked up at other times."""

import math
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from leadline.formats.cells import read_numbers
from leadline.formats.tables.sheet import Sheet
from leadline.navigation.arrays import Floats, Points
from leadline.streams.estimates import UNKNOWN

COVARIANCE = ("var_north", "cov_north_east", "var_east")
DEGREES = ("latitude", "longitude")
CHI_SQUARE_95 = 5.991  # of two degrees of freedom
_LEAST_STEP = 1e-3  # m; a shorter one shows no direction in degrees
_PROBES = 200  # places along a track at which its grid convergence is measured
_UNIX_SECONDS = 3e11  # larger stamps are in another unit, which the table reader works out


def read_columns(path: Path, required: Sequence[str], optional: Sequence[str]) -> dict[str, Floats]:
    """Those of the columns that the table has. An empty cell is nan."""
    with suppress(ValueError, OSError):
        return _read_plain(path, required, optional)
    sheet = Sheet(path, required, optional, max_bytes=math.inf)
    names = [name for name in (*required, *optional) if name in sheet]
    return {name: np.array(sheet.numbers(name, math.nan, -math.inf, math.inf), float) for name in names}


def _read_plain(path: Path, required: Sequence[str], optional: Sequence[str]) -> dict[str, Floats]:
    """For a table as a run writes it, many times as fast as a Sheet. Anything else raises ValueError."""
    with path.open("rb") as file:
        header = file.readline(1000).decode("ascii").rstrip("\n").split(",")
        if header[:5] != ["t", "north", "east", "depth", "heading"] or not all(map(str.isidentifier, header)):
            raise ValueError("not a run's own track")
        rows = read_numbers(file, len(header))
        file.seek(-1, os.SEEK_END)
        if file.read() != b"\n":
            raise ValueError("its last row has no end")
    names = [*required, *(name for name in optional if name in header)]
    columns = {name: rows[:, header.index(name)] for name in names}
    if np.any(columns.get("t", 0.0) >= _UNIX_SECONDS):
        raise ValueError("not in seconds")
    return columns


def ellipse_95(var_north: Floats, cov_north_east: Floats, var_east: Floats) -> tuple[Floats, Floats, Floats]:
    """The half axes in metres, and the long one's direction clockwise from the frame's north."""
    mean, spread = (var_north + var_east) / 2, np.hypot((var_north - var_east) / 2, cov_north_east)
    major, minor = (np.sqrt(CHI_SQUARE_95 * np.maximum(mean + sign * spread, 0)) for sign in (1, -1))
    return major, minor, np.arctan2(2 * cov_north_east, var_north - var_east) / 2


def moved(latitude: Floats, longitude: Floats, step: Points) -> tuple[Floats, Floats]:
    """The places that lie `step` away, in metres true north + 1j * east."""
    from pyproj import Geod

    x, y, _ = Geod(ellps="WGS84").fwd(*_lists(longitude, latitude, np.angle(step, deg=True), np.abs(step)))
    return np.array(y), np.array(x)


def step_between(start: tuple[Floats, Floats], end: tuple[Floats, Floats]) -> Points:
    """The inverse of `moved`, for pairs of latitudes and longitudes."""
    from pyproj import Geod

    azimuth, _, distance = Geod(ellps="WGS84").inv(*_lists(start[1], start[0], end[1], end[0]))
    return np.asarray(np.array(distance) * np.exp(1j * np.radians(azimuth)))


def _lists(*arrays: Floats) -> tuple[list[float], list[float], list[float], list[float]]:
    """pyproj would take an array of one for a scalar."""
    a, b, c, d = (array.tolist() for array in arrays)
    return a, b, c, d


class Track:
    """The rows whose position is known, in the last frame and in time order. Of equal times the last counts."""

    def __init__(self, columns: Mapping[str, Floats]) -> None:
        t = columns["t"]
        known = np.isfinite(t + columns["north"] + columns["east"])
        if "var_north" in columns:
            known &= ~(columns["var_north"] >= UNKNOWN)
        if "frame" in columns and len(t) and np.isfinite(columns["frame"][-1]):
            known &= columns["frame"] == columns["frame"][-1]
        rows = np.flatnonzero(known)
        rows = rows[np.argsort(t[rows], kind="stable")]
        rows = rows[np.diff(t[rows], append=math.inf) > 0]
        self._columns = {name: column[rows] for name, column in columns.items()}
        self.t, self.places = self["t"], self["north"] + 1j * self["east"]

    def __getitem__(self, name: str) -> Floats:
        """A column that the table lacks is nan."""
        return self._columns[name] if name in self._columns else np.full(len(self._columns["t"]), math.nan)

    def __len__(self) -> int:
        return len(self.t)

    def rows_around(self, t: Floats) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """The rows before and after each time within the track. They are the same for a row's own time."""
        last = len(self) - 1
        return (np.searchsorted(self.t, t, "right") - 1).clip(0, last), np.searchsorted(self.t, t).clip(0, last)

    def at(self, name: str, t: Floats) -> Floats:
        """Interpolated, and nan outside the track."""
        before, after = self.rows_around(t)
        column, span = self[name], self.t[after] - self.t[before]
        change = column[after] - column[before]
        if name == "longitude":
            change = (change + 180) % 360 - 180
        values = column[before] + change * (t - self.t[before]) / np.where(span > 0, span, 1)
        return np.where((self.t[0] <= t) & (t <= self.t[-1]), values, math.nan)

    def convergence(self, t: Floats) -> Floats:
        """The true heading of the frame's north; nan if the track is not on the Earth, or never moves.

        A table does not name its projection, but a step that it gives in both metres and degrees shows the angle.
        """
        latitude, longitude = self["latitude"], self["longitude"]
        rows = np.flatnonzero(np.isfinite(latitude + longitude))
        rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), _PROBES)).astype(int)]
        moving = np.abs(np.diff(self.places[rows])) > _LEAST_STEP
        a, b = rows[:-1][moving], rows[1:][moving]
        if not len(a):
            return np.full(len(t), math.nan)
        true = step_between((latitude[a], longitude[a]), (latitude[b], longitude[b]))
        return np.asarray(np.interp(t, self.t[a], np.unwrap(np.angle(true / (self.places[b] - self.places[a])))))
