"""A patch test under way: the place and the sensors' calibration that lay the recent soundings best on the map."""

import cmath
import math
from collections import deque
from typing import NamedTuple

import numpy as np

from leadline.navigation.arrays import Floats, Points
from leadline.navigation.geometry import major_sigma
from leadline.navigation.terrain.localiser import Cast
from leadline.navigation.terrain.matching import Ping

NORTH, EAST, YAW, SPEED_SCALE, DEVIATION_SIN, DEVIATION_COS, TIDE, ROLL, PITCH, REFRACTION, RANGE_SCALE = range(11)
"""The unknowns. The place is the vehicle's at the last ping. REFRACTION is the head's error in sound speed."""

ORDINARY = np.array([1e4, 1e4, 0.03, 0.012, 0.02, 0.02, 1.0, 0.002, 0.002, 0.002, 0.002])
FAULTY = np.array([1e4, 1e4, 0.3, 0.05, 0.02, 0.02, 15.0, 0.03, 0.02, 0.02, 0.02])
"""Their priors, in m, rad and shares."""

_PINGS, _BEAMS, _SEARCHED = 48, 32, 300  # that are kept, of each ping, and soundings in all for the search
_WINDOW = 20.0  # patches of travel
_PER_PATCH = 4.0  # measurements that the soundings on one patch are worth
_STEP, _ITERATIONS, _SETTLED = 1e-4, 15, 0.05
_YAWS = np.linspace(-0.4, 0.4, 11)  # rad
_MOST_PLACES, _STARTS = 1600, 6  # for each of those; and in all that are refined
_LEAST_ON_MAP, _ABSURD = 0.6, 4.0  # of the soundings; sigmas of the widest priors


class Fit(NamedTuple):
    values: Floats
    covariance: Floats
    misfit: float
    """Of a sounding's depth, m."""
    cost: float
    """Minus the logarithm of the evidence."""

    @property
    def place(self) -> complex:
        return complex(self.values[NORTH], self.values[EAST])

    @property
    def sigmas(self) -> Floats:
        return np.sqrt(self.covariance.diagonal())

    @property
    def place_sigma(self) -> float:
        return major_sigma(self.covariance[0, 0], self.covariance[0, 1], self.covariance[1, 1])


def _bent(across: Points, down: Floats, values: Floats) -> tuple[Points, Floats]:
    """Unit vectors, as ahead + i abeam and down, after refraction, roll and pitch."""
    ahead, abeam = across.real, across.imag * (1 + values[REFRACTION])
    down = np.sqrt(np.maximum(down**2 + across.imag**2 - abeam**2, 1e-6))
    rolled = (abeam + 1j * down) * cmath.exp(1j * values[ROLL])
    pitched = (ahead + 1j * rolled.imag) * cmath.exp(-1j * values[PITCH])
    return pitched.real + 1j * rolled.real, pitched.imag


def corrected(ping: Ping, values: Floats) -> Ping:
    """With the sonar's own errors taken out."""
    bow, (north, east, down) = cmath.exp(1j * ping.heading), ping.directions.T
    across, down = _bent((north + 1j * east) / bow, down, values)
    directions = np.column_stack([(across * bow).real, (across * bow).imag, down])
    return ping._replace(directions=directions, ranges=ping.ranges * (1 + values[RANGE_SCALE]))


class Swath:
    """The recent pings, thinned, each with the dead reckoning by then."""

    def __init__(self, patch: float) -> None:
        self.patch, self.travelled = patch, 0.0
        self._reckoned = np.zeros(3, np.complex128)
        """The sum of all motion, and the same weighted by the sine and the cosine of the heading."""
        self._kept: deque[tuple[Floats, Points, Ping]] = deque(maxlen=_PINGS)
        self._kept_at = -math.inf

    def move(self, displacement: complex, heading: float) -> None:
        self._reckoned = self._reckoned + displacement * np.array([1, math.sin(heading), math.cos(heading)])
        self.travelled += abs(displacement)

    def add(self, ping: Ping) -> None:
        if self.travelled - self._kept_at >= _WINDOW * self.patch / _PINGS:
            rows = np.unique(np.linspace(0, len(ping.ranges) - 1, _BEAMS).round().astype(int))
            self._kept.append((ping.ranges[rows], self._reckoned, ping._replace(directions=ping.directions[rows])))
            self._kept_at = self.travelled

    def soundings(self) -> "Soundings":
        counts = [len(ranges) for ranges, _, _ in self._kept]
        pings, directions = [ping for _, _, ping in self._kept], np.vstack([one[2].directions for one in self._kept])
        bows = np.repeat([cmath.exp(1j * ping.heading) for ping in pings], counts)
        return Soundings(
            np.repeat([reckoned - self._reckoned for _, reckoned, _ in self._kept], counts, axis=0),
            np.repeat([ping.arm for ping in pings], counts),
            np.repeat([ping.depth for ping in pings], counts),
            bows,
            (directions[:, 0] + 1j * directions[:, 1]) / bows,
            directions[:, 2],
            np.concatenate([ranges for ranges, _, _ in self._kept]),
        )


class Soundings(NamedTuple):
    """A row for each beam."""

    reckoned: Points
    arms: Points
    depths: Floats
    bows: Points
    across: Points
    down: Floats
    ranges: Floats

    def hits(self, values: Floats) -> tuple[Points, Floats]:
        """Where each beam met the seabed, and how deep."""
        across, down = _bent(self.across, self.down, values)
        ranges, (sine, cosine) = self.ranges * (1 + values[RANGE_SCALE]), values[[DEVIATION_SIN, DEVIATION_COS]]
        track = self.reckoned @ np.array([1, 1j * sine, 1j * cosine]) * math.exp(values[SPEED_SCALE])
        swath = (self.arms + ranges * across * self.bows) * np.exp(
            1j * (sine * self.bows.imag + cosine * self.bows.real)
        )
        places = complex(values[NORTH], values[EAST]) + (track + swath) * cmath.exp(1j * values[YAW])
        return places, self.depths + values[TIDE] + ranges * down


class PatchTest:
    def __init__(self, cast: Cast, soundings: Soundings, cell: float, patch: float, map_sigma: float) -> None:
        self._cast, self._soundings, self._cell, self._least = cast, soundings, cell, map_sigma / 2
        places, _ = soundings.hits(np.zeros(len(ORDINARY)))
        cells = np.floor(places.real / patch) + 1j * np.floor(places.imag / patch)
        _, member, counts = np.unique(cells, return_inverse=True, return_counts=True)
        self._weights = np.minimum(_PER_PATCH / counts, 1.0)[member]
        self._reach = float(np.median(soundings.ranges)) + 3 * FAULTY[TIDE]

    def _misses(self, places: Points, depths: Floats) -> Floats:
        """How much deeper than each sounding the map lies, by a ray straight down from well above it."""
        poses = np.column_stack([places.real, places.imag, depths - self._reach, np.zeros(len(depths))])
        return np.asarray(self._cast(poses, np.array([[0.0, 0.0, 1.0, 2 * self._reach]]))[:, 0] - self._reach)

    def fit(self, start: Floats, priors: Floats) -> Fit | None:
        """Gauss-Newton under a Cauchy loss that narrows with the misfit. None if it is off the map, or absurd."""
        values, half = start.copy(), self._cell / 2
        for iteration in range(_ITERATIONS):
            places, depths = self._soundings.hits(values)
            around = (places + half * np.array([0, 1, -1, 1j, -1j])[:, None]).ravel()
            misses = self._misses(around, np.tile(depths, 5)).reshape(5, -1)
            known = np.isfinite(misses).all(axis=0)
            if known.mean() < _LEAST_ON_MAP:
                return None
            slopes, miss = (misses[1] - misses[2] + 1j * (misses[3] - misses[4])) / (2 * half), misses[0, known]
            nudged = (self._soundings.hits(values + step) for step in _STEP * np.eye(len(values)))
            J = np.array([((p - places) * slopes.conj()).real - (d - depths) for p, d in nudged]).T[known] / _STEP
            J[:, RANGE_SCALE] -= miss  # or the ranges would shrink, to make their own noise smaller
            misfit = max(1.48 * float(np.median(abs(miss))), self._least)
            weights = self._weights[known] / (misfit**2 + miss**2 / 4)
            offsets = np.append([0, 0], values[YAW:]) / priors
            information = (J.T * weights) @ J + np.diag(priors**-2)
            step = -np.linalg.solve(information, J.T @ (weights * miss) + offsets / priors)
            if step @ information @ step < _SETTLED or iteration == _ITERATIONS - 1:
                break
            values += step * min(1.0, 2 * self._cell / (math.hypot(*step[:YAW]) + 1e-9))
        if abs(offsets).max() > _ABSURD and (priors >= FAULTY).all():
            return None
        each = math.log(misfit / (1 + values[RANGE_SCALE])) + 2.5 * np.log1p(np.minimum((miss / misfit) ** 2, 64) / 4)
        cost = self._weights.sum() * np.average(each, weights=self._weights[known]) + offsets @ offsets / 2
        cost += np.linalg.slogdet(information)[1] / 2 + np.log(priors[YAW:]).sum()
        return Fit(values, np.linalg.inv(information), misfit, float(cost))

    def search(self, centre: complex, sigma: float, travel: complex, priors: Floats) -> list[Fit]:
        """From a start within a sigma of `centre`, and a `travel` since by dead reckoning. The best comes first."""
        spacing = max(self._cell, 6 * sigma / math.sqrt(_MOST_PLACES))
        line = np.arange(-3 * sigma, 3 * sigma + spacing / 2, spacing)
        grid = (line[:, None] + 1j * line).ravel()
        grid = grid[abs(grid) <= 3 * sigma + spacing]
        few = Soundings(*(one[:: len(one) // _SEARCHED + 1 | 1] for one in self._soundings))
        # The depth's offset, the roll and the refraction only lift, tilt and bend the swath, so they are fitted out.
        abeam = few.ranges * few.across.imag
        basis = np.linalg.qr(np.column_stack([np.ones(len(abeam)), abeam, abeam**2]))[0]
        relative, depths = few.hits(np.zeros(len(priors)))
        tried = []
        for yaw in _YAWS.tolist():
            places = centre + grid + travel * cmath.exp(1j * yaw)
            hits = (places[:, None] + relative * cmath.exp(1j * yaw)).ravel()
            misses = self._misses(hits, np.tile(depths, len(grid))).reshape(len(grid), -1)
            known = np.isfinite(misses)
            misses = np.where(known, misses, 0.0)
            levels = misses.sum(axis=1) / np.maximum(known.sum(axis=1), 1)
            misses = known * (misses - levels[:, None])
            spreads = abs(misses - misses @ basis @ basis.T).sum(axis=1) / np.maximum(known.sum(axis=1), 1)
            spreads[known.mean(axis=1) < _LEAST_ON_MAP] = math.inf
            tried += [
                (spreads[k], places[k].real, places[k].imag, yaw, levels[k]) for k in np.argsort(spreads)[:_STARTS]
            ]
        fits = []
        for spread, *found in sorted(tried)[:_STARTS]:
            start = np.zeros(len(priors))
            start[[NORTH, EAST, YAW, TIDE]] = found
            if math.isfinite(spread) and (fit := self.fit(start, priors)):
                fits.append(fit)
        return sorted(fits, key=lambda fit: fit.cost)
