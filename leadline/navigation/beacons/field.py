"""The beacons in the filter: holding ranges until a beacon is located, updating, and noticing when that fails."""

import math
from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from leadline.navigation.arrays import Indices
from leadline.navigation.beacons.placement import Placement
from leadline.navigation.beacons.ranging import Ranged, RangeNoise, columns_of
from leadline.navigation.beacons.relocation import relocate
from leadline.navigation.estimators.channel import Channel, Verdict
from leadline.navigation.estimators.history import Unknown
from leadline.navigation.estimators.integrity import DOUBTED, Agreement, Watch
from leadline.navigation.models.vehicle import Calibration

_CLONES = 24
_HELD_PER_BEACON, _LEAST_HELD = 150, 5  # ranges
_RECENT, _SEARCH_EVERY = 48, 12  # ranges
_MOST_SHARE = 0.9  # of a beacon's ranges that are ever expected to be true
_LEAST_SUPPORT, _LEAST_GAINED = 3, 6  # ranges of each of two beacons, and of all, that a relocation must win
_FOUND_SIGMAS = 3.0  # by which a relocation's covariance is widened
_UNNOTICED = 20.0  # s for which the filter may have been lost without knowing
_SLIPPING = 3.5  # nats, beside those of the worst beacon
_PINNING = 3  # beacons; two leave a mirror image
_SURVEY_HOLDS = 30.0  # s without one range that agrees
ORDINARY = 8.0  # range sigmas, up to which multipath and the like may pass for an offset or a shift
_BEST_SURVEY = 1e-3  # m
_DILUTION = 3.0  # most of a wrong survey goes into the position, and only the rest shows as misfit


@dataclass
class Entry:
    """What is known of one beacon."""

    block: Indices | None = None
    survey: tuple[complex, float] | None = None
    """Its stated place and the sigma of that, for as long as it is believed."""
    candidates: list[complex] = field(default_factory=list)
    former: complex | None = None
    since: float = -math.inf
    watch: Watch = field(default_factory=Watch)
    held_at: float = -math.inf
    moves: bool = False
    own: tuple[Unknown | None, Unknown | None] = (None, None)
    """The error of its depth and the offset of its ranges, where they are estimated."""

    @property
    def own_states(self) -> list[int]:
        return [one.index if one else -1 for one in self.own]

    @property
    def agreement(self) -> Agreement:
        return self.watch.agreement


class BeaconField:
    def __init__(self, channel: Channel, noise: RangeNoise, patience: int) -> None:
        self._channel, self._ekf, self._state, self._patience = channel, channel.ekf, channel.ekf.state, patience
        self._past = channel.ekf.keep_past_positions(_CLONES)
        self.noise = channel.noise = noise
        self.entries: dict[str, Entry] = {}
        self.surveys: dict[str, tuple[Unknown, Unknown]] = {}
        """North and east of each beacon with a stated place. They are calibrations, which a review may free."""
        self._held: deque[Ranged] = deque()
        self._recent: deque[tuple[Ranged, bool]] = deque(maxlen=_RECENT)
        self._since_search = 0
        self.run_of_misses = 0.0
        """The negative log-likelihood of the present unbroken run of disagreeing ranges."""

    def located(self) -> dict[str, Indices]:
        return {name: entry.block for name, entry in self.entries.items() if entry.block is not None}

    def add(self, ranged: Ranged) -> Verdict | None:
        """Take in a range. There is no verdict while its beacon is not located."""
        entry = self.entries[ranged.beacon]
        self._hold(entry, ranged)
        if (
            entry.block is None
            and entry.survey
            and self._ekf.position_is_referenced
            and self._ekf.heading_is_referenced
        ):
            entry.block = self._add_survey(ranged.beacon, *entry.survey)
            for one in self.surveys[ranged.beacon]:
                one.ordinary = ORDINARY * ranged.sigma
        if entry.block is None:
            self._channel.keep(ranged.t, ranged.reading, ranged.sigma, 0.0, self.noise.span)
            return None
        verdict = self._update(entry, ranged, keep=True)
        unlikeliness = entry.watch.add(
            ranged.t, verdict.inlier, verdict.residual, verdict.sigma, _DILUTION if entry.survey else 1.0
        )
        self.run_of_misses = 0.0 if verdict.inlier else self.run_of_misses + unlikeliness
        self._recent.append((ranged, verdict.inlier))
        self._since_search += 1
        return verdict

    def _add_survey(self, name: str, place: complex, sigma: float) -> Indices:
        prior, owner = Calibration(max(sigma, _BEST_SURVEY), "m"), self._channel.name
        block = self._state.add([place.real, place.imag], [sigma**2] * 2)
        north = Unknown(owner, f"beacon {name} north", prior, int(block[0]), place.real, is_reported=False)
        east = Unknown(owner, f"beacon {name} east", prior, int(block[1]), place.imag, is_reported=False)
        self._ekf.unknowns |= {(owner, one.name): one for one in (north, east)}
        self.surveys[name] = north, east
        return block

    def _update(self, entry: Entry, ranged: Ranged, keep: bool) -> Verdict:
        assert entry.block is not None
        share = min(entry.agreement.share, _MOST_SHARE) if self._channel.model.outliers else 1.0
        landmark = entry.block.tolist() + entry.own_states
        return self._channel.update(ranged.t, ranged.reading, ranged.sigma, landmark, share, self.noise.span, keep)

    def _hold(self, entry: Entry, ranged: Ranged) -> None:
        # Ranges from one spot repeat their errors, and would push out those that give a baseline.
        if ranged.t < self._past.now - 1.0 or self._past.travelled - entry.held_at >= 0.5 * ranged.sigma:
            entry.held_at = self._past.travelled
            self._held.append(ranged)
            if len(self._held) > _HELD_PER_BEACON * len(self.entries):
                self._past.forget_before(self._held.popleft().t)

    def doubted(self) -> list[str]:
        return [name for name, entry in self.entries.items() if entry.block is not None and entry.agreement.is_doubted]

    def is_slipping(self) -> bool:
        """Whether several beacons have begun to disagree: together they say so sooner than any one does."""
        statistics = [one.agreement.statistic for one in self.entries.values() if one.block is not None]
        return sum(sorted(statistics)[:-1]) >= _SLIPPING

    def has_failed(self, name: str) -> bool:
        """Whether a beacon's ranges have disagreed for too long to be a burst of multipath."""
        entry = self.entries[name]
        # A survey stands against ranges until other beacons show that the vehicle is not the one that is lost.
        if entry.survey and (entry.moves or self._ekf.time - entry.agreement.agreed_at < _SURVEY_HOLDS):
            return False
        others = [one for one in self.entries.values() if one.survey and one.block is not None and one is not entry]
        is_alone = entry.survey is None or sum(not one.agreement.statistic for one in others) >= _PINNING
        return is_alone and entry.agreement.statistic >= 3 * DOUBTED and entry.agreement.misses >= self._patience

    def give_up(self, name: str) -> float:
        """Take a beacon out of the filter, to be located again. Gives the time since which it has disagreed."""
        entry = self.entries[name]
        assert entry.block is not None
        former = self._state.position(int(entry.block[0]))
        if entry.survey is None:
            self._state.remove(entry.block)
        self.entries[name] = Entry(candidates=[former], former=former, since=entry.agreement.since, own=entry.own)
        return entry.agreement.since

    def propose(self, name: str, starts: Sequence[complex], odds: float) -> bool:
        """Locate a beacon if one place beats all others by the log-odds `odds`. Otherwise keep the candidates."""
        entry = self.entries[name]
        since = max(entry.since, self._past.begins)
        held = [one for one in self._held if one.beacon == name and one.t >= since][-2 * _HELD_PER_BEACON :]
        if len(held) < _LEAST_HELD:
            return False
        self._past.cut()
        placement = Placement(self._channel, self._past, held, self.noise)
        best, rival = placement.contest([*starts, *entry.candidates[:1]])
        entry.candidates = [fit.position for fit in (best, rival) if fit]
        # Errors beyond the stated ones tend to be correlated, so they weigh less as evidence than their number says.
        if not placement.is_sound(best) or (rival and rival.cost - best.cost < odds * max(best.factor, 1.0)):
            return False
        entry.block, entry.candidates = placement.adopt(best, entry.own_states), []
        entry.watch = Watch(min(best.inliers / len(held), _MOST_SHARE))
        entry.agreement.agreed = round(best.inliers)
        self.noise.learn(best.factor**2 * best.inliers, best.inliers)
        return True

    def recover(self) -> float | None:
        """If several beacons disagree at once, look for the vehicle. Gives the distance that it was moved."""
        if self._since_search < _SEARCH_EVERY or len(doubted := self.doubted()) < 2:
            return None
        self._since_search = 0
        state, located = self._state, self.located()
        since = max(min(self.entries[name].agreement.since for name in doubted), self._past.begins)
        recent = [(one, agreed) for one, agreed in self._recent if one.t >= since and one.beacon in located]
        if len(recent) < _SEARCH_EVERY:
            return None
        ranged = [one for one, _ in recent]
        ranges, sigmas, heights = columns_of(ranged)
        scale, bias = (state.x[one.index] for one in self._channel.calibrations[:2])
        radii = np.sqrt(np.maximum(((ranges - bias) * math.exp(-scale)) ** 2 - heights**2, 1e-6))
        path = np.array([self._past.at(one.t).position(state) for one in ranged]) - state.position()
        beacons = np.array([state.position(int(located[one.beacon][0])) + one.moved for one in ranged])
        found = relocate(path, beacons, radii, self.noise.factor * sigmas)
        if found is None:
            return None
        support = Counter(one.beacon for one, inlier in zip(ranged, found.inliers, strict=True) if inlier)
        gained = found.inliers.sum() - sum(agreed for _, agreed in recent)
        if sum(support[name] >= _LEAST_SUPPORT for name in doubted) < 2 or gained < _LEAST_GAINED:
            return None
        jump = found.position - state.position()
        self.restart(jump, found.turn, _FOUND_SIGMAS**2 * found.covariance, since)
        return abs(jump)

    def restart(self, jump: complex, turn: float, covariance: np.ndarray, since: float) -> None:
        """The vehicle is elsewhere, so what was held against the old track is void."""
        self._ekf.relocate(jump, turn, covariance, min(since, self._ekf.time) - _UNNOTICED)
        self._held.clear()
        self.start_afresh()

    def start_afresh(self) -> None:
        self._recent.clear()
        self.run_of_misses = 0.0
        for entry in self.entries.values():
            entry.watch.restart()
