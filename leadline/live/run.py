"""A graph fed by sockets."""

import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Protocol

from leadline.graphs.hosts import Part
from leadline.graphs.plan import Source
from leadline.live import announcer, link
from leadline.live.admission import IDLE, admitted
from leadline.live.foxglove import FoxgloveServer
from leadline.live.receiver import Receiver
from leadline.live.recorder import Recorder
from leadline.live.resuming import Earlier
from leadline.live.ros_outlet import RosOutlet
from leadline.navigation.jit import warm
from leadline.operators.contract import Handler
from leadline.replay.result import Result
from leadline.replay.run import Run
from leadline.streams.earth import Earth
from leadline.streams.estimates import File, Pose
from leadline.streams.ledger import Ledger
from leadline.streams.messages import RESTART, Event, Message, Tick
from leadline.streams.queues import Queue
from leadline.streams.senders import Publisher, Sender

_WAIT_FOR_END = 10.0  # s that a host which is told to stop waits in silence for the one before it
_FLUSH_EVERY, _LISTEN_EVERY = 1.0, 0.02  # s
_MOST_ARRIVED = 1_000_000  # messages that wait for a resumed run; then the senders must


def warm_kernels(part: Part) -> None:
    warm(type(component) for node in part.plan.nodes.values() for component in node.components().values())


class Outlet(Protocol):
    """Where the position goes."""

    ledger: Ledger

    def start(self) -> None: ...

    def take(self, pose: Pose) -> None: ...

    def close(self) -> None: ...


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
        positions: Sequence[Outlet] = (),
    ) -> None:
        self._part, self._receiver, self._queue = part, receiver, queue
        self._publisher, self._forward = publisher, forward
        self._recorder: Recorder | None = None
        self._packer = link.Packer(part.plan, part.outgoing)
        ledger = receiver._ledger
        taps: list[tuple[Source, Handler]] = list(self._packer.taps().items())
        if publisher:
            taps += [
                (source, partial(self._publish, publisher, name))
                for name, source in part.plan.outputs.items()
                if not issubclass(part.plan.types[source], File)
            ]
        self._positions = positions
        taps += [(part.plan.outputs["trajectory"], self._send_position)] if positions else []
        self._earlier: Earlier | None = None
        self._viewer: FoxgloveServer | None = None
        self._is_old = self._is_behind = False
        """Whether the message in hand is from the earlier recording; and from before the run caught up."""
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

    def _publish(self, publisher: Publisher, name: str, message: Message) -> None:
        if not self._is_old:
            publisher.send(name, message)

    def _send_position(self, pose: Pose) -> None:
        for outlet in () if self._is_behind else self._positions:
            outlet.take(pose)

    def show(self, viewer: FoxgloveServer) -> None:
        self._viewer, plan = viewer, self._part.plan
        sources = {name: Source("", name) for name in plan.inputs} | plan.outputs
        for name, source in sources.items():
            if viewer.shows(plan.types[source]):
                take = partial(viewer.take, name)
                self.run.runtime.tap(source, Earth(plan.crs).placing(take) if plan.crs else take)

    def resume(self, earlier: Earlier) -> None:
        self._earlier = earlier
        self._receiver._resume(earlier.last.values(), earlier.without_repeats)
        for warning in earlier.warnings(self._part.whole):
            self._receiver._ledger.warn(warning)

    def _catching_up(self, earlier: Earlier) -> Iterator[Event]:
        """The recording, and then what came meanwhile. That is recorded as it comes, in case of another crash."""
        arrived, began, due = deque[Event](), time.monotonic(), 0.0

        def listen() -> None:
            nonlocal due
            if time.monotonic() >= due and len(arrived) < _MOST_ARRIVED:
                for event in self._receiver._step(0.0)[0]:
                    if self._recorder:
                        self._recorder.write(event)
                    arrived.append(event)
                due = time.monotonic() + _LISTEN_EVERY

        self._is_old = self._is_behind = True
        for event in earlier.log.events():
            listen()
            yield event
        self._is_old = False
        while arrived:
            listen()
            yield arrived.popleft()
        self._is_behind = False
        if tell := self._receiver._ledger.on_warning:
            took = time.monotonic() - began
            tell(f"resumed {earlier.log.name}: caught up with {earlier.count:,} messages in {took:.1f} s")

    def until(self, stopping: Callable[[], bool]) -> Result:
        last: list[tuple[Source, Message]] = []
        ending = "ended"
        for position in self._positions:
            position.start()
        if self._part.incoming is None:
            events = self._passing(admitted(self._receiver, self._queue, stopping, self._idle))
            self.run.feed(self.watching(chain(self._catching_up(self._earlier) if self._earlier else (), events)))
        else:
            last, ending = self._follow(stopping)
        self._receiver._devices.close()
        for position in self._positions:
            position.close()
        self._positions = ()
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
            if self._viewer:
                self._viewer.show_map(self._latest, self.run.runtime.glimpse()[0], self.run.runtime.earth())

    def _announce(self) -> None:
        diagnoses = self.run.diagnoses()
        self._announcer.update(self.run.span[1] if self.run.span else self._latest, diagnoses)
        for outlet in self._positions:
            if isinstance(outlet, RosOutlet):
                outlet.tell(diagnoses)

    def _passing(self, events: Iterator[Event]) -> Iterator[Event]:
        """Record each message before it runs, and send on what it gave rise to afterwards."""
        for event in events:
            if self._recorder:
                self._recorder.write(event)
            latest = self.run.runtime.latest
            is_late, self._latest = event[1].t < latest and event[0] != RESTART, max(latest, event[1].t)
            yield event
            if self._forward:
                self._send_on(event[1].t, restart=event[0] == RESTART, is_late=is_late)

    def _send_on(self, t: float = 0.0, restart: bool = False, ending: str = "", is_late: bool = False) -> None:
        if self._forward:
            for frame in self._packer.frames(t, restart, ending, is_late):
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
                runtime.inject(passes, Tick(frame.t) if frame.is_late else None)
                self.run.linked += 1
                self.run.span = (self.run.span[0] if self.run.span else frame.t, frame.t)
                self._send_on(frame.t, frame.restart, is_late=frame.is_late)
                if runtime.failure:
                    return [], "ended"
            self._idle()
        if heard is not None:
            ledger.warn("stopped before the host before it had ended, so its closing results are missing")
        return [], "ended"
