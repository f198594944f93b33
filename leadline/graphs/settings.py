"""Values on their way to a parameter: from a graph file, a `$reference` or `--set`."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from leadline.errors import GraphError, ParameterError, excerpt, suggest
from leadline.formats.yaml_source import Section, parse
from leadline.operators.parameters import Parameter


class Typed(str):
    """Text from the command line. The parameter it reaches decides whether `14` is a number or a name."""

    def parsed(self) -> Any:
        with contextlib.suppress(GraphError):
            return parse(str(self), "--set")
        return str(self)


@dataclass(frozen=True)
class Value:
    value: Any
    where: str

    def plain(self) -> Any:
        return self.value.parsed() if isinstance(self.value, Typed) else self.value

    def fit(self, parameter: Parameter) -> Any:
        try:
            return parameter.check(self.plain())
        except ParameterError:
            if isinstance(self.value, Typed):
                with contextlib.suppress(ParameterError):
                    return parameter.check(str(self.value))
            raise


class Settings:
    """Overrides by dotted name. It notes every name that could have been set, to catch those that cannot."""

    def __init__(self, given: Mapping[str, object]) -> None:
        self._given = given
        self._settable: set[str] = set()

    def take(self, name: str) -> Value | None:
        self._settable.add(name)
        if name not in self._given:
            return None
        value = self._given[name]
        return Value(value, f"--set {name}={value}" if isinstance(value, Typed) else f"setting '{name}'")

    def check_all_taken(self) -> None:
        for name in self._given:
            if name not in self._settable:
                same_ending = [known for known in self._settable if known.split(".")[-1] == name.split(".")[-1]]
                remedy = f"did you mean '{min(same_ending)}'?" if same_ending else suggest(name, self._settable)
                raise GraphError(f"cannot set {excerpt(name)}: the graph has no such parameter; {remedy}")


def substitute(value: Any, where: str, params: Mapping[str, Value]) -> Value:
    """Replace `$name` by the graph parameter of that name. `$$` stands for a dollar sign."""
    if isinstance(value, str) and value.startswith("$$"):
        return Value(value[1:], where)
    if isinstance(value, str) and value.startswith("$"):
        if value[1:] not in params:
            raise GraphError(f"{where}: {excerpt(value)} is not in this graph's params: {suggest(value[1:], params)}")
        return params[value[1:]]
    if isinstance(value, list):
        return Value([substitute(item, where, params).plain() for item in value], where)
    if isinstance(value, Section):
        return Value({key: substitute(item, value.at(key), params).plain() for key, item in value.items()}, where)
    return Value(value, where)
