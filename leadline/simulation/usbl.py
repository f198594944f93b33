"""A deep dive under a ship: her USBL, and a DVL that finds the bottom only near it."""

import cmath
import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from leadline.simulation.everyday import MOST_OPTIMISM
from leadline.simulation.sensors import Sensor
from leadline.simulation.vehicle import Vehicle
from leadline.streams.messages import Dvl, Event, Fix


class ShipUsbl:
    """Fixes in metres from a ship on station, stamped 1 to 2 s late.

    Their error grows by 0.5 to 1.5% of the slant range. It wanders, and for bursts of 3 to 12 s jumps by 5 to 15 times
    its usual size. The system flags some fixes as invalid, and those lie anywhere; it does not notice the bursts.
    """

    period = 0.05  # it pings once a second, and hands over each fix when its stamp falls due
    _INTERVAL = 1.0  # s
    _TIMES = 9.4, 1.05  # s; two lags in series, for the autocorrelation of real fixes: 0.94 at 1 s and 0.37 at 10 s
    _WHITE_SHARE = 0.015  # of the variance
    _LEAST_SIGMA = 0.3  # m
    _BURSTS, _INVALID, _LOST = 0.008, 0.03, 0.03  # chances, for each fix

    def __init__(self, random: np.random.Generator, ship: complex) -> None:
        self._random, self._ship = random, ship
        self._angle, self._optimism = random.uniform(0.005, 0.015), random.uniform(1, MOST_OPTIMISM)
        self.delay = self.period * int(random.integers(20, 41))
        self._memories = slow, fast = [math.exp(-self._INTERVAL / time) for time in self._TIMES]
        self._step = math.sqrt((1 - slow**2) * (1 - fast**2) * (1 - slow * fast) / (1 + slow * fast))
        self._slow, self._wander = np.zeros(3), np.zeros(3)
        self._burst_left, self._jump = 0, 0j
        self._on_the_way: deque[Fix] = deque()
        for _ in range(round(5 * self._TIMES[0])):  # until it has forgotten its start at zero
            self.unit_error()

    def unit_error(self) -> list[float]:
        """The next error north, east and down, in sigmas."""
        slow, fast = self._memories
        self._slow = slow * self._slow + self._random.normal(0, self._step, 3)
        self._wander = fast * self._wander + self._slow
        white = self._random.normal(0, math.sqrt(self._WHITE_SHARE), 3)
        return [float(one) for one in math.sqrt(1 - self._WHITE_SHARE) * self._wander + white]

    def read(self, t: float, vehicle: Vehicle) -> Iterator[Event]:
        if t % self._INTERVAL == 0:
            self._on_the_way.extend(self._measure(t, vehicle))
        while self._on_the_way and self._on_the_way[0].t <= t:
            yield "usbl", self._on_the_way.popleft()

    def _measure(self, t: float, vehicle: Vehicle) -> Iterator[Fix]:
        random = self._random
        sigma = self._LEAST_SIGMA + self._angle * math.hypot(abs(vehicle.position - self._ship), vehicle.depth)
        north, east, down = (sigma * one for one in self.unit_error())
        if not self._burst_left and random.random() < self._BURSTS:
            self._burst_left = int(random.integers(3, 13))
            self._jump = cmath.rect(random.uniform(5, 15), random.uniform(0, math.tau))
        place = vehicle.position + complex(north, east) + (sigma * self._jump if self._burst_left else 0)
        self._burst_left = max(self._burst_left - 1, 0)
        if not (valid := random.random() >= self._INVALID):
            place += complex(*random.normal(0, 30 * sigma, 2))
        if random.random() >= self._LOST:
            stamp, stated, depth = round(t + self.delay, 2), sigma / self._optimism, vehicle.depth + down
            yield Fix(stamp, place.real, place.imag, sigma=stated, valid=valid, depth=depth)


class Descent:
    """Takes the vehicle down to `depth`. Its DVL has no lock until the last 15 m."""

    _REACH = 15.0  # m

    def __init__(self, dvl: Sensor, depth: float) -> None:
        self.period, self._dvl, self._depth = dvl.period, dvl, depth

    def read(self, t: float, vehicle: Vehicle) -> Iterator[Event]:
        # A lead of under 5 m keeps the vehicle under way, so that it travels while it is blind.
        vehicle.wanted_depth = min(self._depth, vehicle.depth + 4.9)
        if vehicle.depth < self._depth - self._REACH:
            yield "dvl", Dvl(t, 0.0, 0.0, 0.0, valid=False)
        else:
            yield from self._dvl.read(t, vehicle)
