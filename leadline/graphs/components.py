"""Turning one entry of `nodes` or `stages` into an operator with checked parameters."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from reactivex import Observable, never

from leadline.errors import GraphError, LeadlineError, ParameterError, excerpt
from leadline.formats.yaml_source import Section
from leadline.graphs.registry import describe_exception, find_operator
from leadline.graphs.settings import Settings, Value, substitute
from leadline.operators.contract import Component, inputs_of, outputs_of
from leadline.operators.parameters import parameters_of
from leadline.operators.rx_node import RxNode


def label_of(use: object) -> str:
    return use if isinstance(use, str) else getattr(use, "__name__", type(use).__name__)


def build_component(
    name: str, entry: Section, folder: Path, params: Mapping[str, Value], settings: Settings
) -> Component:
    use, arguments = entry["use"], entry.section("with")
    given = {key: substitute(value, arguments.at(key), params) for key, value in arguments.items()}
    try:
        target = find_operator(use, folder) if isinstance(use, str) else use
        if isinstance(target, Component):
            return _configure(type(target), target, name, entry, given, settings)
        if isinstance(target, type) and issubclass(target, Component):
            return _configure(target, None, name, entry, given, settings)
        if callable(target) and not isinstance(target, type):
            plain = {key: (settings.take(f"{name}.{key}") or value).plain() for key, value in given.items()}
            return _rx_node(target, plain)
        raise LeadlineError(f"{excerpt(label_of(use))} is neither a subclass of leadline.Operator nor an Rx operator")
    except GraphError:
        raise
    except Exception as error:
        raise GraphError(f"{entry.at('use')}: node '{name}': {describe_exception(error)}") from error


def _configure(
    kind: type[Component],
    template: Any,
    name: str,
    entry: Section,
    given: Mapping[str, Value],
    settings: Settings,
) -> Component:
    declared = parameters_of(kind)
    inputs_of(kind), outputs_of(kind)  # a faulty declaration is reported at this node
    entry.section("with").allow(declared, f"parameter of node '{name}':")
    values, problems = {}, []
    for key, parameter in declared.items():
        value = settings.take(f"{name}.{key}") or given.get(key)
        if value is not None:
            try:
                values[key] = value.fit(parameter)
            except ParameterError as error:
                problems.append(f"{value.where}: node '{name}': {error}")
        elif parameter.required and template is None:
            problems.append(f"{entry.where}: node '{name}' needs the parameter '{key}': add `with: {{{key}: ...}}`")
    if problems:
        raise GraphError("\n".join(problems))
    try:
        return kind(**values) if template is None else dataclasses.replace(template, **values)
    except ValueError as error:
        raise GraphError(f"{entry.at('with')}: node '{name}': {error}") from error


def _rx_node(function: Callable[..., Any], arguments: Mapping[str, Any]) -> RxNode:
    """`function` is an Rx operator, or with arguments makes one."""
    needs_source = any(
        p.default is p.empty and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
        for p in inspect.signature(function).parameters.values()
    )
    transform = function if needs_source and not arguments else function(**arguments)
    if not callable(transform) or not isinstance(transform(never()), Observable):
        raise LeadlineError("this function gives no Rx operator; does it lack arguments under `with`?")
    return RxNode(transform=transform)
