"""Weighted particles: the machinery that every particle filter here shares."""

import math
from typing import NamedTuple

import numpy as np

from leadline.navigation.arrays import Floats, Indices, Points
from leadline.navigation.geometry import major_sigma

MAX_PARTICLES = 200_000
_NEIGHBOUR = 5
_GRID = 32  # cells across eight sigmas
_LEAST_MODE = 0.05  # of the weight
_TEMPERING = 0.6  # factor on the costs at each try
_BLUR = 0.2  # of a state's sigma, drawn afresh in each resampling


class Spread(NamedTuple):
    mean: complex
    var_north: float
    cov_north_east: float
    var_east: float

    @property
    def sigma(self) -> float:
        return major_sigma(*self[1:])

    def about(self, place: complex) -> "Spread":
        """The second moments about another place than the mean."""
        north, east = (self.mean - place).real, (self.mean - place).imag
        return Spread(place, self.var_north + north**2, self.cov_north_east + north * east, self.var_east + east**2)

    def widened(self, variance: float) -> "Spread":
        return self._replace(var_north=self.var_north + variance, var_east=self.var_east + variance)


def effective_size(weights: Floats) -> float:
    return 1 / float(weights @ weights)


def systematic(weights: Floats, count: int, offset: float) -> Indices:
    """Draw `count` indices in O(n). Each comes its expected number of times, rounded up or down."""
    ends = np.floor(np.cumsum(weights) * (count / weights.sum()) + offset).clip(max=count).astype(np.int64)
    ends[-1] = count
    return np.repeat(np.arange(len(weights)), np.diff(ends, prepend=0))


def spread_of(positions: Points, weights: Floats) -> Spread:
    mean = complex(positions[0] + np.sum(weights * (positions - positions[0])))
    north, east = positions.real - mean.real, positions.imag - mean.imag
    return Spread(mean, *(float(np.sum(weights * a * b)) for a, b in ((north, north), (north, east), (east, east))))


def modes_of(positions: Points, weights: Floats, saddle: float = 0.05) -> list[tuple[complex, float]]:
    """The separate modes that hold 5% of the weight or more, each with its weight; the heaviest first.

    Modes are separate if the density between them falls below the share `saddle` of the highest.
    """
    from scipy import ndimage

    spread = spread_of(positions, weights)
    cells = (positions - spread.mean) * (_GRID / 8 / max(spread.sigma, 1e-9)) + _GRID / 2 * (1 + 1j)
    flat = cells.real.clip(0, _GRID - 1).astype(np.int64) * _GRID + cells.imag.clip(0, _GRID - 1).astype(np.int64)
    density = ndimage.gaussian_filter(np.bincount(flat, weights, _GRID**2).reshape(_GRID, _GRID), 1.0)
    labels = np.asarray(ndimage.label(density > saddle * density.max(), np.ones((3, 3)))[0]).ravel()[flat]
    masses = np.bincount(labels, weights)
    modes = [k for k in np.argsort(-masses, kind="stable").tolist() if k and masses[k] >= _LEAST_MODE]
    return [(spread_of(positions[labels == k], weights[labels == k] / masses[k]).mean, float(masses[k])) for k in modes]


class Particles:
    """Each has a position, and a column of `states` for whatever else is unknown."""

    def __init__(self, positions: Points, states: Floats, random: np.random.Generator) -> None:
        self.positions, self.states, self._random = positions, states, random
        self.weights: Floats = np.full(len(positions), 1 / len(positions))

    def __len__(self) -> int:
        return len(self.weights)

    def noise(self) -> Points:
        """One sigma on each axis, for each particle."""
        return self._random.standard_normal(2 * len(self)).view(np.complex128)

    def reweighted(self, costs: Floats) -> Floats:
        logs = np.log(self.weights + 1e-300) - costs
        weights = np.exp(logs - logs.max())
        return np.asarray(weights / weights.sum())

    def weigh(self, costs: Floats, least_kept: float = 0.0) -> None:
        """Multiply by exp(-costs), tempered so that the effective size keeps the share `least_kept`."""
        floor = least_kept * effective_size(self.weights)
        for _ in range(20):
            if effective_size(weights := self.reweighted(costs)) >= floor:
                break
            costs = _TEMPERING * costs
        self.weights = weights

    @property
    def is_depleted(self) -> bool:
        return effective_size(self.weights) < len(self) / 2

    def spread(self) -> Spread:
        return spread_of(self.positions, self.weights)

    def moments(self, row: int) -> tuple[float, float]:
        """The mean and variance of one of the states."""
        mean = float(self.states[row] @ self.weights)
        return mean, float((self.states[row] - mean) ** 2 @ self.weights)

    def sample(self, count: int) -> Indices:
        """An even sample by weight, which draws no random number."""
        return systematic(self.weights, count, 0.5)

    def _gaps(self) -> Floats:
        from scipy.spatial import KDTree

        places = np.column_stack([self.positions.real, self.positions.imag])
        return np.asarray(KDTree(places).query(places, [min(_NEIGHBOUR + 1, len(self))])[0])[:, 0]

    def resample(self, count: int, blurred: slice = slice(0), roughening: float = 0.5) -> Indices:
        """Draw a new set, and give each one's parent.

        Copies scatter over the gap to their parent's neighbours, which anneals by itself as the cloud draws together.
        The rows `blurred` of the states are mixed with fresh draws in a way that keeps their mean and spread.
        """
        parents = systematic(self.weights, count, self._random.random())
        gaps = self._gaps()[parents] if roughening else 0.0
        self.positions, self.states = self.positions[parents], self.states.take(parents, axis=1)
        self.weights = np.full(count, 1 / count)
        self.positions = self.positions + roughening * gaps * self.noise()
        for row in self.states[blurred]:
            fresh = _BLUR * row.std() * self._random.standard_normal(count)
            row += (math.sqrt(1 - _BLUR**2) - 1) * (row - row.mean()) + fresh
        return parents
