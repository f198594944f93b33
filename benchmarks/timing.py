"""Timing a piece of work beside its peer, by turns, so that both meet the same machine."""

import os
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

LEADLINE = [sys.executable, "-m", "leadline"]
CASES = Path(os.environ.get("LEADLINE_CASES", Path(__file__).parents[2] / "shared/cases"))
"""A folder with the recordings slam-plaza1/log and walls-marina/log. Without them, simulated dives stand in."""


_MEASURE = """
import resource, subprocess, sys, time
started = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


class Row(NamedTuple):
    work: str
    peer: str
    result: str
    target: str = ""
    met: bool | None = None


def ratio(work, peer, times, target=None, detail=""):
    shown = f"{times:.2f}x" if times < 10 else f"{times:,.0f}x"
    return Row(
        work,
        peer,
        shown + (f" ({detail})" if detail else ""),
        f"{target}x" if target else "",
        target and times >= target,
    )


def best_times(*works, rounds=7):
    """The seconds of each one's best round."""
    best = [float("inf")] * len(works)
    for _ in range(rounds):
        for side, work in enumerate(works):
            started = time.perf_counter()
            work()
            best[side] = min(best[side], time.perf_counter() - started)
    return best


def compare(work, ours, count, unit, peers, rounds=7):
    """`peers` maps each name to its target and its function. All do `count` units of the same work."""
    own, *others = best_times(ours, *(function for _, function in peers.values()), rounds=rounds)
    for (name, (target, _)), seconds in zip(peers.items(), others, strict=True):
        yield ratio(
            work,
            name,
            seconds / own,
            target,
            f"{1e6 * own / count:.3g} against {1e6 * seconds / count:.3g} µs a {unit}",
        )


def process(*command, **environment):
    """Runs it to its end. Gives the seconds, and its peak memory in MB."""
    # A child's peak counts from its parent's size, so a small process starts it. Installed code has cached bytecode.
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""} | environment
    done = subprocess.run(
        [sys.executable, "-S", "-c", _MEASURE, *map(str, command)], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    seconds, kilobytes = map(float, done.stdout.split())
    return seconds, kilobytes / 1024


def own_peak():
    """This process's peak memory in MB, on Linux."""
    return float(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 1024
