"""What stands between a listener's endpoint and ZeroMQ, to keep two faults of libzmq from losing messages unseen.

1. When a sender closes an ipc:// connection while the listener's queue is full, the system reports a hang-up.
   Then libzmq discards what is still in the socket's buffer. The relay passes the end on as a half-close.
2. libzmq drops a peer that sends an over-long frame, and does not say why. The relay sees which side closed.
"""

import selectors
import shutil
import socket
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import zmq

_CHUNK = 2**18  # bytes
_HANDSHAKE = 4096  # bytes; a peer that is dropped sooner was refused for its key or its kind
_MOST_PEERS = 4096


def is_available() -> bool:
    return hasattr(socket, "AF_UNIX")


def _address_of(host: str, port: str) -> tuple[socket.AddressFamily, tuple[str, int]]:
    """ZeroMQ resolves the name, since it also knows network interfaces."""
    with zmq.Context() as context, context.socket(zmq.PULL) as probe:
        probe.ipv6 = "[" in host
        try:
            probe.bind(f"tcp://{host}:*")
        except zmq.ZMQError as error:
            raise OSError(error.errno, zmq.strerror(error.errno or 0)) from None
        address = probe.get_string(zmq.LAST_ENDPOINT)[6:].rpartition(":")[0].strip("[]")
    return socket.AF_INET6 if ":" in address else socket.AF_INET, (address, 0 if port == "*" else int(port))


class _End:
    """One side of a connection. `unsent` has come from the other side."""

    other: "_End"

    def __init__(self, port: socket.socket, is_peer: bool) -> None:
        port.setblocking(False)
        self.port, self.is_peer, self.unsent = port, is_peer, memoryview(b"")
        self.has_ended, self.received, self.events = False, 0, 0


class Relay:
    """Binds `endpoint`, and joins each peer to `inner`, where the caller binds its ZeroMQ socket."""

    def __init__(self, endpoint: str, on_dropped: Callable[[], None]) -> None:
        """Raises OSError. `on_dropped` is called, on the relay's thread, for each sender that ZeroMQ disconnects."""
        self._on_dropped, self._path = on_dropped, None if endpoint.startswith("tcp://") else endpoint[6:]
        self._listener = self._listen(endpoint)
        try:
            self._folder = Path(tempfile.mkdtemp(prefix="leadline-"))
        except OSError:
            self._listener.close()
            raise
        self.inner = f"ipc://{self._folder / 'in'}"
        self._selector, self._ends = selectors.DefaultSelector(), set[_End]()
        self._stop, self._stopped = socket.socketpair()
        self._thread = threading.Thread(target=self._work, daemon=True)

    def _listen(self, endpoint: str) -> socket.socket:
        self.endpoint = endpoint
        if self._path is None:
            host, _, port = endpoint[6:].rpartition(":")
            family, address = _address_of(host, port)
            listener = socket.create_server(address, family=family, dualstack_ipv6=address[0] == "::")
            name = f"[{address[0]}]" if ":" in address[0] else address[0]
            self.endpoint = f"tcp://{name}:{listener.getsockname()[1]}"
            return listener
        if not self._path.startswith("@"):
            Path(self._path).unlink(missing_ok=True)
        listener = socket.socket(socket.AF_UNIX)
        try:
            listener.bind("\0" + self._path[1:] if self._path.startswith("@") else self._path)
            listener.listen()
        except OSError:
            listener.close()
            raise
        return listener

    def start(self) -> None:
        self._listener.setblocking(False)
        for port in (self._listener, self._stopped):
            self._selector.register(port, selectors.EVENT_READ)
        self._thread.start()

    def _work(self) -> None:
        while True:
            for key, events in self._selector.select():
                if key.fileobj is self._stopped:
                    return
                if key.data is None:
                    self._accept()
                elif key.data in self._ends:
                    self._serve(key.data, events)

    def _accept(self) -> None:
        ports: list[socket.socket] = []
        try:
            ports.append(self._listener.accept()[0])
            if len(self._ends) >= 2 * _MOST_PEERS:
                raise OSError
            if self._path is None:  # a pulled cable closes no connection
                ports[0].setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
                for name, value in (("TCP_KEEPIDLE", 5), ("TCP_KEEPINTVL", 2), ("TCP_KEEPCNT", 5), ("TCP_NODELAY", 1)):
                    if hasattr(socket, name):
                        ports[0].setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
            ports.append(socket.socket(socket.AF_UNIX))
            ports[1].connect(self.inner[6:])
        except OSError:
            for port in ports:
                port.close()
            return
        peer, inner = _End(ports[0], True), _End(ports[1], False)
        peer.other, inner.other = inner, peer
        self._ends |= {peer, inner}
        self._watch(peer)

    def _serve(self, end: _End, events: int) -> None:
        if events & selectors.EVENT_READ and not end.other.unsent:
            self._read(end)
        for one in (end, end.other):
            self._write(one)
        peer = end if end.is_peer else end.other
        if peer.other.has_ended:
            if not peer.has_ended and peer.received > _HANDSHAKE:
                self._on_dropped()
            self._part_with(peer)
        else:
            self._watch(peer)

    @staticmethod
    def _read(end: _End) -> None:
        try:
            data = end.port.recv(_CHUNK)
        except BlockingIOError:
            return
        except OSError:
            data = b""
        end.other.unsent, end.received, end.has_ended = memoryview(data), end.received + len(data), not data
        if end.has_ended and end.is_peer:
            with suppress(OSError):
                end.other.port.shutdown(socket.SHUT_WR)

    @staticmethod
    def _write(end: _End) -> None:
        try:
            end.unsent = end.unsent[end.port.send(end.unsent) :] if end.unsent else end.unsent
        except BlockingIOError:
            pass
        except OSError:  # reading will show that it has gone
            end.unsent = memoryview(b"")

    def _watch(self, peer: _End) -> None:
        """Nothing is read while the other side takes nothing, so a full queue still makes the sender wait."""
        for end in (peer, peer.other):
            events = selectors.EVENT_READ * (not (end.has_ended or end.other.unsent))
            self._register(end, events | selectors.EVENT_WRITE * bool(end.unsent))

    def _register(self, end: _End, events: int) -> None:
        if events != end.events:
            if end.events:
                self._selector.unregister(end.port)
            if events:
                self._selector.register(end.port, events, end)
            end.events = events

    def _part_with(self, peer: _End) -> None:
        for end in (peer, peer.other):
            self._register(end, 0)
            self._ends.remove(end)
            end.port.close()

    def close(self) -> None:
        self._stop.close()
        if self._thread.is_alive():
            self._thread.join()
        self._selector.close()
        for port in (self._listener, self._stopped, *(end.port for end in self._ends)):
            port.close()
        shutil.rmtree(self._folder, ignore_errors=True)
