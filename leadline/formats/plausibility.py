"""Columns that name no unit, and whose numbers look like another one than SI. Each check gives the complaint."""

import math

import numpy as np

from leadline.streams.messages import Floats

FULL_TURN = math.tau + 0.02
_FASTEST_TURN = 1.5  # rad/s
_LIMITS = {"roll": FULL_TURN, "pitch": math.pi / 2 + 0.02, "angles": FULL_TURN, "tilts": math.pi, "latitude": 90.0}
BOUNDED = tuple(_LIMITS)


def odd_clock(times: Floats) -> str | None:
    times = np.unique(times)
    steps = np.diff(times)
    if len(steps) < 2:
        return None
    if 36_000 < times[0] < 60_000 and np.median(steps) < 5e-4:
        return "t looks like a spreadsheet's count of days: format it as an ISO date, or name it t (s)"
    leaps = np.diff(times // 100) > 0
    on_the_dial = times[0] > 100 and times[-1] < 240_000 and (times % 100 < 60).all() and (times % 1e4 < 6e3).all()
    if (
        on_the_dial
        and leaps.any()
        and steps[~leaps].max(initial=0) < 10
        and (times[:-1][leaps] % 100 > 50).all()
        and (~leaps).any()
    ):
        return "t looks like hhmmss: write it as hh:mm:ss, or name it t (s)"
    return None


def out_of_bounds(name: str, values: Floats) -> str | None:
    beyond = abs(values) > _LIMITS[name]
    if name == "latitude":
        if beyond.sum() > len(values) / 2:
            return f"latitude is {values[beyond][0]:g}: for degrees and minutes, name the columns as in latitude (ddmm)"
    elif beyond.sum() > len(values) // 200:
        return f"{name} is {values[beyond][0]:g}, which looks like degrees: name the column {name} (deg)"
    return None


def beyond_a_turn(name: str, times: Floats, angles: Floats) -> tuple[int, str, bool] | None:
    """The first row beyond a full turn, the complaint, and whether they may be radians that were never wrapped.

    Those start within a turn, and creep.
    """
    order = np.argsort(times, kind="stable")
    order = order[np.isfinite(angles[order])]
    times, angles = times[order], angles[order]
    if (beyond := abs(angles) > FULL_TURN).sum() <= len(angles) // 200:
        return None
    value, swing = angles[beyond.argmax()], abs(np.interp(times + 1.0, times, angles) - angles).max()
    leaps = (abs(np.diff(angles)) > FULL_TURN).any() or (name == "heading" and swing > _FASTEST_TURN)
    told = f"{name} is {value:g}, which looks like degrees: name the column {name} (deg), or else {name} (rad)"
    return int(order[beyond.argmax()]), told, not (beyond[0] or leaps)
