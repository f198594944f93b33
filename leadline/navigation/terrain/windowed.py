"""A height map of which only the part that rays may reach is in memory."""

from typing import ClassVar

import numpy as np

from leadline.navigation.arrays import Floats
from leadline.navigation.terrain.casting import Raster
from leadline.navigation.terrain.height_map import HeightMap

MAX_WINDOW_SIDE = 3000  # points; a wider window is read coarser
_MARGIN_CELLS = 200


class Windowed:
    roughness: ClassVar[float] = HeightMap.roughness
    bias: ClassVar[float] = HeightMap.bias
    resolution: float
    _window: HeightMap | None = None
    _covered = 0j, 0j

    def raster(self, low: complex, high: complex, most: int) -> Raster:
        raise NotImplementedError

    def cast(self, poses: Floats, beams: Floats) -> Floats:
        reach = min(float((np.hypot(beams[:, 0], beams[:, 1]) * beams[:, 3]).max(initial=0.0)), 1e5) * (1 + 1j)
        low, high = complex(*poses[:, :2].min(axis=0)) - reach, complex(*poses[:, :2].max(axis=0)) + reach
        margin, (first, last) = _MARGIN_CELLS * self.resolution * (1 + 1j), self._covered
        inside = min((low - first).real, (low - first).imag, (last - high).real, (last - high).imag) >= 0
        coarse = self._window is not None and self._window.resolution > 1.5 * self.resolution
        if self._window is None or not inside or (coarse and abs(high - low + 2 * margin) < abs(last - first) / 2):
            self._covered = low - margin, high + margin
            self._window = HeightMap(self.raster(*self._covered, MAX_WINDOW_SIDE))
        return self._window.cast(poses, beams)
