"""What the trackers are given: the beacons, the motion and the ranges."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from leadline.navigation.arrays import Floats, Points
from leadline.navigation.beacons.ranging import RangeNoise
from leadline.navigation.particles import Spread
from leadline.navigation.tracking.range_models import Gaussian


class Move(NamedTuple):
    """A displacement in the frame of dead reckoning. `drift` is the turn that one sigma of gyro bias adds."""

    displacement: complex
    sigma: float = 0.0
    turn: float = 0.0
    sigma_turn: float = 0.0
    drift: float = 0.0


class Reading(NamedTuple):
    """A range, with dead reckoning's position, distance travelled and summed variance by then."""

    t: float
    beacon: int
    range: float
    sigma: float
    height: float
    reckoned: complex
    travelled: float
    variance: float


@dataclass
class Setting:
    places: Points
    sigmas: Floats
    model: Gaussian
    scale_sigma: float
    may_be_mirrored: bool = False
    scale: float = 0.0
    """The log of the ranges' scale, as far as it is known."""
    noise: RangeNoise = field(default_factory=RangeNoise)

    def prior(self, beacon: int) -> Spread:
        return Spread(complex(self.places[beacon]), 0.0, 0.0, 0.0).widened(float(self.sigmas[beacon]) ** 2)

    def distances(self, reading: Reading, positions: Points) -> Floats:
        return np.asarray(np.hypot(abs(positions - self.places[reading.beacon]), reading.height))

    def weigh(self, reading: Reading, predicted: Floats, blur: Floats | float) -> tuple[Floats, Floats]:
        return self.model.weigh(reading.range, self.noise.factor * reading.sigma, predicted, blur, self.noise.clutter)

    def moments(self, reading: Reading) -> tuple[float, float]:
        return self.model.moments(reading.range, self.noise.factor * reading.sigma)


def in_map(displacement: complex, turns: Floats, hands: Floats) -> Points:
    """A displacement of dead reckoning, for maps that are turned against it, and mirrored where the hand is -1."""
    return np.asarray((displacement.real + 1j * hands * displacement.imag) * np.exp(1j * turns))
