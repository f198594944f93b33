"""Pictures of the seabed, of particles over it, and of the choice of headings."""

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LightSource, ListedColormap, Normalize
from matplotlib.figure import Figure

from leadline.report.drawing import RED, Outputs, grid_of
from leadline.streams.estimates import ActionScores, Cloud, Relief

_CLOUDS = 6
_MOST_CHOICES = 40


def shade(axes: Axes, outputs: Outputs) -> ScalarMappable | None:
    """Draw the seabed lit from the north-west, and give its colour scale."""
    table = next(iter(outputs.of(Relief).values()), None)
    if table is None or not np.isfinite(table[-1]["depths"]).any():
        return None
    row = table[-1]
    depths, north, east = row["depths"].reshape(-1, row["width"]), row["north_spacing"], row["east_spacing"]
    pale = ListedColormap(matplotlib.colormaps["GnBu"](np.linspace(0.05, 0.7, 256)))
    scale = ScalarMappable(Normalize(np.nanmin(depths), np.nanmax(depths)), pale)
    heights = -np.where(np.isnan(depths), np.nanmean(depths), depths)
    slopes = np.hypot(*np.gradient(depths, north, east))
    usual = max(float(np.nanquantile(slopes, 0.9)), 0.02) if np.isfinite(slopes).any() else 1.0
    light = LightSource(315, 45).hillshade(heights, 0.4 / usual, east, -north)
    colours = scale.to_rgba(depths)
    colours[..., :3] *= 0.6 + 0.4 * light[..., None]
    west, south = row["east"] - east / 2, row["north"] - north / 2
    extent = west, west + east * depths.shape[1], south, south + north * depths.shape[0]
    axes.imshow(colours, origin="lower", extent=extent, interpolation="bilinear")
    return scale


def clouds(outputs: Outputs) -> Figure | None:
    table = next(iter(outputs.of(Cloud).values()), None)
    if table is None:
        return None
    rows = table[np.unique(np.linspace(0, len(table) - 1, _CLOUDS).round().astype(int))]
    figure, panels = grid_of(len(rows), min(len(rows), 3), 3.0)
    for axes, row in zip(panels, rows, strict=True):
        shade(axes, outputs)
        north, east = row["north"], row["east"]
        sigma = max(north.std(), east.std())
        reach = max(3.5 * sigma, 15.0)
        axes.plot(east, north, ".", color=RED, ms=2)
        axes.set(xlim=(east.mean() - reach, east.mean() + reach), ylim=(north.mean() - reach, north.mean() + reach))
        axes.set_aspect("equal")
        axes.locator_params(nbins=4)
        axes.ticklabel_format(style="plain", useOffset=False)
        axes.set_title(f"after {row['t'] - table['t'][0]:.0f} s: spread {sigma:.1f} m", loc="left", fontsize=9)
    figure.supxlabel("east (m)", fontsize=9)
    figure.supylabel("north (m)", fontsize=9, x=0.005)
    return figure


def action_scores(outputs: Outputs) -> Figure | None:
    table = next(iter(outputs.of(ActionScores).values()), None)
    if table is None:
        return None
    headings = table[0]["headings"]
    rows = [row for row in table[:_MOST_CHOICES] if len(row["scores"]) == len(headings)]
    scores = np.column_stack([row["scores"] / (np.nan_to_num(row["scores"]).max() + 1e-300) for row in rows])
    figure = Figure((9.5, 3.4))
    axes = figure.add_axes((0.08, 0.15, 0.86, 0.73))
    colours = matplotlib.colormaps["YlGn"].with_extremes(bad="#b8bec6")
    figure.colorbar(
        axes.imshow(scores, colours, vmin=0, vmax=1, aspect="auto", origin="lower"), pad=0.02, fraction=0.03
    )
    chosen = [np.nan if np.isnan(row["chosen"]) else np.argmin(abs(headings - row["chosen"])) for row in rows]
    axes.plot(np.array(chosen), "o", color="white", mec="black", label="chosen")
    across, up = slice(None, None, len(rows) // 15 + 1), slice(None, None, len(headings) // 12 + 1)
    axes.set_xticks(np.arange(len(rows))[across], [f"{row['t'] - rows[0]['t']:.0f}" for row in rows][across])
    axes.set_yticks(np.arange(len(headings))[up], [f"{heading:.0f}°" for heading in np.degrees(headings)][up])
    axes.set(xlabel="seconds since the first choice", ylabel="heading")
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1.0), frameon=False)
    return figure
