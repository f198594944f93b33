"""Robust losses, as objects. Each takes residuals in sigmas, and gives their costs and their weights."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from leadline.navigation.arrays import Floats

_ROOT_TAU = math.sqrt(math.tau)
_WIDE_SHARE, _WIDE = 0.1, 2.5  # real sensors err by several sigma far more often than a Gaussian does


class Loss(Protocol):
    def __call__(self, residuals: Floats) -> tuple[Floats, Floats]: ...


@dataclass(frozen=True)
class Quadratic:
    def __call__(self, residuals: Floats) -> tuple[Floats, Floats]:
        return 0.5 * residuals**2, np.ones_like(residuals)


@dataclass(frozen=True)
class Cauchy:
    scale: float = 2.0

    def __call__(self, residuals: Floats) -> tuple[Floats, Floats]:
        growth = 1 + (residuals / self.scale) ** 2
        return 0.5 * self.scale**2 * np.log(growth), 1 / growth


@dataclass(frozen=True)
class Shared:
    """A loss for residuals that share their errors, each counting as only a part of a measurement."""

    loss: Loss
    parts: Floats

    def __call__(self, residuals: Floats) -> tuple[Floats, Floats]:
        costs, weights = self.loss(residuals)
        return self.parts * costs, self.parts * weights


@dataclass(frozen=True)
class Mixture:
    """A heavy-tailed inlier, or with probability 1 - share an outlier of the given density per sigma.

    The cost is minus the log of how much likelier the residual is under this than as pure clutter.
    """

    share: float
    clutter: Floats

    def _parts(self, residuals: Floats) -> tuple[Floats, Floats, Floats]:
        narrow = self.share * (1 - _WIDE_SHARE) / _ROOT_TAU * np.exp(-0.5 * residuals**2)
        wide = self.share * _WIDE_SHARE / (_WIDE * _ROOT_TAU) * np.exp(-0.5 * (residuals / _WIDE) ** 2)
        return narrow, wide, narrow + wide + (1 - self.share) * self.clutter

    def __call__(self, residuals: Floats) -> tuple[Floats, Floats]:
        narrow, wide, total = self._parts(residuals)
        return -np.log(total / self.clutter), (narrow + wide / _WIDE**2) / total

    def belief(self, residuals: Floats) -> Floats:
        """The probability of being an inlier."""
        narrow, wide, total = self._parts(residuals)
        return (narrow + wide) / total


def weigh_innovation(
    innovation: float, predicted: float, noise: float, share: float, clutter: float
) -> tuple[float, float]:
    """`Mixture` for one innovation, given the variances of its prediction and its sensor.

    Gives the probability that it is an inlier, and the variance to update with. `clutter` is a density per unit.
    """
    tight, loose = predicted + noise, predicted + _WIDE**2 * noise
    narrow = share * (1 - _WIDE_SHARE) * math.exp(-0.5 * innovation**2 / tight) / math.sqrt(math.tau * tight)
    wide = share * _WIDE_SHARE * math.exp(-0.5 * innovation**2 / loose) / math.sqrt(math.tau * loose)
    total = narrow + wide + (1 - share) * clutter
    gain = (narrow / tight + wide / loose) / total
    return (narrow + wide) / total, max(1 / gain - predicted, noise) if gain > 1e-200 else math.inf
