"""The beacons in the filter: holding ranges until a beacon is located, updating, and noticing when that fails."""

import math
from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from leadline.navigation.arrays import Indices
from leadline.navigation.beacons.placement import Placement
from leadline.navigation.beacons.ranging import Heard, RangeNoise, columns_of, linearise
from leadline.navigation.beacons.relocation import relocate
from leadline.navigation.ekf.state import State
from leadline.navigation.ekf.trail import Trail
from leadline.navigation.robust import weigh_innovation

_HELD_PER_BEACON = 150
_RECENT = 48
_DOUBTED = 5.0  # nats for "this beacon no longer agrees" at which the vehicle is searched for
_SEARCH_EVERY = 12  # ranges
_CHANCE_AGREEMENT = 0.05


@dataclass
class Entry:
    """What is known of one beacon."""

    block: Indices | None = None
    candidates: list[complex] = field(default_factory=list)
    former: complex | None = None
    since: float = -math.inf
    agreed: int = 0
    share: float = 0.7
    """The long-run share of its ranges that agree."""
    doubt: float = 0.0
    misses: float = 0.0
    doubted_since: float = -math.inf
    held_at: float = -math.inf


class Verdict(NamedTuple):
    inlier: bool
    residual: float


class BeaconField:
    def __init__(self, state: State, trail: Trail, scale_sigma: float, patience: int) -> None:
        self._state, self._trail, self._patience = state, trail, patience
        self.calibration = state.add([0.0, 0.0], [scale_sigma**2, 0.0])
        self.noise = RangeNoise()
        self.entries: dict[str, Entry] = {}
        self._held: deque[Heard] = deque()
        self._recent: deque[tuple[Heard, bool]] = deque(maxlen=_RECENT)
        self._since_search = 0
        self.surprise = 0.0
        """How unlikely the present unbroken run of disagreeing ranges is, in nats."""

    def located(self) -> dict[str, Indices]:
        return {name: entry.block for name, entry in self.entries.items() if entry.block is not None}

    def hear(self, heard: Heard) -> Verdict | None:
        """Take in a range. There is no verdict while its beacon is not located."""
        if not self.entries:
            offset = self.calibration[1]
            self._state.P[offset, offset] = heard.sigma**2
        entry = self.entries.setdefault(heard.beacon, Entry())
        self._hold(entry, heard)
        if entry.block is None:
            return None
        verdict = self._update(entry, int(entry.block[0]), heard)
        self._recent.append((heard, verdict.inlier))
        self._since_search += 1
        return verdict

    def _hold(self, entry: Entry, heard: Heard) -> None:
        # Ranges from one spot repeat their errors, and would push out those that give a baseline.
        if heard.t < self._trail.now - 1.0 or self._trail.travelled - entry.held_at >= 0.5 * heard.sigma:
            entry.held_at = self._trail.travelled
            self._held.append(heard)
            if len(self._held) > _HELD_PER_BEACON * len(self.entries):
                self._trail.forget_before(self._held.popleft().t)

    def _update(self, entry: Entry, index: int, heard: Heard) -> Verdict:
        state = self._state
        predicted, indices, H = linearise(state, self._trail.at(heard.t), index, self.calibration, heard.height)
        innovation, spread = heard.range - predicted, state.variance(indices, H)
        noise = (self.noise.factor * heard.sigma) ** 2
        belief, variance = weigh_innovation(innovation, spread, noise, min(entry.share, 0.9), self.noise.clutter)
        if belief > 0.01:
            state.update(indices, H, np.array([innovation]), np.array([variance]))
            left = noise / (spread + noise)
            weight = (spread + noise) / (spread + variance)
            self.noise.learn((weight * (left * innovation) ** 2 + belief * left * spread) / heard.sigma**2, belief)
        self._judge(entry, heard.t, belief > 0.5)
        return Verdict(belief > 0.5, innovation)

    def _judge(self, entry: Entry, t: float, agrees: bool) -> None:
        """A CUSUM test between "agrees as often as it used to" and "agrees only by chance"."""
        if entry.doubt == 0:
            entry.doubted_since, entry.misses = t, 0
        if entry.doubt < _DOUBTED:
            entry.share = max(entry.share + (agrees - entry.share) / 50, 0.15)
        share = min(entry.share, 0.8)
        odds = _CHANCE_AGREEMENT / share if agrees else (1 - _CHANCE_AGREEMENT) / (1 - share)
        entry.doubt = min(max(entry.doubt + math.log(odds), 0.0), 4 * _DOUBTED)
        self.surprise = 0.0 if agrees else self.surprise - math.log(1 - share)
        entry.misses += not agrees
        entry.agreed += agrees

    def doubted(self) -> list[str]:
        return [name for name, entry in self.entries.items() if entry.block is not None and entry.doubt >= _DOUBTED]

    def has_failed(self, name: str) -> bool:
        """Whether a beacon's ranges have disagreed for too long to be a burst of multipath."""
        entry = self.entries[name]
        return entry.doubt >= 3 * _DOUBTED and entry.misses >= self._patience

    def give_up(self, name: str) -> float:
        """Take a beacon out of the filter, to be located again. Gives the time since which it has disagreed."""
        entry = self.entries[name]
        assert entry.block is not None
        former = self._state._point(int(entry.block[0]))
        self._state.remove(entry.block)
        self.entries[name] = Entry(candidates=[former], former=former, since=entry.doubted_since)
        return entry.doubted_since

    def propose(self, name: str, starts: Sequence[complex], odds: float) -> bool:
        """Locate a beacon if one place beats all others by the log-odds `odds`. Otherwise keep the candidates."""
        entry = self.entries[name]
        since = max(entry.since, self._trail.begins)
        heard = [one for one in self._held if one.beacon == name and one.t >= since][-2 * _HELD_PER_BEACON :]
        if len(heard) < 5:
            return False
        self._trail.cut()
        placement = Placement(self._state, self._trail, self.calibration, heard, self.noise)
        best, rival = placement.contest([*starts, *entry.candidates[:1]])
        entry.candidates = [fit.position for fit in (best, rival) if fit]
        # Errors beyond the stated ones tend to be correlated, so they weigh less as evidence than their number says.
        if not placement.is_sound(best) or (rival and rival.cost - best.cost < odds * max(best.factor, 1.0)):
            return False
        entry.block, entry.candidates = placement.adopt(best), []
        entry.agreed, entry.share = round(best.inliers), min(best.inliers / len(heard), 0.9)
        self.noise.learn(best.factor**2 * best.inliers, best.inliers)
        return True

    def recover(self) -> float | None:
        """If several beacons disagree at once, look for the vehicle. Gives the distance that it was moved."""
        if self._since_search < _SEARCH_EVERY or len(doubted := self.doubted()) < 2:
            return None
        self._since_search = 0
        state, located = self._state, self.located()
        since = max(min(self.entries[name].doubted_since for name in doubted), self._trail.begins)
        recent = [(one, agreed) for one, agreed in self._recent if one.t >= since and one.beacon in located]
        if len(recent) < _SEARCH_EVERY:
            return None
        heard = [one for one, _ in recent]
        ranges, sigmas, heights = columns_of(heard)
        scale, offset = state.x[self.calibration]
        radii = np.sqrt(np.maximum(((ranges - offset) * math.exp(-scale)) ** 2 - heights**2, 1e-6))
        path = np.array([self._trail.at(one.t).position(state) for one in heard]) - state._point()
        beacons = np.array([state._point(int(located[one.beacon][0])) for one in heard])
        found = relocate(path, beacons, radii, self.noise.factor * sigmas)
        if found is None:
            return None
        support = Counter(one.beacon for one, inlier in zip(heard, found.inliers, strict=True) if inlier)
        gained = found.inliers.sum() - sum(agreed for _, agreed in recent)
        if sum(support[name] >= 3 for name in doubted) < 2 or gained < 6:
            return None
        jump = found.position - state._point()
        pose = [State.NORTH, State.EAST, State.HEADING]
        correction = np.zeros(len(state.x))
        correction[pose] = jump.real, jump.imag, found.turn
        state._move(correction)
        state.P[np.ix_(pose, pose)] += 9 * found.covariance
        self._trail.restart(self._trail.now)
        self._held.clear()
        self._recent.clear()
        for entry in self.entries.values():
            entry.doubt = 0.0
        return abs(jump)
