"""Bytes to and from a device, over UDP, TCP or a serial port."""

import ipaddress
import re
import select
import socket
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from leadline.errors import LeadlineError, excerpt
from leadline.extras import require

_MOST_CLIENTS, _LAST_DOMAIN = 16, 232
_CONNECT_WITHIN = 2.0  # s
FORMS = (
    "udp://HOST:PORT or tcp://HOST:PORT to reach it, udpin:// or tcpin:// to wait for it, or serial://PORT; "
    "for ros2, domain://N"
)


@dataclass(frozen=True)
class Address:
    scheme: str
    host: str
    port: int = 0

    @classmethod
    def parse(cls, text: str) -> "Address":
        if found := re.fullmatch(r"serial://(.+)|(/dev/.+|COM\d+)", text):
            return cls("serial", found[1] or found[2])
        if found := re.fullmatch(r"domain://(\d{1,3})", text):
            if int(found[1]) > _LAST_DOMAIN:
                raise LeadlineError(f"a ROS domain is from 0 to {_LAST_DOMAIN}")
            return cls("domain", str(int(found[1])))
        found = re.fullmatch(r"(udp|tcp|udpin|tcpin)://([A-Za-z0-9][\w.-]{0,252}|\[[\da-fA-F:]+\]):(\d{1,5})", text)
        if not found or not 0 < int(found[3]) < 65536:
            raise LeadlineError(f"{excerpt(text)} is no address: write {FORMS}")
        return cls(found[1], "127.0.0.1" if found[2] == "localhost" else found[2].strip("[]"), int(found[3]))

    def __str__(self) -> str:
        return f"{self.scheme}://{self.host}" + (f":{self.port}" if self.port else "")

    @property
    def listens(self) -> bool:
        return self.scheme.endswith("in")

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return False


class Link:
    """It opens when it is used, so after an OSError it is enough to `close` it and go on."""

    def __init__(self, address: Address, baud: int, insecure: bool, auto_baud: bool = False) -> None:
        self.address, self._baud, self._auto_baud = address, baud, auto_baud
        self._port: Any = None
        self._clients: list[socket.socket] = []
        self._peer: Any = None
        if address.scheme == "serial":
            require("serial")
        elif address.listens:
            if not (insecure or address.is_loopback):
                raise LeadlineError(
                    f"{address} can be reached from other machines, and the protocol has no keys: "
                    "give --insecure on a network that you trust"
                )
            try:
                self._open()
            except OSError as error:
                raise LeadlineError(f"cannot bind {address}: {error.strerror}; choose another port") from None

    def _open(self) -> Any:
        if self._port is None:
            self._port = self._open_serial() if self.address.scheme == "serial" else self._open_socket()
        return self._port

    def _open_serial(self) -> Any:
        try:
            port = require("serial").Serial(self.address.host, self._baud, timeout=0.02, write_timeout=1.0)
        except ValueError as error:
            raise OSError(str(error)) from None
        if self._auto_baud:
            with suppress(Exception):  # some adapters cannot send a break, and their error is no OSError
                port.send_break()
            port.write(b"U")
        return port

    def _open_socket(self) -> socket.socket:
        address = self.address
        kind = socket.SOCK_DGRAM if address.scheme.startswith("udp") else socket.SOCK_STREAM
        try:
            family, _, _, _, place = socket.getaddrinfo(address.host, address.port, type=kind)[0]
        except UnicodeError:
            raise OSError("no such host") from None
        port = socket.socket(family, kind)
        try:
            port.settimeout(_CONNECT_WITHIN)
            if address.scheme == "udp":  # chart plotters are often fed by broadcast
                port.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
            if address.scheme == "tcpin":
                port.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            (port.bind if address.listens else port.connect)(place)
            if address.scheme == "tcpin":
                port.listen()
            if address.scheme == "udp" and self._auto_baud:  # the bridge at the far end turns this into a line break
                port.send(b"")
        except OSError:
            port.close()
            raise
        return port

    def read(self, timeout: float) -> bytes:
        """What comes within the timeout."""
        port = self._open()
        if self.address.scheme == "serial":
            end = time.monotonic() + timeout
            while not (data := port.read(port.in_waiting or int(timeout > 0))) and time.monotonic() < end:
                pass
            return bytes(data)
        for ready in select.select([port, *self._clients], [], [], max(timeout, 0.0))[0]:
            if ready is not port:
                return self._from_client(ready)
            if self.address.scheme == "tcpin":
                self._accept(port)
            elif self.address.scheme == "udpin":
                data, self._peer = port.recvfrom(65536)
                return bytes(data)
            elif (data := port.recv(65536)) or self.address.scheme == "udp":
                return bytes(data)
            else:
                raise ConnectionResetError(0, "it closed the connection")
        return b""

    def _accept(self, port: socket.socket) -> None:
        client = port.accept()[0]
        client.setblocking(False)
        self._clients.append(client)
        if len(self._clients) > _MOST_CLIENTS:
            self._clients.pop(0).close()

    def _from_client(self, client: socket.socket) -> bytes:
        with suppress(OSError):
            if data := client.recv(65536):
                return data
        self._part_with(client)
        return b""

    def _part_with(self, client: socket.socket) -> None:
        self._clients.remove(client)
        client.close()

    def write(self, data: bytes) -> None:
        """A link that waits for peers sends to those that have come, and parts with any that has stopped reading."""
        port, scheme = self._open(), self.address.scheme
        if scheme == "serial":
            port.write(data)
        elif not self.address.listens:
            port.sendall(data)
        elif self._peer:
            port.sendto(data, self._peer)
        for client in list(self._clients):
            try:
                client.sendall(data)
            except OSError:
                self._part_with(client)

    def close(self) -> None:
        for port in filter(None, (self._port, *self._clients)):
            with suppress(OSError):
                port.close()
        self._port, self._clients = None, []
