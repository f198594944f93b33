"""Whole processes, from start-up to the last file."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import ordinary_log
from timing import LEADLINE, Row, best_processes, log_of, process, ratio

import leadline

ROUNDS = 5
LOADTXT = """
import pathlib, sys, numpy
for path in pathlib.Path(sys.argv[1]).glob("*.csv"):
    numpy.loadtxt(path, delimiter=",", skiprows=1)
"""


def against_real_time(work, scratch, *arguments):
    ((seconds, peak),) = best_processes((*LEADLINE, "replay", *arguments, "--out", scratch / "out"), rounds=3)
    first, last = json.loads((scratch / "out/summary.json").read_text())["span"]
    return ratio(work, "Real time", (last - first) / seconds, f"{seconds:.1f} s, {peak:.0f} MB")


def fused_nav(scratch):
    log = ordinary_log.make(scratch / "ordinary")
    ours = *LEADLINE, "replay", "fused-nav", log, "--out", scratch / "out"
    (seconds, peak), (peer, _) = best_processes(ours, (sys.executable, "-c", LOADTXT, log), rounds=ROUNDS)
    detail = f"{seconds:.1f} against {peer:.2f} s; {peak:.0f} MB"
    return ratio("`fused-nav` on the ordinary log", "A script that only calls `numpy.loadtxt`", peer / seconds, detail)


def beacon_slam(scratch):
    log, name = log_of("slam-plaza1", "room", scratch)
    ours = *LEADLINE, "replay", "beacon-slam", log, "--out", scratch / "out"
    script = sys.executable, Path(__file__).with_name("gtsam_slam.py"), log
    commands = ours, (*script, scratch / "scaled.csv"), (*script, scratch / "plain.csv", "--no-scale")
    own, scaled, plain = (seconds for seconds, _ in best_processes(*commands, rounds=ROUNDS))
    own_error, scaled_error, plain_error = (
        leadline.evaluate(scratch / file, log.with_name("truth")).popitem()[1]["rmse"]
        for file in ("out/smoothed.csv", "scaled.csv", "plain.csv")
    )
    detail = f"{own:.2f} against {scaled:.2f} s; {own_error:.2f} against {scaled_error:.2f} m RMS"
    yield ratio(f"`beacon-slam` on {name}", "A GTSAM script with a range scale", scaled / own, detail)
    yield ratio("The same", "That script with no range scale", plain / own, f"{plain:.2f} s; {plain_error:.2f} m RMS")
    cold = process(*ours, NUMBA_CACHE_DIR=str(scratch / "cache"))[0]
    yield Row("The same, on the first run after installing", "", f"{cold:.0f} s")


def start_up():
    for command in (["--help"], ["validate", "fused-nav"]):
        done = subprocess.run(
            [sys.executable, "-X", "importtime", *LEADLINE[1:], *command], capture_output=True, text=True, check=True
        )
        imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
        assert not imported & {"numba", "scipy"}
        ((seconds, _),) = best_processes((*LEADLINE, *command), rounds=ROUNDS)
        yield Row(f"`leadline {command[0]}`", "", f"{seconds:.2f} s")


def rows():
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        yield fused_nav(scratch)
        yield from beacon_slam(scratch)
        log, name = log_of("walls-marina", "harbour", scratch)
        yield against_real_time(f"`wall-slam` on {name}", scratch, "wall-slam", log)
        leadline.simulate("seabed", seabed := scratch / "seabed", duration=600)
        settings = "--set", f"map={seabed / 'truth/seabed.tif'}", "--set", "filter.ping_spacing=0"
        work = "`terrain-nav`, 800 particles x 128 beams, every ping of 2 Hz"
        yield against_real_time(work, scratch, "terrain-nav", seabed / "log", *settings)
    yield from start_up()
