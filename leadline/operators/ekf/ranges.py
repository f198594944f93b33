"""The stage that maps beacons and navigates by their ranges."""

import math
from collections.abc import Iterator

import numpy as np

from leadline.navigation import noise
from leadline.navigation.arrays import Indices
from leadline.navigation.beacons.field import BeaconField
from leadline.navigation.beacons.ranging import Heard
from leadline.navigation.geometry import rigid_fit
from leadline.operators.contract import Output, optional
from leadline.operators.ekf.stage import Stage
from leadline.operators.parameters import param
from leadline.operators.ranging import has_room
from leadline.streams.estimates import Ambiguity, Beacon, Candidate, CheckedRange, Vote
from leadline.streams.messages import Range

_ALARMING = 8.0  # nats


class BeaconRanges(Stage):
    """Add beacons to the state once they are located, and update with their ranges, past-stamped ones too.

    It estimates the range scale, weighs each range by how likely it is to be true, looks for the vehicle when
    several beacons disagree at once, and locates a beacon again when it alone does.
    """

    beacon_depth: float | None = param(
        None, "Depth of the beacons; without it ranges are horizontal, m", minimum=-1e4, maximum=1e5
    )
    scale_sigma: float = param(noise.RANGE_SCALE_SIGMA, "Prior error of the range scale", minimum=0, maximum=0.5)
    log_odds: float = param(
        12.0, "By how much a located beacon must beat its best rival; a candidate needs twice as much", minimum=0
    )
    patience: int = param(30, "Disagreeing ranges after which a beacon counts as moved or misplaced", minimum=5)
    timeout: float = param(60.0, "How long a range vouches for the position, s", above=0)

    beacons = Output(Beacon, "The map, at the end")
    candidates = Output(Candidate, "The places of beacons that are still ambiguous, at the end")
    placed = Output(Beacon, "Each beacon when it is located, and as it last stood when it is given up or the run ends")
    ambiguities = Output(Ambiguity, "After each vote on a beacon that is not yet located")
    ranges = Output(CheckedRange, "The verdict on each range")

    def start(self) -> None:
        self._trail = self._shared.add_trail(clones=24)
        self._field = BeaconField(self.state, self._trail, self.scale_sigma, self.patience)
        self._agreed_at: dict[str, float] = {}
        self._opinion, self._opinion_until = True, -math.inf

    def on_range(self, message: Range) -> None:
        field, name = self._field, message.beacon
        if message.t < self._trail.begins:
            self.count("late")
            return
        if name not in field.entries and not has_room(self, len(field.entries)):
            return
        field.noise.hear(message.range, bool(message.sigma))
        sigma = noise.range_sigma(message.sigma, field.noise.typical)
        height = 0.0 if self.beacon_depth is None else self.beacon_depth - self._shared.depth_at(message.t)
        verdict = field.hear(Heard(message.t, name, message.range, sigma, height))
        if verdict is None:
            self.count("held until located")
            self.ranges.emit(CheckedRange(message.t, name, message.range, "unlocated"))
            return
        self.ranges.emit(
            CheckedRange(message.t, name, message.range, "inlier" if verdict.inlier else "outlier", verdict.residual)
        )
        if verdict.inlier:
            self._agreed_at[name] = message.t
        else:
            self.count("rejected")
            self._troubleshoot(name)
        self._form_opinion()

    def on_beacon(self, vote: Vote) -> None:
        """Votes that passed the ratio test"""
        self._consider(vote, self.log_odds)

    @optional
    def on_candidates(self, vote: Vote) -> None:
        """Votes that did not; the filter's better track may settle them sooner"""
        self._consider(vote, 2 * self.log_odds)

    def _consider(self, vote: Vote, odds: float) -> None:
        entry = self._field.entries.get(vote.beacon)
        if entry is None or entry.block is not None:
            return
        turn, shift = 1 + 0j, 0j
        if len(vote.track_t):
            known = vote.track_t >= self._trail.begins
            if known.sum() < 2:
                self.count("late")
                return
            ours = np.array([self._trail.at(t).position(self.state) for t in vote.track_t[known].tolist()])
            turn, shift = rigid_fit((vote.track_north + 1j * vote.track_east)[known], ours)
        peaks = complex(vote.north, vote.east), complex(vote.rival_north, vote.rival_east)
        resolved = self._field.propose(vote.beacon, [turn * peak + shift for peak in peaks], odds)
        if places := [self.state._point(int(self._field.located()[vote.beacon][0]))] if resolved else entry.candidates:
            best, rival = places[0], places[-1]
            self.ambiguities.emit(
                Ambiguity(self.time, vote.beacon, best.real, best.imag, rival.real, rival.imag, resolved)
            )
        if resolved:
            self._map_changed()
            beacon = self._beacon(vote.beacon, self._field.located()[vote.beacon])
            self.placed.emit(beacon)
            if entry.former is not None:
                moved = abs(complex(beacon.north, beacon.east) - entry.former)
                self.warn(
                    f"beacon {vote.beacon} was located again at t={self.time:.1f}, {moved:.3g} m from where it was"
                )

    def _troubleshoot(self, name: str) -> None:
        if (jump := self._field.recover()) is not None:
            self._shared.recoveries += 1
            self.count("recoveries")
            self.warn(f"the filter was lost, and found the vehicle {jump:.3g} m away at t={self.time:.1f}")
        elif self._field.has_failed(name):
            self.placed.emit(self._beacon(name, self._field.located()[name]))
            since = self._field.give_up(name)
            self._agreed_at.pop(name, None)
            self._map_changed()
            self.count("beacons given up")
            self.warn(f"beacon {name} stopped agreeing at t={since:.1f}: it has moved, or was misplaced")

    def _map_changed(self) -> None:
        blocks = self._field.located().values()
        self._shared.set_landmarks(self, [index for block in blocks for index in block.tolist()])

    def _form_opinion(self) -> None:
        """Two beacons that agree pin the vehicle down, unless more disagree."""
        doubted = self._field.doubted()
        times = sorted(
            t for name, t in self._agreed_at.items() if name not in doubted and self.time - t <= self.timeout
        )
        self._opinion = len(times) >= 2 and len(times) > len(doubted) and self._field.surprise < _ALARMING
        if self._opinion:
            self._opinion_until = times[-2] + self.timeout
        else:
            self._opinion_until = self.time + self.timeout if len(doubted) >= 2 or len(times) >= 2 else -math.inf

    def agrees(self) -> bool | None:
        return self._opinion if self.time <= self._opinion_until else None

    def _beacon(self, name: str, block: Indices) -> Beacon:
        entry, (north, east) = self._field.entries[name], self.state.x[block].tolist()
        (nn, ne), (_, ee) = self.state.P[np.ix_(block, block)].tolist()
        return Beacon(self.time, name, north, east, nn, ne, ee, max(entry.since, self._shared.began), entry.agreed)

    def _beliefs(self) -> Iterator[Beacon | Candidate]:
        for name, entry in sorted(self._field.entries.items()):
            if entry.block is not None:
                yield self._beacon(name, entry.block)
            for rank, place in enumerate(entry.candidates, 1):
                yield Candidate(self.time, name, place.real, place.imag, rank)

    def finish(self) -> None:
        field = self._field
        for belief in self._beliefs():
            if isinstance(belief, Beacon):
                self.placed.emit(belief)
                self.beacons.emit(belief)
            else:
                self.candidates.emit(belief)
        if unlocated := sorted(set(field.entries) - set(field.located())):
            names = ", ".join(unlocated[:12]) + (", ..." if len(unlocated) > 12 else "")
            self.warn(f"not located: {names}. A beacon needs good ranges from a track that is not one straight line")
        if field.located():
            self.figure("range_scale", math.exp(self.state.x[field.calibration[0]]))
            if abs(self.state.x[field.calibration[0]]) > 0.15:
                self.warn(
                    "ranges and motion differ in scale by over 15%: check their units, and that ranges are one-way"
                )
            self.figure("range_noise_factor", field.noise.factor)
        if field.entries and self.beacon_depth is not None and not self._shared.depth_is_measured:
            self.warn("beacon_depth is set but no depth was measured, so the vehicle was taken to start at depth 0")
        if field.entries and self.beacon_depth is None and self._shared.depth_is_measured:
            self.warn("ranges were taken as horizontal; set beacon_depth if the beacons are not at the vehicle's depth")
