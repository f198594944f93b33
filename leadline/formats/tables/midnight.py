"""Times of day that pass midnight."""

import numpy as np

from leadline.streams.messages import Floats

DAY = 86_400.0
_LEAP = 20 * 3600.0  # s; no log pauses for so long


def days_of(times: Floats, is_time_of_day: bool) -> np.ndarray:
    """Each row's day, from 0. Bare numbers count as times of day only if they fall from a day's end to its start."""
    steps = np.diff(times)
    if is_time_of_day:
        passes = (steps < -DAY / 2).astype(int) - (steps > _LEAP)
    else:
        near = max(60.0, 10 * float(np.median(abs(steps)))) if len(steps) else 0.0
        is_daily = len(times) and times.min() >= 0 and times.max() <= DAY + 1
        passes = (is_daily & (steps < min(near, 3600.0) - DAY)).astype(int)
    days = np.concatenate([[0], np.cumsum(passes)])[: len(times)]
    return np.asarray(days - days.min(initial=0))
