"""Static localization on probability grids (Kantor and Singh, section 2)."""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from leadline.navigation.arrays import Floats, Points
from leadline.navigation.beacons.tracking.setting import Move, Reading, Setting, Witnesses
from leadline.navigation.estimators.particles import Spread, modes_of, spread_of
from leadline.navigation.models.instruments import predict_ranges

_SIDE = 48  # cells
_ZOOMS = 5
_KEPT = 0.998  # of the probability, in each zoom
_OLDEST = 60.0  # s


def probability_grid(setting: Setting, readings: Sequence[Reading], blurs: Sequence[float]) -> tuple[Points, Floats]:
    """Cells and their probabilities. The grid closes in on the likely cells until they are finer than the ranges."""
    places = setting.places[[one.beacon for one in readings]]
    means, sigmas = np.array([setting.moments(one) for one in readings]).T
    reach = 1.2 * float(np.max(means + 3 * sigmas))
    low = complex(places.real.min(), places.imag.min()) - reach * (1 + 1j)
    high = complex(places.real.max(), places.imag.max()) + reach * (1 + 1j)
    for _ in range(_ZOOMS):
        norths, easts = np.linspace([low.real, low.imag], [high.real, high.imag], _SIDE).T
        cells = np.add.outer(norths, 1j * easts).ravel()
        cell, costs = max((high - low).real, (high - low).imag) / _SIDE, np.zeros(len(cells))
        for one, blur in zip(readings, blurs, strict=True):
            predicted = setting.predict(one, cells, setting.scale)
            costs += setting.weigh(one, predicted, math.hypot(blur, setting.sigmas[one.beacon], 0.4 * cell))[0]
        weights = np.exp(costs.min() - costs)
        weights /= weights.sum()
        order = np.argsort(-weights, kind="stable")
        likely = cells[order[: np.searchsorted(np.cumsum(weights[order]), _KEPT) + 1]]
        inner = complex(likely.real.min(), likely.imag.min()), complex(likely.real.max(), likely.imag.max())
        if cell < sigmas.min() / 4 or abs(inner[1] - inner[0]) > 0.7 * abs(high - low):
            break
        low, high = inner[0] - 2 * cell * (1 + 1j), inner[1] + 2 * cell * (1 + 1j)
    return cells, weights


class GridTracker(Witnesses):
    """Uses each beacon's latest range and nothing before, apart from learning the range scale."""

    turn, turn_variance, hand, recoveries = 0.0, math.pi**2 / 3, 1.0, 0

    def __init__(self, setting: Setting) -> None:
        super().__init__()
        self._setting, self._scale_variance = setting, setting.scale_sigma**2
        self._latest: dict[int, Reading] = {}
        self._earlier: deque[tuple[Reading, Spread]] = deque(maxlen=512)
        self._grid: tuple[Points, Floats] | None = None
        self._spread: Spread | None = None
        self._moved, self._variance, self._is_sure = 0j, 0.0, False

    @property
    def is_sure(self) -> bool:
        return self._is_sure

    def move(self, move: Move) -> None:
        self._moved += move.displacement
        self._variance += move.sigma**2

    def update(self, reading: Reading) -> tuple[bool, float]:
        """Whether the range agrees with the position, and its residual."""
        setting = self._setting
        self._latest[reading.beacon] = reading
        readings = [one for one in self._latest.values() if reading.t - one.t <= _OLDEST]
        since = [abs(reading.reckoned - one.reckoned) ** 2 / 2 + reading.variance - one.variance for one in readings]
        widened = np.sqrt(since + self._scale_variance * np.square([one.range for one in readings])).tolist()
        self._grid, self._moved, self._variance = probability_grid(setting, readings, widened), 0j, 0.0
        self._spread = spread = spread_of(*self._grid)
        arms = setting.places[[one.beacon for one in readings]] - spread.mean
        predicted, gradient, _ = predict_ranges(arms, np.array([one.height for one in readings]), setting.scale)
        means, sigmas = np.array([setting.moments(one) for one in readings]).T
        agreeing = abs(means - predicted) < 3 * np.hypot(sigmas, widened)
        self._is_sure = agreeing.sum() >= 3 and len(self.modes()) == 1 and self._is_confirmed(readings, spread)
        if self.is_sure and self._scale_variance:
            J = np.column_stack([-gradient.real, -gradient.imag, predicted])
            # Each range comes again in as many grids as there are beacons.
            weighted = J.T * agreeing / (sigmas**2 + since) / len(readings)
            covariance = np.linalg.inv(weighted @ J + np.diag([1e-9, 1e-9, 1 / self._scale_variance]))
            setting.scale += float((covariance @ weighted @ (means - predicted))[2])
            self._scale_variance = float(covariance[2, 2])
        own = readings.index(reading)
        self.witness(reading, bool(agreeing[own]))
        return bool(agreeing[own]), float(means[own] - predicted[own])

    def _is_confirmed(self, readings: Sequence[Reading], spread: Spread) -> bool:
        """False ranges meet by chance now and then, but not twice in one place. So an earlier set must have agreed."""
        now, oldest = max(readings, key=lambda one: one.t), min(one.t for one in readings)
        then, there = next((pair for pair in reversed(self._earlier) if pair[0].t < oldest), (None, spread))
        self._earlier.append((now, spread))
        if then is None or now.t - then.t > 2 * _OLDEST:
            return False
        travel = abs(now.reckoned - then.reckoned)
        slack = 3 * math.sqrt(spread.sigma**2 + there.sigma**2 + now.variance - then.variance)
        return abs(abs(spread.mean - there.mean) - travel) <= slack < self._setting.noise.typical

    def spread(self) -> Spread | None:
        return self._spread.widened(abs(self._moved) ** 2 / 2 + self._variance) if self._spread else None

    def modes(self) -> list[tuple[complex, float]]:
        return modes_of(*self._grid) if self._grid else []
