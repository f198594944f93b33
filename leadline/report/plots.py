"""The report's pictures. They follow the types of a graph's outputs, so they serve users' graphs too."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Ellipse

from leadline.replay.result import Result
from leadline.report.drawing import (
    BLUE,
    GREEN,
    GREY,
    MOST_PANELS,
    ORANGE,
    PURPLE,
    RED,
    Outputs,
    drawing,
    grid_of,
    png_of,
)
from leadline.report.fixes import current, mark_fixes, residuals
from leadline.report.terrain import action_scores, clouds, shade
from leadline.streams.estimates import (
    UNKNOWN,
    Beacon,
    Candidate,
    CheckedFix,
    CheckedRange,
    Pose,
    SmoothedPoint,
    TrackPoint,
    VoteMap,
)
from leadline.streams.sonar import LocalMap, Mosaic, Wall


class Picture(NamedTuple):
    title: str
    caption: str
    png: bytes


def pictures(result: Result) -> Iterator[Picture]:
    outputs = Outputs(result)
    for title, caption, draw in _PICTURES:
        with drawing():
            png = (figure := draw(outputs)) and png_of(figure)
        if png:
            yield Picture(title, caption, png)


def _ellipse(axes: Axes, row: np.void, colour: str) -> None:
    covariance = [[row["var_east"], row["cov_north_east"]], [row["cov_north_east"], row["var_north"]]]
    if np.isfinite(covariance).all():
        values, vectors = np.linalg.eigh(covariance)
        minor, major = 2 * np.sqrt(5.991 * values.clip(0))
        angle = math.degrees(math.atan2(vectors[1, 1], vectors[0, 1]))
        axes.add_artist(
            Ellipse((row["east"], row["north"]), major, minor, angle=angle, fill=False, color=colour, lw=0.7, alpha=0.6)
        )


def _ellipses(axes: Axes, track: np.ndarray, colour: str) -> None:
    for row in track[np.linspace(0, len(track) - 1, 14).astype(int)]:
        _ellipse(axes, row, colour)


def _placed(outputs: Outputs) -> dict[str, np.ndarray]:
    """Smoothed tracks that fixes hold in place, whose uncertainty is the one to hand over."""
    return outputs.of(SmoothedPoint) if outputs.of(CheckedFix) else {}


def _long_axis(table: np.ndarray) -> np.ndarray:
    nn, ne, ee = (table[key] for key in ("var_north", "cov_north_east", "var_east"))
    sigma: np.ndarray = np.sqrt((nn + ee) / 2 + np.hypot((nn - ee) / 2, ne))
    return sigma


def _label(axes: Axes, text: str, row: np.void, colour: str) -> None:
    axes.annotate(text[:24], (row["east"], row["north"]), xytext=(7, 5), textcoords="offset points", color=colour)


def _last_frame(poses: np.ndarray) -> np.ndarray:
    """Rows from before a first fix lie in another frame, perhaps thousands of kilometres away."""
    known = poses["var_north"] < UNKNOWN
    kept: np.ndarray = poses[(poses["frame"] == poses["frame"][-1]) & (known | ~known.any())]
    return kept


def _chart(outputs: Outputs) -> Figure | None:
    poses, tracks = outputs.of(Pose), outputs.of(TrackPoint)
    if not poses and not tracks:
        return None
    figure = Figure((9.5, 7.2))
    axes = figure.add_axes((0.08, 0.07, 0.9, 0.86))
    main = next(iter(tracks.values())) if tracks else _last_frame(next(iter(poses.values())))
    placed = list(_placed(outputs).values())
    if image := shade(axes, outputs):
        figure.colorbar(image, figure.add_axes((0.91, 0.25, 0.015, 0.5)), label="depth (m)").ax.invert_yaxis()
        axes.set_position((0.08, 0.07, 0.82, 0.86))
    for (name, table), colour in zip(poses.items(), (ORANGE, GREY, PURPLE, GREEN), strict=False):
        track = _last_frame(table)
        label, north, east = name.replace("_", " "), track["north"], track["east"]
        if colour != ORANGE and not table["frame"][-1]:  # dead reckoning knows no fixes
            north, east = north - north[0] + main["north"][0], east - east[0] + main["east"][0]
        axes.plot(east, north, color=colour, lw=1, ls="-" if colour == ORANGE else "--", label=label)
        if colour == ORANGE:
            axes.plot(east[0], north[0], "o", color=colour)
            if not placed:
                _ellipses(axes, track, colour)
    for track in placed[:1]:
        _ellipses(axes, track, BLUE)
    mark_fixes(axes, outputs)
    for (name, track), colour in zip(tracks.items(), (BLUE, GREEN), strict=False):
        axes.plot(track["east"], track["north"], color=colour, lw=1.4, label=name.replace("_", " "))
        axes.plot(track["east"][0], track["north"][0], "o", color=colour)
    for name, maps in outputs.of(LocalMap).items():
        for row in maps:
            axes.add_artist(Circle((row["east"], row["north"]), row["radius"], fill=False, color=GREEN, ls=":", lw=0.7))
        axes.plot(maps["east"], maps["north"], "+", color=GREEN, label=name.replace("_", " "))
    for name, walls in outputs.of(Wall).items():
        gap = np.full(len(walls), np.nan)
        east, north = (np.column_stack([walls[f"{k}1"], walls[f"{k}2"], gap]).ravel() for k in ("east", "north"))
        axes.plot(east, north, color="black", lw=2, label=name)
    for name, beacons in outputs.of(Beacon).items():
        axes.plot(beacons["east"], beacons["north"], "^", color=RED, ms=9, label=name)
        for row in beacons[:100]:
            _ellipse(axes, row, RED)
            _label(axes, row["beacon"], row, RED)
    for name, candidates in outputs.of(Candidate).items():
        axes.plot(candidates["east"], candidates["north"], "^", color=PURPLE, mfc="none", ms=9, label=name)
        for row in candidates[:100]:
            _label(axes, f"{row['beacon']}?", row, PURPLE)
    axes.set(xlabel="east (m)", ylabel="north (m)")
    axes.set_aspect("equal", "datalim")
    axes.margins(0.08)
    axes.grid(alpha=0.25)
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=6, frameon=False)
    return figure


def _uncertainty(outputs: Outputs) -> Figure | None:
    if not (poses := outputs.of(Pose)):
        return None
    figure = Figure((9.5, 3.2))
    axes = figure.add_axes((0.08, 0.15, 0.9, 0.72))
    start = min(table["t"][0] for table in poses.values())
    least = math.inf
    for (name, table), colour in zip(poses.items(), (ORANGE, GREY, PURPLE, GREEN), strict=False):
        table = table[(table["var_north"] < UNKNOWN) | (table["var_north"] >= UNKNOWN).all()]
        t, sigma = table["t"] - start, _long_axis(table)
        axes.plot(t, sigma, color=colour, lw=1.2, label=name.replace("_", " "))
        least = min(least, np.median(sigma) / 30)
        stated = np.isfinite(table["map_sigma"]) & (table["frame"] == table["frame"][-1])
        if not np.allclose(table["map_sigma"][stated], sigma[stated], 0.01):
            style = ":" if _placed(outputs) else "-"  # the smoothed track is blue too
            axes.plot(t, table["map_sigma"], color=BLUE, ls=style, lw=1.2, label=f"{name}, relative to the map")
            least = min(least, np.nanmin(table["map_sigma"]) / 2)
        if table["converged"].any():
            band = axes.get_xaxis_transform()
            axes.fill_between(
                t,
                0,
                1,
                where=table["converged"].tolist(),
                color=GREEN,
                alpha=0.12,
                lw=0,
                transform=band,
                label="converged",
            )
    for name, table in list(_placed(outputs).items())[:1]:
        axes.plot(table["t"] - start, sigma := _long_axis(table), color=BLUE, lw=1.4, label=name.replace("_", " "))
        least = min(least, sigma.min() / 2)
    if least > 0:
        axes.set_yscale("log")
        axes.set_ylim(bottom=least)
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter("")
    axes.set(xlabel="seconds since the start", ylabel="one sigma (m)")
    axes.grid(alpha=0.25)
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=5, frameon=False)
    return figure


def _ranges(outputs: Outputs) -> Figure | None:
    table = next(iter(outputs.of(CheckedRange).values()), None)
    if table is None:
        return None
    names = np.unique(table["beacon"])[:MOST_PANELS]
    figure, panels = grid_of(len(names), min(len(names), 2), 2.5)
    for axes, name in zip(panels, names, strict=True):
        own = table[table["beacon"] == name]
        for verdict, colour in (("outlier", RED), ("unlocated", GREY), ("inlier", BLUE)):
            rows = own[own["verdict"] == verdict]
            axes.plot(rows["t"] - table["t"].min(), rows["range"], ".", color=colour, ms=2.5, label=verdict)
        axes.set_title(f"{name[:24]}: {np.mean(own['verdict'] == 'inlier'):.0%} inliers", loc="left", fontsize=9)
    figure.supxlabel("seconds since the start", fontsize=9)
    figure.supylabel("range (m)", fontsize=9, x=0.01)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="upper center", ncols=3, frameon=False, markerscale=4)
    return figure


def _votes(outputs: Outputs) -> Figure | None:
    table = next(iter(outputs.of(VoteMap).values()), None)
    if table is None:
        return None
    maps = table[:MOST_PANELS]
    figure, panels = grid_of(len(maps), min(len(maps), 2 if len(maps) <= 4 else 3), 3.4)
    for axes, row in zip(panels, maps, strict=True):
        east, north, votes = (row[key][::-1] for key in ("east", "north", "votes"))
        axes.scatter(east, north, c=votes, cmap="YlOrRd", vmin=0, s=9, marker="s", linewidths=0)
        axes.plot(row["track_east"], row["track_north"], ".", color=BLUE, ms=2)
        axes.plot(east[-1], north[-1], "k+", ms=10)
        axes.set_aspect("equal", "datalim")
        verdict = "passed the ratio test" if row["decided"] else "ambiguous"
        axes.set_title(
            f"{row['beacon'][:24]}: {verdict} at t={row['t']:.0f}, {votes[-1]:.0f} votes", loc="left", fontsize=9
        )
    figure.supxlabel("east (m)", fontsize=9)
    figure.supylabel("north (m)", fontsize=9, x=0.01)
    return figure


def _mosaics(outputs: Outputs) -> Figure | None:
    mosaics = list(outputs.of(Mosaic).items())[:4]
    if not mosaics:
        return None
    figure, panels = grid_of(len(mosaics), min(len(mosaics), 2), 5.0)
    for axes, (name, (row, *_)) in zip(panels, mosaics, strict=True):
        image, north, east, cell = row["pixels"].reshape(-1, row["width"]), row["north"], row["east"], row["cell"]
        extent = east, east + cell * image.shape[1], north, north + cell * image.shape[0]
        axes.imshow(image, cmap="Greys", origin="lower", extent=extent, vmin=0, vmax=255)
        axes.set_title(name.replace("_", " "), loc="left", fontsize=9)
    figure.supxlabel("east (m)", fontsize=9)
    figure.supylabel("north (m)", fontsize=9, x=0.01)
    return figure


_PICTURES: list[tuple[str, str, Callable[[Outputs], Figure | None]]] = [
    (
        "Track",
        "The dot marks the start. Ellipses hold 95%; in SLAM they include the error of the whole map's "
        "direction and scale.",
        _chart,
    ),
    ("Sonar", "Every echo, laid out along each track. A better track gives sharper walls.", _mosaics),
    ("Particles", "The filter's belief at several times. Each panel has its own scale.", clouds),
    ("Uncertainty", "The long axis of the position's error ellipse.", _uncertainty),
    ("Fixes", "How far each fix lies from the smoothed track, and the verdict on it.", residuals),
    ("Current", "The water's velocity over the ground. The bands hold 95%.", current),
    (
        "Actions",
        "How much each heading promised to reveal, as a share of the best. Grey is unsafe.",
        action_scores,
    ),
    ("Ranges", "Each beacon's ranges, and the verdict on them.", _ranges),
    (
        "Votes",
        "Where range circles cross, darker for more votes. Blue dots are where the ranges were measured.",
        _votes,
    ),
]
