"""A sweep's report.html."""

from collections.abc import Sequence
from html import escape
from pathlib import Path
from statistics import fmean
from urllib.parse import quote

from leadline.report.html import image, paragraph, table, write_page
from leadline.sweeps.ranking import Ranking

_MOST_RANKS, _MOST_RUNS, _MOST_TICKS = 200, 1000, 16


def _plot(ranking: Ranking) -> bytes:
    """A panel for each varied parameter: every run as a dot, and the mean at each value."""
    from leadline.report.drawing import BLUE, MOST_PANELS, ORANGE, drawing, grid_of, png_of

    score, names = ranking.score or "seconds", ranking.names[:MOST_PANELS]
    rows = [row for row in ranking.rows if score in row]
    with drawing():
        figure, panels = grid_of(len(names), min(len(names), 2), 3.2)
        figure.subplots_adjust(left=0.11)
        for axes, name in zip(panels, names, strict=True):
            groups: dict[str, list[float]] = {str(row[name]): [] for row in ranking.rows}
            for row in rows:
                groups[str(row[name])].append(row[score])
            for place, scores in enumerate(groups.values()):
                spread = [place + 0.3 * ((n + 0.5) / len(scores) - 0.5) for n in range(len(scores))]
                axes.plot(spread, scores, ".", color=BLUE, alpha=0.6)
            means = [fmean(scores) if scores else float("nan") for scores in groups.values()]
            axes.plot(means, "_", color=ORANGE, ms=26, mew=2)
            ticks = range(0, len(groups), len(groups) // _MOST_TICKS + 1)
            axes.set_xticks(ticks, [text[-100 // len(ticks) :] for text in list(groups)[:: ticks.step]])
            axes.set(xlim=(-0.6, len(groups) - 0.4), xlabel=name)
            axes.grid(axis="y", alpha=0.25)
            if rows and 0 < 20 * min(row[score] for row in rows) < max(row[score] for row in rows):
                axes.set_yscale("log")
        figure.supylabel(score.replace("_rmse", " RMS (m)").replace("_", " "), fontsize=9, x=0.01)
        return png_of(figure)


def _runs(ranking: Ranking, varied: Sequence[str], folder: Path) -> str:
    score = ranking.score or "seconds"
    rows = sorted(ranking.rows, key=lambda row: (row["status"] == "ok", row.get(score, 0)))[:_MOST_RUNS]
    items = []
    for row in rows:
        label = escape(", ".join(f"{name} {row[name]}" for name in ("log", "dive", *varied) if name in row))
        if (folder / row["folder"] / "report.html").exists():
            label = f'<a href="{quote(row["folder"])}/report.html">{label}</a>'
        outcome = row["error"] or (f"{row[score]:.3g} {'m' if ranking.score else 's'}" if score in row else "")
        items.append(f'<p class="{"" if row["status"] == "ok" else "error"}">{label}: {escape(outcome)}</p>')
    return "".join(items)


def write_sweep_report(graph: str, ranking: Ranking, varied: Sequence[str], folder: Path) -> None:
    failed = sum(row["status"] != "ok" for row in ranking.rows)
    basis = (
        "Best first, by the mean over logs and seeds."
        if ranking.score
        else "There is no reference, so no errors: give --reference."
    )
    parts = [
        f"<h1>A sweep of {escape(graph)}</h1>",
        paragraph(
            f"{len(ranking.rows):,} runs, of which {failed or 'none'} failed. results.csv has every figure.", "note"
        ),
        "<h2>Ranking</h2>",
        paragraph(basis, "note"),
        table(*ranking.table(_MOST_RANKS), len(ranking.names)),
        "<h2>By parameter</h2>",
        paragraph("A dot for each run, and a bar for their mean.", "note"),
        image("By parameter", _plot(ranking)),
        "<h2>Runs</h2>",
        _runs(ranking, varied, folder),
    ]
    write_page(folder / "report.html", f"Sweep of {graph}", parts)
