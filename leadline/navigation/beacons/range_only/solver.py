"""Sparse robust least squares for a track and its beacons (Newman and Leonard, section II)."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from leadline.navigation.arrays import Floats, Indices, Mask, Points
from leadline.navigation.beacons.range_only.layout import (
    Layout,
    Ranges,
    baselines,
    epochs_of,
    find_layouts,
    trilaterate,
)
from leadline.navigation.beacons.range_only.uncertainty import (
    SharedErrors,
    along_arc,
    correlation,
    offset_effects,
    with_offsets,
)
from leadline.navigation.beacons.ranging import RangeNoise
from leadline.navigation.estimators.least_squares import Factor, Linear, Pattern, Solution, priors, solve
from leadline.navigation.estimators.robust import Cauchy, Loss
from leadline.navigation.models.instruments import predict_ranges

GATE = 4.0  # sigmas within which a range is an inlier
RECENT = 8  # knots whose ranges bear on a position
AMBIGUOUS = "another layout fits as well"
_DECISIVE = 15.0  # nats by which a layout must beat its rivals
_MOST_ERROR = 0.02  # of a baseline, as one sigma
_LEAST_INLIERS, _LEAST_INLIERS_EACH = 0.8, 0.6  # shares of the sketch's ranges: of all, and of one beacon's
_LEAST_RANGES, _LEAST_KNOTS = 30, 8  # fewer cannot tell layouts apart
_KNOT_SPACING = 0.7  # of the ranges' period, so that jitter skips no round
_FIRST_NOISE_SCALE = 1.5  # until it is fitted, as stated sigmas are optimistic
_FIRST_AGILITY = 0.1  # of the cruising speed in one period, until it is fitted
_NOISE_STEPS = ((1, 2.5), (1.5, 1), (1, 1.5), (1.2, 1))  # factors on (noise scale, acceleration), coarse to fine
_WIDE, _MEDIUM, _NARROW = Cauchy(6.0), Cauchy(3.0), Cauchy(2.0)

Gauge = tuple[int, int, int]
"""The beacon at the origin, the one due north of it, and one to the east."""


def constant_velocity(knots: Floats, acceleration: float) -> Linear:
    """(v_after - v_before) / (acceleration sqrt(dt)) = 0: velocity is a random walk of `acceleration` m/s in 1 s.

    Ranges show no heading, so this is in the world's frame, and linear in the positions alone.
    """
    before, after = np.diff(knots)[:-1], np.diff(knots)[1:]
    sigmas = acceleration * np.sqrt((before + after) / 2)
    rows = np.column_stack([1 / before, -1 / before - 1 / after, 1 / after]) / sigmas[:, None]
    norths = 2 * (np.arange(len(before))[:, None] + np.arange(3))
    return Linear(np.vstack([norths, norths + 1]), np.vstack([rows, rows]), np.zeros(2 * len(rows)))


@dataclass
class RangesOnTrack:
    """range = |beacon - position between two knots|. Without `places`, the beacons are unknowns after the track."""

    knots: Floats
    ranges: Ranges
    sigmas: Floats
    places: Points | None = None
    loss: Loss = _NARROW

    def __post_init__(self) -> None:
        before = (np.searchsorted(self.knots, self.ranges.t, "right") - 1).clip(0, len(self.knots) - 2)
        self._share = (self.ranges.t - self.knots[before]) / (self.knots[before + 1] - self.knots[before])
        self._points = [before, before + 1] + ([len(self.knots) + self.ranges.beacon] if self.places is None else [])
        self.columns: Indices = np.column_stack([2 * point + axis for point in self._points for axis in (0, 1)])

    def linearise(self, x: Floats) -> tuple[Floats, Floats]:
        (before, after, *beacon), share = x.view(np.complex128)[np.array(self._points)], self._share
        places = beacon[0] if self.places is None else self.places[self.ranges.beacon]
        predicted, gradient, _ = predict_ranges(places - before - share * (after - before), self.ranges.height)
        gradient /= self.sigmas
        J = np.column_stack([(share - 1) * gradient, -share * gradient, gradient][: len(self._points)])
        return ((predicted - self.ranges.range) / self.sigmas)[:, None], J.view(np.float64)[:, None]

    def residuals(self, points: Points) -> Floats:
        """Measured minus predicted, in sigmas."""
        return -self.linearise(points.view(np.float64))[0].ravel()


@dataclass
class Solved:
    knots: Floats
    track: Points
    places: Points
    covariances: Floats
    """2 x 2 for each beacon."""
    located: Mask
    """The beacons that are unambiguous: none, or at least three."""
    rival: Points
    gauge: Gauge
    acceleration: float
    noise_scale: float
    failure: str
    """Why the geometry is not determined, if it is not."""
    solution: Solution
    shared: SharedErrors
    inliers: Ranges

    def contradicts(self, other: "Solved", numbers: Indices) -> bool:
        """Whether a baseline that `other` located differs here, where its beacons have these `numbers`."""
        used = other.located & np.isfinite(self.places[numbers])
        variances = (self.covariances[numbers] + other.covariances).trace(axis1=1, axis2=2)[used]
        change = baselines(self.places[numbers][used]) - baselines(other.places[used])
        return bool((change**2 > GATE**2 * (variances[:, None] + variances)).any())

    def _spreads(self) -> Floats:
        """Rows of (var_north, cov_north_east, var_east) at the knots."""
        from scipy.ndimage import uniform_filter1d

        posterior, beacons, chain = self.solution.posterior, len(self.places), 2 * len(self.knots)
        north = 2 * np.arange(len(self.knots))
        white = np.column_stack([posterior.covariances(north + a, north + b) for a in (0, 1) for b in (0, 1)])
        counts = np.zeros((len(self.knots), beacons))
        knot = np.searchsorted(self.knots, self.inliers.t).clip(max=len(north) - 1)
        np.add.at(counts, (knot, self.inliers.beacon), 1)
        # The posterior already holds what white noise does to the map.
        further = self.shared.covariance - np.pad(posterior.covariance(range(chain, chain + 2 * beacons)), (0, beacons))
        weights, heights = uniform_filter1d(counts, RECENT, axis=0), self.inliers.heights(beacons)
        shared = replace(self.shared, covariance=further).at(self.track, weights, heights)
        return along_arc(white.reshape(-1, 2, 2) + shared, self.track, self.places)[:, [0, 0, 1], [0, 1, 1]]

    def residuals(self, ranges: Ranges) -> Floats:
        """Measured minus predicted, m; nan for a beacon that has no place."""
        factor = RangesOnTrack(self.knots, ranges, np.ones(len(ranges.t)), np.nan_to_num(self.places))
        return np.where(np.isnan(self.places[ranges.beacon]), np.nan, factor.residuals(self.track))

    def track_at(self, times: Floats) -> tuple[Points, Points, Floats]:
        """Positions, velocities and rows of (var_north, cov_north_east, var_east). Beyond its ends the track coasts."""
        spreads = np.column_stack([np.interp(times, self.knots, column) for column in self._spreads().T])
        velocities = np.interp(times, self.knots, np.gradient(self.track, self.knots))
        beyond = times - times.clip(self.knots[0], self.knots[-1])
        # The vehicle may have stopped or turned at once, which the random walk alone would not allow.
        spreads += np.outer(abs(beyond * velocities) ** 2 / 2 + self.acceleration**2 * abs(beyond) ** 3 / 3, [1, 0, 1])
        return np.interp(times, self.knots, self.track) + beyond * velocities, velocities, spreads


def in_gauge(points: Points, anchors: Points) -> Points:
    turn = (anchors[1] - anchors[0]).conjugate() / (abs(anchors[1] - anchors[0]) + 1e-12)
    moved = (points - anchors[0]) * turn
    return np.asarray(moved if ((anchors[2] - anchors[0]) * turn).imag >= 0 else moved.conj())


def _choose_gauge(places: Points, usable: Mask) -> Gauge:
    first, second, *others = np.flatnonzero(usable).tolist()
    abeam = abs(((places - places[first]) / (places[second] - places[first] + 1e-9)).imag)
    return first, second, max(others, key=lambda k: abeam[k])


def knots_of(times: Floats, spacing: float) -> Floats:
    """Times of ranges, at least `spacing` apart."""
    knots = [float(times[0])]
    for t in times.tolist():
        if t >= knots[-1] + spacing:
            knots.append(t)
    return np.array(knots if knots[-1] >= times[-1] else [*knots, max(times[-1], knots[-1] + spacing / 2)])


def first_track(knots: Floats, trusted: Ranges, places: Points) -> Points | None:
    from scipy.ndimage import median_filter

    times, table = epochs_of(trusted.only(np.isfinite(places)[trusted.beacon]), len(places), len(trusted.t))
    if not len(times):
        return None
    track = np.zeros(len(times), np.complex128)
    trilaterate(places, table, 3 * float(np.median(trusted.sigma)), track)
    north, east = (np.interp(knots, times, median_filter(part, 5, mode="nearest")) for part in (track.real, track.imag))
    return np.asarray(north + 1j * east)


class _Problem:
    """The unknowns are the track's points and then the beacons'. Each solve starts where the last ended."""

    def __init__(self, knots: Floats, track: Points, places: Points, gauge: Gauge, extent: float) -> None:
        self.knots, self.x = knots, np.append(track, np.nan_to_num(places)).view(np.float64)
        self._chain, self._sigmas = 2 * len(knots), np.full(len(self.x), 100 * extent)
        self._pinned = self._chain + np.array([2 * gauge[0], 2 * gauge[0] + 1, 2 * gauge[1] + 1])
        self._sigmas[self._pinned] = 1e-6 * extent

    def _factors(self, ranges: Ranges, noise_scale: float, acceleration: float, loss: Loss) -> list[Factor]:
        means = self.x.copy()
        means[self._pinned] = 0.0
        measured = RangesOnTrack(self.knots, ranges, noise_scale * ranges.sigma, loss=loss)
        motion, prior = constant_velocity(self.knots, acceleration), priors(np.arange(len(means)), means, self._sigmas)
        return [measured, motion, prior]

    def solve(self, ranges: Ranges, noise_scale: float, acceleration: float, loss: Loss) -> Solution:
        factors = self._factors(ranges, noise_scale, acceleration, loss)
        solution = solve(factors, self.x, self._chain, iterations=15, tolerance=0.1)
        self.x = solution.x
        return solution

    def shared_errors(
        self, solution: Solution, ranges: Ranges, noise_scale: float, acceleration: float, places: Points
    ) -> SharedErrors:
        """For the last solve. A beacon's offset is expected to be as large as the noise of one range."""
        factors, sigmas = self._factors(ranges, noise_scale, acceleration, _MEDIUM), noise_scale * ranges.sigma
        residuals = factors[0].linearise(self.x)[0]
        wander, run = correlation(residuals[:, 0], ranges.beacon)
        measured, *others = solution.posterior.at
        pattern, at = Pattern(factors, len(self.x), self._chain), [measured._replace(residuals=residuals), *others]
        moves, information, score = offset_effects(pattern, at, factors[0].columns, ranges.beacon, sigmas, len(places))
        white, sigma = solution.posterior.covariance(range(self._chain, len(self.x))), float(np.median(sigmas))
        covariance = with_offsets(run * white, moves, information / run, score / run, sigma * math.sqrt(1 + wander))
        return SharedErrors(places, covariance, wander * sigma**2)

    def inliers(self, ranges: Ranges, noise_scale: float) -> Mask:
        factor = RangesOnTrack(self.knots, ranges, noise_scale * ranges.sigma)
        return abs(factor.residuals(self.x.view(np.complex128))) < GATE

    def _negative_log_evidence(self, ranges: Ranges, noise_scale: float, acceleration: float) -> float:
        """Laplace's approximation: cost + log det(information) / 2 + the sum of log sigma over all residuals."""
        solution = self.solve(ranges, noise_scale, acceleration, _MEDIUM)
        log_sigmas = len(ranges.t) * math.log(noise_scale) + 2 * (len(self.knots) - 2) * math.log(acceleration)
        return solution.cost + solution.posterior.log_determinant / 2 + log_sigmas

    def fit_noise(self, ranges: Ranges, acceleration: float, least_scale: float) -> tuple[float, float]:
        """The noise scale and the acceleration under which the ranges are likeliest, by a coordinate search."""
        best, least = (1.0, acceleration), self._negative_log_evidence(ranges, 1.0, acceleration)
        for (by_scale, by_acceleration), power in itertools.product(_NOISE_STEPS, (1, -1)):
            while True:
                scale, trial = best[0] * by_scale**power, best[1] * by_acceleration**power
                allowed = least_scale <= scale <= RangeNoise.MOST_OPTIMISTIC and 1e-3 < trial / acceleration < 1e3
                cost = self._negative_log_evidence(ranges, scale, trial) if allowed else math.inf
                if not cost < least:
                    break
                best, least = (scale, trial), cost
        return best


def _ambiguous(best: Points, rival: Points, sigma: float) -> Mask:
    """The one beacon in which two layouts differ, or else all."""
    differs = abs(baselines(best) - baselines(rival)) > 3 * _MOST_ERROR * baselines(best) + 3 * sigma
    worst = int(np.argmax(differs.sum(axis=0)))
    if not differs.any():
        return np.zeros(len(best), np.bool_)
    alone = differs[worst].sum() * 2 == differs.sum() and differs[worst].sum() > 1
    return np.asarray(np.arange(len(best)) == worst if alone else np.ones(len(best), np.bool_))


def _unambiguous(layouts: list[Layout], sigma: float) -> tuple[Mask, Points]:
    """The beacons on which all good layouts agree, and the best layout that differs from the first."""
    best, located, rival = layouts[0], np.isfinite(layouts[0].places), layouts[0].places
    # An epoch has a degree of freedom or more, each of which should cost about a half.
    margin = _DECISIVE * max(2 * best.cost / (len(best.track) * (located.sum() - 2)), 0.3)
    for layout in reversed(layouts[1:]):
        if layout.cost < best.cost + margin and (differs := _ambiguous(best.places, layout.places, sigma)).any():
            located, rival = located & ~differs, layout.places
    return located, rival


def _blocks(covariance: Floats, beacons: int) -> Floats:
    return np.array([covariance[2 * k : 2 * k + 2, 2 * k : 2 * k + 2] for k in range(beacons)])


def solve_all(
    ranges: Ranges,
    trusted: Ranges,
    beacons: int,
    gauge: Gauge | None,
    least_scale: float,
    earlier: Sequence[Points] = (),
) -> Solved | None:
    """From nothing but `earlier` layouts to try again. `trusted` are the sketch's ranges.

    None if three beacons seldom answered together, or if no range fits.
    """
    if len(trusted.t) < _LEAST_RANGES:
        return None
    # 1. The beacons' layout, from the trusted ranges.
    sigma, extent = float(np.median(trusted.sigma)), float(np.median(trusted.range)) + 1e-3
    if not (layouts := find_layouts(epochs_of(trusted, beacons)[1], _FIRST_NOISE_SCALE * sigma, earlier)):
        return None
    placed, (located, rival) = np.isfinite(layouts[0].places), _unambiguous(layouts, sigma)
    failure = "" if located.sum() >= 3 else AMBIGUOUS
    if gauge is None or not placed[list(gauge)].all():
        gauge = _choose_gauge(layouts[0].places, placed if failure else located)
    places, rival = (in_gauge(points, points[list(gauge)]) for points in (layouts[0].places, rival))

    # 2. A first track, by trilateration.
    ranges, trusted = ranges.only(placed[ranges.beacon]), trusted.only(placed[trusted.beacon])
    period = trusted.period
    knots = knots_of(np.union1d(ranges.t, trusted.t), _KNOT_SPACING * period)
    if len(knots) < _LEAST_KNOTS or (track := first_track(knots, trusted, places)) is None:
        return None
    cruising = float(np.quantile(abs(track[5:] - track[:-5]) / (knots[5:] - knots[:-5]), 0.7))
    acceleration = _FIRST_AGILITY * (cruising + 1e-6 * extent) / math.sqrt(period)

    # 3. Both together, under ever narrower losses, and then their noise.
    problem = _Problem(knots, track, places, gauge, extent)
    for some, loss in ((trusted, _WIDE), (trusted, _NARROW), (ranges, _NARROW)):
        problem.solve(some, _FIRST_NOISE_SCALE, acceleration, loss)
    if not (inliers := problem.inliers(ranges, 2.0)).any():
        return None
    scale, acceleration = problem.fit_noise(ranges.only(inliers), acceleration, least_scale)
    problem.solve(ranges, scale, acceleration, _NARROW)
    # False ranges are mostly long, so even the Cauchy loss's faint pull on them would add up.
    if not (inliers := problem.inliers(ranges, scale)).any():
        return None
    ranges = ranges.only(inliers)
    solution = problem.solve(ranges, scale, acceleration, _MEDIUM)

    # 4. Which beacons that locates.
    track, places = np.split(solution.x.view(np.complex128), [len(knots)])
    places[~placed] = np.nan
    white = _blocks(solution.posterior.covariance(range(2 * len(knots), len(solution.x))), beacons)
    fitting = problem.inliers(trusted, scale)
    shares = np.bincount(trusted.beacon, fitting, beacons) / np.bincount(trusted.beacon, minlength=beacons).clip(1)
    tight = np.sqrt(white.trace(axis1=1, axis2=2)) < _MOST_ERROR * np.nanmax(baselines(places))
    located &= tight & (shares >= _LEAST_INLIERS_EACH)
    each = [trusted.range[trusted.beacon == beacon] for beacon in np.unique(trusted.beacon)]
    if (share := fitting.mean()) < _LEAST_INLIERS or scale > RangeNoise.MOST_OPTIMISTIC / _FIRST_NOISE_SCALE:
        failure = failure or f"only {share:.0%} of the smooth ranges fit, with {scale:.1f} times their stated noise"
    elif max(np.median(abs(own - np.median(own))) for own in each) < 2 * scale * sigma:
        failure = "the vehicle hardly moved"
    elif not located[list(gauge)].all():
        failure = failure or "the ranges pin the baselines down too loosely"
    located &= not failure
    shared = problem.shared_errors(solution, ranges, scale, acceleration, np.where(located, places, np.nan))
    covariances = _blocks(shared.covariance, beacons)
    return Solved(
        knots, track, places, covariances, located, rival, gauge, acceleration, scale, failure, solution, shared, ranges
    )
