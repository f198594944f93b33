"""Messages from ZeroMQ sockets: decoded, checked, counted, and put in event-time order."""

import asyncio
import math
import threading
import time
from collections import deque
from collections.abc import AsyncIterator, Callable, Container, Iterable, Iterator, Mapping, Sequence
from typing import Self, cast

import zmq
import zmq.asyncio
from reactivex import Observable, abc, operators
from reactivex.disposable import CompositeDisposable, Disposable

from leadline.devices.driver import Devices
from leadline.devices.spec import Spec
from leadline.errors import LeadlineError, excerpt, suggest
from leadline.live.ros import RosDriver
from leadline.streams import wire
from leadline.streams.fields import explain
from leadline.streams.ledger import Ledger
from leadline.streams.messages import RESTART, TOPICS, Event, Message
from leadline.streams.reorder import Reorderer
from leadline.streams.sequences import Sequences
from leadline.streams.sockets import Security, Sockets

MAX_TOPICS = 256
DEFAULT_MAX_DELAY = 0.25
_BATCH, _BATCH_BYTES = 1000, 8 * 2**20
_MOST_FROM_DEVICES = 50_000
_IDLE = 0.05  # s between looks at whether to stop
_QUIET, _LONGEST_DRAIN, _MOST_DRAINED = 0.2, 3.0, 1_000_000


def as_list(given: str | Sequence[str]) -> list[str]:
    return [given] if isinstance(given, str) else list(given)


class Receiver:
    """Binds a PULL socket at each `listen` endpoint, connects a SUB socket to each of `subscribe`, and runs `devices`.

    Gives (topic, message) pairs: iterate over it, with `async for` too, or subscribe to `observable()`.
    `topics` maps the wanted topics to their types; by default every topic is taken.
    """

    def __init__(
        self,
        listen: str | Sequence[str] = (),
        subscribe: str | Sequence[str] = (),
        *,
        topics: Mapping[str, type[Message]] | None = None,
        max_delay: float | None = DEFAULT_MAX_DELAY,
        security: Security | None = None,
        devices: str | Sequence[str] = (),
    ) -> None:
        """With `max_delay` None, messages come in the order they arrive, whatever their stamps."""
        listen, subscribe, devices = map(as_list, (listen, subscribe, devices))
        if not (listen or subscribe or devices):
            raise LeadlineError(
                "say where messages come from: --listen ENDPOINT, --subscribe ENDPOINT or --device KIND=ADDRESS"
            )
        if max_delay is not None and not 0 <= max_delay <= 3600:
            raise LeadlineError(f"max_delay is from 0 to 3600 s, not {max_delay:g}")
        if not isinstance(topics, Mapping | None):
            raise LeadlineError('topics maps each name to its message type, as in {"depth": Depth}')
        self._ledger, self._topics = Ledger("network"), topics
        self._routes = {name.encode(): (name, wire.decoder(kind)) for name, kind in (topics or {}).items()}
        self._sequences = Sequences(self._ledger)
        epoch = time.time() - time.monotonic()
        self._order = None if max_delay is None else Reorderer(topics or TOPICS, max_delay, self._ledger, epoch)
        self._pending: deque[Event] = deque()
        self._correct: Callable[[list[Event]], Iterable[Event]] | None = None
        self._stopping = threading.Event()
        self._thread: threading.Thread | None = None
        self._shared = Observable(self._subscribe).pipe(operators.share())
        self._owner = Sockets(security, self._ledger)
        try:
            self._sockets = [self._owner.bind(zmq.PULL, endpoint) for endpoint in listen]
            self.endpoints = [self._owner.endpoint_of(socket) for socket in self._sockets]
            """Where it listens, with a port of * filled in."""
            for endpoint in subscribe:
                self._sockets.append(self._owner.connect(zmq.SUB, endpoint))
                for prefix in [b""] if topics is None else [name + b"\0" for name in self._routes]:
                    self._sockets[-1].subscribe(prefix)
            specs = [Spec.parse(device) for device in devices]
            insecure = bool(security and security.insecure)
            self._devices = Devices(specs, topics, insecure, self._inlet(bool(specs)), {"ros2": RosDriver})
            self._unstarted = list(self._devices.drivers)
        except BaseException:
            self._owner.close()
            raise
        self._poller = zmq.Poller()
        for socket in self._sockets:
            self._poller.register(socket, zmq.POLLIN)

    def _inlet(self, needed: bool) -> Callable[[Event], bool]:
        """The devices' messages come in as frames too, so that one poll serves all."""
        if not needed:
            return lambda event: False
        push, pull = self._owner.pipe(_MOST_FROM_DEVICES)
        self._sockets.append(pull)

        def send(event: Event) -> bool:
            fields = {"type": type(event[1]).__name__, **wire.fields_of(event[1])}
            try:
                push.send(wire.plain_frame(event[0], fields), zmq.NOBLOCK)
            except zmq.Again:
                return False
            return True

        return send

    def _admit_late(self, topics: Container[str]) -> None:
        """Messages of these topics may come out behind later ones."""
        if self._order:
            self._order.late = topics

    def _resume(self, last: Iterable[Event], sift: Callable[[Iterable[Event], Ledger], list[Event]]) -> None:
        """Carry on from an earlier run, given the last message of each topic and what takes out repeats."""
        correct = self._correct or list
        self._correct = lambda events: sift(correct(events), self._ledger)
        if self._order:
            self._order.resume(last, time.monotonic())

    @property
    def _ledgers(self) -> list[Ledger]:
        return [self._ledger, *(driver.ledger for driver in self._devices.drivers)]

    @property
    def _held(self) -> int:
        return self._order.held if self._order else 0

    def _tell(self, listener: Callable[[str], None] | None) -> None:
        for ledger in self._ledgers:
            ledger.on_warning = listener

    @property
    def counts(self) -> dict[str, int]:
        """What was late, dropped, malformed, duplicated or missing."""
        own, *others = self._ledgers
        found = dict(own.counts) | {f"{one.name}: {key}": n for one in others for key, n in dict(one.counts).items()}
        return {key: count for key, count in found.items() if count}

    @property
    def warnings(self) -> list[str]:
        own, *others = self._ledgers
        return [*own.warnings, *(f"{one.name}: {text}" for one in others for text in list(one.warnings))]

    def poll(self, timeout: float = 0.0) -> list[Event]:
        """The messages that are due, after waiting up to `timeout` seconds for there to be any."""
        if self._pending:
            return [self._pending.popleft() for _ in range(len(self._pending))]
        end = time.monotonic() + timeout
        while not (events := self._step(end - time.monotonic())[0]) and time.monotonic() < end:
            pass
        return [event for event in events if event[0] != RESTART]

    def _patience(self, most: float) -> int:
        """Milliseconds to wait for a frame."""
        due = self._order.next_deadline() - time.monotonic() if self._order else math.inf
        return max(0, math.ceil(1000 * min(most, due, 1.0)))

    def _step(self, wait: float) -> tuple[list[Event], bool]:
        """One round of reading. Gives the events that are due, and whether any frame came."""
        events: list[Event] = []
        while self._unstarted:  # not before someone reads, or their first messages would grow stale
            self._unstarted.pop().start()
        readable = self._poller.poll(self._patience(wait))
        for socket, _ in readable:
            self._decode(self._read(socket), events)
        if self._correct:
            events = list(self._correct(events))
        if not readable:
            self._owner.check_handshakes()
        if self._order:
            self._order.push(events, now := time.monotonic())
            self._order.expire(now)
            events, self._order.ready = self._order.ready, []
        return events, bool(readable)

    def _read(self, socket: zmq.Socket[bytes]) -> list[bytes]:
        frames, size, receive = [], 0, socket.recv
        try:
            for _ in range(_BATCH):
                frames.append(frame := receive(1))  # NOBLOCK; the enum costs a fifth of the call
                size += len(frame)
                if size > _BATCH_BYTES:
                    break
        except zmq.Again:
            pass
        return frames

    def _decode(self, frames: list[bytes], events: list[Event]) -> None:
        routes, is_new, read_envelope = self._routes, self._sequences.is_new, wire.read_envelope
        for frame in frames:
            name, _, payload = frame.partition(b"\0")
            route = routes.get(name)
            try:
                if len(frame) > wire.MAX_FRAME_BYTES:
                    raise ValueError(f"larger than {wire.MAX_FRAME_BYTES // 2**20} MiB")
                if not payload:
                    raise ValueError("not one frame of topic, zero byte and MessagePack map")
                envelope = read_envelope(payload)
                if envelope.seq is not None and not is_new(envelope.source or "", envelope.seq, hash(frame)):
                    self._ledger.counts["duplicates"] += 1
                    self._ledger.warn("a duplicate was dropped")
                elif route or (route := self._new_route(name, envelope.type)):
                    events.append((route[0], route[1](payload)))
            except wire.DECODE_ERRORS as error:
                self._ledger.counts[f"{route[0]}.dropped" if route else "malformed"] += 1
                self._ledger.warn(
                    f"{route[0] if route else 'a frame'}: malformed, skipped: {explain(error).partition(' (')[0]}"
                )

    def _new_route(self, name: bytes, type_name: str | None) -> tuple[str, wire.Decoder] | None:
        topic = name.decode()
        if not wire.TOPIC_PATTERN.fullmatch(topic) or topic == RESTART:
            raise ValueError("the topic is not 1 to 128 printable characters")
        if self._topics is None and len(self._routes) < MAX_TOPICS:
            self._routes[name] = topic, wire.decoder(wire.type_for(topic, type_name))
            return self._routes[name]
        self._ledger.counts["unknown topic"] += 1
        remedy = f"there are over {MAX_TOPICS} topics" if self._topics is None else suggest(topic, self._topics)
        self._ledger.warn(f"topic {excerpt(topic)} matches no input: {remedy}")
        return None

    def drain(self) -> list[Event]:
        """Everything that has arrived, held messages too. It reads until the senders pause, for 3 s at most."""
        return [event for event in self._drain() if event[0] != RESTART]

    def _drain(self) -> list[Event]:
        self._unstarted.clear()
        self._devices.close()
        events = list(self._pending)
        self._pending.clear()
        heard = started = time.monotonic()
        while (now := time.monotonic()) < min(heard + _QUIET, started + _LONGEST_DRAIN) and len(events) < _MOST_DRAINED:
            due, any_frame = self._step(_IDLE)
            events += due
            heard = time.monotonic() if any_frame else heard
        if self._order:
            self._order.flush(now)
            events, self._order.ready = events + self._order.ready, []
        return events

    def stop(self) -> None:
        """From any thread: end the iteration or the observable, after what has arrived."""
        self._stopping.set()

    def __iter__(self) -> Iterator[Event]:
        return self._events(threading.Event())

    def _events(self, disposed: threading.Event) -> Iterator[Event]:
        """Messages wait on the receiver, so that leaving early loses none."""
        ended = False
        while not disposed.is_set() and (self._pending or not ended):
            if self._pending:
                yield self._pending.popleft()
            else:
                ended = self._stopping.is_set()
                self._pending.extend(self.drain() if ended else self.poll(_IDLE))

    async def __aiter__(self) -> AsyncIterator[Event]:
        poller = zmq.asyncio.Poller()
        for socket in self._sockets:
            poller.register(socket, zmq.POLLIN)
        while not self._stopping.is_set():
            await asyncio.sleep(0)
            if not self._pending:
                await poller.poll(self._patience(_IDLE))
                self._pending.extend(self.poll())
            while self._pending:
                yield self._pending.popleft()
        for event in await asyncio.to_thread(self.drain):
            yield event

    def observable(self) -> Observable[Event]:
        """Shared by its subscribers. It emits on the running asyncio loop if there is one, else on its own thread."""
        return self._shared

    def _subscribe(
        self, observer: abc.ObserverBase[Event], scheduler: abc.SchedulerBase | None = None
    ) -> abc.DisposableBase:
        disposed = threading.Event()  # checked after each message, so that the rest stays for whoever reads next
        try:
            task = asyncio.get_running_loop().create_task(self._emit_async(observer, disposed))
        except RuntimeError:
            self._join()
            self._thread = threading.Thread(target=self._emit, args=(observer, disposed), daemon=True)
            self._thread.start()
            return Disposable(disposed.set)
        return CompositeDisposable(Disposable(disposed.set), Disposable(cast(Callable[[], None], task.cancel)))

    def _emit(self, observer: abc.ObserverBase[Event], disposed: threading.Event) -> None:
        try:
            for event in self._events(disposed):
                observer.on_next(event)
        except Exception as error:
            observer.on_error(error)
        else:
            observer.on_completed()

    async def _emit_async(self, observer: abc.ObserverBase[Event], disposed: threading.Event) -> None:
        try:
            async for event in self:
                observer.on_next(event)
                if disposed.is_set():
                    return
        except Exception as error:
            observer.on_error(error)
        else:
            observer.on_completed()

    def _join(self) -> None:
        if self._thread and self._thread is not threading.current_thread():
            self._thread.join()

    def close(self) -> None:
        self.stop()
        self._join()
        self._devices.close()
        self._owner.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
