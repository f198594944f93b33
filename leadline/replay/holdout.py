"""Scoring a graph with no truth: replay a log without some of its own fixes, and see how near it comes to them."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeGuard

import numpy as np
from numpy.typing import NDArray

from leadline.errors import LeadlineError, LogError, excerpt
from leadline.formats.tracks import CHI_SQUARE_95, COVARIANCE, DEGREES, Track, step_between
from leadline.graphs.graph import Graph
from leadline.graphs.plan import Plan
from leadline.navigation.arrays import Floats
from leadline.navigation.models import noise
from leadline.replay.corrections import given
from leadline.replay.log import Paths, open_log
from leadline.replay.recorded import settings_to_repeat
from leadline.replay.run import Run
from leadline.streams.messages import BeaconFix, Event, Fix, Message

_CAUSAL, _SMOOTHED = "trajectory", "smoothed"
_STRETCH = 60.0  # s; several times as long as the errors of fixes stay correlated
_LONGEST_SURFACING = 300.0  # s; fixes that go on for longer are an aid throughout, and are cut into stretches
_PAUSE_AT_SURFACE = 0.1  # of the longest dive; a glider's two fixes of one surfacing lie minutes apart
_COLUMNS = ("t", "north", "east", "frame", *DEGREES, *COVARIANCE)


def hold_out(
    graph: Graph | str | Path,
    log: Paths,
    topic: str = "fix",
    *,
    stretch: float | None = None,
    params: Mapping[str, object] | None = None,
    corrections: str | Sequence[str] = (),
) -> dict[str, Any]:
    """Replay without every second stretch of the fixes on `topic`, and score the tracks at those with no fit.

    A stretch is a surfacing, or about a minute of fixes that go on; or else about `stretch` seconds. Gives
    `held_out`, which says what was left out; the errors in metres of `trajectory` and `smoothed`; and the replay's
    `warnings` and `diagnoses`.
    """
    if stretch is not None and not 0 < stretch < math.inf:
        raise LeadlineError("the stretch must be a number of seconds above 0")
    graph = graph if isinstance(graph, Graph) else Graph.load(graph)
    plan = graph._plan(params)
    _check(plan, topic)
    # Opened twice, so that the replay's ledger counts each skipped row once.
    first, source = (open_log(log, plan.input_types, given(corrections)) for _ in range(2))
    if repeated := settings_to_repeat(source.about, plan):
        plan = graph._plan({**repeated, **(params or {})})
    fixes = [message for name, message in first.events() if name == topic and _is_usable(message)]
    if not fixes:
        raise LogError(f"{source.name} has no valid fixes on '{topic}' to hold out: `leadline info` lists its topics")
    t = np.array([fix.t for fix in fixes])
    numbers = stretches(t, stretch)
    held = numbers % 2 == 1
    if not held.any():
        raise LogError(f"the fixes on '{topic}' make one stretch, which must stay: give a shorter --stretch, or more")
    run = Run(plan, None, source.ledger)
    run.feed(_without(source.events(), topic, iter(held.tolist())))
    result = run.close(source.name)
    if run.error:
        raise run.error
    scores = {}
    for name in (_CAUSAL, _SMOOTHED):
        if name in result:
            table = result[name]
            track = Track({key: table[key].astype(float) for key in _COLUMNS if key in (table.dtype.names or ())})
            kept = np.sort(t[~held]) if name == _CAUSAL else np.empty(0)
            scores[name] = _errors(track, [fix for fix, out in zip(fixes, held, strict=True) if out], kept)
    if not any(score["coverage"] for score in scores.values()):
        raise LogError(f"without the held-out fixes no track reaches their times: try a shorter --stretch of '{topic}'")
    about = {
        "topic": topic,
        "fixes": int(held.sum()),
        "of": len(fixes),
        "stretches": len(np.unique(numbers[held])),
        "from_kept": float(np.median(_time_to_nearest(t[held], np.sort(t[~held])))),
    }
    return {"held_out": about, **scores, "warnings": result.warnings, "diagnoses": result.diagnoses}


def _check(plan: Plan, topic: str) -> None:
    topics = [n for n, kind in plan.input_types.items() if issubclass(kind, Fix) and not issubclass(kind, BeaconFix)]
    if topic not in topics:
        remedy = f"hold out {' or '.join(topics)}" if topics else "use a graph that takes fixes, such as fused-nav"
        raise LeadlineError(f"the graph {plan.name} has no input of fixes named {excerpt(topic)}: {remedy}")
    if not {_CAUSAL, _SMOOTHED} & {*plan.outputs}:
        raise LeadlineError(f"the graph {plan.name} has no track to score: name an output {_CAUSAL} or {_SMOOTHED}")


def _is_usable(message: Message) -> TypeGuard[Fix]:
    """A receiver with no position may say latitude 0, longitude 0."""
    if not (isinstance(message, Fix) and message.valid):
        return False
    return message.north is not None or not message.latitude == message.longitude == 0


def stretches(t: Floats, length: float | None) -> NDArray[np.intp]:
    """The number of each fix's stretch, from 0. A silence ends one, and a long run of fixes is cut evenly."""
    times = np.unique(t)
    silence = length or max(_STRETCH, _PAUSE_AT_SURFACE * float(np.diff(times).max(initial=0)))
    ends = [0, *(np.flatnonzero(np.diff(times) > silence) + 1).tolist(), len(times)]
    numbers: list[Floats] = []
    for start, end in pairwise(ends):
        since = times[start:end] - times[start]
        pieces = max(round(since[-1] / (length or _STRETCH)), 1)
        if length is None and len(ends) == 2:
            pieces = max(pieces, 2)
        elif length is None and since[-1] <= max(_LONGEST_SURFACING, silence):
            pieces = 1
        piece = np.minimum(np.floor(since * pieces / (since[-1] or 1)), pieces - 1)
        numbers.append(piece + (numbers[-1][-1] + 1 if numbers else 0))
    return np.asarray(np.unique(np.concatenate(numbers), return_inverse=True)[1][np.searchsorted(times, t)])


def _without(events: Iterable[Event], topic: str, held: Iterator[bool]) -> Iterator[Event]:
    return (event for event in events if not (event[0] == topic and _is_usable(event[1]) and next(held, False)))


def _time_to_nearest(t: Floats, others: Floats) -> Floats:
    after = np.searchsorted(others, t)
    return np.asarray(np.minimum(*(abs(others[rows.clip(0, len(others) - 1)] - t) for rows in (after - 1, after))))


def _errors(track: Track, fixes: list[Fix], kept: Floats) -> dict[str, float]:
    """Where interpolating would let a later fix of the times `kept` reach back, the row before stands instead."""
    if len(track) < 2:
        return {"coverage": 0.0}
    t, north, east, latitude, longitude = (
        np.array([getattr(fix, name) for fix in fixes], float) for name in ("t", "north", "east", *DEGREES)
    )
    before, after = (track.t[rows] for rows in track.rows_around(t))
    leaks = (before < t) & (np.searchsorted(kept, after, "right") > np.searchsorted(kept, t, "right"))
    t = np.where(leaks, before, t)
    miss = north - track.at("north", t) + 1j * (east - track.at("east", t))
    # Degrees are compared with the track's own degrees, and the step between them is turned into its frame.
    step = step_between((track.at("latitude", t), track.at("longitude", t)), (latitude, longitude))
    miss = np.where(np.isnan(north + east), step * np.exp(-1j * np.nan_to_num(track.convergence(t))), miss)
    covered = np.isfinite(miss)
    if not covered.any():
        return {"coverage": 0.0}
    variance = np.array([noise.stated(fix.sigma, noise.FIX_SIGMA) for fix in fixes])[covered] ** 2
    miss, distance = miss[covered], abs(miss[covered])
    scores = {
        "rmse": float(np.sqrt(np.mean(distance**2))),
        "median": float(np.median(distance)),
        "max": float(distance.max()),
        "coverage": float(covered.mean()),
    }
    nn, ne, ee = (track.at(name, t[covered]) for name in COVARIANCE)
    if np.isfinite(nn + ne + ee).all():
        nn, ee = nn + variance, ee + variance
        form = ee * miss.real**2 - 2 * ne * miss.real * miss.imag + nn * miss.imag**2
        scores["inside_95"] = float(np.mean(form <= CHI_SQUARE_95 * (nn * ee - ne**2)))
    return scores
