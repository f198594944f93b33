"""Arguments that several commands share."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from leadline.cli.terminal import note
from leadline.errors import LeadlineError, excerpt
from leadline.graphs.settings import Typed
from leadline.report.monitor.server import Monitor

GraphName = Annotated[str, typer.Argument(metavar="GRAPH", help="A graph file, or the name of a bundled graph.")]
LogPaths = Annotated[
    list[Path],
    typer.Argument(
        metavar="LOG...",
        help="A folder of <topic>.csv, MCAP, a bag, an instrument's log or a mapping file. Several are merged.",
    ),
]
Out = Annotated[Path, typer.Option("--out", metavar="DIR", help="The output folder.")]
Sets = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="NAME=VALUE", help="Set a graph parameter, a node.parameter or the seed. Repeatable."
    ),
]
Corrects = Annotated[
    list[str] | None,
    typer.Option(
        "--correct", metavar="TOPIC.WHAT=VALUE", help="Correct an input, as a diagnosis prescribes. Repeatable."
    ),
]
Delays = Annotated[
    list[str] | None,
    typer.Option("--delay", metavar="TOPIC=S", help="Let a topic arrive so many seconds late. Repeatable."),
]
Speed = Annotated[float | None, typer.Option(metavar="N", help="N times real time. By default, as fast as possible.")]
Start = Annotated[
    str | None,
    typer.Option("--from", metavar="T", help="Start at this time of the log; +60 is a minute after it begins."),
]
End = Annotated[
    str | None, typer.Option("--until", "--to", metavar="T", help="Stop after this time, given in the same way.")
]
Watched = Annotated[bool, typer.Option("--monitor", help="Serve a page that shows the run as it goes.")]
MonitorAt = Annotated[
    str | None, typer.Option(metavar="[HOST:]PORT", help="Serve it here. Beyond loopback, its address holds a token.")
]
Report = Annotated[bool, typer.Option(help="Write report.html.")]


def settings(assignments: list[str] | None) -> dict[str, object]:
    values: dict[str, object] = {}
    for assignment in assignments or []:
        name, equals, value = assignment.partition("=")
        if not equals or not value.strip():
            raise LeadlineError(f"--set takes NAME=VALUE, not {excerpt(assignment)}")
        values[name.strip()] = Typed(value)
    return values


def delays_of(assignments: list[str] | None) -> dict[str, float]:
    try:
        return {name.strip(): float(value) for name, _, value in (one.partition("=") for one in assignments or [])}
    except ValueError:
        raise LeadlineError("--delay takes TOPIC=SECONDS, as in range=12") from None


@contextmanager
def monitoring(wanted: bool, address: str | None, paused: bool = False) -> Iterator[Monitor | None]:
    if not (wanted or address or paused):
        yield None
        return
    with Monitor(address, paused=paused) as monitor:
        note(f"monitor at {monitor.url}" + ("; press Play there" if paused else ""), "green")
        yield monitor
