"""Single-cluster graph partitioning: the largest set of ranges that agree with each other (Olson, section IV)."""

import math
from typing import NamedTuple

import numpy as np

from leadline.navigation.arrays import Floats, Mask, Points
from leadline.navigation.jit import kernel


class Partition(NamedTuple):
    inliers: Mask
    indicator: Floats
    first_eigenvalue: float
    second_eigenvalue: float


def consistency(
    centres: Points, radii: Floats, tolerances: Floats, stretch: float = 0.0, depths: Floats | None = None
) -> Floats:
    """1 where two circles meet, or with `depths` two spheres, within their tolerances and a share of their distance."""
    apart = np.hypot(abs(centres[:, None] - centres), 0.0 if depths is None else depths[:, None] - depths)
    slack = np.hypot(tolerances[:, None], tolerances) + stretch * apart
    meet = (abs(radii[:, None] - radii) <= apart + slack) & (radii[:, None] + radii + slack >= apart)
    np.fill_diagonal(meet, False)
    adjacency: Floats = meet.astype(np.float64)
    return adjacency


@kernel("f8(f8[:,::1], f8[::1], f8[::1], f8)")
def _power_iteration(A: Floats, u: Floats, orthogonal_to: Floats, shift: float) -> float:
    """Turn u into the leading eigenvector of A + shift I among those orthogonal to a vector. Gives A's eigenvalue."""
    n, value = len(u), 0.0
    product = np.zeros(n)
    for _ in range(500):
        along = norm = change = 0.0
        for i in range(n):
            product[i] = shift * u[i]
            for j in range(n):
                product[i] += A[i, j] * u[j]
            along += product[i] * orthogonal_to[i]
        for i in range(n):
            product[i] -= along * orthogonal_to[i]
            norm += product[i] ** 2
        value = math.sqrt(norm)
        if value < 1e-12:
            break
        for i in range(n):
            change = max(change, abs(product[i] / value - u[i]))
            u[i] = product[i] / value
        if change < 1e-7:
            break
    return value - shift


def partition(adjacency: Floats, expected: int | None = None) -> Partition:
    """Threshold the leading eigenvector u at the binary v that maximises v.u / |v|. Keep at most `expected`."""
    n = len(adjacency)
    u = np.ones(n)
    first = _power_iteration(adjacency, u, np.zeros(n), 1.0)
    # No eigenvalue lies below -first, so this shift makes the next largest one dominant.
    second = _power_iteration(adjacency, np.sin(np.arange(1.0, n + 1) ** 2), u, first + 1.0)
    order = np.argsort(-u, kind="stable")
    size = int(np.argmax(np.cumsum(u[order]) / np.sqrt(np.arange(1, n + 1)))) + 1
    inliers = np.zeros(n, np.bool_)
    inliers[order[: min(size, expected or n)]] = first > 0.5
    return Partition(inliers, u, first, second)


def borne_out_at_home(adjacency: Floats, inliers: Mask, same_vehicle: Mask) -> Mask:
    """Circles about distant vehicles meet almost always, so a pooled range must also agree with its own vehicle's."""
    if same_vehicle.all():
        return inliers
    agreeing = (adjacency * same_vehicle) @ inliers
    return np.asarray(inliers & (agreeing >= 0.5 * (agreeing * same_vehicle * inliers).max(axis=1)))
