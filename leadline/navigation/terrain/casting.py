"""The one interface to a map of the seabed."""

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from leadline.navigation.arrays import Floats
from leadline.navigation.geometry import rotation

_RAYS_WORTH_A_THREAD = 10_000


class Raster(NamedTuple):
    """Depths at evenly spaced points, nan where unknown. Row 0, column 0 lies at `corner`; rows go north."""

    depths: np.ndarray
    corner: complex
    spacing: tuple[float, float]


class Terrain(Protocol):
    roughness: ClassVar[float]
    """The usual error of a depth that comes of the map's form, in cells."""
    bias: ClassVar[float]
    """The error of position that comes of it and that no number of pings averages out, in cells."""

    @property
    def resolution(self) -> float: ...

    @property
    def crs(self) -> str: ...

    @property
    def bounds(self) -> tuple[complex, complex]: ...

    def cast(self, poses: Floats, beams: Floats) -> Floats:
        """The range of each beam from each pose: 0 from under the seabed, nan where the map does not say.

        A pose is north, east, depth and a turn about the vertical. A beam is a unit vector before that turn, and the
        longest range to look at.
        """

    def raster(self, low: complex, high: complex, most: int) -> Raster:
        """The seabed between two corners, with at most `most` points on a side."""


def beam_directions(angles: Floats, tilts: Floats | None, roll: float, pitch: float, heading: float) -> Floats:
    """Unit vectors in the world, for angles to starboard from straight down and tilts forward."""
    tilts = np.zeros(len(angles)) if tilts is None else tilts
    body = np.column_stack([np.sin(tilts), np.cos(tilts) * np.sin(angles), np.cos(tilts) * np.cos(angles)])
    return np.asarray(body @ rotation(roll, pitch, heading).T)


def thread_count() -> int:
    """LEADLINE_THREADS, or else the cores at hand."""
    wanted = os.environ.get("LEADLINE_THREADS", "")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(int(wanted), 1) if wanted.isdecimal() else min(cores, 8)


@cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads)  # one for each process, since a fork inherits no threads


def over_poses(work: Callable[[slice], None], poses: int, beams: int) -> None:
    """Share the poses out among threads. Each ray is computed alone, so their number cannot change a result."""
    threads = min(thread_count(), max(poses * beams // _RAYS_WORTH_A_THREAD, 1))
    size = max(math.ceil(poses / threads), 1)
    others = [_pool(os.getpid(), thread_count()).submit(work, slice(at, at + size)) for at in range(size, poses, size)]
    work(slice(0, size))
    for other in others:
        other.result()
