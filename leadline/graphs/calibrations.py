"""A run's calibrations as corrections to its inputs, so that the next dive can start from them."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from leadline.graphs.diagnoses import Tracer
from leadline.graphs.plan import Plan, Source
from leadline.graphs.remedies import Origin, correction
from leadline.streams.messages import Attitude, Dvl, Message, Odometry, Range, Tof

_CORRECTED: dict[str, tuple[str, int, tuple[type[Message], ...]]] = {
    "heading_offset": ("heading_offset", 1, (Attitude,)),
    "dvl_yaw": ("yaw", 1, (Dvl,)),
    "speed_scale": ("speed_scale", 1, (Odometry, Dvl)),
    "range_bias": ("range_offset", -1, (Range, Tof)),
    "clock_offset": ("clock_offset", 1, ()),
}
"""For a calibration: its correction, the sign, and the kinds of input that it may be of, the likeliest first."""


def as_corrections(plan: Plan, calibrations: Sequence[dict[str, Any]], sent: Callable[[Source], int]) -> list[str]:
    """Lines of TOPIC.WHAT=VALUE, each with its sigma as a comment. One whose input is in doubt is left out."""
    lines: dict[str, str] = {}
    for one in sorted(calibrations, key=lambda one: one["sigma"]):  # of two estimates, the tighter
        if one["name"] not in _CORRECTED or not math.isfinite(one["value"]) or one["node"] not in plan.nodes:
            continue
        what, sign, kinds = _CORRECTED[one["name"]]
        origins = _origins(plan, one, kinds, sent)
        if len(origins) == 1 and (line := correction(plan, what, origins[0], sign * one["value"])):
            comment = f"# sigma {one['sigma']:.2g} {one['unit']}".removesuffix(" factor")
            lines.setdefault(line.partition("=")[0], f"{line}  {comment}")
    return [line for _, line in sorted(lines.items())]


def _origins(
    plan: Plan, calibration: dict[str, Any], kinds: Sequence[type[Message]], sent: Callable[[Source], int]
) -> list[Origin]:
    node, tracer = plan.nodes[calibration["node"]], Tracer(plan, sent)
    ports = list(dict.fromkeys(edge.port for edge in node.edges if sent(edge.source)))
    own = [port for port in ports if port.startswith(f"{calibration['sensor']}.")]
    found = {one.name: one for port in own or ports for one in tracer.origins(node, port) if one.name in plan.inputs}
    if not kinds:
        return list(found.values())
    spoken = {name: found.get(name, Origin(name)) for name in plan.inputs if sent(Source("", name))}
    of_each_kind = (
        [one for name, one in origins.items() if issubclass(plan.inputs[name].type, kind)]
        for origins in (found, spoken)
        for kind in kinds
    )
    return next(filter(None, of_each_kind), [])
