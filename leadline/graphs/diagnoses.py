"""From what nodes find wrong with their ports, to what is wrong with the graph's inputs."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from leadline.graphs.plan import Edge, Node, Plan, Source
from leadline.graphs.remedies import Origin, remedy, remedy_in_stage
from leadline.operators.dead_reckoning import DeadReckoning
from leadline.operators.ekf.node import Ekf
from leadline.operators.range_only import RangeOnlySlam
from leadline.operators.terrain.particles import PingFilter
from leadline.operators.tracking.tracker import BeaconTracker
from leadline.streams.ledger import Finding
from leadline.streams.messages import TOPICS, Message, Range, Tof

CAUSES_FIRST = (
    "axes",
    "duplicates",
    "frozen",
    "mounting",
    "heading_offset",
    "clock_offset",
    "speed_scale",
    "range_offset",
    "depth_offset",
    "beacon_misplaced",
    "compass_deviation",
    "outliers",
    "misfit",
)
"""Each can bring on those after it. Users' own codes come last."""

COUNTED = ("duplicates", "frozen")
FILTERS = (Ekf, BeaconTracker, PingFilter, RangeOnlySlam)
_MOTION_PORTS = ("odometry", "dvl")


def causes_first(findings: Iterable[Finding]) -> list[dict[str, Any]]:
    """As summary.json lists them."""
    ranks = {code: rank for rank, code in enumerate(CAUSES_FIRST)}
    return [one._asdict() for one in sorted(findings, key=lambda one: (ranks.get(one.code, len(ranks)), one[:2]))]


def diagnoses(plan: Plan, findings: Mapping[str, list[Finding]], sent: Callable[[Source], int]) -> list[dict[str, Any]]:
    """One for each code and input. `findings` are by node, in running order, and a later node knows better."""
    tracer, found = Tracer(plan, sent), dict[tuple[str, str], Finding]()
    spoken = [name for name in plan.inputs if sent(Source("", name))]
    for node, own in findings.items():
        for code, port, value, text in own:
            value = value if value is not None and math.isfinite(value) else None
            origin, *others = [Origin(port)] if code == "beacon_misplaced" else tracer.origins(plan.nodes[node], port)
            earlier = found.get((code, origin.name))
            if earlier and code in COUNTED and (earlier.value or 0) > (value or 0):
                continue
            mixed = ", ".join(f"'{other.name}'" for other in others)
            sentences = (
                str(text),
                mixed and f"It is mixed with {mixed}, where the fault may lie instead.",
                remedy_in_stage(plan.nodes[node], code, port, value) or remedy(plan, code, origin, value, spoken),
            )
            found[code, origin.name] = Finding(code, origin.name, value, " ".join(filter(None, sentences)))
    return causes_first(found.values())


def _sensor_of(kind: type[Message]) -> type[Message]:
    """The sensor's message that this type is a form of, or else itself."""
    return Range if issubclass(kind, Tof) else next((one for one in TOPICS.values() if issubclass(kind, one)), kind)


class Tracer:
    """Follows messages upstream, along the edges that have carried any."""

    def __init__(self, plan: Plan, sent: Callable[[Source], int]) -> None:
        self._plan, self._sent = plan, sent

    def origins(self, node: Node, port: str) -> list[Origin]:
        """Of the messages that a finding is about, the busiest first."""
        found = self._upstream(self._edges_into(node, port), (), set())
        return list({origin.name: origin for origin in found}.values()) or [Origin(f"{node.name}.{port}")]

    def _edges_into(self, node: Node, port: str) -> list[Edge]:
        """The port may be that of a filter within the node, fed by its port of that name or through `step`."""
        port = port if port in node.operator._inputs() else port.rpartition(".")[2]
        edges = [edge for edge in node.edges if edge.port == port]
        if port != "step" and any(self._sent(edge.source) for edge in edges):
            return edges
        makers = [self._plan.nodes.get(edge.source.node) for edge in node.edges if edge.port == "step"]
        behind = [edge for one in makers if one and isinstance(one.operator, DeadReckoning) for edge in one.edges]
        same = [edge for edge in behind if edge.port == port]
        if port in ("step", *_MOTION_PORTS) and not any(self._sent(edge.source) for edge in same):
            same = [edge for edge in behind if edge.port in _MOTION_PORTS]
        return same or edges

    def _upstream(self, edges: list[Edge], via: tuple[Node, ...], seen: set[Source]) -> Iterator[Origin]:
        sources = [edge.source for edge in edges]
        # On a later host of a split graph, no count is known for what did not cross.
        for source in sorted(list(filter(self._sent, sources)) or sources, key=self._sent, reverse=True):
            if source in seen:
                continue
            seen.add(source)
            if source.node and (passed := self._passed_on(source)):
                yield from self._upstream(passed, (self._plan.nodes[source.node], *via), seen)
            else:
                yield Origin(str(source), via)

    def _passed_on(self, source: Source) -> list[Edge]:
        """The edges whose messages a node only hands on to this output, perhaps altered."""
        node, types = self._plan.nodes[source.node], self._plan.types
        if like := node.operator._outputs()[source.port].like:
            return [edge for edge in node.edges if edge.port == like]
        if isinstance(node.operator, FILTERS) and source.port != "rough_fixes":
            return []
        return [edge for edge in node.edges if _sensor_of(types[edge.source]) is _sensor_of(types[source])]
