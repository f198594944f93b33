"""Joint compatibility branch and bound (Neira and Tardós), with a bounded search."""

import math
from collections.abc import Sequence

import numpy as np

from leadline.navigation.arrays import Floats

_NORMAL_99 = 2.326


def chi_square_99(degrees: int) -> float:
    """Wilson and Hilferty's approximation, good to 1% from two degrees up."""
    spread = 2 / (9 * degrees)
    return degrees * (1 - spread + _NORMAL_99 * math.sqrt(spread)) ** 3


def jointly_compatible(
    choices: Sequence[Sequence[int]], innovations: Floats, S: Floats, budget: int = 2000
) -> list[int]:
    """The largest set of pairings that fit together, with at most one from each list of `choices`.

    Pairing p has the innovations 2p and 2p + 1, whose joint covariance is S. Ties go to the smaller distance.
    After `budget` tests it gives the best set so far; the first that it finds is the greedy one.
    """
    best: tuple[int, float, list[int]] = (0, 0.0, [])
    waiting: list[tuple[int, list[int], bool]] = [(0, [], False)]
    while waiting and (budget > 0 or not best[0]):
        level, chosen, is_new = waiting.pop()
        if len(chosen) + len(choices) - level < best[0]:
            continue
        if is_new:
            budget -= 1
            rows = [2 * pairing + axis for pairing in chosen for axis in (0, 1)]
            distance = float(innovations[rows] @ np.linalg.solve(S[np.ix_(rows, rows)], innovations[rows]))
            if distance > chi_square_99(len(rows)):
                continue
            best = max(best, (len(chosen), -distance, chosen))
        if level < len(choices):
            waiting.append((level + 1, chosen, False))
            waiting += [(level + 1, [*chosen, pairing], True) for pairing in reversed(choices[level])]
    return best[2]
