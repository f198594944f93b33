"""Voting for a beacon's position with the intersections of range circles (Olson, section V)."""

import math
from typing import NamedTuple

import numpy as np

from leadline.navigation.arrays import Floats, Indices, Points
from leadline.navigation.jit import kernel

_SHALLOWEST_CROSSING = 0.03  # rad; circles that cross at less say nothing about where
_PEAK_RADIUS = 4.0  # cells; a peak is drawn out along the circles, and its own shoulder is no rival


class Peak(NamedTuple):
    position: complex
    votes: int
    depth: float | None = None


class Tally(NamedTuple):
    first: Peak
    second: Peak
    cells: Points
    votes: Indices


@kernel("c16[::1](c16[::1], f8[::1], i8)")
def intersections(centres: Points, radii: Floats, reach: int) -> Points:
    """Both crossing points of each circle with the `reach` circles after it."""
    found = np.empty(2 * len(radii) * min(reach, len(radii)), np.complex128)
    count = 0
    for i in range(len(radii)):
        for j in range(i + 1, min(i + 1 + reach, len(radii))):
            chord = centres[j] - centres[i]
            apart = abs(chord)
            if apart > 0.0:
                along = (radii[i] ** 2 - radii[j] ** 2 + apart**2) / (2 * apart)
                across = math.sqrt(max(radii[i] ** 2 - along**2, 0.0))
                if across * apart > _SHALLOWEST_CROSSING * radii[i] * radii[j]:
                    found[count] = centres[i] + chord / apart * complex(along, across)
                    found[count + 1] = centres[i] + chord / apart * complex(along, -across)
                    count += 2
    return found[:count]


@kernel("i8[:,::1](c16[::1])")
def _accumulate(points: Points) -> Indices:
    """A hash table with rows (north cell, east cell, votes). Each point votes for its cell and the eight around."""
    size = 16
    while size < 12 * len(points):
        size *= 2
    slots = np.zeros(size, np.int32)
    table = np.empty((9 * len(points), 3), np.int64)
    used = 0
    for point in points:
        row, column = math.floor(point.real), math.floor(point.imag)
        for north in range(row - 1, row + 2):
            for east in range(column - 1, column + 2):
                slot = (north * 73856093 + east * 19349663) & (size - 1)
                while slots[slot] and (table[slots[slot] - 1, 0] != north or table[slots[slot] - 1, 1] != east):
                    slot = (slot + 1) & (size - 1)
                if not slots[slot]:
                    table[used, 0], table[used, 1], table[used, 2] = north, east, 0
                    used += 1
                    slots[slot] = used
                table[slots[slot] - 1, 2] += 1
    return table[:used]


def _peak(points: Points, table: Indices) -> Peak:
    north, east, votes = table[np.argmax(table[:, 2])]
    near = (abs(np.floor(points.real) - north) <= 1) & (abs(np.floor(points.imag) - east) <= 1)
    return Peak(complex(points[near].mean()), int(votes))


def vote(centres: Points, radii: Floats, cell: float) -> Tally | None:
    """The two strongest places, and the whole accumulator. None if no circles cross."""
    points = intersections(centres - centres[0], radii, len(radii)) / cell
    if not len(points):
        return None
    table = _accumulate(points)
    first = _peak(points, table)
    others = points[abs(points - first.position) > _PEAK_RADIUS]
    second = _peak(others, _accumulate(others)) if len(others) else Peak(first.position, 0)
    first, second = (Peak(complex(centres[0]) + cell * peak.position, peak.votes) for peak in (first, second))
    return Tally(first, second, centres[0] + cell * (table[:, 0] + 0.5 + 1j * (table[:, 1] + 0.5)), table[:, 2])
