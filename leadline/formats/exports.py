"""A run's results in other tools' formats: GeoJSON and TUM."""

import json
import math
from collections.abc import Iterator, Mapping
from itertools import groupby
from pathlib import Path
from typing import Any

from leadline.errors import LeadlineError
from leadline.formats.csv_log import topic_files
from leadline.formats.tables.sheet import Sheet
from leadline.formats.tables.table import Table
from leadline.streams.estimates import UNKNOWN

GEOJSON = "results.geojson"
SUFFIXES = (".geojson", ".tum")
_ENDS = ("latitude1", "longitude1", "latitude2", "longitude2")


def export(source: Path, dest: Path) -> dict[str, int]:
    """From an output folder or one of its tables."""
    if dest.exists():
        raise LeadlineError(f"{dest} exists, and is not overwritten: choose another name")
    if not source.exists():
        raise LeadlineError(f"there is no file or folder {source}")
    tables = topic_files(source.iterdir()) if source.is_dir() else {source.name.partition(".")[0]: source}
    if dest.suffix.lower() == ".geojson":
        if not (features := geo_features(tables)):
            raise LeadlineError(
                f"{source} is no output folder or table with latitudes and longitudes: replay with fixes in "
                "degrees, or --set georeference=LAT,LON"
            )
        text, counts = feature_collection(features), {"features": len(features)}
    else:
        track = tables.get("smoothed") or tables.get("trajectory") if source.is_dir() else source
        if track is None:
            raise LeadlineError(f"{source} has no smoothed.csv or trajectory.csv: give a table with t, north and east")
        lines = _tum_lines(track)
        text, counts = "".join(lines), {f"poses of {track.name}": len(lines)}
    dest.parent.mkdir(parents=True, exist_ok=True)
    dest.write_text(text, "utf-8")
    return counts


def _tum_lines(path: Path) -> list[str]:
    """t x y z qx qy qz qw, with x east, y north and z up. The turn is the heading alone."""
    sheet = Sheet(path, ("t", "north", "east"), ("depth", "heading", "var_north"), max_bytes=math.inf)
    if not any(sheet.texts("north")):
        raise LeadlineError(f"{path} has no rows with north and east, which TUM needs")
    rows = zip(
        *map(sheet.numbers, ("t", "east", "north")),
        sheet.numbers("depth", 0.0),
        sheet.numbers("heading", math.pi / 2),
        strict=True,
    )
    known = (variance < UNKNOWN for variance in sheet.numbers("var_north", 0.0, most=math.inf))
    poses = {
        t: (east, north, 0.0 - depth, math.pi / 4 - heading / 2)
        for (t, east, north, depth, heading), ok in zip(rows, known, strict=True)
        if ok
    }
    return [
        f"{t} {x} {y} {z} 0 0 {math.sin(half):.9f} {math.cos(half):.9f}\n"
        for t, (x, y, z, half) in sorted(poses.items())
    ]


def feature_collection(features: list[dict[str, Any]]) -> str:
    return json.dumps({"type": "FeatureCollection", "features": features}) + "\n"


def geo_features(tables: Mapping[str, Path]) -> list[dict[str, Any]]:
    features = []
    for name, path in tables.items():
        header = Table(path, (), ("latitude", "longitude")).header
        shapes = _walls(path) if _ENDS[0] in header else _places(path) if {"latitude", "longitude"} <= {*header} else ()
        features += [
            {
                "type": "Feature",
                "geometry": {"type": shape, "coordinates": places},
                "properties": {"layer": name, **about},
            }
            for shape, places, about in shapes
        ]
    return features


def _pairs(sheet: Sheet, latitude: str, longitude: str) -> list[list[float]]:
    both = zip(sheet.numbers(longitude, math.nan), sheet.numbers(latitude, math.nan), strict=True)
    return [[round(math.remainder(x, 360), 8), round(y, 8)] if math.isfinite(x + y) else [] for x, y in both]


def _walls(path: Path) -> Iterator[tuple[str, Any, dict[str, Any]]]:
    sheet = Sheet(path, _ENDS, ("sightings",))
    ends = _pairs(sheet, *_ENDS[:2]), _pairs(sheet, *_ENDS[2:])
    for first, second, sightings in zip(*ends, sheet.numbers("sightings", 0.0), strict=True):
        if first and second:
            yield "LineString", [first, second], {"sightings": int(sightings)}


def _places(path: Path) -> Iterator[tuple[str, Any, dict[str, Any]]]:
    """A point for each beacon, or a line for each stretch of a track that is all converged or all not."""
    sheet = Sheet(path, ("latitude", "longitude"), ("t", "beacon", "converged"), ("beacon",), math.inf)
    places = _pairs(sheet, "latitude", "longitude")
    if "beacon" in sheet:
        yield from (
            ("Point", at, {"beacon": name}) for at, name in zip(places, sheet.texts("beacon"), strict=True) if at
        )
        return
    rows = [
        row for row in zip(sheet.numbers("converged", -1.0), sheet.numbers("t", 0.0), places, strict=True) if row[2]
    ]
    line: list[list[float]] = []
    for converged, group in groupby(rows, key=lambda row: row[0]):
        stretch = list(group)
        line = line[-1:] + [place for _, _, place in stretch]
        about = {"start": stretch[0][1], "end": stretch[-1][1], "converged": None if converged < 0 else bool(converged)}
        yield ("LineString", line, about) if len(line) > 1 else ("Point", line[0], about)
