"""Sensor and motion models as factors of the smoother. Each kind has a noise that is learnt from its residuals."""

import math
import weakref
from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from leadline.navigation.arrays import Floats, Indices, Mask
from leadline.navigation.estimators import channel
from leadline.navigation.estimators.channel import Channel
from leadline.navigation.estimators.history import Unknown
from leadline.navigation.estimators.least_squares import BLOCK, Deferred, Linear, Linearised, blocks, in_blocks
from leadline.navigation.estimators.lookup import Lookup, by_columns
from leadline.navigation.estimators.robust import Cauchy, Loss, Mixture, Quadratic, Weighted
from leadline.navigation.estimators.tape import LEAST_VARIANCE
from leadline.navigation.estimators.track import Stretch, Track
from leadline.navigation.jit import kernel
from leadline.navigation.models.motion import NOISE, TURN_NOISE, WIDTH
from leadline.navigation.models.vehicle import EAST, HEADING, MOVING, NORTH, OWN, TURN_RATE, Calibration

_PRIOR_FREEDOM = 3.0  # degrees of freedom that a stated noise is worth
_OVERHANG = 2.0  # s beyond the ends of the track that a measurement may lie
_KNOTS_PER_CORRELATION, _DRIFT_SPACING = 30, 60.0  # of a wandering calibration; s
_LEAST_SHARE, _MOST_SHARE = 0.05, 0.99  # of inliers
_GAUSSIAN_KEPT = 0.82  # of the squares of Gaussian residuals, once the mixture has weighted them
_LEAST_PAIRS, _MOST_CORRELATION = 20, 0.95
_MOST_MOTION_SCALE = 64.0
_WANDER_SCALES, _TIME_SCALES = (0.3, 10.0), 5.0


class Variance:
    """A factor on a stated noise, by variance component estimation: the sum of squared residuals over the degrees of
    freedom that the fit has left them."""

    def __init__(self, least: float, most: float, factor: float = 1.0) -> None:
        self.least, self.most, self.factor, self.freedom = least, most, factor, 0.0

    def learn(self, squares: float, freedom: float) -> float:
        """Gives the change, as the size of a logarithm."""
        self.freedom, before = max(freedom, 0.0), self.factor
        likeliest = math.sqrt((squares * before**2 + _PRIOR_FREEDOM) / (self.freedom + _PRIOR_FREEDOM))
        self.factor = min(max(likeliest, self.least), self.most)
        return abs(math.log(self.factor / before))

    @property
    def sigma(self) -> float:
        return self.factor / math.sqrt(2 * (self.freedom + _PRIOR_FREEDOM))


class Calibrations(Protocol):
    def terms(self, unknown: Unknown, t: Floats) -> tuple[Indices, Floats]:
        """The columns and weights that give an unknown at each time."""


def _extended(lookup: Lookup, slot: int, columns: Indices, weights: Floats) -> Lookup:
    return Lookup(
        lookup.known,
        np.append(lookup.slots, [slot] * columns.shape[1]),
        np.hstack([lookup.columns, columns]),
        np.hstack([lookup.weights, weights]),
    )


class Measurements:
    """All that one channel kept. A row counts as `parts` of a measurement, and as none if it lacks its landmark."""

    def __init__(
        self, source: Channel, table: Floats, track: Track, calibrations: Calibrations, mirrored: bool = False
    ) -> None:
        self.channel, self.model, self._track = source, source.model, track
        self._calibrations = weakref.proxy(calibrations)  # its owner: a cycle would keep every review in memory
        self.t, self.stated = table[:, channel.TIME].copy(), table[:, channel.SIGMA].copy()
        self.readings, self._spans = table[:, channel.READING :].copy(), table[:, channel.SPAN].copy()
        if mirrored and self.model.reflect:
            self.model.reflect(self.readings)
        self.accepted: Mask = table[:, channel.BELIEF] > 0.5
        """By the filter."""
        self.landmarks = np.full((len(table), self.model.landmark_size), -1, np.int64)
        self.parts = np.ones(len(table))
        self.independence = 1.0
        """The part of a measurement that each is worth, for the correlation of their residuals."""
        self.noise = Variance(*self.model.noise_scales, source.noise.factor)
        self.share = min(1 - self.model.outliers, max(float(self.accepted.mean()), 0.5))
        self.loss: Loss = Quadratic()
        self._weights, self.offset = self.parts, 0.0
        self._jacobians = np.zeros((min(len(table), BLOCK), self.model.size, self.model.width))

    def wire(self, x: Floats) -> float:
        """Tie each row to the poses around its time, by the clock offset as it stands. Gives that offset."""
        source, model, track, t = self.channel, self.model, self._track, self.t
        clock = self._calibrations.terms(source.clock, t)[0] if source.clock else np.full((len(t), 1), -1)
        offset = float(x[clock[0, 0]]) if clock[0, 0] >= 0 else 0.0
        lookup, usable = track.lookup(t + offset, model.quantities)
        overhang = t + offset - (t + offset).clip(track.t[0], track.t[-1])
        if model.is_aid:
            velocities = track.velocities(x, t + offset)
            for slot, speeds in ((NORTH, velocities.real), (EAST, velocities.imag)):
                lookup.known[:, slot] = speeds * (overhang - offset)
                lookup = _extended(lookup, slot, clock, speeds[:, None]) if clock[0, 0] >= 0 else lookup
        for k, unknown in enumerate(source.calibrations):
            lookup = _extended(lookup, OWN + k, *self._calibrations.terms(unknown, t))
        for k in range(model.landmark_size):
            if (self.landmarks[:, k] >= 0).any():
                lookup = _extended(lookup, model.landmark_at + k, self.landmarks[:, k : k + 1], np.ones((len(t), 1)))
        for k, unknown in enumerate(source.wander):
            columns, weights = self._calibrations.terms(unknown, t)
            if columns[0, 0] >= 0:
                lookup = _extended(lookup, model.wander_at + k, columns, weights * self.stated[:, None])
        self.usable: Mask = usable & (abs(overhang) <= _OVERHANG) & (self.landmarks[:, :1] >= 0).all(axis=1)
        lookup.columns[~self.usable] = -1
        self._lookup, self.columns, self.offset = lookup, lookup.columns, offset
        if isinstance(self.loss, Weighted):
            self.loss = Weighted(self.loss.loss, self._weights * self.usable)
        return offset

    @property
    def excess(self) -> float:
        """How much noisier than stated a long run of its measurements is."""
        return self.noise.factor / math.sqrt(self.independence)

    def values(self, x: Floats) -> Floats:
        return self._lookup.values(x, self.model.width)

    def values_at_sensor(self, x: Floats) -> Floats:
        return self.model.at_sensor(self.values(x))[0]

    def _evaluate(self, x: Floats, lookup: Lookup, usable: Mask, rows: slice) -> tuple[Floats, Floats]:
        """The residuals of a block of rows, and their derivatives by the values, which the next call overwrites."""
        values = lookup.part(rows).values(x, self.model.width)
        residuals, jacobians = np.zeros((len(values), self.model.size)), self._jacobians[: len(values)]
        self.model.evaluate(self.readings[rows], values, residuals, jacobians)
        residuals[~usable[rows]] = 0.0
        return residuals, jacobians

    def residuals(self, x: Floats) -> Floats:
        """Measured minus predicted, in the sensor's units."""
        return np.concatenate([self._evaluate(x, self._lookup, self.usable, rows)[0] for rows in blocks(len(self.t))])

    def linearise(self, x: Floats) -> tuple[Floats, Floats | Deferred]:
        x, lookup, usable, sigmas = x.copy(), self._lookup, self.usable, self.noise.factor * self.stated

        def block(rows: slice) -> tuple[Floats, Floats]:
            residuals, jacobians = self._evaluate(x, lookup, usable, rows)
            J = by_columns(jacobians, lookup.slots, lookup.weights[rows], sigmas[rows])
            return residuals / sigmas[rows, None], J

        def residuals(rows: slice) -> Floats:
            return self._evaluate(x, lookup, usable, rows)[0] / sigmas[rows, None]

        return in_blocks(len(self.t), block, residuals)

    def clock_slopes(self, x: Floats) -> Floats:
        """The derivatives of an aid's residuals, in sigmas, by the offset of its clock."""
        velocities = self._track.velocities(x, self.t + self.offset)[:, None]
        slopes = np.empty((len(self.t), self.model.size))
        for rows in blocks(len(self.t)):
            jacobians = self._evaluate(x, self._lookup, self.usable, rows)[1]
            slopes[rows] = (
                jacobians[:, :, NORTH] * velocities[rows].real + jacobians[:, :, EAST] * velocities[rows].imag
            )
        return slopes / (self.noise.factor * self.stated[:, None])

    def squares(self, x: Floats) -> Floats:
        return np.asarray((self.residuals(x) ** 2).sum(axis=1) / (self.noise.factor * self.stated) ** 2)

    def _mixture(self) -> Mixture:
        return Mixture(self.share, (self.noise.factor * self.stated / self._spans) ** self.model.size, self.model.size)

    def _beliefs(self, squares: Floats) -> Floats:
        return self._mixture().belief(squares) if self.model.outliers else np.ones(len(squares))

    def inliers(self, x: Floats) -> Mask:
        return self.usable & (self._beliefs(self.squares(x)) > 0.5)

    def cost_left_out(self, x: Floats) -> float:
        """What the solver's cost lacks of minus the log likelihood, by which explanations are compared.

        The solver discounts correlated rows, and each explanation has its own discount. Here every row counts in full,
        as one step of a first-order autoregression. Rows that a clock's offset has moved off the track's ends are
        taken to fit as well as the rest.
        """
        beyond = int((~self.usable & (self.landmarks[:, :1] >= 0).all(axis=1)).sum())
        if not beyond and self.independence == 1:
            return 0.0
        discounted = float(self.loss(self.squares(x))[0].sum())
        correlation = (1 - self.independence) / (1 + self.independence)
        foreseen = int(self.inliers(x).sum()) * self.model.size / 2 * math.log(1 - correlation**2)
        whole = discounted / self.independence + foreseen
        return whole * (1 + beyond / max(int(self.usable.sum()), 1)) - discounted

    def trust(self, rows: Mask, scale: float) -> None:
        """Use these rows alone, with a broad loss. Far from the solution, no loss can tell true from false."""
        self._weigh(Cauchy(scale), rows)

    def judge(self) -> None:
        """Use every row, as far as it is likely to be true."""
        self._weigh(self._mixture(), np.ones(len(self.t), np.bool_))

    def _weigh(self, robust: Loss, rows: Mask) -> None:
        self._weights = self.independence * self.parts * rows
        self.loss = Weighted(robust if self.model.outliers else Quadratic(), self._weights * self.usable)

    def _correlation(self, residuals: Floats, inliers: Mask) -> float:
        """Between each residual and the next of the same landmark, less what chance would give."""
        rows = np.flatnonzero(inliers)
        landmarks = self.landmarks[rows, 0] if self.model.landmark_size else np.zeros(len(rows))
        order = np.argsort(landmarks, kind="stable")
        own, paired = residuals[rows[order]].clip(-3, 3), np.diff(landmarks[order]) == 0
        if paired.sum() < _LEAST_PAIRS:
            return 0.0
        correlation = (own[1:] * own[:-1])[paired].mean() / ((own**2).mean() + 1e-12)
        return min(max(float(correlation) - 2 / math.sqrt(paired.sum()), 0.0), _MOST_CORRELATION)

    def learn(self, at: Linearised, leverages: Floats) -> float:
        squares, parts = (at.residuals**2).sum(axis=1), self.parts * self.usable
        beliefs, before = self._beliefs(squares), self.independence
        inliers = float(parts @ beliefs)
        self.share = min(max(inliers / max(float(parts.sum()), 1e-9), _LEAST_SHARE), _MOST_SHARE)
        kept = _GAUSSIAN_KEPT if self.model.outliers else 1.0
        freedom = self.model.size * inliers - float(leverages.sum()) / before
        change = self.noise.learn(float(at.weights @ squares) / kept / before, max(freedom, inliers / 10))
        if self.model.is_aid and not self.model.wander and (self.parts == 1).all():
            correlation = self._correlation(at.residuals, self.usable & (beliefs > 0.5))
            self.independence = (1 - correlation) / (1 + correlation)
        return max(change, abs(math.log(self.independence / before)) / 2)


@kernel("f8[:,:,::1](f8[:,::1], f8[:,:,::1], f8[:,:,::1], f8[:,::1], i8[::1])", reorders=True)
def _whiten(residuals: Floats, F: Floats, Q: Floats, jumps: Floats, slots: Indices) -> Floats:
    """Whiten `after - f(before)` in place, and give its Jacobian by the values in `slots` and then by `after`."""
    size = residuals.shape[1]
    J, L = np.zeros((len(F), size, len(slots) + size)), np.zeros((size, size))
    for row in range(len(F)):
        for a in range(size):
            own = J[row, a]
            for k in range(len(slots)):
                own[k] = -F[row, a, slots[k]]
            own[len(slots) + a] = 1.0
            pivot = Q[row, a, a] + jumps[row, a]
            for b in range(a):
                entry = Q[row, a, b]
                for c in range(b):
                    entry -= L[a, c] * L[b, c]
                L[a, b] = entry = entry * L[b, b]
                pivot -= entry * entry
                if entry != 0.0:
                    residuals[row, a] -= entry * residuals[row, b]
                    earlier = J[row, b]
                    for k in range(len(own)):
                        own[k] -= entry * earlier[k]
            L[a, a] = inverse = 1 / math.sqrt(max(pivot, 0.0) + LEAST_VARIANCE)
            residuals[row, a] *= inverse
            for k in range(len(own)):
                own[k] *= inverse
    return J


class Steps:
    """Each knot against the motion model's prediction from the one before."""

    loss = Quadratic()

    def __init__(self, stretch: Stretch, track: Track, calibrations: Calibrations) -> None:
        self._stretch, self.model = stretch, stretch.drive.model
        self.jumps = stretch.jumps
        before, size, count = stretch.ends - 1, self.model.size, len(stretch.ends)
        known = np.hstack([np.zeros((count, MOVING)), track.knots[before, MOVING:OWN]])
        lookup = Lookup(known, np.arange(size), track.columns[before, :size].copy(), np.ones((count, size)))
        for slot, unknown in stretch.drive.unknowns.items():
            lookup = _extended(lookup, slot, *calibrations.terms(unknown, track.t[before]))
        self._lookup, self._after = lookup, track.columns[stretch.ends, :size]
        self.columns = np.hstack([lookup.columns, self._after])
        self.noise, self.turn_noise = (Variance(self.model.least_scale, _MOST_MOTION_SCALE) for _ in range(2))
        self._F, self._Q = np.zeros((min(count, BLOCK), size, WIDTH)), np.zeros((min(count, BLOCK), size, size))
        self._is_free = self._after != lookup.columns[:, :size]

    def _propagate(self, x: Floats, steps: Floats, rows: slice) -> tuple[Floats, Floats, Floats]:
        """The residuals of a block of rows, with F and Q, which the next call overwrites."""
        after = x[self._after[rows]]
        moved, F, Q = np.empty_like(after), self._F[: len(after)], self._Q[: len(after)]
        self.model.propagate(steps[rows], self._lookup.part(rows).values(x, WIDTH), moved, F, Q)
        return after - moved, F, Q

    def _learnt_steps(self) -> Floats:
        steps = self._stretch.steps.copy()
        steps[:, NOISE] *= self.noise.factor
        steps[:, TURN_NOISE] *= self.turn_noise.factor
        return steps

    def linearise(self, x: Floats) -> tuple[Floats, Floats | Deferred]:
        x, steps, jumps = x.copy(), self._learnt_steps(), self.jumps

        def block(rows: slice, slots: Indices = self._lookup.slots) -> tuple[Floats, Floats]:
            residuals, F, Q = self._propagate(x, steps, rows)
            return residuals, _whiten(residuals, F, Q, jumps[rows], slots)

        return in_blocks(len(steps), block, lambda rows: block(rows, self._lookup.slots[:0])[0])

    def forget_relocations(self) -> None:
        self.jumps = self._stretch.manoeuvres

    @property
    def has_relocations(self) -> bool:
        return self.jumps is self._stretch.jumps

    def log_volume(self, x: Floats) -> float:
        """The part of minus the log of the evidence that the residuals' whitening hides."""
        turning = np.isin(np.arange(self.model.size), (HEADING, TURN_RATE))
        volume = self._is_free.sum(axis=0) @ np.log(np.where(turning, self.turn_noise.factor, self.noise.factor))
        steps, diagonal = self._learnt_steps(), np.eye(self.model.size)
        for rows in blocks(len(steps)):
            if (leaping := self.jumps[rows].any(axis=1)).any():
                Q = self._propagate(x, steps, rows)[2][leaping] + LEAST_VARIANCE * diagonal
                leaps = Q + self.jumps[rows][leaping, :, None] * diagonal
                volume += (np.linalg.slogdet(leaps)[1] - np.linalg.slogdet(Q)[1]).sum() / 2
        return float(volume)

    def learn(self, at: Linearised, leverages: Floats) -> float:
        squares, freedom = (self._is_free * at.residuals**2).sum(axis=0), (self._is_free * (1 - leverages)).sum(axis=0)
        turning = np.isin(np.arange(self.model.size), (HEADING, TURN_RATE))
        kinds = (self.noise, ~turning), (self.turn_noise, turning)
        return max(noise.learn(float(squares[own].sum()), float(freedom[own].sum())) for noise, own in kinds)


class Wander:
    """A sensor's calibrations that wander alike, each as a chain of knots among the times of its measurements."""

    loss = Quadratic()

    def __init__(self, unknowns: Sequence[Unknown], prior: Calibration, times: Floats, first_column: int) -> None:
        self.unknowns, self.prior = unknowns, prior
        self.correlation_time = prior.correlation_time
        tau = self.prior.correlation_time
        spacing = tau / _KNOTS_PER_CORRELATION if tau < math.inf else _DRIFT_SPACING
        times = np.unique(times)
        self.t = np.union1d(times[np.unique((times - times[0]) // spacing, return_index=True)[1]], times[-1:])
        self.numbers = first_column + np.arange(len(unknowns) * len(self.t)).reshape(len(unknowns), -1)
        self.noise = Variance(*_WANDER_SCALES)
        self.columns = np.column_stack([self.numbers.ravel(), np.roll(self.numbers, 1, axis=1).ravel()])
        self.columns[:: len(self.t), 1] = -1

    @property
    def learnt(self) -> Calibration:
        factor, tau = self.noise.factor, self.correlation_time
        return replace(
            self.prior, sigma=factor * self.prior.sigma, drift=factor * self.prior.drift, correlation_time=tau
        )

    @property
    def size(self) -> float:
        """Against the stated prior."""
        stated = self.unknowns[0].prior.sigma
        return self.learnt.sigma / stated if stated else self.noise.factor

    def _coefficients(self) -> Floats:
        prior, dt = self.learnt, np.diff(self.t, prepend=self.t[0])
        kept = np.exp(-dt / prior.correlation_time)
        kept[0] = 0.0
        variances = prior.sigma**2 * (1 - kept**2) + prior.drift**2 * dt + LEAST_VARIANCE
        return np.tile(
            np.column_stack([np.ones(len(kept)), -kept]) / np.sqrt(variances)[:, None], (len(self.unknowns), 1)
        )

    @property
    def log_volume(self) -> float:
        return -float(np.log(self._coefficients()[:, 0]).sum())

    def learn_correlation(self, squares: Floats) -> None:
        """From the expected squares of its values. Its residuals say how fast it moves, and these how far."""
        tau, prior = self.correlation_time, self.prior
        if tau < math.inf and not prior.drift:
            samples = len(self.unknowns) * float(np.minimum(np.diff(self.t), tau).sum()) / (2 * tau)
            speed = self.learnt.sigma**2 / tau
            expected = max(speed * prior.correlation_time, prior.sigma**2)  # a slow error is not a small one
            level = (samples * float(squares.mean()) + _PRIOR_FREEDOM * expected) / (samples + _PRIOR_FREEDOM)
            self.correlation_time = min(
                max(level / speed, prior.correlation_time / _TIME_SCALES), _TIME_SCALES * prior.correlation_time
            )
            self.noise.factor *= math.sqrt(self.correlation_time / tau)

    def terms(self, unknown: Unknown, t: Floats) -> tuple[Indices, Floats]:
        place = np.interp(t, self.t, np.arange(len(self.t)))
        before, numbers = place.astype(int), self.numbers[self.unknowns.index(unknown)]
        columns = np.column_stack([numbers[before], numbers[np.minimum(before + 1, len(self.t) - 1)]])
        return columns, np.column_stack([1 - (place - before), place - before])

    def linearise(self, x: Floats) -> tuple[Floats, Floats]:
        return Linear(self.columns, self._coefficients(), np.zeros(len(self.columns))).linearise(x)

    def learn(self, at: Linearised, leverages: Floats) -> float:
        return self.noise.learn(float((at.residuals**2).sum()), float((1 - leverages).sum()))
