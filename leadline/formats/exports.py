"""A run's results in other tools' formats: GeoJSON, KML, GPX and TUM."""

import math
from pathlib import Path

from leadline.errors import LeadlineError
from leadline.formats.csv_log import topic_files
from leadline.formats.feature_files import WRITERS, geojson, gpx, handed_over
from leadline.formats.features import geo_features
from leadline.formats.tables.sheet import Sheet
from leadline.streams.estimates import UNKNOWN

SUFFIXES = (*WRITERS, ".tum")


def export(source: Path, dest: Path) -> dict[str, int]:
    """From an output folder or one of its tables."""
    if dest.exists():
        raise LeadlineError(f"{dest} exists, and is not overwritten: choose another name")
    if not source.exists():
        raise LeadlineError(f"there is no file or folder {source}")
    tables = topic_files(source.iterdir()) if source.is_dir() else {source.name.partition(".")[0]: source}
    if writer := WRITERS.get(dest.suffix.lower()):
        if not (features := geo_features(tables)):
            raise LeadlineError(
                f"{source} is no output folder or table with latitudes and longitudes: replay with fixes in "
                "degrees, or --set georeference=LAT,LON"
            )
        features = features if writer is geojson else handed_over(features, areas=writer is not gpx)
        text, counts = writer(features), {"features": len(features)}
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
