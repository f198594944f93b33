"""Checks on a graph as a whole: cycles and types."""

import dataclasses
import graphlib
import heapq
from itertools import pairwise

from leadline.errors import TWO_COPIES, GraphError
from leadline.graphs.plan import Edge, Node, Plan, Source
from leadline.operators.smoother import Smoother
from leadline.streams.messages import Message


def in_running_order(nodes: dict[str, Node]) -> dict[str, Node]:
    """Topological order, and otherwise that of the file."""
    upstream = {
        name: [edge.source.node for edge in node.edges if edge.source.node and not edge.feedback]
        for name, node in nodes.items()
    }
    sorter = graphlib.TopologicalSorter(upstream)
    position = {name: index for index, name in enumerate(nodes)}
    try:
        sorter.prepare()
    except graphlib.CycleError as error:
        cycle = error.args[1]
        before, after = max(pairwise(cycle), key=lambda pair: position[pair[0]] - position[pair[1]])
        edge = next(edge for edge in nodes[after].edges if edge.source.node == before and not edge.feedback)
        raise GraphError(
            f"{edge.where}: the nodes {' -> '.join(cycle)} form a cycle: mark one edge as feedback, "
            f"as in `{{from: {edge.written}, feedback: true}}`"
        ) from None
    ordered: dict[str, Node] = {}
    ready: list[tuple[int, str]] = []
    while sorter.is_active():
        for name in sorter.get_ready():
            heapq.heappush(ready, (position[name], name))
        name = heapq.heappop(ready)[1]
        ordered[name] = nodes[name]
        sorter.done(name)
    return ordered


def link_smoothers(nodes: dict[str, Node]) -> None:
    """Give each smoother the solution of the filter that its poses come from, so that no sensor is wired twice."""
    for node in nodes.values():
        ports = {edge.port for edge in node.edges}
        if not isinstance(node.operator, Smoother) or "smoothing" in ports:
            continue
        waiting = [edge for edge in node.edges if edge.port == "pose"]
        for edge in waiting:
            if edge.feedback or (upstream := nodes.get(edge.source.node)) is None:
                continue
            if "smoothing" not in upstream.operator._outputs():
                waiting += [one for one in upstream.edges if one not in waiting]
                continue
            # Fixes that the filter never saw can only be smoothed along dead reckoning, which needs no map.
            unseen = {one.source for one in node.edges if one.port == "fix"} - {one.source for one in upstream.edges}
            if not (unseen and "step" in ports) or ports & {"range", "sightings"}:
                node.edges.append(
                    Edge(Source(upstream.name, "smoothing"), "smoothing", False, edge.where, edge.written)
                )
                node.operator = dataclasses.replace(node.operator, is_linked=True)
            break


def assign_types(plan: Plan) -> None:
    """Work out what each port carries, and check every edge against it."""
    plan.types = {Source("", name): declared.type for name, declared in plan.inputs.items()}
    for _ in range(2):  # the second round sees what comes back over feedback edges
        for node in plan.nodes.values():
            for name, port in node.operator._outputs().items():
                arriving = [plan.types[e.source] for e in node.edges if e.port == port.like and e.source in plan.types]
                if arriving or not port.like:
                    plan.types[Source(node.name, name)] = _common_base(arriving) if arriving else port.type
    for node in plan.nodes.values():
        for name, port in node.operator._outputs().items():
            plan.types.setdefault(Source(node.name, name), port.type)
    problems = []
    for node in plan.nodes.values():
        for edge in node.edges:
            subject = f"{edge.where}: input '{edge.port}' of node '{node.name}'"
            try:
                require_type(plan, edge.source, node.operator._inputs()[edge.port].type, subject)
                node.operator.accepts(edge.port, plan.types[edge.source])
            except GraphError as error:
                problems.append(str(error))
            except ValueError as error:
                problems.append(f"{subject}: {error}")
    if problems:
        raise GraphError("\n".join(problems))


def require_type(plan: Plan, source: Source, expected: type[Message], subject: str) -> None:
    if not issubclass(plan.types[source], expected):
        fitting = [str(other) for other, carried in plan.types.items() if issubclass(carried, expected)]
        remedy = f"wire {' or '.join(fitting[:3])} instead" if fitting else "nothing in this graph gives one"
        if plan.types[source].__name__ == expected.__name__:
            remedy = TWO_COPIES
        raise GraphError(
            f"{subject} takes {expected.__name__}, but {source} gives {plan.types[source].__name__}: {remedy}"
        )


def _common_base(types: list[type[Message]]) -> type[Message]:
    return next(base for base in types[0].__mro__ if all(issubclass(other, base) for other in types))
