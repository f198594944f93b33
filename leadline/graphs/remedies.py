"""What to do about each diagnosis: where it can be, the very words to add to the command line."""

import json
import math
import shlex
from typing import NamedTuple

from leadline.graphs.plan import Node, Plan
from leadline.operators.ekf.sensor import Sensor
from leadline.operators.mounting import Mounting
from leadline.operators.ranging import TravelTime
from leadline.streams.estimates import Beacon
from leadline.streams.messages import Attitude, Depth, Dvl, Message, Multibeam, Odometry, Range, Sonar, Tof

CORRECTABLE: dict[str, tuple[type[Message], ...]] = {
    "clock_offset": (Message,),
    "axes": (Attitude, Dvl, Odometry, Depth, Sonar),
    "heading_offset": (Attitude,),
    "yaw": (Dvl, Odometry, Attitude, Sonar, Multibeam),
    "speed_scale": (Dvl, Odometry),
    "range_offset": (Range,),
    "tof_offset": (Tof,),
    "depth_offset": (Depth,),
}
"""What `--correct` takes, and for which messages."""

_ADVICE = {
    "duplicates": "To mend it, see that the sensor is logged once, and not by two programs or in two files.",
    "frozen": "To mend it, have the sensor's driver send nothing while it has no new reading.",
    "outliers": "To mend it, have the sensor's driver mark or leave out the readings that it does not trust.",
    "compass_deviation": "To mend it, calibrate the compass on the vehicle, or move it away from iron and motors.",
    "misfit": "Either side may be at fault: check the units, axes, clocks and mountings of it and the motion sensors.",
}
_DECIMALS = {"clock_offset": 3, "range_offset": 3, "depth_offset": 3, "tof_offset": 7}  # mm, ms; else 5


class Origin(NamedTuple):
    """Where a port's messages come from: an input of the graph, or else the `node.port` that makes them."""

    name: str
    via: tuple[Node, ...] = ()
    """The nodes that pass them on."""


def remedy(plan: Plan, code: str, origin: Origin, value: float | None, spoken: list[str]) -> str:
    """`value` is relative to the run as it was set up, and so is the remedy. `spoken` are the inputs heard so far."""
    if code == "beacon_misplaced" and value is None:
        return "To mend it, survey it again, or remove it from the file of beacons."
    if code == "beacon_misplaced":
        table = next((name for name, kind in plan.output_types.items() if issubclass(kind, Beacon)), "beacons")
        return f"To mend it, survey it again, or copy its row of this run's {table}.csv to the file of beacons."
    if origin.name not in plan.inputs:
        return ""
    if code == "axes":
        return _axes(plan, origin.name, spoken)
    words = _option(plan, code, origin, value) if value is not None else ""
    return f"To mend it, add `{words}`" if words else _ADVICE.get(code, "")


def remedy_in_stage(node: Node, code: str, port: str, value: float | None) -> str:
    """A stage with a `rotation` of its own gives the whole yaw, which is to replace the one that it has."""
    label = port.rpartition(".")[0]
    stage = node.components().get(f"{label}.")
    if code != "mounting" or value is None or not isinstance(stage, Sensor) or not any(stage.rotation):
        return ""
    roll, pitch, _ = stage.rotation
    return f"To mend it, add `{_set(f'{node.name}.{label}.rotation', f'[{roll},{pitch},{_plain(value, 5)}]')}`"


def _axes(plan: Plan, name: str, spoken: list[str]) -> str:
    if not issubclass(plan.inputs[name].type, CORRECTABLE["axes"]):
        return ""
    dvls = [other for other in spoken if other != name and issubclass(plan.inputs[other].type, Dvl)]
    words = " ".join(f"--correct {one}.axes=ENU" for one in (name, *dvls))
    return f"To mend it{' (leave out the DVL if its axes are forward, starboard, down)' * bool(dvls)}, add `{words}`"


def _option(plan: Plan, code: str, origin: Origin, value: float) -> str:
    kind = plan.inputs[origin.name].type
    for node in reversed(origin.via):
        if code == "mounting" and isinstance(node.operator, Mounting):  # a turn before it could be about another axis
            roll, pitch, yaw = node.operator.rotation
            yaw = round(math.remainder(yaw + value, math.tau), 5)
            return _set(f"{node.name}.rotation", f"[{roll},{pitch},{yaw}]")
        if code == "range_offset" and issubclass(kind, Tof) and isinstance(node.operator, TravelTime):
            longer = 2 * value / node.operator.sound_speed
            if words := _turnaround(plan, node.name, node.operator.turnaround, longer):
                return words
    line = correction(plan, "yaw" if code == "mounting" else code, origin, value)
    return line and f"--correct {line}"


def correction(plan: Plan, what: str, origin: Origin, value: float) -> str:
    """TOPIC.WHAT=VALUE, or nothing if the input takes no such correction."""
    kind = plan.inputs[origin.name].type
    timers = [node.operator for node in origin.via if isinstance(node.operator, TravelTime)]
    if what == "range_offset" and issubclass(kind, Tof) and timers:
        what, value = "tof_offset", 2 * value / timers[-1].sound_speed
    if what in ("yaw", "heading_offset"):
        value = math.remainder(value, math.tau)
    if what == "axes" or not issubclass(kind, CORRECTABLE.get(what, ())):
        return ""
    return f"{origin.name}.{what}={_plain(value, _DECIMALS.get(what, 5))}"


def _turnaround(plan: Plan, node: str, now: float | dict[str, float] | None, longer: float) -> str:
    """The setting that makes each flight `longer` by so many seconds. Nothing, if it would be below zero."""
    delays = {beacon: delay - longer for beacon, delay in (now if isinstance(now, dict) else {"": now or 0.0}).items()}
    if not all(0 <= delay <= 100 for delay in delays.values()):
        return ""
    name = f"{node}.turnaround"
    follows_graph = "$turnaround" in plan.texts.get("", "") and plan.params.get("turnaround") == now
    if follows_graph and "." not in node and name not in plan.settings:
        name = "turnaround"
    if not isinstance(now, dict):
        return _set(name, _plain(delays[""], 7))
    each = (f"{json.dumps(beacon)}: {_plain(delay, 7)}" for beacon, delay in delays.items())
    return _set(name, "{" + ", ".join(each) + "}")


def _set(name: str, value: str) -> str:
    return f"--set {shlex.quote(f'{name}={value}')}"


def _plain(value: float, decimals: int) -> str:
    return f"{value:.{decimals}f}".rstrip("0").rstrip(".")
