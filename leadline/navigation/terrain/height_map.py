"""A seabed that is a bilinear surface over a grid."""

import math
from typing import ClassVar

import numpy as np

from leadline.navigation.arrays import Floats
from leadline.navigation.jit import kernel
from leadline.navigation.terrain.casting import Raster, over_poses

_BLOCKS = (8, 4)  # cells; the reach of the two tables by which a ray leaps through open water


@kernel(
    "void(f4[:,::1], f4[:,::1], f4[:,::1], f4[:,::1], b1[:,::1], f8[::1], f8[:,::1], f8[:,::1], f8[:,::1])",
    allocates=False,
    threaded=True,
)
def _cast(
    depths: np.ndarray,
    tops: np.ndarray,
    near_tops: np.ndarray,
    far_tops: np.ndarray,
    holes: np.ndarray,
    frame: Floats,
    poses: Floats,
    beams: Floats,
    ranges: Floats,
) -> None:
    """Leap while the water is open, then walk from cell to cell and solve each that the ray dips into."""
    rows, columns = tops.shape
    at = np.uint64  # spares each index its test for counting from the end
    for pose in range(len(poses)):
        x, y, z = (poses[pose, 0] - frame[0]) / frame[2], (poses[pose, 1] - frame[1]) / frame[3], poses[pose, 2]
        c, s = math.cos(poses[pose, 3]), math.sin(poses[pose, 3])
        for beam in range(len(beams)):
            dx = (c * beams[beam, 0] - s * beams[beam, 1]) / frame[2] + 1e-15
            dy = (s * beams[beam, 0] + c * beams[beam, 1]) / frame[3] + 1e-15
            dz, limit, found, t = beams[beam, 2], beams[beam, 3], math.nan, 0.0
            per_x, per_y, per_z = 1 / abs(dx), 1 / abs(dy), 1 / max(dz, 1e-9)
            per_cell, far = min(per_x, per_y), True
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
            if not (t < limit and 0 <= x + t * dx < rows and 0 <= y + t * dy < columns):
                ranges[pose, beam] = found
                continue
            i, j, step_i, step_j = int(x + t * dx), int(y + t * dy), 1 if dx > 0 else -1, 1 if dy > 0 else -1
            next_x, next_y = (i + (dx > 0) - x) * step_i * per_x, (j + (dy > 0) - y) * step_j * per_y
            while t < limit and 0 <= i < rows and 0 <= j < columns:
                leave = min(next_x, next_y)
                if z + max(leave * dz, t * dz) >= tops[at(i), at(j)]:
                    corner = float(depths[at(i), at(j)])
                    along_x, along_y = depths[at(i + 1), at(j)] - corner, depths[at(i), at(j + 1)] - corner
                    twist = depths[at(i + 1), at(j + 1)] - corner - along_x - along_y
                    u, v = x + t * dx - i, y + t * dy - j
                    # The water left under the ray is gap - closing w + bend w^2, after a further w.
                    gap = corner + along_x * u + along_y * v + twist * u * v - z - t * dz
                    closing = dz - along_x * dx - along_y * dy - twist * (u * dy + v * dx)
                    square = closing * closing - 4 * twist * dx * dy * gap
                    divisor = closing + math.sqrt(max(square, 0.0))
                    if gap <= 0 or (square >= 0 and divisor > 0 and 2 * gap <= (leave - t) * divisor):
                        t += 2 * gap / divisor if gap > 0 else 0.0
                        found = t if t <= limit and not holes[at(i), at(j)] else math.nan
                        break
                t = leave
                if next_x < next_y:
                    i, next_x = i + step_i, next_x + per_x
                else:
                    j, next_y = j + step_j, next_y + per_y
            ranges[pose, beam] = found


def _of_corners(values: np.ndarray, combine: np.ufunc) -> np.ndarray:
    return np.ascontiguousarray(
        combine(combine(values[:-1, :-1], values[1:, :-1]), combine(values[:-1, 1:], values[1:, 1:]))
    )


def _tops_around(tops: np.ndarray, block: int) -> np.ndarray:
    """For each block, the shallowest depth in it and its eight neighbours."""
    from scipy.ndimage import minimum_filter

    for axis in (0, 1):
        tops = np.minimum.reduceat(tops, np.arange(0, tops.shape[axis], block), axis)
    return np.ascontiguousarray(minimum_filter(tops, 3, mode="nearest"))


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
        far, near = (_tops_around(tops, block) for block in _BLOCKS)
        self._tables = depths, tops, near, far, _of_corners(missing, np.logical_or)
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
