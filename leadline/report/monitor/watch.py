"""One run under the monitor's eye. Nothing here waits for a browser, or changes what the graph does."""

import math
import secrets
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any

from leadline.graphs.stopwatch import Stopwatch
from leadline.replay.pace import Pace
from leadline.replay.run import Run
from leadline.report.monitor.scene import LiveScene
from leadline.report.sections import sections
from leadline.streams.messages import Event

_TICK = 0.125  # s
_TIMED = 32  # messages after each tick
_LOOK_EVERY, _LOOKING_SHARE = 0.25, 0.01
_MOST_LINES = 30  # of diagnoses, and of warnings
_RATE_OVER = 5.0  # s of wall time
_STALE_INTERVALS, _LEAST_STALE = 5.0, 2.0


class Watch:
    def __init__(
        self, run: Run, pace: Pace | None, span: tuple[float, float] | None, waiting: Callable[[], int]
    ) -> None:
        """With no `pace` the run is live, and `waiting` counts the messages that are not yet admitted."""
        self._run, self.pace, self._span, self._waiting = run, pace, span, waiting
        self._scene, self._stopwatch = LiveScene(run.runtime), Stopwatch(run.runtime)
        self._first: dict[str, float] = {}
        self._last: dict[str, float] = {}
        self._heard_at, self._look_due = time.monotonic(), 0.0
        self._backlogs: dict[str, int] = {}
        self._past: deque[tuple[float, float | None, dict[str, int]]] = deque(maxlen=1000)
        self.asked_at = -math.inf
        self.status, self._name = "running", secrets.token_hex(4)

    def passing(self, events: Iterable[Event]) -> Iterator[Event]:
        last, clock, due, timed = self._last, time.monotonic, 0.0, 0
        for event in events:
            if event[0] not in last:
                self._first[event[0]] = event[1].t
            last[event[0]] = event[1].t
            self._heard_at = now = clock()
            if now >= due:
                due, timed = now + _TICK, _TIMED
                self.tick()
                self._stopwatch.start()
            elif (timed := timed - 1) == 0:
                self._stopwatch.stop()
            yield event
        self._stopwatch.stop()

    def tick(self) -> None:
        """On the graph's thread, between messages: ask the nodes what they believe, if anyone is looking."""
        now = time.monotonic()
        if now >= self._look_due and now - self.asked_at < 2.0:
            with suppress(Exception):  # a picture is never worth a dive
                self._scene.beliefs, self._backlogs = self._run.runtime.glimpse()
                self._scene.relate_to_earth()
            self._look_due = now + max(_LOOK_EVERY, (time.monotonic() - now) / _LOOKING_SHARE)

    def state(self, have: dict[str, Any]) -> dict[str, Any]:
        status, now, last = self.status, time.monotonic(), dict(self._last)
        t = max(last.values(), default=None)
        have = have if have.get("run") == self._name else {}
        summary = self._run.progress()
        counts = {f"input {name}": one["admitted"] for name, one in summary["inputs"].items()}
        counts |= {f"node {name}": one["in"] for name, one in summary["nodes"].items()}
        rates = self._rates(now, t, counts)
        silence = now - self._heard_at if self.pace is None and status == "running" else 0.0
        rows = [
            {"role": "input", "name": name, "messages": one["admitted"], "dropped": one["dropped"] + one["late"]}
            | self._freshness(name, one["admitted"], last, (t or 0.0) + silence)
            for name, one in summary["inputs"].items()
        ]
        for name, one in summary["nodes"].items():
            timed = self._stopwatch.messages[name]
            cost = self._stopwatch.seconds[name] / timed if timed else None
            lost = {"dropped": one["dropped"] + one["late"], "rejected": one["rejected"]}
            rows.append(
                {
                    "role": "node",
                    "name": name,
                    "messages": one["in"],
                    "cost": cost,
                    "queue": self._backlogs.get(name) if status == "running" else 0,
                    **lost,
                }
            )
        diagnoses = summary["diagnoses"][:_MOST_LINES]
        warnings = [text.encode(errors="replace").decode() for text in summary["warnings"][-_MOST_LINES:]]
        return self._scene.state(have, status != "running") | {
            "graph": self._run.plan.name,
            "run": self._name,
            "status": status,
            "t": t,
            "began": min(dict(self._first).values(), default=None),
            "span": self._span,
            "pace": self.pace and {"speed": self.pace.speed, "paused": self.pace.paused},
            "silence": silence,
            "waiting": self._waiting(),
            "rows": [row | {"rate": rates.get(f"{row['role']} {row['name']}")} for row in rows],
            "diagnoses": diagnoses,
            "warnings": warnings,
            "sections": sections(self._run, diagnoses, warnings, has_ended=status != "running"),
        }

    def _rates(self, now: float, t: float | None, counts: dict[str, int]) -> dict[str, float]:
        """Messages a second of late: by the wall clock if live, and else by the log's."""
        clock = now if self.pace is None else t
        if clock is not None and not (self._past and self._past[-1][1] == clock):
            self._past.append((now, clock, counts))
        past = list(self._past)
        _, then, before = next(
            (one for one in past[:-1] if now - one[0] <= _RATE_OVER), past[-2] if past[1:] else (0, None, {})
        )
        if clock is None or then is None or clock <= then:
            began = min(dict(self._first).values(), default=0.0)
            return {key: count / (t - began) for key, count in counts.items()} if t and t > began else {}
        return {key: (count - before[key]) / (clock - then) for key, count in counts.items()}

    def _freshness(self, name: str, count: int, last: dict[str, float], now: float) -> dict[str, Any]:
        if name not in last:
            return {"silent": not self._run.plan.inputs[name].optional}
        age, usual = now - last[name], (last[name] - self._first[name]) / max(count - 1, 1)
        return {"age": age, "stale": count > 2 and age > max(_STALE_INTERVALS * usual, _LEAST_STALE)}
