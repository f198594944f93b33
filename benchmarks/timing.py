"""Timing a piece of work beside its peer, by turns, so that both meet the same machine."""

import os
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import leadline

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


def ratio(work, peer, times, detail=""):
    """`times` is the peer's time over ours."""
    factor = max(times, 1 / times)
    shown = f"{factor:.2f}x" if factor < 10 else f"{factor:,.0f}x"
    return Row(work, peer, f"{shown} {'faster' if times >= 1 else 'slower'}" + (f" ({detail})" if detail else ""))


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
    """`peers` maps each name to its function. All do `count` units of the same work."""
    own, *others = best_times(ours, *peers.values(), rounds=rounds)
    for name, seconds in zip(peers, others, strict=True):
        yield per_unit(work, name, own / count, seconds / count, unit)


def per_unit(work, peer, ours, theirs, unit):
    return ratio(work, peer, theirs / ours, f"{1e6 * ours:.3g} against {1e6 * theirs:.3g} µs a {unit}")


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


def best_processes(*commands, rounds):
    """The seconds and peak memory of each one's best round."""
    return [min(laps) for laps in zip(*([process(*one) for one in commands] for _ in range(rounds)), strict=True)]


def log_of(case, scenario, scratch):
    """A recording and its name, or where that is absent a simulated dive."""
    if (CASES / case).is_dir():
        return CASES / case / "log", case
    leadline.simulate(scenario, scratch / scenario, false_ranges=0.0)
    return scratch / scenario / "log", f"a simulated {scenario}"
