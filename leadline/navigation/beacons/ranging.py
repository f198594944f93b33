"""Ranges as the front ends hold them, and what they say of their sensor."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from leadline.navigation.arrays import Floats
from leadline.navigation.estimators.robust import NoiseScale

_WARM_UP, _MEMORY = 10, 200  # ranges
_FARTHEST = 4.0  # times the typical range; a false one counts for no more
_LEAST_GUESS = 0.25  # of a sigma that was only guessed


class Ranged(NamedTuple):
    """A range, with the beacon's height below the vehicle, and its reading as `instruments.ranging` takes it."""

    t: float
    beacon: str
    range: float
    sigma: float
    height: float
    reading: tuple[float, ...]
    moved: complex = 0j
    """Where a beacon that moves said it was."""


def columns_of(ranged: Sequence[Ranged]) -> tuple[Floats, Floats, Floats]:
    """Ranges, sigmas and heights."""
    ranges, sigmas, heights = np.array([(one.range, one.sigma, one.height) for one in ranged]).reshape(-1, 3).T
    return ranges, sigmas, heights


class RangeNoise(NoiseScale):
    """How far the sensor reaches, and how optimistic its sigma is."""

    MOST_OPTIMISTIC = 8.0

    def __init__(self) -> None:
        super().__init__(1.0, self.MOST_OPTIMISTIC)
        self.typical = 0.0
        self._count = 0

    def add(self, distance: float, states_sigma: bool) -> None:
        self._count += 1
        bounded = min(distance, _FARTHEST * self.typical) if self._count > _WARM_UP else distance
        self.typical += (max(bounded, 1e-3) - self.typical) / min(self._count, _MEMORY)
        self.least = 1.0 if states_sigma else _LEAST_GUESS

    @property
    def span(self) -> float:
        """Over which false ranges spread, m."""
        return 2 * self.typical
