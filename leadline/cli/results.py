"""Commands that score a run, and hand its results over."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from leadline.cli.options import Corrects, Sets, settings
from leadline.cli.terminal import say, show_table, warn
from leadline.errors import LeadlineError, excerpt
from leadline.replay import evaluation, holdout
from leadline.replay.payload import payload as place_payload
from leadline.report.summary import diagnosis_title

_MOST_WARNINGS = 4  # so that the scores stay on the screen
_CORRELATED = 10.0  # s within which fixes share much of their error


def evaluate(
    run: Annotated[
        str, typer.Argument(help="An output folder, or one CSV file with t, north and east. With --hold-out, a graph.")
    ],
    reference: Annotated[
        list[Path],
        typer.Argument(
            help="Such a CSV file, or a folder with trajectory.csv and perhaps beacons.csv. With --hold-out, logs."
        ),
    ],
    align: Annotated[
        bool, typer.Option(help="Take out the best rotation and shift first; never with --hold-out.")
    ] = True,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    hold_out: Annotated[
        str | None,
        typer.Option(metavar="TOPIC", help="Replay without stretches of fix or usbl, and score the tracks at those."),
    ] = None,
    stretch: Annotated[
        float | None, typer.Option(metavar="S", help="Seconds to hold out at a time. By default a surfacing, or 60.")
    ] = None,
    sets: Sets = None,
    corrections: Corrects = None,
) -> None:
    """Compare a run's tracks and beacons with a reference, or a graph's tracks with fixes held out of its log."""
    if hold_out is not None:
        if Path(run).is_dir() and (Path(run) / "summary.json").exists():
            raise LeadlineError(
                "--hold-out replays the log, so give a graph: leadline evaluate GRAPH LOG --hold-out fix"
            )
        scores = holdout.hold_out(
            run, reference, hold_out, stretch=stretch, params=settings(sets), corrections=corrections or ()
        )
    elif len(reference) > 1 or sets or corrections or stretch is not None:
        raise LeadlineError("several logs, --set, --correct and --stretch are for a replay: add --hold-out fix")
    else:
        scores = evaluation.evaluate(run, reference[0], align=align)
    if as_json:
        print(json.dumps(scores, indent=2))
    elif hold_out is not None:
        _show_held_out(scores)
    else:
        formats = {"rmse": ".2f", "mean": ".2f", "max": ".2f", "final": ".2f", "coverage": ".0%"}
        say("Errors in m" + (", after the best rotation and shift" if align else ""))
        _show_scores(scores, formats | ({"shift": ".2f"} if align else {"outside_95": ".0%"}))


def _show_scores(scores: Mapping[str, Mapping[str, float]], formats: Mapping[str, str]) -> None:
    rows = (
        [name, *(format(row[k], f) if k in row else "-" for k, f in formats.items())] for name, row in scores.items()
    )
    show_table(["", *formats], rows, 1)


def _show_held_out(scores: Mapping[str, Any]) -> None:
    held = scores["held_out"]
    say(
        f"Held out {held['fixes']:,} of {held['of']:,} fixes on '{held['topic']}', in {held['stretches']:,} "
        f"stretch{'es' * (held['stretches'] > 1)}, typically {held['from_kept']:,.0f} s from one that was kept."
    )
    say("Misses in m, with no fit. They include the fixes' own errors; false fixes raise rmse and max.")
    tracks = {name: scores[name] for name in ("trajectory", "smoothed") if name in scores}
    _show_scores(tracks, {"rmse": ".2f", "median": ".2f", "max": ".2f", "inside_95": ".0%", "coverage": ".0%"})
    if held["from_kept"] < _CORRELATED:
        warn("the held-out fixes lie so near to kept ones that they share their errors, which flatters the track")
    for diagnosis in scores["diagnoses"]:
        warn(f"{diagnosis_title(diagnosis)}. {diagnosis['text']}")
    for text in scores["warnings"][:_MOST_WARNINGS]:
        warn(text)
    if (more := len(scores["warnings"]) - _MOST_WARNINGS) > 0:
        warn(f"and {more} more, which --json lists")


def payload(
    run: Annotated[Path, typer.Argument(help="An output folder with smoothed.csv, or a track as a CSV file.")],
    times: Annotated[
        Path, typer.Argument(help="A table with a column t or time. Its other columns are carried along.")
    ],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The CSV file to write.")] = Path("payload.csv"),
    lever_arm: Annotated[
        str, typer.Option(metavar="F,S,D", help="Its place on the vehicle: forward, starboard, down in m.")
    ] = "0,0,0",
    rotation_deg: Annotated[
        str, typer.Option(metavar="R,P,Y", help="How it is turned on the vehicle: roll, pitch, yaw in degrees.")
    ] = "0,0,0",
    clock_offset: Annotated[float, typer.Option(metavar="S", help="Seconds to add to its times.")] = 0.0,
    max_gap: Annotated[
        float | None,
        typer.Option(metavar="S", help="The longest gap in the track to bridge. By default 10 s, or 5 of its rows."),
    ] = None,
) -> None:
    """Give the position and attitude of a camera or other payload at each of its own times."""
    counts = place_payload(
        run,
        times,
        out,
        lever_arm=_three("--lever-arm", lever_arm),
        rotation_deg=_three("--rotation-deg", rotation_deg),
        clock_offset=clock_offset,
        max_gap=max_gap,
        on_warning=warn,
    )
    flagged = ", ".join(f"{count:,} {status}" for status, count in counts.items() if count and status != "ok")
    say(
        f"Wrote {out}: {counts['ok']:,} of {sum(counts.values()):,} rows placed"
        + f"; flagged {flagged}" * bool(flagged)
    )


def _three(option: str, text: str) -> tuple[float, float, float]:
    try:
        first, second, third = map(float, text.strip("[]()").split(","))
    except ValueError:
        raise LeadlineError(f"{option} takes three numbers, as in 0.5,0,-1, not {excerpt(text)}") from None
    return first, second, third
