"""Pages that need nothing else, and run no script."""

import base64
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def paragraph(text: str, style: str = "") -> str:
    return f'<p class="{style}">{escape(text)}</p>'


def image(title: str, png: bytes) -> str:
    return f'<img alt="{escape(title)}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'


def table(header: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        styled = (("number" if index >= text_columns else "", escape(cell)) for index, cell in enumerate(cells))
        return "<tr>" + "".join(f'<{tag} class="{style}">{cell}</{tag}>' for style, cell in styled) + "</tr>"

    body = "".join(line("td", row) for row in rows)
    return f"<table>{line('th', header)}{body}</table>" if body else ""


def write_page(path: Path, title: str, parts: Iterable[str]) -> None:
    style, body = Path(__file__).with_name("report.css").read_text(), "\n".join(parts)
    head = (
        f'<meta charset="utf-8"><meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f'<meta name="viewport" content="width=device-width"><title>{escape(title)} - Leadline</title>'
    )
    page = f'<!doctype html>\n<html lang="en"><head>{head}<style>{style}</style></head>\n<body>{body}</body></html>\n'
    path.write_text(page, "utf-8", errors="backslashreplace")
