"""Fixes from the seabed that another filter may take as independent measurements.

The particle filter's estimate already holds the dead reckoning and every earlier ping. So it only says which place is
meant, and each fix is a fresh least-squares fit of one short leg's pings, with no prior on position.
"""

import math
from collections.abc import Callable

import numpy as np

from leadline.navigation.arrays import Floats
from leadline.navigation.geometry import major_sigma

_SHORTEST, _LONGEST = 1.0, 6.0  # patches
_DRIFT = 0.01  # of the leg's length: the dead reckoning that joins its pings


class Leg:
    """The unknowns are the north and east of the leg's start, the tide and the compass's error."""

    def __init__(self, patch: float, resolution: float, tide_sigma: float, yaw_sigma: float) -> None:
        self._patch, self._resolution = patch, resolution
        self._steps = np.array([resolution / 2, resolution / 2, resolution / 4, 0.01])
        self._information = np.diag([1e-12, 1e-12, (tide_sigma + 1e-3) ** -2, (yaw_sigma + 1e-3) ** -2])
        self._information_vector = np.zeros(4)
        self._start: complex | None = None
        self._moved, self.length = 0j, 0.0

    def move(self, displacement: complex) -> None:
        self._moved, self.length = self._moved + displacement, self.length + abs(displacement)

    def add(self, misses_at: Callable[[Floats], Floats], pose: Floats, weights: Floats, sigmas: Floats) -> None:
        """One ping, linearised at the estimate `pose`. `weights` share each patch of the map out among its beams."""
        place, steps = complex(*pose[:2]) - self._moved, np.diag(self._steps)
        self._start = place if self._start is None else self._start
        misses = misses_at(pose + np.vstack([np.zeros(4), steps, -steps]))
        known = np.isfinite(misses).all(axis=0)
        miss, J = misses[0, known], ((misses[1:5] - misses[5:]) / (2 * self._steps[:, None])).T[known]
        precisions = weights[known] / (sigmas[known] ** 2 + miss**2 / 4)
        apart = place - self._start
        self._information += J.T @ (precisions[:, None] * J)
        self._information_vector += J.T @ (precisions * (J[:, :2] @ [apart.real, apart.imag] - miss))

    def fix(self) -> tuple[complex, float] | None:
        """Where the vehicle is now and the sigma of that, once the leg has said enough."""
        if self._start is None or self.length < _SHORTEST * self._patch:
            return None
        P = np.linalg.inv(self._information)
        sigma = major_sigma(P[0, 0], P[0, 1], P[1, 1])
        if sigma > (self._patch / 4 if self.is_spent else self._resolution / 4):
            return None
        place = self._start + complex(*(P @ self._information_vector)[:2]) + self._moved
        return place, math.hypot(sigma, _DRIFT * self.length)

    @property
    def is_spent(self) -> bool:
        return self.length >= _LONGEST * self._patch
