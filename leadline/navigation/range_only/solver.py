"""Sparse robust least squares for a track and its beacons (Newman and Leonard, section II)."""

import math
from dataclasses import dataclass, field

import numpy as np

from leadline.navigation.arrays import Floats, Indices, Mask, Points
from leadline.navigation.beacons.ranging import RangeNoise, predict_ranges
from leadline.navigation.least_squares import Factor, Linear, Solution, priors, solve
from leadline.navigation.range_only.layout import Ranges, baselines, epochs_of, find_layouts, trilaterate
from leadline.navigation.robust import Cauchy, Loss

_DECISIVE = 15.0  # nats
_LOOSEST = 0.02  # of a baseline, as one sigma
_LEAST_AGREEMENT = 0.8
AGREES = 4.0  # sigmas


def constant_velocity(knots: Floats, acceleration: float) -> Linear:
    """Changes of velocity between uneven steps, for a random walk of `acceleration` m/s in one second."""
    before, after = np.diff(knots)[:-1], np.diff(knots)[1:]
    rows = (
        np.column_stack([1 / before, -1 / before - 1 / after, 1 / after])
        / (acceleration * np.sqrt((before + after) / 2))[:, None]
    )
    norths = 2 * (np.arange(len(before))[:, None] + np.arange(3))
    return Linear(np.vstack([norths, norths + 1]), np.vstack([rows, rows]), np.zeros(2 * len(rows)))


@dataclass
class RangesOnTrack:
    """Ranges from between the track's knots. Without `places`, the beacons are the unknowns after the track."""

    knots: Floats
    ranges: Ranges
    sigmas: Floats
    places: Points | None = None
    loss: Loss = field(default_factory=Cauchy)

    def __post_init__(self) -> None:
        before = (np.searchsorted(self.knots, self.ranges.t, "right") - 1).clip(0, len(self.knots) - 2)
        self._share = (self.ranges.t - self.knots[before]) / (self.knots[before + 1] - self.knots[before])
        self._points = [before, before + 1] + ([len(self.knots) + self.ranges.beacon] if self.places is None else [])
        self.columns: Indices = (2 * np.array(self._points).T[:, :, None] + np.arange(2)).reshape(len(before), -1)

    def linearise(self, x: Floats) -> tuple[Floats, Floats]:
        (before, after, *beacon), share = x.view(np.complex128)[np.array(self._points)], self._share
        places = beacon[0] if self.places is None else self.places[self.ranges.beacon]
        predicted, gradient = predict_ranges(places - before - share * (after - before), self.ranges.height, 0.0)
        gradient /= self.sigmas
        J = np.column_stack([(share - 1) * gradient, -share * gradient, gradient][: len(self._points)])
        return (predicted - self.ranges.range) / self.sigmas, J.view(np.float64)


@dataclass
class Solved:
    """In the gauge: beacon `gauge[0]` at the origin, `gauge[1]` due north of it, and `gauge[2]` to the east."""

    knots: Floats
    track: Points
    places: Points
    covariances: Floats
    """2 x 2 for each beacon."""
    sure: Mask
    """The beacons that are located beyond doubt: none, or at least three."""
    rival: Points
    gauge: tuple[int, int, int]
    acceleration: float
    factor: float
    doubt: str

    def residuals(self, ranges: Ranges) -> Floats:
        """Measured minus predicted, m; nan for a beacon that has no place."""
        factor = RangesOnTrack(self.knots, ranges, np.ones(len(ranges.t)), np.nan_to_num(self.places))
        return np.where(np.isnan(self.places[ranges.beacon]), np.nan, -factor.linearise(self.track.view(np.float64))[0])


def in_gauge(points: Points, anchors: Points) -> Points:
    turn = (anchors[1] - anchors[0]).conjugate() / (abs(anchors[1] - anchors[0]) + 1e-12)
    moved = (points - anchors[0]) * turn
    return np.asarray(moved if ((anchors[2] - anchors[0]) * turn).imag >= 0 else moved.conj())


def _choose_gauge(places: Points, usable: Mask) -> tuple[int, int, int]:
    first, second, *others = np.flatnonzero(usable).tolist()
    return (
        first,
        second,
        max(others, key=lambda k: abs(((places[k] - places[first]) / (places[second] - places[first] + 1e-9)).imag)),
    )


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
    def __init__(self, knots: Floats, track: Points, places: Points, gauge: tuple[int, int, int], scale: float) -> None:
        self.knots, self.x = knots, np.append(track, np.nan_to_num(places)).view(np.float64)
        self._chain, self._sigmas = 2 * len(knots), np.full(len(self.x), 100 * scale)
        self._pinned = self._chain + np.array([2 * gauge[0], 2 * gauge[0] + 1, 2 * gauge[1] + 1])
        self._sigmas[self._pinned] = 1e-6 * scale

    def solve(self, ranges: Ranges, factor: float, acceleration: float, width: float) -> Solution:
        means = self.x.copy()
        means[self._pinned] = 0.0
        factors: list[Factor] = [
            RangesOnTrack(self.knots, ranges, factor * ranges.sigma, loss=Cauchy(width)),
            constant_velocity(self.knots, acceleration),
            priors(np.arange(len(means)), means, self._sigmas),
        ]
        solution = solve(factors, self.x, self._chain, 15, 0.1)
        self.x = solution.x
        return solution

    def misses(self, ranges: Ranges) -> Floats:
        return abs(RangesOnTrack(self.knots, ranges, ranges.sigma).linearise(self.x)[0])

    def fit_noise(self, ranges: Ranges, factor: float, acceleration: float, least: float) -> tuple[float, float]:
        """The noise of the ranges and of the motion under which the ranges are likeliest."""

        def surprise(factor: float, acceleration: float) -> float:
            solution = self.solve(ranges, factor, acceleration, 3.0)
            volume = len(ranges.t) * math.log(factor) + 2 * (len(self.knots) - 2) * math.log(acceleration)
            return solution.cost + solution.log_determinant / 2 + volume

        noises, best = (factor, acceleration), surprise(factor, acceleration)
        for step in ((1, 2.5), (1.5, 1), (1, 1.5), (1.2, 1)):
            for power in (1, -1):
                while (
                    least
                    <= (trial := (noises[0] * step[0] ** power, noises[1] * step[1] ** power))[0]
                    <= RangeNoise.MOST_OPTIMISTIC
                    and 1e-3 < trial[1] / acceleration < 1e3
                    and (score := surprise(*trial)) < best
                ):
                    noises, best = trial, score
        return noises


def _ambiguous(best: Points, rival: Points, sigma: float) -> Mask:
    """The one beacon in which two layouts differ, or else all."""
    differs = abs(baselines(best) - baselines(rival)) > 3 * _LOOSEST * baselines(best) + 3 * sigma
    worst = int(np.argmax(differs.sum(axis=0)))
    if not differs.any():
        return np.zeros(len(best), np.bool_)
    alone = differs[worst].sum() * 2 == differs.sum() and differs[worst].sum() > 1
    return np.asarray(np.arange(len(best)) == worst if alone else np.ones(len(best), np.bool_))


def _widest_swing(ranges: Ranges) -> float:
    """How far the ranges to one beacon usually lie from their median, for the beacon where that is most."""
    each = [ranges.range[ranges.beacon == beacon] for beacon in np.unique(ranges.beacon)]
    return max(float(np.median(abs(own - np.median(own)))) for own in each)


def solve_all(
    heard: Ranges, trusted: Ranges, beacons: int, gauge: tuple[int, int, int] | None, least_factor: float
) -> Solved | None:
    """From nothing. `trusted` are the sketch's ranges. None if three beacons were seldom heard together."""
    if len(trusted.t) < 30:
        return None
    sigma, scale = float(np.median(trusted.sigma)), float(np.median(trusted.range)) + 1e-3
    if not (layouts := find_layouts(epochs_of(trusted, beacons)[1], 1.5 * sigma)):
        return None
    best, placed = layouts[0], np.isfinite(layouts[0].places)
    # An epoch has a degree of freedom or more, each of which should cost about a half.
    decisive = _DECISIVE * max(2 * best.cost / (len(best.track) * (placed.sum() - 2)), 0.3)
    sure, rival = placed.copy(), best.places
    for layout in reversed(layouts[1:]):
        if layout.cost < best.cost + decisive and (differs := _ambiguous(best.places, layout.places, sigma)).any():
            sure, rival = sure & ~differs, layout.places
    doubt = "" if sure.sum() >= 3 else "another layout fits as well"
    if gauge is None or not placed[list(gauge)].all():
        gauge = _choose_gauge(best.places, placed if doubt else sure)
    places, rival = (in_gauge(points, points[list(gauge)]) for points in (best.places, rival))

    heard, trusted = heard.only(placed[heard.beacon]), trusted.only(placed[trusted.beacon])
    period = trusted.period
    knots = knots_of(np.union1d(heard.t, trusted.t), 0.7 * period)
    if len(knots) < 8 or (track := first_track(knots, trusted, places)) is None:
        return None
    speeds = abs(track[5:] - track[:-5]) / (knots[5:] - knots[:-5])
    acceleration = 0.1 * (float(np.quantile(speeds, 0.7)) + 1e-6 * scale) / math.sqrt(period)
    problem = _Problem(knots, track, places, gauge, scale)
    for width in (6.0, 2.0):
        problem.solve(trusted, 1.5, acceleration, width)
    problem.solve(heard, 1.5, acceleration, 2.0)
    factor, acceleration = problem.fit_noise(
        heard.only(problem.misses(heard) < 2 * AGREES), 1.0, acceleration, least_factor
    )
    problem.solve(heard, factor, acceleration, 2.0)
    # False ranges are mostly long, so even the Cauchy loss's faint pull on them would add up.
    if not (agreeing := problem.misses(heard) < AGREES * factor).any():
        return None
    solution = problem.solve(heard.only(agreeing), factor, acceleration, 3.0)

    track, places = np.split(solution.x.view(np.complex128), [len(knots)])
    places[~placed] = np.nan
    whole = solution.covariance(range(2 * len(knots), len(solution.x)))
    covariances = np.array([whole[2 * k : 2 * k + 2, 2 * k : 2 * k + 2] for k in range(beacons)])
    upheld = problem.misses(trusted) < AGREES * factor
    shares = np.bincount(trusted.beacon, upheld, beacons) / np.bincount(trusted.beacon, minlength=beacons).clip(1)
    tight = np.sqrt(covariances.trace(axis1=1, axis2=2)) < _LOOSEST * np.nanmax(baselines(places))
    sure &= tight & (shares >= _LEAST_AGREEMENT - 0.2)
    if upheld.mean() < _LEAST_AGREEMENT or factor > RangeNoise.MOST_OPTIMISTIC / 1.5:
        doubt = (
            doubt or f"only {upheld.mean():.0%} of the smooth ranges fit, with {factor:.1f} times their stated noise"
        )
    elif _widest_swing(trusted) < 2 * factor * sigma:
        doubt = "the vehicle hardly moved"
    elif not sure[list(gauge)].all():
        doubt = doubt or "the ranges pin the baselines down too loosely"
    return Solved(knots, track, places, covariances, sure & (not doubt), rival, gauge, acceleration, factor, doubt)
