"""Robust sparse least squares for a track and the things seen from it.

The unknowns are a chain in time order, followed by landmarks and calibrations. Each is eliminated once it has met
the last member of the chain that it touches, so the time is linear in the track's length.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from leadline.navigation.arrays import Floats, Indices
from leadline.navigation.estimators import envelope
from leadline.navigation.estimators.robust import Loss, Quadratic

_LEAST_DAMPING = 1e-9
BLOCK = 2**15  # rows of a factor whose derivatives are held at once


def blocks(count: int) -> Iterator[slice]:
    return (slice(start, min(start + BLOCK, count)) for start in range(0, count, BLOCK))


@dataclass
class Deferred:
    """The derivatives of a long factor. They would fill the memory, so each block is worked out when it is needed."""

    linearise: Callable[[slice], tuple[Floats, Floats]]
    """It must go on giving the same for the same rows."""

    def __getitem__(self, rows: slice) -> Floats:
        return self.linearise(rows)[1]


def in_blocks(
    count: int, linearise: Callable[[slice], tuple[Floats, Floats]], residuals: Callable[[slice], Floats]
) -> tuple[Floats, Floats | Deferred]:
    """A factor's `linearise`, from that of some of its rows, and from their `residuals` alone, which cost less."""
    if count <= BLOCK:
        return linearise(slice(0, count))
    return np.concatenate([residuals(rows) for rows in blocks(count)]), Deferred(linearise)


class Factor(Protocol):
    """Many residual vectors of one kind, in sigmas. Row i depends on the unknowns `columns[i]`, in which -1 is none."""

    @property
    def columns(self) -> Indices: ...

    @property
    def loss(self) -> Loss: ...

    def linearise(self, x: Floats) -> tuple[Floats, Floats | Deferred]:
        """residuals[row, axis], and their derivatives J[row, axis, column]."""


@dataclass
class Linear:
    """Scalar residuals coefficients . x[columns] - targets: priors and the like."""

    columns: Indices
    coefficients: Floats
    targets: Floats
    loss: Loss = Quadratic()

    def linearise(self, x: Floats) -> tuple[Floats, Floats]:
        values = np.where(self.columns >= 0, x[self.columns], 0.0)
        return (np.einsum("ij,ij->i", self.coefficients, values) - self.targets)[:, None], self.coefficients[:, None]


def priors(indices: Sequence[int] | Indices, means: Floats | float, sigmas: Floats | Sequence[float]) -> Linear:
    inverse = 1 / np.asarray(sigmas, np.float64)
    return Linear(np.asarray(indices, np.int64)[:, None], inverse[:, None], means * inverse)


class Linearised(NamedTuple):
    """One factor at one point."""

    residuals: Floats
    J: Floats | Deferred
    weights: Floats
    cost: float


class Pattern:
    """The order of elimination, and the envelope that it gives."""

    def __init__(self, factors: Sequence[Factor], size: int, chain: int) -> None:
        last = np.where(np.arange(size) < chain, np.arange(size), -1)
        for factor in factors:
            envelope.last_contacts(np.ascontiguousarray(factor.columns), chain, last)
        # One that touches no pose, such as a step of a random walk, goes with the one before it.
        last = last[np.maximum.accumulate(np.where(last >= 0, np.arange(size), 0))]
        self.order = np.argsort(last, kind="stable")
        self.rank = np.append(np.argsort(self.order), -1)
        self._columns = [factor.columns for factor in factors]
        self.first = np.arange(size)
        for number in range(len(factors)):
            for _, ranks in self.ranked(number):
                envelope.widen(ranks, self.first)
        ends = np.cumsum(np.arange(size) - self.first + 1)
        self.base, self.diagonal = ends - 1 - np.arange(size), ends - 1

    def ranked(self, number: int) -> Iterator[tuple[slice, Indices]]:
        """Each block of a factor's rows, with its columns in the order of elimination."""
        columns = self._columns[number]
        return ((rows, np.ascontiguousarray(self.rank[columns[rows]])) for rows in blocks(len(columns)))


class Posterior:
    """The Gaussian that the factors make at one point: Gauss-Newton's step from there, and the covariance."""

    def __init__(self, pattern: Pattern, at: Sequence[Linearised], damping: float = 0.0) -> None:
        self._pattern, self.at = pattern, at
        self._L, gradient = np.zeros(pattern.diagonal[-1] + 1), np.zeros(len(pattern.first))
        for number, (residuals, J, weights, _) in enumerate(at):
            for rows, ranks in pattern.ranked(number):
                envelope.accumulate(ranks, J[rows], residuals[rows], weights[rows], pattern.base, self._L, gradient)
        self._L[pattern.diagonal] *= 1 + damping
        self.is_definite = envelope.factorise(pattern.first, pattern.base, self._L)
        self.step, self.promise = np.zeros_like(gradient), 0.0
        """By how much the step would lower the cost of a linear problem."""
        if self.is_definite:
            ranked = self._solved(gradient.copy())
            self.step, self.promise = -ranked[pattern.rank[:-1]], float(ranked @ gradient) / 2

    def _solved(self, ranked: Floats) -> Floats:
        envelope.substitute(self._pattern.first, self._pattern.base, self._L, ranked)
        return ranked

    @property
    def log_determinant(self) -> float:
        """Of the information matrix. With the cost it gives the evidence for a model."""
        return 2 * float(np.log(self._L[self._pattern.diagonal]).sum()) if self.is_definite else np.inf

    @cached_property
    def _inverse(self) -> Floats:
        first = self._pattern.first
        widest = int((np.cumsum(np.bincount(first, minlength=len(first))) - np.arange(len(first))).max())
        return envelope.invert(first, self._pattern.base, self._L, widest)

    def covariances(self, a: Indices, b: Indices) -> Floats:
        """Of pairs of unknowns that share a factor. It is zero where either is -1."""
        i, j = self._pattern.rank[a], self._pattern.rank[b]
        i, j = np.maximum(i, j), np.minimum(i, j)
        return np.where(j >= 0, self._inverse[self._pattern.base[i] + j.clip(self._pattern.first[i])], 0.0)

    def covariance(self, indices: Sequence[int] | Indices) -> Floats:
        """The matrix for a few unknowns, wherever they lie."""
        ranks = self._pattern.rank[np.asarray(indices)]
        if not self.is_definite:
            return np.eye(len(ranks)) * 1e12
        return np.array([self._solved((np.arange(len(self.step)) == rank) * 1.0)[ranks] for rank in ranks])

    def leverages(self, number: int) -> Floats:
        """For each residual of a factor, the share of a degree of freedom that the fit spends on it."""
        part, pattern = self.at[number], self._pattern
        variances = np.empty_like(part.residuals)
        for rows, ranks in pattern.ranked(number):
            variances[rows] = envelope.project(ranks, part.J[rows], pattern.base, self._inverse)
        return part.weights[:, None] * variances

    def further_unknown(self, slopes: dict[int, Floats], sigma: float) -> tuple[float, float]:
        """Gauss-Newton's estimate of one more unknown with a prior of 0 +- sigma, and its sigma, by the Schur
        complement. `slopes` are the derivatives by it of the residuals of the factors with these numbers."""
        coupling, information, gradient = np.zeros(len(self.step) + 1), 0.0, 0.0
        for number, own in slopes.items():
            part = self.at[number]
            weighted = part.weights[:, None] * own
            information += float((weighted * own).sum())
            gradient += float((weighted * part.residuals).sum())
            for rows, ranks in self._pattern.ranked(number):
                np.add.at(coupling, ranks, np.einsum("ra,rac->rc", weighted[rows], part.J[rows]))
        coupling = coupling[:-1]  # the last has gathered the columns that are none
        information = max(information - float(coupling @ self._solved(coupling.copy())), 0.0) + sigma**-2
        gradient += float(coupling @ self.step[self._pattern.order])
        return -gradient / information, information**-0.5


class Solution(NamedTuple):
    x: Floats
    cost: float
    posterior: Posterior
    """From the last step's start."""


def _linearise(factors: Sequence[Factor], x: Floats) -> list[Linearised]:
    parts = []
    for factor in factors:
        residuals, J = factor.linearise(x)
        costs, weights = factor.loss(np.einsum("ij,ij->i", residuals, residuals))
        J = J if isinstance(J, Deferred) else np.ascontiguousarray(J)
        parts.append(Linearised(np.ascontiguousarray(residuals), J, weights, float(costs.sum())))
    return parts


def _cost(at: Sequence[Linearised]) -> float:
    return sum(part.cost for part in at)


def _trials(
    factors: Sequence[Factor], pattern: Pattern, x: Floats, here: Posterior, damping: float
) -> Iterator[tuple[Floats, list[Linearised]]]:
    """Points to try before resorting to more damping, under which a long chain hardly bends."""
    trial = _linearise(factors, x + here.step)
    yield x + here.step, trial
    # A step that swings the chain also stretches it. A second one, with the weights kept, takes the stretch out.
    kept = [new._replace(weights=old.weights) for new, old in zip(trial, here.at, strict=True)]
    for step in (here.step + Posterior(pattern, kept, damping).step, 0.4 * here.step, 0.1 * here.step):
        yield x + step, _linearise(factors, x + step)


def solve(factors: Sequence[Factor], x: Floats, chain: int, iterations: int = 30, tolerance: float = 0.05) -> Solution:
    """Levenberg-Marquardt with reweighting, from x, until the cost falls by less than `tolerance`.

    The first `chain` unknowns are the chain. Every unknown needs a prior or a factor that determines it.
    """
    pattern, at, damping = Pattern(factors, len(x), chain), _linearise(factors, x), 0.0
    best: Posterior | None = None
    for _ in range(iterations):
        here, gain = Posterior(pattern, at, damping), -np.inf
        if best is None or not best.is_definite or (here.is_definite and damping == 0):
            best = here
        if here.is_definite and here.promise < tolerance:  # too small a step to be worth checking
            return Solution(x + here.step, _cost(at) - here.promise, best)
        for moved, trial in _trials(factors, pattern, x, here, damping) if here.is_definite else ():
            if (gain := _cost(at) - _cost(trial)) >= 0:
                x, at = moved, trial
                break
        if not gain >= 0:
            damping = max(100 * damping, _LEAST_DAMPING)
        elif gain < tolerance:
            break
        else:
            damping = damping / 100 if damping > _LEAST_DAMPING else 0.0
    assert best is not None
    return Solution(x, _cost(at), best)
