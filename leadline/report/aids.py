"""The aids that a graph could have used and its log lacked, of which a summary need not speak."""

from leadline.graphs.plan import Source
from leadline.replay.result import Result
from leadline.streams.messages import Multibeam, Range, Sonar, Tof

_AIDS = {"beacons": (Range, Tof), "walls": (Sonar,), "seabed": (Multibeam,)}


def _inputs_by_aid(result: Result) -> dict[str, list[str]]:
    declared = result._plan.input_types.items()
    inputs = {aid: [name for name, kind in declared if issubclass(kind, kinds)] for aid, kinds in _AIDS.items()}
    return {aid: names for aid, names in inputs.items() if names}


def absent_aids(result: Result) -> dict[str, list[str]]:
    """Of beacons, walls and seabed: those whose inputs were all silent, with the inputs' names."""
    spoke = {name for name, counts in result.summary["inputs"].items() if any(counts.values())}
    return {aid: names for aid, names in _inputs_by_aid(result).items() if spoke.isdisjoint(names)}


def lacks_every_aid(result: Result) -> bool:
    return 0 < len(absent_aids(result)) == len(_inputs_by_aid(result))


def idle_nodes(result: Result) -> set[str]:
    """Nodes downstream of an absent aid that passed nothing on, and lost nothing."""
    plan, accounts = result._plan, result.summary["nodes"]
    silent = {Source("", name) for names in absent_aids(result).values() for name in names}
    wired = {*plan.outputs.values(), *(edge.source for node in plan.nodes.values() for edge in node.edges)}
    idle: set[str] = set()
    for name, node in plan.nodes.items():
        if name not in accounts or not any(edge.source in silent or edge.source.node in idle for edge in node.edges):
            continue
        account = accounts[name]
        passed_on = any(count and Source(name, port) in wired for port, count in account["outputs"].items())
        if not (passed_on or account["rejected"] or account["late"] or account["dropped"]):
            idle.add(name)
    return idle if result.summary["status"] == "ok" else set()
