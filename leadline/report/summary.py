"""The rows that the terminal and the HTML report both show."""

import math
from typing import Any

from leadline.navigation.geometry import major_sigma
from leadline.replay.result import Result
from leadline.streams.estimates import UNKNOWN, Beacon, Candidate, File, Pose, SurveyedBeacon, Vote, Wall

COUNT_HEADER = ("node", "operator", "in", "out", "rejected", "late", "dropped")


def count_rows(summary: dict[str, Any]) -> list[tuple[str, ...]]:
    rows: list[tuple[Any, ...]] = []
    for name, counts in summary["inputs"].items():
        if arrived := counts["admitted"] + counts["late"] + counts["dropped"]:
            rows.append((name, "(input)", arrived, counts["admitted"], 0, counts["late"], counts["dropped"]))
    for name, account in summary["nodes"].items():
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


def findings(result: Result) -> list[str]:
    """What the run found, in a line for each output that has something to say."""
    lines = []
    for name, kind in result._types().items():
        if issubclass(kind, Pose) and name == "trajectory" and (row := result._last(name)) is not None:
            state = f"converged, to {row['map_sigma']:.2g} m within the map" if row["converged"] else "not converged"
            if not row["converged"] and (rows := result._read(name, 2000))["converged"].any():
                first, last = rows["t"][rows["converged"]][[0, -1]]
                state += f" now, though it was at t={first:.0f} and last at t={last:.0f}"
            degrees = f" ({row['latitude']:.7f}, {row['longitude']:.7f})" if math.isfinite(row["latitude"]) else ""
            place = f"north {row['north']:.2f}, east {row['east']:.2f}{degrees}; {state}"
            lines.append(f"Last position: {place if row['var_north'] < UNKNOWN else 'unknown'}.")
        elif issubclass(kind, SurveyedBeacon) and len(result[name]):
            lines += [_surveyed(row) for row in result[name][:12]]
        elif issubclass(kind, File) and result.summary["outputs"][name]:
            lines.append(f"Made {name}{kind.suffix}.")
        elif issubclass(kind, Vote):
            voted = sorted(set(result._read(name, 2000)["beacon"].tolist()))
            lines.append(f"Beacons in {name}: {', '.join(voted[:12]) or 'none'}.")
        elif issubclass(kind, Wall):
            lines.append(f"Walls mapped: {result.summary['outputs'][name]}.")
        elif issubclass(kind, Beacon | Candidate):
            names = list(dict.fromkeys(result[name]["beacon"].tolist()))
            listed = ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
            if names or issubclass(kind, Beacon):
                lines.append(
                    f"{'Beacons located' if issubclass(kind, Beacon) else 'Still ambiguous'}: {listed or 'none'}."
                )
    return lines
