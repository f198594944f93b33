"""A validated graph: includes flattened, parameters bound, nodes in the order they run."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from leadline.operators.contract import Component, Operator
from leadline.operators.parameters import parameters_of
from leadline.streams.messages import Message

ON_ERROR = ("stop", "skip", "restart")


class Source(NamedTuple):
    """An output port of a node, or with an empty `node` an input of the graph."""

    node: str
    port: str

    def __str__(self) -> str:
        return f"{self.node}.{self.port}" if self.node else self.port


@dataclass(frozen=True)
class Edge:
    source: Source
    port: str
    feedback: bool
    where: str
    written: str


@dataclass
class Node:
    name: str
    use: str
    operator: Operator
    where: str
    edges: list[Edge] = field(default_factory=list)
    on_error: str = "stop"
    host: str | None = None

    def components(self) -> dict[str, Component]:
        """The operator and its stages, by the prefix of their parameters."""
        return {"": self.operator} | {f"{name}.": stage for name, stage in getattr(self.operator, "stages", {}).items()}

    def takes_late(self, port: str) -> bool:
        return self.operator._inputs()[port].takes_late

    def parameters(self) -> dict[str, Any]:
        own = {p + name: getattr(c, name) for p, c in self.components().items() for name in parameters_of(type(c))}
        return own | {"on_error": self.on_error}


@dataclass(frozen=True)
class GraphInput:
    type: type[Message]
    optional: bool
    device: tuple[str, str] | None = None
    """How to reach it, and which of its topics this is, as OWN:NAME."""


@dataclass
class Plan:
    name: str
    doc: str
    seed: int
    params: dict[str, Any]
    inputs: dict[str, GraphInput]
    nodes: dict[str, Node]
    outputs: dict[str, Source]
    types: dict[Source, type[Message]] = field(default_factory=dict)
    param_docs: dict[str, str] = field(default_factory=dict)
    hosts: dict[str, str | None] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    texts: dict[str, str] = field(default_factory=dict)
    crs: str = ""

    def all_parameters(self) -> dict[str, Any]:
        """Every value that the result depends on, by the name that `--set` takes."""
        values = {"seed": self.seed, **self.params}
        for node in self.nodes.values():
            values |= {f"{node.name}.{key}": value for key, value in node.parameters().items()}
        return values

    @property
    def devices(self) -> list[str]:
        """Inputs that name the same device share one link to it."""
        topics: dict[str, list[str]] = {}
        for device, topic in filter(None, (declared.device for declared in self.inputs.values())):
            topics.setdefault(device, []).append(topic)
        return [f"{device},topics={'+'.join(names)}" for device, names in topics.items()]

    @property
    def late_inputs(self) -> set[str]:
        """Those of which some node takes late messages."""
        edges = ((node, edge) for node in self.nodes.values() for edge in node.edges if not edge.source.node)
        return {edge.source.port for node, edge in edges if node.takes_late(edge.port)}

    @property
    def input_types(self) -> dict[str, type[Message]]:
        return {name: declared.type for name, declared in self.inputs.items()}

    @property
    def output_types(self) -> dict[str, type[Message]]:
        return {name: self.types[source] for name, source in self.outputs.items()}
