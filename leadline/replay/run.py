"""One run of a graph, from the first message to the output folder. It does not know where messages come from."""

import os
import time
import traceback
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, cast

from threadpoolctl import threadpool_limits

from leadline.errors import GraphError, LeadlineError
from leadline.graphs.calibrations import as_corrections
from leadline.graphs.diagnoses import FILTERS, diagnoses
from leadline.graphs.plan import Plan, Source
from leadline.graphs.runtime import Runtime
from leadline.operators.contract import Handler
from leadline.replay.folder import OutputFolder, earlier_files
from leadline.replay.pulses import Pulses
from leadline.replay.result import Result
from leadline.streams.earth import PLACED
from leadline.streams.ledger import Ledger, listed
from leadline.streams.messages import Event, Message
from leadline.version import __version__

_MOSTLY = 0.7
_FEW = 20
_JUDGED_PORTS = ("tof", "range", "ping", "line", "beam", "message", "dvl")
"""What a node with several inputs refuses is the first of these that it has heard. The others only give context."""


class _NothingToFilterError(LeadlineError):
    """No message reached a filter, so the outputs hold no estimate."""


def _one_blas_thread() -> AbstractContextManager[object]:
    """More would sum long vectors in another order, so that results depended on the number of cores."""
    return cast(AbstractContextManager[object], threadpool_limits(1, "blas"))


def _spare_inputs(plan: Plan, out: Path) -> None:
    """Clearing the output folder must not take a map or a beacon file that this run is about to read."""
    doomed = {(out / name).resolve() for name in earlier_files(out)}
    for node in plan.nodes.values():
        for name, value in node.parameters().items():
            if isinstance(value, str) and value.isprintable() and Path(os.path.realpath(value)) in doomed:
                raise LeadlineError(
                    f"{value} is this run's `{name}`, and writing to {out} would replace it: choose "
                    "another output folder"
                )


class Run:
    """Outputs stream into CSV files in `out`, or without one into memory."""

    def __init__(
        self,
        plan: Plan,
        out: Path | None,
        feed: Ledger,
        on_warning: Callable[[str], None] | None = None,
        taps: Iterable[tuple[Source, Handler]] = (),
        live: bool = False,
        whole: Plan | None = None,
    ) -> None:
        """If `live`, a file that cannot be written does not stop the run. `plan` may be a part of `whole`."""
        self.plan, self._whole, self._feed = plan, whole or plan, feed
        self.corrections: list[str] = []
        self.others: list[Ledger] = []
        self.span: tuple[float, float] | None = None
        self.error: BaseException | None = None
        self._timings: dict[str, float] = {}
        self._clock = time.perf_counter()
        self._finished, self.linked = False, 0
        if out:
            _spare_inputs(plan, out)
        self.folder = OutputFolder(out, plan.output_types, feed.warn if live else None)
        sinks = [(plan.outputs[name], sink) for name, sink in self.folder.sinks.items()]
        self.runtime = Runtime(plan, [*sinks, *taps], on_warning)
        if isinstance(self.runtime.failure, GraphError):
            self.folder.close()
            raise self.runtime.failure
        self._lap("start")

    def _lap(self, phase: str) -> None:
        now = time.perf_counter()
        self._timings[phase], self._clock = round(now - self._clock, 3), now

    def feed(self, events: Iterable[Event]) -> None:
        """Admit messages until they end or something fails. The failure is kept in `error`."""
        pulses = Pulses(self.plan, self._feed)
        admit, feel, first, t = self.runtime.admit, pulses.feel, None, 0.0
        try:
            with _one_blas_thread():
                for event in events:
                    t = event[1].t
                    if first is None:
                        first = t
                    feel(event)
                    admit(event)
        except (Exception, KeyboardInterrupt) as error:
            self.error = error
        pulses.finish()
        self.span = None if first is None else (first, max(t, self.runtime.latest))
        self._lap("messages")

    def finish(self, last: Iterable[tuple[Source, Message]] = ()) -> None:
        """End the streams."""
        if not self._finished:
            self._finished = True
            with _one_blas_thread():
                self.runtime.finish(last)
            self.error = self.error or self.runtime.failure or self._starvation()

    def _starvation(self) -> LeadlineError | None:
        plan, sent = self.plan, self.runtime.sent
        filters = [node for node in plan.nodes.values() if isinstance(node.operator, FILTERS)]
        if not filters or any(sent(edge.source) for node in filters for edge in node.edges):
            return None
        inputs, accounts = self._counts()[0], self.runtime.accounts()
        spoke = [f"'{name}'" for name, counts in inputs.items() if counts["admitted"]]
        stops = [f"'{name}'" for name, one in accounts.items() if one["in"] and one["outputs"] and not one["out"]]
        if not plan.inputs:
            why = "the host before sent nothing for it. See that host's warnings"
        elif spoke and stops:
            why = f"nothing came out of node {', '.join(stops)}. See its counts and warnings, and check its parameters"
        elif spoke:
            why = f"only {', '.join(spoke)} spoke. Check the graph's wiring, and the names of the other topics"
        elif any(counts["dropped"] or counts["late"] for counts in inputs.values()):
            why = "every message was dropped or late. See the warnings, and check the columns, units and stamps"
        else:
            why = (
                f"no input spoke. Give messages on the topics {', '.join(plan.inputs)}, within any --from and --until; "
                "`leadline info` lists a log's topics, and `leadline echo` a feed's"
            )
        return _NothingToFilterError(f"no message reached the filter '{filters[0].name}': {why}")

    def diagnoses(self) -> list[dict[str, Any]]:
        """As they stand. Another thread may ask."""
        findings = self.runtime.findings()
        return diagnoses(self._whole, findings, self.runtime.sent) if findings else []

    def calibrations_as_corrections(self) -> list[str]:
        return as_corrections(self._whole, self.runtime.calibrations(), self.runtime.sent)

    def close(self, source: str) -> Result:
        """Write what there is."""
        self.finish()
        tables = self.folder.close()
        if self.plan.crs or self.runtime.is_on_earth:
            self.folder.write_features(
                name for name, kind in self.plan.output_types.items() if issubclass(kind, PLACED)
            )
        self.error = self.error or self.folder.error
        self._lap("finish")
        summary = self._summary(source)
        self.folder.write_summary(summary)
        self.error = self.error or self.folder.error
        return Result(self.plan, tables, summary)

    def _counts(self) -> tuple[dict[str, dict[str, int]], dict[str, int]]:
        """Of each input, and of all else about the feed."""
        inputs = {
            name: {"admitted": self.runtime.sent(Source("", name)), "late": 0, "dropped": 0}
            for name in self.plan.inputs
        }
        other = {}
        for key, count in sorted(dict(self._feed.counts).items()):
            topic, _, what = key.partition(".")
            if topic in inputs and what:
                inputs[topic][what] = count
            else:
                other[key] = count
        return inputs, other | {f"{one.name}: {key}": n for one in self.others for key, n in dict(one.counts).items()}

    def _feed_warnings(self) -> list[str]:
        return self._feed.listed() + [text for ledger in self.others for text in ledger.listed(f"{ledger.name}: ")]

    def progress(self) -> dict[str, Any]:
        """The summary's counts and warnings so far. Another thread may ask."""
        nodes, warnings = self.runtime.accounts(), self._feed_warnings()
        warnings += [text for name, account in nodes.items() for text in listed(f"{name}: ", account["warnings"])]
        return {
            "inputs": self._counts()[0],
            "nodes": nodes,
            "diagnoses": self.diagnoses(),
            "warnings": warnings + [str(self.error)] * bool(self.error),
        }

    @property
    def status(self) -> str:
        return "interrupted" if isinstance(self.error, KeyboardInterrupt) else "failed" if self.error else "ok"

    def _summary(self, source: str) -> dict[str, Any]:
        plan, nodes, (inputs, other) = self.plan, self.runtime.accounts(), self._counts()
        return {
            "version": __version__,
            "graph": plan.name,
            "source": source,
            "status": self.status,
            "error": str(self.error) if self.error else None,
            "traceback": traceback.format_exception(self.error.__cause__)
            if self.error and self.error.__cause__
            else None,
            "diagnoses": self.diagnoses(),
            "seed": plan.seed,
            "parameters": plan.params,
            "settings": plan.settings,
            "corrections": self.corrections,
            "messages": self.linked + sum(counts["admitted"] for counts in inputs.values()),
            "span": self.span,
            "timings": self._timings,
            "inputs": inputs,
            "feed": other,
            "nodes": nodes,
            "calibrations": self.runtime.calibrations(),
            "outputs": {name: self.runtime.sent(port) for name, port in plan.outputs.items()},
            "warnings": self._warnings(inputs, nodes),
        }

    def _warnings(self, inputs: dict[str, dict[str, int]], nodes: dict[str, dict[str, Any]]) -> list[str]:
        warnings = self._feed_warnings()
        cut_short = self.error and not isinstance(self.error, _NothingToFilterError)
        if cut_short and not any(counts["admitted"] > 1 for counts in inputs.values()):
            return warnings  # it failed at once, so silence says nothing about the sensors
        if inputs and self.span is None and all(one.optional for one in self.plan.inputs.values()):
            warnings.append("no input ever spoke")
        ranging = [name for name, one in self.plan.inputs.items() if one.optional and name in ("range", "tof")]
        needs_ranges = len(ranging) == 2 and "sonar" not in inputs  # either will do, and the graph has no other map
        if needs_ranges and not any(any(inputs.get(name, {}).values()) for name in ranging):
            warnings += [] if cut_short else ["input 'range' never spoke, nor did 'tof'"]
        for name, counts in inputs.items():
            if not any(counts.values()) and not cut_short and not self.plan.inputs[name].optional:
                warnings.append(f"input '{name}' never spoke")
            if lost := counts["dropped"] + counts["late"]:
                warnings.append(f"input '{name}': {lost} of {lost + counts['admitted']} messages were dropped or late")
        advice = "see the diagnoses" if self.runtime.findings() else "check its units, and what it is compared with"
        for name, account in nodes.items():
            warnings += listed(f"{name}: ", account["warnings"])
            warnings += [f"{name}: {text}; {advice}" for text in _mostly_refused(account)]
            own = not type(self.plan.nodes[name].operator).__module__.startswith("leadline.")
            if own and account["outputs"] and account["in"] >= _FEW and not (account["out"] or account["counts"]):
                warnings.append(f"{name}: emitted nothing; an operator sends with self.<output>.emit(message)")
        return warnings


def _mostly_refused(account: dict[str, Any]) -> list[str]:
    """A node counts what it refuses, but not from which input. So an input is named only where that is beyond doubt."""
    found, counts = [], account["counts"]
    for key, count in counts.items():
        stage, dot, what = key.rpartition(".")
        if what not in ("rejected", "late", "dropped"):
            continue
        heard = {port: n for port, n in account["inputs"].items() if n and (port + ".").startswith(stage + dot)}
        if len(heard) > 1 and what == "rejected":  # these may be any input's, and have diagnoses of their own
            count -= counts.get(f"{stage}{dot}copies", 0) + counts.get(f"{stage}{dot}frozen", 0)
        ports = list(heard) if len(heard) == 1 else [stage + dot + one for one in _JUDGED_PORTS if what != "late"]
        port = next((one for one in ports if one in heard and not (one == "dvl" and "odometry" in heard)), None)
        received = heard[port] if port else sum(heard.values())
        if _FEW <= _MOSTLY * received < count <= received:
            found.append(f"most of {repr(port) if port else 'its input'} was {what} ({count} of {received})")
    return found
