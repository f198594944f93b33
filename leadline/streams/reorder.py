"""Putting live messages into event-time order, and keeping bad stamps from spoiling it."""

import math
from bisect import bisect_right
from collections import deque
from collections.abc import Iterable
from heapq import heappop, heappush
from statistics import median_high

from msgspec.structs import replace

from leadline.streams.ledger import Ledger
from leadline.streams.messages import RESTART, Event, Tick

MAX_HELD = 30_000
MAX_JUMP = 60.0  # s by which a stamp may outrun the wall clock and be believed at once
_MAX_LEAD = 5.0  # s by which one sensor may run ahead of the rest
_STEP_BACK = 10.0  # s; after a smaller step, waiting costs less than shifting every later stamp
_PATIENCE = 5.0  # s of wall time in which the other topics can contradict a change of clock
_WITNESSES = 8
_STUCK = 50
_NEVER = -math.inf

_Held = tuple[float, int, int, Event]
"""Time, the topic's rank, the number of arrival, and the event."""


class _Topic:
    """`progress` moves when two stamps in a row say so, so that one wild stamp cannot move it."""

    __slots__ = ("last", "progress", "rank", "repeats")

    def __init__(self, rank: int) -> None:
        self.rank, self.repeats = rank, 0
        self.last = self.progress = _NEVER


class Reorderer:
    """Holds each message for `max_delay` of wall time, and releases messages in the order of their stamps.

    It has no clock of its own: callers pass `now`. Released events collect in `ready`.
    """

    def __init__(self, topics: Iterable[str], max_delay: float, ledger: Ledger) -> None:
        self._ranks = {topic: rank for rank, topic in enumerate(topics)}
        self._delay, self._ledger = max_delay, ledger
        self.ready: list[Event] = []
        self._topics: dict[str, _Topic] = {}
        self._heap: list[_Held] = []
        self._is_sorted = True
        self._deadlines: deque[tuple[float, float, list[_Held]]] = deque()
        self._recent: deque[float] = deque(maxlen=9)
        self._arrivals = 0
        self._released = self._newest = _NEVER
        self._newest_at = self._heard_at = self._ahead_since = self._offset = 0.0
        self._ahead: list[Event] = []
        self._behind: list[Event] = []

    @property
    def held(self) -> int:
        return len(self._heap)

    def push(self, events: Iterable[Event], now: float) -> None:
        """Take what arrived together. A run of messages in plain order, the usual case, is handled as one."""
        run: list[_Held] = []
        topics, newest, number, plain = self._topics, self._newest, self._arrivals, self._is_plain()
        for event in events:
            t, topic = event[1].t, topics.get(event[0])
            if plain and topic and newest < t <= newest + MAX_JUMP and topic.last <= newest:
                newest, number = t, number + 1
                topic.progress, topic.last, topic.repeats = topic.last, t, 0
                run.append((t, topic.rank, number, event))
            else:
                self._hold_run(run, now)
                self._push_with_care(event, now)
                run, newest, number, plain = [], self._newest, self._arrivals, self._is_plain()
        self._hold_run(run, now)

    def _is_plain(self) -> bool:
        return not (self._offset or self._ahead or self._behind)

    def _hold_run(self, run: list[_Held], now: float) -> None:
        if not run:
            return
        if run[0][0] > self._newest:  # later than all that is held, so the list stays a heap
            self._heap += run
        else:
            self._is_sorted = False
            for held in run:
                heappush(self._heap, held)
        self._deadlines.append((now + self._delay, now, run))
        self._recent.extend([held[0] for held in run[-9:]])
        self._arrivals, self._heard_at = run[-1][2], now
        if run[-1][0] > self._newest:
            self._newest, self._newest_at = run[-1][0], now

    def _hold(self, event: Event, now: float) -> None:
        self._hold_run([(event[1].t, self._topics[event[0]].rank, self._arrivals + 1, event)], now)

    def _push_with_care(self, event: Event, now: float) -> None:
        name, message = event
        if self._offset:
            event = name, (message := replace(message, t=message.t + self._offset))
        if name not in self._topics:
            self._topics[name] = _Topic(self._ranks.get(name, len(self._ranks)))
        t, topic = message.t, self._topics[name]
        topic.repeats = topic.repeats + 1 if t == topic.last else 0
        before, topic.last = topic.last, t
        if t < self._released or t < topic.progress - self._delay or t < self._newest - 1e5:
            self._late(event, topic, now)
        elif self._arrivals and t > self._newest + MAX_JUMP + (now - self._newest_at):
            self._too_early(event, now)
        else:
            if topic.repeats == _STUCK:
                self._ledger.warn(f"{name}: stuck stamp, the same on {_STUCK} messages in a row", f"t={t}")
            topic.progress = max(topic.progress, min(t, before))
            self._refuse_doubtful()
            self._hold(event, now)

    def expire(self, now: float) -> None:
        """Release what has waited long enough."""
        if self._ahead and now - self._ahead_since >= _PATIENCE and len(self._ahead) > 1:
            self._jump(now)
        deadlines, postponed = self._deadlines, []
        while deadlines and (deadlines[0][0] <= now or len(self._heap) > MAX_HELD):
            _, arrived, run = deadlines.popleft()
            waiting = []
            while run and (lead := self._lead(run[-1])) > 0:
                flowing = now - self._heard_at < max(self._delay, 0.05) and len(self._heap) <= MAX_HELD
                if flowing and now - arrived < _PATIENCE:
                    waiting.append(run.pop())
                elif flowing or lead > _MAX_LEAD:
                    self._withdraw(run.pop())
                else:
                    break
            if run:
                self._release_through(run[-1])
            if waiting:
                postponed.append((now + max(self._delay, 0.05), arrived, waiting[::-1]))
        deadlines.extend(postponed)

    def _lead(self, held: _Held) -> float:
        """How far a message is ahead of those that came after it. Releasing it would make their like late."""
        later = list(self._recent)[max(len(self._recent) - (self._arrivals - held[2]), 0) :]
        if len(later) < 2 or held[0] <= self._released:
            return 0.0
        return held[0] - median_high(later)

    def _release_through(self, last: _Held) -> None:
        heap = self._heap
        if not self._is_sorted and (len(heap) <= 64 or last[2] - heap[0][2] > len(heap) // 64):
            heap.sort()  # a sorted list is a heap too
            self._is_sorted = True
        if self._is_sorted:
            due = heap[: bisect_right(heap, last)]
            del heap[: len(due)]
        else:
            due = []
            while heap and heap[0] <= last:
                due.append(heappop(heap))
        if due:
            self._released = due[-1][0]
            self.ready += [held[3] for held in due]

    def _withdraw(self, held: _Held) -> None:
        self._heap.remove(held)
        self._heap.sort()
        self._is_sorted = True
        self._newest = max(self._released, max(self._heap)[0] if self._heap else _NEVER)
        self._topics[held[3][0]].progress = _NEVER
        self._refuse_future(held[3])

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
        alone = len(self._topics) == 1 and len(self._ahead) >= 3
        if alone or event[0] != self._ahead[0][0] or len(self._ahead) >= MAX_HELD // 3:
            self._jump(now)

    def _jump(self, now: float) -> None:
        events, self._ahead = self._ahead, []
        if self._newest == 0 and events[0][1].t > 1e5:
            self._start_over(events[0][1].t, "zero stamp on the first messages: set the sender's clock before it sends")
        else:
            self._ledger.warn("the clock jumped ahead", f"from t={self._newest} to t={events[0][1].t}")
        for event in events:
            self._hold(event, now)

    def _late(self, event: Event, topic: _Topic, now: float) -> None:
        t = event[1].t
        if t == 0:
            self._refuse_late(event, "zero stamp")
        elif topic.repeats >= 3:
            self._refuse_late(event, "stuck stamp")
        elif t >= self._newest - _STEP_BACK:
            self._refuse_late(event, "backward stamp" if t < topic.progress - self._delay else "late")
        else:
            self._behind.append(event)
            if len(self._behind) >= _WITNESSES and (self._arrivals < _WITNESSES or now - self._heard_at >= _PATIENCE):
                self._step_back(now)
            elif len(self._behind) > 4 * _WITNESSES:
                self._refuse_late(self._behind.pop(0), "backward stamp")

    def _step_back(self, now: float) -> None:
        """Nothing keeps to the old clock any more, so go on with the new one."""
        events, self._behind = self._behind, []
        times = [message.t for _, message in events]
        if self._arrivals < _WITNESSES:
            self._start_over(min(times), "far-future stamp on the first messages")
        else:
            shift = self._newest + max(now - self._newest_at - max(times), 1e-3 - min(times))
            self._offset += shift
            self._ledger.warn(f"the clock stepped back; later stamps were shifted by {self._offset:.3f} s", urgent=True)
            events = [(topic, replace(message, t=message.t + shift)) for topic, message in events]
        for event in events:
            self._hold(event, now)

    def _start_over(self, t: float, why: str) -> None:
        """The stream began on a false clock. Nodes that have seen it must forget it."""
        self._ledger.warn(why)
        for held in self._heap:
            self._ledger.counts[f"{held[3][0]}.dropped"] += 1
        if self._released > _NEVER:
            self.ready.append((RESTART, Tick(t)))
        for emptied in (self._heap, self._deadlines, self._recent):
            emptied.clear()
        self._released = self._newest = _NEVER
        for topic in self._topics.values():
            topic.last = topic.progress = _NEVER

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
        remedy = "; raise max_delay, or check that the senders share a clock" if kind == "late" else ""
        self._ledger.warn(f"{event[0]}: {kind}, dropped{remedy}", f"t={event[1].t}, with the rest at {self._newest}")
