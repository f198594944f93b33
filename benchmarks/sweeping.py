"""A sweep on two workers against the same on one, each from start-up to its report."""

import tempfile
from pathlib import Path

from timing import LEADLINE, process, ratio

DIVES = 60


def rows():
    with tempfile.TemporaryDirectory() as name:
        command = *LEADLINE, "sweep", "beacon-slam", "--simulate", "lbl", "--dives", DIVES, "--set", "beacon_depth=20"
        one, two = (process(*command, "--workers", count, "--out", Path(name, count))[0] for count in "12")
    yield ratio(f"A sweep of {DIVES} dives on two workers", "One worker", one / two, f"{two:.0f} against {one:.0f} s")
