"""A finished run's scene, from its tables. It goes by the types of the outputs, so it serves users' graphs too."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from leadline.navigation.arrays import Floats, Indices
from leadline.replay.result import Result
from leadline.report import scene
from leadline.report.scene import POINT, VERDICTS, Scene
from leadline.streams.earth import Earth
from leadline.streams.estimates import (
    UNKNOWN,
    ActionScores,
    Checked,
    CheckedFix,
    CheckedRange,
    Cloud,
    Current,
    Hypothesis,
    Pose,
    Relief,
    SmoothedPoint,
    TrackPoint,
)
from leadline.streams.messages import Message
from leadline.streams.sonar import Mosaic

FORMAT_VERSION = 1
_MOST_POINTS, _MOST_DOTS = 6000, 3000  # of a track, and of one sensor's residuals
_MOST_ROWS = 200_000  # read of a table that holds text
_MOST_CLOUDS, _MOST_CHOICES, _MOST_MOSAICS = 40, 500, 4


def scene_of(result: Result, earth: Earth | None) -> Scene:
    tracks, (began, ended) = _tracks(result), result.summary["span"] or (0.0, 0.0)
    # Hypotheses are written at every step, and only the last ones still stand.
    marks: list[tuple[type[Message], Any]] = [
        (kind, row)
        for name, kind in result._types().items()
        if issubclass(kind, scene.MAPPED) and not issubclass(kind, Cloud | Hypothesis | Mosaic | Relief)
        for row in result._read(name, _MOST_DOTS).view(np.recarray)
    ]
    clouds, reliefs = _first(result, Cloud, _MOST_CLOUDS), _first(result, Relief, 1)
    marks += [(Cloud, row) for row in clouds[-1:]]
    mosaics = [scene.mosaic_picture(name, table[0]) for name, table in _tables(result, Mosaic, 1)]
    return (
        scene.map_layers(marks)
        | {
            "leadline_scene": FORMAT_VERSION,
            "graph": result.summary["graph"],
            "began": began,
            "t": ended,
            "tracks": tracks,
            "earth": _earth(earth, tracks),
            "relief": next((scene.relief_picture(one) for one in reliefs[-1:] if np.isfinite(one.depths).any()), None),
            "mosaics": mosaics[::-1][:_MOST_MOSAICS],  # the last is shown first: a graph makes it from its best track
            "clouds": [{"t": one.t, "places": scene.cloud_places(one)} for one in clouds],
            "fixes": _fixes(result),
            "residuals": [{"name": name, "points": _thinned(points)} for name, points in _residuals(result).items()][
                : scene.MOST_PANELS
            ],
            "current": [one.tolist() for one in _first(result, Current, _MOST_DOTS)],
            "actions": [
                {"t": one.t, "headings": one.headings, "scores": one.scores, "chosen": one.chosen}
                for one in _first(result, ActionScores, _MOST_CHOICES)
            ],
        }
    )


def _tables(result: Result, kind: Any, most: int | None) -> Iterator[tuple[str, Any]]:
    for name, carried in result._types().items():
        if issubclass(carried, kind) and result.summary["outputs"][name] and len(table := result._read(name, most)):
            yield name, table.view(np.recarray)


def _first(result: Result, kind: type[Message], most: int) -> Any:
    return next((table for _, table in _tables(result, kind, most)), ())


def _tracks(result: Result) -> list[Scene]:
    tables = sorted(_tables(result, Pose | TrackPoint, None), key=lambda one: one[0] != "trajectory")
    return [
        {
            "name": name,
            "smoothed": issubclass(result._types()[name], SmoothedPoint),
            "relative": number > 0 and "frame" in table.dtype.names and not table["frame"][-1],
            "points": _points(table),
        }
        for number, (name, table) in enumerate(tables[: scene.MOST_TRACKS])
    ]


def _points(table: Any) -> Floats:
    has = table.dtype.names
    if len(table) > _MOST_POINTS:
        peaks = [table["depth"], -table["depth"]]
        peaks += [table["var_north"] + table["var_east"]] if "var_north" in has else []
        peaks += [1.0 - table["converged"]] if "converged" in has else []
        table = table[_sample(len(table), _MOST_POINTS, peaks)]
    columns = {name: table[name].astype(float) if name in has else np.full(len(table), np.nan) for name in POINT}
    is_unknown = columns["var_north"] >= UNKNOWN
    # Rows from before a first fix lie in another frame, perhaps thousands of kilometres away.
    is_elsewhere = is_unknown | ("frame" in has and table["frame"] != table["frame"][-1])
    for name in ("north", "east"):
        columns[name][is_elsewhere] = np.nan
    for name in ("var_north", "cov_north_east", "var_east", "map_sigma"):
        columns[name] = np.where(is_unknown, np.nan, _three_digits(columns[name]))
    for name in ("north", "east", "t", "depth", "heading"):
        columns[name] = columns[name].round(3)
    return np.column_stack(list(columns.values()))


def _three_digits(values: Floats) -> Floats:
    scales = 10.0 ** (2 - np.floor(np.log10(np.abs(values) + 1e-12)).clip(-12, 2))
    return np.asarray(np.round(values * scales) / scales)


def _sample(count: int, most: int, peaks: list[Floats]) -> Indices:
    """About `most` rows: half evenly spread, and half where each of `peaks` is highest within its stretch."""
    length = -(-2 * len(peaks) * count // most)
    starts = np.arange(0, count, length)
    chosen = [np.linspace(0, count - 1, most // 2).astype(int)]
    for values in peaks:
        padded = np.pad(np.nan_to_num(values, nan=-np.inf), (0, -count % length), constant_values=-np.inf)
        chosen.append(starts + padded.reshape(-1, length).argmax(axis=1))
    return np.unique(np.concatenate(chosen))


def _thinned(points: Floats) -> Floats:
    """Rows of time, residual and verdict. The largest residuals and the refusals are the ones to keep."""
    if len(points) > _MOST_DOTS:
        points = points[_sample(len(points), _MOST_DOTS, [np.abs(points[:, 1]), points[:, 2]])]
    return np.column_stack([points[:, 0].round(3), _three_digits(points[:, 1]), points[:, 2]])


def _codes(table: Any) -> Floats:
    return np.array([VERDICTS[verdict] for verdict in table["verdict"].tolist()], float)


def _fixes(result: Result) -> Floats:
    table = _first(result, CheckedFix, _MOST_ROWS)
    if not len(table):
        return np.zeros((0, 3))
    rows = np.column_stack([table["north"].round(3), table["east"].round(3), _codes(table)])
    return rows[_sample(len(rows), _MOST_POINTS, [rows[:, 2]])] if len(rows) > _MOST_POINTS else rows


def _residuals(result: Result) -> dict[str, Floats]:
    """By the title of their plot, the aids first."""
    found: dict[str, Floats] = {}

    def add(table: Any, values: Floats, titles: dict[str, str], key: str) -> None:
        rows = np.column_stack([table["t"], values, _codes(table)])
        for name, title in list(titles.items())[: scene.MOST_PANELS]:
            own = rows[table[key] == name]
            found.setdefault(title, own[own[:, 0].argsort(kind="stable")])

    def by_sensor(table: Any) -> dict[str, str]:
        return {name: scene.residual_title(result._plan, name) for name in dict.fromkeys(table["sensor"].tolist())}

    for _, table in _tables(result, CheckedFix, _MOST_ROWS):
        add(table, np.hypot(table["residual_north"], table["residual_east"]), by_sensor(table), "sensor")
    for _, table in _tables(result, CheckedRange, _MOST_ROWS):
        rows = np.column_stack([table["t"], table["range"], _codes(table)])
        found.setdefault("Ranges (m)", rows[rows[:, 0].argsort(kind="stable")])
        titles = {name: f"Residuals of ranges to {name} (m)" for name in np.unique(table["beacon"]).tolist()}
        add(table, table["residual"], titles, "beacon")
    for _, table in _tables(result, Checked, _MOST_ROWS):
        add(
            table,
            np.array([scene.residual_size(one.tolist()) for one in table["residual"]]),
            by_sensor(table),
            "sensor",
        )
    return found


def _earth(earth: Earth | None, tracks: list[Scene]) -> Scene | None:
    places = tracks[0]["points"][:, :2] if tracks else np.zeros((0, 2))
    if earth is None or not len(places := places[np.isfinite(places).all(axis=1)]):
        return None
    low, high = places.min(axis=0), places.max(axis=0)
    return scene.earth_cubics(earth, complex(*(low + high) / 2), float((high - low).max()))
