"""report.html of a run."""

import json
from html import escape
from pathlib import Path

from leadline.replay.result import Result
from leadline.replay.run import Run
from leadline.report.aids import idle_nodes
from leadline.report.diagram import wiring_svg
from leadline.report.html import VIEWER, Page, paragraph, table, viewer_body
from leadline.report.sections import sections
from leadline.report.summary import COUNT_HEADER, count_rows, findings, headline
from leadline.report.tabled import scene_of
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
    return tables and f"<h2>Beacons</h2>{tables}"


def write_report(result: Result, run: Run, path: Path) -> None:
    summary = result.summary
    idle = idle_nodes(result)
    nodes = [(name, account) for name, account in summary["nodes"].items() if name not in idle]
    listed = {one["name"] for one in summary["calibrations"]}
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
    footer = [
        "<h2>Counts</h2>",
        table(COUNT_HEADER, count_rows(result), 2),
        table(("node", "estimate or count", "value"), details, 2),
        "<details><summary>Parameters</summary>",
        table(("name", "value"), ((name, json.dumps(value, default=str)) for name, value in settings), 2),
        "</details>",
        paragraph(f"Leadline {summary['version']}", "note"),
    ]
    shared = sections(run, result.diagnoses, summary["warnings"], has_ended=True)
    shared["diagnoses"] = (paragraph(summary["error"], "error") if summary["error"] else "") + shared["diagnoses"]
    body = viewer_body(
        graph=escape(summary["graph"]),
        header=paragraph(f"{summary['source']}: {headline(summary)}", "note"),
        findings="".join(map(paragraph, findings(result))),
        side=_beacon_tables(result),
        wiring=wiring_svg(result._plan),
        footer="\n".join(footer),
        **shared,
    )
    Page(summary["graph"], body, VIEWER, scene_of(result, run.runtime.earth())).write(path)
