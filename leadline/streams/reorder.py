"""Putting live messages into event-time order, and keeping bad stamps from spoiling it."""

import math
from bisect import bisect_left
from collections import deque
from collections.abc import Iterable
from heapq import heapify, heappop, heappush

from msgspec.structs import replace

from leadline.streams.ledger import Ledger
from leadline.streams.messages import RESTART, Event, Tick

MAX_HELD = 100_000
MAX_JUMP = 60.0  # s by which a stamp may outrun the wall clock and be believed at once
_WITNESSES = 8  # messages that show that the clock has stepped back
_LONE_JUMP_WAIT = 5.0  # s that one topic's jump waits for the others to contradict it
_STUCK = 50

_Held = tuple[float, int, int, Event]
"""Time, the topic's rank, the number of arrival, and the event."""


class Reorderer:
    """Holds each message until the stream has moved `max_delay` past it, or for that long by the wall clock.

    It has no clock of its own: callers pass `now`. Released events collect in `ready`.
    """

    def __init__(self, topics: Iterable[str], max_delay: float, ledger: Ledger) -> None:
        self._ranks = {topic: rank for rank, topic in enumerate(topics)}
        self._delay, self._ledger = max_delay, ledger
        self.ready: list[Event] = []
        self._heap: list[_Held] = []
        self._deadlines: deque[tuple[float, _Held]] = deque()
        self._last_out: tuple[float, int, int] | _Held = (-math.inf, 0, 0)
        self._arrivals = 0
        self._newest = self._previous = self._progress = -math.inf
        self._newest_at = 0.0
        self._stamps: dict[str, tuple[float, int]] = {}
        self._ahead: list[Event] = []
        self._ahead_since = 0.0
        self._behind: list[Event] = []
        self._offset = 0.0

    def push(self, events: Iterable[Event], now: float) -> None:
        """Take what arrived together. A run of messages in plain order, the usual case, is handled as one."""
        run: list[_Held] = []
        ranks, stamps, unranked = self._ranks, self._stamps, len(self._ranks)
        newest, number, plain = self._newest, self._arrivals, self._is_plain()
        for event in events:
            t = event[1].t
            if plain and newest < t <= newest + MAX_JUMP:
                newest, number, stamps[event[0]] = t, number + 1, (t, 0)
                run.append((t, ranks.get(event[0], unranked), number, event))
            else:
                self._hold_run(run, now)
                self._push_with_care(event, now)
                run, newest, number, plain = [], self._newest, self._arrivals, self._is_plain()
        self._hold_run(run, now)

    def _is_plain(self) -> bool:
        return not (self._offset or self._ahead or self._behind)

    def _hold_run(self, run: list[_Held], now: float) -> None:
        if len(run) < 16 or len(self._heap) > 8 * len(run):
            for held in run:
                self._hold(held[3], now)
            return
        heap = self._heap
        heap.sort()  # a sorted list is a heap too
        heap += run
        self._deadlines.extend((now + self._delay, held) for held in run[-2:])
        self._arrivals, self._progress, self._newest_at = run[-1][2], run[-2][0], now
        self._newest = self._previous = run[-1][0]
        if due := bisect_left(heap, (self._progress - self._delay,)):
            self._last_out = heap[due - 1]
            self.ready += [held[3] for held in heap[:due]]
            del heap[:due]

    def _push_with_care(self, event: Event, now: float) -> None:
        topic, message = event
        if self._offset:
            event = topic, (message := replace(message, t=message.t + self._offset))
        t = message.t
        before, repeats = self._stamps.get(topic) or (-math.inf, 0)
        repeats = repeats + 1 if t == before else 0
        self._stamps[topic] = t, repeats
        if t < self._last_out[0] or t < self._progress - MAX_JUMP:
            self._late(event, before, repeats, now)
        elif self._arrivals and t > self._newest + MAX_JUMP + (now - self._newest_at):
            self._too_early(event, now)
        else:
            if repeats == _STUCK:
                self._ledger.warn(f"{topic}: stuck stamp, the same on {_STUCK} messages in a row", f"t={t}")
            if self._ahead or self._behind:
                self._refuse_doubtful()
            self._hold(event, now)

    def _hold(self, event: Event, now: float) -> None:
        t, heap = event[1].t, self._heap
        self._arrivals += 1
        held = t, self._ranks.get(event[0], len(self._ranks)), self._arrivals, event
        heappush(heap, held)
        self._deadlines.append((now + self._delay, held))
        if t > self._newest:
            self._newest, self._newest_at = t, now
        # Time moves on when two messages in a row say so, so that one wild stamp cannot move it.
        self._progress, self._previous = max(self._progress, min(t, self._previous)), t
        passed = self._progress - self._delay
        while heap and (heap[0][0] < passed or len(heap) > MAX_HELD):
            self._release()

    def _release(self) -> None:
        self._last_out = held = heappop(self._heap)
        self.ready.append(held[3])

    def expire(self, now: float) -> None:
        """Release what has waited long enough."""
        if self._ahead and now - self._ahead_since >= _LONE_JUMP_WAIT and len(self._ahead) > 1:
            self._jump(now)
        deadlines, heap = self._deadlines, self._heap
        while deadlines and (not heap or deadlines[0][1] < heap[0] or deadlines[0][0] <= now):
            held = deadlines.popleft()[1]
            if not heap or held < heap[0]:
                continue
            if self._is_contradicted(held):
                heap.remove(held)
                heapify(heap)
                self._newest = self._progress
                self._refuse_future(held[3])
            while heap and heap[0] <= held and not self._is_contradicted(held):
                self._release()

    def _is_contradicted(self, held: _Held) -> bool:
        """Whether the messages that came after this one are all well before it."""
        return self._arrivals - held[2] >= 2 and held[0] > max(self._progress, self._previous) + max(
            1.0, 2 * self._delay
        )

    def next_deadline(self) -> float:
        return self._deadlines[0][0] if self._deadlines else math.inf

    def flush(self, now: float) -> None:
        """The stream has ended."""
        if len(self._ahead) > 1 or (self._ahead and self._ahead[0][1].t < self._newest + 3600):
            self._jump(now)
        self._refuse_doubtful()
        self.expire(math.inf)

    def _too_early(self, event: Event, now: float) -> None:
        """Hold a leap ahead until it is plain whether the whole stream has made it."""
        if self._ahead and not -MAX_JUMP < event[1].t - self._ahead[-1][1].t < 1e3 * MAX_JUMP:
            self._refuse_doubtful()
        if not self._ahead:
            self._ahead_since = now
        self._ahead.append(event)
        alone = len(self._stamps) == 1 and len(self._ahead) >= 3
        if alone or event[0] != self._ahead[0][0] or len(self._ahead) >= MAX_HELD // 10:
            self._jump(now)

    def _jump(self, now: float) -> None:
        events, self._ahead = self._ahead, []
        if self._newest == 0 and events[0][1].t > 1e5:
            self._start_over(events[0][1].t, "zero stamp on the first messages: set the sender's clock before it sends")
        else:
            self._ledger.warn("the clock jumped ahead", f"from t={self._newest} to t={events[0][1].t}")
        for event in events:
            self._hold(event, now)

    def _late(self, event: Event, before: float, repeats: int, now: float) -> None:
        t = event[1].t
        if t < self._newest - MAX_JUMP and t != 0 and not repeats:
            self._behind.append(event)
            if len(self._behind) >= _WITNESSES and self._has_stepped_back(now):
                return
            if len(self._behind) > 4 * _WITNESSES:
                self._refuse_late(self._behind.pop(0), "backward stamp")
        elif t == 0:
            self._refuse_late(event, "zero stamp")
        else:
            self._refuse_late(event, "stuck stamp" if repeats >= 3 else "backward stamp" if t < before else "late")

    def _has_stepped_back(self, now: float) -> bool:
        """If nothing keeps to the old clock any more, go on with the new one."""
        fresh = self._arrivals < _WITNESSES
        if not fresh and now - self._newest_at < _LONE_JUMP_WAIT:
            return False
        events, self._behind = self._behind, []
        first = min(message.t for _, message in events)
        if fresh:
            self._start_over(first, "far-future stamp on the first messages")
        else:
            shift = self._newest + (now - self._newest_at) - max(message.t for _, message in events)
            shift = max(shift, self._newest - first)
            self._offset += shift
            self._ledger.warn(f"the clock stepped back; later stamps were shifted by {self._offset:.3f} s", urgent=True)
            events = [(topic, replace(message, t=message.t + shift)) for topic, message in events]
        for event in events:
            self._hold(event, now)
        return True

    def _start_over(self, t: float, why: str) -> None:
        """The stream began on a false clock. Nodes that have seen it must forget it."""
        self._ledger.warn(why)
        for held in self._heap:
            self._ledger.counts[f"{held[3][0]}.dropped"] += 1
        if self._last_out[0] > -math.inf:
            self.ready.append((RESTART, Tick(t)))
        self._heap.clear()
        self._deadlines.clear()
        self._last_out = (-math.inf, 0, 0)
        self._newest = self._previous = self._progress = -math.inf

    def _refuse_doubtful(self) -> None:
        for event in self._ahead:
            self._refuse_future(event)
        for event in self._behind:
            self._refuse_late(event, "backward stamp")
        self._ahead, self._behind = [], []

    def _refuse_future(self, event: Event) -> None:
        self._ledger.counts[f"{event[0]}.dropped"] += 1
        self._ledger.warn(f"{event[0]}: far-future stamp, dropped", f"t={event[1].t}, with the rest at {self._newest}")

    def _refuse_late(self, event: Event, kind: str) -> None:
        self._ledger.counts[f"{event[0]}.late"] += 1
        remedy = "came after max_delay, dropped; raise it, or check the sender's clock" if kind == "late" else "dropped"
        self._ledger.warn(f"{event[0]}: {kind}, {remedy}", f"t={event[1].t}, with the rest at {self._newest}")
