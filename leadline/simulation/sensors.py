"""Sensors with the faults of real ones. Each draws its calibration errors once, and does not state them."""

import cmath
import math
from collections.abc import Iterator, Mapping
from typing import Protocol

import numpy as np

from leadline.navigation.geometry import rotation
from leadline.simulation.vehicle import Vehicle
from leadline.streams.earth import Earth, local_frame
from leadline.streams.messages import Attitude, Depth, Dvl, Event, Fix, Odometry, Range, Tof


class Sensor(Protocol):
    period: float

    def read(self, t: float, vehicle: Vehicle) -> Iterator[Event]: ...


class Compass:
    period = 0.2

    def __init__(self, random: np.random.Generator, errors: float = 1.0) -> None:
        """`errors` scales the offset and deviation of an unswung magnetic compass."""
        self._random = random
        self._offset, self._once, self._twice = (
            errors * random.normal(0, 0.03),
            *errors * random.rayleigh([0.03, 0.015]),
        )
        self._phases = random.uniform(0, math.tau, 2)

    def read(self, t: float, vehicle: Vehicle) -> Iterator[Event]:
        h = vehicle.heading
        error = (
            self._offset + self._once * math.sin(h + self._phases[0]) + self._twice * math.sin(2 * h + self._phases[1])
        )
        yaw, roll, pitch = self._random.normal(0, [0.01, 0.002, 0.002]).tolist()
        heading = float(h + error + yaw) % math.tau
        yield "attitude", Attitude(t, heading, vehicle.roll + roll, vehicle.pitch + pitch, sigma=0.01)


class PressureSensor:
    period = 0.5

    def __init__(self, random: np.random.Generator) -> None:
        self._random = random

    def read(self, t: float, vehicle: Vehicle) -> Iterator[Event]:
        yield "depth", Depth(t, vehicle.depth + self._random.normal(0, 0.03), 0.03)


class DopplerLog:
    """Loses its bottom lock now and then."""

    period = 0.5

    def __init__(self, random: np.random.Generator, scale_sigma: float = 0.005) -> None:
        self._random = random
        self._scale = 1 + random.normal(0, scale_sigma)

    def read(self, t: float, vehicle: Vehicle) -> Iterator[Event]:
        if self._random.random() < 0.03:
            yield "dvl", Dvl(t, 0.0, 0.0, 0.0, 0.02, valid=False)
            return
        body = rotation(vehicle.roll, vehicle.pitch, 0.0).T @ [vehicle.speed, 0.0, vehicle.sinking]
        forward, starboard, down = (self._scale * body + self._random.normal(0, 0.02, 3)).tolist()
        yield "dvl", Dvl(t, forward, starboard, down, 0.02)


class Odometer:
    """Wheels and a gyro with a bias."""

    period = 0.1

    def __init__(self, random: np.random.Generator, sigma: float, sigma_turn: float) -> None:
        self._random, self._sigma, self._sigma_turn = random, sigma, sigma_turn
        self._scale, self._turn_scale = 1 + random.normal(0, 0.005), 1 + random.normal(0, 0.02)
        self._bias = random.normal(0, 0.3 * sigma_turn)
        self._last: tuple[complex, float] | None = None

    def read(self, t: float, vehicle: Vehicle) -> Iterator[Event]:
        position, heading = self._last or (vehicle.position, vehicle.heading)
        self._last = vehicle.position, vehicle.heading
        motion = self._scale * (vehicle.position - position) * cmath.exp(-1j * heading)
        forward, starboard, turn = self._random.normal(0, [self._sigma, self._sigma, self._sigma_turn]).tolist()
        turn += self._turn_scale * (vehicle.heading - heading) + self._bias
        yield (
            "odometry",
            Odometry(t, motion.real + forward, motion.imag + starboard, turn, self._sigma, self._sigma_turn),
        )


class Ranger:
    """Asks the beacons in turn. Replies go missing, come by a longer path for a while, or are plain noise."""

    def __init__(
        self,
        random: np.random.Generator,
        beacons: Mapping[str, complex],
        depth: float,
        period: float,
        sigma: float,
        scale_sigma: float,
        false_share: float,
    ) -> None:
        self.period = period
        self._random, self._beacons, self._depth = random, list(beacons.items()), depth
        self._sigma, self._false_share = sigma, false_share
        self._scale = 1 + random.normal(0, scale_sigma)
        self._reach = 1.3 * max(abs(a - b) for a in beacons.values() for b in beacons.values()) + depth * (depth > 50)
        self._bursts = dict.fromkeys(beacons, (0, 0.0))
        self._asked = 0

    def read(self, t: float, vehicle: Vehicle) -> Iterator[Event]:
        random = self._random
        name, place = self._beacons[self._asked % len(self._beacons)]
        self._asked += 1
        left, detour = self._bursts[name]
        if not left and random.random() < 0.008:
            left, detour = int(random.integers(3, 10)), random.uniform(0.02, 0.08) * self._reach
        self._bursts[name] = max(left - 1, 0), detour
        distance = math.hypot(abs(place - vehicle.position), self._depth - vehicle.depth) + (detour if left else 0.0)
        measured = self._scale * distance + random.normal(0, self._sigma)
        if random.random() < self._false_share:
            measured = random.uniform(0, self._reach)
        if random.random() > 0.1 and measured > 0:
            yield "range", Range(t, name, measured, self._sigma)


class Interrogator:
    """A ranger's replies as two-way travel times, during which the vehicle has moved on."""

    SOUND_SPEED, TURNAROUND = 1500.0, 0.05

    def __init__(self, ranger: Ranger, beacons: Mapping[str, complex]) -> None:
        self.period, self._ranger, self._beacons = ranger.period, ranger, beacons

    def read(self, t: float, vehicle: Vehicle) -> Iterator[Event]:
        for _, heard in self._ranger.read(t, vehicle):
            assert isinstance(heard, Range)
            assert heard.sigma
            flight, arm = (
                2 * heard.range / self.SOUND_SPEED + self.TURNAROUND,
                self._beacons[heard.beacon] - vehicle.position,
            )
            further = abs(arm + cmath.rect(vehicle.speed * flight, vehicle.heading)) - abs(arm)
            yield "tof", Tof(t, heard.beacon, flight + further / self.SOUND_SPEED, 2 * heard.sigma / self.SOUND_SPEED)


class Gps:
    """Fixes in degrees, with an error that wanders slowly."""

    period = 1.0
    ORIGIN = 42.8, 10.1

    def __init__(self, random: np.random.Generator) -> None:
        self._random, self._error = random, complex(*random.normal(0, 0.7, 2))
        self._earth = Earth(local_frame(*self.ORIGIN))

    def read(self, t: float, vehicle: Vehicle) -> Iterator[Event]:
        self._error = 0.995 * self._error + complex(*self._random.normal(0, 0.07, 2))
        place = vehicle.position + self._error + complex(*self._random.normal(0, 0.5, 2))
        latitude, longitude = self._earth.to_degrees(place.real, place.imag)
        yield "fix", Fix(t, latitude=latitude, longitude=longitude, sigma=1.0)
