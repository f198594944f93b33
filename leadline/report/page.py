"""report.html of a run."""

import json
from html import escape
from pathlib import Path
from typing import Any

from leadline.replay.result import Result
from leadline.report.aids import idle_nodes
from leadline.report.diagram import wiring_svg
from leadline.report.html import image, paragraph, table, write_page
from leadline.report.summary import COUNT_HEADER, count_rows, diagnosis_title, findings, headline
from leadline.streams.estimates import Beacon


def _beacon_tables(result: Result) -> str:
    tables = ""
    for name, kind in result._types().items():
        if issubclass(kind, Beacon) and result.summary["outputs"][name]:
            rows = (
                (
                    b["beacon"],
                    *(f"{v:.2f}" for v in (b["north"], b["east"], b["var_north"] ** 0.5, b["var_east"] ** 0.5)),
                    str(b["ranges"]),
                )
                for b in result[name][:256]
            )
            tables += table((name, "north (m)", "east (m)", "sigma north", "sigma east", "ranges that agree"), rows, 1)
    return tables


def _diagnosis(diagnosis: dict[str, Any]) -> str:
    text, _, words = diagnosis["text"].removesuffix("`").rpartition(" `--")
    if not (text and diagnosis["text"].endswith("`")):
        text, words = diagnosis["text"], ""
    line = f" <code>--{escape(words)}</code>" if words else ""
    return f'<p class="diagnosis"><b>{escape(diagnosis_title(diagnosis))}</b><br>{escape(text)}{line}</p>'


def write_report(result: Result, path: Path) -> None:
    from leadline.report.plots import pictures

    summary = result.summary
    idle = idle_nodes(result)
    nodes = [(name, account) for name, account in summary["nodes"].items() if name not in idle]
    parts = [
        f"<h1>{escape(summary['graph'])}</h1>",
        paragraph(f"{summary['source']}: {headline(summary)}", "note"),
        paragraph(summary["error"], "error") if summary["error"] else "",
        *map(_diagnosis, result.diagnoses),
        *(paragraph(line) for line in findings(result)),
        *(paragraph(warning, "warning") for warning in summary["warnings"]),
    ]
    for title, caption, png in pictures(result):
        parts += [
            f"<h2>{title}</h2>",
            paragraph(caption, "note"),
            image(title, png),
            _beacon_tables(result) if title == "Track" else "",
        ]
    if calibrations := summary["calibrations"]:
        rows = [(c["sensor"], c["name"], c["unit"], f"{c['value']:.5g}", f"{c['sigma']:.2g}") for c in calibrations]
        parts += ["<h2>Calibrations</h2>", table(("sensor", "calibration", "unit", "value", "sigma"), rows, 3)]
    listed = {one["name"] for one in calibrations}
    details = [
        (name, key.replace("_", " "), f"{value:.5g}")
        for name, account in nodes
        for key, value in account["figures"].items()
        if key not in listed and account["use"] != "smoother"
    ]
    details += [
        (name, key, f"{count:,}") for name, account in nodes for key, count in account["counts"].items() if count
    ]
    settings = [("seed", summary["seed"]), *summary["parameters"].items()]
    settings += [("correction", line) for line in summary["corrections"]]
    settings += [
        (f"{name}.{key}", value)
        for name, account in summary["nodes"].items()
        for key, value in account["parameters"].items()
    ]
    parts += [
        "<h2>Wiring</h2>",
        wiring_svg(result._plan),
        "<h2>Counts</h2>",
        table(COUNT_HEADER, count_rows(result), 2),
        table(("node", "estimate or count", "value"), details, 2),
        "<details><summary>Parameters</summary>",
        table(("name", "value"), ((name, json.dumps(value, default=str)) for name, value in settings), 2),
        "</details>",
        paragraph(f"Leadline {summary['version']}", "note"),
    ]
    write_page(path, summary["graph"], parts)
