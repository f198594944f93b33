"""From a graph document to a plan: reads each section, flattens includes and resolves the wiring."""

import dataclasses
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from leadline.devices.spec import PARSERS, Spec
from leadline.errors import GraphError, LeadlineError, excerpt, suggest
from leadline.formats.yaml_source import Section, parse, read_text
from leadline.graphs import checks, hosts
from leadline.graphs.components import build_component, label_of
from leadline.graphs.plan import ON_ERROR, Edge, GraphInput, Node, Plan, Source
from leadline.graphs.registry import bundled_graphs, find_message_type
from leadline.graphs.settings import Settings, Typed, Value, substitute
from leadline.operators.contract import Component, Operator
from leadline.operators.ekf.node import Ekf
from leadline.operators.ekf.stage import Stage
from leadline.streams.earth import frame_named
from leadline.streams.sockets import normalise

FORMAT_VERSION = 1
MAX_NODES = 1000
MAX_INCLUDE_DEPTH = 8
MAX_EDGES = 10_000
NAME_PATTERN = r"[A-Za-z_][A-Za-z0-9_-]{0,63}"
GRAPH_KEYS = ("leadline", "doc", "seed", "georeference", "on_error", "hosts", "params", "inputs", "nodes", "outputs")
NODE_KEYS = ("use", "with", "in", "stages", "on_error", "host")
STAGE_KEYS = ("use", "with", "in", "name")


@dataclass
class Document:
    name: str
    content: Section
    folder: Path
    text: str = ""


def is_graph(use: object) -> bool:
    return isinstance(use, str) and (use.lower().endswith((".yaml", ".yml")) or use in bundled_graphs())


def read_document(graph: str | Path, folder: Path = Path()) -> Document:
    """A graph file, or a bundled graph by its name."""
    path = bundled_graphs().get(str(graph), folder / graph)
    if not path.is_file():
        nearby = [str(path.with_name(file.name)) for file in path.parent.glob("*.y*ml")]
        remedy = suggest(graph, [*bundled_graphs(), *nearby])
        raise GraphError(f"{excerpt(str(graph), 200)} is neither a graph file nor a bundled graph: {remedy}")
    shown = path.name if str(graph) in bundled_graphs() else str(path)
    text = read_text(path)
    content = parse(text, shown)
    if not isinstance(content, Section) or "leadline" not in content:
        raise GraphError(f"{shown}:1: a graph file starts with `leadline: {FORMAT_VERSION}`")
    if content["leadline"] not in (FORMAT_VERSION, str(FORMAT_VERSION)):
        raise GraphError(
            f"{content.at('leadline')}: this Leadline reads graph format {FORMAT_VERSION}, "
            f"not {excerpt(content['leadline'])}; upgrade Leadline, or correct the number"
        )
    return Document(path.stem, content, path.parent, text)


@dataclass
class _Scope:
    """One graph document, in its place among the includes."""

    document: Document
    prefix: str
    parent: "_Scope | None" = None
    wiring: Section | None = None
    on_error: str = "stop"
    host: str | None = None
    params: dict[str, Value] = field(default_factory=dict)
    inputs: dict[str, GraphInput] = field(default_factory=dict)
    members: "dict[str, Node | _Scope]" = field(default_factory=dict)


def compile_graph(document: Document, settings: Mapping[str, object]) -> Plan:
    return _Compiler(settings).compile(document)


class _Compiler:
    def __init__(self, settings: Mapping[str, object]) -> None:
        self._given = settings
        self._settings = Settings(settings)
        self._problems: list[str] = []
        self._nodes: dict[str, Node] = {}
        self._includes: list[_Scope] = []
        self._unwired: list[tuple[_Scope, Node, str, Component, Section]] = []
        self._documents: dict[tuple[str, Path], Document] = {}
        self._entries = self._references = 0

    @contextmanager
    def _collecting(self) -> Iterator[None]:
        """Note a problem and go on, so that one run of `validate` shows them all."""
        try:
            yield
        except GraphError as error:
            self._problems.extend(str(error).splitlines())

    def _stop_at_problems(self) -> None:
        if self._problems:
            raise GraphError("\n".join(list(dict.fromkeys(self._problems))[:20]))

    def compile(self, document: Document) -> Plan:
        top, content = _Scope(document, ""), document.content
        seed = self._settings.take("seed") or Value(content.get("seed", 0), content.at("seed"))
        if type(seed.plain()) is not int or not 0 <= seed.plain() < 2**63:
            raise GraphError(f"{seed.where}: the seed must be a whole number from 0 up, not {excerpt(seed.plain())}")
        earth = self._settings.take("georeference") or Value(content.get("georeference"), content.at("georeference"))
        top.on_error = self._on_error("", content, "stop")
        self._declare(top, {})
        self._stop_at_problems()
        self._settings.check_all_taken()
        for scope, node, label, component, entry in self._unwired:
            with self._collecting():
                self._wire(scope, node, label, component, entry)
        outputs = self._outputs(top)
        self._stop_at_problems()
        checks.link_smoothers(self._nodes)
        plan = Plan(
            name=document.name,
            doc=str(content.get("doc") or ""),
            seed=seed.plain(),
            params={name: value.plain() for name, value in top.params.items()},
            param_docs={
                k: str(v.get("doc", "")) for k, v in content.section("params").items() if isinstance(v, Section)
            },
            inputs=top.inputs,
            nodes=checks.in_running_order(self._nodes),
            outputs=outputs,
            settings={name: v.parsed() if isinstance(v, Typed) else v for name, v in self._given.items()},
            texts={scope.prefix[:-1]: scope.document.text for scope in (top, *self._includes)},
        )
        plan.hosts = _hosts(content.section("hosts"), top.params)
        try:
            plan.crs = "" if earth.plain() is None else frame_named(earth.plain())
        except ValueError as error:
            raise GraphError(f"{earth.where}: {error}") from None
        hosts.assign_hosts(plan)
        checks.assign_types(plan)
        for scope in self._includes:
            with self._collecting():
                self._check_include(scope, plan)
        self._stop_at_problems()
        return plan

    def _on_error(self, prefix: str, entry: Section, inherited: str) -> str:
        policy = self._settings.take(f"{prefix}on_error") or Value(
            entry.get("on_error", inherited), entry.at("on_error")
        )
        if policy.value not in ON_ERROR:
            raise GraphError(
                f"{policy.where}: on_error cannot be {excerpt(policy.value)}: {suggest(policy.value, ON_ERROR)}"
            )
        return str(policy.value)

    def _declare(self, scope: _Scope, arguments: Mapping[str, Value]) -> None:
        content = scope.document.content
        content.allow(GRAPH_KEYS)
        params, inputs, nodes = (content.section(key) for key in ("params", "inputs", "nodes"))
        for name in _names(params):
            given = self._settings.take(scope.prefix + name) or arguments.get(name)
            scope.params[name] = _graph_parameter(params, name, given)
        for name in _names(inputs):
            with self._collecting():
                scope.inputs[name] = _graph_input(inputs, name, scope)
        for name in _names(nodes):
            self._entries += 1
            if self._entries > MAX_NODES:
                raise GraphError(f"{nodes.at(name)}: more than {MAX_NODES} nodes, counting includes")
            with self._collecting():
                entry = _entry(nodes[name], nodes.at(name), NODE_KEYS)
                declare = self._include if is_graph(entry["use"]) else self._node
                scope.members[name] = declare(scope, scope.prefix + name, entry)

    def _include(self, scope: _Scope, name: str, entry: Section) -> _Scope:
        entry.allow(("use", "with", "in", "on_error", "host"))
        if name.count(".") >= MAX_INCLUDE_DEPTH:
            raise GraphError(
                f"{entry.at('use')}: includes nest more than {MAX_INCLUDE_DEPTH} deep; does a graph include itself?"
            )
        key = (entry["use"], scope.document.folder)
        try:
            document = self._documents[key] = self._documents.get(key) or read_document(*key)
        except GraphError as error:
            raise GraphError(f"{entry.at('use')}: node '{name}': {error}") from None
        arguments = entry.section("with")
        arguments.allow(document.content.section("params"), f"parameter of graph '{document.name}':")
        inner = _Scope(document, f"{name}.", scope, _wiring(entry, list(document.content.section("inputs"))))
        inner.on_error, inner.host = (
            self._on_error(inner.prefix, entry, scope.on_error),
            scope.host if scope.parent else entry.get("host"),
        )
        self._includes.append(inner)
        self._declare(inner, {k: substitute(v, arguments.at(k), scope.params) for k, v in arguments.items()})
        return inner

    def _node(self, scope: _Scope, name: str, entry: Section) -> Node:
        operator = build_component(name, entry, scope.document.folder, scope.params, self._settings)
        if not isinstance(operator, Operator):
            raise GraphError(
                f"{entry.at('use')}: node '{name}' is an EKF stage: list it under the `stages` of an `ekf` node"
            )
        node = self._nodes[name] = Node(name, label_of(entry["use"]), operator, entry.where)
        node.on_error = self._on_error(f"{name}.", entry, scope.on_error)
        node.host = scope.host if scope.parent else entry.get("host")
        if "stages" not in entry:
            self._unwired.append((scope, node, "", operator, entry))
            return node
        if not isinstance(operator, Ekf) or not isinstance(entry["stages"], list) or "in" in entry:
            raise GraphError(f"{entry.at('stages')}: `stages` is a list under `use: ekf`, each stage with its own `in`")
        stages: dict[str, Stage] = {}
        for item in entry["stages"]:
            with self._collecting():
                part = _entry(item, entry.at("stages"), STAGE_KEYS)
                label = part.get("name") or label_of(part["use"]).rpartition(":")[2]
                if not re.fullmatch(NAME_PATTERN, str(label)) or label in stages:
                    raise GraphError(f"{part.where}: give this stage a plain `name` of its own")
                stage = build_component(f"{name}.{label}", part, scope.document.folder, scope.params, self._settings)
                if not isinstance(stage, Stage):
                    raise GraphError(f"{part.at('use')}: '{label}' is not an EKF stage: make it a node of its own")
                stages[label] = stage
                self._unwired.append((scope, node, f"{label}.", stage, part))
        if len(stages) == len(entry["stages"]):  # or the one that was refused would be missed too
            try:
                node.operator = dataclasses.replace(operator, stages=stages)
            except ValueError as error:
                raise GraphError(f"{entry.at('stages')}: node '{name}': {error}") from None
        return node

    def _wire(self, scope: _Scope, node: Node, label: str, component: Component, entry: Section) -> None:
        ports, name = component._inputs(), f"{node.name}.{label}".rstrip(".")
        if not ports and isinstance(component, Ekf):
            raise GraphError(f"{entry.where}: node '{name}' needs `stages`: a motion model, then sensors")
        wiring = _wiring(entry, list(ports))
        wiring.allow(ports, f"input port of node '{name}':")
        for port, declared in ports.items():
            with self._collecting():
                if port in wiring:
                    sources = self._resolve(scope, wiring[port], wiring.at(port))
                    node.edges += [dataclasses.replace(edge, port=label + port) for edge in sources]
                elif not declared.optional:
                    raise GraphError(
                        f"{entry.at('in')}: input '{port}' of node '{name}' is not wired: "
                        f"add `{port}: <a source of {declared.type.__name__}>` under `in`"
                    )

    def _resolve(self, scope: _Scope, reference: Any, where: str, hops: int = 0) -> list[Edge]:
        """The edges that a reference stands for, with no port yet. Each is placed where its source was named."""
        self._references += 1
        if self._references > MAX_EDGES or hops > 100:
            raise GraphError(f"{where}: more than {MAX_EDGES} edges, or includes wired to each other in a ring")
        if isinstance(reference, list) and reference:
            return [found for item in reference for found in self._resolve(scope, item, where, hops + 1)]
        if isinstance(reference, Section):
            reference.allow(("from", "feedback"))
            found = self._resolve(scope, reference.get("from"), where, hops + 1)
            return [dataclasses.replace(edge, feedback=edge.feedback or reference.flag("feedback")) for edge in found]
        if not isinstance(reference, str):
            raise GraphError(f"{where}: name a source here, as `input` or `node.port`, not {excerpt(reference)}")
        if reference in scope.inputs:
            if scope.parent is None or scope.wiring is None:
                return [Edge(Source("", reference), "", False, where, reference)]
            if reference not in scope.wiring:
                return []
            return self._resolve(scope.parent, scope.wiring[reference], scope.wiring.at(reference), hops + 1)
        name, _, port = reference.partition(".")
        if name not in scope.members:
            remedy = suggest(name, [*scope.inputs, *scope.members])
            raise GraphError(f"{where}: {excerpt(name)} is neither an input nor a node: {remedy}")
        member = scope.members[name]
        ports = member.operator._outputs() if isinstance(member, Node) else member.document.content.section("outputs")
        port = port or next(iter(ports), "")
        if port not in ports:
            raise GraphError(f"{where}: node '{name}' has no output {excerpt(port)}: {suggest(port, ports)}")
        if isinstance(member, Node):
            return [Edge(Source(member.name, port), "", False, where, reference)]
        exported = member.document.content.section("outputs")
        found = self._resolve(member, exported[port], exported.at(port), hops + 1)
        return [dataclasses.replace(edge, where=where, written=reference) for edge in found]

    def _outputs(self, top: _Scope) -> dict[str, Source]:
        section, outputs = top.document.content.section("outputs"), {}
        for name in _names(section):
            with self._collecting():
                sources = self._resolve(top, section[name], section.at(name))
                if len(sources) != 1:
                    raise GraphError(f"{section.at(name)}: output '{name}' must have exactly one source")
                outputs[name] = sources[0].source
        return outputs

    def _check_include(self, scope: _Scope, plan: Plan) -> None:
        assert scope.parent is not None and scope.wiring is not None
        wiring, name = scope.wiring, scope.prefix[:-1]
        wiring.allow(scope.inputs, f"input of node '{name}':")
        for port, declared in scope.inputs.items():
            if port in wiring:
                for edge in self._resolve(scope.parent, wiring[port], wiring.at(port)):
                    checks.require_type(
                        plan, edge.source, declared.type, f"{wiring.at(port)}: input '{port}' of node '{name}'"
                    )
            elif not declared.optional:
                raise GraphError(f"{wiring.where}: input '{port}' of node '{name}' is not wired: add it under `in`")


def _names(section: Section) -> list[str]:
    for name in section:
        if not re.fullmatch(NAME_PATTERN, str(name)):
            raise GraphError(f"{section.at(name)}: {excerpt(name)} is no name: use up to 64 letters, digits, _ and -")
    return list(section)


def _hosts(section: Section, params: Mapping[str, Value]) -> dict[str, str | None]:
    endpoints: dict[str, str | None] = {}
    for name in _names(section):
        given = substitute(section[name], section.at(name), params)
        if given.plain() is None and endpoints:
            raise GraphError(f"{given.where}: host '{name}' needs the endpoint where it listens to the host before it")
        try:
            endpoints[name] = None if given.plain() is None else normalise(given.value)
        except LeadlineError as error:
            raise GraphError(f"{given.where}: {error}") from None
    return endpoints


def _entry(entry: object, where: str, keys: tuple[str, ...]) -> Section:
    if not isinstance(entry, Section):
        raise GraphError(f"{where}: write this as {{use: <operator>, in: ...}}, not {excerpt(entry)}")
    entry.allow(keys)
    if entry.get("use") is None:
        raise GraphError(f"{entry.where}: `use` is missing: it names the operator")
    return entry


def _wiring(entry: Section, ports: list[str]) -> Section:
    """`in` as a mapping. A bare source goes to the first port."""
    if not isinstance(entry.get("in"), str | list) or not ports:
        return entry.section("in")
    wiring = Section(entry.at("in"))
    wiring[ports[0]] = entry["in"]
    return wiring


def _graph_parameter(params: Section, name: str, given: Value | None) -> Value:
    declared = params[name]
    if name in ("seed", "georeference"):
        raise GraphError(f"{params.at(name)}: `{name}` is a key of the graph itself; move it out of `params`")
    if not isinstance(declared, Section):
        return given or Value(declared, params.at(name))
    declared.allow(("default", "doc"))
    if given is None and "default" not in declared:
        about = f" ({declared['doc']})" if "doc" in declared else ""
        raise GraphError(f"{params.at(name)}: parameter '{name}' has no default{about}: give it with --set {name}=...")
    return given or Value(declared["default"], params.at(name))


def _graph_input(inputs: Section, name: str, scope: _Scope) -> GraphInput:
    declared, optional, device = inputs[name], False, None
    if isinstance(declared, Section):
        declared.allow(("type", "optional", "device"))
        optional, device = declared.flag("optional"), substitute(declared.get("device"), inputs.at(name), scope.params)
        declared = declared.get("type")
    try:
        kind = find_message_type(declared, scope.document.folder)
        if device is None or device.plain() is None:
            return GraphInput(kind, optional)
        spec = Spec.parse(str(device.value))
        if not (own := [topic for topic in spec.names if PARSERS[spec.kind].topics[topic] is kind]):
            raise LeadlineError(f"a {spec.kind} gives no {kind.__name__}")
        return GraphInput(kind, optional, (str(device.value), f"{own[0]}:{name}"))
    except LeadlineError as error:
        raise GraphError(f"{inputs.at(name)}: input '{name}': {error}") from None
