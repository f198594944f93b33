"""A line's uncertainty from the thickness of its echoes (Ribas, section 3.2, algorithm 1)."""

import math
from statistics import median

import numpy as np

from leadline.navigation.arrays import Floats, Mask, Points
from leadline.navigation.jit import kernel
from leadline.navigation.walls.hough import DIRECTION, EAST, FAR, NEAR, NORTH

_HALF_GRID = 40
_AS_GOOD = 0.95  # of the winner's overlap


@kernel("f8(f8[:,::1], c16[::1], c16, f8, f8)", allocates=False)
def _overlap(echoes: Floats, rays: Points, point: complex, offset: float, theta: float) -> float:
    """The share of beams on which the line lies within the echo."""
    c, s, inside = math.cos(theta), math.sin(theta), 0
    for i in range(len(echoes)):
        along = c * rays[i].real + s * rays[i].imag
        distance = offset + (point.real - echoes[i, NORTH]) * c + (point.imag - echoes[i, EAST]) * s
        inside += echoes[i, NEAR] * along <= distance <= echoes[i, FAR] * along
    return inside / len(echoes)


@kernel("b1[:,::1](f8[:,::1], c16[::1], c16, f8, f8, f8)")
def _compatible(
    echoes: Floats, rays: Points, point: complex, theta: float, offset_step: float, theta_step: float
) -> Mask:
    """Flood outwards from the winner through the lines that overlap the imprint as well as it does."""
    side = 2 * _HALF_GRID + 1
    accepted, met = np.zeros((side, side), np.bool_), np.zeros((side, side), np.bool_)
    waiting, count = np.empty(side * side, np.int64), 1
    waiting[0], met[_HALF_GRID, _HALF_GRID] = _HALF_GRID * side + _HALF_GRID, True
    least = _AS_GOOD * _overlap(echoes, rays, point, 0.0, theta)
    while count:
        count -= 1
        row, column = waiting[count] // side, waiting[count] % side
        if (
            _overlap(echoes, rays, point, (row - _HALF_GRID) * offset_step, theta + (column - _HALF_GRID) * theta_step)
            >= least
        ):
            accepted[row, column] = True
            for r in range(max(row - 1, 0), min(row + 2, side)):
                for c in range(max(column - 1, 0), min(column + 2, side)):
                    if not met[r, c]:
                        met[r, c], waiting[count] = True, r * side + c
                        count += 1
    return accepted


def line_uncertainty(
    echoes: Floats, point: complex, theta: float, half_length: float, confidence: float = 0.95
) -> tuple[Floats, Floats]:
    """The mean and covariance of the line's offset at `point`, and of its change of angle.

    The lines that fit within the imprint are taken to fill a Gaussian's ellipse of the given confidence.
    """
    thickness = median(((echoes[:, FAR] - echoes[:, NEAR]) * np.cos(echoes[:, DIRECTION] - theta)).tolist())
    steps = np.array([1.0, 1 / half_length]) * thickness / 12
    rays = np.exp(1j * echoes[:, DIRECTION])
    cells = (np.argwhere(_compatible(echoes, rays, point, theta, steps[0], steps[1])) - _HALF_GRID) * steps
    mean = cells.mean(axis=0)
    spread = (cells - mean).T @ (cells - mean) / len(cells) + np.diag(steps**2) / 12
    # Points spread evenly over an ellipse have a quarter of its squared axes as their variance.
    return mean, 4 * spread / (-2 * math.log(1 - confidence))
