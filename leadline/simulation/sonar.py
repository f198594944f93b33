"""A scanning sonar among vertical walls."""

import cmath
import math
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from leadline.navigation.geometry import wrap
from leadline.simulation.vehicle import Vehicle
from leadline.streams.messages import Event, Sonar

Walls = list[tuple[complex, complex]]
_BEAMWIDTH = math.radians(3)
_RAYS = np.linspace(-0.5, 0.5, 5) * _BEAMWIDTH


def walls_along(*paths: Sequence[complex]) -> Walls:
    return [pair for path in paths for pair in pairwise(path)]


def ring(centre: complex, radius: float, sides: int, stretch: float = 1.0) -> list[complex]:
    """A circle, or an ellipse that is `stretch` times as long to the east."""
    angles = np.linspace(0, math.tau, sides + 1)
    corners: list[complex] = (centre + radius * (np.cos(angles) + 1j * stretch * np.sin(angles))).tolist()
    return corners


class ScanningSonar:
    """Echoes fade with incidence and bounce a second time, over ring-down, noise and specks of clutter.

    A negative `step` scans anticlockwise. With `sector`, the head sweeps that far to each side of the bow.
    """

    period = 0.05

    def __init__(self, random: np.random.Generator, walls: Walls, reach: float = 50.0, bins: int = 400) -> None:
        self._random, self._bearing = random, 0.0
        self._starts, ends = np.array(walls).T
        self._runs = ends - self._starts
        self.reach, self.bins, self.step, self.sector = reach, bins, math.radians(1.8), math.inf
        self.arm = 0j
        """The head's place on the vehicle: forward + i starboard."""

    def read(self, t: float, vehicle: Vehicle) -> Iterator[Event]:
        random, bins, size = self._random, np.arange(self.bins) + 0.5, self.reach / self.bins
        head = vehicle.position + self.arm * cmath.exp(1j * vehicle.heading)
        rays = np.exp(-1j * (vehicle.heading + self._bearing + _RAYS))[:, None]
        starts, runs = (self._starts - head) * rays, self._runs * rays
        share = -starts.imag / np.where(runs.imag == 0, 1e-12, runs.imag)
        distances = starts.real + share * runs.real
        distances[(share < 0) | (share > 1) | (distances < 0)] = np.inf
        hit = np.arange(len(_RAYS)), distances.argmin(axis=1)
        at, facing = distances[hit][:, None] / size, abs(runs[hit].imag / abs(runs[hit]))[:, None]
        echoes = np.exp(-0.5 * ((bins - at) / 2.5) ** 2) + 0.3 * facing**2 * np.exp(-0.5 * ((bins - 2 * at) / 4) ** 2)
        level = (220 * facing**1.5 * echoes).mean(axis=0) * random.uniform(0.7, 1.1)
        level += 200 * np.exp(-bins / (0.01 * self.bins)) + random.rayleigh(5, self.bins)
        if random.random() < 0.15:
            level += random.uniform(40, 140) * np.exp(-0.5 * ((bins - random.uniform(0, self.bins)) / 1.5) ** 2)
        yield "sonar", Sonar(t, self._bearing % math.tau, size, level.clip(0, 255).astype(np.uint8))
        if math.copysign(1, self.step) * self._bearing > self.sector:
            self.step = -self.step
        self._bearing = wrap(self._bearing + self.step)
