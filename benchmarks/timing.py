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
            f"{1e6 * own / count:.2f} against {1e6 * seconds / count:.2f} µs a {unit}",
        )


def process(*command, **environment):
    """Runs it to its end. Gives the seconds, and its peak memory in MB."""
    started = time.perf_counter()
    child = subprocess.Popen(
        list(map(str, command)), env=os.environ | environment, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
    )
    errors = child.stderr.read()
    _, status, usage = os.wait4(child.pid, 0)
    child.returncode = status
    assert status == 0, errors.decode()
    return time.perf_counter() - started, usage.ru_maxrss / 1024
