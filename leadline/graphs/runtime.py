"""Runs a plan. Each admitted message goes through the nodes in topological order before the next."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

from leadline.errors import LeadlineError, OperatorError, excerpt, suggest
from leadline.graphs.plan import Edge, Node, Plan, Source
from leadline.graphs.registry import describe_exception
from leadline.operators.contract import Handler, Ledger
from leadline.streams.messages import Message

MAX_FEEDBACK_PASSES = 1000
_MAX_DIRECT_CHAIN = 32  # keeps a long chain off the bottom of Python's stack


class _Running:
    """A node at work."""

    def __init__(self, node: Node, ledger: Ledger) -> None:
        self.node = node
        self.ledger = ledger
        self.operator = node.operator._fresh()
        self.links = [_Link(self, edge) for edge in node.edges]
        self.emitters: dict[str, Handler] = {}
        self.failed = False
        self.waiting = False

    def open(self) -> None:
        handlers = self.operator._open(self.ledger, self.emitters)
        for link in self.links:
            link.handler = handlers[link.edge.port]
        self.operator.start()

    def close(self) -> None:
        """From now on, count what comes."""
        for link in self.links:
            link.handler = lambda message: self.ledger.counts.update(dropped=1)


class _Link:
    __slots__ = ("consumer", "edge", "handler", "queue")
    handler: Handler

    def __init__(self, consumer: _Running, edge: Edge) -> None:
        self.consumer, self.edge = consumer, edge
        self.queue: list[Message] = []

    def enqueue(self, message: Message) -> None:
        self.queue.append(message)
        self.consumer.waiting = True


class Runtime:
    """One run of a plan. `sinks` receive the outputs by name."""

    def __init__(
        self, plan: Plan, sinks: Mapping[str, Handler], on_warning: Callable[[str], None] | None = None
    ) -> None:
        self.plan = plan
        self.failure: Exception | None = None
        self._nodes = [
            _Running(node, Ledger(node.name, plan.seed, on_warning=on_warning)) for node in plan.nodes.values()
        ]
        self._feedback: list[tuple[_Link, Message]] = []
        self._sent: dict[Source, Callable[[], int]] = {}
        direct = self._direct_nodes()
        self._queued = [running for running in self._nodes if running.node.name not in direct]
        targets: dict[Source, list[_Link | Handler]] = defaultdict(list)
        for name, sink in sinks.items():
            targets[plan.outputs[name]].append(self._guarded(sink))
        for running in self._nodes:
            for link in running.links:
                targets[link.edge.source].append(link if running.node.name in direct else self._deferred(link))
        emitters = {source: self._emitter(source, targets[source]) for source in plan.types}
        self._inputs = {name: emitters[Source("", name)] for name in plan.inputs}
        for running in self._nodes:
            running.emitters = {port: emitters[Source(running.node.name, port)] for port in running.operator._outputs()}
        for running in reversed(self._nodes):  # so that start() may emit
            self._attempt(running, running.open, "while starting")

    def admit(self, topic: str, message: Message) -> None:
        """Run one message to completion. Raises OperatorError, after the pass, if a node raised."""
        try:
            emit = self._inputs[topic]
        except KeyError:
            raise LeadlineError(f"the graph has no input {excerpt(topic)}: {suggest(topic, self._inputs)}") from None
        emit(message)
        for running in self._queued:
            if running.waiting:
                self._drain(running)
        if self._feedback:
            self._feed_back()
        if self.failure:
            raise self.failure

    def finish(self) -> None:
        """End the streams. Nodes that did not fail emit what they hold, also after another has failed."""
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
        """Nodes with a single edge in cannot tell a direct call from a queue, and the call is faster."""
        depth: dict[str, int] = {}
        for name, node in self.plan.nodes.items():
            if len(node.edges) == 1 and not node.edges[0].feedback and not node.operator._settles():
                chain = depth.get(node.edges[0].source.node, 0) + 1
                if chain <= _MAX_DIRECT_CHAIN:
                    depth[name] = chain
        return set(depth)

    def _deferred(self, link: _Link) -> Handler:
        return (lambda message: self._feedback.append((link, message))) if link.edge.feedback else link.enqueue

    def _guarded(self, sink: Handler) -> Handler:
        """A full disk is not the fault of the node whose message was being written."""

        def write(message: Message) -> None:
            try:
                sink(message)
            except Exception as error:
                self.failure = self.failure or error

        return write

    def _emitter(self, source: Source, targets: list[_Link | Handler]) -> Handler:
        carried, sent = self.plan.types[source], 0
        self._sent[source] = lambda: sent
        links = [target for target in targets if isinstance(target, _Link)]
        calls = [target for target in targets if not isinstance(target, _Link)]

        def refuse(message: object) -> LeadlineError:
            return LeadlineError(f"{source} carries {carried.__name__}, not {type(message).__name__}")

        def emit_to_all(message: Message) -> None:
            nonlocal sent
            if not isinstance(message, carried):
                raise refuse(message)
            sent += 1
            for call in calls:
                call(message)
            for link in links:
                try:
                    link.handler(message)
                except Exception as error:
                    self._fail_on(link, message, error)

        if calls or len(links) != 1:
            return emit_to_all
        only = links[0]

        def emit_to_one(message: Message) -> None:
            nonlocal sent
            if type(message) is not carried and not isinstance(message, carried):
                raise refuse(message)
            sent += 1
            try:
                only.handler(message)
            except Exception as error:
                self._fail_on(only, message, error)

        return emit_to_one

    def _drain(self, running: _Running) -> None:
        running.waiting = False
        last = None
        for link in running.links:
            if link.queue:
                for last in link.queue:
                    try:
                        link.handler(last)
                    except Exception as error:
                        self._fail_on(link, last, error)
                link.queue.clear()
        if last is not None and not running.failed:
            try:
                running.operator.settle()
            except Exception as error:
                self._fail(running, f"at t={last.t} after {excerpt(last, 200)}", error, last.t)

    def _feed_back(self) -> None:
        for _ in range(MAX_FEEDBACK_PASSES):
            for link, message in self._feedback:
                link.enqueue(message)
            self._feedback.clear()
            for running in self._queued:
                if running.waiting:
                    self._drain(running)
            if not self._feedback:
                return
        link, message = self._feedback[0]
        problem = f"its feedback loop did not come to rest in {MAX_FEEDBACK_PASSES} passes"
        self._fail_on(link, message, LeadlineError(f"{problem}; a node in the loop must sometimes emit nothing"))

    def _attempt(self, running: _Running, action: Callable[[], None], when: str) -> None:
        try:
            action()
        except Exception as error:
            self._fail(running, when, error, None)

    def _fail_on(self, link: _Link, message: Message, error: Exception) -> None:
        when = f"at t={message.t} on input '{link.edge.port}', {excerpt(message, 200)}"
        self._fail(link.consumer, when, error, message.t)

    def _fail(self, running: _Running, when: str, error: Exception, t: float | None) -> None:
        running.failed = True
        running.close()
        failure = OperatorError(f"node '{running.node.name}' failed {when}: {describe_exception(error)}", running.node.name, t)
        failure.__cause__ = error
        self.failure = self.failure or failure

    def sent(self, source: Source) -> int:
        return self._sent[source]()

    def accounts(self) -> dict[str, dict[str, Any]]:
        """For each node: messages in and out, what it counted, its figures and its warnings."""
        accounts = {}
        for running in self._nodes:
            node, ledger = running.node, running.ledger
            received: dict[str, int] = defaultdict(int)
            for edge in node.edges:
                received[edge.port] += self.sent(edge.source)
            emitted = {port: self.sent(Source(node.name, port)) for port in running.emitters}
            accounts[node.name] = {
                "use": node.use,
                "in": sum(received.values()),
                "out": sum(emitted.values()),
                **{
                    what: sum(n for key, n in ledger.counts.items() if key.rpartition(".")[2] == what)
                    for what in ("rejected", "late", "dropped")
                },
                "inputs": dict(received),
                "outputs": emitted,
                "counts": dict(sorted(ledger.counts.items())),
                "figures": dict(ledger.figures),
                "warnings": dict(ledger.warnings),
            }
        return accounts
