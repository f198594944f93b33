"""Finding the vehicle again among located beacons, when their ranges no longer agree with the filter."""

from typing import NamedTuple

import numpy as np

from leadline.navigation.arrays import Floats, Mask, Points
from leadline.navigation.beacons.voting import intersections
from leadline.navigation.estimators.robust import Cauchy
from leadline.navigation.models.instruments import predict_ranges

_TURNS = np.radians(sorted(range(-180, 180, 10), key=abs))
_SLIP = 0.05  # of the path, which covers the step between those turns
_APART = 10  # sigmas between two places that are rivals
_REFINED = 12  # proposals
_LEAST_INLIERS, _LEAST_SHARE, _LEAST_LEAD = 10, 0.25, 4  # of the winner: in all, of the ranges, and over a rival
_LOSS_WIDTHS = (4.0, 4.0, 2.0, 2.0, 1.5, 1.5, 1.5)  # sigmas, one for each step


class Relocation(NamedTuple):
    position: complex
    turn: float
    covariance: Floats
    """Of north, east and turn."""
    inliers: Mask


def relocate(path: Points, beacons: Points, radii: Floats, sigmas: Floats) -> Relocation | None:
    """The one pose that explains the ranges, if there is just one.

    `path` holds where each range was measured, relative to the vehicle now. For each turn of that path, the vehicle
    lies where circles about the beacons cross.
    """
    proposals = []
    for turn in _TURNS:
        centres = beacons - np.exp(1j * turn) * path
        places = intersections(centres, radii, 4)
        misses = (abs(places[:, None] - centres) - radii) / (2 * sigmas + _SLIP * abs(path))
        scores = np.exp(-0.5 * misses**2).sum(axis=1) - 0.5 * abs(turn)
        for _ in range(2 if len(places) else 0):  # with two beacons, the runner-up is the image across their baseline
            best = int(np.argmax(scores))
            proposals.append((float(scores[best]), complex(places[best]), float(turn)))
            scores[abs(places - places[best]) < _APART * sigmas.mean()] = -np.inf
    proposals.sort(key=lambda proposal: -proposal[0])
    refined = [_refine(place, turn, path, beacons, radii, sigmas) for _, place, turn in proposals[:_REFINED]]
    if not refined:
        return None
    found = max(refined, key=lambda one: one.inliers.sum())
    reach = _APART * sigmas.mean() + 3 * np.sqrt(found.covariance[0, 0] + found.covariance[1, 1])
    rival = max((one.inliers.sum() for one in refined if abs(one.position - found.position) > reach), default=0)
    return found if found.inliers.sum() >= max(_LEAST_INLIERS, _LEAST_SHARE * len(radii), rival + _LEAST_LEAD) else None


def _refine(position: complex, turn: float, path: Points, beacons: Points, radii: Floats, sigmas: Floats) -> Relocation:
    """Gauss-Newton on radius = |beacon - position - exp(i turn) path|. A general solver is slower at this size."""
    prior = np.diag([radii.mean() ** -2, radii.mean() ** -2, 1.0])
    for width in _LOSS_WIDTHS:
        turned = np.exp(1j * turn) * path
        predicted, gradient, _ = predict_ranges(beacons - position - turned)
        residuals = (radii - predicted) / sigmas
        J = -np.column_stack([gradient.real, gradient.imag, (gradient.conj() * 1j * turned).real]) / sigmas[:, None]
        weighted = J.T * Cauchy(width)(residuals**2)[1]
        covariance = np.linalg.inv(weighted @ J + prior)
        step = covariance @ (weighted @ residuals - [0, 0, turn])
        position, turn = position + complex(step[0], step[1]), turn + float(step[2])
    return Relocation(position, turn, covariance.astype(np.float64), abs(residuals) < 3)
