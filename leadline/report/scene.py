"""What the viewer draws, as plain data. The report fills it from a run's tables, and the monitor from its messages."""

import base64
import math
from collections.abc import Iterable, Sequence
from typing import Any

import msgspec
import numpy as np

from leadline.graphs.plan import Plan
from leadline.navigation.arrays import Floats
from leadline.streams.earth import Earth
from leadline.streams.estimates import Beacon, Candidate, Cloud, Hypothesis, Relief, VoteMap
from leadline.streams.fields import encode_numpy
from leadline.streams.messages import Message
from leadline.streams.sonar import LocalMap, Mosaic, Pile, Wall

POINT = (
    *("north", "east", "t", "depth", "heading"),
    *("var_north", "cov_north_east", "var_east", "map_sigma", "converged"),
)
"""The columns of a track's point. viewer/tracks.js names the same."""
VERDICTS = {"inlier": 0, "outlier": 1, "frozen": 2, "unused": 3, "unlocated": 3}
MAPPED = (Beacon, Candidate, Wall, Pile, LocalMap, Cloud, Hypothesis, Relief, VoteMap, Mosaic)
MOST_TRACKS, MOST_PANELS = 4, 24
_MOST_MARKS, _MOST_PICTURES = 5000, 12
_LEAST_REACH = 1000.0  # m around the track over which degrees and metres are related

Scene = dict[str, Any]
Marks = Sequence[tuple[type[Message], Any]]
"""Messages, or rows that have their fields as attributes, each with its type."""

as_json = msgspec.json.Encoder(enc_hook=encode_numpy).encode


def map_layers(marks: Marks) -> Scene:
    """All of the map but the relief, which is large."""

    def of(kind: type[Message], most: int = _MOST_MARKS) -> list[Any]:
        return [one for its_kind, one in marks if issubclass(its_kind, kind)][-most:]

    def fields(one: Any, *names: str) -> dict[str, Any]:
        return {name: np.asarray(getattr(one, name)).item() for name in names}

    covariance = ("var_north", "cov_north_east", "var_east")
    beacons = {one.beacon: fields(one, "beacon", "north", "east", *covariance) for one in of(Beacon)}
    clouds = [cloud_places(one) for one in of(Cloud, 1)]
    return {
        "beacons": list(beacons.values()),
        "candidates": [fields(one, "beacon", "north", "east") for one in of(Candidate)],
        "walls": [(one.north1, one.east1, one.north2, one.east2) for one in of(Wall)],
        "piles": [(one.north, one.east) for one in of(Pile)],
        "local_maps": [(one.north, one.east, one.radius) for one in of(LocalMap)],
        "particles": [*(clouds[0] if clouds else ()), *((one.north, one.east) for one in of(Hypothesis))],
        "votes": [
            fields(one, "beacon", "decided", "cell")
            | {"cells": np.column_stack([one.north, one.east, one.votes]).round(2)}
            for one in of(VoteMap, _MOST_PICTURES)
        ],
        "mosaics": [],
    }


def cloud_places(cloud: Any) -> Floats:
    return np.column_stack([cloud.north, cloud.east]).round(2)


def relief_picture(relief: Any) -> Scene:
    """Depths as 16-bit levels from 1, with 0 for unknown."""
    known = relief.depths[np.isfinite(relief.depths)]
    least, step = (known.min(), np.ptp(known) / 65534 + 1e-9) if len(known) else (0.0, 1.0)
    levels = np.nan_to_num((relief.depths - least) / step + 1).astype("<u2")
    layout = {name: getattr(relief, name) for name in ("north", "east", "north_spacing", "east_spacing", "width")}
    return layout | {"least": least, "step": step, "levels": base64.b64encode(levels.tobytes()).decode()}


def mosaic_picture(name: str, mosaic: Any) -> Scene:
    layout = {key: getattr(mosaic, key) for key in ("north", "east", "cell", "width")}
    return layout | {"name": name, "pixels": np.asarray(mosaic.pixels, np.uint8).tobytes()}


def residual_size(residual: Iterable[float]) -> float:
    """A single number keeps its sign. Of several, it is their length."""
    parts = list(residual)
    return float(parts[0]) if len(parts) == 1 else math.hypot(*parts)


def residual_title(plan: Plan, sensor: str) -> str:
    stages = (node.components().get(f"{sensor}.") for node in plan.nodes.values())
    unit = next((unit for stage in stages if (unit := getattr(stage, "_unit", ""))), "")
    return f"Residuals of {sensor}" + f" ({unit})" * bool(unit)


def earth_cubics(earth: Earth, centre: complex, reach: float) -> Scene | None:
    """Metres to degrees and back, for a browser that has no PROJ. Within 50 km they are right to a centimetre."""
    steps = np.linspace(-1, 1, 7) * max(reach, _LEAST_REACH)
    metres = np.array([(north, east) for north in steps for east in steps])
    places = np.array([earth.to_degrees(centre.real + north, centre.imag + east) for north, east in metres], float)
    if not np.isfinite(places).all():
        return None
    middle = places[len(places) // 2]
    degrees = (places - middle + 180) % 360 - 180
    return {
        "origin": (centre.real, centre.imag),
        "degrees": middle,
        "to_degrees": _cubic(metres, degrees),
        "to_metres": _cubic(degrees, metres),
    }


def _cubic(given: Floats, wanted: Floats) -> Floats:
    a, b = given.T
    terms = np.column_stack([a ** (order - k) * b**k for order in range(4) for k in range(order + 1)])
    scales = np.abs(terms).max(axis=0)
    return np.asarray(np.linalg.lstsq(terms / scales, wanted, rcond=None)[0].T / scales)
