"""How well a ping fits the map, from each of many poses."""

import math
from typing import NamedTuple

import numpy as np

from leadline.navigation.arrays import Floats, Indices, Points
from leadline.navigation.jit import kernel

_DEGREES = 4.0  # of the Student's t on a beam's miss
_FARTHEST = 8.0  # sigmas; beyond this a beam is false, and costs no more
_PATCH_RECOVERS = 300.0  # s
_MOST_PATCHES = 200_000


class Ping(NamedTuple):
    """The usable beams of a ping, as unit vectors in the world by the compass."""

    t: float
    depth: float
    directions: Floats
    ranges: Floats
    sigma: float
    arm: complex = 0j
    """From the vehicle to the sonar's head, whose `depth` this is."""
    heading: float = 0.0

    @property
    def footprints(self) -> Points:
        return np.asarray(self.ranges * (self.directions[:, 0] + 1j * self.directions[:, 1]))

    def beams(self, slack: float) -> Floats:
        return np.column_stack([self.directions, 2 * self.ranges + slack])


@kernel("void(f8[:,::1], f8[::1], f8, f8, f8[::1], f8[::1], f8[::1])", allocates=False)
def fit_offsets(
    misses: Floats, weights: Floats, sigma: float, stiffness: float, offsets: Floats, spreads: Floats, shares: Floats
) -> None:
    """For each pose: the robust common offset of its misses, their robust variance about it, and the weight on the map.

    `stiffness` is the weight of the belief that the offset is zero.
    """
    for pose in range(len(misses)):
        offset = known = total = squares = 0.0
        for widening in (4.0, 2.0, 1.0, 1.0):
            known = total = moment = squares = 0.0
            for beam in range(misses.shape[1]):
                miss = misses[pose, beam]
                if not math.isnan(miss):
                    weight = weights[beam] / (1 + ((miss - offset) / (widening * sigma)) ** 2 / _DEGREES)
                    known, total, moment = known + weights[beam], total + weight, moment + weight * miss
                    squares += weights[beam] * min((miss - offset) ** 2, (2.5 * sigma) ** 2)
            offset = moment / (total + stiffness + 1e-300)
        offsets[pose], spreads[pose], shares[pose] = offset, squares / (known + 1e-300), known


@kernel("f8[:,::1](f8[:,::1], f8[::1], f8[::1])")
def costs_of(misses: Floats, offsets: Floats, sigmas: Floats) -> Floats:
    """The negative log-likelihood of each: (v + 1) / 2 log(1 + ((miss - offset) / sigma)^2 / v)."""
    costs = np.empty_like(misses)
    for pose in range(len(misses)):
        for beam in range(misses.shape[1]):
            miss = abs(misses[pose, beam] - offsets[pose]) / sigmas[beam]
            miss = _FARTHEST if miss > _FARTHEST else miss
            costs[pose, beam] = (_DEGREES + 1) / 2 * math.log(1 + miss**2 / _DEGREES)
    return costs


def common_share(misses: Floats, patches: Indices) -> float:
    """The share of the misses' variance that is common to the beams of a patch."""
    known = ~np.isnan(misses)
    counts, sums = np.bincount(patches[known]), np.bincount(patches[known], misses[known])
    if np.count_nonzero(counts) < 3:
        return 1.0
    between = float(np.sum(sums**2 / np.maximum(counts, 1)))
    # The common offset was fitted to these very patches, which hides the variance of one.
    between *= np.count_nonzero(counts) / (np.count_nonzero(counts) - 1)
    return min(between / (float(misses[known] @ misses[known]) + 1e-12), 1.0)


@kernel("f8[::1](f8[:,::1], f8[::1], f8[::1])")
def fair_totals(costs: Floats, beam_weights: Floats, pose_weights: Floats) -> Floats:
    """Each pose's cost. A beam that falls in a hole costs what it does on average elsewhere, so holes neither draw
    particles nor drive them off."""
    sums, known, totals = np.zeros(costs.shape[1]), np.zeros(costs.shape[1]), np.zeros(len(costs))
    for pose in range(len(costs)):
        for beam in range(costs.shape[1]):
            if not math.isnan(costs[pose, beam]):
                sums[beam] += (pose_weights[pose] + 1e-12) * costs[pose, beam]
                known[beam] += pose_weights[pose] + 1e-12
    for pose in range(len(costs)):
        for beam in range(costs.shape[1]):
            if not math.isnan(costs[pose, beam]):
                totals[pose] += beam_weights[beam] * (costs[pose, beam] - sums[beam] / known[beam])
    return totals


class Patches:
    """Tempering. The map's error is common to a patch of seabed, so all beams that ever fall on one count as one."""

    def __init__(self, size: float) -> None:
        self.size = size
        self._used: dict[complex, tuple[float, float]] = {}

    def across(self, footprints: Points) -> float:
        """A swath's width, in patches."""
        return float(abs(footprints - footprints.mean()).max() * 2 / self.size + 1)

    def weights(self, t: float, footprints: Points, travelled: float) -> tuple[Floats, Indices]:
        """The weight of each beam, and the number of its patch."""
        cells = np.floor(footprints.real / self.size) + 1j * np.floor(footprints.imag / self.size)
        patches, member, counts = np.unique(cells, return_inverse=True, return_counts=True)
        # A swath spends a patch while it passes over it, shared among the patches that it cuts aslant.
        wanted, granted = min(travelled / self.size, 0.5) * min(self.across(footprints) / len(patches), 1.0), []
        if len(self._used) > _MOST_PATCHES:
            self._used = {patch: use for patch, use in self._used.items() if t - use[1] < _PATCH_RECOVERS}
        for patch in patches.tolist():
            used, when = self._used.get(patch, (0.0, t))
            used = max(used - (t - when) / _PATCH_RECOVERS, 0.0)
            granted.append(min(wanted, 1 - used))
            self._used[patch] = used + granted[-1], t
        return (np.array(granted) / counts)[member], member
