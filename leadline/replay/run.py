"""One run of a graph, from the first message to the output folder. It does not know where messages come from."""

import contextlib
import io
import json
import time
import traceback
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import IO, Any

from leadline.errors import LeadlineError
from leadline.graphs.plan import Plan, Source
from leadline.graphs.runtime import Runtime
from leadline.operators.contract import Component, Ledger
from leadline.operators.parameters import parameters_of
from leadline.replay.cells import row_writer
from leadline.replay.result import Result
from leadline.streams.messages import Event
from leadline.version import __version__

SUMMARY_VERSION = 1
_MOSTLY = 0.7
_FEW = 20


class Run:
    """Outputs stream into CSV files in `out`, or without one into memory."""

    def __init__(
        self, plan: Plan, out: Path | None, feed: Ledger, on_warning: Callable[[str], None] | None = None
    ) -> None:
        self.plan, self.out, self._feed = plan, out, feed
        self.span: tuple[float, float] | None = None
        self.error: BaseException | None = None
        self._files: dict[str, IO[bytes]] = {}
        self._timings: dict[str, float] = {}
        self._clock = time.perf_counter()
        try:
            if out:
                out.mkdir(parents=True, exist_ok=True)
            for name in plan.outputs:
                self._files[name] = (out / f"{name}.csv").open("wb") if out else io.BytesIO()
        except OSError as error:
            raise LeadlineError(
                f"cannot write to {error.filename}: {error.strerror}; choose another output folder"
            ) from None
        sinks = {name: row_writer(kind, self._files[name].write) for name, kind in plan.output_types.items()}
        self.runtime = Runtime(plan, sinks, on_warning)
        self._lap("start")

    def _lap(self, phase: str) -> None:
        now = time.perf_counter()
        self._timings[phase], self._clock = round(now - self._clock, 3), now

    def feed(self, events: Iterable[Event]) -> None:
        """Admit messages until they end or something fails. The failure is kept in `error`."""
        admit, first, t = self.runtime.admit, None, 0.0
        try:
            for event in events:
                t = event[1].t
                if first is None:
                    first = t
                admit(event)
        except (Exception, KeyboardInterrupt) as error:
            self.error = error
        self.span = None if first is None else (first, t)
        self._lap("messages")

    def close(self, source: str) -> Result:
        """End the streams, and write what there is."""
        self.runtime.finish()
        self.error = self.error or self.runtime.failure
        tables: dict[str, Path | bytes] = {}
        for name, file in self._files.items():
            tables[name] = file.getvalue() if isinstance(file, io.BytesIO) else Path(file.name)
            try:
                file.close()
            except OSError as error:
                self.error = self.error or error
        self._lap("finish")
        summary = self._summary(source)
        if self.out:
            with contextlib.suppress(OSError) if self.error else contextlib.nullcontext():
                (self.out / "summary.json").write_text(json.dumps(summary, indent=2, default=str) + "\n", "utf-8")
        return Result(self.plan, tables, summary)

    def _summary(self, source: str) -> dict[str, Any]:
        plan, nodes = self.plan, self.runtime.accounts()
        inputs = {
            name: {"admitted": self.runtime.sent(Source("", name)), "late": 0, "dropped": 0} for name in plan.inputs
        }
        other = {}
        for key, count in sorted(self._feed.counts.items()):
            topic, _, what = key.partition(".")
            if topic in inputs:
                inputs[topic][what] = count
            else:
                other[key] = count
        for name, account in nodes.items():
            account["parameters"] = _parameters(plan.nodes[name].operator)
        return {
            "leadline_summary": SUMMARY_VERSION,
            "version": __version__,
            "graph": plan.name,
            "source": source,
            "status": "interrupted" if isinstance(self.error, KeyboardInterrupt) else "failed" if self.error else "ok",
            "error": str(self.error) if self.error else None,
            "traceback": traceback.format_exception(self.error.__cause__)
            if self.error and self.error.__cause__
            else None,
            "seed": plan.seed,
            "parameters": plan.params,
            "settings": plan.settings,
            "span": self.span,
            "timings": self._timings,
            "inputs": inputs,
            "feed": other,
            "nodes": nodes,
            "outputs": {name: self.runtime.sent(port) for name, port in plan.outputs.items()},
            "warnings": self._warnings(inputs, nodes),
        }

    def _warnings(self, inputs: dict[str, dict[str, int]], nodes: dict[str, dict[str, Any]]) -> list[str]:
        warnings = _listed("", self._feed.warnings)
        for name, counts in inputs.items():
            if not counts["admitted"] and not self.plan.inputs[name].optional:
                warnings.append(f"input '{name}' never spoke")
            if lost := counts["dropped"] + counts["late"]:
                warnings.append(f"input '{name}': {lost} of {lost + counts['admitted']} messages were dropped or late")
        for name, account in nodes.items():
            warnings += _listed(f"{name}: ", account["warnings"])
            warnings += _mostly_refused(name, account)
        return warnings


def _listed(prefix: str, warnings: dict[str, int]) -> list[str]:
    return [f"{prefix}{text}" + (f" ({times} times)" if times > 1 else "") for text, times in warnings.items()]


def _mostly_refused(name: str, account: dict[str, Any]) -> list[str]:
    """A node or stage judges the messages of its first input."""
    warnings = []
    for key, count in account["counts"].items():
        stage, _, what = key.rpartition(".")
        port, received = next(((p, n) for p, n in account["inputs"].items() if p.startswith(stage)), ("", 0))
        if what in ("rejected", "late", "dropped") and _FEW <= _MOSTLY * received < count <= received:
            warnings.append(
                f"{name}: most of '{port}' was {what} ({count} of {received}); check that sensor and its units"
            )
    return warnings


def _parameters(component: Component) -> dict[str, Any]:
    own = {name: getattr(component, name) for name in parameters_of(type(component))}
    for label, stage in getattr(component, "stages", {}).items():
        own |= {f"{label}.{name}": value for name, value in _parameters(stage).items()}
    return own
