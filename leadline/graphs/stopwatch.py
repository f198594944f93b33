"""Timing each node's own work. It can be switched on for short spells, since it slows light nodes down."""

import time
from collections import Counter
from collections.abc import Callable
from typing import Any

from leadline.graphs.runtime import Runtime

_ENOUGH = 200  # messages


class Stopwatch:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._wrapped: list[tuple[str, Any, str, Callable[..., None], Callable[..., None]]] = []
        self._inner = 0.0
        self.seconds: dict[str, float] = dict.fromkeys(runtime.plan.nodes, 0.0)
        self.messages = Counter(dict.fromkeys(runtime.plan.nodes, 0))

    def start(self) -> None:
        timed_already = {id(timed) for *_, timed in self._wrapped}
        for name, owner, attribute, is_message in self._runtime.entrances():
            if id(plain := getattr(owner, attribute)) not in timed_already:
                self._wrapped.append((name, owner, attribute, plain, timed := self._timed(name, plain, is_message)))
                setattr(owner, attribute, timed)

    def stop(self) -> None:
        """A node that is seldom called stays timed, since a short spell would miss it."""
        wrapped, self._wrapped = self._wrapped, []
        for name, owner, attribute, plain, timed in wrapped:
            if getattr(owner, attribute) is not timed:  # a node that was restarted has new handlers
                continue
            if self.messages[name] < _ENOUGH:
                self._wrapped.append((name, owner, attribute, plain, timed))
            else:
                setattr(owner, attribute, plain)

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
