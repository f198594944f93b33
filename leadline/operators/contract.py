"""The one contract for built-in and user operators."""

import dataclasses
import hashlib
import inspect
import typing
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from types import SimpleNamespace
from typing import Any, ClassVar, Generic, Protocol, Self, TypeVar, dataclass_transform

import numpy as np
from reactivex import Observable, abc

from leadline.caching import per_class
from leadline.errors import LeadlineError, suggest
from leadline.operators.parameters import parameters_of
from leadline.streams.earth import PLACED, Earth
from leadline.streams.ledger import Finding, Ledger
from leadline.streams.messages import Fix, Message

M = TypeVar("M", bound=Message)
Method = TypeVar("Method", bound=Callable[..., None])
Handler = Callable[[Any], None]


class Output(Generic[M]):
    """An output port. With `like`, it carries whichever type is wired to the input of that name."""

    def __init__(self, message_type: type[M], doc: str = "", *, like: str | None = None) -> None:
        self.type = message_type
        self.doc = doc
        self.like = like

    def emit(self, message: M) -> None:
        """Send a message on. In a running operator, an `Emitter` has taken this declaration's place."""
        raise LeadlineError("this operator is not running: use it in a graph, in pipe() or in leadline.testing.Harness")


class Emitter(Protocol):
    def emit(self, message: Any) -> None: ...


@dataclass(frozen=True)
class Input:
    type: type[Message]
    doc: str
    optional: bool
    takes_late: bool = False


def optional(handler: Method) -> Method:
    """Mark an `on_<port>` method as an input that a graph may leave unwired."""
    handler.__dict__["optional"] = True
    return handler


def takes_late(handler: Method) -> Method:
    """Mark an `on_<port>` method as one that can use a message that comes after later ones, by up to 30 s."""
    handler.__dict__["takes_late"] = True
    return handler


@dataclass_transform(kw_only_default=True, eq_default=False)
class Component:
    """What operators and EKF stages share: parameters, ports, and a ledger.

    Annotated attributes are parameters, `on_<port>` methods are inputs, and `Output` attributes are outputs.
    """

    _declared_outputs: ClassVar[dict[str, Output[Any]]] = {}

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # Python reads an attribute faster when the class has none of that name, so outputs live on instances alone.
        declared = {name: value for name, value in vars(cls).items() if isinstance(value, Output)}
        for name in declared:
            delattr(cls, name)
        cls._declared_outputs = declared
        if "__init__" in vars(cls):
            raise LeadlineError(
                f"{cls.__name__} defines __init__: declare parameters as attributes, and set up state in start()"
            )
        for name in inspect.get_annotations(cls):
            if not name.startswith("_") and hasattr(Component, name):
                raise LeadlineError(f"the parameter {cls.__name__}.{name} hides a method of that name: rename it")
        dataclass(kw_only=True, eq=False)(cls)

    def __post_init__(self) -> None:
        for name, parameter in parameters_of(type(self)).items():
            setattr(self, name, parameter.check(getattr(self, name)))
        for name, port in outputs_of(type(self)).items():
            setattr(self, name, port)
        self.check()

    def check(self) -> None:
        """Raise ValueError if the parameters contradict each other. Called before anything runs."""

    def start(self) -> None:
        """Set up state. Called before the first message."""

    def settle(self) -> None:
        """Called when every message that one admitted message gave rise to has reached this node."""

    def finish(self) -> None:
        """Emit whatever is still held. Called when the streams end."""

    def count(self, what: str, how_many: int = 1) -> None:
        """Count messages for the summary. "rejected", "late" and "dropped" have columns of their own."""
        self._ledger.counts[self._label + what] += how_many

    def warn(self, text: str) -> None:
        """Put a warning in the summary and the report. Equal texts are counted, not repeated."""
        self._ledger.warn(text)

    def figure(self, name: str, value: float, sigma: float | None = None, unit: str = "", sensor: str = "") -> None:
        """Put a named number in the summary. With a `sigma` it is listed among the calibrations."""
        self._ledger.figures[name] = float(value)
        if sigma is not None:
            sensor = sensor or self._label.rstrip(".") or self._ledger.name
            self._ledger.calibrations[sensor, name] = float(value), float(sigma), unit

    def diagnose(self, code: str, port: str, value: float | None, text: str) -> None:
        """Name a fault of the input that feeds a port: what was seen, and what was done. No text takes it back."""
        about = port if code == "beacon_misplaced" else self._label + port
        if text:
            self._ledger.findings[code, about] = Finding(code, about, None if value is None else float(value), text)
        else:
            self._ledger.findings.pop((code, about), None)

    @cached_property
    def random(self) -> np.random.Generator:
        """Random numbers that depend on the graph's seed and the node's name alone."""
        digest = hashlib.sha256(f"{self._ledger.name}.{self._label}".encode()).digest()
        return np.random.default_rng([self._ledger.seed, int.from_bytes(digest[:16])])

    def _beliefs(self) -> Iterable[Message]:
        """For the monitor: the map or the particles as they stand. It must change nothing, nor draw a random number."""
        return ()

    def _backlog(self) -> int:
        """For the monitor: how many messages wait inside."""
        return len(getattr(self, "_waiting", ()))

    def _tie_to_earth(self, crs: str) -> None:
        """From now on, the places that this emits get a latitude and a longitude. The last system given holds."""
        if crs and "_earth_tied" in vars(self):
            vars(self)["_earth_tied"].use(crs)
        elif crs:
            self._earth_tied = earth = Earth(crs)
            for name, port in outputs_of(type(self)).items():
                if issubclass(port.type, PLACED):
                    setattr(self, name, SimpleNamespace(emit=earth.placing(getattr(self, name).emit)))

    def _is_wired(self, port: str) -> bool:
        """Whether anything takes an output. Ask in start()."""
        return bool(getattr(getattr(self, port), "targets", True))

    def _inputs(self) -> Mapping[str, Input]:
        return inputs_of(type(self))

    def _outputs(self) -> Mapping[str, Output[Any]]:
        return outputs_of(type(self))

    def _fresh(self) -> Self:
        """An instance with the same parameters and no state."""
        return dataclasses.replace(self)  # type: ignore[type-var]

    def _ignores(self, port: str) -> bool:
        """Whether its parameters leave it no use for an input, whose messages then cost nothing."""
        return False

    def _settles(self) -> bool:
        return type(self).settle is not Component.settle

    def _open(self, ledger: Ledger, emitters: Mapping[str, Emitter], label: str = "") -> dict[str, Handler]:
        """Connect the outputs, and give the handler of each input."""
        self._ledger, self._label = ledger, label
        for name in outputs_of(type(self)):
            setattr(self, name, emitters[name])
        handlers: dict[str, Handler] = {}
        for name, port in inputs_of(type(self)).items():
            handler = getattr(self, f"on_{name}")
            handlers[name] = partial(self._take_if_valid, handler) if issubclass(port.type, Fix) else handler
        return handlers

    def _take_if_valid(self, handler: Handler, fix: Fix) -> None:
        """No node, and so no user's, gets a fix that its receiver has disowned."""
        if fix.valid:
            handler(fix)
        else:
            self.count("marked invalid")
            self.count("rejected")


class Operator(Component):
    """A node of a graph. It handles one message at a time, reads time from messages alone, and does no I/O."""

    _by_name_only: ClassVar[tuple[str, ...]] = ()
    """Inputs that a message's type alone does not lead to, since another input has the same."""

    def accepts(self, port: str, message_type: type[Message]) -> None:
        """Raise ValueError if an input declared as any Message cannot take this type. Called before anything runs."""

    def __call__(self, source: Observable[Any]) -> Observable[Any]:
        """Work alone in `pipe`: messages go to the input of their type, and the first output comes out."""
        return self.output(next(iter(self._outputs()), ""))(source)

    def output(self, port: str) -> Callable[[Observable[Any]], Observable[Any]]:
        """The same for any output port: `source.pipe(Scgp().output("outliers"))`."""
        if port not in self._outputs():
            raise LeadlineError(f"{type(self).__name__} has no output '{port}': {suggest(port, self._outputs())}")
        return lambda source: Observable(lambda observer, scheduler: self._pipe(port, source, observer, scheduler))

    def _pipe(
        self, port: str, source: Observable[Any], observer: abc.ObserverBase[Any], scheduler: abc.SchedulerBase | None
    ) -> abc.DisposableBase:
        alone = Standalone(self, {port: observer.on_next})

        def on_next(message: Message) -> None:
            try:
                alone.send(message)
            except Exception as error:
                observer.on_error(error)

        def on_completed() -> None:
            try:
                alone.operator.finish()
            except Exception as error:
                observer.on_error(error)
            else:
                observer.on_completed()

        return source.subscribe(on_next, observer.on_error, on_completed, scheduler=scheduler)


class Standalone:
    """A fresh copy of an operator, running outside any graph."""

    def __init__(
        self, operator: Operator, sinks: Mapping[str, Handler], seed: int = 0, ledger: Ledger | None = None
    ) -> None:
        """Within another operator, it may share that one's `ledger`."""
        self.operator = operator._fresh()
        self.ledger = ledger or Ledger(type(operator).__name__, seed)
        emitters = {
            name: SimpleNamespace(emit=sinks.get(name, lambda message: None), targets=name in sinks)
            for name in self.operator._outputs()
        }
        self._handlers = self.operator._open(self.ledger, emitters)
        self._routes: dict[type, list[Handler]] = {}
        self.operator.start()

    def send(self, message: Message, port: str | None = None) -> None:
        if port is not None and port not in self._handlers:
            raise LeadlineError(f"{self.ledger.name} has no input '{port}': {suggest(port, self._handlers)}")
        for handler in self._route(type(message)) if port is None else [self._handlers[port]]:
            handler(message)
        self.operator.settle()

    def _route(self, kind: type) -> list[Handler]:
        """The inputs whose type is closest to the message's."""
        if kind not in self._routes:
            ports = self.operator._inputs()
            closest = next((base for base in kind.__mro__ if any(p.type is base for p in ports.values())), None)
            if closest is None:
                expected = ", ".join(sorted({port.type.__name__ for port in ports.values()}))
                raise LeadlineError(f"{self.ledger.name} takes {expected}, but got {kind.__name__}")
            names = [name for name, port in ports.items() if port.type is closest]
            self._routes[kind] = [self._handlers[name] for name in names if name not in self.operator._by_name_only]
        return self._routes[kind]


def _members(owner: type) -> dict[str, Any]:
    """Attributes in the order they were declared, a base's first."""
    return {name: value for base in reversed(owner.__mro__) for name, value in vars(base).items()}


@per_class
def inputs_of(owner: type) -> dict[str, Input]:
    ports = {}
    for name, method in _members(owner).items():
        if name.startswith("on_") and inspect.isfunction(method):
            arguments = list(inspect.signature(method).parameters)[1:]
            carried = typing.get_type_hints(method).get(arguments[0]) if arguments else None
            if not (isinstance(carried, type) and issubclass(carried, Message)):
                raise LeadlineError(
                    f"{owner.__name__}.{name} must take one argument annotated with a message type, "
                    f"as in `def {name}(self, message: Range)`"
                )
            if inspect.isgeneratorfunction(method) or inspect.iscoroutinefunction(method):
                raise LeadlineError(
                    f"{owner.__name__}.{name} must be a plain method: send with self.<output>.emit(message)"
                )
            marks = (getattr(method, mark, False) for mark in ("optional", "takes_late"))
            ports[name[3:]] = Input(carried, inspect.getdoc(method) or "", *marks)
    return ports


@per_class
def outputs_of(owner: type) -> dict[str, Output[Any]]:
    bases = reversed(owner.__mro__)
    ports: dict[str, Output[Any]] = {k: v for base in bases for k, v in vars(base).get("_declared_outputs", {}).items()}
    for name, port in ports.items():
        if hasattr(Operator, name):
            raise LeadlineError(f"{owner.__name__}.{name} hides Operator.{name}: give the output another name")
        if not (isinstance(port.type, type) and issubclass(port.type, Message)):
            raise LeadlineError(f"{owner.__name__}.{name} must carry a subclass of leadline.Message")
        if port.like is not None and port.like not in inputs_of(owner):
            raise LeadlineError(f"{owner.__name__}.{name} is like no input: {suggest(port.like, inputs_of(owner))}")
    return ports
