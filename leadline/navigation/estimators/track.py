"""The smoother's poses: knots chosen from the filter's marks, and the motion that ties each to the next."""

import cmath
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from leadline.navigation.arrays import Floats, Indices, Mask, Points
from leadline.navigation.estimators import history
from leadline.navigation.estimators.history import Drive, History
from leadline.navigation.estimators.lookup import Lookup
from leadline.navigation.estimators.state import FrameChange
from leadline.navigation.models.motion import SWING, WIDTH
from leadline.navigation.models.vehicle import (
    DOWN,
    EAST,
    HEADING,
    MOVING,
    NORTH,
    OWN,
    PITCH,
    POSE,
    STARBOARD,
    TURN_RATE,
)
from leadline.navigation.rows import Rows

_LONGEST_ARC = 3.0  # s between knots, up to which the turn rate shapes the heading in between
_VELOCITY_SPAN = 1.0  # s


class Frames(NamedTuple):
    """For each of the filter's frames, the way to its last: a place p becomes turn * p + shift."""

    angles: Floats
    shifts: Points

    @classmethod
    def of(cls, changes: Sequence[FrameChange]) -> "Frames":
        angles, shifts = [0.0], [0j]
        for change in reversed(changes):
            own = change.about * (1 - cmath.exp(1j * change.angle)) + change.shift
            shifts.append(cmath.exp(1j * angles[-1]) * own + shifts[-1])
            angles.append(angles[-1] + change.angle)
        return cls(np.array(angles[::-1]), np.array(shifts[::-1]))


class Stretch(NamedTuple):
    """The steps of one motion model. Each ends at one of the knots `ends`, and has its `jumps` as further variances."""

    drive: Drive
    ends: Indices
    steps: Floats
    jumps: Floats
    manoeuvres: Floats
    """The jumps without the filter's relocations."""


class Track:
    """`columns[knot, quantity]` numbers the unknowns. What a step leaves unchanged keeps its number; -1 is none."""

    def __init__(self, past: History, frames: Frames, since: float = -np.inf, mirrored: bool = False) -> None:
        """It begins at the last mark that is no later than `since`. If `mirrored`, north and east change places."""
        marks = past.marks.since(since, history.TIME)
        skipped = max(int(np.searchsorted(marks[:, history.TIME], since)) - 1, 0)
        self.marks = marks = marks[skipped:]
        self.first_mark = len(past.marks) - len(marks)
        frame = marks[:, history.FRAME].astype(int)
        places = np.exp(1j * frames.angles[frame]) * (marks[:, NORTH] + 1j * marks[:, EAST]) + frames.shifts[frame]
        marks[:, NORTH], marks[:, EAST] = places.real, places.imag
        marks[:, HEADING] += frames.angles[frame]
        if mirrored:
            marks[:, [NORTH, EAST]], marks[:, HEADING] = marks[:, [EAST, NORTH]], np.pi / 2 - marks[:, HEADING]
            marks[:, [STARBOARD, DOWN, TURN_RATE, PITCH]] *= -1

        self.mark_numbers = self._choose_knots(past.drives)
        self.knots = knots = marks[self.mark_numbers]
        self.t = knots[:, history.TIME].copy()
        self.stretches = list(self._stretches(past))

        changed = (knots[:, history.CHANGED].astype(int)[:, None] >> np.arange(MOVING)) & 1 > 0
        for stretch in self.stretches:
            changed[stretch.ends, : stretch.drive.model.size] |= _is_noisy(stretch, knots)
        keeps = knots[:, history.HAS_VELOCITY] > 0
        has_velocity = keeps | np.append(keeps[1:], False)
        self.velocity_starts = np.flatnonzero(has_velocity & ~np.append(False, keeps[1:]))
        changed[0, : len(POSE)] = changed[self.velocity_starts, len(POSE) :] = True
        changed[~has_velocity, len(POSE) :] = False
        self.columns: Indices = np.maximum.accumulate(np.where(changed, changed.cumsum().reshape(-1, MOVING) - 1, -1))
        self.columns[~has_velocity, len(POSE) :] = -1
        self.initial = knots[:, :MOVING][changed]
        self._arcs = np.zeros(len(knots), np.bool_)
        for stretch in self.stretches:
            # Where the rate is the compass's, it differs from the heading's by the slope of the deviation.
            is_true_rate = ~stretch.steps[:, SWING : SWING + 4].any(axis=1) & (stretch.drive.model.size == MOVING)
            self._arcs[stretch.ends] = is_true_rate & (self.t[stretch.ends] - self.t[stretch.ends - 1] < _LONGEST_ARC)

    def _choose_knots(self, drives: Sequence[Drive]) -> Indices:
        t, driver = self.marks[:, history.TIME], self.marks[:, history.DRIVER].astype(int)
        spacing = np.array([drive.model.knot_spacing for drive in drives] + [np.inf])[driver]
        chosen = (np.diff((t - t[0]) // spacing, prepend=-1) != 0) | (self.marks[:, history.ROLE] == history.KNOT)
        chosen[[0, -1]] = True
        chosen[np.searchsorted(t, t[0], "right") - 1] = True  # a first row of odometry moves in no time
        return np.flatnonzero(chosen)

    def _stretches(self, past: History) -> Iterator[Stretch]:
        for drive in past.drives:
            own = self.knots[:, history.DRIVER] == drive.number
            counts = np.where(own, self.knots[:, history.STEPS], 0).astype(np.int64)
            table = drive.steps.since(self.t[0] if self.first_mark else -np.inf, 0)
            skipped = len(drive.steps) - len(table)
            if self.first_mark and not own[0]:
                counts[0] = skipped + np.searchsorted(table[:, 0], self.t[0], "right")
            counts = np.maximum.accumulate(counts)
            if len(ends := np.flatnonzero(np.diff(counts)) + 1):
                table = table[counts[0] - skipped : counts[-1] - skipped]
                steps = drive.model.compose(table[:, 0], table[:, 1:], counts[ends - 1] - counts[0])
                jumps, relocations = (
                    self._spread(one, ends, drive.model.size) for one in (past.jumps, past.relocations)
                )
                yield Stretch(drive, ends, np.ascontiguousarray(steps), jumps + relocations, jumps)

    def _spread(self, jumps: Rows, ends: Indices, size: int) -> Floats:
        """Each jump's variance, shared among the steps during which it may have happened."""
        variances = np.zeros((len(ends), MOVING))
        for since, until, quantity, variance in jumps.table().tolist():
            during = (self.t[ends] >= min(np.nextafter(since, np.inf), until)) & (self.t[ends - 1] < until)
            variances[during, int(quantity)] += variance / max(during.sum(), 1)
        return variances[:, :size].copy()

    def between(self, t: Floats) -> tuple[Indices, Indices, Floats]:
        """The knots on either side of each time, and how far it is on the way from the first to the second."""
        before = (np.searchsorted(self.t, t, "right") - 1).clip(0)
        after = np.minimum(before + 1, len(self.t) - 1)
        return before, after, ((t - self.t[before]) / np.maximum(self.t[after] - self.t[before], 1e-12)).clip(0, 1)

    def lookup(self, t: Floats, quantities: Sequence[int]) -> tuple[Lookup, Mask]:
        """These quantities at these times, and at which of the times the track has them all."""
        before, after, share = self.between(t)
        known = np.zeros((len(t), OWN))
        known[:, MOVING:] = self.knots[before, MOVING:OWN]
        known[:, MOVING:] += share[:, None] * (self.knots[after, MOVING:OWN] - known[:, MOVING:])
        moving = [one for one in quantities if one < MOVING]
        slots, columns, weights = [], [], []
        arc = self._arcs[after] & (after > before) if self._arcs.any() else None
        for quantity in moving:
            own = [(before, quantity, 1 - share), (after, quantity, share)]
            if quantity in (HEADING, TURN_RATE) and arc is not None:
                cubic = _hermite(quantity, share, np.maximum(self.t[after] - self.t[before], 1e-12))
                straight: list[Floats | float] = (
                    [1 - share, share, 0, 0] if quantity == HEADING else [0, 0, 1 - share, share]
                )
                ends = (before, HEADING), (after, HEADING), (before, TURN_RATE), (after, TURN_RATE)
                own = [(*end, np.where(arc, a, b)) for end, a, b in zip(ends, cubic, straight, strict=True)]
            for knots, source, weight in own:
                slots.append(quantity)
                columns.append(self.columns[knots, source])
                weights.append(weight)
        has_them = (self.columns[before][:, moving] >= 0) & (
            (self.columns[after][:, moving] >= 0) | (share == 0)[:, None]
        )
        shape = len(slots), len(t)
        table, factors = np.array(columns, np.int64).reshape(shape).T.copy(), np.reshape(weights, shape).T.copy()
        return Lookup(known, np.array(slots, np.int64), table, factors), np.asarray(has_them.all(axis=1))

    def positions(self, x: Floats, t: Floats) -> Points:
        return np.asarray(np.interp(t, self.t, x[self.columns[:, NORTH]] + 1j * x[self.columns[:, EAST]]))

    def velocities(self, x: Floats, t: Floats) -> Points:
        """Over the ground."""
        span = min(_VELOCITY_SPAN, self.t[-1] - self.t[0])
        start = (t - span / 2).clip(self.t[0], self.t[-1] - span)
        return np.asarray((self.positions(x, start + span) - self.positions(x, start)) / max(span, 1e-12))


def _hermite(quantity: int, s: Floats, dt: Floats) -> list[Floats]:
    """The heading or the rate between two knots, as weights on their headings and their rates. It is the mean of the
    motion model given both ends, and lets a fast gyro say how far the vehicle turned."""
    if quantity == HEADING:
        rise = s**2 * (3 - 2 * s)
        return [1 - rise, rise, dt * s * (1 - s) ** 2, dt * s**2 * (s - 1)]
    slope = 6 * s * (1 - s) / dt
    return [-slope, slope, (1 - s) * (1 - 3 * s), s * (3 * s - 2)]


def _is_noisy(stretch: Stretch, knots: Floats) -> Mask:
    """Which quantities each step adds noise to."""
    count, size = len(stretch.ends), stretch.drive.model.size
    values = np.zeros((count, WIDTH))
    values[:, :OWN] = knots[stretch.ends - 1, :OWN]
    Q = np.zeros((count, size, size))
    stretch.drive.model.propagate(stretch.steps, values, np.zeros((count, size)), np.zeros((count, size, WIDTH)), Q)
    return np.asarray(Q.diagonal(axis1=1, axis2=2) + stretch.jumps > 0)
