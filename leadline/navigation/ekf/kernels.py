"""The filter's arithmetic. Jacobians are sparse, so each kernel takes the indices that they touch.

The last argument of some is scratch space of n by n + 1 for n states.
"""

import math

import numpy as np

from leadline.navigation.arrays import Floats, Indices
from leadline.navigation.jit import kernel

NORTH, EAST, DEPTH, HEADING, SPEED_SCALE = range(5)
_LINEAR_HEADING_VARIANCE = 0.5


@kernel("void(i8, i8[::1], f8[:,::1])", allocates=False)
def _check(states: int, indices: Indices, jacobian: Floats) -> None:
    """Numba checks no bounds, and users' stages reach these kernels."""
    if jacobian.shape[1] != len(indices):
        raise ValueError("the Jacobian needs one column for each of the indices")
    for index in indices:
        if not 0 <= index < states:
            raise ValueError("indices must be those of State, or those that State.add gave")
    total = 0.0
    for a in range(jacobian.shape[0]):
        for b in range(jacobian.shape[1]):
            total += jacobian[a, b]
    if not math.isfinite(total):
        raise ValueError("the Jacobian must be finite")


@kernel("void(f8[::1], f8[:,::1], i8[::1], f8[::1], f8[:,::1], f8[:,::1], f8[:,::1])", allocates=False)
def predict(x: Floats, P: Floats, indices: Indices, mean: Floats, F: Floats, Q: Floats, rows: Floats) -> None:
    """P = F P F' + Q, where only the first len(F) of `indices` change: to `mean`, or if that is empty to F x."""
    n, changed, used = len(P), F.shape[0], F.shape[1]
    _check(n, indices, F)
    if changed > min(used, n) or Q.shape[0] != changed or Q.shape[1] != changed or (len(mean) and len(mean) != changed):
        raise ValueError("the mean, the Jacobian and the noise need one row for each state that changes")
    for a in range(changed):
        for j in range(n + 1):
            rows[a, j] = 0.0
        for b in range(used):
            f = F[a, b]
            if f != 0.0:
                source = indices[b]
                rows[a, n] += f * x[source]
                for j in range(n):
                    rows[a, j] += f * P[source, j]
    for a in range(changed):
        target = indices[a]
        x[target] = mean[a] if len(mean) else rows[a, n]
        for j in range(n):
            P[target, j] = rows[a, j]
            P[j, target] = rows[a, j]
    for a in range(changed):
        for c in range(a + 1):
            total = Q[a, c]
            for b in range(used):
                total += rows[a, indices[b]] * F[c, b]
            P[indices[a], indices[c]] = total
            P[indices[c], indices[a]] = total


@kernel("f8(f8[:,::1], i8[::1], f8[:,::1])", allocates=False)
def project(P: Floats, indices: Indices, H: Floats) -> float:
    """H P H' for the first row of H."""
    _check(len(P), indices, H)
    total = 0.0
    for a in range(len(indices)):
        for b in range(len(indices)):
            total += H[0, a] * P[indices[a], indices[b]] * H[0, b]
    return total


@kernel("void(f8[::1], f8[:,::1], i8[::1], f8[::1], f8[:,::1])", allocates=False)
def move(x: Floats, P: Floats, points: Indices, dx: Floats, work: Floats) -> None:
    """x += dx, carrying the covariance along so that turning or scaling the whole scene stays unobserved.

    Those two directions of the state space depend on where the points are. A plain EKF leaves them behind when
    it corrects the points, and from then on believes that ranges tell it where north is.
    """
    n = len(x)
    for i in range(n):
        x[i] += dx[i]
    if len(points) < 2:
        return
    turned, scaled, by_turn, by_scale = work[0], work[1], work[2], work[3]
    for i in range(n):
        turned[i] = scaled[i] = 0.0
    turning = 1.0 if P[HEADING, HEADING] < _LINEAR_HEADING_VARIANCE else 0.0
    for p in points:
        turned[p], turned[p + 1] = -turning * dx[p + 1], turning * dx[p]
        scaled[p], scaled[p + 1] = dx[p], dx[p + 1]
    tt, ts, ss = P[HEADING, HEADING], P[HEADING, SPEED_SCALE], P[SPEED_SCALE, SPEED_SCALE]
    for i in range(n):
        by_turn[i] = P[HEADING, i] + 0.5 * (tt * turned[i] + ts * scaled[i])
        by_scale[i] = P[SPEED_SCALE, i] + 0.5 * (ts * turned[i] + ss * scaled[i])
    for i in range(n):
        u, a, v, b = turned[i], by_turn[i], scaled[i], by_scale[i]
        for j in range(n):
            P[i, j] += (u * by_turn[j] + a * turned[j]) + (v * by_scale[j] + b * scaled[j])


@kernel("f8(f8[::1], f8[:,::1], i8[::1], i8[::1], f8[:,::1], f8[::1], f8[::1], f8, b1, f8[:,::1])", allocates=False)
def update(
    x: Floats,
    P: Floats,
    points: Indices,
    indices: Indices,
    H: Floats,
    y: Floats,
    R: Floats,
    huber: float,
    linear: bool,
    work: Floats,
) -> float:
    """Update with independent measurements, one row after another. Gives the largest innovation in sigmas.

    The covariance follows Joseph's (I - KH) P (I - KH)' + K R K', multiplied out to P - K PH' - PH K' + K S K'.
    An innovation beyond `huber` sigmas pulls no harder than one at it.
    If `linear`, y is the measurement itself.
    """
    n, largest = len(x), 0.0
    _check(n, indices, H)
    if len(H) != len(y) or len(R) != len(y):
        raise ValueError("the Jacobian, the innovation and the noise need one row for each measurement")
    for row in range(len(y)):
        if not (math.isfinite(y[row]) and 0.0 <= R[row] < math.inf):
            raise ValueError("the innovation and the noise must be finite, and the noise not negative")
    PH, K, half, dx = work[0], work[1], work[2], work[4]
    for i in range(n):
        dx[i] = 0.0
    for row in range(len(y)):
        innovation = y[row]
        for j in range(n):
            PH[j] = 0.0
        for a in range(len(indices)):
            h, source = H[row, a], indices[a]
            if h != 0.0:
                innovation -= h * (dx[source] + x[source] if linear else dx[source])
                for j in range(n):
                    PH[j] += h * P[source, j]
        S = R[row]
        for a in range(len(indices)):
            S += H[row, a] * PH[indices[a]]
        if not S > 0.0:
            continue
        sigmas = abs(innovation) / math.sqrt(S)
        largest = max(largest, sigmas)
        if sigmas > huber:
            S *= sigmas / huber
        for i in range(n):
            K[i] = PH[i] / S
            half[i] = PH[i] - 0.5 * S * K[i]
            dx[i] += K[i] * innovation
        for i in range(n):
            k, m = K[i], half[i]
            for j in range(n):
                P[i, j] -= k * half[j] + m * K[j]
    move(x, P, points, dx, work)
    return largest


@kernel("f8(f8[:,::1], i8[::1])")
def conditional_sigma(P: Floats, given: Indices) -> float:
    """The long semi-axis of the vehicle's error ellipse, were the states `given` known."""
    m = len(given)
    L = np.zeros((m + 2, m))
    for a in range(m + 2):
        i = given[a] if a < m else a - m
        for b in range(min(a + 1, m)):
            rest = P[i, given[b]]
            for c in range(b):
                rest -= L[a, c] * L[b, c]
            if a == b:
                L[a, b] = math.sqrt(rest) if rest > 1e-12 * P[i, i] else 0.0
            elif L[b, b] > 0.0:
                L[a, b] = rest / L[b, b]
    nn, ne, ee = P[NORTH, NORTH], P[NORTH, EAST], P[EAST, EAST]
    for c in range(m):
        nn -= L[m, c] ** 2
        ne -= L[m, c] * L[m + 1, c]
        ee -= L[m + 1, c] ** 2
    return math.sqrt(max(0.0, (nn + ee) / 2 + math.hypot((nn - ee) / 2, ne)))
