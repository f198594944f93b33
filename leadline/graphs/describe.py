"""Graphs and operators in words: for the terminal, for Mermaid and for the reference docs."""

import contextlib
import inspect
import json
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from leadline.errors import LeadlineError
from leadline.graphs.plan import Plan, Source
from leadline.graphs.registry import find_operator, operator_names
from leadline.operators.contract import Component, inputs_of, outputs_of
from leadline.operators.ekf.stage import Stage
from leadline.operators.parameters import parameters_of
from leadline.streams.messages import Message


def known_operators() -> dict[str, type[Component]]:
    """Built-in ones, and those that installed packages offer."""
    known = {}
    for name in operator_names():
        with contextlib.suppress(LeadlineError):  # a broken plug-in explains itself when it is used
            kind = find_operator(name, Path())
            if isinstance(kind, type) and issubclass(kind, Component):
                known[name] = kind
    return known


def _doc_of(kind: type) -> str:
    own = kind.__doc__ or ""
    return "" if own.startswith(f"{kind.__name__}(") else inspect.cleandoc(own)  # a dataclass makes up a signature


def summary_of(kind: type) -> str:
    return " ".join(_doc_of(kind).partition("\n\n")[0].split())


def reference(name: str, kind: type[Component]) -> str:
    """One operator's declaration, as Markdown."""

    def type_name(carried: type[Message]) -> str:
        return "any" if carried is Message else carried.__name__

    ports = [
        (port, "optional in" if one.optional else "in", type_name(one.type), one.doc)
        for port, one in inputs_of(kind).items()
    ]
    ports += [
        (port, "out", "as input" if one.like else type_name(one.type), one.doc)
        for port, one in outputs_of(kind).items()
    ]
    parameters = [
        (
            one.name,
            one.type_name.replace(" | ", " or "),
            "required" if one.required else json.dumps(one.default, default=str),
            one.doc + (f" ({one.bounds})" if one.bounds else ""),
        )
        for one in parameters_of(kind).values()
    ]
    parts = [f"## {name}" + (" (EKF stage)" if issubclass(kind, Stage) else ""), _doc_of(kind)]
    for header, rows in (
        (("Port", "Way", "Type", "Notes"), ports),
        (("Parameter", "Type", "Default", "Meaning"), parameters),
    ):
        if rows:
            lines = [header, ("---",) * 4, *((f"`{row[0]}`", *row[1:]) for row in rows)]
            parts.append("\n".join("| " + " | ".join(" ".join(cell.split()) for cell in line) + " |" for line in lines))
    return "\n\n".join(filter(None, parts)) + "\n"


class Box(NamedTuple):
    role: str
    name: str


class Arrow(NamedTuple):
    start: Box
    end: Box
    label: str
    feedback: bool


def boxes(plan: Plan) -> list[Box]:
    roles = (("input", plan.inputs), ("node", plan.nodes), ("output", plan.outputs))
    return [Box(role, name) for role, names in roles for name in names]


def arrows(plan: Plan) -> Iterator[Arrow]:
    """One for each pair of boxes that is wired, labelled with the ports it leaves by."""

    def box_of(source: Source) -> Box:
        return Box("node", source.node) if source.node else Box("input", source.port)

    links = [
        (edge.source, Box("node", node.name), edge.feedback) for node in plan.nodes.values() for edge in node.edges
    ]
    links += [(source, Box("output", name), False) for name, source in plan.outputs.items()]
    ports: dict[tuple[Box, Box, bool], dict[str, None]] = {}
    for source, end, feedback in links:
        ports.setdefault((box_of(source), end, feedback), {})[source.port if source.node else ""] = None
    for (start, end, feedback), names in ports.items():
        yield Arrow(start, end, ", ".join(names), feedback)


def mermaid(plan: Plan) -> str:
    ids = {box: f"n{number}" for number, box in enumerate(boxes(plan))}
    lines = ["flowchart LR"]
    for box, key in ids.items():
        if box.role == "node":
            use = "".join(c if c.isalnum() or c in "_.:-/" else f"#{ord(c)};" for c in plan.nodes[box.name].use)
            lines.append(f'    {key}["{box.name}<br>{use}"]')
        else:
            lines.append(f'    {key}(["{box.name}"])' if box.role == "input" else f'    {key}[/"{box.name}"/]')
    for start, end, label, feedback in arrows(plan):
        lines.append(
            f"    {ids[start]} {'-.->' if feedback else '-->'}" + (f'|"{label}"|' if label else "") + f" {ids[end]}"
        )
    return "\n".join(lines)


def wiring(plan: Plan) -> str:
    lines = [f"{plan.name}: {plan.doc}" if plan.doc else plan.name]
    if plan.params:
        lines += ["", "parameters"]
        for name, value in plan.params.items():
            lines.append(f"  {name} = {json.dumps(value, default=str)}  {plan.param_docs.get(name, '')}".rstrip())
    lines += ["", "inputs"]
    lines += [f"  {name}: {one.type.__name__}{' (optional)' * one.optional}" for name, one in plan.inputs.items()]
    lines += ["", "nodes, in the order they run"]
    for node in plan.nodes.values():
        stages = ", ".join(getattr(node.operator, "stages", ()))
        lines.append(
            f"  {node.name}: {node.use}"
            + (f" ({stages})" if stages else "")
            + (f", on {node.host}" if node.host else "")
        )
        lines += [f"    {edge.port} <- {edge.source}{' (feedback)' * edge.feedback}" for edge in node.edges]
    lines += ["", "outputs"]
    lines += [f"  {name} <- {source} ({plan.types[source].__name__})" for name, source in plan.outputs.items()]
    return "\n".join(lines)
