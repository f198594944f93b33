"""Cutting a graph into parts that run in different processes, one after another along a chain."""

from dataclasses import dataclass, replace

from leadline.errors import GraphError, LeadlineError, excerpt, suggest
from leadline.graphs.plan import Plan, Source


def assign_hosts(plan: Plan) -> None:
    """A node with no host runs where the last of its sources does. Messages may only flow down the list of hosts."""
    order = list(plan.hosts)
    for node in plan.nodes.values():
        if node.host is not None and node.host not in order:
            remedy = suggest(node.host, order) if order else "list the hosts under the graph's `hosts`"
            raise GraphError(f"{node.where}: unknown host {excerpt(node.host)}: {remedy}")
        if node.host is None and order:
            feeding = [
                plan.nodes[edge.source.node].host for edge in node.edges if edge.source.node and not edge.feedback
            ]
            node.host = max(map(str, feeding), key=order.index, default=order[0])
    for node in plan.nodes.values() if order else ():
        for edge in node.edges:
            there = plan.nodes[edge.source.node].host if edge.source.node else order[0]
            crossing = f"{edge.where}: the edge from {edge.source} on '{there}' to node '{node.name}' on '{node.host}'"
            if edge.feedback and there != node.host:
                raise GraphError(
                    f"{crossing} closes a feedback loop across the cut. Each message would wait for a round trip, "
                    "or else the result would depend on the network's timing: put the whole loop on one host"
                )
            if order.index(str(there)) > order.index(str(node.host)):
                raise GraphError(
                    f"{crossing} runs against the order of `hosts`: move one of the nodes, or reorder the hosts"
                )


@dataclass(frozen=True)
class Part:
    """One host's nodes, with the ports whose messages come from the host before and go to the host after."""

    whole: Plan
    plan: Plan
    endpoint: str | None
    incoming: list[Source] | None
    next_endpoint: str | None
    outgoing: list[Source]


def part_of(plan: Plan, host: str | None) -> Part:
    """With no host, the whole graph."""
    if host is None:
        return Part(plan, plan, None, None, None, [])
    order = list(plan.hosts)
    if host not in order:
        raise LeadlineError(f"the graph has no host {excerpt(host)}: {suggest(host, order)}")
    number = order.index(host)
    last = number == len(order) - 1
    nodes = {name: node for name, node in plan.nodes.items() if node.host == host}
    own = replace(plan, nodes=nodes, outputs=plan.outputs if last else {}, inputs={} if number else plan.inputs)
    incoming = _crossing(plan, order[:number]) if number else None
    if last:
        return Part(plan, own, plan.hosts[host], incoming, None, [])
    return Part(
        plan, own, plan.hosts[host], incoming, plan.hosts[order[number + 1]], _crossing(plan, order[: number + 1])
    )


def _crossing(plan: Plan, before: list[str]) -> list[Source]:
    needed = {edge.source for node in plan.nodes.values() if node.host not in before for edge in node.edges}
    needed |= set(plan.outputs.values())
    return sorted(source for source in needed if not source.node or plan.nodes[source.node].host in before)
