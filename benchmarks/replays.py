"""Whole processes, from start-up to the last file."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

from timing import CASES, LEADLINE, Row, process, ratio

import leadline

ROUNDS = 5


def log_of(case, scenario, scratch):
    if (CASES / case).is_dir():
        return CASES / case / "log", case
    leadline.simulate(scenario, scratch / scenario, false_ranges=0.0)
    return scratch / scenario / "log", f"a simulated {scenario}"


def against_real_time(work, target, scratch, *arguments):
    runs = [process(*LEADLINE, "replay", *arguments, "--out", scratch / "out") for _ in range(3)]
    first, last = json.loads((scratch / "out/summary.json").read_text())["span"]
    seconds, peak = min(runs)
    return ratio(work, "Real time", (last - first) / seconds, target, f"{seconds:.1f} s, {peak:.0f} MB")


def beacon_slam(scratch):
    log, name = log_of("slam-plaza1", "room", scratch)
    ours = *LEADLINE, "replay", "beacon-slam", log, "--out", scratch / "out"
    theirs = sys.executable, Path(__file__).with_name("gtsam_slam.py"), log, scratch / "gtsam.csv"
    cold = process(*ours, "--no-report", NUMBA_CACHE_DIR=str(scratch / "cache"))[0]
    laps = [[process(*command)[0] for command in ((*ours, "--no-report"), ours, theirs)] for _ in range(ROUNDS)]
    bare, whole, peer = map(min, zip(*laps, strict=True))
    errors = [
        leadline.evaluate(scratch / file, log.with_name("truth")).popitem()[1]["rmse"]
        for file in ("out/smoothed.csv", "gtsam.csv")
    ]
    detail = f"{bare:.2f} against {peer:.2f} s; {errors[0]:.2f} against {errors[1]:.2f} m RMS"
    yield ratio(f"`beacon-slam` on {name}, smoothing included", "A GTSAM script", peer / bare, 1, detail)
    yield ratio("The same, and its report drawn", "The same, which draws none", peer / whole, detail=f"{whole:.2f} s")
    yield ratio(
        "The same with no report, on the first run after installing", "The same", peer / cold, detail=f"{cold:.0f} s"
    )


def start_up():
    for command in (["--help"], ["validate", "fused-nav"]):
        done = subprocess.run(
            [sys.executable, "-X", "importtime", *LEADLINE[1:], *command], capture_output=True, text=True, check=True
        )
        imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
        heavy = sorted(imported & {"numba", "scipy", "matplotlib"})
        seconds = min(process(*LEADLINE, *command)[0] for _ in range(ROUNDS))
        yield Row(
            f"`leadline {command[0]}`",
            "",
            f"{seconds:.2f} s; imports {', '.join(heavy) or 'none'}",
            "No numba, scipy or matplotlib",
            not heavy,
        )


def rows():
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        yield from beacon_slam(scratch)
        leadline.simulate("seabed", scratch / "seabed", duration=600)
        terrain = (
            scratch / "seabed/log",
            "--set",
            f"map={scratch / 'seabed/truth/seabed.tif'}",
            "--set",
            "filter.ping_spacing=0",
        )
        yield against_real_time(
            "`terrain-nav`, 800 particles x 128 beams, every ping of 2 Hz, report included",
            50,
            scratch,
            "terrain-nav",
            *terrain,
        )
        log, name = log_of("walls-marina", "harbour", scratch)
        yield against_real_time(f"`wall-slam` on {name}, report included", 500, scratch, "wall-slam", log)
    yield from start_up()
