"""The sliding window that follows the vehicle among beacons that have been solved for."""

import numpy as np

from leadline.navigation.arrays import Floats, Points
from leadline.navigation.least_squares import Factor, priors, solve
from leadline.navigation.range_only.layout import Ranges
from leadline.navigation.range_only.solver import AGREES, RangesOnTrack, Solved, constant_velocity, first_track


class Window:
    def __init__(self, solved: Solved, length: int) -> None:
        self._solved, self._length = solved, length
        self._knots, self._track = solved.knots[-length:], solved.track[-length:]
        self._spacing = float(np.quantile(np.diff(solved.knots), 0.2))
        self._places = np.where(solved.sure, solved.places, np.nan)
        self._map_sigmas = np.sqrt(solved.covariances.trace(axis1=1, axis2=2) / 2)
        self.covariance: Floats = np.eye(2)
        self.agrees = False

    @property
    def begins(self) -> float:
        return float(self._knots[0])

    @property
    def position(self) -> complex:
        return complex(self._track[-1])

    @property
    def velocity(self) -> complex:
        return complex((self._track[-1] - self._track[-2]) / (self._knots[-1] - self._knots[-2]))

    def advance(self, now: float, heard: Ranges, trusted: Ranges) -> None:
        """The last knot is always the present. It stays behind once it is a full step from the one before."""
        if now > self._knots[-1]:
            ahead = self.position + self.velocity * min(now - self._knots[-1], 20 * self._spacing)
            kept = slice(1 - self._length, None) if self._knots[-1] - self._knots[-2] >= self._spacing else slice(-1)
            self._knots, self._track = np.append(self._knots[kept], now), np.append(self._track[kept], ahead)
        heard, trusted = (one.only(self._solved.sure[one.beacon] & (one.t >= self.begins)) for one in (heard, trusted))
        self.agrees = False
        if len(heard.t):
            self._fit(heard, trusted)

    def _factor(self, ranges: Ranges) -> RangesOnTrack:
        return RangesOnTrack(self._knots, ranges, self._solved.factor * ranges.sigma, self._places)

    def _solve(self, ranges: Ranges, track: Points, iterations: int) -> tuple[float, Points, Floats]:
        x, size = track.view(np.float64), 2 * len(track)
        factors: list[Factor] = [
            self._factor(ranges),
            constant_velocity(self._knots, self._solved.acceleration),
            priors(np.arange(size), x, np.full(size, 10 * float(ranges.range.mean()) + 1.0)),
        ]
        solution = solve(factors, x, size - 2, iterations, 0.3)
        return solution.cost, solution.x.view(np.complex128), solution.covariance([size - 2, size - 1])

    def _fit(self, heard: Ranges, trusted: Ranges) -> None:
        found = self._solve(heard, self._track, 4)
        if len(trusted.t) >= 8:
            upheld = abs(self._factor(trusted).linearise(found[1].view(np.float64))[0]) < AGREES
            if upheld[-12:].mean() < 0.7 and (fresh := first_track(self._knots, trusted, self._places)) is not None:
                found = min(found, self._solve(heard, fresh, 15), key=lambda one: one[0])
        _, self._track, covariance = found
        agreeing = abs(self._factor(heard).linearise(self._track.view(np.float64))[0]) < AGREES
        latest = heard.t >= self._knots[-1] - 8 * self._spacing
        # Two beacons would agree with the mirror image across their baseline as well.
        self.agrees = len(set(heard.beacon[agreeing & latest].tolist())) >= 3 and agreeing[latest].mean() > 0.4
        self.covariance = covariance + np.eye(2) * float(np.mean(self._map_sigmas[self._solved.sure] ** 2))
