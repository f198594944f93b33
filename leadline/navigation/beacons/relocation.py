"""Finding the vehicle again among located beacons, when their ranges no longer agree with the filter."""

from typing import NamedTuple

import numpy as np

from leadline.navigation.arrays import Floats, Mask, Points
from leadline.navigation.beacons.voting import intersections
from leadline.navigation.robust import Cauchy

_TURNS = np.radians(sorted(range(-180, 180, 10), key=abs))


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
        misses = (abs(places[:, None] - centres) - radii) / (2 * sigmas + 0.05 * abs(path))
        scores = np.exp(-0.5 * misses**2).sum(axis=1) - 0.5 * abs(turn)
        for _ in range(2 if len(places) else 0):  # with two beacons, the runner-up is the image across their baseline
            best = int(np.argmax(scores))
            proposals.append((float(scores[best]), complex(places[best]), float(turn)))
            scores[abs(places - places[best]) < 10 * sigmas.mean()] = -np.inf
    proposals.sort(key=lambda proposal: -proposal[0])
    refined = [_refine(place, turn, path, beacons, radii, sigmas) for _, place, turn in proposals[:12]]
    if not refined:
        return None
    found = max(refined, key=lambda one: one.inliers.sum())
    reach = 10 * sigmas.mean() + 3 * np.sqrt(found.covariance[0, 0] + found.covariance[1, 1])
    rival = max((one.inliers.sum() for one in refined if abs(one.position - found.position) > reach), default=0)
    return found if found.inliers.sum() >= max(10, 0.25 * len(radii), rival + 4) else None


def _refine(position: complex, turn: float, path: Points, beacons: Points, radii: Floats, sigmas: Floats) -> Relocation:
    prior = np.diag([radii.mean() ** -2, radii.mean() ** -2, 1.0])
    for scale in (4.0, 4.0, 2.0, 2.0, 1.5, 1.5, 1.5):
        turned = np.exp(1j * turn) * path
        arms = position + turned - beacons
        directions = arms / np.maximum(abs(arms), 1e-9)
        residuals = (radii - abs(arms)) / sigmas
        J = (
            np.column_stack([directions.real, directions.imag, (directions.conj() * 1j * turned).real])
            / sigmas[:, None]
        )
        weighted = J.T * Cauchy(scale)(residuals)[1]
        covariance = np.linalg.inv(weighted @ J + prior)
        step = covariance @ (weighted @ residuals - [0, 0, turn])
        position, turn = position + complex(step[0], step[1]), turn + float(step[2])
    return Relocation(position, turn, covariance.astype(np.float64), abs(residuals) < 3)
