"""Choosing the leg that best tells the particles apart (Fairfield and Wettergreen, section IV-E)."""

import math

import numpy as np

from leadline.navigation.arrays import Floats, Points
from leadline.navigation.terrain.casting import Terrain

_PINGS = 6  # on a leg
_RISK = 0.1  # the share of particles for which a leg may be unsafe
_DOWN = np.array([[0.0, 0.0, 1.0, 12_000.0]])
_DISCOUNT = 0.6  # for each further leg on the same heading
_MOST_HEARD = 200_000


class Heard:
    """The patches of seabed that have been sounded, and so have little more to tell."""

    def __init__(self, size: float) -> None:
        self._size = size
        self._patches: set[complex] = set()

    def _patches_of(self, places: Points) -> list[complex]:
        return list((np.floor(places.real / self._size) + 1j * np.floor(places.imag / self._size)).tolist())

    def add(self, places: Points) -> None:
        if len(self._patches) > _MOST_HEARD:
            self._patches.clear()
        self._patches.update(self._patches_of(places))

    def novelty(self, places: Points) -> Floats:
        return np.array([0.02 if patch in self._patches else 1.0 for patch in self._patches_of(places)])


def _moved(poses: Floats, heading: float, distances: Floats) -> Floats:
    along = distances * np.exp(1j * (heading + poses[:, 3:]))
    path = np.repeat(poses[:, None], len(distances), axis=1)
    path[..., 0] += along.real
    path[..., 1] += along.imag
    return path.reshape(-1, 4)


def is_safe(terrain: Terrain, poses: Floats, heading: float, length: float, clearance: float) -> bool:
    """Whether a level leg stays on the map and `clearance` above the seabed. `poses` are as for `Terrain.cast`."""
    steps = max(_PINGS, min(math.ceil(length / terrain.resolution), 100))
    path = _moved(poses, heading, np.linspace(length / steps, length, steps))
    altitudes = terrain.cast(path, _DOWN).reshape(len(poses), steps)
    unmapped = np.isnan(altitudes[:, -max(steps // 3, 1) :]).all(axis=1)  # a small hole on the way is no edge
    return bool(np.mean(unmapped | (altitudes < clearance).any(axis=1)) <= _RISK)


def discrimination(
    terrain: Terrain, poses: Floats, heading: float, length: float, legs: int, beams: Floats
) -> tuple[Floats, Points]:
    """For each sounding on `legs` legs, the squared difference that two particles expect, and its place from here.

    `beams` are those of a vehicle on that heading. Later legs count for less.
    """
    distances = np.linspace(length / _PINGS, length * legs, _PINGS * legs)
    ranges = terrain.cast(_moved(poses, heading, distances), beams).reshape(len(poses), len(distances), -1)
    known = np.ma.masked_invalid(ranges)
    places = (distances * np.exp(1j * heading))[:, None] + known.mean(axis=0).filled(0.0) * (
        beams[:, 0] + 1j * beams[:, 1]
    )
    soundings = (known * beams[:, 2]).reshape(len(poses), -1)
    soundings -= soundings.mean(axis=0)
    soundings -= soundings.mean(axis=1, keepdims=True)  # what differs by a constant passes for the tide
    weights = np.repeat(_DISCOUNT ** np.arange(legs), _PINGS * len(beams))
    return 2 * np.mean(soundings.filled(0.0) ** 2, axis=0) * weights / weights.sum(), places.ravel()
