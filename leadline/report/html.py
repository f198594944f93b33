"""Pages that need nothing else: their style, scripts and data are within them."""

import base64
import hashlib
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from string import Template

from leadline.report.scene import Scene, as_json

VIEWER = ("tracks.js", "pen.js", "layers.js", "chart.js", "panels.js", "plots.js", "overlay.js", "viewer.js")


def asset(name: str) -> str:
    return (Path(__file__).with_name("viewer") / name).read_text("utf-8")


def paragraph(text: str, style: str = "") -> str:
    return f'<p class="{style}">{escape(text)}</p>'


def table(header: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        styled = (("number" if index >= text_columns else "", escape(cell)) for index, cell in enumerate(cells))
        return "<tr>" + "".join(f'<{tag} class="{style}">{cell}</{tag}>' for style, cell in styled) + "</tr>"

    body = "".join(line("td", row) for row in rows)
    return f"<table>{line('th', header)}{body}</table>" if body else ""


def viewer_body(**markup: str) -> str:
    """viewer.html, with those of its places filled that are named."""
    template = Template(asset("viewer.html"))
    return template.substitute(dict.fromkeys(template.get_identifiers(), "") | markup)


class Page:
    def __init__(self, title: str, body: str, scripts: Sequence[str], scene: Scene | None = None) -> None:
        licence = f"/* uPlot\n{asset('uplot/LICENSE')}*/\n"
        script = "".join([asset("common.js"), licence, asset("uplot/uPlot.iife.min.js"), *map(asset, scripts)])
        digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
        self.policy = (
            f"default-src 'none'; script-src 'sha256-{digest}'; style-src 'unsafe-inline'; img-src data:; "
            f"connect-src '{'none' if scene else 'self'}'"
        )
        """Only our own script runs, whatever a name in the data may hold."""
        data = as_json(scene).replace(b"<", rb"\u003c").decode() if scene else ""
        self.text = (
            '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
            f'<meta http-equiv="Content-Security-Policy" content="{self.policy}">'
            '<meta name="viewport" content="width=device-width"><link rel="icon" href="data:,">'
            f"<title>{escape(title)} - Leadline</title>"
            f"<style>{asset('uplot/uPlot.min.css')}{asset('viewer.css')}</style></head>\n<body>{body}\n"
            + f'<script id="scene" type="application/json">{data}</script>\n' * bool(data)
            + f"<script>{script}</script></body></html>\n"
        )

    def write(self, path: Path) -> None:
        path.write_text(self.text, "utf-8", errors="backslashreplace")
