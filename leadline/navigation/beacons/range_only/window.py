"""The sliding window that follows the vehicle among beacons that have been solved for."""

import numpy as np

from leadline.navigation.arrays import Floats, Points
from leadline.navigation.beacons.range_only.layout import Ranges
from leadline.navigation.beacons.range_only.solver import GATE, RangesOnTrack, Solved, constant_velocity, first_track
from leadline.navigation.estimators.least_squares import priors, solve

_LONGEST_COAST, _RECENT = 20, 8  # knots over which the velocity is kept, and whose ranges vote
_LEAST_TRUSTED, _LAST_TRUSTED = 8, 12  # of the sketch's ranges, to judge whether the track is lost
_LOST_BELOW, _AGREES_ABOVE = 0.7, 0.4  # shares of inliers: of those, and of all recent ranges


class Window:
    def __init__(self, solved: Solved, length: int) -> None:
        self._solved, self._length = solved, length
        self._knots, self._track = solved.knots[-length:], solved.track[-length:]
        self._spacing = float(np.quantile(np.diff(solved.knots), 0.2))
        self._places = np.where(solved.located, solved.places, np.nan)
        self._map_sigmas = np.sqrt(solved.covariances.trace(axis1=1, axis2=2) / 2)
        self.covariance: Floats = np.eye(2)
        self.agrees = False

    @property
    def position(self) -> complex:
        return complex(self._track[-1])

    @property
    def velocity(self) -> complex:
        return complex((self._track[-1] - self._track[-2]) / (self._knots[-1] - self._knots[-2]))

    def advance(self, now: float, ranges: Ranges, trusted: Ranges) -> None:
        """The last knot is always the present. It stays behind once it is a full step from the one before."""
        if now > self._knots[-1]:
            ahead = self.position + self.velocity * min(now - self._knots[-1], _LONGEST_COAST * self._spacing)
            kept = slice(1 - self._length, None) if self._knots[-1] - self._knots[-2] >= self._spacing else slice(-1)
            self._knots, self._track = np.append(self._knots[kept], now), np.append(self._track[kept], ahead)
        located, begins = self._solved.located, self._knots[0]
        ranges, trusted = (one.only(located[one.beacon] & (one.t >= begins)) for one in (ranges, trusted))
        self.agrees = False
        if len(ranges.t):
            self._fit(ranges, trusted)

    def _factor(self, ranges: Ranges) -> RangesOnTrack:
        return RangesOnTrack(self._knots, ranges, self._solved.noise_scale * ranges.sigma, self._places)

    def _solve(self, ranges: Ranges, track: Points, iterations: int) -> tuple[float, Points, Floats]:
        x, size = track.view(np.float64), 2 * len(track)
        motion = constant_velocity(self._knots, self._solved.acceleration)
        prior = priors(np.arange(size), x, np.full(size, 10 * float(ranges.range.mean()) + 1.0))
        solution = solve([self._factor(ranges), motion, prior], x, size - 2, iterations, tolerance=0.3)
        return solution.cost, solution.x.view(np.complex128), solution.posterior.covariance([size - 2, size - 1])

    def _fit(self, ranges: Ranges, trusted: Ranges) -> None:
        found = self._solve(ranges, self._track, 4)
        if len(trusted.t) >= _LEAST_TRUSTED:
            is_lost = np.mean(abs(self._factor(trusted).residuals(found[1])[-_LAST_TRUSTED:]) < GATE) < _LOST_BELOW
            if is_lost and (fresh := first_track(self._knots, trusted, self._places)) is not None:
                found = min(found, self._solve(ranges, fresh, 15), key=lambda one: one[0])
        _, self._track, covariance = found
        inliers = abs(self._factor(ranges).residuals(self._track)) < GATE
        latest = ranges.t >= self._knots[-1] - _RECENT * self._spacing
        # Two beacons would agree with the mirror image across their baseline as well.
        self.agrees = len(set(ranges.beacon[inliers & latest].tolist())) >= 3 and inliers[latest].mean() > _AGREES_ABOVE
        self.covariance = covariance + np.eye(2) * float(np.mean(self._map_sigmas[self._solved.located] ** 2))
