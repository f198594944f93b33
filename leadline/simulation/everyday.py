"""The instruments of an everyday survey vehicle, which judge the estimators' honesty.

Their errors span what such instruments do at sea. They are bounded or heavy-tailed rather than Gaussian, and owe
nothing to the estimators' priors: keep the two apart.
"""

import cmath
import math
from collections.abc import Iterator, Mapping

import numpy as np
from msgspec.structs import replace

from leadline.navigation.geometry import rotation
from leadline.simulation.sensors import Ranger
from leadline.simulation.vehicle import Vehicle
from leadline.streams.messages import Attitude, Dvl, Event, Fix, Range

MOST_OPTIMISM = 1.5
"""How many times an instrument's real error may exceed the sigma that it states."""
SURFACE_DEPTH, SURVEY_DEPTH = 0.3, 5.0  # m
_TAIL_DEGREES = 6  # of freedom, of Student's t


def _noise(random: np.random.Generator, sigma: float, count: int) -> list[float]:
    """White noise with this standard deviation and heavy tails."""
    scale = sigma * math.sqrt((_TAIL_DEGREES - 2) / _TAIL_DEGREES)
    return [scale * float(one) for one in random.standard_t(_TAIL_DEGREES, count)]


def _stated(random: np.random.Generator, sigma: float) -> float:
    return sigma / random.uniform(1, MOST_OPTIMISM)


class MagneticCompass:
    """Up to 3 degrees of offset, and up to 3 of deviation from hard and soft iron together."""

    period = 0.2

    def __init__(self, random: np.random.Generator) -> None:
        self._random = random
        self._offset = math.radians(random.uniform(-3, 3))
        deviation, hard_share = math.radians(random.uniform(0, 3)), random.uniform(0.4, 1)
        self._hard = cmath.rect(deviation * hard_share, random.uniform(0, math.tau))
        self._soft = cmath.rect(deviation * (1 - hard_share), random.uniform(0, math.tau))
        self._sigma = math.radians(random.uniform(0.2, 1))
        self._stated = _stated(random, self._sigma)

    def read(self, t: float, vehicle: Vehicle) -> Iterator[Event]:
        bow = cmath.exp(1j * vehicle.heading)
        error = self._offset + (self._hard * bow + self._soft * bow**2).imag + _noise(self._random, self._sigma, 1)[0]
        roll, pitch = _noise(self._random, math.radians(0.15), 2)
        heading = (vehicle.heading + error) % math.tau
        yield "attitude", Attitude(t, heading, vehicle.roll + roll, vehicle.pitch + pitch, sigma=self._stated)


class BoltedDvl:
    """Up to 2% off in scale and a degree out of line, with up to 5% of its pings lost."""

    period = 0.5

    def __init__(self, random: np.random.Generator) -> None:
        self._random = random
        self._scale = 1 + random.uniform(-0.02, 0.02)
        self._body_R_sensor = rotation(*np.radians(random.uniform(-1, 1, 3)).tolist())
        self._sigma, self._lost_share = random.uniform(0.005, 0.03), random.uniform(0, 0.05)
        self._stated = _stated(random, self._sigma)

    def read(self, t: float, vehicle: Vehicle) -> Iterator[Event]:
        if self._random.random() < self._lost_share:
            yield "dvl", Dvl(t, 0.0, 0.0, 0.0, self._stated, valid=False)
            return
        level_R_sensor = rotation(vehicle.roll, vehicle.pitch, 0.0) @ self._body_R_sensor
        velocity = self._scale * level_R_sensor.T @ [vehicle.speed, 0.0, vehicle.sinking]
        forward, starboard, down = (velocity + _noise(self._random, self._sigma, 3)).tolist()
        yield "dvl", Dvl(t, forward, starboard, down, self._stated)


class MastGps:
    """Fixes in metres, whose error wanders by 0.3 to 1.5 m over 20 to 200 s.

    It takes the vehicle down for the times `submerged`, and is silent then.
    """

    period = 1.0
    _ASCENT = 30.0  # s

    def __init__(self, random: np.random.Generator, submerged: tuple[float, float]) -> None:
        self._random, self._submerged = random, submerged
        self._white, self._wander = random.uniform(0.2, 0.8), random.uniform(0.3, 1.5)
        self._memory = math.exp(-self.period / random.uniform(20, 200))
        self._error = complex(*random.normal(0, self._wander, 2))
        self._stated = _stated(random, math.hypot(self._white, self._wander))

    def read(self, t: float, vehicle: Vehicle) -> Iterator[Event]:
        step = self._wander * math.sqrt(1 - self._memory**2)
        self._error = self._memory * self._error + complex(*self._random.normal(0, step, 2))
        down, up = self._submerged
        vehicle.wanted_depth = SURVEY_DEPTH if down < t < up - self._ASCENT else SURFACE_DEPTH
        if not down < t < up:
            place = vehicle.position + self._error + complex(*_noise(self._random, self._white, 2))
            yield "fix", Fix(t, place.real, place.imag, sigma=self._stated)


class Transceiver(Ranger):
    """A ranger with 0.1 to 0.5 m of noise, whose speed of sound is up to 0.5% off."""

    def __init__(
        self, random: np.random.Generator, beacons: Mapping[str, complex], depth: float, false_share: float
    ) -> None:
        sigma = random.uniform(0.1, 0.5)
        super().__init__(random, beacons, depth, 0.75, sigma, 0.0, false_share)
        self._scale, self._stated = 1 + random.uniform(-0.005, 0.005), _stated(random, sigma)

    def read(self, t: float, vehicle: Vehicle) -> Iterator[Event]:
        for topic, reply in super().read(t, vehicle):
            assert isinstance(reply, Range)
            yield topic, replace(reply, sigma=self._stated)
