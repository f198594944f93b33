"""A run's tables as shapes on the Earth: tracks, their error ellipses, beacons and walls."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal

import numpy as np

from leadline.formats.tables.sheet import Sheet
from leadline.formats.tables.table import Table
from leadline.formats.tracks import COVARIANCE, DEGREES, Track, ellipse_95, moved, read_columns
from leadline.navigation.arrays import Floats

_ENDS = ("latitude1", "longitude1", "latitude2", "longitude2")
_BEST_FIRST = ("smoothed", "trajectory")
_MOST_ELLIPSES, _FEWEST_ELLIPSES = 100, 10
_CORNERS = 36


@dataclass(frozen=True)
class Feature:
    """`places` has rows of longitude and latitude. A piece of track has each one's `t` and `depth`, nan if unknown."""

    layer: str
    shape: Literal["Point", "LineString", "Polygon"]
    places: Floats
    about: dict[str, Any]
    t: Floats | None = None
    depth: Floats | None = None


def geo_features(tables: Mapping[str, Path]) -> list[Feature]:
    """Of every table that has degrees. The best track's ellipses come first, so that they are drawn beneath."""
    features: list[Feature] = []
    tracks = {}
    for name, path in tables.items():
        header = Table(path, (), DEGREES).header
        if _ENDS[0] in header:
            features += _walls(name, path)
        elif {*DEGREES} <= {*header} and (named := {"beacon", "pile"} & {*header}):
            features += _points(name, path, min(named))
        elif {*DEGREES} <= {*header}:
            uncertain = {"t", "north", "east", *COVARIANCE} <= {*header}
            extra = ("north", "east", "frame", *COVARIANCE) if uncertain else ()
            columns = read_columns(path, DEGREES, ("t", "depth", "converged", *extra))
            features += _stretches(name, columns)
            if uncertain:
                tracks[name] = columns
    best = best_track(features)
    return [*_ellipses(best, Track(tracks[best])), *features] if best in tracks else features


def best_track(features: list[Feature]) -> str:
    """The layer to hand over."""
    layers = [feature.layer for feature in features if feature.t is not None]
    return next((name for name in (*_BEST_FIRST, *layers) if name in layers), "")


def _pairs(latitude: Any, longitude: Any) -> Floats:
    longitude = np.asarray(longitude, float)
    return np.column_stack([longitude - 360 * np.round(longitude / 360), latitude]).round(8)


def _walls(layer: str, path: Path) -> Iterator[Feature]:
    sheet = Sheet(path, _ENDS, ("sightings",))
    degrees = [sheet.numbers(name, math.nan) for name in _ENDS]
    walls = np.stack([_pairs(*degrees[:2]), _pairs(*degrees[2:])], axis=1)
    for ends, sightings in zip(walls, sheet.numbers("sightings", 0.0), strict=True):
        if np.isfinite(ends).all():
            yield Feature(layer, "LineString", ends, {"sightings": int(sightings)})


def _points(layer: str, path: Path, key: str) -> Iterator[Feature]:
    sheet = Sheet(path, (*DEGREES, key), (), (key,), math.inf)
    places = _pairs(*(sheet.numbers(name, math.nan) for name in DEGREES))
    for place, name in zip(places, sheet.texts(key), strict=True):
        if np.isfinite(place).all():
            yield Feature(layer, "Point", place[None], {key: name})


def _stretches(layer: str, columns: Mapping[str, Floats]) -> Iterator[Feature]:
    """A line for each stretch of a track that is all converged or all not. Each starts where the last ended."""
    placed = np.isfinite(columns["latitude"] + columns["longitude"])
    if not placed.any():
        return
    places, missing = _pairs(*(columns[name][placed] for name in DEGREES)), np.full(len(placed), math.nan)
    t, depth, converged = (columns.get(name, missing)[placed] for name in ("t", "depth", "converged"))
    converged, times = np.nan_to_num(converged, nan=-1), np.nan_to_num(t)
    for start, end in pairwise([0, *(np.flatnonzero(np.diff(converged)) + 1).tolist(), len(t)]):
        state = None if converged[start] < 0 else bool(converged[start])
        about = {"start": float(times[start]), "end": float(times[end - 1]), "converged": state}
        rows = slice(max(start - 1, 0), end)
        yield Feature(layer, "LineString" if end > 1 else "Point", places[rows], about, t[rows], depth[rows])


def _ellipses(layer: str, track: Track) -> Iterator[Feature]:
    major, minor, direction = ellipse_95(*(track[name] for name in COVARIANCE))
    usable = np.flatnonzero((minor > 0) & np.isfinite(track["latitude"] + track["longitude"] + major))
    if not len(usable):
        return
    rows = usable[_spaced(track.places[usable], major[usable])]
    azimuths = direction[rows] + np.nan_to_num(track.convergence(track.t[rows]))
    around = -np.linspace(0, math.tau, _CORNERS, endpoint=False)  # anticlockwise, as GeoJSON and KML ask
    for row, azimuth in zip(rows, azimuths, strict=True):
        steps = (major[row] * np.cos(around) + 1j * minor[row] * np.sin(around)) * np.exp(1j * azimuth)
        middle = _pairs(track["latitude"][[row]], track["longitude"][[row]])[0]
        latitude, longitude = moved(np.full(_CORNERS, middle[1]), np.full(_CORNERS, middle[0]), steps)
        # Cut at the antimeridian, or the ring would be drawn around the globe.
        longitude = (middle[0] + (longitude - middle[0] + 180) % 360 - 180).clip(-180, 180)
        ring = _pairs(latitude, longitude)
        about = {
            "t": float(track.t[row]),
            "confidence": 0.95,
            "semi_major": round(float(major[row]), 3),
            "semi_minor": round(float(minor[row]), 3),
            "azimuth_deg": round(math.degrees(azimuth), 1) % 180,
        }
        yield Feature(layer, "Polygon", np.vstack([ring, ring[:1]]), about)


def _spaced(places: Any, major: Floats) -> list[int]:
    """Rows evenly along the path, fewer where their ellipses would overlap; with both ends and the largest."""
    along = np.concatenate([[0], np.cumsum(np.abs(np.diff(places)))])
    rows = [0]
    for row in np.searchsorted(along, np.linspace(0, along[-1], _MOST_ELLIPSES, endpoint=False)).tolist():
        if along[row] - along[rows[-1]] >= min(major[row] + major[rows[-1]], along[-1] / _FEWEST_ELLIPSES):
            rows.append(row)
    return sorted({*rows, int(major.argmax()), len(places) - 1})
