"""The `leadline` command."""

import sys

import typer

from leadline.cli import graphs, runs
from leadline.cli.terminal import complain
from leadline.errors import LeadlineError, OperatorError
from leadline.version import __version__

app = typer.Typer(
    help="Navigate underwater vehicles without GPS: replay logs through graphs of operators.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for command in (runs.demo, runs.replay, runs.simulate, runs.evaluate):
    app.command(rich_help_panel="Run")(command)
for viewer in (graphs.graphs, graphs.operators, graphs.show, graphs.new, graphs.validate, graphs.schema):
    app.command(rich_help_panel="Graphs")(viewer)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"leadline {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: bool = typer.Option(False, "--version", help="Print the version.", is_eager=True, callback=_print_version),
) -> None:
    pass


def main() -> None:
    """Exit 2 for a mistake of the user's, 1 for a run that failed, and 130 for Ctrl-C."""
    try:
        app()
    except LeadlineError as error:
        complain(str(error))
        sys.exit(1 if isinstance(error, OperatorError) else 2)
    except OSError as error:
        complain(f"{error.filename}: {error.strerror}" if error.filename else str(error))
        sys.exit(2 if error.filename else 1)
