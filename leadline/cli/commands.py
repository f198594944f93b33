"""The commands, in their panels."""

import io
import sys
from collections.abc import Callable

import typer

from leadline.cli import devices, graphs, logs, network, results, runs, sweeps
from leadline.cli.terminal import complain
from leadline.errors import LeadlineError, OperatorError
from leadline.version import __version__

app = typer.Typer(
    help="Navigate underwater vehicles without GPS: run graphs of operators on logs and live feeds.",
    no_args_is_help=True,
    add_completion=False,
    context_settings={"help_option_names": ["-h", "--help"]},
    pretty_exceptions_enable=False,
)
_PANELS: dict[str, list[Callable[..., None]]] = {
    "Replay": [runs.demo, runs.replay, sweeps.sweep, runs.simulate, results.evaluate, results.payload],
    "Live": [network.run, network.play, network.record, network.echo, network.keygen],
    "Instruments": [devices.bridge, devices.emulate],
    "Logs": [logs.info, logs.convert],
    "Graphs": [graphs.graphs, graphs.operators, graphs.show, graphs.new, graphs.validate, graphs.schema],
}
for panel, commands in _PANELS.items():
    for command in commands:
        app.command(rich_help_panel=panel)(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"leadline {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: bool = typer.Option(False, "--version", help="Print the version.", is_eager=True, callback=_print_version),
) -> None:
    pass


def run() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name from a log must not fail on an ASCII terminal
    try:
        app()
    except LeadlineError as error:
        complain(str(error))
        sys.exit(1 if isinstance(error, OperatorError) else 2)
    except OSError as error:
        complain(f"{error.filename}: {error.strerror}" if error.filename else error.strerror or str(error))
        sys.exit(2 if error.filename else 1)
