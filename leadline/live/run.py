"""A graph fed by sockets."""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

from leadline.devices.position import PositionOutlet
from leadline.graphs.hosts import Part
from leadline.graphs.plan import Source
from leadline.live import announcer, link
from leadline.live.admission import IDLE, admitted
from leadline.live.receiver import Receiver
from leadline.live.recorder import Recorder
from leadline.navigation.jit import warm
from leadline.operators.contract import Handler
from leadline.replay.result import Result
from leadline.replay.run import Run
from leadline.streams.estimates import File
from leadline.streams.messages import RESTART, Event, Message
from leadline.streams.queues import Queue
from leadline.streams.senders import Publisher, Sender

_WAIT_FOR_END = 10.0  # s that a host which is told to stop waits in silence for the one before it
_FLUSH_EVERY = 1.0  # s


def warm_kernels(part: Part) -> None:
    warm(type(component) for node in part.plan.nodes.values() for component in node.components().values())


class LiveRun:
    """One host's part of a graph: from the receiver, to the output folder, a recording, and other sockets."""

    def __init__(
        self,
        part: Part,
        out: Path | None,
        receiver: Receiver,
        queue: Queue[Message],
        publisher: Publisher | None,
        forward: Sender | None,
        positions: Sequence[PositionOutlet] = (),
    ) -> None:
        self._part, self._receiver, self._queue = part, receiver, queue
        self._publisher, self._forward = publisher, forward
        self._recorder: Recorder | None = None
        self._packer = link.Packer(part.plan, part.outgoing)
        ledger = receiver._ledger
        taps: list[tuple[Source, Handler]] = list(self._packer.taps().items())
        if publisher:
            taps += [
                (source, partial(publisher.send, name))
                for name, source in part.plan.outputs.items()
                if not issubclass(part.plan.types[source], File)
            ]
        self._positions = positions
        taps += [(part.plan.outputs["trajectory"], outlet.take) for outlet in positions]
        self.run = Run(part.plan, out, ledger, ledger.on_warning, taps, live=True, whole=part.whole)
        send = publisher.send if publisher and announcer.TOPIC not in part.plan.outputs else None
        self._announcer, self._latest = announcer.Announcer(send, ledger.on_warning), 0.0
        self.run.others = [each._ledger for each in (publisher, forward) if each]
        self.run.others += [*receiver._ledgers[1:], *(outlet.ledger for outlet in positions)]
        if forward:
            self.run.runtime.on_feedback_pass = self._packer.next_pass
        self._flushed = time.monotonic()
        self.watching: Callable[[Iterator[Event]], Iterator[Event]] = iter
        self.on_idle: Callable[[], None] = lambda: None

    def record(self, recorder: Recorder) -> None:
        self._recorder = recorder
        self.run.others.append(recorder._ledger)

    def until(self, stopping: Callable[[], bool]) -> Result:
        last: list[tuple[Source, Message]] = []
        ending = "ended"
        for position in self._positions:
            position.start()
        if self._part.incoming is None:
            self.run.feed(self.watching(self._passing(admitted(self._receiver, self._queue, stopping, self._idle))))
        else:
            last, ending = self._follow(stopping)
        self._receiver._devices.close()
        for position in self._positions:
            position.close()
        if self._recorder:
            self._recorder.close()
        self.run.finish(last)
        self._announce()
        self._send_on(ending=f"failed: {self.run.error}" if self.run.error else ending)
        for outlet in (self._publisher, self._forward):
            if outlet:
                outlet.close()
        result = self.run.close(", ".join(self._receiver.endpoints) or "subscriptions and devices")
        result._plan = self._part.whole  # the report draws the whole graph
        return result

    def _idle(self) -> None:
        self.on_idle()
        if time.monotonic() - self._flushed >= _FLUSH_EVERY:
            self._flushed = time.monotonic()
            self.run.folder.flush()
            self._announce()

    def _announce(self) -> None:
        self._announcer.update(self.run.span[1] if self.run.span else self._latest, self.run.diagnoses())

    def _passing(self, events: Iterator[Event]) -> Iterator[Event]:
        """Record each message before it runs, and send on what it gave rise to afterwards."""
        for event in events:
            if self._recorder:
                self._recorder.write(event)
            self._latest = event[1].t
            yield event
            if self._forward:
                self._send_on(event[1].t, restart=event[0] == RESTART)

    def _send_on(self, t: float = 0.0, restart: bool = False, ending: str = "") -> None:
        if self._forward:
            for frame in self._packer.frames(t, restart, ending):
                self._forward.send(link.TOPIC, frame)

    def _follow(self, stopping: Callable[[], bool]) -> tuple[list[tuple[Source, Message]], str]:
        """Run what the host before sends, until it ends. Gives what it emitted as it ended, and how it ended."""
        ledger, runtime = self._receiver._ledger, self.run.runtime
        unpacker = link.Unpacker(self._part.plan, self._part.incoming or [], ledger)
        heard = None
        while not (stopping() and (heard is None or time.monotonic() - heard > _WAIT_FOR_END)):
            for _, frame in self._receiver._step(IDLE)[0]:
                assert isinstance(frame, link.Crossing)
                if heard is None and frame.number:
                    ledger.warn(f"joined late: the first {frame.number} frames from the host before are missing here")
                elif heard is not None and not frame.number:
                    ledger.warn("the host before started afresh, and its track with it; so did this host's nodes")
                    runtime.restart()
                heard = time.monotonic()
                if (passes := unpacker.passes(frame)) is None:
                    continue
                if frame.ending:
                    if frame.ending != "ended":
                        ledger.warn(f"the host before {frame.ending[:500]}", urgent=True)
                    return [entry for one in passes for entry in one], frame.ending
                if frame.restart:
                    runtime.restart()
                runtime.inject(passes)
                self.run.linked += 1
                self.run.span = (self.run.span[0] if self.run.span else frame.t, frame.t)
                self._send_on(frame.t, frame.restart)
                if runtime.failure:
                    return [], "ended"
            self._idle()
        if heard is not None:
            ledger.warn("stopped before the host before it had ended, so its closing results are missing")
        return [], "ended"
