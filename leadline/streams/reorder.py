"""Putting live messages into event-time order, and keeping bad stamps from spoiling it."""

import math
from bisect import bisect_right, insort
from collections import deque
from collections.abc import Container, Iterable

from msgspec.structs import replace

from leadline.streams.clocks import (
    ACOUSTIC_WEIGHT,
    NEVER,
    Clock,
    Doubt,
    furthest,
    has_jumped,
    is_ahead,
    is_by_the_wall_clock,
    is_faster,
    majority,
    pace_of,
    present,
)
from leadline.streams.ledger import Ledger
from leadline.streams.messages import MAX_LATENESS, RESTART, Event, Fix, Range, Tick, Tof

MAX_HELD = 30_000
MAX_JUMP = 60.0  # s; a clock that is further ahead from its first message on is another clock altogether
_LONE_LEAP = 3600.0  # s by which no single message may move the time
_STEP_BACK = 10.0  # s; after a smaller step, waiting costs less than shifting every later stamp
_PATIENCE, _WITNESSES = 2.0, 3  # s of wall time, and messages, that show a step back to be for good
_FIRST_FEW = 8  # messages, which may be on a false clock
_CLOCK_IS_SET = 1e5  # s
_FLOOD = 100  # messages at once: they have queued, so their arrival tells nothing
_STUCK, _REPEATED = 50, 3
_SAME_STEP = 1.0  # s of wall time by which two measures of one step may differ

_Held = tuple[float, int, int, float, Clock, Event]
"""Time, the topic's rank, the number and the wall time of arrival, its clock, and the event."""


class Reorderer:
    """Holds each message for `max_delay` of wall time, and releases messages in the order of their stamps.

    Those of the `late` topics may also come out behind the others. It has no clock of its own: callers pass `now`.
    Released events collect in `ready`.
    """

    def __init__(self, topics: Iterable[str], max_delay: float, ledger: Ledger, epoch: float = math.inf) -> None:
        """`epoch` is the Unix time at which `now` was 0."""
        self._epoch = epoch
        self._ranks = {topic: rank for rank, topic in enumerate(topics)}
        self._delay, self._ledger = max_delay, ledger
        self.late: Container[str] = ()
        self.ready: list[Event] = []
        self._clocks: dict[str, Clock] = {}
        self._held: list[_Held] = []
        self._deadlines: deque[tuple[float, tuple[float, int, float]]] = deque()
        self._arrivals = self._admitted = 0
        self._released, self._released_at = NEVER, NEVER

    @property
    def held(self) -> int:
        return len(self._held)

    def _pace(self) -> float | None:
        return pace_of(self._clocks.values(), self._epoch)

    def resume(self, last: Iterable[Event], now: float) -> None:
        """Carry on from the last message of each topic of an earlier run."""
        for event in last:
            clock = self._add_clock(event)
            clock.released = clock.progress = event[1].t
            clock.released_at = self._released_at = now
            self._released, self._admitted = max(self._released, event[1].t), _FIRST_FEW

    def _add_clock(self, event: Event) -> Clock:
        name, weight = event[0], ACOUSTIC_WEIGHT if isinstance(event[1], Range | Tof | Fix) else 1.0
        self._clocks[name] = Clock(name, self._ranks.get(name, len(self._ranks)), weight, name in self.late)
        return self._clocks[name]

    def push(self, events: list[Event], now: float) -> None:
        """Take what arrived together."""
        clocks, held, number, newest = self._clocks, self._held, self._arrivals, (NEVER, 0, math.inf)
        for event in events:
            clock, t = clocks.get(event[0]) or self._add_clock(event), event[1].t
            if clock.shift:
                event = self._shifted(clock, event, now)
                t = event[1].t
            if t == clock.last or clock.repeats:
                self._count_repeat(clock, t)
            if clock.heard_at != now:
                clock.interval, clock.heard_at = now - clock.heard_at, now
            number += 1
            clock.before, clock.last, clock.number = clock.last, t, number
            if not held or t > held[-1][0]:
                held.append((t, clock.rank, number, now, clock, event))
            else:
                insort(held, (t, clock.rank, number, now, clock, event))
            if t >= newest[0]:
                newest = t, clock.rank if t > newest[0] else max(clock.rank, newest[1]), math.inf
        if events:
            self._deadlines.append((now + self._delay, (newest[0], newest[1], number + 0.5)))
        self._arrivals = number
        for clock in clocks.values() if len(events) >= _FLOOD else ():
            clock.samples.clear()

    def _count_repeat(self, clock: Clock, t: float) -> None:
        clock.repeats = clock.repeats + 1 if t == clock.last else 0
        if clock.repeats == _STUCK:
            self._ledger.warn(f"{clock.name}: stuck stamp, the same on {_STUCK} messages in a row", f"t={t}")

    def _shifted(self, clock: Clock, event: Event, now: float) -> Event:
        """Unless the source has come back to the others' clock."""
        others, t = [one for one in self._clocks.values() if one is not clock and not one.doubt], event[1].t
        theirs = present(others, now, self._pace())
        if abs(t - theirs) < abs(t + clock.shift - theirs) / 2:
            self._ledger.warn(f"{clock.name}: its clock agrees with the others' again, and is no longer shifted")
            clock.shift = 0.0
        return event[0], replace(event[1], t=t + clock.shift)

    def next_deadline(self) -> float:
        return self._deadlines[0][0] if self._deadlines else math.inf

    def expire(self, now: float, ending: bool = False) -> None:
        """Release what has waited long enough, and with it all that is stamped earlier."""
        deadlines, clocks = self._deadlines, self._clocks.values()
        while deadlines and (ending or deadlines[0][0] <= now or len(self._held) > MAX_HELD):
            last = deadlines.popleft()[1]
            count = bisect_right(self._held, last)
            due, self._held = self._held[:count], self._held[count:]
            reached = majority([(min(one.last, one.before), one.weight) for one in clocks if one.is_active(now)], True)
            self._release(due, int(last[2]), reached, now)

    def _release(self, due: list[_Held], overdue: int, reached: float, now: float) -> None:
        """Messages up to the number `overdue` must go. A later one goes only if it has to precede one of those."""
        ahead, first = set(), bisect_right(due, (reached, math.inf))
        below = max(self._released, due[first - 1][0] if first else NEVER)
        for one in due[first:]:
            if self._is_ahead(one, below, now):
                ahead.add(one[2])
            else:
                below = max(below, one[0])
        is_first = self._released == NEVER and len(due) > 2 and due[1][2] not in ahead
        if is_first and due[0][0] < due[1][0] - MAX_JUMP and due[0][2] > due[1][2]:
            self._refuse_late(due.pop(0)[5], "backward stamp")
        if ahead:
            sound = [k for k, one in enumerate(due) if one[2] <= overdue and one[2] not in ahead]
            count = sound[-1] + 1 if sound else 0
            self._held = sorted([*(one for one in due[count:] if one[2] > overdue), *self._held])
            due = due[:count] + [one for one in due[count:] if one[2] <= overdue]
        shifts = {clock: clock.shift for clock in self._clocks.values()}
        for t, _, number, at, clock, event in due:
            if clock.shift != shifts[clock]:
                self._hold_shifted(clock, event, number, at, clock.shift - shifts[clock])
            elif number in ahead:
                self._refuse_ahead(clock, event, number, at)
            elif t == 0 and reached > _CLOCK_IS_SET:
                self._refuse_late(event, "zero stamp")
            elif t >= self._released or self._passes_behind(clock, event, number, at, now):
                if t > self._released:
                    if t > self._released + MAX_JUMP:
                        self._note_leap(t, at)
                    self._released, self._released_at = t, at
                if t >= clock.released:
                    clock.progress, clock.released = clock.released, t
                    if at != clock.released_at:
                        clock.released_at = at
                        clock.sample(at, t)
                clock.doubt, self._admitted = None, self._admitted + 1
                self.ready.append(event)

    def flush(self, now: float) -> None:
        """The stream has ended."""
        self.expire(now, ending=True)

    def _is_ahead(self, held: _Held, below: float, now: float) -> bool:
        (t, _, number, at, clock, _), clocks = held, self._clocks.values()
        if t <= self._released or is_by_the_wall_clock(t, at + self._epoch):
            return False
        if self._released > NEVER and t > below + _LONE_LEAP + (at - self._released_at):
            near = sum(abs(stamp - t) < _LONE_LEAP or stamp > t for one in clocks for stamp in (one.last, one.before))
            if near <= (t in (clock.last, clock.before)):
                return True
        return is_ahead(clock, clocks, (t, number, at), below, now, self._pace(), self._delay)

    def _note_leap(self, t: float, at: float) -> None:
        if self._released == 0 and t > _CLOCK_IS_SET:
            self._start_over(t, "zero stamp on the first messages: set the sender's clock before it sends")
        elif self._released > NEVER and t > self._released + MAX_JUMP + (at - self._released_at):
            self._ledger.warn("the clock jumped ahead", f"from t={self._released} to t={t}")

    def _start_over(self, t: float, why: str) -> None:
        """The stream began on a false clock. Nodes that have seen it must forget it."""
        self._ledger.warn(why)
        self.ready.append((RESTART, Tick(t)))
        self._released = NEVER
        for clock in self._clocks.values():
            clock.released = clock.progress = NEVER
            clock.samples.clear()

    def _doubt(self, clock: Clock, error: float, at: float, pace: float | None) -> Doubt:
        doubt = clock.doubt
        if doubt is None or abs(error - doubt.error) > _SAME_STEP * (pace or MAX_JUMP):
            doubt = clock.doubt = Doubt(error, at)
        else:
            doubt.error, doubt.count = error, doubt.count + 1
        return doubt

    def _refuse_ahead(self, clock: Clock, event: Event, number: int, at: float) -> None:
        """A source that keeps its lead, while the others keep their clock, is shifted onto theirs."""
        t, pace = event[1].t, self._pace()
        others = [one for one in self._clocks.values() if one is not clock]
        lead, jumped = t - present(others, at, pace), has_jumped(clock, t, at, pace)
        if jumped:  # its latency stays what it was
            lead = t - clock.released - (pace or 1.0) * (at - clock.released_at)
        doubt = self._doubt(clock, lead, at, pace)
        if others and not jumped and clock.released > t - lead > NEVER:
            self._retract(clock, t - lead)
        is_contradicted = any(one.heard_at > doubt.since and one.last < t - lead / 2 for one in others)
        if pace and doubt.count > 1 and is_contradicted and self._delay < lead < (math.inf if jumped else MAX_JUMP):
            self._shift(clock, -lead, f"its clock is {lead:.2f} s ahead of the others'")
            self._hold_shifted(clock, event, number, at, -lead)
        else:
            self._ledger.counts[f"{clock.name}.dropped"] += 1
            self._ledger.warn(f"{clock.name}: far-future stamp, dropped", f"t={t}, with the rest at {self._released}")

    def _retract(self, clock: Clock, t: float) -> None:
        """Some of a source's messages went out before it was known to be ahead. They must not make others late."""
        if self._released > t + MAX_JUMP and self._admitted < _FLOOD:
            self._start_over(t, "far-future stamp on the first messages")
        clock.released = clock.progress = NEVER
        clock.samples.clear()
        self._released = max(one.released for one in self._clocks.values())

    def _shift(self, clock: Clock, by: float, why: str) -> None:
        clock.shift, clock.last, clock.before, clock.doubt = clock.shift + by, clock.last + by, clock.before + by, None
        clock.samples.clear()
        self._ledger.warn(f"{clock.name}: {why}; its later stamps were shifted by {clock.shift:+.3f} s", urgent=True)
        own, self._held = (
            [one for one in self._held if one[4] is clock],
            [one for one in self._held if one[4] is not clock],
        )
        for _, _, number, at, _, event in own:
            self._hold_shifted(clock, event, number, at, by)

    def _hold_shifted(self, clock: Clock, event: Event, number: int, at: float, by: float) -> None:
        """It keeps its deadline."""
        t = event[1].t + by
        insort(self._held, (t, clock.rank, number, at, clock, (event[0], replace(event[1], t=t))))
        self._deadlines = deque(sorted([*self._deadlines, (at + self._delay, (t, clock.rank, number + 0.5))]))

    def _passes_behind(self, clock: Clock, event: Event, number: int, at: float, now: float) -> bool:
        """Whether to release a message that is stamped before one that has gone out. If not, it is dealt with here."""
        t, clocks = event[1].t, self._clocks.values()
        if t > clock.released:
            clock.sample(at, t)
        pace = self._pace()
        is_on_time = present(clocks, at, pace) <= furthest(t, 0.0, pace or 1.0)
        is_backward = t < clock.progress - self._delay
        if t == 0 or clock.repeats >= _REPEATED:
            self._refuse_late(event, "stuck stamp" if t else "zero stamp")
        elif self._admitted < _FIRST_FEW and t < self._released - MAX_JUMP and self._outvotes_the_first(t):
            self._start_over(t, "far-future stamp on the first messages")
            return True
        elif is_backward and not self._is_overtaken(clock, t, is_on_time, now):
            self._step_back(clock, event, number, at, pace)
        elif (clock.takes_late and t >= self._released - MAX_LATENESS) or self._is_led(clock, t, at, pace):
            self._ledger.counts[f"{clock.name}.out of order"] += 1
            return True
        else:
            self._refuse_late(event, "late")
        return False

    def _is_led(self, clock: Clock, t: float, at: float, pace: float | None) -> bool:
        """Whether the newest stamp so far came from a clock that is ahead, which is not this source's fault."""
        if clock.released > t and not NEVER < clock.progress <= t:
            return False
        if abs(self._released - self._released_at - self._epoch) <= self._delay:
            return False
        clocks = [one for one in self._clocks.values() if one.is_active(at) or one.released > t]
        limit = t + self._delay * (pace or 1.0)
        sound = [one for one in clocks if one is clock or one.last + (pace or 1.0) * (at - one.heard_at) <= limit]
        leading = [one for one in clocks if one not in sound and not one.doubt]
        margin = sum(one.weight for one in sound) - sum(one.weight for one in leading)
        return margin > 1e-9 or (margin > -1e-9 and is_faster(sound, leading))

    def _is_overtaken(self, clock: Clock, t: float, is_on_time: bool, now: float) -> bool:
        """Replies from several beacons share a topic, and each has its own delay. A motion sensor's never do."""
        has_reference = any(one.weight >= 1 and one.is_active(now) for one in self._clocks.values())
        is_recent = t >= self._released - MAX_LATENESS
        return clock.weight < 1 and clock.takes_late and is_recent and not (has_reference and is_on_time)

    def _outvotes_the_first(self, t: float) -> bool:
        stamps = [(stamp, one.weight) for one in self._clocks.values() for stamp in (one.last, one.before)]
        near = [weight for stamp, weight in stamps if abs(stamp - t) < self._released - t - MAX_JUMP / 2]
        return len(near) > 1 and sum(near) > sum(weight for stamp, weight in stamps if stamp >= self._released)

    def _step_back(self, clock: Clock, event: Event, number: int, at: float, pace: float | None) -> None:
        t = event[1].t
        step = clock.released + (pace or 1.0) * (at - clock.released_at) - t
        doubt = self._doubt(clock, step, at, pace)
        if t >= clock.progress - _STEP_BACK or doubt.count < _WITNESSES or at - doubt.since < _PATIENCE:
            self._refuse_late(event, "backward stamp")
            return
        # Sources that stepped together must stay together.
        same = _SAME_STEP * (pace or _STEP_BACK)
        shared = [
            one.shift - clock.shift for one in self._clocks.values() if abs(one.shift - clock.shift - step) < same
        ]
        by = shared[0] if shared else step
        self._shift(clock, by, "the clock stepped back")
        self._hold_shifted(clock, event, number, at, by)

    def _refuse_late(self, event: Event, kind: str) -> None:
        self._ledger.counts[f"{event[0]}.late"] += 1
        remedy = "; raise max_delay, or check that the senders share a clock" if kind == "late" else ""
        self._ledger.warn(f"{event[0]}: {kind}, dropped{remedy}", f"t={event[1].t}, with the rest at {self._released}")
