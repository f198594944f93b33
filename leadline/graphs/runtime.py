"""Runs a plan. Each admitted message goes through the nodes in topological order before the next."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from heapq import heappop, heappush
from typing import Any

from leadline.errors import TWO_COPIES, GraphError, LeadlineError, OperatorError, excerpt, suggest
from leadline.graphs.plan import Edge, Node, Plan, Source
from leadline.graphs.registry import describe_exception
from leadline.operators.contract import Handler
from leadline.streams.earth import PLACED, Earth
from leadline.streams.ledger import Finding, Ledger
from leadline.streams.messages import RESTART, TOPICS, Event, Message

MAX_FEEDBACK_PASSES = 1000
_MAX_DIRECT_CHAIN = 32  # keeps a long chain off the bottom of Python's stack
_STARTING = "while starting"
_FAULTS = (Exception, SystemExit)

Passes = list[list[tuple[Source, Message]]]
"""What reached a part of a split graph in each pass of one admitted message."""


class _Running:
    """A node at work."""

    def __init__(self, node: Node, ledger: Ledger, rank: int, agenda: list[int]) -> None:
        """`agenda` is the heap of the ranks of the nodes that have messages waiting."""
        self.node, self.rank, self.agenda = node, rank, agenda
        self.ledger = ledger
        self.operator = node.operator._fresh()
        self.links = [_Link(self, edge) for edge in node.edges]
        self.emitters: dict[str, _Port] = {}
        self.failed = False
        self.waiting = False

    def open(self) -> None:
        handlers = self.operator._open(self.ledger, self.emitters)
        for link in self.links:
            link.handler = handlers[link.edge.port]
        self.operator.start()

    def reopen(self) -> None:
        self.operator = self.node.operator._fresh()
        self.open()

    def close(self) -> None:
        """From now on, count what comes."""
        for link in self.links:
            link.handler = lambda message: self.ledger.counts.update(dropped=1)


class _Target:
    """Where a port's messages go."""

    __slots__ = ("handler",)

    def __init__(self, handler: Handler) -> None:
        self.handler = handler


class _Link(_Target):
    """An edge into a node. It gets its handler when the node opens."""

    __slots__ = ("consumer", "edge", "queue")

    def __init__(self, consumer: _Running, edge: Edge) -> None:
        self.consumer, self.edge = consumer, edge
        self.queue: list[Message] = []

    def enqueue(self, message: Message) -> None:
        self.queue.append(message)
        if not (consumer := self.consumer).waiting:
            consumer.waiting = True
            heappush(consumer.agenda, consumer.rank)

    def unless_late(self, handler: Handler, late: Message, message: Message) -> None:
        """Estimates always pass: they hold for the present, whatever they were made from."""
        if message.t <= late.t and isinstance(message, (type(late), *TOPICS.values())):
            stage, dot, port = self.edge.port.rpartition(".")
            self.consumer.ledger.counts[f"{stage}{dot}late"] += 1
            self.consumer.ledger.warn(f"its input '{port}' takes no late messages, so those were left out")
        else:
            handler(message)


class _Port:
    """An output port at work. It checks the type, counts, and blames each error on the node that raised it."""

    __slots__ = ("carried", "fail", "only", "sent", "source", "targets")

    def __init__(
        self,
        source: Source,
        carried: type,
        targets: list[_Target],
        fail: Callable[[_Target, Message, BaseException], None],
    ) -> None:
        self.source, self.carried, self.targets, self.fail = source, carried, targets, fail
        self.only = targets[0] if len(targets) == 1 else None
        self.sent = 0

    def emit(self, message: Message) -> None:
        if type(message) is not self.carried and not isinstance(message, self.carried):
            wanted, given = self.carried.__name__, type(message).__name__
            raise LeadlineError(f"{self.source} carries {wanted}, not {given}" + f": {TWO_COPIES}" * (wanted == given))
        self.sent += 1
        target = self.only
        if target is not None:  # the loop below would add a third to the cost of a light node
            handler = target.handler
            try:
                handler(message)
            except _FAULTS as error:
                self.fail(target, message, error)
            return
        for target in self.targets:
            handler = target.handler
            try:
                handler(message)
            except _FAULTS as error:
                self.fail(target, message, error)


def _raise(error: Exception) -> None:
    raise error


class Runtime:
    """One run of a plan. `sinks` receive what their ports emit."""

    def __init__(
        self, plan: Plan, sinks: Iterable[tuple[Source, Handler]], on_warning: Callable[[str], None] | None = None
    ) -> None:
        self.plan = plan
        self.failure: Exception | None = None
        self.on_failure: Callable[[Exception], None] = _raise
        self.on_feedback_pass: Callable[[], None] = lambda: None
        self._agenda: list[int] = []
        self._nodes = [
            _Running(node, Ledger(node.name, plan.seed, on_warning=on_warning), rank, self._agenda)
            for rank, node in enumerate(plan.nodes.values())
        ]
        self._feedback: list[tuple[_Link, Message]] = []
        self.latest, self._is_guarded = -math.inf, False
        """The newest stamp that was admitted."""
        links = (link for running in self._nodes for link in running.links)
        self._punctual = [link for link in links if not link.consumer.node.takes_late(link.edge.port)]
        direct = self._direct_nodes()
        targets: dict[Source, list[_Target]] = defaultdict(list)
        for source, sink in sinks:
            placed = plan.crs and source in plan.outputs.values() and issubclass(plan.types[source], PLACED)
            targets[source].append(_Target(Earth(plan.crs).placing(sink) if placed else sink))
        for running in self._nodes:
            for link in (one for one in running.links if not running.operator._ignores(one.edge.port)):
                targets[link.edge.source].append(link if running.node.name in direct else self._deferred(link))
        self._ports = {
            source: _Port(source, carried, targets[source], self._fail_on) for source, carried in plan.types.items()
        }
        self._inputs = {name: self._ports[Source("", name)] for name in plan.inputs}
        for running in self._nodes:
            running.emitters = {
                port: self._ports[Source(running.node.name, port)] for port in running.operator._outputs()
            }
        for running in reversed(self._nodes):  # so that start() may emit
            self._attempt(running, running.open, _STARTING)

    def admit(self, event: Event) -> None:
        """Run one message to completion. If a node raised, `on_failure` is called after the pass."""
        topic, message = event
        if message.t >= self.latest:
            self.latest = message.t
        elif topic != RESTART and not self._is_guarded:
            with self._guarding(message):
                self.admit(event)
            return
        try:
            self._inputs[topic].emit(message)
        except KeyError:
            if topic == RESTART:
                self.restart()
                return
            self.failure = LeadlineError(f"the graph has no input {excerpt(topic)}: {suggest(topic, self._inputs)}")
        except LeadlineError as error:
            self.failure = error
        if self._agenda:
            self._drain_all()
        if self._feedback:
            self._feed_back()
        if self.failure is not None:
            self.on_failure(self.failure)

    @contextmanager
    def _guarding(self, late: Message) -> Iterator[None]:
        """While a late message runs, an input that takes none counts it, and what is passed on in its place."""
        handlers = [link.handler for link in self._punctual]
        for link in self._punctual:
            link.handler = partial(link.unless_late, link.handler, late)
        guards, self._is_guarded = [link.handler for link in self._punctual], True
        try:
            yield
        finally:
            self._is_guarded = False
            for link, guard, handler in zip(self._punctual, guards, handlers, strict=True):
                if link.handler is guard:  # unless its node has restarted or failed
                    link.handler = handler

    def inject(self, passes: Passes, late: Message | None = None) -> None:
        """`admit`, for a later part of a split graph."""
        if late is not None:
            with self._guarding(late):
                self.inject(passes)
            return
        self._emit_all(passes[0])
        self._drain_all()
        self._feed_back(passes[1:])

    def _emit_all(self, emitted: Iterable[tuple[Source, Message]]) -> None:
        for source, message in emitted:
            self._ports[source].emit(message)

    def _drain_all(self) -> None:
        agenda, nodes = self._agenda, self._nodes
        while agenda:
            self._drain(nodes[heappop(agenda)])

    def restart(self) -> None:
        """Start every node afresh."""
        self.latest = -math.inf
        for running in reversed(self._nodes):
            self._attempt(running, running.reopen, _STARTING)

    def finish(self, last: Iterable[tuple[Source, Message]] = ()) -> None:
        """End the streams. Nodes that did not fail emit what they hold, also after another has failed."""
        self._emit_all(last)
        for running in self._nodes:
            if running.waiting:
                self._drain(running)
            if not running.failed:
                self._attempt(running, running.operator.finish, "while finishing")
            running.close()
        for link, message in self._feedback:
            link.handler(message)
        self._feedback.clear()

    def _direct_nodes(self) -> set[str]:
        """A node that each message reaches by one edge cannot tell a queue from a call, which is faster."""
        depth: dict[str, int] = {}
        for name, node in self.plan.nodes.items():
            if len(node.edges) == 1 and not node.edges[0].feedback and not node.operator._settles():
                chain = depth.get(node.edges[0].source.node, 0) + 1
                if chain <= _MAX_DIRECT_CHAIN:
                    depth[name] = chain
            elif not node.operator._settles() and self.plan.inputs:
                inputs = {edge.source for edge in node.edges if not (edge.source.node or edge.feedback)}
                depth |= {name: 1} if len(inputs) == len(node.edges) else {}
        return set(depth)

    def _deferred(self, link: _Link) -> _Target:
        return _Target((lambda message: self._feedback.append((link, message))) if link.edge.feedback else link.enqueue)

    def _drain(self, running: _Running) -> None:
        running.waiting = False
        last = None
        for link in running.links:
            if link.queue:
                for last in link.queue:
                    try:
                        link.handler(last)
                    except _FAULTS as error:
                        self._fail_on(link, last, error)
                link.queue.clear()
        if last is not None and not running.failed:
            try:
                running.operator.settle()
            except _FAULTS as error:
                self._stumble(running, f"at t={last.t} after {excerpt(last, 200)}", error, last.t)

    def _feed_back(self, injected: Sequence[list[tuple[Source, Message]]] = ()) -> None:
        for number in range(MAX_FEEDBACK_PASSES):
            if not self._feedback and number >= len(injected):
                return
            self.on_feedback_pass()
            due, self._feedback = self._feedback, []
            for link, message in due:
                link.enqueue(message)
            self._emit_all(injected[number] if number < len(injected) else ())
            self._drain_all()
        if self._feedback:
            (link, message), self._feedback = self._feedback[0], []
            problem = f"its feedback loop did not come to rest in {MAX_FEEDBACK_PASSES} passes"
            self._fail_on(link, message, LeadlineError(f"{problem}; a node in the loop must sometimes emit nothing"))

    def _attempt(self, running: _Running, action: Callable[[], None], when: str) -> None:
        try:
            action()
        except _FAULTS as error:
            self._fail(running, when, error, None)

    def _fail_on(self, link: _Target, message: Message, error: BaseException) -> None:
        if not isinstance(link, _Link):  # a full disk is not the fault of the node whose message was being written
            self.failure = self.failure or (error if isinstance(error, Exception) else RuntimeError(repr(error)))
            return
        when = f"at t={message.t} on input '{link.edge.port}', {excerpt(message, 200)}"
        self._stumble(link.consumer, when, error, message.t)

    def _stumble(self, running: _Running, when: str, error: BaseException, t: float) -> None:
        """Apply the node's `on_error`."""
        if running.node.on_error == "stop":
            self._fail(running, when, error, t)
            return
        running.ledger.counts["dropped"] += 1
        outcome = "the message was skipped" if running.node.on_error == "skip" else "the node was restarted"
        running.ledger.warn(f"{describe_exception(error)[:200]}; {outcome}", when)
        if running.node.on_error == "restart":
            running.ledger.counts["restarts"] += 1
            self._attempt(running, running.reopen, f"while restarting {when}")

    def _fail(self, running: _Running, when: str, error: BaseException, t: float | None) -> None:
        if when is _STARTING and isinstance(error, LeadlineError):  # such as a map that cannot be read
            self.failure = self.failure or GraphError(f"{running.node.where}: node '{running.node.name}': {error}")
        running.failed = True
        running.close()
        failure = OperatorError(
            f"node '{running.node.name}' failed {when}: {describe_exception(error)}", running.node.name, t
        )
        failure.__cause__ = error
        self.failure = self.failure or failure

    @property
    def is_on_earth(self) -> bool:
        """Whether places may have a latitude. Of the nodes on another host, nothing is known."""
        return not self.plan.inputs or any("_earth_tied" in vars(running.operator) for running in self._nodes)

    def earth(self) -> Earth | None:
        """What the estimates' north and east are in, once that is known."""
        tied = (vars(running.operator).get("_earth_tied") for running in reversed(self._nodes))
        return Earth(self.plan.crs) if self.plan.crs else next(filter(None, tied), None)

    def tap(self, source: Source, handler: Handler) -> None:
        """One more sink, for an onlooker."""
        port = self._ports[source]
        port.targets.append(_Target(handler))
        port.only = None

    def entrances(self) -> Iterator[tuple[str, object, str, bool]]:
        """Each way into a node's code: the node, the attribute and its owner, and whether it takes a message."""
        for running in self._nodes:
            yield from ((running.node.name, link, "handler", True) for link in running.links)
            if running.operator._settles():
                yield running.node.name, running.operator, "settle", False

    def glimpse(self) -> tuple[list[Message], dict[str, int]]:
        """What the nodes believe of the world just now, and how many messages each holds back."""
        operators = {running.node.name: running.operator for running in self._nodes if not running.failed}
        beliefs = [message for operator in operators.values() for message in operator._beliefs()]
        return beliefs, {name: operator._backlog() for name, operator in operators.items()}

    def sent(self, source: Source) -> int:
        return self._ports[source].sent

    def findings(self) -> dict[str, list[Finding]]:
        """Of each node that has any. Another thread may ask."""
        return {one.node.name: list(one.ledger.findings.values()) for one in self._nodes if one.ledger.findings}

    def calibrations(self) -> list[dict[str, Any]]:
        return [
            {"node": running.node.name, "sensor": sensor, "name": name, "value": value, "sigma": sigma, "unit": unit}
            for running in self._nodes
            for (sensor, name), (value, sigma, unit) in running.ledger.calibrations.items()
        ]

    def accounts(self) -> dict[str, dict[str, Any]]:
        """For each node: messages in and out, what it counted, its figures and its warnings."""
        accounts = {}
        for running in self._nodes:
            node, ledger = running.node, running.ledger
            counts = dict(ledger.counts)  # the monitor's thread reads this while the node counts on
            received: dict[str, int] = defaultdict(int)
            for edge in node.edges:
                received[edge.port] += self.sent(edge.source)
            emitted = {port: self.sent(Source(node.name, port)) for port in running.emitters}
            accounts[node.name] = {
                "use": node.use,
                "in": sum(received.values()),
                "out": sum(emitted.values()),
                **{
                    what: sum(n for key, n in counts.items() if key.rpartition(".")[2] == what)
                    for what in ("rejected", "late", "dropped")
                },
                "inputs": dict(received),
                "outputs": emitted,
                "counts": dict(sorted(counts.items())),
                "figures": dict(ledger.figures),
                "warnings": dict(ledger.warnings),
                "parameters": node.parameters(),
            }
        return accounts
