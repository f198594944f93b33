"""Endpoints, keys, and who may reach a socket."""

import ipaddress
import os
import re
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import zmq
from zmq.utils.monitor import recv_monitor_message

from leadline.errors import LeadlineError, excerpt
from leadline.streams import relay
from leadline.streams.ledger import Ledger

HARD_FRAME_LIMIT = 32 * 2**20  # ZeroMQ disconnects a peer that sends more, before anything is allocated
_MAX_KEY_BYTES = 65536

Socket = zmq.Socket[bytes]


@dataclass(frozen=True, kw_only=True)
class Security:
    """CURVE keys, as `leadline keygen` writes them.

    `key` is our own secret key. Sockets that bind admit the clients whose public keys are at `allow`, a file or a
    folder. Sockets that connect expect the public key `server_key`. `insecure` lets anyone reach a bound socket.
    """

    key: str | Path | None = None
    allow: str | Path | None = None
    server_key: str | Path | None = None
    insecure: bool = False

    def __post_init__(self) -> None:
        if bool(self.key) != bool(self.allow or self.server_key):
            raise LeadlineError("--key goes with --allow to admit clients, or with --server-key to reach a server")
        if self.insecure and self.allow:
            raise LeadlineError("give either --allow or --insecure, not both")


def keygen(name: str | Path) -> tuple[Path, Path]:
    """Write `name`.key, to hand out, and `name`.key_secret, to keep. Gives both paths."""
    paths = Path(f"{name}.key"), Path(f"{name}.key_secret")
    for path in paths:
        if path.exists():
            raise LeadlineError(f"{path} exists, and a key is never overwritten: choose another name")
    paths[0].parent.mkdir(parents=True, exist_ok=True)
    public, secret = (key.decode() for key in zmq.curve_keypair())
    text = f'# A ZeroMQ CURVE certificate.\ncurve\n    public-key = "{public}"\n'
    paths[0].write_text(text)
    with os.fdopen(os.open(paths[1], os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
        file.write(f'{text}    secret-key = "{secret}"\n')
    return paths


def _read_key(path: str | Path, kind: str) -> bytes:
    try:
        with Path(path).open("rb") as file:
            found = re.search(rb"%s-key\s*=\s*[\"']([!-~]{40})[\"']" % kind.encode(), file.read(_MAX_KEY_BYTES))
    except OSError as error:
        raise LeadlineError(f"cannot read the key {path}: {error.strerror}") from None
    if not found:
        suffix = ".key_secret" if kind == "secret" else ".key"
        raise LeadlineError(f"{path} holds no {kind} key: give the {suffix} file that `leadline keygen` wrote")
    return found[1]


class _AllowList:
    def __init__(self, place: Path, ledger: Ledger) -> None:
        self._keys = {
            _read_key(path, "public") for path in (sorted(place.glob("*.key")) if place.is_dir() else [place])
        }
        self._ledger = ledger
        if not self._keys:
            raise LeadlineError(f"{place} holds no .key file, so no client could connect: copy their public keys there")

    def callback(self, domain: str, key: bytes) -> bool:
        if key not in self._keys:
            self._ledger.warn("a client whose key is not on the allow-list was refused")
        return key in self._keys


def normalise(endpoint: str) -> str:
    """A full endpoint. A bare port is on loopback."""
    endpoint = str(endpoint)
    if endpoint.startswith("ipc://") and len(endpoint) > 6:
        return endpoint
    parts = re.fullmatch(r"(?:tcp://)?(?:([\w.*-]*|\[[\da-fA-F:]+\]):)?(\d{1,5}|\*)", endpoint)
    if not parts or (parts[2] != "*" and int(parts[2]) > 65535):
        raise LeadlineError(f"{excerpt(endpoint)} is no endpoint: write tcp://127.0.0.1:5555, just 5555, or ipc://PATH")
    return f"tcp://{'127.0.0.1' if parts[1] in (None, '', 'localhost') else parts[1]}:{parts[2]}"


def is_local(endpoint: str) -> bool:
    try:
        return (
            endpoint.startswith("ipc://")
            or ipaddress.ip_address(endpoint[6:].rpartition(":")[0].strip("[]")).is_loopback
        )
    except ValueError:
        return False


class Sockets:
    """The sockets of one receiver or sender, with a context of their own so that closing can wait for them."""

    def __init__(self, security: Security | None, ledger: Ledger) -> None:
        self._security, self._ledger = security or Security(), ledger
        self._context: zmq.Context[Socket] = zmq.Context()
        self._open: list[Socket] = []
        self._monitors: list[Socket] = []
        self._handshakes: list[tuple[Socket, str]] = []
        self._relays: dict[str, relay.Relay] = {}
        self._authenticator: Any = None
        self.connected, self.refusal = False, ""

    def _socket(self, kind: int, endpoint: str) -> Socket:
        socket = self._context.socket(kind)
        self._open.append(socket)
        socket.linger, socket.maxmsgsize, socket.ipv6 = 0, HARD_FRAME_LIMIT, "[" in endpoint
        # A pulled cable closes no connection, so the system must probe for a dead peer.
        socket.tcp_keepalive, socket.tcp_keepalive_idle, socket.tcp_keepalive_intvl, socket.tcp_keepalive_cnt = (
            1,
            5,
            2,
            5,
        )
        return socket

    def bind(self, kind: int, endpoint: str, options: dict[int, int] | None = None) -> Socket:
        security, endpoint = self._security, normalise(endpoint)
        if not (is_local(endpoint) or security.allow or security.insecure):
            raise LeadlineError(
                f"{endpoint} can be reached from other machines: give --key and --allow (see `leadline keygen`), "
                "or --insecure on a network that you trust"
            )
        if endpoint.startswith("ipc://") and (path := Path(endpoint[6:])).exists() and not path.is_socket():
            raise LeadlineError(f"{path} exists and is no socket; binding would delete it, so choose another path")
        socket = self._socket(kind, endpoint)
        for option, value in (options or {}).items():
            socket.set(option, value)
        if security.key and security.allow:
            self._authenticate(Path(security.allow))
            socket.curve_secretkey, socket.curve_server = _read_key(security.key, "secret"), True
        try:
            socket.bind(self._relayed(endpoint) if kind == zmq.PULL and relay.is_available() else endpoint)
        except (zmq.ZMQError, OSError) as error:
            why = zmq.strerror(error.errno) if error.errno else str(error)
            raise LeadlineError(f"cannot bind {endpoint}: {why}; choose another endpoint") from None
        if front := self._relays.get(socket.get_string(zmq.LAST_ENDPOINT)):
            front.start()
        return socket

    def _relayed(self, endpoint: str) -> str:
        front = relay.Relay(endpoint, self._count_disconnection)
        self._relays[front.inner] = front
        return front.inner

    def _count_disconnection(self) -> None:
        self._ledger.counts["oversized frames"] += 1
        self._ledger.warn(
            f"a sender was disconnected for a frame of over {HARD_FRAME_LIMIT // 2**20} MiB, which is lost"
        )

    def endpoint_of(self, socket: Socket) -> str:
        """With a port of * filled in."""
        bound = socket.get_string(zmq.LAST_ENDPOINT)
        return self._relays[bound].endpoint if bound in self._relays else bound

    def _authenticate(self, allowed: Path) -> None:
        from zmq.auth.thread import ThreadAuthenticator

        if self._authenticator is None:
            clients = _AllowList(allowed, self._ledger)
            self._authenticator = ThreadAuthenticator(self._context)
            self._authenticator.start()
            self._authenticator.configure_curve_callback("*", clients)

    def connect(self, kind: int, endpoint: str) -> Socket:
        security, endpoint = self._security, normalise(endpoint)
        socket = self._socket(kind, endpoint)
        if security.key and security.server_key:
            socket.curve_secretkey = _read_key(security.key, "secret")
            socket.curve_publickey = _read_key(security.key, "public")
            socket.curve_serverkey = _read_key(security.server_key, "public")
        failures = (
            zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
        )
        self._handshakes.append((self.watch(socket, zmq.EVENT_HANDSHAKE_SUCCEEDED | failures), endpoint))
        try:
            socket.connect(endpoint)
        except zmq.ZMQError as error:
            raise LeadlineError(
                f"cannot connect to {endpoint}: {zmq.strerror(error.errno or 0)}; give a host and a port"
            ) from None
        return socket

    def pipe(self, size: int) -> tuple[Socket, Socket]:
        """A PUSH and a PULL socket within this process."""
        push, pull = self._socket(zmq.PUSH, ""), self._socket(zmq.PULL, "")
        push.sndhwm = size
        pull.bind("inproc://pipe")
        push.connect("inproc://pipe")
        return push, pull

    def watch(self, socket: Socket, events: int) -> Socket:
        address = f"inproc://monitor-{len(self._monitors)}"
        socket.monitor(address, events)
        self._monitors.append(monitor := self._context.socket(zmq.PAIR))
        monitor.rcvhwm = 0  # a full pipe would block ZeroMQ's own thread
        monitor.connect(address)
        return monitor

    def check_handshakes(self) -> None:
        for monitor, endpoint in self._handshakes:
            while monitor.poll(0):
                if recv_monitor_message(monitor)["event"] == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                    self.connected = True
                else:
                    self.refusal = f"{endpoint} refused the connection: check the keys, and the kind of socket there"
                    self._ledger.warn(self.refusal)

    def close(self, linger: float = 0.0) -> bool:
        """False if messages were still unsent after `linger` seconds."""
        if self._context.closed:
            return True
        if self._authenticator:
            self._authenticator.stop()
        for front in self._relays.values():
            front.close()
        started = time.monotonic()
        for socket in self._open:
            socket.disable_monitor()
            socket.close(-1 if linger > 1e6 else int(1000 * linger))
        for monitor in self._monitors:
            monitor.close(0)
        self._context.term()
        return not linger or time.monotonic() - started < linger - 0.01
