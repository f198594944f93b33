"""The functions behind the commands, for use from Python."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import reactivex
from reactivex import Observable

from leadline.errors import LeadlineError, LogError, suggest
from leadline.formats import exports
from leadline.formats.convert import convert_log
from leadline.formats.csv_log import write_csv_log
from leadline.formats.grids.grid_file import write_geotiff
from leadline.formats.mcap.writer import McapWriter
from leadline.formats.octree_file import export_geotiff, is_octree
from leadline.formats.record_log import NoMessagesError
from leadline.graphs.graph import Graph
from leadline.graphs.plan import Plan
from leadline.replay import player
from leadline.replay.corrections import given as given_corrections
from leadline.replay.inventory import inventory
from leadline.replay.log import Log, Paths, as_paths, open_log
from leadline.replay.pace import Pace
from leadline.replay.recorded import differences, settings_to_repeat
from leadline.replay.result import Result
from leadline.replay.run import Run
from leadline.report.monitor.server import Monitor
from leadline.report.page import write_report
from leadline.simulation.faults import check_fault, spoil
from leadline.simulation.flown import Flown
from leadline.simulation.node import MAX_DURATION
from leadline.simulation.scenarios import BEACON_DEPTH, SCENARIOS, SURVEY_SIGMA, usual_false_ranges
from leadline.streams.ledger import Ledger
from leadline.streams.messages import TOPICS, Event, Message
from leadline.streams.ordering import check_delays, delayed

Notice = Callable[[str], None]
Progress = Callable[[float], None]


def replay(
    graph: Graph | str | Path,
    log: Paths | Iterable[Event],
    *,
    out: str | Path | None = None,
    params: Mapping[str, object] | None = None,
    speed: float | None = None,
    start: float | str | None = None,
    end: float | str | None = None,
    report: bool = True,
    progress: Progress | None = None,
    monitor: Monitor | None = None,
    corrections: str | Sequence[str] = (),
) -> Result:
    """Run a graph over a log, a list of logs to merge, or over (input name, message) pairs in time order.

    With `out`, the output folder is written too, also if the run fails. `params` are as for `--set`, and
    `corrections` as for `--correct`.
    `progress` is called now and then with the share of the log that is done. If the run fails, the error has
    the results so far as its `result`.
    """
    graph = graph if isinstance(graph, Graph) else Graph.load(graph)
    plan = graph._plan(params)
    player.check_speed(speed)
    folder = None if out is None else Path(out)
    source = _source(log, plan, folder, given_corrections(corrections))
    if repeated := settings_to_repeat(source.about, plan):
        plan = graph._plan({**repeated, **(params or {})})
    for warning in differences(source.about, plan):
        source.ledger.warn(warning)
    bounds = player.window(source.span, start, end)
    events = player.play(source.events(), bounds, None if monitor else speed)
    if progress and source.span:
        events = _reporting(events, max(bounds[0], source.span[0]), min(bounds[1], source.span[1]), progress)
    run = Run(plan, folder, source.ledger)
    run.corrections = source.corrections.lines
    if monitor:
        watch = monitor._attach(run, pace := Pace(speed), source.span, lambda: 0)
        events = watch.passing(pace.paced(events, watch.tick))
    run.feed(events)
    return conclude(run.close(source.name), run, report, monitor)


def conclude(result: Result, run: Run, report: bool, monitor: Monitor | None) -> Result:
    """Write the report, and raise whatever ended the run early."""
    if monitor:
        monitor._end(run.status if run.error else "ended")
    if run.folder.path and report and not isinstance(run.error, OSError):
        write_report(result, run, run.folder.path / "report.html")
    if run.error:
        run.error.__dict__["result"] = result
        raise run.error
    return result


class _Events(Log):
    """Messages from the caller, as a log."""

    def __init__(self, events: Iterable[Event], plan: Plan, corrections: Sequence[tuple[str, str]]) -> None:
        super().__init__("<messages>", [], plan.input_types, Ledger("log"), corrections)
        self._events = events

    def _as_logged(self) -> Iterator[Event]:
        return iter(self._events)


def _source(given: Any, plan: Plan, out: Path | None, corrections: Sequence[tuple[str, str]]) -> Log:
    if not isinstance(given[0] if isinstance(given, list | tuple) and given else given, str | Path):
        return _Events(given, plan, corrections)
    paths, log = as_paths(given), open_log(given, plan.input_types, corrections)
    if not log.topics and (paths[0].is_dir() or (log.ledger.warnings and not log.about)):
        inside = f"; did you mean {paths[0] / 'log'}?" if (paths[0] / "log").is_dir() else ""
        files = ", ".join(name + ".csv" * paths[0].is_dir() for name in plan.inputs)
        why = "".join(f"\n{warning}" for warning in log.ledger.listed()[:4] if not inside)
        raise LogError(
            f"{log.name} has nothing for the graph {plan.name}, which reads {files or 'no input'}{inside}{why}"
        )
    if out and out.exists() and any(map(out.samefile, paths)):
        raise LeadlineError(f"{out} is the log itself: choose another output folder")
    return log


def _reporting(events: Iterable[Event], first: float, last: float, progress: Progress) -> Iterator[Event]:
    due, length = first, max(last - first, 1e-9)
    for event in events:
        if event[1].t >= due:
            progress((event[1].t - first) / length)
            due = event[1].t + length / 500
        yield event
    progress(1.0)


def read_log(
    log: Paths, topics: Mapping[str, type[Message]] | None = None, *, speed: float | None = None
) -> Observable[Event]:
    """A log as an observable of (topic, message) in event time. By default, every topic that it has."""
    player.check_speed(speed)
    source = open_log(log, topics)
    bounds = player.window(source.span, None, None)
    return reactivex.defer(lambda _: reactivex.from_iterable(player.play(source.events(), bounds, speed)))


def check_simulation(
    scenario: str, seed: int, duration: float | None, false_ranges: float | None, fault: str | None = None
) -> None:
    if scenario not in SCENARIOS:
        raise LeadlineError(f"unknown scenario '{scenario}': {suggest(scenario, SCENARIOS)}")
    if duration is not None and not 0 < duration <= MAX_DURATION:
        raise LeadlineError(f"the duration must be above 0 and at most {MAX_DURATION:.0f} s")
    if not 0 <= (false_ranges or 0) <= 1 or seed < 0:
        raise LeadlineError("the share of false ranges must be from 0 to 1, and the seed from 0 up")
    if fault is not None:
        check_fault(scenario, fault, duration)


def simulate(
    scenario: str,
    out: str | Path,
    *,
    seed: int = 0,
    duration: float | None = None,
    false_ranges: float | None = None,
    fault: str | None = None,
    delays: Mapping[str, float] | None = None,
) -> dict[str, int]:
    """Write a simulated dive to `out`/log, and its truth to `out`/truth. Gives the number of rows of each topic.

    A `fault` spoils the log, and is described in truth/fault.json. Surveyed beacons go to `out`/given/beacons.csv.
    With `delays`, in seconds by topic, `out`/delayed.mcap holds the log in the order in which it would arrive.
    """
    check_simulation(scenario, seed, duration, false_ranges, fault)
    check_delays(delays or {}, TOPICS)
    share = usual_false_ranges(scenario) if false_ranges is None else false_ranges
    dive = SCENARIOS[scenario](np.random.default_rng(seed), share)
    log, truth, given = Path(out) / "log", Path(out) / "truth", Path(out) / "given"
    for folder in (log, truth, given) if dive.surveyed else (log, truth):
        if folder.exists():
            raise LeadlineError(f"{folder} exists, and a log is never overwritten: remove it, or choose another folder")
    paths = {topic: log / f"{topic}.csv" for topic in (*TOPICS, "pose_a", "pose_b")}
    paths |= {"truth": truth / "trajectory.csv", "beacons": truth / "beacons.csv", "walls": truth / "walls.csv"}
    if fault is None:
        counts, surveyed = write_csv_log(dive.until(duration or dive.duration), paths), dive.surveyed
    else:
        flown = Flown(dive, duration or dive.duration)
        made = spoil(flown, scenario, fault, seed)
        counts, surveyed = write_csv_log(flown.events(), paths), flown.surveyed
        (truth / "fault.json").write_bytes(msgspec.json.format(msgspec.json.encode(made)) + b"\n")
    if surveyed:
        rows = (f"{name},{b.real:.3f},{b.imag:.3f},{BEACON_DEPTH},{SURVEY_SIGMA}\n" for name, b in surveyed.items())
        given.mkdir()
        (given / "beacons.csv").write_text("beacon,north,east,depth,sigma\n" + "".join(rows))
    if dive.seabed:
        write_geotiff(truth / "seabed.tif", dive.seabed, dive.crs)
    if delays:
        writer = McapWriter(Path(out) / "delayed.mcap", {"order": "admitted"})
        with writer.file:
            for event in delayed(open_log(log, None).events(), delays):
                writer.write(event)
            writer.finish()
    return counts


def convert(source: Paths, dest: str | Path, *, json: bool = False, on_warning: Notice | None = None) -> dict[str, int]:
    """Write a log as a new folder of CSV, or FILE.mcap. With `json`, Foxglove and Lichtblick can open that.

    A map.octree is written as FILE.tif, and a run's results as FILE.geojson, FILE.kml, FILE.gpx or FILE.tum.
    Gives the number of rows of each topic, or of cells.
    """
    first, *others = as_paths(source)
    if Path(dest).suffix.lower() in exports.SUFFIXES:
        if others:
            raise LeadlineError(f"{dest} is made from one output folder or table, not from several")
        return exports.export(first, Path(dest))
    if first.is_file() and is_octree(first) and not others:
        return {"cells": export_geotiff(first, Path(dest))}
    log = open_log(source, None)
    try:
        counts = convert_log(log, Path(dest), json)
    finally:
        log.ledger.tell(on_warning)
    return counts


def info(log: Paths) -> dict[str, Any]:
    """A log's topics with their rates and gaps, and for a recording the run that made it."""
    try:
        return inventory(open_log(log, None))
    except NoMessagesError as error:
        return {"topics": {}, "recorded": {}, "counts": {}, "warnings": [str(error)]}
