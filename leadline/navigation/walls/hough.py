"""Voting for lines with the echoes of half a turn (Ribas, section 3.1).

A line is the set of points p with p . exp(i theta) = rho. Its normal points away from the sonar, so the two faces of
a pier are two lines, and (rho, theta) is never confused with (-rho, theta + pi).
"""

import math

import numpy as np
from numpy.typing import NDArray

from leadline.navigation.arrays import Floats, Mask
from leadline.navigation.jit import kernel

NORTH, EAST, DIRECTION, RANGE, NEAR, FAR, SLACK, SWEPT, TIME, BEARING, BEAM = range(11)
"""The columns of a table of echoes. The first three are the beam's origin and direction; SWEPT is how far the head
had turned; SLACK is how far along the beam the surface may lie from RANGE; BEAM counts the beams."""


@kernel("UniTuple(f8, 3)(f8[:,::1], b1[::1], c16, f8, f8, f8, i2[:,::1])", allocates=False)
def strongest_line(
    echoes: Floats,
    voting: Mask,
    base: complex,
    beamwidth: float,
    incidence: float,
    cell: float,
    votes: NDArray[np.int16],
) -> tuple[float, float, float]:
    """The votes, rho from `base` and theta of the best line. `votes` is the accumulator, with rho = 0 in the middle.

    An echo is an arc as wide as the beam. It votes once for each line that crosses the arc steeply enough.
    """
    angles, cells = votes.shape
    step, best, best_rho, best_theta = math.tau / angles, 0, 0.0, 0.0
    for row in range(angles):
        for column in range(cells):
            votes[row, column] = 0
    cos_step, sin_step, per_metre = math.cos(step), math.sin(step), 1 / cell
    for i in range(len(echoes)):
        if not voting[i]:
            continue
        direction, distance = echoes[i, DIRECTION], echoes[i, RANGE]
        first = math.ceil((direction - incidence - beamwidth / 2) / step)
        north, east = echoes[i, NORTH] - base.real, echoes[i, EAST] - base.imag
        cos_d, sin_d, c, s = math.cos(direction), math.sin(direction), math.cos(first * step), math.sin(first * step)
        row = first % angles
        for _ in range(first, math.floor((direction + incidence + beamwidth / 2) / step) + 1):
            along, across = c * cos_d + s * sin_d, abs(s * cos_d - c * sin_d)
            rho = north * c + east * s + distance * along
            reach = distance * across * beamwidth / 2 + echoes[i, SLACK] * along
            low, high = int((rho - reach) * per_metre + cells / 2), int((rho + reach) * per_metre + cells / 2)
            # Unsigned, or each index is checked for being negative.
            for column in range(np.uint64(max(low, 0)), np.uint64(max(min(high + 1, cells), 0))):
                votes[np.uint64(row), column] = count = votes[np.uint64(row), column] + 1
                if count > best:
                    best, best_rho, best_theta = count, (column + 0.5 - cells / 2) * cell, row * step
            c, s = c * cos_step - s * sin_step, s * cos_step + c * sin_step
            row = row + 1 if row + 1 < angles else 0
    return float(best), best_rho, best_theta


@kernel("UniTuple(f8, 4)(f8[:,::1], b1[::1], c16, f8, f8, f8, f8, f8, b1[::1])", allocates=False)
def gather(
    echoes: Floats,
    voting: Mask,
    point: complex,
    theta: float,
    beamwidth: float,
    incidence: float,
    cell: float,
    gap: float,
    voters: Mask,
) -> tuple[float, float, float, float]:
    """Mark the longest unbroken run of echoes on a line, and fit the line to them, three times over.

    Gives their number, and the north, east and theta of the line at their weighted middle.
    """
    count = 0
    for _ in range(3):
        c, s = math.cos(theta), math.sin(theta)
        start = run = count = best_start = best_end = 0
        previous = -math.inf
        for i in range(len(echoes)):
            cos_d, sin_d = math.cos(echoes[i, DIRECTION]), math.sin(echoes[i, DIRECTION])
            along, across, distance = c * cos_d + s * sin_d, abs(s * cos_d - c * sin_d), echoes[i, RANGE]
            miss = (echoes[i, NORTH] - point.real) * c + (echoes[i, EAST] - point.imag) * s + distance * along
            reach = distance * across * beamwidth / 2 + 1.5 * echoes[i, SLACK] * along + cell
            voters[i] = voting[i] and along >= math.cos(incidence + beamwidth / 2) and abs(miss) <= reach
            if voters[i]:
                if echoes[i, SWEPT] - previous > gap:
                    start, run = i, 0
                previous, run = echoes[i, SWEPT], run + 1
                if run > count:
                    count, best_start, best_end = run, start, i
        total = north = east = nn = ne = ee = 0.0
        for i in range(len(echoes)):
            voters[i] = voters[i] and best_start <= i <= best_end
            if voters[i]:
                cos_d, sin_d, distance = (
                    math.cos(echoes[i, DIRECTION]),
                    math.sin(echoes[i, DIRECTION]),
                    echoes[i, RANGE],
                )
                spread = distance * (s * cos_d - c * sin_d) * beamwidth / 2
                weight = 1 / (spread**2 + (echoes[i, SLACK] + cell) ** 2)
                n, e = echoes[i, NORTH] - point.real + distance * cos_d, echoes[i, EAST] - point.imag + distance * sin_d
                total, north, east = total + weight, north + weight * n, east + weight * e
                nn, ne, ee = nn + weight * n * n, ne + weight * n * e, ee + weight * e * e
        if count < 3:
            break
        north, east = north / total, east / total
        fitted = 0.5 * math.atan2(2 * (ne / total - north * east), nn / total - north**2 - ee / total + east**2)
        theta += 0.5 * math.atan2(math.sin(2 * (fitted - theta) + math.pi), math.cos(2 * (fitted - theta) + math.pi))
        point += complex(north, east)
    return float(count), point.real, point.imag, theta
