"""The range model that the filter, the placing of beacons and the smoother share.

measured = exp(scale) * sqrt(|beacon - vehicle|^2 + height^2) + offset
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from leadline.navigation.arrays import Floats, Indices, Points
from leadline.navigation.ekf.state import State
from leadline.navigation.ekf.trail import Past


class Heard(NamedTuple):
    """A range, with the beacon's height above or below the vehicle."""

    t: float
    beacon: str
    range: float
    sigma: float
    height: float


def predict_ranges(arms: Points, heights: Floats, scale: float) -> tuple[Floats, Points]:
    """Ranges without the offset, and their gradients by the beacon's position. `arms` run from vehicle to beacon."""
    slant = np.sqrt(arms.real**2 + arms.imag**2 + heights**2 + 1e-18)
    factor = math.exp(min(max(scale, -5.0), 5.0))
    return factor * slant, factor * arms / slant


def linearise(
    state: State, past: Past, beacon: int, calibration: Indices, height: float
) -> tuple[float, Indices, Floats]:
    """One predicted range, with the indices and values of its Jacobian."""
    scale, offset = calibration.tolist()
    arm = state._point(beacon) - past.position(state)
    slant, factor = math.hypot(arm.real, arm.imag, height, 1e-9), math.exp(state.x[scale])
    gradient = factor * arm / slant
    after = -gradient * past.blend.conjugate()
    before = -gradient - after
    indices = [past.before, past.before + 1, past.after, past.after + 1, beacon, beacon + 1, scale, offset]
    row = [before.real, before.imag, after.real, after.imag, gradient.real, gradient.imag, factor * slant, 1.0]
    return factor * slant + state.x[offset], np.array(indices), np.array([row])


def columns_of(heard: Sequence[Heard]) -> tuple[Floats, Floats, Floats]:
    """Ranges, sigmas and heights."""
    ranges, sigmas, heights = np.array([one[2:] for one in heard]).reshape(-1, 3).T
    return ranges, sigmas, heights


class RangeNoise:
    """What the ranges so far say of the sensor: how far it reaches, and how optimistic its sigma is."""

    MOST_OPTIMISTIC = 8.0

    def __init__(self) -> None:
        self.typical = 0.0
        self.least_factor = 1.0
        self._heard = 0
        self._squares = self._weight = 5.0

    def hear(self, distance: float, states_sigma: bool) -> None:
        self._heard += 1
        bounded = min(distance, 4 * self.typical) if self._heard > 10 else distance
        self.typical += (bounded - self.typical) / min(self._heard, 200)
        self.least_factor = 1.0 if states_sigma else 0.25

    @property
    def clutter(self) -> float:
        """The density of false ranges, per metre."""
        return 0.5 / self.typical

    @property
    def factor(self) -> float:
        return min(max(math.sqrt(self._squares / self._weight), self.least_factor), self.MOST_OPTIMISTIC)

    def learn(self, squares: float, weight: float) -> None:
        """Add squared residuals, in stated sigmas, that stand for `weight` inliers. The last 200 or so count."""
        kept = math.exp(-weight / 200)
        self._squares, self._weight = kept * self._squares + squares, kept * self._weight + weight
