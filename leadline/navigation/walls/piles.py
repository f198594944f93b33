"""Point features in the filter. A target is only a candidate until it has come back on several sweeps.

A candidate's score is Wald's log-likelihood ratio of a fixed object against clutter.
"""

import cmath
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from leadline.navigation.arrays import Floats, Indices
from leadline.navigation.estimators.channel import Channel
from leadline.navigation.estimators.state import State
from leadline.navigation.walls.chart import NEAR_MISS
from leadline.navigation.walls.viewpoint import Viewpoint, most_redundant

_DETECTION = 0.6  # the chance that a sweep finds a pile
_CONFIRMED = 8.0  # nats
_LONGEST_GAP = 3  # sweeps that a candidate may go unseen
_MOST_PILES, _MOST_CANDIDATES = 40, 1000
_CLEAR = 2.5  # nats by which a match must beat clutter, and any other pile
_FURTHEST = 0.05  # of the sonar's reach: the largest sigma under which a pile is told from the next
_NEARBY = 8.0  # sigmas
_DRIFT = 0.004  # of the sonar's reach, in a sweep
_ASPECT = 0.1  # m by which a pile's face moves with the side that it is seen from


class Sighted(NamedTuple):
    """A target in the vehicle's frame."""

    place: complex
    sigma_along: float
    sigma_across: float
    clutter: float
    reach: float
    sweep: int


@dataclass(slots=True)
class PileEntry:
    number: int
    place: complex
    sweep: int
    sigma: float
    """Of its last sighting."""
    variance: float
    """Of the vehicle's position then."""
    score: float = 0.0
    sightings: int = 1
    block: Indices | None = None


class _Pairing(NamedTuple):
    pile: PileEntry
    odds: float
    """The log-odds that the target is this pile rather than clutter."""
    distance: float
    """Mahalanobis, squared."""
    sigma: float


class Piles:
    def __init__(self, channel: Channel, gate: float, min_sightings: int) -> None:
        self.channel, self._state, self._sonar = channel, channel.ekf.state, Viewpoint(channel)
        self._gate, self._min_sightings, self._numbered = gate, min_sightings, 0
        channel.calibrations[-1].is_reported = False  # the piles' radius, while there are none
        self._candidates: list[PileEntry] = []
        self.open: list[PileEntry] = []
        self.confirmed: dict[int, PileEntry] = {}
        self.aliases: dict[int, int] = {}
        """The pile that each of some candidates turned out to be."""

    def place_of(self, pile: PileEntry) -> complex:
        if pile.block is not None:
            pile.place = self._state.position(pile.block.item(0))
        return pile.place

    def world(self, seen: Sighted) -> complex:
        """The middle of the pile whose face it is."""
        radius = self._state.x.item(self.channel.calibrations[-1].index)
        return self._sonar.place(seen.place * (1 + radius / abs(seen.place)))

    def see(self, seen: Sighted) -> tuple[str, int]:
        """Update with a known pile, or else follow a candidate. Gives what was done, and the feature's number."""
        place, P = self.world(seen), self._state.P
        variance = P.item(State.NORTH, State.NORTH) + P.item(State.EAST, State.EAST)
        sigma = math.hypot(seen.sigma_along, seen.sigma_across) * self.channel.noise.factor
        reach = _NEARBY * math.sqrt(sigma**2 + variance + P.item(State.HEADING, State.HEADING) * abs(seen.place) ** 2)
        reading = *cmath.polar(seen.place), seen.sigma_along / seen.sigma_across, 0.0
        tried = [self._test(pile, seen, reading) for pile in self.open if abs(self.place_of(pile) - place) < reach]
        tried.sort(key=lambda one: -one.odds)
        odds = [one.odds for one in tried]
        if tried and odds[0] > _CLEAR + max([0.0, *odds[1:2]]) and tried[0].pile.sweep != seen.sweep:
            return self._update(tried[0].pile, seen, reading, math.sqrt(_DETECTION * reading[2] / seen.clutter))
        candidate = self._follow(seen, place, sigma, variance)
        if candidate.score < _CONFIRMED or candidate.sightings < self._min_sightings:
            return "candidates", candidate.number
        # It is no clutter, so it may be matched from further off, which closes a loop.
        near = [one for one in tried if one.distance < NEAR_MISS * self._gate and one.sigma < _FURTHEST * seen.reach]
        if len(near) > 1 or (near and near[0].distance > self._gate):
            return "ambiguous", candidate.number
        self._candidates.remove(candidate)
        if near:
            self.aliases[candidate.number] = near[0].pile.number
            return self._update(near[0].pile, seen, reading, seen.reach)
        self._add(candidate, seen)
        return "new", candidate.number

    def _update(self, pile: PileEntry, seen: Sighted, reading: tuple[float, ...], span: float) -> tuple[str, int]:
        assert pile.block is not None
        self.channel.update(self.channel.ekf.time, reading, seen.sigma_along, pile.block.tolist(), 0.5, span, False)
        pile.sweep, pile.sightings = seen.sweep, pile.sightings + 1
        return "matched", pile.number

    def _test(self, pile: PileEntry, seen: Sighted, reading: tuple[float, ...]) -> _Pairing:
        assert pile.block is not None
        indices, H, y = self.channel.linearise(self.channel.ekf.time, np.array([reading]), 1.0, pile.block.tolist())
        S = H @ self._state.P[np.ix_(indices, indices)] @ H.T
        S += (self.channel.noise.factor * seen.sigma_along) ** 2 * np.eye(2)
        distance, area = float(y @ np.linalg.solve(S, y)), math.tau * math.sqrt(np.linalg.det(S)) / reading[2]
        odds = math.log(_DETECTION / (area * seen.clutter)) - distance / 2
        return _Pairing(pile, odds, distance, math.sqrt(area / math.tau))

    def _follow(self, seen: Sighted, place: complex, sigma: float, variance: float) -> PileEntry:
        self._candidates = [
            one for one in self._candidates[-_MOST_CANDIDATES:] if seen.sweep - one.sweep <= _LONGEST_GAP
        ]
        best, gain = None, 0.0
        for one in self._candidates:
            if (sweeps := seen.sweep - one.sweep) > 0:
                spread = (sigma**2 + one.sigma**2 + max(variance - one.variance, 0.0)) / 2  # on each axis
                spread += _ASPECT**2 + (_DRIFT * seen.reach) ** 2 * sweeps
                odds = (
                    math.log(_DETECTION / (math.tau * spread * seen.clutter)) - abs(place - one.place) ** 2 / spread / 2
                )
                odds += (sweeps - 1) * math.log(1 - _DETECTION)
                if odds > gain:
                    best, gain = one, odds
        if best is None:
            self._numbered += 1
            self._candidates.append(PileEntry(self._numbered, place, seen.sweep, sigma, variance))
            return self._candidates[-1]
        best.place, best.sweep, best.sigma, best.variance = place, seen.sweep, sigma, variance
        best.score, best.sightings = best.score + gain, best.sightings + 1
        return best

    def _add(self, pile: PileEntry, seen: Sighted) -> None:
        if len(self.open) >= _MOST_PILES:
            places, sightings = [self.place_of(one) for one in self.open], [one.sightings for one in self.open]
            leaving = self.open.pop(most_redundant(places, sightings))
            assert leaving.block is not None
            self._state.remove(leaving.block)
            leaving.block = None
        ray = cmath.exp(1j * (self._sonar.heading() + cmath.phase(seen.place)))
        by_beam = np.array([[ray.real, -ray.imag], [ray.imag, ray.real]])
        noise: Floats = by_beam * (self.channel.noise.factor * np.array([seen.sigma_along, seen.sigma_across]))
        pose, by_pose = self._sonar.jacobian(pile.place)
        pile.block = self._state.add(
            [pile.place.real, pile.place.imag],
            noise @ noise.T,
            indices=[*pose, self.channel.calibrations[-1].index],
            jacobian=np.column_stack([by_pose[:2], by_beam[:, 0]]),
            point=True,
        )
        self.open.append(pile)
        self.channel.calibrations[-1].is_reported = True
        self.confirmed[pile.number] = pile
