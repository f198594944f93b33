"""How a reading relates to the true distance."""

import math
from typing import NamedTuple

import numpy as np

from leadline.navigation.arrays import Floats
from leadline.navigation.estimators.robust import Mixture

_TRUE_SHARE = 0.8
_MOST_READINGS = 64  # distinct values; a sensor with more is taken as continuous
_SAMPLES_A_TABLE, _LEAST_IN_A_BAND = 200, 5
_POINTS = 256
LEAST_SAMPLES = 30
Weighed = tuple[Floats, Floats]


class Gaussian:
    def moments(self, reading: float, sigma: float) -> tuple[float, float]:
        """The mean and sigma of the true distance, given a reading that is not false."""
        return reading, sigma

    def weigh(self, reading: float, sigma: float, distances: Floats, blur: Floats | float, clutter: float) -> Weighed:
        """For each distance, itself good to `blur`: the reading's cost in nats against clutter, and its weight."""
        spread = np.hypot(sigma, blur)
        costs = 0.5 * ((reading - distances) / spread) ** 2 + np.log(math.sqrt(math.tau) * spread * clutter)
        return costs, np.ones_like(distances)


class HeavyTailed(Gaussian):
    def weigh(self, reading: float, sigma: float, distances: Floats, blur: Floats | float, clutter: float) -> Weighed:
        mean, sigma = self.moments(reading, sigma)
        spread = np.asarray(np.hypot(sigma, blur))
        return Mixture(_TRUE_SHARE, clutter * spread)(((mean - distances) / spread) ** 2)


class _Table(NamedTuple):
    errors: Floats
    density: Floats
    mean: float
    sigma: float


def _slope_of(readings: Floats, distances: Floats) -> float:
    """Siegel's repeated median, which false ranges do not tilt."""
    from scipy.stats import siegelslopes

    every = slice(None, None, len(readings) // 500 + 1)
    slope = float(siegelslopes(readings[every], distances[every])[0]) if np.ptp(distances[every]) else 1.0
    return 1 / slope if 0.1 < slope < 10 else 1.0


class Empirical(HeavyTailed):
    """A table of errors for each value of a quantised sensor, or for each band of a continuous one."""

    def __init__(self, readings: Floats, distances: Floats) -> None:
        values = np.unique(readings)
        self.is_quantised = len(values) <= min(_MOST_READINGS, len(readings) / 5)
        self._slope = 1.0
        if self.is_quantised:
            self._edges = (values[1:] + values[:-1]) / 2
        else:
            self._slope = _slope_of(readings, distances)
            bands = min(max(len(readings) // _SAMPLES_A_TABLE, 1), 20)
            self._edges = np.unique(np.quantile(readings, np.arange(1, bands) / bands))
        band, errors = np.searchsorted(self._edges, readings), distances - self._slope * readings
        self._tables = []
        for k in range(len(self._edges) + 1):
            own = errors[band == k] if np.sum(band == k) >= _LEAST_IN_A_BAND else errors
            self._tables.append(self._fit(own, values[k] if self.is_quantised else None, distances))

    @staticmethod
    def _fit(errors: Floats, value: float | None, distances: Floats) -> _Table:
        from scipy.ndimage import gaussian_filter1d

        middle = float(np.median(errors))
        scale = max(1.48 * float(np.median(abs(errors - middle))), 1e-3)
        edges = np.linspace(middle - 6 * scale, middle + 6 * scale, _POINTS + 1)
        step, centres = edges[1] - edges[0], (edges[1:] + edges[:-1]) / 2

        def smoothed(samples: Floats) -> Floats:
            counts = np.histogram(samples, edges)[0].astype(np.float64)
            return np.asarray(gaussian_filter1d(counts, scale * len(errors) ** -0.2 / step, mode="constant"))

        density = smoothed(errors)
        if value is not None:  # or distances that the calibration happened to favour would seem likelier
            visits = smoothed(distances - value)
            density /= visits + 0.05 * visits.max() + 1e-9
        density /= density.sum() * step
        mean = float(density @ centres * step)
        return _Table(centres, density, mean, math.sqrt(density @ (centres - mean) ** 2 * step))

    def _table(self, reading: float) -> _Table:
        return self._tables[int(np.searchsorted(self._edges, reading))]

    def moments(self, reading: float, sigma: float) -> tuple[float, float]:
        table = self._table(reading)
        return self._slope * reading + table.mean, table.sigma

    def weigh(self, reading: float, sigma: float, distances: Floats, blur: Floats | float, clutter: float) -> Weighed:
        table, (costs, weights) = self._table(reading), super().weigh(reading, sigma, distances, blur, clutter)
        density = np.interp(distances - self._slope * reading, table.errors, table.density, 0.0, 0.0)
        # Under a blur the table's shape no longer counts, only its moments.
        return np.where(blur < table.sigma / 3, -np.log(0.95 * density / clutter + 0.05), costs), weights
