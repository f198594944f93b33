"""Playing a log: a part of it, at a chosen speed."""

import math
from collections.abc import Iterable, Iterator

from leadline.errors import LeadlineError, excerpt
from leadline.replay.pace import Pace
from leadline.streams.messages import Event

Moment = float | str | None
"""A time on the log's clock, or text such as "+60" for seconds after the log begins."""


def window(span: tuple[float, float] | None, start: Moment, end: Moment) -> tuple[float, float]:
    first, last = span or (0.0, 0.0)
    bounds = _moment(start, first, -math.inf), _moment(end, first, math.inf)
    if bounds[0] > bounds[1]:
        raise LeadlineError(f"the start, t={bounds[0]:.15g}, lies after the end, t={bounds[1]:.15g}")
    if span and (bounds[0] > last or bounds[1] < first):
        raise LeadlineError(
            f"nothing to play: the log runs from t={first:.15g} to t={last:.15g}. "
            "Give times on its clock, or +N for N seconds after it begins"
        )
    return bounds


def _moment(moment: Moment, first: float, default: float) -> float:
    if moment is None:
        return default
    try:
        t = float(moment)
    except ValueError:
        t = math.nan
    if math.isnan(t):
        raise LeadlineError(f"{excerpt(moment)} is not a time: give seconds on the log's clock, or +N after it begins")
    return t + first if str(moment).startswith("+") else t


def check_speed(speed: float | None) -> None:
    if speed is not None and not speed >= 1e-3:
        raise LeadlineError(
            f"the speed is a multiple of real time, at least 0.001, not {speed:g}; leave it out to go flat out"
        )


def play(events: Iterator[Event], bounds: tuple[float, float], speed: float | None) -> Iterator[Event]:
    if bounds != (-math.inf, math.inf):
        events = _within(events, *bounds)
    return events if speed is None else Pace(speed).paced(events)


def _within(events: Iterable[Event], start: float, end: float) -> Iterator[Event]:
    for event in events:
        if event[1].t > end:
            return
        if event[1].t >= start:
            yield event
