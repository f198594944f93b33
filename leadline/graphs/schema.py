"""The JSON Schema of graph files, for editors. It is made from the operators' own declarations."""

from collections.abc import Mapping
from typing import Any

import msgspec

from leadline.graphs.describe import known_operators, summary_of
from leadline.graphs.loader import FORMAT_VERSION, NAME_PATTERN
from leadline.graphs.plan import ON_ERROR
from leadline.graphs.registry import bundled_graphs
from leadline.operators.contract import Component, inputs_of
from leadline.operators.ekf.stage import Stage
from leadline.operators.parameters import Parameter, parameters_of
from leadline.streams.catalogue import MESSAGE_TYPES

Schema = dict[str, Any]
_SOURCE = {"$ref": "#/$defs/source"}


def _object(properties: Schema, required: list[str] | None = None) -> Schema:
    return {"type": "object", "properties": properties, "required": required or [], "additionalProperties": False}


def _named(values: Schema) -> Schema:
    return {
        "type": ["object", "null"],
        "propertyNames": {"pattern": f"^{NAME_PATTERN}$"},
        "additionalProperties": values,
    }


def _parameter(parameter: Parameter) -> Schema:
    bounds = {"minimum": parameter.minimum, "maximum": parameter.maximum, "exclusiveMinimum": parameter.above}
    (value,), components = msgspec.json.schema_components([parameter.hint])
    value = {} if components else value | {key: bound for key, bound in bounds.items() if bound is not None}
    default = {} if parameter.required else {"default": msgspec.to_builtins(parameter.default)}
    return {"description": parameter.doc, **default, "anyOf": [value, {"type": "string", "pattern": r"^\$"}]}


def _when_used(name: str, kind: type[Component]) -> Schema:
    parameters, ports = parameters_of(kind), inputs_of(kind)
    wiring = _object({port: _SOURCE | {"description": one.doc or one.type.__name__} for port, one in ports.items()})
    properties = {
        "use": {"description": summary_of(kind)},
        "with": _object({key: _parameter(parameter) for key, parameter in parameters.items()}),
        "in": {"anyOf": [{"type": ["string", "array"]}, wiring]},
    }
    return {"if": {"properties": {"use": {"const": name}}}, "then": {"properties": properties}}


def _entry(kinds: Mapping[str, type[Component]], names: list[str], more: Schema) -> Schema:
    use = {"anyOf": [{"enum": [*kinds, *names]}, {"type": "string", "pattern": r":|\.ya?ml$"}]}
    entry = _object({"use": use, "with": {"type": "object"}, "in": {}, **more}, ["use"])
    return entry | {"allOf": [_when_used(name, kind) for name, kind in kinds.items()]}


def graph_schema() -> Schema:
    known = known_operators()
    stages = {name: kind for name, kind in known.items() if issubclass(kind, Stage)}
    operators = {name: kind for name, kind in known.items() if name not in stages}
    stage = _entry(stages, [], {"name": {"type": "string"}})
    message_type = {"anyOf": [{"enum": sorted(MESSAGE_TYPES)}, {"type": "string", "pattern": ":"}]}
    marked = _object({"from": _SOURCE, "feedback": {"type": "boolean"}}, ["from"])
    on_error = {"enum": list(ON_ERROR), "description": "What happens when an operator raises"}
    graph = {
        "leadline": {"const": FORMAT_VERSION, "description": "The version of the graph format"},
        "doc": {"type": "string"},
        "seed": {"type": "integer", "minimum": 0},
        "georeference": {"type": ["string", "array", "null"], "description": "LAT,LON of (0, 0), or a projection"},
        "on_error": on_error,
        "hosts": _named({"type": ["string", "integer", "null"]}),
        "params": _named({"anyOf": [{"not": {"type": "object"}}, _object({"default": {}, "doc": {"type": "string"}})]}),
        "inputs": _named(
            {
                "anyOf": [
                    message_type,
                    _object(
                        {"type": message_type, "optional": {"type": "boolean"}, "device": {"type": ["string", "null"]}},
                        ["type"],
                    ),
                ]
            }
        ),
        "nodes": _named(
            _entry(
                operators,
                list(bundled_graphs()),
                {"stages": {"type": "array", "items": stage}, "host": {"type": "string"}, "on_error": on_error},
            )
        ),
        "outputs": _named({"type": "string"}),
    }
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "Leadline graph",
        "$defs": {"source": {"anyOf": [{"type": "string"}, marked, {"type": "array", "items": _SOURCE}]}},
        **_object(graph, ["leadline"]),
    }
