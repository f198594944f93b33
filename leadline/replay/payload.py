"""The position and attitude of something mounted on the vehicle, such as a camera, at its own times."""

import math
import re
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from leadline.errors import LeadlineError, LogError
from leadline.formats.cells import quote
from leadline.formats.csv_log import topic_files
from leadline.formats.tables.sheet import UNKNOWN_CODE_PAGE, Sheet
from leadline.formats.tables.table import Table
from leadline.formats.tables.text import is_undecoded, tidy, unquoted
from leadline.formats.tracks import COVARIANCE, DEGREES, Track, ellipse_95, moved, read_columns
from leadline.navigation.arrays import Floats

_ANGLES = ("heading", "pitch", "roll")  # in the order that they turn
_LEAST_GAP, _GAP_IN_ROWS = 10.0, 5  # a gap is long if it is over both: seconds, and usual intervals of the track
_LONGEST_ARM = 1e4  # m
_STATUSES = ("ok", "before", "after", "gap", "no_time")


def payload(
    run: str | Path,
    times: str | Path,
    out: str | Path,
    *,
    lever_arm: Sequence[float] = (0.0, 0.0, 0.0),
    rotation_deg: Sequence[float] = (0.0, 0.0, 0.0),
    clock_offset: float = 0.0,
    max_gap: float | None = None,
    on_warning: Callable[[str], None] | None = None,
) -> dict[str, int]:
    """Write the table `times` to the CSV file `out`, each row with the payload's pose on the run's smoothed track.

    `lever_arm` is forward, starboard and down in metres, `rotation_deg` is roll, pitch and yaw on the vehicle, and
    `clock_offset` is added to the times. A row that is not within the track, or lies between rows more than
    `max_gap` seconds apart, gets a `status` that says so and no pose. Gives the number of rows of each status.
    """
    if len(lever_arm) != 3 or not all(abs(value) <= _LONGEST_ARM for value in lever_arm):
        raise LeadlineError("the lever arm is three numbers: forward, starboard and down in metres")
    if len(rotation_deg) != 3 or not all(abs(value) <= 360 for value in rotation_deg):
        raise LeadlineError("the rotation is three numbers: roll, pitch and yaw in degrees, within 360")
    if not math.isfinite(clock_offset) or not (max_gap is None or max_gap > 0):
        raise LeadlineError("give the clock offset as a number of seconds, and the longest gap as one above 0")
    if (dest := Path(out)).exists():
        raise LeadlineError(f"{dest} exists, and is not overwritten: choose another name")
    track = _smoothed(Path(run))
    stamps, names, rows = _read_times(Path(times))
    t = stamps + clock_offset
    if max_gap is None:
        max_gap = max(_LEAST_GAP, _GAP_IN_ROWS * float(np.median(np.diff(track.t))))
    before, after = track.rows_around(t)
    faults = [t < track.t[0], t > track.t[-1], track.t[after] - track.t[before] > max_gap, np.isnan(t)]
    status = np.select(faults, _STATUSES[1:], "ok")
    poses = _poses(track, t[status == "ok"], lever_arm, rotation_deg)
    _write(dest, names, rows, t, status.tolist(), poses)
    counts = {name: int(np.sum(status == name)) for name in _STATUSES}
    if on_warning and (outside := counts["before"] + counts["after"]):
        on_warning(
            f"{outside:,} of {len(t):,} times lie outside the track, which runs from t={track.t[0]:.15g} to "
            f"{track.t[-1]:.15g}; they run from {np.nanmin(t):.15g} to {np.nanmax(t):.15g}. Check --clock-offset"
        )
    if on_warning and counts["gap"]:
        on_warning(f"{counts['gap']:,} times lie in gaps of over {max_gap:g} s; a larger --max-gap bridges them")
    return counts


def _smoothed(run: Path) -> Track:
    if not run.exists():
        raise LogError(f"there is no file or folder {run}")
    path = topic_files(run.iterdir()).get("smoothed") if run.is_dir() else run
    if path is None:
        raise LogError(f"{run} has no smoothed.csv: give the output folder of a run, or a track as a CSV file")
    optional = ("depth", "roll", "pitch", "frame", *DEGREES, *COVARIANCE)
    track = Track(read_columns(path, ("t", "north", "east", "heading"), optional))
    if len(track) < 2:
        raise LogError(f"{path} has no track of two rows or more: see the run's warnings")
    if not np.isfinite(track["heading"]).all():
        raise LogError(f"{path} has rows with no heading: fill them in, or remove them")
    return track


def _read_times(path: Path) -> tuple[Floats, list[str], list[list[str]]]:
    """The times in seconds, and all the headings and cells as text."""
    try:
        sheet = Sheet(path, ("t",), max_bytes=math.inf)
        stamps = np.array(sheet.numbers("t", math.nan))
    except LogError as error:  # the reader's advice is for logs
        problem = re.sub(r"(; a mapping file can read other|,? or give `\w+` in a mapping).*", "", str(error))
        raise LogError(problem) from None
    if not sheet.lines:
        raise LogError(f"{path} has no rows: give a table with a column t or time, and a row for each moment")
    table = Table(path, ("t",))
    names = [heading.written for heading in table.headings]
    rows = []
    for line, cells in [(table.header_line, names), *table.rows()]:
        rows.append([unquoted(tidy(cell)) for cell in (cells + [""] * len(names))[: len(names)]])
        if any(map(is_undecoded, rows[-1])):
            raise table.error(line, f"the text {UNKNOWN_CODE_PAGE}")
    return stamps, rows[0], rows[1:]


def _poses(track: Track, t: Floats, lever_arm: Sequence[float], rotation_deg: Sequence[float]) -> dict[str, Floats]:
    from scipy.spatial.transform import Rotation, Slerp

    arm, angles = np.empty((0, 3)), np.empty((0, 3))
    if len(t):
        rows = np.unique([0, len(track) - 1, *np.concatenate(track.rows_around(t))])
        measured = np.nan_to_num(np.column_stack([track[name][rows] for name in _ANGLES]))
        world_R_body = Slerp(track.t[rows], Rotation.from_euler("ZYX", measured))(t)
        body_R_payload = Rotation.from_euler("ZYX", np.radians(rotation_deg)[::-1])
        arm = world_R_body.apply(np.array(lever_arm, float))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # looking straight down, the roll goes into the heading
            angles = (world_R_body * body_R_payload).as_euler("ZYX")
    turn = track.convergence(t)
    step = (arm[:, 0] + 1j * arm[:, 1]) * np.exp(1j * np.nan_to_num(turn))
    latitude, longitude = moved(track.at("latitude", t), track.at("longitude", t), step)
    covariance = {name: track.at(name, t) for name in COVARIANCE}
    major, minor, _ = ellipse_95(*covariance.values())
    return {
        "latitude": latitude,
        "longitude": longitude,
        **{name: track.at(name, t) + arm[:, axis] for axis, name in enumerate(("north", "east", "depth"))},
        "roll": angles[:, 2],
        "pitch": angles[:, 1],
        "heading": angles[:, 0] % math.tau,
        "true_heading": (angles[:, 0] + turn) % math.tau,
        **covariance,
        "semi_major_95": major,
        "semi_minor_95": minor,
    }


def _write(
    dest: Path, names: list[str], rows: list[list[str]], t: Floats, status: list[str], poses: dict[str, Floats]
) -> None:
    ours = ["t", "status", *poses]
    taken = {name.lower() for name in (*ours, *names)}
    header = []
    for name in names:
        if name.lower() in ours:  # a camera's own depth, say, must not be mistaken for ours
            while name.lower() in taken:
                name = f"given_{name}"
        header.append(quote(name))
    placed, unplaced = iter(np.column_stack(list(poses.values())).tolist()), [math.nan] * len(poses)
    dest.parent.mkdir(parents=True, exist_ok=True)
    with dest.open("w", encoding="utf-8", newline="") as file:
        file.write(",".join([*header, *ours]) + "\n")
        for cells, time, state in zip(rows, t.tolist(), status, strict=True):
            pose = next(placed) if state == "ok" else unplaced
            file.write(",".join([*map(quote, cells), _cell(time), state, *map(_cell, pose)]) + "\n")


def _cell(value: float) -> str:
    return repr(value) if math.isfinite(value) else ""
