"""Commands that look at and convert logs."""

import json
import os
import shlex
import subprocess
from pathlib import Path
from typing import Annotated, Any

import typer

from leadline import api
from leadline.cli.options import LogPaths
from leadline.cli.terminal import say, show_table, warn
from leadline.errors import LogError
from leadline.graphs.registry import bundled_graphs
from leadline.replay.advice import advise


def info(
    log: LogPaths,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print JSON, with a recording's graph and parameters.")
    ] = False,
) -> None:
    """List a log's topics, with their rates and gaps, and the command to run on it."""
    found = api.info(log)
    if not (found["topics"] or found["recorded"]):
        raise LogError("; ".join(found["warnings"][:3]) or "the log gave no message: it holds no topic")
    if as_json:
        print(json.dumps(found, indent=2))
        return
    rows = []
    for name, topic in found["topics"].items():
        first, spoke = topic["first"], topic["first"] is not None
        numbers = topic["last"] - first if spoke else None, topic["rate"], topic["gaps"], topic["longest_gap"]
        cells = ("-" if n is None else format(n, f) for n, f in zip(numbers, (",.1f", ".3g", ",", ".3g"), strict=True))
        rows.append((name, topic["type"], f"{topic['messages']:,}", f"{first:.2f}" if spoke else "-", *cells))
    show_table(("topic", "type", "messages", "first t", "for (s)", "Hz", "gaps", "longest (s)"), rows, 2)
    if "graph" in (run := found["recorded"]):
        sets = "".join(f" --set {name}={value}" for name, value in run.get("settings", {}).items())
        say(f"\nRecorded by Leadline {run.get('version')} running {run['graph']}{sets}, with seed {run.get('seed')}")
    if found["counts"]:
        say("\nSkipped: " + ", ".join(f"{count:,} {what.replace('.', ' ')}" for what, count in found["counts"].items()))
    for warning in found["warnings"]:
        warn(warning)
    _say_what_to_run(log, found)


def _say_what_to_run(log: list[Path], found: dict[str, Any]) -> None:
    graph, notes = advise([name for name, topic in found["topics"].items() if topic["messages"]])
    run = found["recorded"]
    if run.get("graph") in bundled_graphs():  # a log never chooses a graph file, which can name code
        graph, notes = run["graph"], []
        if any(not isinstance(value, int | float | None) for value in run.get("settings", {}).values()):
            notes.append("A replay repeats the recorded settings that are numbers: add the others, such as files.")
    say()
    for line in notes:
        say(line)
    if graph:
        out = "run-2" if any(path.resolve().is_relative_to(Path("run").resolve()) for path in log) else "run"
        paths = [f"./{path}" if str(path).startswith("-") else str(path) for path in log]
        words = ["leadline", "replay", graph, *paths, "--out", out]
        say("To run on this log:")
        say("  " + (subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)), "bold")


def convert(
    source: LogPaths,
    dest: Annotated[
        Path,
        typer.Argument(
            help="A new folder for CSV, or FILE.mcap; for results FILE.geojson, .kml, .gpx or .tum; for a map, .tif."
        ),
    ],
    as_json: Annotated[bool, typer.Option("--json", help="Write JSON channels, for Foxglove and Lichtblick.")] = False,
) -> None:
    """Convert logs to CSV or MCAP, a run's results to GeoJSON or TUM, or a map.octree to GeoTIFF."""
    counts = api.convert(source, dest, json=as_json, on_warning=warn)
    say(f"Wrote {dest}: " + (", ".join(f"{count:,} {topic}" for topic, count in counts.items()) or "no messages"))
