"""A made-up seabed, and the sensors that sound one."""

import math
from collections.abc import Iterator

import numpy as np

from leadline.navigation.arrays import Floats, Points
from leadline.navigation.terrain.casting import Raster, Terrain, beam_directions
from leadline.simulation.vehicle import Vehicle
from leadline.streams.messages import Event, Fix, Multibeam

_CELL, _SIDE = 4.0, 500


def make_seabed(random: np.random.Generator, sparse: bool) -> Raster:
    """2 km square about (0, 0), about 100 m deep: rolling all over, or a plain with a few mounds and pits."""
    from scipy.ndimage import gaussian_filter

    def rough(metres: float, height: float) -> Floats:
        field = gaussian_filter(random.standard_normal((_SIDE, _SIDE)), metres / _CELL)
        return np.asarray(height * field / field.std())

    if not sparse:
        depths = 100 + rough(120, 8) + rough(30, 2) + rough(8, 0.5)
    else:
        spikes = (random.random((_SIDE, _SIDE)) < 1.5e-4) * random.choice([-1.0, 1.0], (_SIDE, _SIDE))
        depths = 100 + rough(300, 0.3) + 6 * math.tau * 3**2 * gaussian_filter(spikes, 3) * (1 + rough(8, 0.3))
    return Raster(depths, -(_SIDE - 1) * _CELL / 2 * (1 + 1j), (_CELL, _CELL))


def seabed_depth(terrain: Terrain, place: complex) -> float:
    return (
        float(terrain.cast(np.array([[place.real, place.imag, -100.0, 0.0]]), np.array([[0.0, 0.0, 1.0, 2e4]]))[0, 0])
        - 100
    )


class Sounder:
    """A multibeam over a seabed with a tide, and with relief that its map lacks. Some beams are false or missing."""

    period = 0.5

    def __init__(self, random: np.random.Generator, terrain: Terrain, beams: int, altitude: float) -> None:
        self._random, self._terrain, self._altitude = random, terrain, altitude
        self._angles = np.linspace(-1, 1, beams) * math.radians(75 if beams > 8 else 30)
        self.tide = random.normal(0, 0.4)
        self._waves = math.tau / random.uniform(8, 40, 24) * np.exp(-1j * random.uniform(0, math.tau, 24))
        self._phases = random.uniform(0, math.tau, 24)

    def _unmapped(self, places: Points) -> Floats:
        return np.asarray(
            0.12 * math.sqrt(2 / 24) * np.sin((places[:, None] * self._waves).real + self._phases).sum(axis=1)
        )

    def follow(self, vehicle: Vehicle) -> None:
        """Hold the altitude, but stay under water."""
        if math.isfinite(seabed := seabed_depth(self._terrain, vehicle.position)):
            vehicle.wanted_depth = max(seabed + self.tide - self._altitude, 2.0)

    def read(self, t: float, vehicle: Vehicle) -> Iterator[Event]:
        self.follow(vehicle)
        random, count = self._random, len(self._angles)
        directions = beam_directions(self._angles, None, vehicle.roll, vehicle.pitch, vehicle.heading)
        pose = np.array([[vehicle.position.real, vehicle.position.imag, vehicle.depth - self.tide, 0.0]])
        ranges = self._terrain.cast(pose, np.column_stack([directions, np.full(count, 8 * self._altitude)]))[0]
        places = vehicle.position + np.nan_to_num(ranges) * (directions[:, 0] + 1j * directions[:, 1])
        ranges += self._unmapped(places) / directions[:, 2] + random.normal(0, 0.15, count)
        fate = random.random(count)
        ranges[fate < 0.02] *= random.uniform(0.3, 1.5, count)[fate < 0.02]
        ranges[fate > 0.98] = np.nan
        yield "multibeam", Multibeam(t, self._angles, ranges.round(2), 0.15)


class DescentFix:
    """Where the vehicle believes itself to be on reaching the bottom: one fix, with a cautious sigma."""

    period = 0.5

    def __init__(self, random: np.random.Generator, sigma: float) -> None:
        self.error, self._sigma = complex(*random.normal(0, sigma, 2)), sigma

    def read(self, t: float, vehicle: Vehicle) -> Iterator[Event]:
        if t == 0:
            place = vehicle.position + self.error
            yield "fix", Fix(t, place.real, place.imag, sigma=1.25 * self._sigma)
