"""The filter's arithmetic. Jacobians are sparse, so each kernel takes the indices that they touch.

The last argument of some is scratch space of n by n + 1 for n states.
"""

import math

import numpy as np

from leadline.navigation.arrays import Floats, Indices
from leadline.navigation.estimators.robust import WIDE, WIDE_SHARE
from leadline.navigation.jit import kernel

NORTH, EAST, DEPTH, HEADING, SPEED_SCALE = range(5)
_LINEAR_HEADING_VARIANCE = 0.5  # rad^2
_JACOBI_SWEEPS = 8
_LEAST_SPAN = 10.0  # sigmas of the innovation: clutter is never as sharp as the prediction
_NEGLIGIBLE = 1e-3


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


@kernel("c16(f8[::1], f8[:,::1], i8[::1], i8[:,::1], f8[:,::1], f8[:,:,::1], f8[:,:,::1], f8[:,::1])")
def propagate(
    x: Floats, P: Floats, slots: Indices, columns: Indices, moved: Floats, F: Floats, Q: Floats, work: Floats
) -> complex:
    """`predict` with the first row of a motion model's results. Gives the displacement."""
    by_state = np.empty((F.shape[1], len(slots)))
    for a in range(len(by_state)):
        for b in range(len(slots)):
            by_state[a, b] = F[0, a, slots[b]]
    displacement = complex(moved[0, NORTH] - x[NORTH], moved[0, EAST] - x[EAST])
    predict(x, P, columns[0], moved[0], by_state, Q[0], work)
    return displacement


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


@kernel("void(f8[:,::1], i8[::1], f8[::1], f8[::1], f8, f8, f8[:,::1])", allocates=False)
def _joseph(P: Floats, indices: Indices, h: Floats, PH: Floats, S: float, R: float, work: Floats) -> None:
    """P = (I - K h) P (I - K h)' + K R K' for one row h, with K = PH / S.

    A = (I - K h) P is rounded first, and A h' is taken from that. Multiplied out, the form would lose its protection.
    """
    K, left = work[0], work[1]
    for i in range(len(P)):
        K[i] = PH[i] / S
        left[i] = -R * K[i]
    for a in range(len(indices)):
        if h[a] != 0.0:
            source, spread = indices[a], PH[indices[a]]
            for i in range(len(P)):
                left[i] += h[a] * (P[source, i] - K[i] * spread)
    for i in range(len(P)):
        gain, spread, rest = K[i], PH[i], left[i]
        for j in range(len(P)):
            A = (P[i, j] - gain * PH[j]) + (P[i, j] - K[j] * spread)
            P[i, j] = 0.5 * (A - (rest * K[j] + left[j] * gain))


@kernel("f8(f8[:,::1], i8[::1], f8[::1], f8[::1])", allocates=False)
def _spread(P: Floats, indices: Indices, h: Floats, PH: Floats) -> float:
    """Fill PH with P h', and give h P h'."""
    for j in range(len(P)):
        PH[j] = 0.0
    for a in range(len(indices)):
        if h[a] != 0.0:
            slope, source = h[a], indices[a]
            for j in range(len(P)):
                PH[j] += slope * P[source, j]
    variance = 0.0
    for a in range(len(indices)):
        variance += h[a] * PH[indices[a]]
    return variance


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

    An innovation beyond `huber` sigmas pulls no harder than one at it. If `linear`, y is the measurement itself.
    """
    n, largest = len(x), 0.0
    _check(n, indices, H)
    if len(H) != len(y) or len(R) != len(y):
        raise ValueError("the Jacobian, the innovation and the noise need one row for each measurement")
    for row in range(len(y)):
        if not (math.isfinite(y[row]) and 0.0 <= R[row] < math.inf):
            raise ValueError("the innovation and the noise must be finite, and the noise not negative")
    PH, dx = work[2], work[4]
    for i in range(n):
        dx[i] = 0.0
    for row in range(len(y)):
        innovation, predicted = y[row], _spread(P, indices, H[row], PH)
        for a in range(len(indices)):
            innovation -= H[row, a] * (dx[indices[a]] + x[indices[a]] if linear else dx[indices[a]])
        S, noise = predicted + R[row], R[row]
        if not S > 0.0:
            continue
        sigmas = abs(innovation) / math.sqrt(S)
        largest = max(largest, sigmas)
        if sigmas > huber:
            S *= sigmas / huber
            noise = S - predicted
        for i in range(n):
            dx[i] += PH[i] / S * innovation
        _joseph(P, indices, H[row], PH, S, noise, work)
    move(x, P, points, dx, work)
    return largest


@kernel("void(i8[::1], f8[:,::1], f8[:,::1], f8[::1], f8[::1], f8)", allocates=False)
def _decorrelate(indices: Indices, H: Floats, PH: Floats, y: Floats, predicted: Floats, R: float) -> None:
    """Turn the rows of a measurement by Jacobi rotations until their innovations are uncorrelated."""
    for _ in range(_JACOBI_SWEEPS):
        turned = False
        for a in range(len(y)):
            for b in range(a):
                shared = 0.0
                for k in range(len(indices)):
                    shared += H[a, k] * PH[b, indices[k]]
                if shared**2 > 1e-20 * (predicted[a] + R) * (predicted[b] + R):
                    angle, turned = 0.5 * math.atan(2 * shared / (predicted[a] - predicted[b])), True
                    c, s = math.cos(angle), math.sin(angle)
                    for rows in (H, PH):
                        for k in range(rows.shape[1]):
                            rows[a, k], rows[b, k] = c * rows[a, k] + s * rows[b, k], c * rows[b, k] - s * rows[a, k]
                    y[a], y[b] = c * y[a] + s * y[b], c * y[b] - s * y[a]
                    predicted[a], predicted[b] = predicted[a] + s / c * shared, predicted[b] - s / c * shared
        if not turned:
            return


@kernel(
    "UniTuple(f8, 3)(f8[::1], f8[:,::1], i8[::1], i8[::1], i8[:,::1], f8[:,::1], f8[:,::1], f8[:,:,::1], f8, f8, f8, "
    "f8, f8[:,::1])"
)
def mixture_update(
    x: Floats,
    P: Floats,
    points: Indices,
    slots: Indices,
    columns: Indices,
    weights: Floats,
    residuals: Floats,
    jacobians: Floats,
    sigma: float,
    share: float,
    span: float,
    gate: float,
    work: Floats,
) -> tuple[float, float, float]:
    """Update with one measurement that is as `Mixture` has it, matching the mean and covariance of the posterior.

    The measurement is the first row of a model's residuals and Jacobians, for the values of a `Lookup`. A false one
    lies anywhere within `span` on each axis. With a `share` of 1, errors are Gaussian. One beyond `gate` sigmas is
    refused. Gives the probability of an inlier, the expected square of its noise on one axis in sigmas, and the
    variance of the prediction on one axis.
    """
    n, size, indices = len(x), residuals.shape[1], columns[0]
    H, PH, y, predicted = np.empty((size, len(indices))), np.empty((size, n)), residuals[0].copy(), np.empty(size)
    for axis in range(size):
        for a in range(len(indices)):
            H[axis, a] = -jacobians[0, axis, slots[a]] * weights[0, a]
        predicted[axis] = max(_spread(P, indices, H[axis], PH[axis]), 0.0)
        if not math.isfinite(y[axis] + predicted[axis]):
            raise ValueError("a sensor's residual and its Jacobian must be finite")
    _decorrelate(indices, H, PH, y, predicted, sigma**2)

    # 1. How likely the measurement is as a narrow inlier, a wide one, and clutter.
    noises = sigma**2, (WIDE * sigma) ** 2, math.inf
    narrow, wide, clutter = share * (1 - WIDE_SHARE), share * WIDE_SHARE, 1 - share
    distance = 0.0
    for axis in range(size):
        tight, loose = predicted[axis] + noises[0], predicted[axis] + noises[1]
        distance += y[axis] ** 2 / tight
        if distance > gate**2:
            return 0.0, 0.0, sum(predicted) / size
        narrow *= math.exp(-0.5 * y[axis] ** 2 / tight) / math.sqrt(math.tau * tight)
        wide *= math.exp(-0.5 * y[axis] ** 2 / loose) / math.sqrt(math.tau * loose)
        clutter /= max(span, _LEAST_SPAN * math.sqrt(tight))
    total = narrow + wide + clutter
    beliefs = (1.0, 0.0, 0.0) if share == 1 else (narrow / total, wide / total, clutter / total)
    if beliefs[0] + beliefs[1] < _NEGLIGIBLE:
        return 0.0, 0.0, sum(predicted) / size

    # 2. The mean gain on each axis, as an ordinary update with more noise.
    dx, gains, squares = work[4], np.zeros(size), 0.0
    dx[:] = 0.0
    for axis in range(size):
        kept = beliefs[2]
        for part in range(2):
            S = predicted[axis] + noises[part]
            gains[axis] += beliefs[part] / S
            kept += beliefs[part] * noises[part] / S
            squares += beliefs[part] * (noises[part] * y[axis] ** 2 / S + predicted[axis]) / S / size
        noise = kept / gains[axis]
        _joseph(P, indices, H[axis], PH[axis], predicted[axis] + noise, noise, work)
        for i in range(n):
            dx[i] += PH[axis, i] * gains[axis] * y[axis]

    # 3. The spread of the three means about theirs.
    apart = work[2]
    for part in range(3):
        apart[:], effect = 0.0, 0.0
        for axis in range(size):
            pull = math.sqrt(beliefs[part]) * y[axis] * (1 / (predicted[axis] + noises[part]) - gains[axis])
            effect += pull**2 * predicted[axis] * (1 + predicted[axis] / noises[0])
            for i in range(n):
                apart[i] += pull * PH[axis, i]
        for i in range(n if effect > _NEGLIGIBLE else 0):
            for j in range(n):
                P[i, j] += apart[i] * apart[j]
    move(x, P, points, dx, work)
    return beliefs[0] + beliefs[1], squares, sum(predicted) / size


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
