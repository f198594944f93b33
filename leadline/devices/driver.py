"""Devices at work, each on a thread of its own, so that a busy graph delays no stamp and no sonar's head."""

import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Protocol

from leadline.devices.links import Link
from leadline.devices.spec import PARSERS, Spec
from leadline.errors import LeadlineError
from leadline.streams.ledger import Ledger
from leadline.streams.messages import Event, Message

_POLL, _RETRY, _SILENCE = 0.05, 0.5, 5.0  # s
_WALL_AT_ZERO = time.time() - time.monotonic()


def host_time() -> float:
    """Unix time that never steps."""
    return _WALL_AT_ZERO + time.monotonic()


class LinkThread:
    """Calls `_step` until it is stopped, and after a fault of the link opens it again."""

    def __init__(self, spec: Spec, link: Link, name: str) -> None:
        self.ledger, self._spec, self._link = Ledger(name), spec, link
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._work, daemon=True)

    def start(self) -> None:
        if self._thread.ident is None:
            self._thread.start()

    def _work(self) -> None:
        while not self._stopping.is_set():
            try:
                self._step()
            except OSError as error:
                self.ledger.warn(f"{self._link.address}: {str(error.strerror or error)[:120]}; trying again")
                self._hang_up()
                self._stopping.wait(_RETRY)

    def _step(self) -> None:
        raise NotImplementedError

    def _hang_up(self) -> None:
        self._link.close()

    def close(self) -> None:
        self._stopping.set()
        if self._thread.is_alive():
            self._thread.join()
        self._hang_up()


class Driver(LinkThread):
    def __init__(self, spec: Spec, name: str, insecure: bool, deliver: Callable[[Event], str | None]) -> None:
        """`deliver` gives the reason if it cannot take a message."""
        PARSERS[spec.kind](Ledger(name))  # a missing extra shows before any port is bound
        super().__init__(spec, spec.link(insecure), name)
        self._parser, self._deliver = PARSERS[spec.kind](self.ledger, spec.options), deliver
        self._heard: float | None = None
        self._spoke = False

    def _step(self) -> None:
        self._heard = self._heard or time.monotonic()
        if request := self._parser.request(time.monotonic()):
            self._link.write(request)
        records, data = self._parser.records, self._link.read(_POLL)
        self._spoke |= bool(data)
        self._pass_on(self._parser.feed(data, host_time()) if data else [])
        if self._parser.records > records:
            self._heard = time.monotonic()
        elif time.monotonic() - self._heard > _SILENCE:  # a pulled cable closes no connection
            what = f"nothing that it sends is {self._spec.kind}; check the kind and the baud rate"
            raise TimeoutError(what if self._spoke and not self._parser.records else f"silent for {_SILENCE:.0f} s")

    def _pass_on(self, events: list[Event]) -> None:
        for topic, message in events:
            if topic not in self._spec.names:
                self.ledger.counts[f"{topic} not taken"] += 1
            elif why := self._deliver((self._spec.names[topic], message)):
                self.ledger.counts[f"{topic}.dropped"] += 1
                self.ledger.warn(why)

    def _hang_up(self) -> None:
        farewell = self._parser.farewell()
        if farewell and self._stopping.is_set() and self._parser.records:
            with suppress(OSError):
                self._link.write(farewell)
        self._pass_on(self._parser.finish())
        self._heard = None
        super()._hang_up()


class Instrument(Protocol):
    ledger: Ledger

    def start(self) -> None: ...

    def close(self) -> None: ...


Deliver = Callable[[Event], str | None]
Maker = Callable[[Spec, str, Mapping[str, type[Message]] | None, Deliver], Instrument]


class Devices:
    """Where two give one topic, the first in the list has it for as long as it speaks."""

    def __init__(
        self,
        specs: Sequence[Spec],
        wanted: Mapping[str, type[Message]] | None,
        insecure: bool,
        send: Callable[[Event], bool],
        makers: Mapping[str, Maker],
    ) -> None:
        """`makers` serve the kinds that are no stream of bytes."""
        self._send, self._lock = send, threading.Lock()
        self._owners: dict[str, tuple[int, float]] = {}
        self.drivers: list[Instrument] = []
        try:
            for rank, spec in enumerate(specs):
                names = {own: name for own, name in spec.names.items() if wanted is None or name in wanted}
                if not names and spec.kind not in makers:
                    raise LeadlineError(
                        f"the device {spec.kind} gives {', '.join(spec.names.values())}, and there is no such input: "
                        "leave it out, or rename a topic with topics=OLD:NEW"
                    )
                twins = sum(other.kind == spec.kind for other in specs[:rank])
                name = f"{spec.kind} {twins + 1}" if twins else spec.kind
                own, deliver, maker = replace(spec, names=names), partial(self._deliver, rank), makers.get(spec.kind)
                self.drivers.append(
                    maker(own, name, wanted, deliver) if maker else Driver(own, name, insecure, deliver)
                )
        except BaseException:
            self.close()
            raise

    def _deliver(self, rank: int, event: Event) -> str | None:
        topic, t = event[0], event[1].t
        with self._lock:
            owner, heard = self._owners.get(topic, (rank, t))
            if owner < rank and t - heard < _SILENCE:
                return f"{topic} comes from {self.drivers[owner].ledger.name}, so this one's is not used; see topics="
            self._owners[topic] = rank, t
            return None if self._send(event) else "its messages were not taken fast enough"

    def close(self) -> None:
        for driver in self.drivers:
            driver.close()
