"""Watching each sensor's stamps for a late start, a silence, repeats and jumps of the clock."""

import math
from collections.abc import Hashable

from leadline.graphs.plan import Plan
from leadline.streams.estimates import Pose
from leadline.streams.ledger import Ledger
from leadline.streams.messages import MAX_LATENESS, RESTART, TOPICS, Event, Fix, Message, Range, Tof

_LISTED_PAUSES = 3
_SHORTEST_SILENCE = 30.0  # s
_MISSED = 20  # messages, at the sensor's usual rate
_STEADY: tuple[type[Message], ...] = (*TOPICS.values(), Pose)


def _channel(message: Message) -> Hashable:
    """Messages that differ in this may well share a stamp."""
    return tuple(getattr(message, name, None) for name in ("beacon", "vehicle", "reference"))


class _Pulse:
    def __init__(self, message: Message, delay: float) -> None:
        self.latest, self.delay, self.lateness = message, delay, 0.0
        self.first, self.count, self.excused = message.t, 1, -math.inf
        self.silent_after = self.first_silence = math.inf
        self.channels: tuple[float, set[Hashable]] = (math.nan, set())

    @property
    def patience(self) -> float:
        """The rate of the first few messages is a guess."""
        usual = (self.latest.t - self.first) / self.count
        return max(_SHORTEST_SILENCE * (1 if self.count >= 5 else 10), _MISSED * usual)

    def repeats(self, message: Message) -> bool:
        if self.channels[0] != message.t:
            self.channels = message.t, {_channel(self.latest)}
        seen, channel = self.channels[1], _channel(message)
        repeated = channel in seen
        seen.add(channel)
        return repeated


class Pulses:
    """It only warns, and reads time from the messages alone, so a replay warns as the live run did."""

    def __init__(self, plan: Plan, ledger: Ledger) -> None:
        self._watched = {
            name
            for name, kind in plan.input_types.items()
            if issubclass(kind, _STEADY) and not (issubclass(kind, Fix) and plan.inputs[name].optional)
        }  # GPS comes and goes with every dive
        self._ledger = ledger
        self._forget()

    def _forget(self) -> None:
        self._pulses: dict[str, _Pulse] = {}
        self._pauses = 0
        self._began, self._reviewed, self._due = math.inf, math.inf, -math.inf

    def feel(self, event: Event) -> None:
        topic, message = event
        t = message.t
        if t > self._due:
            self._review(t)
        if (pulse := self._pulses.get(topic)) is None:
            if topic in self._watched:
                self._pulses[topic] = _Pulse(message, t - self._began)
            elif topic == RESTART:
                self._forget()
            return
        if t <= pulse.latest.t:
            self._stalled(topic, pulse, message)
        pulse.latest = message
        pulse.count += 1
        if t < self._reviewed:
            pulse.lateness = min(self._reviewed - t, MAX_LATENESS)

    def _stalled(self, topic: str, pulse: _Pulse, message: Message) -> None:
        if message.t < pulse.latest.t - (MAX_LATENESS if isinstance(message, Range | Tof | Fix) else 1.0):
            self._ledger.warn(f"input '{topic}': its stamps went backwards; give messages in time order")
        elif message.t == pulse.latest.t and pulse.repeats(message):
            self._ledger.warn(f"input '{topic}': a stamp was repeated; if a message was logged twice, remove the copy")

    def _review(self, t: float) -> None:
        gap, pulses = t - self._reviewed, self._pulses
        if pulses and gap > min(pulse.patience for pulse in pulses.values()):
            text = f"no input spoke for {gap:.0f} s before t={t:.1f}: the clock jumped, or the log paused"
            self._pauses += 1
            self._ledger.warn(text if self._pauses <= _LISTED_PAUSES else "all inputs paused again, later on")
            self._began += gap
            for pulse in pulses.values():
                pulse.first, pulse.excused = pulse.first + gap, t
        for topic, pulse in pulses.items():
            last = pulse.latest.t
            if t - max(last + pulse.lateness, pulse.excused) > pulse.patience and pulse.silent_after != last:
                pulse.silent_after, pulse.first_silence = last, min(pulse.first_silence, last)
                self._ledger.warn(f"input '{topic}' fell silent, first at t={pulse.first_silence:.1f}")
        self._began, self._reviewed, self._due = min(self._began, t), t, t + 1.0

    def finish(self) -> None:
        for topic, pulse in self._pulses.items():
            if pulse.delay > pulse.patience:
                self._ledger.warn(f"input '{topic}' began {pulse.delay:.0f} s after the others")
