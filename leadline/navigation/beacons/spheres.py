"""Beacons of unknown depth: voting where spheres cross, and the fit that surveys them. Rows are north, east, depth."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from leadline.navigation.arrays import Floats, Indices, Mask
from leadline.navigation.beacons.voting import Peak, Tally
from leadline.navigation.estimators.least_squares import Linear, priors, solve
from leadline.navigation.estimators.robust import Cauchy, Loss, Weighted
from leadline.navigation.geometry import cube_lattice
from leadline.navigation.jit import kernel
from leadline.navigation.models.instruments import predict_ranges

_TRIPLES = 2500
_REACH = 1.5  # cells
_THINNEST = 0.1  # the sine of a triple's angle; one nearer to a line says nothing about where
_LOSS, _GATE = Cauchy(2.5), 6.0  # sigmas; a range beyond the gate has no pull at all
_MAD_TO_SIGMA = 1.48  # for a Gaussian
_DRIFTS = (1e-5, 3e-5, 1e-4, 3e-4, 1e-3)  # of the scale from one knot to the next, which are tried
_KNOT_TIME, _PER_KNOT, _MOST_KNOTS = 600.0, 20, 200  # s and ranges between two at least
_DECISIVE = 5.0  # nats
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


@dataclass
class _Spheres:
    """range = exp(scale) |beacon - centre|. The columns are the beacon's three, and the scale."""

    slants: Slants
    columns: Indices
    sigmas: Floats
    loss: Loss = _LOSS

    def linearise(self, x: Floats) -> tuple[Floats, Floats]:
        north, east, down = (x[self.columns[:, :3]] - self.slants.centres).T
        predicted, across, by_depth = predict_ranges(north + 1j * east, down, x[-1])
        J = np.column_stack([across.real, across.imag, by_depth, predicted]) / self.sigmas[:, None]
        return ((predicted - self.slants.range) / self.sigmas)[:, None], J[:, None]


def survey(slants: Slants, starts: Floats, scale_sigma: float, noise_scale: float | None = None) -> Survey:
    """Fit the beacons and one scale of range. Without a `noise_scale` on the sigmas, that is fitted too."""
    x, blocks = np.append(starts, 0.0), np.arange(starts.size).reshape(-1, 3)
    columns = np.column_stack([blocks[slants.beacon], np.full(len(slants.t), starts.size)])
    prior_sigmas = np.append(np.full(starts.size, np.median(slants.range) + 1e-3), scale_sigma + 1e-9)
    stated = _Spheres(slants, columns, slants.sigma)
    for done in range(_ROUNDS):
        errors = abs(stated.linearise(x)[0].ravel())
        seen = _MAD_TO_SIGMA * float(np.median(errors[errors <= _GATE * np.quantile(errors, 0.4)]))
        noise = noise_scale if noise_scale and done >= _ROUNDS // 2 else max(noise_scale or 1.0, seen)
        gated = Weighted(_LOSS, np.where(errors < _GATE * noise, 1.0, 0.0))
        prior = priors(np.arange(len(x)), np.append(x[:-1], 0.0), prior_sigmas)
        x, _, posterior = solve([_Spheres(slants, columns, noise * slants.sigma, gated), prior], x, len(x), 10, 1e-3)
    errors, P = stated.linearise(x)[0].ravel(), posterior.covariance(range(len(x)))
    cost = float(_LOSS(np.minimum(abs(errors) / noise, _GATE) ** 2)[0].sum())
    covariances, scale = P[blocks[:, :, None], blocks[:, None]], (float(x[-1]), float(P[-1, -1]) ** 0.5)
    return Survey(x[blocks], covariances, *scale, cost, -errors * slants.sigma, noise)


@dataclass
class _DriftingSpheres:
    """The same with a scale that is linear between knots. The columns are the beacon's three, and two knots."""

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


def with_drift(slants: Slants, steady: Survey, scale_sigma: float) -> Survey:
    """Let the speed of sound wander as a random walk, by as much as the evidence asks for."""
    count = int(min(np.ptp(slants.t) / _KNOT_TIME, len(slants.t) / _PER_KNOT, _MOST_KNOTS))
    if count < 3 or not scale_sigma:
        return steady
    blocks, knots = np.arange(steady.places.size).reshape(-1, 3), steady.places.size + np.arange(count + 1)
    place = (slants.t - slants.t.min()) / np.ptp(slants.t) * count
    before = np.minimum(place.astype(np.int64), count - 1)
    columns = np.column_stack([blocks[slants.beacon], knots[before], knots[before + 1]])
    blend, x = (
        np.column_stack([before + 1 - place, place - before]),
        np.append(steady.places, [steady.log_scale] * (count + 1)),
    )
    gated = Weighted(_LOSS, np.where(abs(steady.residuals) < _GATE * steady.noise_scale * slants.sigma, 1.0, 0.0))
    spheres = _DriftingSpheres(slants, columns, blend, steady.noise_scale * slants.sigma, gated)
    widths = np.append(np.full(blocks.size, np.median(slants.range) + 1e-3), scale_sigma)
    prior = priors(np.arange(blocks.size + 1), np.append(steady.places, 0.0), widths)
    tried = []
    for drift in (_DRIFTS[0] / 100, *_DRIFTS):
        walk = Linear(
            np.column_stack([knots[1:], knots[:-1]]), np.tile([1 / drift, -1 / drift], (count, 1)), np.zeros(count)
        )
        solution = solve([spheres, walk, prior], x, len(x), 10, 1e-3)
        tried.append((solution.cost + solution.posterior.log_determinant / 2 + count * np.log(drift), solution))
    cost, (x, _, posterior) = min(tried, key=lambda one: one[0])
    if not cost < tried[0][0] - _DECISIVE:
        return steady
    P, residuals = posterior.covariance(range(len(x))), -spheres.linearise(x)[0].ravel() * spheres.sigmas
    scale = float(x[knots].mean()), float(P[np.ix_(knots, knots)].mean()) ** 0.5
    return Survey(x[blocks], P[blocks[:, :, None], blocks[:, None]], *scale, cost, residuals, steady.noise_scale)
