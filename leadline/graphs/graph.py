"""The graph as users hold it in Python."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from reactivex import Observable, abc

from leadline.errors import GraphError
from leadline.formats.yaml_source import Section, located
from leadline.graphs.loader import Document, compile_graph, read_document
from leadline.graphs.plan import Plan
from leadline.graphs.runtime import Runtime
from leadline.streams.messages import Event, Message


class Graph:
    """A graph, loaded from a file or built in code. The methods that change it return it, so they chain."""

    def __init__(self, name: str = "graph") -> None:
        self._document = Document(name, Section(_caller()), Path())
        self._settings: dict[str, object] = {}

    @classmethod
    def load(cls, graph: str | Path) -> Self:
        """Read a graph file, or a bundled graph by its name."""
        loaded = cls()
        loaded._document = read_document(graph)
        return loaded

    def input(self, name: str, message_type: type[Message], *, optional: bool = False) -> Self:
        """Declare an input. Messages of equal time are admitted in the order that inputs are declared."""
        return self._put("inputs", name, {"type": message_type, "optional": optional}, _caller())

    def add(
        self,
        name: str,
        use: object,
        inputs: object = None,
        *,
        params: Mapping[str, object] | None = None,
        stages: Sequence[Mapping[str, object]] | None = None,
    ) -> Self:
        """Add a node. `use` is a name as in a graph file, an operator, its class, or a plain Rx operator."""
        entry = {"use": use, "in": inputs, "with": params and dict(params), "stages": stages and list(stages)}
        return self._put("nodes", name, {key: value for key, value in entry.items() if value is not None}, _caller())

    def output(self, name: str, source: str) -> Self:
        """Name a port, as `node.port`, as an output."""
        return self._put("outputs", name, source, _caller())

    def set(self, values: Mapping[str, object]) -> Self:
        """Set graph parameters, `node.parameter`s or the seed, as `--set` does."""
        self._settings.update(values)
        return self

    def validate(self) -> None:
        """Raise GraphError if the graph cannot run."""
        self._plan()

    def __call__(self, events: Observable[Event]) -> Observable[Event]:
        """Work in `pipe`: (input name, message) pairs in, (output name, message) pairs out."""
        plan = self._plan()

        def subscribe(observer: abc.ObserverBase[Event], scheduler: abc.SchedulerBase | None = None) -> Any:
            def sink(name: str) -> Callable[[Message], None]:
                return lambda message: observer.on_next((name, message))

            runtime = Runtime(plan, [(source, sink(name)) for name, source in plan.outputs.items()])
            runtime.on_failure = observer.on_error

            def on_completed() -> None:
                runtime.finish()
                if runtime.failure:
                    observer.on_error(runtime.failure)
                else:
                    observer.on_completed()

            return events.subscribe(runtime.admit, observer.on_error, on_completed, scheduler=scheduler)

        return Observable(subscribe)

    def _plan(self, settings: Mapping[str, object] | None = None) -> Plan:
        return compile_graph(self._document, {**self._settings, **(settings or {})})

    def _put(self, key: str, name: str, value: object, where: str) -> Self:
        section = self._document.content[key] = self._document.content.section(key)
        if name in section:
            raise GraphError(f"{where}: '{name}' is already among the {key} ({section.at(name)}); choose another name")
        section.put(name, located(value, where), where)
        return self


def _caller() -> str:
    """The user's line that called a method of Graph, for error messages."""
    frame = inspect.currentframe()
    frame = frame and frame.f_back and frame.f_back.f_back
    return f"{Path(frame.f_code.co_filename).name}:{frame.f_lineno}" if frame else "<python>"
