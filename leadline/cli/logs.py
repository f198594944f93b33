"""Commands that look at and convert logs."""

import json
from pathlib import Path
from typing import Annotated

import typer

from leadline import live
from leadline.cli.options import LogPath
from leadline.cli.terminal import say, show_table, warn


def info(
    log: LogPath,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print JSON, with a recording's graph and parameters.")
    ] = False,
) -> None:
    """List a log's topics, with their rates and gaps."""
    found = live.info(log)
    if as_json:
        print(json.dumps(found, indent=2))
        return
    formats = {"messages": ",", "first": ".2f", "last": ".2f", "rate": ".3g", "gaps": ",", "longest_gap": ".3g"}
    rows = (
        (
            name,
            topic["type"],
            *("-" if topic[key] is None else format(topic[key], spec) for key, spec in formats.items()),
        )
        for name, topic in found["topics"].items()
    )
    show_table(("topic", "type", "messages", "first t", "last t", "Hz", "gaps", "longest (s)"), rows, 2)
    if "graph" in (run := found["recorded"]):
        sets = "".join(f" --set {name}={value}" for name, value in run.get("settings", {}).items())
        say(f"\nRecorded by Leadline {run.get('version')} running {run['graph']}{sets}, with seed {run.get('seed')}")
    for warning in found["warnings"]:
        warn(warning)


def convert(
    source: LogPath,
    dest: Annotated[Path, typer.Argument(help="A new folder for CSV files, FILE.mcap, or for a map FILE.tif.")],
    as_json: Annotated[bool, typer.Option("--json", help="Write JSON channels, for Foxglove and Lichtblick.")] = False,
) -> None:
    """Convert a log to a folder of CSV files, or to MCAP; or a map.octree to GeoTIFF."""
    counts = live.convert(source, dest, json=as_json, on_warning=warn)
    say(f"Wrote {dest}: " + (", ".join(f"{count:,} {topic}" for topic, count in counts.items()) or "no messages"))
