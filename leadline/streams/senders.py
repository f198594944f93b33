"""Messages onto ZeroMQ sockets. Both senders are Rx observers of (topic, message) pairs."""

import os
import platform
import threading
import time
from collections.abc import Callable
from typing import Self

import zmq
import zmq.asyncio
from reactivex import abc

from leadline.errors import LeadlineError
from leadline.streams import wire
from leadline.streams.ledger import Ledger
from leadline.streams.messages import Event, Message
from leadline.streams.queues import Overflow, Queue
from leadline.streams.sockets import Security, Socket, Sockets

_POLL = 20  # ms
_STALLED_AFTER = 1.0  # s
_SETTLE = 0.1  # s for the rest of a subscriber's topics to come in


class _Outlet(abc.ObserverBase[Event]):
    """Numbers and frames messages. With a queue, a thread of its own owns the socket."""

    _socket: Socket
    _longest_linger = float("inf")

    def __init__(self, name: str, source: str | None, overflow: str, queue: int, security: Security | None) -> None:
        self._ledger = Ledger(name)
        self._queue: Queue[bytes] = Queue(overflow, queue, self._ledger)
        self._source = source or f"{platform.node()}:{os.getpid()}:{id(self):x}"
        self._owner = Sockets(security, self._ledger)
        self._framers: dict[tuple[str, type], wire.Framer] = {}
        self._changed = threading.Condition()
        self._thread: threading.Thread | None = None
        self._give_up_at = float("inf")
        self._closed = False

    @property
    def counts(self) -> dict[str, int]:
        """What was dropped."""
        return dict(self._ledger.counts)

    @property
    def warnings(self) -> list[str]:
        return list(self._ledger.warnings)

    def _start_thread(self) -> None:
        self._thread = threading.Thread(target=self._pump, daemon=True)
        self._thread.start()

    def _enqueue(self, topic: str, frame: bytes) -> None:
        with self._changed:
            if self._closed:
                raise LeadlineError("this sender is closed")
            while self._queue.full:
                self._changed.wait()
            self._queue.put((topic, frame))
            self._changed.notify_all()

    def _pump(self) -> None:
        entry = None
        while (entry or len(self._queue) or not self._closed) and time.monotonic() < self._give_up_at:
            if not self._has_peer():
                continue
            with self._changed:
                if entry is None and (len(self._queue) or (self._changed.wait(_POLL / 1000) and len(self._queue))):
                    entry = self._queue.take()
                    self._changed.notify_all()
            if entry and self._try_send(entry[1]):
                entry = None
        if unsent := len(self._queue) + (entry is not None):
            self._ledger.counts["unsent"] += unsent
            self._ledger.warn(f"{unsent} messages were never sent: nobody took them")

    def _has_peer(self) -> bool:
        """Whether sending makes sense. Waits a moment if not."""
        return bool(self._socket.poll(_POLL, zmq.POLLOUT))

    def _try_send(self, frame: bytes) -> bool:
        try:
            self._socket.send(frame, zmq.NOBLOCK)
        except zmq.Again:
            return False
        return True

    def close(self, timeout: float = 10.0) -> None:
        """Wait up to `timeout` seconds for what is queued to go out, and warn if it does not."""
        with self._changed:
            self._closed, self._give_up_at = True, time.monotonic() + timeout
            self._changed.notify_all()
        if self._thread:
            self._thread.join()
        if not self._owner.close(min(max(self._give_up_at - time.monotonic(), 0.1), self._longest_linger)):
            self._ledger.warn("the last messages were never sent: nobody took them")

    def on_error(self, error: Exception) -> None:
        self.close()
        raise error

    def on_completed(self) -> None:
        self.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        self.close(0.0 if kind else 10.0)


class Sender(_Outlet):
    """Connects a PUSH socket to a listener. With the policy "block", it waits rather than lose a message."""

    def __init__(
        self,
        endpoint: str,
        *,
        source: str | None = None,
        overflow: Overflow = "block",
        queue: int = 10_000,
        security: Security | None = None,
    ) -> None:
        super().__init__("sender", source, overflow, queue, security)
        try:
            self._socket = self._owner.connect(zmq.PUSH, endpoint)
        except BaseException:
            self._owner.close()
            raise
        self._seq, self._abandoned = 0, False
        self._may_give_up: Callable[[], bool] = lambda: False
        self._send_directly = zmq.backend.Socket.send  # pyzmq's wrapper would double the cost
        if overflow != "block":
            self._start_thread()

    def send(self, topic: str, message: Message) -> None:
        try:
            framer = self._framers[topic, type(message)]
        except KeyError:
            framer = self._framers[topic, type(message)] = wire.framer(topic, type(message), self._source)
        frame = framer(message, self._seq)
        self._seq += 1
        if self._thread:
            self._enqueue(topic, bytes(frame))
            return
        try:
            self._send_directly(self._socket, frame, 1)  # NOBLOCK
        except zmq.Again:
            self._send_patiently(topic, bytes(frame))
        except zmq.ZMQError:
            if self._closed:
                raise LeadlineError("this sender is closed") from None
            raise

    def _send_patiently(self, topic: str, frame: bytes) -> None:
        waited = 0.0
        while not (self._socket.poll(0 if self._abandoned else 100, zmq.POLLOUT) and self._try_send(frame)):
            self._owner.check_handshakes()
            waited += 0.1
            if 5.0 <= waited < 5.1:
                self._ledger.warn("the listener takes nothing, so this waits; the policy drop-oldest would not")
            self._abandoned |= waited > 5.0 and self._may_give_up()
            if self._abandoned:
                self._ledger.counts[f"{topic}.dropped"] += 1
                self._ledger.warn("messages were never sent: nobody took them")
                return

    def on_next(self, value: Event) -> None:
        self.send(*value)

    async def send_async(self, topic: str, message: Message) -> None:
        """`send` for asyncio: while it waits for room, the loop runs on."""
        while self._thread is None and not self._socket.poll(0, zmq.POLLOUT):
            poller = zmq.asyncio.Poller()
            poller.register(self._socket, zmq.POLLOUT)
            await poller.poll(1000)
        self.send(topic, message)

    def _wait_for_peer(self, timeout: float) -> bool:
        end = time.monotonic() + timeout
        while not self._owner.connected and time.monotonic() < end:
            time.sleep(0.005)
            self._owner.check_handshakes()
            if self._owner.refusal and not self._owner.connected:
                raise LeadlineError(self._owner.refusal)
        return self._owner.connected


class Publisher(_Outlet):
    """Binds a socket that any number of plain SUB sockets can subscribe to.

    Messages queue until `subscribers` have joined, so the first ones are not lost. A subscriber that takes nothing
    for a second is passed over until it catches up, and sees the gap in the sequence numbers.
    """

    _longest_linger = 2 * _STALLED_AFTER

    def __init__(
        self,
        endpoint: str,
        *,
        source: str | None = None,
        subscribers: int = 1,
        overflow: Overflow = "drop-oldest",
        queue: int = 100_000,
        security: Security | None = None,
    ) -> None:
        super().__init__("publisher", source, overflow, queue, security)
        try:
            self._socket = self._owner.bind(zmq.XPUB, endpoint, {zmq.XPUB_NODROP: 1, zmq.XPUB_VERBOSE: 1})
            self._monitor = self._owner.watch(self._socket, zmq.EVENT_HANDSHAKE_SUCCEEDED)
        except BaseException:
            self._owner.close()
            raise
        self.endpoint = self._socket.get_string(zmq.LAST_ENDPOINT)
        """Where it is bound, with a port of * filled in."""
        self._awaited, self._subscribed_at = subscribers, None if subscribers else 0.0
        self._open = not subscribers
        self._blocked_since: float | None = None
        self._numbers: dict[str, int] = {}
        self._start_thread()

    def send(self, topic: str, message: Message) -> None:
        # Each topic is a source of its own, so that a subscriber to one topic sees no false gaps.
        key, seq = (topic, type(message)), self._numbers.get(topic, 0)
        if key not in self._framers:
            self._framers[key] = wire.framer(topic, type(message), f"{self._source}/{topic}")
        self._numbers[topic] = seq + 1
        self._enqueue(topic, bytes(self._framers[key](message, seq)))

    def on_next(self, value: Event) -> None:
        self.send(*value)

    def _has_peer(self) -> bool:
        if self._open and len(self._queue):
            return True
        while self._monitor.poll(0):
            self._monitor.recv_multipart()
            self._awaited -= 1
        while self._socket.poll(0 if self._open else _POLL):
            self._socket.recv()
            self._subscribed_at = time.monotonic()
        if not self._open and self._awaited <= 0 and self._subscribed_at is not None:
            self._open = time.monotonic() - self._subscribed_at >= _SETTLE
        if self._closed and self._subscribed_at is None:
            self._give_up_at = min(self._give_up_at, time.monotonic() + 0.5)
        return self._open

    def _try_send(self, frame: bytes) -> bool:
        if not super()._try_send(frame):
            self._blocked_since = self._blocked_since or time.monotonic()
            if time.monotonic() - self._blocked_since < _STALLED_AFTER:
                time.sleep(0.001)
                return False
            self._ledger.counts["stalled subscribers"] += 1
            self._ledger.warn("a subscriber stalled, and misses messages until it catches up")
            self._socket.set(zmq.XPUB_NODROP, 0)
            self._socket.send(frame)
            self._socket.set(zmq.XPUB_NODROP, 1)
        self._blocked_since = None
        return True
