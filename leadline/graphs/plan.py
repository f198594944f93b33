"""A validated graph: includes flattened, parameters bound, nodes in the order they run."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from leadline.operators.contract import Operator
from leadline.streams.messages import Message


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


@dataclass
class Node:
    name: str
    use: str
    operator: Operator
    where: str
    edges: list[Edge] = field(default_factory=list)


@dataclass(frozen=True)
class GraphInput:
    type: type[Message]
    optional: bool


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
    settings: dict[str, Any] = field(default_factory=dict)
    texts: dict[str, str] = field(default_factory=dict)

    @property
    def input_types(self) -> dict[str, type[Message]]:
        return {name: declared.type for name, declared in self.inputs.items()}

    @property
    def output_types(self) -> dict[str, type[Message]]:
        return {name: self.types[source] for name, source in self.outputs.items()}
