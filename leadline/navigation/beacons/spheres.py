"""Beacons of unknown depth: voting where spheres cross, and the fit that surveys them. Rows are north, east, depth."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from leadline.navigation.arrays import Floats, Indices, Mask
from leadline.navigation.beacons.voting import Peak, Tally
from leadline.navigation.estimators.least_squares import Linear, Solution, priors, solve
from leadline.navigation.estimators.robust import Cauchy, Loss, Weighted
from leadline.navigation.geometry import cube_lattice
from leadline.navigation.jit import kernel
from leadline.navigation.models.instruments import predict_ranges

_TRIPLES = 2500
_REACH = 1.5  # cells
_THINNEST = 0.1  # the sine of a triple's angle; one nearer to a line says nothing about where
_LOSS, _GATE = Cauchy(2.5), 6.0  # sigmas; a range beyond the gate has no pull at all
_MAD_TO_SIGMA = 1.48  # for a Gaussian
_DRIFTS = np.geomspace(1e-6, 3e-3, 8)  # of the scale in an hour, which are tried
_USUAL_DRIFT, _DRIFT_SPREAD = 5e-5, 2.0  # their log-normal prior: 0.08 m/s in an hour, give or take a factor of e^2
_KNOT_TIME, _MOST_KNOTS, _HOUR = 300.0, 150, 3600.0  # s between two at least; a count; s
_ROUNDS = 6  # of estimating the noise and then solving; the first half may exceed a given noise scale


def crossings(centres: Floats, radii: Floats, slack: float) -> Floats:
    """Where triples of spheres meet under water. Of two such points one above the other, the deeper."""
    lattice = cube_lattice(min(len(radii) ** 3 // 6, _TRIPLES))
    i, j, k = np.unique(np.sort(lattice * len(radii)).astype(int), axis=0).T
    u, v = centres[j] - centres[i], centres[k] - centres[i]
    normal, uu, vv = np.cross(u, v), (u * u).sum(axis=1), (v * v).sum(axis=1)
    nn = (normal * normal).sum(axis=1) + 1e-300
    along_u, along_v = (radii[i] ** 2 - radii[j] ** 2 + uu) / 2, (radii[i] ** 2 - radii[k] ** 2 + vv) / 2
    usable = nn > np.maximum(_THINNEST**2 * uu * vv, 1e-12)
    foot = along_u[:, None] * np.cross(v, normal) + along_v[:, None] * np.cross(normal, u)
    foot /= np.maximum(nn, 1e-12)[:, None]
    left = radii[i] ** 2 - (foot * foot).sum(axis=1)
    down = np.sqrt(left.clip(0) / np.maximum(nn, 1e-12))[:, None] * normal * np.where(normal[:, 2:] < 0, -1, 1)
    usable &= left > -2 * slack * radii[i]
    upright = usable & (normal[:, 2] ** 2 < nn / 2)  # the two points lie side by side
    points = np.vstack([(centres[i] + foot + down)[usable], (centres[i] + foot - down)[upright]])
    return np.asarray(points[points[:, 2] > -slack])


@kernel("void(f8[:,::1], f8, i8[::1])", allocates=False)
def _count_neighbours(axes: Floats, reach: float, counts: Indices) -> None:
    """By brute force: good ranges put all crossings in one cell, where a tree is ten times slower."""
    x, y, z = axes[0], axes[1], axes[2]
    for i in range(len(counts)):
        count, xi, yi, zi = 0, x[i], y[i], z[i]
        for j in range(len(counts)):
            count += (abs(x[j] - xi) <= reach) & (abs(y[j] - yi) <= reach) & (abs(z[j] - zi) <= reach)
        counts[i] = count


def vote_in_depth(centres: Floats, radii: Floats, cell: float) -> Tally | None:
    """Each crossing votes for all within a cell and a half. A rival must lie elsewhere on the chart."""
    if len(radii) < 3 or not len(points := crossings(centres, radii, cell)):
        return None
    places, squashed = points[:, 0] + 1j * points[:, 1], points / [cell, cell, 3 * cell]  # depth is the least certain
    votes = np.empty(len(points), np.int64)
    _count_neighbours(np.ascontiguousarray(squashed.T), _REACH, votes)

    def peak(allowed: Mask) -> Peak:
        best = int(np.argmax(votes * allowed))
        north, east, depth = np.median(points[(abs(squashed - squashed[best]) <= _REACH).all(axis=1)], axis=0).tolist()
        return Peak(complex(north, east), int(votes[best] * allowed[best]), depth)

    first = peak(np.ones(len(points), np.bool_))
    return Tally(first, peak(abs(places - first.position) > 4 * cell), places, votes)


class Slants(NamedTuple):
    """Ranges from known places, and the number of each one's beacon."""

    t: Floats
    centres: Floats
    beacon: Indices
    range: Floats
    sigma: Floats


class Survey(NamedTuple):
    places: Floats
    covariances: Floats
    log_scale: float
    scale_sigma: float
    cost: float
    residuals: Floats
    noise_scale: float
    drift: float = 0.0
    """Of the scale in an hour, as one sigma."""


@dataclass
class _Spheres:
    """range = exp(scale) |beacon - centre|. The columns are the beacon's three, then those blended into the scale."""

    slants: Slants
    columns: Indices
    blend: Floats
    sigmas: Floats
    loss: Loss

    def linearise(self, x: Floats) -> tuple[Floats, Floats]:
        north, east, down = (x[self.columns[:, :3]] - self.slants.centres).T
        scales = (x[self.columns[:, 3:]] * self.blend).sum(axis=1)
        predicted, across, by_depth = predict_ranges(north + 1j * east, down, scales)
        J = np.column_stack([across.real, across.imag, by_depth, predicted[:, None] * self.blend])
        return ((predicted - self.slants.range) / self.sigmas)[:, None], (J / self.sigmas[:, None])[:, None]


def _spread(errors: Floats) -> float:
    """The sigma of the true ranges, from the sizes of errors of which up to half are false."""
    return _MAD_TO_SIGMA * float(np.median(errors[errors <= _GATE * np.quantile(errors, 0.4)]))


def survey(slants: Slants, starts: Floats, scale_sigma: float, noise_scale: float | None = None) -> Survey:
    """Fit the beacons and one scale of range. Without a `noise_scale` on the sigmas, that is fitted too."""
    x, blocks = np.append(starts, 0.0), np.arange(starts.size).reshape(-1, 3)
    columns = np.column_stack([blocks[slants.beacon], np.full(len(slants.t), starts.size)])
    prior_sigmas = np.append(np.full(starts.size, np.median(slants.range) + 1e-3), scale_sigma + 1e-9)
    blend = np.ones((len(slants.t), 1))
    stated = _Spheres(slants, columns, blend, slants.sigma, _LOSS)
    for done in range(_ROUNDS):
        errors = abs(stated.linearise(x)[0].ravel())
        seen = _spread(errors)
        noise = noise_scale if noise_scale and done >= _ROUNDS // 2 else max(noise_scale or 1.0, seen)
        gated = Weighted(_LOSS, np.where(errors < _GATE * noise, 1.0, 0.0))
        prior = priors(np.arange(len(x)), np.append(x[:-1], 0.0), prior_sigmas)
        spheres = _Spheres(slants, columns, blend, noise * slants.sigma, gated)
        x, _, posterior = solve([spheres, prior], x, len(x), 10, 1e-3)
    errors, P = stated.linearise(x)[0].ravel(), posterior.covariance(range(len(x)))
    cost = float(_LOSS(np.minimum(abs(errors) / noise, _GATE) ** 2)[0].sum())
    covariances, scale = P[blocks[:, :, None], blocks[:, None]], (float(x[-1]), float(P[-1, -1]) ** 0.5)
    return Survey(x[blocks], covariances, *scale, cost, -errors * slants.sigma, noise)


def long_run_variance(series: Floats) -> float:
    """n times the variance of the mean of n correlated errors, by Geyer's initial positive sequence."""
    covariances = np.correlate(series, series, "full")[len(series) - 1 :] / len(series)
    pairs = covariances[: len(series) // 2 * 2].reshape(-1, 2).sum(axis=1)
    return float(2 * pairs[np.logical_and.accumulate(pairs > 0)].sum() - covariances[0])


def _shares(slants: Slants, errors: Floats) -> Floats:
    """The part of an independent range that each is worth, by errors in sigmas. A false one is worth nothing."""
    shares = np.zeros(len(errors))
    for beacon in np.unique(slants.beacon):
        if (own := (slants.beacon == beacon) & (abs(errors) < _GATE)).any():
            shares[own] = 1 / max(1.0, long_run_variance(errors[own] * _LOSS(errors[own] ** 2)[1] ** 0.5))
    return shares


def _each_drift(
    spheres: _Spheres, prior: Linear, knots: Indices, hours: float, x: Floats
) -> tuple[list[Solution], Floats]:
    """The fit for each size of the random walk, whose knots are `hours` apart, and how probable each is."""
    steps, solutions = len(knots) - 1, []
    costs = 0.5 * (np.log(_DRIFTS / _USUAL_DRIFT) / _DRIFT_SPREAD) ** 2
    for k, sigma in enumerate(_DRIFTS * hours**0.5):
        walk = Linear(np.column_stack([knots[1:], knots[:-1]]), np.tile([1, -1], (steps, 1)) / sigma, np.zeros(steps))
        solutions.append(solve([spheres, walk, prior], x, len(x), 10, 1e-3))
        costs[k] += solutions[k].cost + solutions[k].posterior.log_determinant / 2 + steps * np.log(sigma)
    odds = np.exp(costs.min() - costs) if np.isfinite(costs.min()) else np.ones(len(costs))
    return solutions, odds / odds.sum()


def with_drift(slants: Slants, steady: Survey, scale_sigma: float, gradient_sigma: float = 0.0) -> Survey:
    """Let the speed of sound wander in time as a random walk, and slope by the metre across the site.

    The answer is averaged over the walk's size by its evidence, so a drift that cannot be seen stays in the covariance.
    """
    span = max(float(np.ptp(slants.t)), 1.0)
    steps, size = int(np.clip(span / _KNOT_TIME, 1, _MOST_KNOTS)), steady.places.size
    blocks, gradient, knots = np.arange(size).reshape(-1, 3), size + np.arange(2), size + 2 + np.arange(steps + 1)
    along = (slants.t - slants.t.min()) / span * steps
    before, level = np.minimum(along.astype(np.int64), steps - 1), slants.centres[:, :2]
    columns = np.column_stack(
        [blocks[slants.beacon], np.tile(gradient, (len(along), 1)), knots[before], knots[before + 1]]
    )
    blend = np.column_stack([level - level.mean(axis=0), before + 1 - along, along - before])
    blend *= scale_sigma > 0  # a scale that is known does not vary either
    x = np.concatenate([steady.places.ravel(), [0.0, 0.0], np.full(steps + 1, steady.log_scale)])
    widths = [*[float(np.median(slants.range)) + 1e-3] * size, *[gradient_sigma + 1e-15] * 2, scale_sigma + 1e-9]
    prior = priors(np.arange(size + 3), np.append(steady.places, np.zeros(3)), widths)
    stated = _Spheres(slants, columns, blend, slants.sigma, _LOSS)
    noise = steady.noise_scale
    shares = np.where(abs(steady.residuals) < _GATE * noise * slants.sigma, 1.0, 0.0)
    for _ in range(2):  # the noise and its correlation show only once the drift is out of the residuals
        spheres = _Spheres(slants, columns, blend, noise * slants.sigma, Weighted(_LOSS, shares))
        solutions, odds = _each_drift(spheres, prior, knots, span / steps / _HOUR, x)
        x = odds @ np.array([one.x for one in solutions])
        errors = stated.linearise(x)[0].ravel()
        noise = max(1.0, _spread(abs(errors)))
        shares = _shares(slants, errors / noise)
    P = np.zeros((len(x), len(x)))
    for share, one in zip(odds.tolist(), solutions, strict=True):
        P += share * (one.posterior.covariance(range(len(x))) + np.outer(one.x - x, one.x - x))
    scale = float(x[knots].mean()), float(P[np.ix_(knots, knots)].mean()) ** 0.5
    cost, drift = float(odds @ [one.cost for one in solutions]), float(np.exp(odds @ np.log(_DRIFTS)))
    covariances, residuals = P[blocks[:, :, None], blocks[:, None]], -errors * slants.sigma
    return Survey(x[blocks], covariances, *scale, cost, residuals, noise, drift if scale_sigma else 0.0)
