"""Timing a piece of work beside its peer, by turns, so that both meet the same machine."""

import time

import numpy as np
from scipy import stats


def compare(title, target, ours, peer, count, unit, rounds=7):
    """`ours` and `peer` each do `count` units of the same work. The best round of each counts."""
    best = [float("inf")] * 2
    for _ in range(rounds):
        for side, work in enumerate((ours, peer)):
            started = time.perf_counter()
            work()
            best[side] = min(best[side], time.perf_counter() - started)
    each = [1e6 * seconds / count for seconds in best]
    print(f"{title}: {best[1] / best[0]:.2f}x (target {target}x; {each[0]:.2f} against {each[1]:.2f} µs a {unit})")


def interval(values):
    """A mean with its 95% confidence interval."""
    return f"{np.mean(values):.3g} ± {stats.sem(values) * stats.t.ppf(0.975, len(values) - 1):.2g}"
