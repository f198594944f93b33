"""Beacons of unknown depth: voting where spheres cross, and the fit that surveys them. Rows are north, east, depth."""

from typing import NamedTuple

import numpy as np

from leadline.navigation.arrays import Floats, Indices, Mask
from leadline.navigation.beacons.voting import Peak, Tally
from leadline.navigation.geometry import cube_lattice
from leadline.navigation.robust import Cauchy

_TRIPLES = 2500
_THINNEST = 0.1  # the sine of a triple's angle; one nearer to a line says nothing about where


def crossings(centres: Floats, radii: Floats, slack: float) -> Floats:
    """Where triples of spheres meet under water. Of two such points one above the other, the deeper."""
    lattice = cube_lattice(min(len(radii) ** 3 // 6, _TRIPLES))
    i, j, k = np.unique(np.sort(lattice * len(radii)).astype(int), axis=0).T
    u, v = centres[j] - centres[i], centres[k] - centres[i]
    normal, uu, vv = np.cross(u, v), (u * u).sum(axis=1), (v * v).sum(axis=1)
    nn = (normal * normal).sum(axis=1) + 1e-300
    along_u, along_v = (radii[i] ** 2 - radii[j] ** 2 + uu) / 2, (radii[i] ** 2 - radii[k] ** 2 + vv) / 2
    usable = nn > np.maximum(_THINNEST**2 * uu * vv, 1e-12)
    foot = (along_u[:, None] * np.cross(v, normal) + along_v[:, None] * np.cross(normal, u)) / np.maximum(nn, 1e-12)[
        :, None
    ]
    left = radii[i] ** 2 - (foot * foot).sum(axis=1)
    down = np.sqrt(left.clip(0) / np.maximum(nn, 1e-12))[:, None] * normal * np.where(normal[:, 2:] < 0, -1, 1)
    usable &= left > -2 * slack * radii[i]
    upright = usable & (normal[:, 2] ** 2 < nn / 2)  # the two points lie side by side
    points = np.vstack([(centres[i] + foot + down)[usable], (centres[i] + foot - down)[upright]])
    return np.asarray(points[points[:, 2] > -slack])


def vote_in_depth(centres: Floats, radii: Floats, cell: float) -> Tally | None:
    """Each crossing votes for all within a cell and a half. A rival must lie elsewhere on the chart."""
    from scipy.spatial import KDTree

    if len(radii) < 3 or not len(points := crossings(centres, radii, cell)):
        return None
    places, squashed = points[:, 0] + 1j * points[:, 1], points / [cell, cell, 3 * cell]  # depth is the least certain
    tree = KDTree(squashed)
    votes = np.asarray(tree.query_ball_point(squashed, 1.5, p=np.inf, return_length=True), np.int64)

    def peak(allowed: Mask) -> Peak:
        best = int(np.argmax(votes * allowed))
        north, east, depth = np.median(points[tree.query_ball_point(squashed[best], 1.5, p=np.inf)], axis=0).tolist()
        return Peak(complex(north, east), int(votes[best] * allowed[best]), depth)

    first = peak(np.ones(len(points), np.bool_))
    return Tally(first, peak(abs(places - first.position) > 4 * cell), places, votes)


class Survey(NamedTuple):
    places: Floats
    covariances: Floats
    scale: float
    costs: Floats
    """For each beacon."""
    residuals: Floats
    factor: float


def survey(
    centres: Floats,
    beacon: Indices,
    ranges: Floats,
    sigmas: Floats,
    starts: Floats,
    scale_sigma: float,
    factor: float | None = None,
) -> Survey:
    """Fit the beacons and one scale of range. Without a `factor` on the sigmas, that is fitted too."""
    x, rows = np.append(starts, 0.0), np.arange(len(ranges))
    prior = np.diag(
        np.append(np.full(starts.size, (float(np.median(ranges)) + 1e-3) ** -2), 1 / (scale_sigma**2 + 1e-18))
    )
    for iteration in range(60):
        arms = x[:-1].reshape(-1, 3)[beacon] - centres
        distances = np.linalg.norm(arms, axis=1) + 1e-9
        residuals = (ranges - np.exp(x[-1]) * distances) / sigmas
        J = np.zeros((len(ranges), len(x)))
        J[rows[:, None], 3 * beacon[:, None] + np.arange(3)] = np.exp(x[-1]) * arms / (distances * sigmas)[:, None]
        J[:, -1] = np.exp(x[-1]) * distances / sigmas
        near = abs(residuals) <= 6 * np.quantile(abs(residuals), 0.4)
        noise = max(
            factor or 1.0, 1.48 * float(np.median(abs(residuals[near]))) if factor is None or iteration < 15 else 0
        )
        costs, weights = Cauchy(2.5)((residuals / noise).clip(-6, 6))
        weighted = J.T * (weights * (abs(residuals) < 6 * noise) / noise**2)
        covariance = np.linalg.inv(weighted @ J + prior)
        step = covariance @ (weighted @ residuals - prior[-1] * x[-1])
        x += step * min(1.0, 0.3 * float(np.median(ranges)) / (abs(step).max() + 1e-12))
    blocks = np.array([covariance[3 * k : 3 * k + 3, 3 * k : 3 * k + 3] for k in range(len(starts))])
    return Survey(
        x[:-1].reshape(-1, 3),
        blocks,
        float(x[-1]),
        np.bincount(beacon, costs, len(starts)).astype(np.float64),
        residuals * sigmas,
        noise,
    )
