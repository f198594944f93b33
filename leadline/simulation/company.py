"""Others that sail with the vehicle: a boat that escorts it, and the vehicles of a fleet."""

import cmath
import math
from collections.abc import Iterator, Mapping

import numpy as np
from msgspec.structs import replace

from leadline.simulation.sensors import Ranger
from leadline.simulation.vehicle import Vehicle
from leadline.streams.estimates import Pose
from leadline.streams.messages import BeaconFix, Event, Range


class Escort:
    """A boat that circles over the vehicle, logs its own wandering GPS, and is ranged to every 4 s."""

    period = 1.0
    _RADIUS, _RATE, _DRAUGHT = 80.0, 0.03, 2.0  # m, rad/s, m
    _GPS, _GPS_TIME, _RANGE_SIGMA = 0.5, 100.0, 0.4  # m, s, m

    def __init__(self, random: np.random.Generator, false_share: float) -> None:
        self._random, self._false_share, self._error = random, false_share, complex(*random.normal(0, self._GPS, 2))

    def read(self, t: float, vehicle: Vehicle) -> Iterator[Event]:
        random, kept = self._random, math.exp(-self.period / self._GPS_TIME)
        self._error = kept * self._error + complex(*random.normal(0, self._GPS * math.sqrt(1 - kept**2), 2))
        place = vehicle.position + cmath.rect(self._RADIUS, self._RATE * t)
        logged = place + self._error
        yield "beacon_fix", BeaconFix(t, logged.real, logged.imag, sigma=self._GPS, depth=self._DRAUGHT, beacon="boat")
        if t % 4 == 0:
            distance = math.hypot(self._RADIUS, vehicle.depth - self._DRAUGHT) + random.normal(0, self._RANGE_SIGMA)
            distance *= random.uniform(1.1, 2) if random.random() < self._false_share else 1
            yield "range", Range(t, "boat", distance, self._RANGE_SIGMA)


class FleetMember:
    """A vehicle's own dead reckoning, which drifts, and its ranges. Without one of its `own`, it is the dive's."""

    period = 1.0

    def __init__(
        self,
        random: np.random.Generator,
        name: str,
        beacons: Mapping[str, complex],
        false_share: float,
        own: Vehicle | None,
    ) -> None:
        self._name, self._own = name, own
        self._ranger = Ranger(random, beacons, 0.0, self.period, 1.0, 0.003, false_share)
        self._drift = cmath.rect(1 + random.normal(0, 0.005), random.normal(0, 0.01))
        self._start: complex | None = None

    def read(self, t: float, vehicle: Vehicle) -> Iterator[Event]:
        vehicle = self._own or vehicle
        self._start = vehicle.position if self._start is None else self._start
        place = self._start + self._drift * (vehicle.position - self._start)
        yield f"pose_{self._name}", Pose(t, place.real, place.imag)
        for topic, heard in self._ranger.read(t, vehicle):
            assert isinstance(heard, Range)
            yield topic, replace(heard, vehicle=self._name)
        for _ in range(10 if self._own else 0):
            vehicle.advance(self.period / 10)
