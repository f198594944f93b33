"""What the trackers are given: the beacons, the motion and the ranges."""

from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from leadline.navigation.arrays import Floats, Points
from leadline.navigation.beacons.ranging import RangeNoise
from leadline.navigation.beacons.tracking.range_models import Gaussian
from leadline.navigation.estimators.particles import Spread
from leadline.navigation.models.instruments import predict_ranges
from leadline.navigation.models.motion import displacements

_VERDICTS, _LEAST_VERDICTS = 24, 8  # of a beacon
_STRAYING = 0.4  # of the best beacon's share of agreeing ranges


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

    def predict(self, reading: Reading, positions: Points, log_scales: Floats | float) -> Floats:
        return predict_ranges(self.places[reading.beacon] - positions, reading.height, log_scales)[0]

    def weigh(self, reading: Reading, predicted: Floats, blur: Floats | float) -> tuple[Floats, Floats]:
        return self.model.weigh(reading.range, self.noise.factor * reading.sigma, predicted, blur, 1 / self.noise.span)

    def moments(self, reading: Reading) -> tuple[float, float]:
        return self.model.moments(reading.range, self.noise.factor * reading.sigma)


class Witnesses:
    """Which beacons bear a tracker's estimate out."""

    def __init__(self) -> None:
        self._verdicts: dict[int, deque[bool]] = {}
        self._agreed_at: dict[int, float] = {}
        self.strays: list[int] = []
        """Those that agree far less often than the best does, as one that is misplaced would."""

    @property
    def is_sure(self) -> bool:
        raise NotImplementedError

    def witness(self, reading: Reading, agrees: bool) -> None:
        self._verdicts.setdefault(reading.beacon, deque(maxlen=_VERDICTS)).append(agrees)
        shares = {k: sum(own) / len(own) for k, own in self._verdicts.items() if len(own) >= _LEAST_VERDICTS}
        self.strays = [k for k, share in shares.items() if share < _STRAYING * max(shares.values())]
        if agrees:
            self._agreed_at[reading.beacon] = reading.t

    def vote(self, t: float, timeout: float) -> bool | None:
        vouching = sum(t - when <= timeout and k not in self.strays for k, when in self._agreed_at.items())
        if not self.is_sure or (self.strays and vouching < 3):
            return False
        return vouching >= min(2, len(self._verdicts)) or None


def in_map(displacement: complex, turns: Floats, hands: Floats) -> Points:
    """A displacement of dead reckoning, for maps that are turned against it, and mirrored where the hand is -1."""
    return displacements(displacement.real + 1j * displacement.imag * hands, turns, np.zeros(len(turns)))
