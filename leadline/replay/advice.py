"""Which bundled graph suits a log, judged by the topics that it has."""

from collections.abc import Collection
from typing import NamedTuple

_MOTION, _FIXES, _RANGES = {"dvl", "odometry"}, {"fix", "usbl"}, {"range", "tof"}


class Advice(NamedTuple):
    graph: str | None
    """It runs on the log with no settings. None if no bundled graph can."""
    notes: list[str]
    """What else the user may have to give."""


def advise(topics: Collection[str]) -> Advice:
    has = set(topics)
    graph = _graph(has)
    if graph is None:
        need = "one of dvl, odometry, fix, usbl, range, tof or sonar"
        return Advice(None, [f"No bundled graph can navigate by this log: add {need}. A mapping file renames topics."])
    notes = []
    if has & _RANGES and graph != "beacon-survey" and "depth" in has:
        notes.append("Unless the beacons lie at the vehicle's depth, add --set beacon_depth=METRES.")
    if "tof" in has:
        notes.append("If the beacons' delay is known, add --set turnaround=SECONDS.")
    if has & _RANGES and graph == "fused-nav":
        notes.append("If the beacons' places are known, add --set beacons=FILE.")
    if graph in ("beacon-slam", "range-only-slam"):
        notes.append("If the beacons' places are known, run beacon-tracking instead, with --set beacons=FILE.")
    if "multibeam" in has and graph == "fused-nav":
        mapping = " terrain-mapping makes one." if has >= {"attitude", "depth", "dvl"} else ""
        notes.append(f"The multibeam is used only with a map of the seabed: add --set map=FILE.{mapping}")
    if graph == "fused-nav" and not has & _FIXES:
        notes.append("With no fix or usbl, the track starts at (0, 0) and has no latitude or longitude.")
    if "dvl" in has and not has & {"attitude", "odometry"}:
        notes.append("The log has no attitude, so nothing measures the heading: add a compass's log if there is one.")
    return Advice(graph, notes)


def _graph(has: set[str]) -> str | None:
    if has >= {"pose_a", "pose_b", "range"} or has >= {"odometry", "range", "odometry_B", "range_B"}:
        return "beacon-fleet"
    aids = has & {*_FIXES, *_RANGES, "beacon_fix", "sonar", "multibeam"}
    if has & _MOTION:
        if aids and aids <= _RANGES:
            return "beacon-slam"
        return "wall-slam" if aids == {"sonar"} and "odometry" not in has else "fused-nav"
    if has & _RANGES and aids - _RANGES == {"fix"}:
        return "beacon-survey"
    if has & _FIXES or (has & _RANGES and "beacon_fix" in has):
        return "fused-nav"
    if has & _RANGES:
        return "range-only-slam"
    return "wall-slam" if "sonar" in has else None
