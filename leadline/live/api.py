"""The functions behind the commands that use the network."""

import math
import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

from leadline.api import Notice, conclude
from leadline.devices.position import KINDS as POSITION_KINDS
from leadline.devices.position import PositionOutlet, without_echo
from leadline.devices.spec import Spec
from leadline.errors import LeadlineError
from leadline.graphs.graph import Graph
from leadline.graphs.hosts import Part, part_of
from leadline.live import link
from leadline.live.foxglove import FoxgloveServer
from leadline.live.receiver import DEFAULT_MAX_DELAY, Receiver, as_list
from leadline.live.recorder import Recorder, about_run
from leadline.live.resuming import Earlier, next_recording
from leadline.live.ros_outlet import RosOutlet
from leadline.live.run import LiveRun, Outlet, warm_kernels
from leadline.replay import player
from leadline.replay.corrections import Corrections, given
from leadline.replay.log import Paths, open_log
from leadline.replay.pace import Pace
from leadline.replay.recorded import settings_to_repeat
from leadline.replay.result import Result
from leadline.report.monitor.server import Monitor
from leadline.simulation.emulators import EMULATORS
from leadline.streams.estimates import Pose
from leadline.streams.messages import RESTART, Message
from leadline.streams.ordering import check_delays, delayed
from leadline.streams.queues import Overflow, Queue, check_policy
from leadline.streams.senders import Publisher, Sender
from leadline.streams.sockets import Security


def run(
    graph: Graph | str | Path,
    *,
    stop: threading.Event,
    listen: str | Sequence[str] = (),
    subscribe: str | Sequence[str] = (),
    devices: str | Sequence[str] = (),
    publish: str | None = None,
    positions: str | Sequence[str] = (),
    subscribers: int = 1,
    out: str | Path | None = None,
    record: str | Path | None = None,
    params: Mapping[str, object] | None = None,
    max_delay: float = DEFAULT_MAX_DELAY,
    overflow: Overflow = "block",
    queue: int = 1000,
    host: str | None = None,
    security: Security | None = None,
    report: bool = True,
    monitor: Monitor | None = None,
    on_ready: Callable[[dict[str, list[str]]], None] | None = None,
    on_warning: Notice | None = None,
    corrections: str | Sequence[str] = (),
    resume: str | Path | None = None,
    foxglove: int | None = None,
) -> Result:
    """Run a graph on messages from the network until `stop` is set, with the options of `leadline run`.

    `on_ready` gets the bound endpoints under "listen" and "publish". If the run fails, the error has its `result`.
    """
    graph = graph if isinstance(graph, Graph) else Graph.load(graph)
    plan = graph._plan(params)
    if resume and host:
        raise LeadlineError("--resume is for a graph that runs on one host: leave out --host, or start afresh")
    earlier = Earlier.of(Path(resume), plan) if resume else None
    if earlier and (repeated := settings_to_repeat(earlier.log.about, plan)):
        plan = graph._plan({**repeated, **(params or {})})
    part, record = part_of(plan, host), record and next_recording(Path(record))
    devices, outlets = as_list(devices), [Spec.parse(one, POSITION_KINDS) for one in as_list(positions)]
    _check_options(part, subscribe or devices or corrections, publish or outlets or foxglove, record)
    if outlets and not issubclass(part.plan.output_types.get("trajectory", Message), Pose):
        raise LeadlineError("--position sends the output `trajectory`, and this graph has no such output of poses")
    check_policy(overflow, queue)
    warm_kernels(part)
    folder = None if out is None else Path(out)
    with ExitStack() as stack:
        if part.incoming is None:
            topics, listen = part.plan.input_types, listen or part.endpoint or ()
            devices += part.plan.devices
            if any(outlet.kind == "mavlink" for outlet in outlets):
                devices = [without_echo(device) for device in devices]
            receiver = Receiver(
                listen, subscribe, topics=topics, max_delay=max_delay, security=security, devices=devices
            )
        else:
            topics = {link.TOPIC: link.Crossing}
            receiver = Receiver(listen or part.endpoint or (), topics=topics, max_delay=None, security=security)
        stack.callback(receiver.close)
        receiver._admit_late(part.whole.late_inputs)
        if correcting := Corrections(given(corrections), part.plan.input_types, receiver._ledger):
            receiver._correct = correcting.each
        publisher = Publisher(publish, subscribers=subscribers, security=security) if publish else None
        forward = None
        if publisher:
            stack.callback(publisher.close, 0.0)
        if part.next_endpoint:
            policy: Overflow = "block" if overflow == "block" else "drop-oldest"
            forward = Sender(part.next_endpoint, source=host, overflow=policy, queue=queue, security=security)
            forward._may_give_up = stop.is_set
            stack.callback(forward.close, 0.0)
        receiver._tell(on_warning)
        for each in (publisher, forward):
            if each:
                each._ledger.on_warning = on_warning
        waiting: Queue[Message] = Queue(overflow, queue, receiver._ledger)
        senders: list[Outlet] = []
        for spec in outlets:
            senders.append(
                RosOutlet(spec) if spec.kind == "ros2" else PositionOutlet(spec, bool(security and security.insecure))
            )
            senders[-1].ledger.on_warning = on_warning
            stack.callback(senders[-1].close)
        live = LiveRun(part, folder, receiver, waiting, publisher, forward, senders)
        live.run.corrections = correcting.lines
        bound = {"listen": receiver.endpoints, "publish": [publisher.endpoint] if publisher else []}
        if foxglove is not None:
            live.show(viewer := FoxgloveServer(foxglove))
            stack.callback(viewer.close)
            bound["foxglove"] = [viewer.url]
        if earlier:
            live.resume(earlier)
        if record:
            about = about_run(part.whole) | (earlier.link_from(Path(record)) if earlier else {})
            live.record(recorder := Recorder(Path(record), about, on_warning))
            stack.callback(recorder.close)
        if monitor:
            watch = monitor._attach(live.run, None, None, lambda: len(waiting) + receiver._held)
            live.watching, live.on_idle = watch.passing, watch.tick
        if on_ready:
            on_ready(bound)
        result = live.until(stop.is_set)
    return conclude(result, live.run, report, monitor)


def _check_options(part: Part, subscribe: object, publish: object, record: str | Path | None) -> None:
    if part.incoming is not None and (subscribe or record):
        raise LeadlineError(
            "inputs are admitted on the first host, so --subscribe, --device, --correct and --record go there"
        )
    if part.next_endpoint and publish:
        raise LeadlineError("outputs leave from the last host, so --publish and --position go there")
    if record and Path(record).exists():
        raise LeadlineError(f"{record} exists, and a log is never overwritten: choose another name")


def play(
    log: Paths,
    to: str,
    *,
    speed: float | None = None,
    start: float | str | None = None,
    end: float | str | None = None,
    security: Security | None = None,
    on_warning: Notice | None = None,
    delays: Mapping[str, float] | None = None,
) -> int:
    """Push a log to a listener without loss, waiting for it if need be. Gives the number of messages.

    `delays` holds some topics back by so many seconds of the log, with their stamps unchanged.
    """
    player.check_speed(speed)
    source = open_log(log, None)
    bounds, sent = player.window(source.span, start, end), 0
    check_delays(delays or {}, source.topics)
    events = delayed(player.play(source.events(), bounds, None), delays or {})
    with Sender(to, security=security) as sender:
        sender._ledger.on_warning = on_warning
        if not sender._wait_for_peer(1.0):
            sender._ledger.warn(f"waiting for a listener at {to}")
            sender._wait_for_peer(math.inf)
        for topic, message in Pace(speed).paced(events):
            if topic != RESTART:
                sender.send(topic, message)
                sent += 1
        sender.close(math.inf)
    source.ledger.tell(on_warning)
    return sent


def emulate(
    log: Paths,
    devices: Sequence[str],
    stop: threading.Event,
    speed: float,
    insecure: bool,
    on_ready: Callable[[], None],
    on_warning: Notice,
) -> dict[str, int]:
    """Play a log through emulators until it ends or `stop` is set. Gives how many records each sent."""
    if not devices:
        raise LeadlineError("name a device to emulate, as in --device waterlinked=tcpin://127.0.0.1:16171")
    player.check_speed(speed)
    specs, source, emulators = [Spec.parse(device, EMULATORS) for device in devices], open_log(log, None), []
    with ExitStack() as stack:
        for spec in specs:
            emulators.append(emulator := EMULATORS[spec.kind](spec, insecure))
            emulator.ledger.on_warning = on_warning
            stack.callback(emulator.close)
            emulator.start()
        on_ready()
        for event in Pace(speed).paced(source.events(), stop.is_set):
            if stop.is_set():
                break
            for emulator in emulators:
                emulator.take(*event)
        stop.wait(0.1)
    return {emulator.ledger.name: emulator.ledger.counts["sent"] for emulator in emulators}
