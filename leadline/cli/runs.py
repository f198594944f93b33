"""Commands that run graphs, and make and score logs."""

import json
import shutil
from pathlib import Path
from typing import Annotated

import typer

from leadline import api
from leadline.cli.options import End, GraphName, LogPath, Out, Report, Sets, Speed, Start, settings
from leadline.cli.terminal import progress_bar, say, show_table, showing_result
from leadline.errors import LeadlineError, suggest
from leadline.replay import evaluation
from leadline.simulation.scenarios import BEACON_DEPTH, SCENARIOS

# The scenario, the graph and its settings.
DEMOS = {
    "beacons": ("lbl", "beacon-slam", [f"beacon_depth={BEACON_DEPTH:g}"]),
    "walls": ("harbour", "wall-slam", []),
    "terrain": ("seabed", "terrain-nav", ["map={seabed}"]),
    "active": ("plain", "terrain-active-simulated", ["map={seabed}"]),
}
_DEMO_MARK = ".made-by-leadline-demo"


def replay(
    graph: GraphName,
    log: LogPath,
    out: Out = Path("run"),
    sets: Sets = None,
    speed: Speed = None,
    start: Start = None,
    end: End = None,
    report: Report = True,
) -> None:
    """Run a graph over a log, and write the output folder."""
    with showing_result(out) as show:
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
            )
        show(result)


def demo(
    name: Annotated[str, typer.Argument(help=f"One of: {', '.join(DEMOS)}.")] = "beacons", out: Out = Path("demo")
) -> None:
    """Simulate a dive, replay it, and compare the result with the truth."""
    if name not in DEMOS:
        raise LeadlineError(f"unknown demo '{name}': {suggest(name, DEMOS)}")
    scenario, graph, sets = DEMOS[name]
    dive = out / "dive"
    sets, truth = [one.format(seabed=dive / "truth" / "seabed.tif") for one in sets], dive / "truth"
    if (dive / _DEMO_MARK).exists():
        for folder in ("log", "truth"):
            shutil.rmtree(dive / folder, ignore_errors=True)
    say(f"Simulating: {SCENARIOS[scenario].__doc__}.")
    steered = name == "active"  # the graph flies the vehicle itself, and needs only the seabed and a clock
    api.simulate(scenario, dive, seed=1, duration=0.1 if steered else None)
    if steered:
        for file in [*(dive / "log").iterdir(), truth / "trajectory.csv"]:
            file.unlink()
        (dive / "log" / "clock.csv").write_text("t\n" + "".join(f"{n / 2}\n" for n in range(600)))
        truth = out / "truth.csv"
    (dive / _DEMO_MARK).touch()
    say(f"$ leadline replay {graph} {dive / 'log'} --out {out} " + " ".join(f"--set {one}" for one in sets), "dim")
    say("The first run compiles its kernels, which takes some seconds.\n", "dim")
    replay(graph, dive / "log", out, sets)
    on_map = "terrain" in graph
    track = out / "trajectory.csv" if on_map else out
    say(f"\n$ leadline evaluate {track} {truth}" + (" --no-align" if on_map else ""), "dim")
    evaluate(track, truth, align=not on_map)


def simulate(
    scenario: Annotated[str, typer.Argument(help=f"One of: {', '.join(SCENARIOS)}.")] = "lbl",
    out: Out = Path("dive"),
    seed: Annotated[int, typer.Option(help="Chooses the layout and the sensors' errors.")] = 0,
    duration: Annotated[float | None, typer.Option(help="Seconds. By default, the scenario's own.")] = None,
    false_ranges: Annotated[float, typer.Option(help="The share of ranges that are noise.")] = 0.3,
) -> None:
    """Write a simulated dive to DIR/log, and its truth to DIR/truth."""
    counts = api.simulate(scenario, out, seed=seed, duration=duration, false_ranges=false_ranges)
    rows = ", ".join(
        f"{count:,} {topic}" for topic, count in counts.items() if topic not in ("truth", "beacons", "walls")
    )
    say(f"Wrote {out / 'log'} ({rows}) and {out / 'truth'}")
    if "multibeam" in counts:
        say(f"To navigate by the seabed, replay terrain-nav with --set map={out / 'truth' / 'seabed.tif'}")
    if "depth" in counts and "beacons" in counts:
        say(f"The beacons lie {BEACON_DEPTH:g} m deep: replay with --set beacon_depth={BEACON_DEPTH:g}")


def evaluate(
    run: Annotated[Path, typer.Argument(help="An output folder, or one CSV file with t, north and east.")],
    reference: Annotated[
        Path, typer.Argument(help="Such a CSV file, or a folder with trajectory.csv and perhaps beacons.csv.")
    ],
    align: Annotated[bool, typer.Option(help="Take out the best rotation and shift first.")] = True,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Compare a run's tracks and beacons with a reference."""
    scores = evaluation.evaluate(run, reference, align=align)
    if as_json:
        print(json.dumps(scores, indent=2))
        return
    formats = {"rmse": ".2f", "mean": ".2f", "max": ".2f", "final": ".2f", "coverage": ".0%"}
    formats |= {} if align else {"outside_95": ".0%"}
    say("Errors in m" + (", after the best rotation and shift" if align else ""))
    rows = (
        [name, *(format(row[k], f) if k in row else "-" for k, f in formats.items())] for name, row in scores.items()
    )
    show_table(["", *formats], rows, 1)
