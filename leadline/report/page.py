"""report.html: one file that needs nothing else, and runs no script."""

import base64
import json
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path

from leadline.replay.result import Result
from leadline.report.diagram import wiring_svg
from leadline.report.summary import COUNT_HEADER, count_rows, findings, headline
from leadline.streams.estimates import Beacon

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def _paragraph(text: str, style: str = "") -> str:
    return f'<p class="{style}">{escape(text)}</p>'


def _table(header: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        styles = ("number" if index >= text_columns else "" for index in range(len(cells)))
        return (
            "<tr>"
            + "".join(f'<{tag} class="{s}">{escape(c)}</{tag}>' for s, c in zip(styles, cells, strict=True))
            + "</tr>"
        )

    body = "".join(line("td", row) for row in rows)
    return f"<table>{line('th', header)}{body}</table>" if body else ""


def _beacon_tables(result: Result) -> str:
    tables = ""
    for name, kind in result._types().items():
        if issubclass(kind, Beacon):
            rows = (
                (
                    b["beacon"],
                    *(f"{v:.2f}" for v in (b["north"], b["east"], b["var_north"] ** 0.5, b["var_east"] ** 0.5)),
                    str(b["ranges"]),
                )
                for b in result[name][:256]
            )
            tables += _table((name, "north (m)", "east (m)", "sigma north", "sigma east", "ranges that agree"), rows, 1)
    return tables


def write_report(result: Result, path: Path) -> None:
    from leadline.report.plots import pictures

    summary = result.summary
    nodes = summary["nodes"].items()
    parts = [
        f"<h1>{escape(summary['graph'])}</h1>",
        _paragraph(f"{summary['source']}: {headline(summary)}", "note"),
        _paragraph(summary["error"], "error") if summary["error"] else "",
        *(_paragraph(line) for line in findings(result)),
        *(_paragraph(warning, "warning") for warning in summary["warnings"]),
    ]
    for title, caption, png in pictures(result):
        image = f'<img alt="{title}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'
        parts += [
            f"<h2>{title}</h2>",
            _paragraph(caption, "note"),
            image,
            _beacon_tables(result) if title == "Track" else "",
        ]
    details = [
        (name, key.replace("_", " "), f"{value:.5g}")
        for name, account in nodes
        for key, value in account["figures"].items()
    ]
    details += [
        (name, key, f"{count:,}") for name, account in nodes for key, count in account["counts"].items() if count
    ]
    settings = [("seed", summary["seed"]), *summary["parameters"].items()]
    settings += [(f"{name}.{key}", value) for name, account in nodes for key, value in account["parameters"].items()]
    parts += [
        "<h2>Wiring</h2>",
        wiring_svg(result._plan),
        "<h2>Counts</h2>",
        _table(COUNT_HEADER, count_rows(summary), 2),
        _table(("node", "estimate or count", "value"), details, 2),
        "<details><summary>Parameters</summary>",
        _table(("name", "value"), ((name, json.dumps(value, default=str)) for name, value in settings), 2),
        "</details>",
        _paragraph(f"Leadline {summary['version']}", "note"),
    ]
    style = Path(__file__).with_name("report.css").read_text()
    head = (
        f'<meta charset="utf-8"><meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f'<meta name="viewport" content="width=device-width"><title>{escape(summary["graph"])} - Leadline</title>'
    )
    body = "\n".join(parts)
    page = f'<!doctype html>\n<html lang="en"><head>{head}<style>{style}</style></head>\n<body>{body}</body></html>\n'
    path.write_text(page, "utf-8", errors="backslashreplace")
