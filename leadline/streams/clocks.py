"""Each live source's clock, judged against the wall clock and against the other sources."""

import math
from collections import deque
from collections.abc import Collection
from dataclasses import dataclass, field
from itertools import pairwise
from statistics import median_high

from leadline.streams.messages import MAX_LATENESS

NEVER = -math.inf
ACOUSTIC_WEIGHT = 0.3
"""The vote of a source that is late by nature. The motion sensors' clock is the reference."""

_SAMPLE_SPACING, _SAMPLES = 0.4, 6  # s of wall time; of the pace
_FASTEST_PACE = 100.0  # times real time; a faster stream comes as fast as it can, and its pace says nothing
_PACE_MARGIN, _JITTER = 1.25, 0.5  # a factor, and s of wall time
_MISSED, _LEAST_SILENCE = 3.0, 1.0  # messages, and s of wall time, after which a source has no vote


@dataclass(slots=True)
class Doubt:
    """A run of refused messages that agree with each other."""

    error: float
    """Of the last one's stamp, s."""
    since: float
    count: int = 1


@dataclass(slots=True, eq=False)
class Clock:
    """Stamps are after `shift`. Names that end in `at` are wall times."""

    name: str
    rank: int
    weight: float
    takes_late: bool
    shift: float = 0.0
    last: float = NEVER
    before: float = NEVER
    """The two stamps that arrived last."""
    heard_at: float = NEVER
    interval: float = math.inf
    repeats: int = 0
    released: float = NEVER
    released_at: float = NEVER
    progress: float = NEVER
    """The second newest stamp that was released, which no single wild one can move."""
    number: int = 0
    """Of its last message, among all that arrived."""
    doubt: Doubt | None = None
    samples: deque[tuple[float, float]] = field(default_factory=lambda: deque(maxlen=_SAMPLES))

    def sample(self, at: float, t: float) -> None:
        if not self.samples or at - self.samples[-1][0] >= _SAMPLE_SPACING:
            self.samples.append((at, t))

    def paces(self) -> list[float]:
        return [(t1 - t0) / (at1 - at0) for (at0, t0), (at1, t1) in pairwise(self.samples)]

    def is_steady(self) -> bool:
        paces = self.paces()
        return len(paces) >= _SAMPLES // 2 and max(paces) <= _PACE_MARGIN * min(paces)

    def is_active(self, now: float) -> bool:
        return now - self.heard_at <= max(_MISSED * min(self.interval, MAX_LATENESS), _LEAST_SILENCE)


def pace_of(clocks: Collection[Clock], epoch: float) -> float | None:
    """Seconds of stamps in one of wall time, where the stream has shown that. `epoch` is Unix time at wall time 0."""
    paces = [pace for clock in clocks for pace in clock.paces()]
    if not paces and any(abs(one.last - one.heard_at - epoch) < _JITTER for one in clocks):
        return 1.0
    pace = median_high(paces) if paces else math.inf
    return pace if 0 < pace <= _FASTEST_PACE else None


def is_by_the_wall_clock(t: float, unix_time: float) -> bool:
    return unix_time - MAX_LATENESS <= t <= unix_time + _JITTER


def furthest(t: float, waited: float, pace: float) -> float:
    """The most that a clock can read, so much wall time after it read t."""
    return t + max(pace, 1.0) * (_PACE_MARGIN * waited + _JITTER)


def majority(votes: list[tuple[float, float]], strict: bool = False) -> float:
    """The latest of some times that half of their weight has reached, or if `strict` more than half."""
    half = sum(weight for _, weight in votes) / 2 + 1e-6 * strict
    for t, weight in sorted(votes, reverse=True):
        if (half := half - weight) <= 1e-9:
            return t
    return NEVER


def present(clocks: Collection[Clock], at: float, pace: float | None) -> float:
    """The time by the majority of these, at a wall time."""
    return majority(
        [(one.last + (pace or 1.0) * (at - one.heard_at), one.weight) for one in clocks if one.is_active(at)]
    )


def has_jumped(own: Clock, t: float, at: float, pace: float | None) -> bool:
    return own.released > NEVER and pace is not None and t > furthest(own.released, at - own.released_at, pace)


def is_faster(these: Collection[Clock], those: Collection[Clock]) -> bool:
    """In a tie, the side with a much faster sensor is the reference."""
    ours, theirs = (
        min((abs(one.last - one.before) or math.inf for one in side), default=math.inf) for side in (these, those)
    )
    return 2 * ours < theirs


def is_ahead(
    own: Clock,
    clocks: Collection[Clock],
    message: tuple[float, int, float],
    below: float,
    now: float,
    pace: float | None,
    max_delay: float,
) -> bool:
    """A vote on whether a message is stamped in the future. It is given as its stamp, its number and its arrival.

    `below` is the next earlier stamp that is trusted. Where nothing speaks against a message, it passes.
    """
    t, number, at = message
    jumped, is_leap = has_jumped(own, t, at, pace), t > below + MAX_LATENESS
    if pace is None and not is_leap:
        return False
    support, against, opposed = 0.0, 0.0, []
    for other in clocks:
        if other is own or not other.is_active(now):
            continue
        if pace is not None:
            limit = furthest(max(other.last, other.before), max(at - other.heard_at, 0.0), pace)
            limit += MAX_LATENESS * (other.weight < 1 and not (jumped or own.doubt))
        elif other.number > number or other.last >= t or own.doubt:
            limit = max(other.last, other.before) + MAX_LATENESS
        else:
            continue
        if t <= max(limit, other.last + max_delay):
            support += other.weight
        elif not (other.doubt or other.repeats > 1 or other.last < other.progress):
            against += other.weight
            opposed.append(other)
    has_later = own.number > number
    has_returned = has_later and (
        (is_leap and own.last < t - MAX_LATENESS) or (jumped and own.last < t and own.weight >= 1)
    )
    stands_alone = jumped and not has_later and own.doubt is None and own.is_steady()
    if has_returned or stands_alone:
        against += own.weight
    else:
        support += own.weight
    if abs(against - support) > 1e-9:
        return against > support
    return jumped or is_leap or own.doubt is not None or is_faster(opposed, [own])
