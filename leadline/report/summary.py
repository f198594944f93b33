"""The rows that the terminal and the HTML report both show."""

import math
from typing import Any

import numpy as np

from leadline.formats.tracks import CHI_SQUARE_95, COVARIANCE, ellipse_95
from leadline.navigation.geometry import major_sigma
from leadline.replay.result import Result
from leadline.report.aids import absent_aids, idle_nodes, lacks_every_aid
from leadline.streams.estimates import (
    UNKNOWN,
    Beacon,
    Candidate,
    CheckedFix,
    Current,
    File,
    Pose,
    SmoothedPoint,
    SurveyedBeacon,
    Vote,
)
from leadline.streams.sonar import Pile, Wall

COUNT_HEADER = ("node", "operator", "in", "out", "rejected", "late", "dropped")
_MOST_ROWS = 20_000  # of a long table, sampled evenly


def count_rows(result: Result) -> list[tuple[str, ...]]:
    summary, idle = result.summary, idle_nodes(result)
    rows: list[tuple[Any, ...]] = []
    for name, counts in summary["inputs"].items():
        if arrived := counts["admitted"] + counts["late"] + counts["dropped"]:
            rows.append((name, "(input)", arrived, counts["admitted"], 0, counts["late"], counts["dropped"]))
    for name, account in summary["nodes"].items():
        if name not in idle:
            rows.append((name, account["use"], *(account[key] for key in COUNT_HEADER[2:])))
    return [(name, use, *(f"{number:,}" if number else "-" for number in numbers)) for name, use, *numbers in rows]


def headline(summary: dict[str, Any]) -> str:
    messages = summary["messages"]
    first, last = summary["span"] or (0.0, 0.0)
    seconds = sum(summary["timings"].values())
    ending = (
        ""
        if summary["status"] == "ok"
        else f" The run {'failed' if summary['status'] == 'failed' else 'was interrupted'}."
    )
    return f"{messages:,} messages covering {last - first:,.0f} s, in {seconds:.1f} s.{ending}"


def diagnosis_title(diagnosis: dict[str, Any]) -> str:
    return f"Diagnosis: {diagnosis['code']} of '{diagnosis['about']}'"


def _surveyed(row: Any) -> str:
    place = f"north {row['north']:.2f}, east {row['east']:.2f}"
    if math.isfinite(row["latitude"]):
        place = f"latitude {row['latitude']:.7f}, longitude {row['longitude']:.7f}"
    across = major_sigma(row["var_north"], row["cov_north_east"], row["var_east"])
    depth = f"{row['depth']:.1f} ± {row['var_depth'] ** 0.5:.2g} m"
    return f"{row['beacon']}: {place} ± {across:.2g} m, depth {depth} (one sigma)."


def _fix_lines(fixes: np.ndarray) -> list[str]:
    lines = []
    for sensor in dict.fromkeys(fixes["sensor"].tolist()):
        own = fixes[fixes["sensor"] == sensor]
        used, unused = own[own["verdict"] == "inlier"], int((own["verdict"] == "unused").sum())
        line = f"Fixes from {sensor}: {len(used):,} used, {len(own) - len(used) - unused:,} refused"
        line += f", {unused:,} not used" if unused else ""
        distances = np.hypot(used["residual_north"], used["residual_east"])
        if len(distances := distances[np.isfinite(distances)]):
            line += f"; those used lie {_metres(np.sqrt(np.mean(distances**2)))} RMS from the smoothed track"
        lines.append(line + ".")
    return lines


def _screened_lines(summary: dict[str, Any]) -> list[str]:
    count = sum(account["rejected"] for account in summary["nodes"].values() if account["use"] == "local_fix")
    return [f"Fixes refused before the filter, as invalid or impossible: {count:,}."] if count else []


def _metres(length: float) -> str:
    return f"{length:.2g} m" if length < 10 else f"{length:,.0f} m"


def _smoothed_line(track: np.ndarray) -> str:
    sigmas = ellipse_95(*(track[key] for key in COVARIANCE))[0] / math.sqrt(CHI_SQUARE_95)
    worst = f"{_metres(sigmas.max())} at worst, {track['t'][sigmas.argmax()] - track['t'][0]:,.0f} s in"
    return f"Smoothed track: uncertain by {_metres(float(np.median(sigmas)))} typically, and {worst} (one sigma)."


def _current_line(current: np.ndarray) -> str:
    north, east = current["north"].mean(), current["east"].mean()
    sigma = np.median(np.maximum(current["sigma_north"], current["sigma_east"]))
    towards = round(math.degrees(math.atan2(east, north))) % 360
    return f"Current: {math.hypot(north, east):.2f} ± {sigma:.2f} m/s towards {towards:03}° on average."


def findings(result: Result) -> list[str]:
    """What the run found, in a line for each output that has something to say of an aid that the log had."""
    lines: list[str] = []
    absent, rows_in = absent_aids(result), result.summary["outputs"]
    if len(absent) == 1 and lacks_every_aid(result):  # the one aid that this graph is for
        ((only, (first_input, *others)),) = absent.items()
        nor = "".join(f", nor did '{other}'" for other in others)
        lines.append(f"This graph navigates by {only}, but input '{first_input}' never spoke{nor}.")
    has_fixes = any(issubclass(kind, CheckedFix) and rows_in[name] for name, kind in result._types().items())
    for name, kind in result._types().items():
        aid = "walls" if issubclass(kind, Wall) else "beacons" if issubclass(kind, Beacon | Vote) else None
        if aid in absent and not rows_in[name]:
            continue
        if issubclass(kind, Pose) and name == "trajectory" and (row := result._last(name)) is not None:
            within = "" if lacks_every_aid(result) else " within the map"
            state = f"converged, to {row['map_sigma']:.2g} m{within}" if row["converged"] else "not converged"
            if not row["converged"] and (rows := result._read(name, 2000))["converged"].any():
                first, last = rows["t"][rows["converged"]][[0, -1]]
                state += f" now, though it was at t={first:.0f} and last at t={last:.0f}"
            degrees = f" ({row['latitude']:.7f}, {row['longitude']:.7f})" if math.isfinite(row["latitude"]) else ""
            place = f"north {row['north']:.2f}, east {row['east']:.2f}{degrees}; {state}"
            lines.append(f"Last position: {place if row['var_north'] < UNKNOWN else 'unknown'}.")
        elif issubclass(kind, SmoothedPoint) and has_fixes and rows_in[name]:
            lines.append(_smoothed_line(result[name]))
        elif issubclass(kind, CheckedFix):
            lines += _fix_lines(result[name]) + _screened_lines(result.summary)
        elif issubclass(kind, Current) and rows_in[name]:
            lines.append(_current_line(result._read(name, _MOST_ROWS)))
        elif issubclass(kind, SurveyedBeacon) and len(result[name]):
            lines += [_surveyed(row) for row in result[name][:12]]
        elif issubclass(kind, File) and result.summary["outputs"][name]:
            lines.append(f"Made {name}{kind.suffix}.")
        elif issubclass(kind, Vote):
            voted = sorted(set(result._read(name, 2000)["beacon"].tolist()))
            lines.append(f"Beacons in {name}: {', '.join(voted[:12]) or 'none'}.")
        elif issubclass(kind, Wall):
            lines.append(f"Walls mapped: {len(set(result[name]['wall'].tolist()))}.")
        elif issubclass(kind, Pile) and result.summary["outputs"][name]:
            lines.append(f"Piles mapped: {result.summary['outputs'][name]}.")
        elif issubclass(kind, Beacon | Candidate):
            names = list(dict.fromkeys(result[name]["beacon"].tolist()))
            listed = ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
            if names or issubclass(kind, Beacon):
                lines.append(
                    f"{'Beacons located' if issubclass(kind, Beacon) else 'Still ambiguous'}: {listed or 'none'}."
                )
    return lines
