"""Judging a log's stamps: wild ones, and clocks that differ."""

import math
from collections.abc import Callable, Mapping
from datetime import UTC, datetime

import numpy as np

from leadline.streams.messages import Floats

Span = tuple[float, float]
_LONE_GAP = 3600.0  # s; one fix may well come some time before the rest


def sane_span(times: Floats) -> Span:
    """A few stamps that lie hours, and many times the log's length, from all the others are faults."""
    if len(times) < 20:
        return -math.inf, math.inf
    few = 1 + len(times) // 200
    low, high = np.sort(times)[[few, -1 - few]].tolist()
    reach = max(6 * 3600, 10 * (high - low))
    return low - reach, high + reach


def whole_span(spans: Mapping[str, Span]) -> Span | None:
    return (min(first for first, _ in spans.values()), max(last for _, last in spans.values())) if spans else None


def _moment(t: float) -> str:
    return f"{datetime.fromtimestamp(t, UTC):%Y-%m-%d %H:%M:%S} UTC" if 3e8 < t < 1e10 else f"t={t:.10g}"


def check_clocks(spans: Mapping[str, Span], warn: Callable[[str], None]) -> None:
    groups: list[tuple[float, float, list[str]]] = []
    for name, (first, last) in sorted(spans.items(), key=lambda item: item[1]):
        lone = first == last or (groups and groups[-1][0] == groups[-1][1])
        if groups and first <= groups[-1][1] + (_LONE_GAP if lone else 0.0):
            groups[-1] = groups[-1][0], max(groups[-1][1], last), [*groups[-1][2], name]
        else:
            groups.append((first, last, [name]))
    if len(groups) > 1:
        told = "; ".join(f"{', '.join(names)} from {_moment(a)} to {_moment(b)}" for a, b, names in groups[:4])
        warn(
            f"the topics' times do not overlap ({told}): if their clocks differ, give `clock_offset` in a mapping file"
        )
