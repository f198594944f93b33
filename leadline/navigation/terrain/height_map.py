"""A seabed that is a bilinear surface over a grid."""

import math
from collections.abc import Iterable
from typing import ClassVar

import numpy as np

from leadline.navigation.arrays import Floats
from leadline.navigation.jit import kernel
from leadline.navigation.terrain.casting import Raster, over_poses

_BLOCKS = (8, 4)  # cells; the reach of the two tables by which a ray leaps through open water
_RAY = "UniTuple(f8, 6)"
Ray = tuple[float, float, float, float, float, float]
"""Its origin, in cells and metres of depth, and how those change along a metre of it."""


@kernel(f"UniTuple(f8, 3)(f4[:,::1], {_RAY}, f8, i8, i8)", allocates=False, inline=True)
def _over_cell(depths: np.ndarray, ray: Ray, t: float, i: int, j: int) -> tuple[float, float, float]:
    """The water under the ray, a further w after t, is gap - closing w + bend w^2. Gives the first two, and the
    discriminant."""
    x, y, z, dx, dy, dz = ray
    at = np.uint64  # spares each index its test for counting from the end
    corner = float(depths[at(i), at(j)])
    along_x, along_y = depths[at(i + 1), at(j)] - corner, depths[at(i), at(j + 1)] - corner
    twist = depths[at(i + 1), at(j + 1)] - corner - along_x - along_y
    u, v = x + t * dx - i, y + t * dy - j
    gap = corner + along_x * u + along_y * v + twist * u * v - z - t * dz
    closing = dz - along_x * dx - along_y * dy - twist * (u * dy + v * dx)
    return gap, closing, closing * closing - 4 * twist * dx * dy * gap


@kernel(f"f8(f4[:,::1], f4[:,:,::1], b1[:,::1], {_RAY}, f8)", allocates=False, inline=True)
def _from_guess(depths: np.ndarray, slopes: np.ndarray, holes: np.ndarray, ray: Ray, t: float) -> float:
    """A ray steeper than all ground under it meets the seabed once, so a hit near a guess is the first. Else nan."""
    x, y, _, dx, dy, dz = ray
    at, (rows, columns) = np.uint64, holes.shape
    for _ in range(3):
        u, v, half = x + t * dx, y + t * dy, 0.5 * t * max(abs(dx), abs(dy)) + 1
        if not (t > 0 and 0 <= u < rows and 0 <= v < columns and half < 4 * len(slopes)):
            break
        if dz * abs(dz) <= slopes[at(int(half) >> 2), at(int(x + u) >> 3), at(int(y + v) >> 3)] * (dx * dx + dy * dy):
            break
        i, j = int(u), int(v)
        gap, closing, square = _over_cell(depths, ray, t, i, j)
        t += 2 * gap / (closing + math.sqrt(square))
        if abs(x + t * dx - i - 0.5) <= 0.5 and abs(y + t * dy - j - 0.5) <= 0.5:
            return math.nan if holes[at(i), at(j)] else t
    return math.nan


@kernel(f"f8(f4[:,::1], f4[:,::1], {_RAY}, f8, i8, i8)", allocates=False, inline=True)
def _leap(near_tops: np.ndarray, far_tops: np.ndarray, ray: Ray, limit: float, rows: int, columns: int) -> float:
    """How far the water is surely open."""
    x, y, z, dx, dy, dz = ray
    at, t, far, per_cell, per_z = np.uint64, 0.0, True, min(1 / abs(dx), 1 / abs(dy)), 1 / max(dz, 1e-9)
    while t < limit:
        u, v = x + t * dx, y + t * dy
        if u < 0 or u >= rows or v < 0 or v >= columns:
            break
        top = far_tops[at(int(u) >> 3), at(int(v) >> 3)] if far else near_tops[at(int(u) >> 2), at(int(v) >> 2)]
        clear, reach = (top - z - t * dz) * per_z, (8 if far else 4) * per_cell
        t += max(min(clear, reach), 0.0)
        if clear < reach:
            if not far:
                break
            far = False
    return t


@kernel(f"f8(f4[:,::1], f4[:,::1], b1[:,::1], {_RAY}, f8, f8)", allocates=False, inline=True)
def _walk(depths: np.ndarray, tops: np.ndarray, holes: np.ndarray, ray: Ray, t: float, limit: float) -> float:
    """From t on, cell by cell, solving each that the ray dips into."""
    x, y, z, dx, dy, dz = ray
    at, (rows, columns), per_x, per_y = np.uint64, tops.shape, 1 / abs(dx), 1 / abs(dy)
    if not (0 <= x + t * dx < rows and 0 <= y + t * dy < columns):
        return math.nan
    i, j, step_i, step_j = int(x + t * dx), int(y + t * dy), 1 if dx > 0 else -1, 1 if dy > 0 else -1
    next_x, next_y = (i + (dx > 0) - x) * step_i * per_x, (j + (dy > 0) - y) * step_j * per_y
    while t < limit and 0 <= i < rows and 0 <= j < columns:
        leave = min(next_x, next_y)
        if z + max(leave * dz, t * dz) >= tops[at(i), at(j)]:
            gap, closing, square = _over_cell(depths, ray, t, i, j)
            divisor = closing + math.sqrt(max(square, 0.0))
            if gap <= 0 or (square >= 0 and divisor > 0 and 2 * gap <= (leave - t) * divisor):
                return math.nan if holes[at(i), at(j)] else t + (2 * gap / divisor if gap > 0 else 0.0)
        t = leave
        if next_x < next_y:
            i, next_x = i + step_i, next_x + per_x
        else:
            j, next_y = j + step_j, next_y + per_y
    return math.nan


@kernel(
    "void(f4[:,::1], f4[:,::1], f4[:,::1], f4[:,::1], f4[:,:,::1], b1[:,::1], f8[::1], f8[:,::1], "
    "f8[:,::1], f8[:,::1])",
    allocates=False,
    threaded=True,
)
def _cast(
    depths: np.ndarray,
    tops: np.ndarray,
    near_tops: np.ndarray,
    far_tops: np.ndarray,
    slopes: np.ndarray,
    holes: np.ndarray,
    frame: Floats,
    poses: Floats,
    beams: Floats,
    ranges: Floats,
) -> None:
    (rows, columns), per_north, per_east = tops.shape, 1 / frame[2], 1 / frame[3]
    for pose in range(len(poses)):
        x, y, z = (poses[pose, 0] - frame[0]) * per_north, (poses[pose, 1] - frame[1]) * per_east, poses[pose, 2]
        if not (0 <= x < rows and 0 <= y < columns):
            ranges[pose] = math.nan
            continue
        c, s = math.cos(poses[pose, 3]), math.sin(poses[pose, 3])
        for beam in range(len(beams)):
            dx = (c * beams[beam, 0] - s * beams[beam, 1]) * per_north + 1e-15
            dy = (s * beams[beam, 0] + c * beams[beam, 1]) * per_east + 1e-15
            ray, limit, t = (x, y, z, dx, dy, beams[beam, 2]), beams[beam, 3], math.nan
            if beam > 3:  # not from the beam just before, whose range the processor is still working out
                t = _from_guess(depths, slopes, holes, ray, 2 * ranges[pose, beam - 2] - ranges[pose, beam - 4])
            if not t > 0:
                t = _walk(depths, tops, holes, ray, _leap(near_tops, far_tops, ray, limit, rows, columns), limit)
            ranges[pose, beam] = t if t <= limit else math.nan


def _of_corners(values: np.ndarray, combine: np.ufunc) -> np.ndarray:
    return np.ascontiguousarray(
        combine(combine(values[:-1, :-1], values[1:, :-1]), combine(values[:-1, 1:], values[1:, 1:]))
    )


def _least_around(values: np.ndarray, block: int, reaches: Iterable[int] = (1,)) -> np.ndarray:
    """For each reach and each block, the least value in it and in the blocks within that reach."""
    from scipy.ndimage import minimum_filter

    for axis in (0, 1):
        values = np.minimum.reduceat(values, np.arange(0, values.shape[axis], block), axis)
    return np.array([minimum_filter(values, 2 * reach + 1, mode="nearest") for reach in reaches], order="C")


def _squared_slopes(depths: np.ndarray) -> np.ndarray:
    """The steepest of each cell."""
    down, across = np.diff(depths, axis=0) ** 2, np.diff(depths, axis=1) ** 2
    return np.asarray(np.maximum(down[:, :-1], down[:, 1:]) + np.maximum(across[:-1], across[1:]))


class HeightMap:
    """A ray that lands in a hole, whose shape is guessed from its rim, gives nan."""

    roughness: ClassVar[float] = 0.04
    bias: ClassVar[float] = 0.0

    def __init__(self, raster: Raster, crs: str = "") -> None:
        from scipy.ndimage import distance_transform_edt

        self._raster, self.crs, self.resolution = raster, crs, max(raster.spacing)
        depths = np.ascontiguousarray(raster.depths, np.float32)
        if (missing := np.isnan(depths)).all():
            depths = np.zeros_like(depths)
        elif missing.any():
            nearest = distance_transform_edt(missing, return_distances=False, return_indices=True)
            depths = depths[tuple(np.asarray(nearest))]
        tops = _of_corners(depths, np.minimum)
        far, near = (_least_around(tops, block)[0] for block in _BLOCKS)
        slopes = -_least_around(-_squared_slopes(depths), 4, range(1, 9))
        self._tables = depths, tops, near, far, slopes, _of_corners(missing, np.logical_or)
        self._frame = np.array([raster.corner.real, raster.corner.imag, *raster.spacing])
        self.bounds = raster.corner, raster.corner + complex(*(np.array(tops.shape) * raster.spacing))

    def cast(self, poses: Floats, beams: Floats) -> Floats:
        ranges = np.empty((len(poses), len(beams)))
        over_poses(lambda part: _cast(*self._tables, self._frame, poses[part], beams, ranges[part]), *ranges.shape)
        return ranges

    def raster(self, low: complex, high: complex, most: int) -> Raster:
        depths, corner, spacing = self._raster
        first, last = (np.array([(end - corner).real, (end - corner).imag]) / spacing for end in (low, high))
        (i, j), (k, m) = (np.clip(ends, 0, depths.shape).astype(int) for ends in (first, last + 2))
        step = max(math.ceil(max(k - i, m - j) / most), 1)
        origin = corner + complex(i * spacing[0], j * spacing[1])
        return Raster(depths[i:k:step, j:m:step], origin, (step * spacing[0], step * spacing[1]))
