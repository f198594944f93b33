"""Choosing the leg that best tells the particles apart (Fairfield and Wettergreen, section IV-E)."""

import math

import numpy as np

from leadline.navigation.arrays import Floats
from leadline.navigation.terrain.casting import Terrain, beam_directions

_PINGS = 6
_RISK = 0.1  # the share of particles for which a leg may be unsafe
_DOWN = np.array([[0.0, 0.0, 1.0, 12_000.0]])


def score_leg(
    terrain: Terrain, poses: Floats, heading: float, length: float, angles: Floats, reach: float, clearance: float
) -> float:
    """The mean squared difference between the soundings that two particles would get along a level leg.

    nan if the leg would leave the map or come within `clearance` of the seabed. `poses` are as for `Terrain.cast`.
    """
    steps = max(_PINGS, min(math.ceil(length / terrain.resolution), 100))
    along = np.linspace(length / steps, length, steps) * np.exp(1j * (heading + poses[:, 3:]))
    path = np.repeat(poses[:, None], steps, axis=1)
    path[..., 0] += along.real
    path[..., 1] += along.imag
    altitudes = terrain.cast(path.reshape(-1, 4), _DOWN).reshape(len(poses), steps)
    unmapped = np.isnan(altitudes[:, -max(steps // 3, 1) :]).all(axis=1)  # a small hole on the way is no edge
    if np.mean(unmapped | (altitudes < clearance).any(axis=1)) > _RISK:
        return math.nan
    directions = beam_directions(angles, None, 0.0, 0.0, heading)
    pinging = np.ascontiguousarray(path[:, np.linspace(0, steps - 1, _PINGS).round().astype(int)]).reshape(-1, 4)
    ranges = terrain.cast(pinging, np.column_stack([directions, np.full(len(angles), reach)]))
    soundings = np.ma.masked_invalid((ranges * directions[:, 2]).reshape(len(poses), -1))
    soundings -= soundings.mean(axis=0)
    soundings -= soundings.mean(axis=1, keepdims=True)  # what differs by a constant passes for the tide
    return 2 * float(np.mean(soundings.filled(0.0) ** 2))
