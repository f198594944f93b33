"""Commands that run graphs, and make and score logs."""

import shutil
import tempfile
from pathlib import Path
from typing import Annotated

import typer

from leadline import api
from leadline.cli.options import (
    Corrects,
    Delays,
    End,
    GraphName,
    LogPaths,
    MonitorAt,
    Out,
    Report,
    Sets,
    Speed,
    Start,
    Watched,
    delays_of,
    monitoring,
    settings,
)
from leadline.cli.results import evaluate
from leadline.cli.terminal import note, progress_bar, say, show_table, showing_result
from leadline.errors import LeadlineError, suggest
from leadline.replay import evaluation
from leadline.simulation.faults import FAULTS
from leadline.simulation.scenarios import BEACON_DEPTH, SCENARIOS
from leadline.simulation.sensors import Interrogator

_SEABED = "map={dive}/truth/seabed.tif"
# The scenario, the graph and its settings. A graph that steers flies the vehicle itself.
DEMOS = {
    "beacons": ("lbl", "beacon-slam", [f"beacon_depth={BEACON_DEPTH:g}"]),
    "dive": ("dive", "fused-nav", []),
    "usbl": ("dive-usbl", "fused-nav", []),
    "walls": ("harbour", "wall-slam", []),
    "terrain": ("seabed", "terrain-nav", [_SEABED]),
    "fused": ("voyage", "fused-nav", [f"beacon_depth={BEACON_DEPTH:g}", _SEABED]),
    "active": ("plain", "terrain-active-simulated", [_SEABED]),
    "explore": ("straight", "beacon-explore-simulated", []),
}
_SEEDS = {"dive": 0}  # one on which the vehicle submerges, and has GPS only before and after
_DEMO_MARK = ".made-by-leadline-demo"


def replay(
    graph: GraphName,
    log: LogPaths,
    out: Out = Path("run"),
    sets: Sets = None,
    corrections: Corrects = None,
    speed: Speed = None,
    start: Start = None,
    end: End = None,
    report: Report = True,
    watched: Watched = False,
    monitor_at: MonitorAt = None,
    paused: Annotated[
        bool, typer.Option("--paused", help="With the monitor, and waiting for its Play button.")
    ] = False,
) -> None:
    """Run a graph over a log, and write the output folder."""
    with showing_result(out) as show, monitoring(watched, monitor_at, paused) as monitor:
        if monitor and speed is None and not paused:
            note("this runs flat out; to have time to look, add --speed 20 or --paused", "dim")
        with progress_bar("replaying") as progress:
            result = api.replay(
                graph,
                log,
                out=out,
                params=settings(sets),
                speed=speed,
                start=start,
                end=end,
                report=report,
                progress=progress,
                monitor=monitor,
                corrections=corrections or (),
            )
        show(result)


def demo(
    name: Annotated[str, typer.Argument(help=f"One of: {', '.join(DEMOS)}.")] = "beacons",
    out: Out = Path("demo"),
    watched: Annotated[bool, typer.Option("--monitor", help="Watch it in a browser, at 20 times real time.")] = False,
) -> None:
    """Simulate a dive, replay it, and compare the result with the truth."""
    if name not in DEMOS:
        raise LeadlineError(f"unknown demo '{name}': {suggest(name, DEMOS)}")
    scenario, graph, sets = DEMOS[name]
    dive = out / "dive"
    sets, truth, steers = [one.format(dive=dive) for one in sets], dive / "truth", graph.endswith("-simulated")
    if (dive / _DEMO_MARK).exists():
        for folder in ("log", "truth"):
            shutil.rmtree(dive / folder, ignore_errors=True)
    say(f"Simulating: {SCENARIOS[scenario].__doc__}.")
    api.simulate(scenario, dive, seed=_SEEDS.get(name, 1), duration=0.1 if steers else None)
    (dive / _DEMO_MARK).touch()
    if steers:
        for file in list(dive.glob("log/*.csv")) + list(truth.glob("*.csv")):
            file.unlink()
        (dive / "log" / "clock.csv").write_text("t\n" + "".join(f"{n / 4}\n" for n in range(1200)))
        truth = out / "truth.csv"
    say(f"$ leadline replay {graph} {dive / 'log'} --out {out} " + " ".join(f"--set {one}" for one in sets), "dim")
    say("The first run compiles its kernels, which takes some seconds.\n", "dim")
    replay(graph, [dive / "log"], out, sets, speed=20.0 if watched else None, watched=watched)
    on_map = graph.startswith(("terrain", "fused"))
    track = out / "trajectory.csv" if on_map or steers else out
    if scenario.startswith("dive"):
        track = out / "smoothed.csv"
    if name == "fused":
        _compare_aids(dive, out, sets)
        return
    say(f"\n$ leadline evaluate {track} {truth}" + (" --no-align" if on_map else ""), "dim")
    evaluate(str(track), [truth], align=not on_map)


def _compare_aids(dive: Path, out: Path, sets: list[str]) -> None:
    say(
        "\nThe same graph with one aid at a time. Each has the GPS fixes of the first ten seconds. Errors "
        "in m, with no fit:"
    )
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        for label, aids in (
            ("GPS", []),
            ("walls", ["sonar"]),
            ("beacons", ["range"]),
            ("seabed", ["multibeam"]),
            ("all", None),
        ):
            if aids is not None:
                log = [dive / "log" / f"{topic}.csv" for topic in ("attitude", "depth", "dvl", "fix", *aids)]
                api.replay("fused-nav", log, out=scratch, params=settings(sets), report=False)
            scores = evaluation.evaluate(out if aids is None else scratch, dive / "truth", align=False)
            errors = scores["trajectory"]["rmse"], scores["trajectory"]["final"], scores["smoothed"]["rmse"]
            rows.append([label, *(f"{error:.2f}" for error in errors)])
    show_table(["aid", "causal RMS", "at the end", "smoothed RMS"], rows, 1)


def simulate(
    scenario: Annotated[str, typer.Argument(help=f"One of: {', '.join(SCENARIOS)}.")] = "lbl",
    out: Out = Path("dive"),
    seed: Annotated[int, typer.Option(help="Chooses the layout and the sensors' errors.")] = 0,
    duration: Annotated[float | None, typer.Option(help="Seconds. By default, the scenario's own.")] = None,
    false_ranges: Annotated[
        float | None, typer.Option(help="The share of ranges that are noise. By default 0.3, or 0.1 in dive-beacons.")
    ] = None,
    fault: Annotated[
        str | None, typer.Option(metavar="KIND", help=f"Spoil the log with one of: {', '.join(FAULTS)}; or any.")
    ] = None,
    delay: Delays = None,
) -> None:
    """Write a simulated dive to DIR/log, and its truth to DIR/truth."""
    counts = api.simulate(
        scenario, out, seed=seed, duration=duration, false_ranges=false_ranges, fault=fault, delays=delays_of(delay)
    )
    rows = ", ".join(
        f"{count:,} {topic}" for topic, count in counts.items() if topic not in ("truth", "beacons", "walls")
    )
    say(f"Wrote {out / 'log'} ({rows}) and {out / 'truth'}")
    if delay:
        say(f"CSV has no order of arrival, so the delayed log is {out / 'delayed.mcap'}")
    if fault is not None:
        say(f"The fault, and the diagnosis to expect, are in {out / 'truth' / 'fault.json'}")
    if "multibeam" in counts:
        say(f"To navigate by the seabed, replay terrain-nav with --set map={out / 'truth' / 'seabed.tif'}")
    if scenario == "dive-beacons":
        say(f"Replay beacon-tracking with --set beacons={out / 'given' / 'beacons.csv'}")
    elif "depth" in counts and "beacons" in counts:
        say(f"The beacons lie {BEACON_DEPTH:g} m deep: replay with --set beacon_depth={BEACON_DEPTH:g}")
    if "tof" in counts:
        say(f"They reply after {Interrogator.TURNAROUND:g} s: add --set turnaround={Interrogator.TURNAROUND:g}")
