"""A replay's speed, which another thread may change, pause and step."""

import math
import threading
import time
from collections.abc import Callable, Iterable, Iterator

from leadline.streams.messages import Event

_LONGEST_WAIT = 0.05  # s


class Pace:
    def __init__(self, speed: float | None, paused: bool = False) -> None:
        self.speed, self.paused = speed, paused
        self._origin: tuple[float, float] | None = None
        self._steps, self._until, self._t = 0, -math.inf, math.nan
        self._changed = threading.Event()

    def set(self, speed: float | None, paused: bool) -> None:
        self.speed, self.paused, self._origin = speed, paused, None
        self._changed.set()

    def step(self, seconds: float) -> None:
        """Pause after the next message, or if `seconds` is above 0 after that much of the log."""
        self._steps += 1
        self._until = self._t + seconds if seconds > 0 else -math.inf
        self.set(self.speed, True)

    def paced(self, events: Iterable[Event], waiting: Callable[[], object] = lambda: None) -> Iterator[Event]:
        """Each message is due at a fixed wall time, so that delays do not add up. It ends if `waiting` gives True."""
        for event in events:
            t = event[1].t
            while (self.paused or self.speed) and (wait := self._wait_for(t)) > 1e-3:
                if waiting():
                    return
                self._changed.wait(min(wait, _LONGEST_WAIT))
                self._changed.clear()
            self._t = t
            yield event

    def _wait_for(self, t: float) -> float:
        if self.paused:
            if not (self._steps or t <= self._until):
                return math.inf
            self._steps = max(self._steps - 1, 0)
            return 0.0
        origin = self._origin = self._origin or (time.monotonic(), t)
        return origin[0] + (t - origin[1]) / (self.speed or math.inf) - time.monotonic()
