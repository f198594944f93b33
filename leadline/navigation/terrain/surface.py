"""The seabed of an octree as a height map.

A ray that grazes a staircase of voxels stops at its highest step, which on a slope shifts a position by a voxel or
more. The middle of each column's occupied voxels has no such bias, and serves wherever nothing overhangs.
"""

import math
from typing import ClassVar

import numpy as np

from leadline.navigation.arrays import Floats
from leadline.navigation.terrain.casting import Raster
from leadline.navigation.terrain.octree import Octree
from leadline.navigation.terrain.windowed import Windowed

_THICKEST = 3  # voxels from a column's median that belong to the same surface


class Surface(Windowed):
    roughness: ClassVar[float] = 0.3
    bias: ClassVar[float] = 0.1

    def __init__(self, tree: Octree) -> None:
        self.resolution, self.crs, self._origin = tree.resolution, tree.crs, tree.forest.origin
        voxels = tree.occupied()
        voxels = voxels[np.lexsort(voxels.T[::-1])]
        starts = np.flatnonzero(np.append(True, (np.diff(voxels[:, :2], axis=0) != 0).any(axis=1))[: len(voxels)])
        counts = np.diff(starts, append=len(voxels))
        near = abs(voxels[:, 2] - np.repeat(voxels[starts + counts // 2, 2], counts)) <= _THICKEST
        kept = np.add.reduceat(near.astype(np.int32), starts) if len(starts) else counts
        sums = np.add.reduceat(np.where(near, voxels[:, 2], 0).astype(np.int64), starts) if len(starts) else counts
        self._columns, self._depths = voxels[starts, :2], self._origin[2] + self.resolution * (sums / kept + 0.5)
        self.overhanging = float(np.mean(kept < counts)) if len(starts) else 0.0
        """The share of columns that hold more than one surface, or a cliff."""
        ends = np.array([self._columns.min(axis=0), self._columns.max(axis=0) + 1]) if len(starts) else np.zeros((2, 2))
        low, high = ends * self.resolution + self._origin[:2]
        self.bounds = complex(*low), complex(*high)

    def raster(self, low: complex, high: complex, most: int) -> Raster:
        """Gaps of a cell or two between soundings are filled from around them."""
        from scipy.ndimage import binary_closing, gaussian_filter

        def cell_of(place: complex) -> np.ndarray:
            low, high = ([end.real, end.imag] for end in self.bounds)
            inside = np.array([place.real, place.imag]).clip(low, high)
            return np.asarray(np.floor((inside - self._origin[:2]) / self.resolution), np.int64)

        first, last = cell_of(low) - 2, cell_of(high) + 2
        step = math.ceil((last - first + 1).max() / most)
        shape = np.maximum((last - first) // step + 1, 2)
        inside = ((self._columns >= first) & (self._columns <= last)).all(axis=1)
        cells = (self._columns[inside] - first) // step @ [shape[1], 1]
        counts, sums = (
            np.bincount(cells, w, shape.prod()).reshape(shape).astype(float) for w in (None, self._depths[inside])
        )
        with np.errstate(invalid="ignore", divide="ignore"):
            filled = gaussian_filter(sums, 0.8) / gaussian_filter(counts, 0.8)
            depths = np.where(
                counts > 0, sums / counts, np.where(binary_closing(counts > 0, np.ones((3, 3), bool)), filled, np.nan)
            )
        corner = self._origin[:2] + self.resolution * (first + step / 2)
        return Raster(depths, complex(*corner), (step * self.resolution,) * 2)


class Voxels(Surface):
    """The same map with rays cast through the octree itself, so that overhangs count."""

    roughness: ClassVar[float] = Octree.roughness
    bias: ClassVar[float] = 0.6

    def __init__(self, tree: Octree) -> None:
        super().__init__(tree)
        self._tree = tree

    def cast(self, poses: Floats, beams: Floats) -> Floats:
        return self._tree.cast(poses, beams)
