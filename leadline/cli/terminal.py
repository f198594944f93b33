"""Printing. Text from logs and graphs is shown as text: no markup, no control characters."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn
from rich.table import Table

from leadline.replay.result import Result
from leadline.report.summary import COUNT_HEADER, count_rows, diagnosis_title, findings, headline

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff]")


def console(stderr: bool = False) -> Console:
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False)


def _plain(text: str) -> str:
    return _CONTROL.sub("?", text)


def say(text: str = "", style: str | None = None) -> None:
    console().print(_plain(text), style=style, soft_wrap=True)


def note(text: str, style: str | None = None) -> None:
    with suppress(OSError):  # a terminal that has hung up must not end a dive
        console(stderr=True).print(_plain(text), style=style, soft_wrap=True)


def warn(text: str) -> None:
    note(f"warning: {text}", "yellow")


def complain(text: str) -> None:
    for line in text.splitlines():
        note(f"error: {line}", "red")


def show_table(header: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int) -> None:
    table = Table(box=None, pad_edge=False)
    for index, name in enumerate(header):
        table.add_column(
            name,
            justify="left" if index < text_columns else "right",
            no_wrap=index == 0 or index >= text_columns,
            overflow="fold",
        )
    for row in rows:
        table.add_row(*map(_plain, row))
    terminal = console()
    fixed = sum(
        max(map(len, [str(column.header), *map(str, column.cells)])) + 2 if column.no_wrap else 12
        for column in table.columns
    )
    terminal.width = max(terminal.width, fixed)  # lines that wrap are better than figures cut short
    terminal.print(table)


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None] | None]:
    """A bar on a terminal, and nothing elsewhere."""
    terminal = console(stderr=True)
    if not terminal.is_terminal:
        yield None
        return
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
    with Progress(*columns, console=terminal, transient=True) as bar:
        task = bar.add_task(label, total=1.0)
        yield lambda share: bar.update(task, completed=share, description=label if share < 1 else "finishing")


@contextmanager
def showing_result(out: Path) -> Iterator[Callable[[Result], None]]:
    """Shows the results so far of a run that ends in an error, too."""
    try:
        yield lambda result: _show_result(result, out)
    except (Exception, KeyboardInterrupt) as error:
        if hasattr(error, "result") and not isinstance(error, OSError):
            _show_result(error.result, out)
        raise


def _show_result(result: Result, out: Path) -> None:
    summary = result.summary
    say(f"{summary['graph']}: {headline(summary)}\n", "bold")
    for diagnosis in result.diagnoses:
        say(diagnosis_title(diagnosis), "bold red")
        say(f"  {diagnosis['text']}\n")
    show_table(COUNT_HEADER, count_rows(result), 2)
    say()
    for line in findings(result):
        say(line)
    for warning in summary["warnings"]:
        warn(warning)
    report = out / "report.html"
    say(f"Wrote {out}" + (f"; open {report}" if report.exists() else ""))
