"""What the studies share: each is one or more sweeps, whose output folders are then read."""

import tempfile
from pathlib import Path

import numpy as np
from scipy import stats

import leadline
from leadline.formats.csv_log import write_csv_log
from leadline.messages import Tick

_scratch = tempfile.TemporaryDirectory(prefix="leadline-study-")
SCRATCH = Path(_scratch.name)


def swept(graph, logs=(), **options):
    """The rows, each with the path of its output folder."""
    out = Path(tempfile.mkdtemp(dir=SCRATCH))
    rows = leadline.sweep(graph, logs, out=out, report=False, **options)
    if failed := [row for row in rows if row["status"] != "ok"]:
        raise SystemExit(f"{len(failed)} runs failed: {failed[0]['error']}")
    return [row | {"folder": out / row["folder"]} for row in rows]


def table(folder, name):
    return np.genfromtxt(folder / f"{name}.csv", None, delimiter=",", names=True, encoding="utf-8", ndmin=1)


def saved_log(name, events):
    """A log of these messages, with the topic `truth` as the reference beside it."""
    events, folder = list(events), SCRATCH / name
    paths = {topic: folder / "log" / f"{topic}.csv" for topic, _ in events} | {"truth": folder / "truth/trajectory.csv"}
    write_csv_log(events, paths)
    return folder / "log"


def clock(name, seconds, rate):
    return saved_log(name, (("clock", Tick(n / rate)) for n in range(int(rate * seconds))))


def places(rows):
    return rows["north"] + 1j * rows["east"]


def errors_of(track, truth):
    return abs(places(track) - np.interp(track["t"], truth["t"], places(truth)))


def interval(values):
    """A mean with its 95% confidence interval."""
    return f"{np.mean(values):.3g} ± {stats.sem(values) * stats.t.ppf(0.975, len(values) - 1):.2g}"
