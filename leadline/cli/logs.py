"""Commands that look at and convert logs."""

import json
from pathlib import Path
from typing import Annotated

import typer

from leadline import api
from leadline.cli.options import LogPaths
from leadline.cli.terminal import say, show_table, warn


def info(
    log: LogPaths,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print JSON, with a recording's graph and parameters.")
    ] = False,
) -> None:
    """List a log's topics, with their rates and gaps."""
    found = api.info(log)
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


def convert(
    source: LogPaths,
    dest: Annotated[
        Path,
        typer.Argument(
            help="A new folder for CSV files, or FILE.mcap; for results FILE.geojson or FILE.tum; for a map FILE.tif."
        ),
    ],
    as_json: Annotated[bool, typer.Option("--json", help="Write JSON channels, for Foxglove and Lichtblick.")] = False,
) -> None:
    """Convert logs to CSV or MCAP, a run's results to GeoJSON or TUM, or a map.octree to GeoTIFF."""
    counts = api.convert(source, dest, json=as_json, on_warning=warn)
    say(f"Wrote {dest}: " + (", ".join(f"{count:,} {topic}" for topic, count in counts.items()) or "no messages"))
