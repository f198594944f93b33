"""Tracking from nothing: search, keep every hypothesis until one remains, follow it, and notice when it fails."""

import math
from collections import deque

import numpy as np

from leadline.navigation.beacons.tracking.monte_carlo import MonteCarlo, misfit, search
from leadline.navigation.beacons.tracking.setting import Move, Reading, Setting, Witnesses
from leadline.navigation.estimators.integrity import DOUBTED, Agreement
from leadline.navigation.estimators.particles import Particles, Spread
from leadline.navigation.geometry import mirrored

_AGREES = 0.5  # nats
_SEARCHED = 1.6 * DOUBTED  # nats of the CUSUM statistic
_EVIDENCE = 8.0  # nats against clutter that a place needs
_BETTER = 12.0  # nats by which a new place must beat the present one
_LATEST, _LEAST_READINGS, _MOST_READINGS = 24, 10, 400
_BENT = 20.0  # range sigmas by which the track has left a straight line
_COMPACT = 0.05  # of the typical range
_USUAL_FACTOR = 1.5  # by which sensors understate their noise


class Tracker(Witnesses):
    def __init__(self, setting: Setting, particles: int, random: np.random.Generator) -> None:
        super().__init__()
        self._setting, self._count, self._random = setting, particles, random
        self._filter: MonteCarlo | None = None
        self._readings: deque[Reading] = deque(maxlen=_MOST_READINGS)
        self._taken = self._search_at = self._compact_searches = self.recoveries = 0
        # A false place may still fit half of the beacons.
        self._agreement, self._settled = Agreement(chance=0.5), False
        self.turn, self.turn_variance, self.hand = 0.0, math.pi**2 / 3, 1.0

    @property
    def is_sure(self) -> bool:
        return self._settled and not self._agreement.is_doubted

    @property
    def knows_hand(self) -> bool:
        """Whether the track has turned enough to tell the map from its mirror image."""
        if not self._setting.may_be_mirrored:
            return True
        path = np.array([one.reckoned for one in self._readings])
        aside = abs(path[-1] - mirrored(path[-1], path)) / 2
        return bool(aside > _BENT * self._readings[-1].sigma and self._agreement.statistic == 0)

    def move(self, move: Move) -> None:
        if self._filter:
            self._filter.move(move)

    def update(self, reading: Reading) -> tuple[bool, float]:
        """Whether the range agrees with the position, and its residual."""
        self._readings.append(reading)
        self._taken += 1
        # Among several hypotheses a cloud would soon drop one by chance, so only a search may choose.
        cost, residual, variance = self._filter.update(reading, self._settled) if self._filter else (0.0, 0.0, 0.0)
        agrees = cost < _AGREES
        if self._settled:
            self._agreement.add(reading.t, agrees)
            if agrees and self.is_sure and variance < reading.sigma**2:
                self._setting.noise.learn(residual**2 / (reading.sigma**2 + variance), 1.0)
        if self._taken >= self._search_at and not self._settled:
            self._start(*search(self._setting, self._chosen(), self._random))
        elif self._taken >= self._search_at and self._agreement.statistic >= _SEARCHED:
            self._check()
        assert self._filter is not None
        self.turn, self.turn_variance, self.hand = self._filter.heading()
        if self.is_sure:
            self._setting.scale = self._filter.scale()
        self.witness(reading, agrees)
        return agrees, residual

    def _chosen(self) -> list[Reading]:
        """The latest readings, and a sample of those before for a longer baseline."""
        readings = list(self._readings)
        older = readings[:-_LATEST]
        return older[:: len(older) // _LATEST + 1] + readings[-_LATEST:]

    def _start(self, found: Particles, cost: float) -> None:
        setting, readings, count = self._setting, self._chosen(), len(self._readings)
        self._search_at = self._taken + min(count // 3 + 1, 16 + self._taken // 50)
        spread = found.spread()
        self._filter = MonteCarlo(setting, found, self._count, self._random)
        loosest = _COMPACT * setting.noise.typical + setting.moments(readings[-1])[1] + float(setting.sigmas.max())
        compact = spread.sigma < loosest and cost < -_EVIDENCE and count >= _LEAST_READINGS
        self._compact_searches = self._compact_searches + 1 if compact else 0
        # With under three beacons one search may lose a mirror image by chance.
        if self._compact_searches >= (1 if len({one.beacon for one in readings}) >= 3 else 3):
            self._settled, self._agreement.statistic, self._search_at = True, 0.0, self._taken

    def _check(self) -> None:
        """Search the doubted ranges for a place that is clearly better than the present one."""
        assert self._filter is not None
        agreement = self._agreement
        self._search_at = self._taken + min(max(agreement.judged // 3, 6), 100)
        readings = list(self._readings)[-min(agreement.judged, 2 * _LATEST) :]
        present = float(misfit(self._setting, readings, *self._filter.mean())[0])
        found, cost = search(self._setting, readings, self._random)
        if cost < min(present, 0) - _BETTER:
            self._readings = deque(readings, _MOST_READINGS)
            self._settled, self._compact_searches, self.recoveries = False, 0, self.recoveries + 1
            self._start(found, cost)
        elif present < min(-_EVIDENCE, cost + _BETTER / 2):  # the ranges have merely grown worse
            agreement.statistic, agreement.share = 0.0, 0.9 * agreement.share

    def spread(self) -> Spread | None:
        if self._filter is None:
            return None
        noise = self._setting.noise
        # While the ranges speak against it, the vehicle may be anywhere within their reach.
        lost = noise.typical**2 if self._agreement.statistic >= _SEARCHED else 0.0
        # Misfit far beyond the stated noise is the sign of a steady error, such as a misplaced beacon's.
        steady = (max(noise.factor - _USUAL_FACTOR, 0) * 2 * self._readings[-1].sigma) ** 2
        return self._filter.spread().widened(lost + steady)

    def modes(self) -> list[tuple[complex, float]]:
        return self._filter.modes() if self._filter else []
