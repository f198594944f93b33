"""The command that runs a graph many times."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from leadline.cli.options import GraphName, Out, Sets, settings
from leadline.cli.terminal import note, progress_bar, say, show_table, warn
from leadline.errors import LeadlineError, excerpt
from leadline.graphs.settings import Typed
from leadline.sweeps import sweep as sweeping
from leadline.sweeps.jobs import MAX_RUNS
from leadline.sweeps.ranking import Ranking

_DIVES, _CLUSTER = "Simulated dives", "Cluster"
_MOST_SHOWN = 10


def _values(text: str) -> list[object]:
    """Split at the commas that are outside brackets, with 1..4 standing for 1,2,3,4."""
    values: list[object] = []
    for item in re.findall(r"(?:[^,\[{]|\[[^\[\]]*\]|\{[^{}]*\}|[\[{])+", text):
        if span := re.fullmatch(r"(-?\d{1,18})\.\.(-?\d{1,18})", item.strip()):
            if int(span[1]) > int(span[2]):
                raise LeadlineError(f"the range {span[0]} of --vary is reversed: write {span[2]}..{span[1]}")
            values += map(Typed, range(int(span[1]), int(span[2]) + 1)[: MAX_RUNS + 1])
        elif re.fullmatch(r"-?[\d.]*\d\.\.-?[\d.]+", item.strip()):
            raise LeadlineError(
                f"a range of --vary has whole numbers, unlike {excerpt(item)}: list the values as A,B,C"
            )
        elif item.strip():
            values.append(Typed(item.strip()))
    return values


@contextmanager
def _resumable() -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        note("Interrupted. The same command goes on from here.")
        raise


def sweep(
    graph: GraphName,
    logs: Annotated[list[Path] | None, typer.Argument(metavar="[LOG]...", help="Each is run by itself.")] = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=A,B,C", help="A parameter's values, or the seed's; 1..9 is a range. Repeatable."),
    ] = None,
    out: Out = Path("sweep"),
    sets: Sets = None,
    reference: Annotated[
        str | None,
        typer.Option(metavar="PATH", help="As for `evaluate`. By default, a folder `truth` beside each log."),
    ] = None,
    align: Annotated[bool, typer.Option(help="Take out the best rotation and shift before scoring.")] = True,
    report: Annotated[bool, typer.Option(help="Write each run's own report.html.")] = True,
    simulate: Annotated[
        str | None, typer.Option(metavar="SCENARIO", help="Fly this too.", rich_help_panel=_DIVES)
    ] = None,
    dives: Annotated[int, typer.Option(metavar="N", help="Each with the next seed.", rich_help_panel=_DIVES)] = 1,
    duration: Annotated[float | None, typer.Option(metavar="S", help="Of each dive.", rich_help_panel=_DIVES)] = None,
    false_ranges: Annotated[
        float | None, typer.Option(metavar="SHARE", help="Of the ranges.", rich_help_panel=_DIVES)
    ] = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="By default, one for each core.", rich_help_panel=_CLUSTER)
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="An existing Dask scheduler.", rich_help_panel=_CLUSTER)
    ] = None,
    fault: Annotated[
        str | None,
        typer.Option(metavar="KIND", help="As for `simulate`; `any` draws one for each dive.", rich_help_panel=_DIVES),
    ] = None,
    first_seed: Annotated[int, typer.Option(metavar="N", help="Of the first dive.", rich_help_panel=_DIVES)] = 0,
) -> None:
    """Run a graph over many logs, values and seeds. Given again, it goes on where it stopped."""
    varied: dict[str, list[object]] = {}
    for assignment in vary or []:
        name, _, text = assignment.partition("=")
        if not (values := _values(text)):
            raise LeadlineError(f"--vary takes NAME=A,B,C, not {excerpt(assignment)}")
        varied.setdefault(name.strip(), []).extend(values)
    with _resumable(), progress_bar("sweeping") as progress:
        rows = sweeping.sweep(
            graph,
            logs or (),
            out=out,
            vary=varied,
            params=settings(sets),
            simulate=simulate,
            dives=dives,
            duration=duration,
            false_ranges=false_ranges,
            reference=reference,
            align=align,
            scheduler=scheduler,
            workers=workers,
            report=report,
            progress=progress,
            on_warning=warn,
            fault=fault,
            first_seed=first_seed,
        )
    ranking = Ranking(rows, list(varied))
    show_table(*ranking.table(_MOST_SHOWN), len(ranking.names))
    for error in list(dict.fromkeys(row["error"] for row in rows if row["error"]))[:3]:
        warn(f"{sum(row['error'] == error for row in rows)} of {len(rows)} runs: {error}")
    if ranking.score and (bare := [row["log"] for row in rows if not row["error"] and ranking.score not in row]):
        warn(f"{len(bare)} of {len(rows)} runs are not scored, such as on {bare[0]}: it has no reference, or no track")
    say(f"Wrote {out / 'results.csv'}; open {out / 'report.html'}")
    if all(row["status"] != "ok" for row in rows):
        raise typer.Exit(1)
