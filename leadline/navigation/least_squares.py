"""Robust sparse least squares for a track and the things seen from it.

The unknowns are a chain, whose members touch only near neighbours, followed by a border of landmarks and
calibrations that may touch anything. The normal equations are then a band with a dense border, and a banded
Cholesky factor with a Schur complement solves them in time linear in the track's length.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from leadline.navigation.arrays import Floats, Indices
from leadline.navigation.jit import kernel
from leadline.navigation.robust import Loss, Quadratic

_WIDEST_BORDER = 120  # the work on a dense border grows with its square


class Factor(Protocol):
    """Many scalar residuals of one kind, in sigmas. Row i depends on the unknowns `columns[i]`."""

    columns: Indices
    loss: Loss

    def linearise(self, x: Floats) -> tuple[Floats, Floats]:
        """The residuals, and their derivatives in the shape of `columns`."""


@dataclass
class Linear:
    """Residuals coefficients . x[columns] - targets: priors, fixes and the like."""

    columns: Indices
    coefficients: Floats
    targets: Floats
    loss: Loss = Quadratic()

    def linearise(self, x: Floats) -> tuple[Floats, Floats]:
        return np.einsum("ij,ij->i", self.coefficients, x[self.columns]) - self.targets, self.coefficients


def priors(indices: Sequence[int] | Indices, means: Floats | float, sigmas: Floats | Sequence[float]) -> Linear:
    inverse = 1 / np.asarray(sigmas, np.float64)
    return Linear(np.asarray(indices, np.int64)[:, None], inverse[:, None], means * inverse)


class Solution(NamedTuple):
    x: Floats
    cost: float
    covariance: Callable[[Sequence[int]], Floats]
    """Of some unknowns of the border."""
    log_determinant: float
    """Of the information matrix. With the cost it gives the evidence for a choice of noise."""


@kernel("void(i8[:,::1], f8[:,::1], f8[::1], f8[::1], f8[:,::1], f8[:,::1], f8[::1])")
def _accumulate(
    columns: Indices, J: Floats, residuals: Floats, weights: Floats, band: Floats, border: Floats, gradient: Floats
) -> None:
    """band[i, d] is entry (i + d, i) of the chain; border[i, k] is entry (i, chain + k)."""
    chain = len(band)
    for row in range(len(columns)):
        for a in range(columns.shape[1]):
            i, weighted = columns[row, a], weights[row] * J[row, a]
            gradient[i] += weighted * residuals[row]
            for b in range(columns.shape[1]):
                j = columns[row, b]
                if j >= chain:
                    border[i, j - chain] += weighted * J[row, b]
                elif j >= i:
                    band[i, j - i] += weighted * J[row, b]


@kernel("b1(f8[:,::1], f8[:,::1], f8[::1], f8[:,::1])")
def _eliminate(band: Floats, border: Floats, gradient: Floats, removed: Floats) -> bool:
    """Factor the band as L L' in place and apply L's inverse to the rest. `removed` gets the Schur terms."""
    chain, width, size = band.shape[0], band.shape[1], border.shape[1]
    for i in range(chain):
        if not band[i, 0] > 0.0:
            return False
        root = band[i, 0] ** 0.5
        for d in range(width):
            band[i, d] /= root
        gradient[i] /= root
        for k in range(size):
            border[i, k] /= root
        for d in range(1, min(width, chain - i)):
            below = band[i, d]
            for e in range(d, width):
                band[i + d, e - d] -= below * band[i, e]
            gradient[i + d] -= below * gradient[i]
            for k in range(size):
                border[i + d, k] -= below * border[i, k]
        for k in range(size):
            entry = border[i, k]
            gradient[chain + k] -= entry * gradient[i]
            for m in range(size):
                removed[k, m] += entry * border[i, m]
    return True


@kernel("void(f8[:,::1], f8[:,::1], f8[::1])")
def _substitute(band: Floats, border: Floats, step: Floats) -> None:
    chain = len(band)
    for i in range(chain - 1, -1, -1):
        for k in range(border.shape[1]):
            step[i] -= border[i, k] * step[chain + k]
        for d in range(1, min(band.shape[1], chain - i)):
            step[i] -= band[i, d] * step[i + d]
        step[i] /= band[i, 0]


class _Newton(NamedTuple):
    step: Floats
    covariance: Callable[[Sequence[int]], Floats]
    log_determinant: float


class _Linearised(NamedTuple):
    cost: float
    parts: list[tuple[Indices, Floats, Floats, Floats]]


def _linearise(factors: Sequence[Factor], x: Floats) -> _Linearised:
    cost, parts = 0.0, []
    for factor in factors:
        residuals, J = factor.linearise(x)
        costs, weights = factor.loss(residuals)
        cost += float(costs.sum())
        parts.append((np.ascontiguousarray(factor.columns), np.ascontiguousarray(J), residuals, weights))
    return _Linearised(cost, parts)


def _bandwidth(factors: Sequence[Factor], chain: int) -> int:
    width = 1
    for factor in factors:
        inside = factor.columns < chain
        spans = np.where(inside, factor.columns, -1).max(axis=1) - np.where(inside, factor.columns, chain).min(axis=1)
        width = max(width, int(spans.max(initial=0)) + 1)
    return width


def _newton_step(at: _Linearised, size: int, chain: int, width: int, damping: float) -> _Newton | None:
    """None if the system is not positive definite."""
    if size - chain > _WIDEST_BORDER:
        return _sparse_step(at, size, damping)
    band, border, gradient = np.zeros((chain, width)), np.zeros((size, size - chain)), np.zeros(size)
    for columns, J, residuals, weights in at.parts:
        _accumulate(columns, J, residuals, weights, band, border, gradient)
    band[:, 0] *= 1 + damping
    removed = np.zeros((size - chain, size - chain))
    if not _eliminate(band, border, gradient, removed):
        return None
    information = border[chain:] + damping * np.diag(border[chain:].diagonal()) - removed
    try:
        root = np.linalg.cholesky(information)
    except np.linalg.LinAlgError:
        return None
    gradient[chain:] = np.linalg.solve(information, gradient[chain:])
    _substitute(band, border, gradient)

    def covariance(indices: Sequence[int]) -> Floats:
        rows = np.array(indices) - chain
        return np.asarray(np.linalg.inv(information)[np.ix_(rows, rows)], np.float64)

    return _Newton(-gradient, covariance, 2 * float(np.log(band[:, 0]).sum() + np.log(root.diagonal()).sum()))


def _sparse_step(at: _Linearised, size: int, damping: float) -> _Newton | None:
    """For a large map, whose landmarks each touch a small part of the chain."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    blocks = []
    for columns, J, _, weights in at.parts:
        starts = np.arange(0, J.size + 1, J.shape[1])
        blocks.append(
            sparse.csr_array(((J * np.sqrt(weights)[:, None]).ravel(), columns.ravel(), starts), (len(J), size))
        )
    A = sparse.vstack(blocks, format="csr")
    gradient = A.T @ np.concatenate([residuals * np.sqrt(weights) for _, _, residuals, weights in at.parts])
    information = sparse.csc_array(A.T @ A)
    information.setdiag(information.diagonal() * (1 + damping))
    try:
        factor = splu(information, "COLAMD", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    if not ((pivots := factor.U.diagonal()) > 0).all():
        return None

    def covariance(indices: Sequence[int]) -> Floats:
        units = np.zeros((size, len(indices)))
        units[indices, range(len(indices))] = 1.0
        return np.asarray(factor.solve(units)[list(indices)])

    return _Newton(-factor.solve(gradient), covariance, float(np.log(pivots).sum()))


def _trials(
    factors: Sequence[Factor], x: Floats, step: Floats, at: _Linearised, chain: int, width: int, damping: float
) -> Iterator[tuple[Floats, _Linearised]]:
    """Points to try before resorting to more damping, under which a long chain hardly bends."""
    trial = _linearise(factors, x + step)
    yield x + step, trial
    # A step that swings the chain also stretches it. A second one, with the weights kept, takes the stretch out.
    kept = _Linearised(trial.cost, [(*new[:3], old[3]) for new, old in zip(trial.parts, at.parts, strict=True)])
    if second := _newton_step(kept, len(x), chain, width, damping):
        yield x + step + second[0], _linearise(factors, x + step + second[0])
    for length in (0.4, 0.1):
        yield x + length * step, _linearise(factors, x + length * step)


def solve(factors: Sequence[Factor], x: Floats, chain: int, iterations: int = 30, tolerance: float = 0.05) -> Solution:
    """Levenberg-Marquardt with reweighting, from x, until the cost falls by less than `tolerance`.

    The first `chain` unknowns are the chain. Every unknown needs a prior or a factor that determines it.
    """
    width, at, damping = _bandwidth(factors, chain), _linearise(factors, x), 0.0
    last = _Newton(x, lambda indices: np.eye(len(indices)) * 1e12, np.inf)
    for _ in range(iterations):
        newton = _newton_step(at, len(x), chain, width, damping)
        gain = -np.inf
        if newton is not None:
            step = newton[0]
            if damping == 0 or last.log_determinant == np.inf:
                last = newton
            for moved, trial in _trials(factors, x, step, at, chain, width, damping):
                if (gain := at.cost - trial.cost) > -1e-9:
                    x, at = moved, trial
                    break
        if gain > -1e-9:
            if gain < tolerance:
                break
            damping = damping / 100 if damping > 1e-9 else 0.0
        else:
            damping = max(100 * damping, 1e-9)
    return Solution(x, at.cost, last.covariance, last.log_determinant)
