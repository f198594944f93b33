"""Features as the text of GeoJSON, KML 2.2 and GPX 1.1 files."""

import json
import math
import re
from collections.abc import Callable, Iterator
from html import escape

import numpy as np
from numpy.typing import NDArray

from leadline.formats.features import Feature, best_track

_DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>\n'
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_MOST_LINE_POINTS = 30_000  # well within what viewers draw as one line
_DATES = 3e8, 2.5e11  # Unix seconds from 1979 to the years of four digits; a smaller t counts from a log's start
_COLOURS = {"track": "00d7ff", "unconverged": "3030ff", "ellipse": "ffffff", "map": "ffc040"}  # blue, green, red


def _cut_at_antimeridian(places: NDArray[np.float64]) -> list[list[list[float]]]:
    """As RFC 7946 asks. Otherwise a line that crosses it is drawn around the globe."""
    pieces, start, entry = [], 0, list[list[float]]()
    for row in np.flatnonzero(abs(np.diff(places[:, 0])) > 180).tolist():
        (x0, y0), (x1, y1) = places[row : row + 2].tolist()
        edge = math.copysign(180.0, x0)
        latitude = round(y0 + (y1 - y0) * (edge - x0) / (x1 + 2 * edge - x0 or 1.0), 8)
        pieces.append([*entry, *places[start : row + 1].tolist(), [edge, latitude]])
        start, entry = row + 1, [[-edge, latitude]]
    return [*pieces, entry + places[start:].tolist()]


def _geometry(feature: Feature) -> dict[str, object]:
    if feature.shape == "Point":
        return {"type": "Point", "coordinates": feature.places[0].tolist()}
    if feature.shape == "Polygon":
        return {"type": "Polygon", "coordinates": [feature.places.tolist()]}
    first, *more = pieces = _cut_at_antimeridian(feature.places)
    return {"type": "MultiLineString", "coordinates": pieces} if more else {"type": "LineString", "coordinates": first}


def geojson(features: list[Feature]) -> str:
    members = [
        {
            "type": "Feature",
            "geometry": _geometry(feature),
            "properties": {"layer": feature.layer, **feature.about},
        }
        for feature in features
    ]
    return json.dumps({"type": "FeatureCollection", "features": members}) + "\n"


def kml(features: list[Feature]) -> str:
    """A folder each for the best track, its ellipses, and the tables of the map."""
    folders: dict[str, list[str]] = {}
    for feature in handed_over(features, areas=True):
        name = "95% ellipses" if feature.shape == "Polygon" else feature.layer
        folders.setdefault(name, []).extend(_placemarks(feature))
    styles = "".join(
        f'<Style id="{name}"><LineStyle><color>ff{colour}</color><width>{1 if name == "ellipse" else 2}</width>'
        f"</LineStyle><PolyStyle><color>30{colour}</color></PolyStyle></Style>\n"
        for name, colour in _COLOURS.items()
    )
    body = "".join(
        f"<Folder><name>{_text(name)}</name>\n{''.join(marks)}</Folder>\n" for name, marks in folders.items()
    )
    return f'{_DECLARATION}<kml xmlns="http://www.opengis.net/kml/2.2"><Document>\n{styles}{body}</Document></kml>\n'


def _name(feature: Feature) -> str:
    about = feature.about
    return f"pile {about['pile']}" if "pile" in about else str(about.get("beacon", feature.layer))


def _placemarks(feature: Feature) -> Iterator[str]:
    style = "ellipse" if feature.shape == "Polygon" else "map" if feature.t is None else "track"
    style = "unconverged" if feature.about.get("converged") is False else style
    name = f"t={feature.about['t']:.1f}" if style == "ellipse" else _name(feature)
    data = "".join(
        f'<Data name="{key}"><value>{_text(value)}</value></Data>'
        for key, value in feature.about.items()
        if value is not None
    )
    places = feature.places[_each_second(feature)].tolist()
    for start in range(0, max(len(places) - 1, 1), _MOST_LINE_POINTS):
        points = " ".join(f"{x:.8f},{y:.8f}" for x, y in places[start : start + _MOST_LINE_POINTS + 1])
        inside = f"<coordinates>{points}</coordinates>"
        if feature.shape == "Polygon":
            inside = f"<outerBoundaryIs><LinearRing>{inside}</LinearRing></outerBoundaryIs>"
        if feature.shape != "Point":
            inside = "<tessellate>1</tessellate>" + inside
        yield (
            f"<Placemark><name>{_text(name)}</name><styleUrl>#{style}</styleUrl><ExtendedData>{data}</ExtendedData>"
            f"<{feature.shape}>{inside}</{feature.shape}></Placemark>\n"
        )


def gpx(features: list[Feature]) -> str:
    """Beacons as waypoints, walls as routes, and the best track. GPX has no areas, so no ellipses."""
    waypoints, routes, segments = [], [], []
    for feature in handed_over(features, areas=False):
        if feature.t is not None:
            segments.append(f"<trkseg>\n{''.join(_track_points(feature))}</trkseg>")
        elif feature.shape == "Point":
            about = f"<name>{_text(_name(feature))}</name><type>{_text(feature.layer)}</type>"
            waypoints.append(f"<wpt {_position(*feature.places[0])}>{about}</wpt>\n")
        else:
            ends = "".join(f"<rtept {_position(*place)}/>" for place in feature.places)
            routes.append(f"<rte><name>{_text(feature.layer)}</name>{ends}</rte>\n")
    track = f"<trk><name>{_text(best_track(features))}</name>{''.join(segments)}</trk>\n" if segments else ""
    return (
        f'{_DECLARATION}<gpx version="1.1" creator="Leadline" xmlns="http://www.topografix.com/GPX/1/1">\n'
        f"{''.join(waypoints)}{''.join(routes)}{track}</gpx>\n"
    )


def _track_points(feature: Feature) -> Iterator[str]:
    assert feature.t is not None and feature.depth is not None
    rows = _each_second(feature)
    t, heights = feature.t[rows], 0.0 - feature.depth[rows]
    times = [""] * len(t)
    if np.all((_DATES[0] < t) & (t < _DATES[1])):
        dates = np.datetime_as_string(np.round(t * 1000).astype(np.int64).astype("datetime64[ms]"))
        times = [f"<time>{date}Z</time>" for date in dates.tolist()]
    elevations = [f"<ele>{height:.3f}</ele>" if height == height else "" for height in heights.tolist()]
    for place, elevation, time in zip(feature.places[rows].tolist(), elevations, times, strict=True):
        yield f"<trkpt {_position(*place)}>{elevation}{time}</trkpt>\n"


def _position(longitude: float, latitude: float) -> str:
    return f'lat="{latitude:.8f}" lon="{-180 if longitude == 180 else longitude:.8f}"'  # GPX has no +180


def handed_over(features: list[Feature], areas: bool) -> list[Feature]:
    """Without the tracks other than the best."""
    best = best_track(features)
    return [one for one in features if (one.t is None or one.layer == best) and (areas or one.shape != "Polygon")]


def _each_second(feature: Feature) -> NDArray[np.bool_]:
    """Which rows to keep, so that a day's track still opens."""
    keep = np.ones(len(feature.places), bool)
    if feature.t is not None:
        keep[1:-1] = np.diff(np.floor(feature.t))[:-1] != 0
    return keep


def _text(value: object) -> str:
    return escape(_NOT_XML.sub("?", str(value)), quote=False)


WRITERS: dict[str, Callable[[list[Feature]], str]] = {".geojson": geojson, ".kml": kml, ".gpx": gpx}
