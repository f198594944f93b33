"""Outlier rejection and voting, which locate beacons that nobody surveyed."""

import math
import statistics
from collections import deque
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from leadline.navigation.arrays import Mask
from leadline.navigation.beacons.scgp import borne_out_at_home, consistency, partition
from leadline.navigation.beacons.spheres import vote_in_depth
from leadline.navigation.beacons.voting import Tally, vote
from leadline.operators.contract import Operator, Output, optional, takes_late
from leadline.operators.history import PoseHistory
from leadline.operators.parameters import param
from leadline.operators.ranging import MAX_BEACONS, Sifter, has_room
from leadline.streams.estimates import PlacedRange, Pose, Vote, VoteMap
from leadline.streams.messages import Range

_USUAL_WAIT, _LONGEST_WAIT = 300.0, 7200.0  # s
_LEAST_WINDOW = 4
_MAP_CELLS = 1500


class Scgp(Sifter, Operator):
    """Reject false ranges without knowing where the beacons are, by single-cluster graph partitioning.

    In each window of one beacon's ranges it keeps the largest set whose circles meet each other. Ranges that are
    already placed need no pose, and may come from several vehicles.
    """

    window: int = param(16, "Ranges of one beacon that are judged together", minimum=_LEAST_WINDOW, maximum=500)
    max_wait: float | None = param(
        None,
        "A window that has been open this long is judged as it is, s; by default 300, or longer where pings are rare",
        above=0,
    )
    tolerance: float = param(2.5, "By how many sigmas two circles may miss and still agree", minimum=0)
    stretch: float = param(0.1, "The same as a share of the distance travelled, for errors of scale", minimum=0)
    max_eigenvalue_ratio: float = param(
        0.85, "Refuse a window whose second eigenvalue comes this close to the first", above=0, maximum=1
    )
    expected_inliers: int | None = param(None, "Keep no more than this many of a full window", minimum=1)
    dimensions: Literal[2, 3] = param(2, "With 3, ranges are spheres, for beacons of unknown depth")

    def start(self) -> None:
        self._poses = PoseHistory(2 * (self.max_wait or _USUAL_WAIT))
        self._wait, self._gaps = self.max_wait or _USUAL_WAIT, deque[float](maxlen=9)
        self._heard_at: dict[str, float] = {}
        self._judged = self._too_few = 0
        self._windows: dict[str, list[Range]] = {}
        self._due, self._placed_until = math.inf, -math.inf

    @takes_late
    def on_range(self, message: Range) -> None:
        if message.beacon in self._windows or has_room(self, len(self._windows)):
            window = self._windows.setdefault(message.beacon, [])
            window.append(message)
            self._follow_rate(message.beacon, message.t)
            if isinstance(message, PlacedRange):
                self._placed_until = max(self._placed_until, message.t)
            self._due = min(self._due, message.t if len(window) >= self.window else window[0].t + self._wait)
            if len(window) >= 2 * self.window:  # the poses have stopped
                self._judge(message.beacon)
            elif self._reaches(self._due):
                self._judge_due()

    def _follow_rate(self, beacon: str, t: float) -> None:
        """Where pings come minutes apart, a window needs longer to fill. Several beacons may answer each at once."""
        last = self._heard_at.pop(beacon, t)
        self._heard_at[beacon] = max(last, t)
        if len(self._heard_at) > MAX_BEACONS:
            del self._heard_at[next(iter(self._heard_at))]
        if self.max_wait is None and t > last:
            self._gaps.append(t - last)
            gap = statistics.median_low(self._gaps)
            self._wait = (
                min(2 * gap * self.window, _LONGEST_WAIT) if gap * 2 * _LEAST_WINDOW > _USUAL_WAIT else _USUAL_WAIT
            )
            self._poses.seconds = 2 * self._wait

    def _backlog(self) -> int:
        return sum(map(len, self._windows.values()))

    def _reaches(self, t: float) -> bool:
        return t <= self._placed_until or self._poses.reaches(t)

    @optional
    def on_pose(self, pose: Pose) -> None:
        """Dead reckoning, which has no jumps"""
        if not self._poses.add(pose):
            self.count("late")
        elif pose.t >= self._due:
            self._judge_due()

    def finish(self) -> None:
        if self._windows and not self._reaches(-1e12):
            self.warn(
                "no pose came, so the ranges could not be placed: it takes a DVL or odometry behind "
                "`pose`, or place_ranges"
            )
        if 2 * self._too_few > self._judged:
            remedy = "raise `max_wait`" + (", or leave it unset to follow the pings" if self.max_wait else "")
            self.warn(f"most ranges were rejected as fewer than {_LEAST_WINDOW} came in {self._wait:.0f} s: {remedy}")
        for beacon in list(self._windows):
            self._judge(beacon)

    def _judge_due(self) -> None:
        self._due = math.inf
        for beacon, window in list(self._windows.items()):
            due = window[-1].t if len(window) >= self.window else window[0].t + self._wait
            if self._reaches(due):
                self._judge(beacon)
            else:
                self._due = min(self._due, due)

    def _judge(self, beacon: str) -> None:
        window = self._windows.pop(beacon)
        self._judged += len(window)
        self._too_few += len(window) if len(window) < _LEAST_WINDOW else 0
        typical = float(np.median([message.range for message in window]))
        placed = [one for message in window if (one := self._place(message, self._poses, typical))]
        keep = self._sift(placed) if len(placed) >= _LEAST_WINDOW else np.zeros(len(placed), np.bool_)
        for one, kept in zip(placed, keep.tolist(), strict=True):
            self.inliers.emit(one) if kept else self._reject(one)

    def _sift(self, placed: list[PlacedRange]) -> Mask:
        north, east, radii, sigmas, depths, slants = np.array(
            [(p.north, p.east, p.horizontal, p.horizontal_sigma, p.depth, p.range) for p in placed]
        ).T
        spheres = self.dimensions == 3
        centres, radii = north + 1j * east, slants if spheres else radii
        adjacency = consistency(centres, radii, self.tolerance * sigmas, self.stretch, depths if spheres else None)
        expected = self.expected_inliers and math.ceil(self.expected_inliers * len(placed) / self.window)
        found = partition(adjacency, expected)
        if found.second_eigenvalue > self.max_eigenvalue_ratio * found.first_eigenvalue:
            self.count("suspect windows")
            return np.zeros(len(placed), np.bool_)
        vehicles = np.array([one.vehicle or "" for one in placed])
        return borne_out_at_home(adjacency, found.inliers, vehicles[:, None] == vehicles)


@dataclass
class _Ballot:
    ranges: deque[PlacedRange] = field(default_factory=deque)
    picture: tuple[Tally, float, Vote] | None = None
    decided: bool = False


class BeaconVoting(Operator):
    """Find beacons where their range circles cross most often.

    A beacon is located when its best place has `ratio` times the votes of the next. Until then it is a pair of
    candidates. Voting goes on over the latest ranges, so a beacon that moves is found again.
    """

    ratio: float = param(2.0, "How many times the second peak's votes the first must have", minimum=1)
    min_votes: int = param(30, "The fewest votes that locate a beacon", minimum=1)
    window: int = param(80, "The latest ranges of each beacon that vote", minimum=3, maximum=500)
    max_drift: float = param(0.3, "Ranges stop voting once the heading may have drifted this far, rad", above=0)
    cell: float | None = param(None, "Cell size, m; by default two sigmas or 3% of the range, the larger", minimum=1e-3)
    dimensions: Literal[2, 3] = param(2, "With 3, triples of spheres vote for the depth too")

    located = Output(Vote, "Each vote that passes the ratio test")
    candidates = Output(Vote, "Each vote that does not")
    maps = Output(VoteMap, "One for each beacon, at the end")

    def start(self) -> None:
        self._ballots: dict[str, _Ballot] = {}
        self._changed: dict[str, None] = {}

    @takes_late
    def on_range(self, message: PlacedRange) -> None:
        if message.beacon not in self._ballots and not has_room(self, len(self._ballots)):
            return
        ranges = self._ballots.setdefault(message.beacon, _Ballot()).ranges
        last = ranges[-1] if ranges else None
        if last and math.hypot(message.north - last.north, message.east - last.east) < message.horizontal_sigma / 2:
            self.count("from the same spot")
            return
        ranges.append(message)
        oldest = math.sqrt(message.var_heading) - self.max_drift
        while len(ranges) > self.window or (
            len(ranges) > self.window // 3 and math.sqrt(ranges[0].var_heading) < oldest
        ):
            ranges.popleft()
        self._changed[message.beacon] = None

    def settle(self) -> None:
        for beacon in self._changed:
            self._count_votes(beacon, self._ballots[beacon])
        self._changed.clear()

    def _count_votes(self, beacon: str, ballot: _Ballot) -> None:
        rows = [(one.t, one.north, one.east, one.horizontal, one.horizontal_sigma) for one in ballot.ranges]
        t, north, east, radii, sigmas = np.array(rows).T.copy()
        cell = self.cell or max(2 * float(np.median(sigmas)), 0.03 * float(np.median(radii)))
        if self.dimensions == 3:
            depths, slants = np.array([(one.depth, one.range) for one in ballot.ranges]).T
            tally = vote_in_depth(np.column_stack([north, east, depths]), slants, cell)
        else:
            tally = vote(north + 1j * east, radii, cell)
        if tally is None:
            return
        (first, votes, depth), (second, rival_votes, rival_depth) = tally.first, tally.second
        result = Vote(
            rows[-1][0],
            beacon,
            first.real,
            first.imag,
            votes,
            second.real,
            second.imag,
            rival_votes,
            t,
            north,
            east,
            depth,
            rival_depth,
        )
        decided = votes >= max(self.min_votes, self.ratio * rival_votes)
        if not ballot.decided:
            ballot.picture, ballot.decided = (tally, cell, result), decided
        (self.located if decided else self.candidates).emit(result)

    def finish(self) -> None:
        for beacon, ballot in sorted(self._ballots.items()):
            if ballot.picture:
                tally, cell, result = ballot.picture
                strongest = np.argsort(-tally.votes, kind="stable")[:_MAP_CELLS]
                cells, votes = tally.cells[strongest], tally.votes[strongest].astype(np.float64)
                track = result.track_north, result.track_east
                self.maps.emit(VoteMap(result.t, beacon, ballot.decided, cell, cells.real, cells.imag, votes, *track))
