"""The sliding window that follows the vehicle among beacons that have been solved for."""

import numpy as np

from leadline.navigation.arrays import Floats, Points
from leadline.navigation.beacons.range_only.layout import Ranges
from leadline.navigation.beacons.range_only.solver import (
    GATE,
    RECENT,
    RangesOnTrack,
    Solved,
    constant_velocity,
    first_track,
)
from leadline.navigation.beacons.range_only.uncertainty import along_arc
from leadline.navigation.estimators.least_squares import priors, solve

_LONGEST_COAST = 20  # knots over which the velocity is kept
_LEAST_TRUSTED, _LAST_TRUSTED = 8, 12  # of the sketch's ranges, to judge whether the track is lost
_LOST_BELOW, _AGREES_ABOVE = 0.7, 0.4  # shares of inliers: of those, and of all recent ranges
_SHARPER = 1.5  # times the fitted acceleration, as the next turn may be sharper than those so far
_LEAST_VARIANCE = 1e-12  # m^2, which keeps a covariance invertible


def _sigmas(move: complex, covariance: Floats) -> float:
    """The Mahalanobis length of a move."""
    vector = np.array([move.real, move.imag])
    return float(np.sqrt(abs(vector @ np.linalg.solve(covariance + _LEAST_VARIANCE * np.eye(2), vector))))


class Window:
    def __init__(self, solved: Solved, length: int) -> None:
        self._solved, self._length = solved, length
        self._knots, self._track = solved.knots[-length:], solved.track[-length:]
        self._spacing = float(np.quantile(np.diff(solved.knots), 0.2))
        self._places = np.where(solved.located, solved.places, np.nan)
        self._acceleration = _SHARPER * solved.acceleration
        self._errors = solved.shared, solved.shared.within_map()
        self.covariance: Floats = np.eye(2) * float(np.max(solved.inliers.range)) ** 2
        """In the gauge's frame, so with the map's own shift and rotation."""
        self.within_map = self.covariance
        """Without them."""
        self.agrees = False
        self.has_jumped = False
        """Whether the last advance put the vehicle where neither its motion nor its covariance allowed."""

    def is_apart_from(self, other: "Window") -> bool:
        """Whether the two positions differ by more than one sigma of either, in the frame or within the map."""
        stated = self.covariance, self.within_map, other.covariance, other.within_map
        return any(_sigmas(self.position - other.position, covariance) > 1 for covariance in stated)

    @property
    def position(self) -> complex:
        return complex(self._track[-1])

    @property
    def velocity(self) -> complex:
        return complex((self._track[-1] - self._track[-2]) / (self._knots[-1] - self._knots[-2]))

    def advance(self, now: float, ranges: Ranges, trusted: Ranges) -> None:
        """The last knot is always the present. It stays behind once it is a full step from the one before."""
        step = max(now - self._knots[-1], 0.0)
        if step:
            ahead = self.position + self.velocity * min(step, _LONGEST_COAST * self._spacing)
            kept = slice(1 - self._length, None) if self._knots[-1] - self._knots[-2] >= self._spacing else slice(-1)
            self._knots, self._track = np.append(self._knots[kept], now), np.append(self._track[kept], ahead)
        located, begins = self._solved.located, self._knots[0]
        ranges, trusted = (one.only(located[one.beacon] & (one.t >= begins)) for one in (ranges, trusted))
        self.agrees = self.has_jumped = False
        if not len(ranges.t):
            # The vehicle may have stopped or turned since the last range, and such errors add up as sigmas.
            drift = abs(self.velocity) * step + self._acceleration * step**1.5
            growth = drift * (drift + 2 * np.sqrt(self.within_map.trace())) * np.eye(2)
            self.covariance, self.within_map = self.covariance + growth, self.within_map + growth
            return
        expected, before = self.position, self.within_map
        self._fit(ranges, trusted)
        self.has_jumped |= _sigmas(self.position - expected, before + self.within_map) > 2 * GATE

    def _factor(self, ranges: Ranges) -> RangesOnTrack:
        return RangesOnTrack(self._knots, ranges, self._solved.noise_scale * ranges.sigma, self._places)

    def _solve(self, ranges: Ranges, track: Points, iterations: int) -> tuple[float, Points, Floats]:
        x, size = track.view(np.float64), 2 * len(track)
        motion = constant_velocity(self._knots, self._acceleration)
        prior = priors(np.arange(size), x, np.full(size, 10 * float(ranges.range.mean()) + 1.0))
        solution = solve([self._factor(ranges), motion, prior], x, size - 2, iterations, tolerance=0.3)
        return solution.cost, solution.x.view(np.complex128), solution.posterior.covariance([size - 2, size - 1])

    def _fit(self, ranges: Ranges, trusted: Ranges) -> None:
        found = self._solve(ranges, self._track, 4)
        followed = complex(found[1][-1])
        if len(trusted.t) >= _LEAST_TRUSTED:
            is_lost = np.mean(abs(self._factor(trusted).residuals(found[1])[-_LAST_TRUSTED:]) < GATE) < _LOST_BELOW
            if is_lost and (fresh := first_track(self._knots, trusted, self._places)) is not None:
                found = min(found, self._solve(ranges, fresh, 15), key=lambda one: one[0])
        _, self._track, covariance = found
        inliers = abs(self._factor(ranges).residuals(self._track)) < GATE
        latest = ranges.t >= self._knots[-1] - RECENT * self._spacing
        # Two beacons would agree with the mirror image across their baseline as well.
        self.agrees = len(set(ranges.beacon[inliers & latest].tolist())) >= 3 and inliers[latest].mean() > _AGREES_ABOVE
        beacons, here = len(self._places), self._track[-1:]
        weights = np.bincount(ranges.beacon[inliers & latest], minlength=beacons)[None].astype(np.float64)
        heights = ranges.only(latest).heights(beacons)
        self.covariance, self.within_map = (
            along_arc(covariance + errors.at(here, weights, heights), here, self._places)[0] for errors in self._errors
        )
        self.has_jumped = self.position != followed and _sigmas(self.position - followed, self.within_map) > 1
