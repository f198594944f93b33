"""Pictures of the fixes and their verdicts, and of the current."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from leadline.report.drawing import BLUE, GREEN, GREY, MOST_PANELS, ORANGE, RED, Outputs, grid_of
from leadline.streams.estimates import CheckedFix, Current, Pose

_LINEAR_BELOW = 5.0  # m; beyond it the scale is logarithmic, so that wild fixes and sound ones both show
_FEW = 50  # fixes; so few, as on a glider, would be lost as small dots
_SIGMAS_95 = 1.96


def _start(outputs: Outputs, table: np.ndarray) -> float:
    return float(min(one["t"].min() for one in (table, *outputs.of(Pose).values(), *outputs.of(CheckedFix).values())))


def mark_fixes(axes: Axes, outputs: Outputs) -> None:
    """As artists, which leave the axes' limits alone: a wild fix may lie kilometres away."""
    for table in list(outputs.of(CheckedFix).values())[:1]:
        used, refused = table[table["verdict"] == "inlier"], table[np.isin(table["verdict"], ("outlier", "frozen"))]
        for rows, marker, colour, label in ((used, ".", GREEN, "fixes"), (refused, "x", RED, "refused fixes")):
            if len(rows):
                line = Line2D(rows["east"], rows["north"], ls="", marker=marker, color=colour, label=label)
                few = len(table) <= _FEW
                line.set(markersize=9 if few else 3, alpha=0.9 if few else 0.5, zorder=3 if few else 1)
                axes.add_artist(line)


def residuals(outputs: Outputs) -> Figure | None:
    table = next(iter(outputs.of(CheckedFix).values()), None)
    if table is None:
        return None
    start, table = _start(outputs, table), table[np.isfinite(table["residual_north"])]
    if not len(names := np.unique(table["sensor"])[:MOST_PANELS]):
        return None
    figure, panels = grid_of(len(names), 1, 2.2)
    for axes, name in zip(panels, names, strict=True):
        own = table[table["sensor"] == name]
        size = 7 if len(own) <= _FEW else 2.5
        for verdict, colour in (("inlier", GREEN), ("outlier", RED), ("frozen", ORANGE), ("unused", GREY)):
            if len(rows := own[own["verdict"] == verdict]):
                distance = np.hypot(rows["residual_north"], rows["residual_east"])
                axes.plot(rows["t"] - start, distance, ".", color=colour, ms=size, label=verdict)
        if np.hypot(own["residual_north"], own["residual_east"]).max() > 4 * _LINEAR_BELOW:
            axes.set_yscale("symlog", linthresh=_LINEAR_BELOW)
            axes.yaxis.set_major_formatter("{x:g}")
        if axes is not panels[0]:
            axes.sharex(panels[0])
        axes.set_ylim(bottom=0)
        axes.set_title(name[:24], loc="left", fontsize=9)
        axes.grid(alpha=0.25)
        axes.legend(loc="lower right", bbox_to_anchor=(1.0, 0.97), ncols=4, frameon=False, markerscale=9 / size)
    span = max(table["t"].max() - start, 1.0)
    panels[0].set_xlim(-0.02 * span, 1.02 * span)
    figure.supxlabel("seconds since the start", fontsize=9)
    figure.supylabel("distance (m)", fontsize=9, x=0.01)
    return figure


def current(outputs: Outputs) -> Figure | None:
    table = next(iter(outputs.of(Current).values()), None)
    if table is None:
        return None
    figure = Figure((9.5, 3.2))
    axes, t = figure.add_axes((0.08, 0.15, 0.9, 0.72)), table["t"] - _start(outputs, table)
    for way, colour in (("north", BLUE), ("east", ORANGE)):
        reach = _SIGMAS_95 * table[f"sigma_{way}"]
        axes.plot(t, table[way], color=colour, lw=1.2, label=f"towards the {way}")
        axes.fill_between(t, table[way] - reach, table[way] + reach, color=colour, alpha=0.15, lw=0)
    axes.set(xlabel="seconds since the start", ylabel="m/s")
    axes.grid(alpha=0.25)
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=2, frameon=False)
    return figure
