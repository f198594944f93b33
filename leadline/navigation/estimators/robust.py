"""Robust losses, as objects. Each takes the squared lengths of residuals in sigmas, and gives costs and weights."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from leadline.navigation.arrays import Floats

WIDE_SHARE, WIDE = 0.1, 2.5  # real sensors err by several sigma far more often than a Gaussian does


class Loss(Protocol):
    def __call__(self, squares: Floats) -> tuple[Floats, Floats]: ...


@dataclass(frozen=True)
class Quadratic:
    def __call__(self, squares: Floats) -> tuple[Floats, Floats]:
        return 0.5 * squares, np.ones_like(squares)


@dataclass(frozen=True)
class Cauchy:
    scale: float = 2.0

    def __call__(self, squares: Floats) -> tuple[Floats, Floats]:
        growth = 1 + squares / self.scale**2
        return 0.5 * self.scale**2 * np.log(growth), 1 / growth


@dataclass(frozen=True)
class Weighted:
    """A loss for measurements that each count as only a part of one: those that share their errors, or are left out."""

    loss: Loss
    parts: Floats

    def __call__(self, squares: Floats) -> tuple[Floats, Floats]:
        costs, weights = self.loss(squares)
        return self.parts * costs, self.parts * weights


@dataclass(frozen=True)
class Mixture:
    """A heavy-tailed inlier, or with probability 1 - share an outlier whose density in sigmas is `clutter`.

    The cost is minus the log of how much likelier the residual is under this than as pure clutter.
    """

    share: float
    clutter: Floats
    size: int = 1
    """Of a residual."""

    def _parts(self, squares: Floats) -> tuple[Floats, Floats, Floats]:
        peak = self.share * math.tau ** (-self.size / 2)
        narrow = peak * (1 - WIDE_SHARE) * np.exp(-0.5 * squares)
        wide = peak * WIDE_SHARE / WIDE**self.size * np.exp(-0.5 / WIDE**2 * squares)
        return narrow, wide, narrow + wide + (1 - self.share) * self.clutter

    def __call__(self, squares: Floats) -> tuple[Floats, Floats]:
        narrow, wide, total = self._parts(squares)
        return -np.log(total / self.clutter), (narrow + wide / WIDE**2) / total

    def belief(self, squares: Floats) -> Floats:
        """The probability of being an inlier."""
        narrow, wide, total = self._parts(squares)
        return (narrow + wide) / total


class NoiseScale:
    """How much noisier than stated a sensor is, by its last few hundred measurements."""

    _MEMORY = 200.0  # measurements
    _PRIOR = 5.0  # measurements that the stated noise is worth

    def __init__(self, least: float, most: float) -> None:
        self.least, self.most = least, most
        self.factor = 1.0
        self._squares = self._weight = self._PRIOR

    def reset(self, factor: float) -> None:
        self._squares = self._weight * factor**2
        self.learn(0.0, 0.0)

    def learn(self, squares: float, weight: float) -> None:
        """Add squared residuals, in stated sigmas, that stand for `weight` inliers."""
        kept = math.exp(-weight / self._MEMORY)
        self._squares, self._weight = kept * self._squares + squares, kept * self._weight + weight
        factor = math.sqrt(self._squares / self._weight)
        self.factor = self.least if factor < self.least else self.most if factor > self.most else factor
