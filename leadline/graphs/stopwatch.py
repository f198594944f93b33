"""Timing each node's own work. It can be switched on for short spells, since it slows light nodes down."""

import time
from collections import Counter
from collections.abc import Callable
from typing import Any

from leadline.graphs.runtime import Runtime


class Stopwatch:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._wrapped: list[tuple[Any, str, Callable[..., None], Callable[..., None]]] = []
        self._inner = 0.0
        self.seconds: dict[str, float] = dict.fromkeys(runtime.plan.nodes, 0.0)
        self.messages = Counter(dict.fromkeys(runtime.plan.nodes, 0))

    def start(self) -> None:
        if self._wrapped:
            return
        for name, owner, attribute, is_message in self._runtime.entrances():
            plain = getattr(owner, attribute)
            self._wrapped.append((owner, attribute, plain, timed := self._timed(name, plain, is_message)))
            setattr(owner, attribute, timed)

    def stop(self) -> None:
        for owner, attribute, plain, timed in self._wrapped:
            if getattr(owner, attribute) is timed:  # a node that was restarted has new handlers
                setattr(owner, attribute, plain)
        self._wrapped.clear()

    def _timed(self, name: str, plain: Callable[..., None], is_message: bool) -> Callable[..., None]:
        def timed(*message: Any) -> None:
            outer, self._inner, started = self._inner, 0.0, time.perf_counter()
            try:
                plain(*message)
            finally:
                spent = time.perf_counter() - started
                self.seconds[name] += spent - self._inner  # without the nodes that it called directly
                self.messages[name] += is_message
                self._inner = outer + spent

        return timed
