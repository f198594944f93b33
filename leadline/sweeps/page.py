"""A sweep's report.html."""

from collections.abc import Sequence
from html import escape
from pathlib import Path
from urllib.parse import quote

from leadline.report.html import Page, paragraph, table
from leadline.report.scene import MOST_PANELS, Scene
from leadline.sweeps.ranking import Ranking

_MOST_RANKS, _MOST_RUNS = 200, 1000
_WIDE = 20  # a ratio of scores beyond which the axis is logarithmic


def _scene(ranking: Ranking) -> Scene:
    """For each varied parameter, its values and the scores of the runs at each."""
    score = ranking.score or "seconds"
    scores = [row[score] for row in ranking.rows if score in row]
    parameters = []
    for name in ranking.names[:MOST_PANELS]:
        groups: dict[str, list[float]] = {}
        for row in ranking.rows:
            groups.setdefault(str(row[name]), []).extend([row[score]] if score in row else [])
        parameters.append({"name": name, "values": list(groups), "scores": list(groups.values())})
    return {
        "parameters": parameters,
        "label": score.replace("_rmse", " RMS (m)").replace("_", " "),
        "log": bool(scores) and 0 < _WIDE * min(scores) < max(scores),
    }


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
        f"<header><h1>A sweep of {escape(graph)}</h1></header>",
        paragraph(
            f"{len(ranking.rows):,} runs, of which {failed or 'none'} failed. results.csv has every figure.", "note"
        ),
        "<h2>Ranking</h2>",
        paragraph(basis, "note"),
        table(*ranking.table(_MOST_RANKS), len(ranking.names)),
        "<h2>By parameter</h2>",
        paragraph("A dot for each run, and a bar for their mean.", "note"),
        '<div id="plots" class="wrapped"></div>',
        "<h2>Runs</h2>",
        _runs(ranking, varied, folder),
    ]
    Page(f"Sweep of {graph}", "\n".join(parts), ["sweep.js"], _scene(ranking)).write(folder / "report.html")
