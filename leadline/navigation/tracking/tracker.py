"""Tracking from nothing: search, keep every hypothesis until one remains, follow it, and notice when it fails."""

import math
from collections import deque

import numpy as np

from leadline.navigation.particles import Particles, Spread
from leadline.navigation.tracking.bank import Bank
from leadline.navigation.tracking.monte_carlo import MonteCarlo, misfit, search
from leadline.navigation.tracking.setting import Move, Reading, Setting

_AGREES = 0.5  # nats
_DOUBTED, _SEARCHED = 5.0, 8.0  # nats of a CUSUM test
_EVIDENCE = 8.0  # nats against clutter that a place needs
_BETTER = 12.0  # nats by which a new place must beat the present one
_LATEST = 24


class Tracker:
    def __init__(self, setting: Setting, particles: int, kalman: bool, random: np.random.Generator) -> None:
        self._setting, self._count, self._kalman, self._random = setting, particles, kalman, random
        self._filter: MonteCarlo | Bank | None = None
        self._bank: Bank | None = None
        self._readings: deque[Reading] = deque(maxlen=400)
        self._heard = self._search_at = self._compact_searches = self._doubted_for = self.recoveries = 0
        self._share, self._doubt, self._settled = 0.7, 0.0, False
        self.turn, self.turn_variance, self.hand = 0.0, math.pi**2 / 3, 1.0

    @property
    def is_sure(self) -> bool:
        return self._settled and self._doubt < _DOUBTED

    def move(self, move: Move) -> None:
        if self._filter:
            self._filter.move(move)

    def hear(self, reading: Reading) -> tuple[bool, float]:
        """Whether the range agrees with the position, and its residual."""
        self._readings.append(reading)
        self._heard += 1
        if isinstance(self._filter, MonteCarlo):
            # Among several hypotheses a cloud would soon drop one by chance, so only a search may choose.
            cost, residual, variance = self._filter.hear(reading, learn=self._settled)
        else:
            cost, residual, variance = self._filter.hear(reading) if self._filter else (0.0, 0.0, 0.0)
        if self._settled:
            self._judge(cost < _AGREES)
            if cost < _AGREES and self.is_sure and variance < reading.sigma**2:
                self._setting.noise.learn(residual**2 / (reading.sigma**2 + variance), 1.0)
        if self._heard >= self._search_at and (not self._settled or self._doubt >= _SEARCHED):
            self._check() if self._settled else self._start(*search(self._setting, self._chosen(), self._random))
        assert self._filter is not None
        self.turn, self.turn_variance, self.hand = self._filter.heading()
        if self.is_sure:
            self._setting.scale = self._filter.scale()
        return cost < _AGREES, residual

    def _judge(self, agrees: bool) -> None:
        """A CUSUM test between "ranges agree as often as they used to" and "half as often"."""
        share = min(self._share, 0.85)
        self._doubt = min(
            max(self._doubt + math.log(0.5 if agrees else (1 - share / 2) / (1 - share)), 0), 2 * _SEARCHED
        )
        self._doubted_for = self._doubted_for + 1 if self._doubt else 0
        if self._doubt < _DOUBTED:
            self._share += (agrees - self._share) / 50

    def _chosen(self) -> list[Reading]:
        """The latest readings, and a sample of those before for a longer baseline."""
        readings = list(self._readings)
        older = readings[:-_LATEST]
        return older[:: len(older) // _LATEST + 1] + readings[-_LATEST:]

    def _start(self, found: Particles, cost: float) -> None:
        setting, readings, count = self._setting, self._chosen(), len(self._readings)
        self._search_at = self._heard + min(count // 3 + 1, 16 + self._heard // 50)
        spread = found.spread()
        self._filter = MonteCarlo(setting, found, self._count, self._random)
        loosest = 0.05 * setting.noise.typical + setting.moments(readings[-1])[1] + float(setting.sigmas.max())
        compact = spread.sigma < loosest and cost < -_EVIDENCE and count >= 10
        self._compact_searches = self._compact_searches + 1 if compact else 0
        # With under three beacons one search may lose a mirror image by chance.
        if self._compact_searches >= (1 if len({one.beacon for one in readings}) >= 3 else 3):
            self._settled, self._doubt, self._doubted_for, self._search_at = True, 0.0, 0, self._heard
            if self._kalman:
                self._filter = self._bank = Bank(setting, found, self._bank)

    def _check(self) -> None:
        """Search the doubted ranges for a place that is clearly better than the present one."""
        assert self._filter is not None
        self._search_at = self._heard + min(max(self._doubted_for // 3, 6), 100)
        readings = list(self._readings)[-min(self._doubted_for, 2 * _LATEST) :]
        turn, _, hand = self._filter.heading()
        states = np.array([[self._filter.scale(), 0, 0, turn, hand]]).T
        present = float(misfit(self._setting, readings, np.array([self._filter.spread().mean]), states)[0])
        found, cost = search(self._setting, readings, self._random)
        if cost < min(present, 0) - _BETTER:
            self._readings = deque(readings, self._readings.maxlen)
            self._settled, self._compact_searches, self.recoveries = False, 0, self.recoveries + 1
            self._start(found, cost)
        elif present < min(-_EVIDENCE, cost + _BETTER / 2):  # the ranges have merely grown worse
            self._doubt, self._share = 0.0, 0.9 * self._share

    def spread(self) -> Spread | None:
        if self._filter is None:
            return None
        spread = self._filter.spread()
        # While the ranges speak against it, the vehicle may be anywhere within their reach.
        lost = self._setting.noise.typical**2 if self._doubt >= _SEARCHED else 0.0
        return spread.widened(lost)

    def modes(self) -> list[tuple[complex, float]]:
        return self._filter.modes() if self._filter else []

    def beacon(self, number: int) -> Spread:
        refined = self._bank.beacon(number) if self._bank else None
        return refined or self._setting.prior(number)
