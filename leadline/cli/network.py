"""Commands that use sockets."""

import os
import signal
import sys
import threading
import time
from pathlib import Path
from types import FrameType
from typing import Annotated, cast

import msgspec
import typer

from leadline.cli.options import (
    Corrects,
    Delays,
    GraphName,
    LogPaths,
    MonitorAt,
    Out,
    Report,
    Sets,
    Speed,
    Start,
    Watched,
    delays_of,
    monitoring,
    settings,
)
from leadline.cli.terminal import note, say, showing_result, warn
from leadline.devices.parser import OTHER_KINDS
from leadline.devices.spec import PARSERS
from leadline.errors import LeadlineError
from leadline.live import api
from leadline.live.admission import admitted
from leadline.live.receiver import DEFAULT_MAX_DELAY, Receiver
from leadline.live.recorder import Recorder
from leadline.streams import sockets
from leadline.streams.fields import encode_numpy
from leadline.streams.messages import TOPICS, Message
from leadline.streams.queues import Overflow, Queue
from leadline.streams.sockets import Security
from leadline.streams.wire import fields_of

_KEYS = "Beyond this machine"
Listen = Annotated[
    list[str] | None,
    typer.Option(metavar="ENDPOINT", help="Bind a PULL socket, as in tcp://127.0.0.1:5555. Repeatable."),
]
Subscribe = Annotated[list[str] | None, typer.Option(metavar="ENDPOINT", help="Connect to a publisher. Repeatable.")]
Devices = Annotated[
    list[str] | None,
    typer.Option(
        "--device",
        metavar="KIND=ADDRESS",
        help=f"An instrument, as in ping360=udp://192.168.2.2:9092,range=30. Kinds: {', '.join(PARSERS)}. Repeatable.",
    ),
]
MaxDelay = Annotated[float, typer.Option(metavar="S", help="How long a message waits for earlier ones.")]
Key = Annotated[Path | None, typer.Option(help="Our own .key_secret file.", rich_help_panel=_KEYS)]
Allow = Annotated[Path | None, typer.Option(help="A client's .key file, or a folder of them.", rich_help_panel=_KEYS)]
ServerKey = Annotated[
    Path | None, typer.Option(help="The .key file of the peer that we connect to.", rich_help_panel=_KEYS)
]
Insecure = Annotated[bool, typer.Option("--insecure", help="Bind beyond loopback without keys.", rich_help_panel=_KEYS)]


def stop_on_signals() -> threading.Event:
    """SIGINT or SIGTERM ends the run in order. Another, two seconds or more later, ends it at once."""
    stop, first = threading.Event(), [0.0]

    def handle(number: int, frame: FrameType | None) -> None:
        if not first[0]:
            first[0] = time.monotonic()
            stop.set()
        elif time.monotonic() - first[0] > 2:
            os._exit(128 + number)

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, handle)
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup ignores it on purpose
        signal.signal(signal.SIGHUP, handle)
    return stop


def ready(endpoints: dict[str, list[str]]) -> None:
    note("ready" + "".join(f"; {role} {', '.join(bound)}" for role, bound in endpoints.items() if bound), "green")


def run(
    graph: GraphName,
    listen: Listen = None,
    subscribe: Subscribe = None,
    device: Devices = None,
    position: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KIND=ADDRESS", help="Send the position as nmea, mavlink or ros2, as in nmea=udp://127.0.0.1:10110."
        ),
    ] = None,
    publish: Annotated[
        str | None, typer.Option(metavar="ENDPOINT", help="Bind a socket that gives the outputs to subscribers.")
    ] = None,
    subscribers: Annotated[
        int, typer.Option(min=0, metavar="N", help="Outputs queue until this many have joined.")
    ] = 1,
    out: Out = Path("run"),
    record: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE.mcap", help="Record what is admitted, to replay exactly. In a folder, as its next part."
        ),
    ] = None,
    resume: Annotated[
        Path | None,
        typer.Option(
            metavar="EARLIER.mcap", help="Run this recording first, and carry its dive on. Or a folder of parts."
        ),
    ] = None,
    foxglove: Annotated[
        int | None, typer.Option(metavar="PORT", min=0, max=65535, help="Serve Foxglove on loopback; it looks at 8765.")
    ] = None,
    sets: Sets = None,
    corrections: Corrects = None,
    max_delay: MaxDelay = DEFAULT_MAX_DELAY,
    overflow: Annotated[
        str, typer.Option(metavar="POLICY", help="When the graph falls behind: block, drop-oldest or keep-latest.")
    ] = "block",
    queue: Annotated[int, typer.Option(metavar="N", help="How many messages wait before drop-oldest drops.")] = 1000,
    host: Annotated[
        str | None, typer.Option(metavar="NAME", help="Run only this host's part of a split graph.")
    ] = None,
    report: Report = True,
    watched: Watched = False,
    monitor_at: MonitorAt = None,
    key: Key = None,
    allow: Allow = None,
    server_key: ServerKey = None,
    insecure: Insecure = False,
) -> None:
    """Run a graph on messages from the network. Ctrl-C or SIGTERM ends it and writes the output folder."""
    with showing_result(out) as show, monitoring(watched, monitor_at) as monitor:
        result = api.run(
            graph,
            stop=stop_on_signals(),
            listen=listen or (),
            subscribe=subscribe or (),
            devices=device or (),
            publish=publish,
            positions=position or (),
            subscribers=subscribers,
            out=out,
            record=record,
            resume=resume,
            foxglove=foxglove,
            params=settings(sets),
            max_delay=max_delay,
            overflow=cast(Overflow, overflow),
            queue=queue,
            host=host,
            security=Security(key=key, allow=allow, server_key=server_key, insecure=insecure),
            report=report,
            monitor=monitor,
            on_ready=ready,
            corrections=corrections or (),
            on_warning=warn,
        )
        show(result)


def play(
    log: LogPaths,
    to: Annotated[str, typer.Option(metavar="ENDPOINT", help="Where `run` or `record` listens.")],
    speed: Speed = None,
    start: Start = None,
    end: Annotated[str | None, typer.Option("--until", metavar="T", help="Stop after this time.")] = None,
    delay: Delays = None,
    key: Key = None,
    server_key: ServerKey = None,
) -> None:
    """Push a log to a listener, without loss."""
    security = Security(key=key, server_key=server_key)
    sent = api.play(
        log, to, speed=speed, start=start, end=end, security=security, on_warning=warn, delays=delays_of(delay)
    )
    say(f"Sent {sent:,} messages")


def record(
    file: Annotated[Path, typer.Argument(metavar="FILE.mcap", help="A new file.")],
    listen: Listen = None,
    subscribe: Subscribe = None,
    device: Devices = None,
    max_delay: MaxDelay = DEFAULT_MAX_DELAY,
    key: Key = None,
    allow: Allow = None,
    server_key: ServerKey = None,
    insecure: Insecure = False,
) -> None:
    """Record every topic from the network, in time order but for late messages, with no graph."""
    stop, security = stop_on_signals(), Security(key=key, allow=allow, server_key=server_key, insecure=insecure)
    with Receiver(
        listen or (), subscribe or (), max_delay=max_delay, security=security, devices=device or ()
    ) as receiver:
        receiver._tell(warn)
        receiver._admit_late(TOPICS)
        recorder = Recorder(file, {"order": "time"}, warn)
        ready({"listen": receiver.endpoints})
        waiting: Queue[Message] = Queue("block", 1, receiver._ledger)
        for event in admitted(receiver, waiting, lambda: stop.is_set() or recorder.stopped, lambda: None):
            recorder.write(event)
        recorder.close()
    say(f"Recorded {recorder.recorded:,} messages in {file}")
    show_counts(receiver)
    if recorder.stopped:
        raise typer.Exit(1)


def show_counts(receiver: Receiver) -> None:
    for what, count in receiver.counts.items():
        source, _, what = what.rpartition(": ")
        (note if what.endswith((OTHER_KINDS, "out of order")) else warn)(
            f"{source and source + ': '}{count:,} {what.replace('.', ' messages ')}"
        )


def echo(
    publisher: Annotated[str | None, typer.Argument(metavar="[ENDPOINT]", help="A publisher to subscribe to.")] = None,
    listen: Listen = None,
    device: Devices = None,
    topic: Annotated[list[str] | None, typer.Option(help="Print only this topic. Repeatable.")] = None,
    count: Annotated[int | None, typer.Option(min=1, metavar="N", help="End after this many messages.")] = None,
    key: Key = None,
    allow: Allow = None,
    server_key: ServerKey = None,
    insecure: Insecure = False,
) -> None:
    """Print messages from the network as they arrive, one JSON object a line."""
    if not (publisher or listen or device):
        raise LeadlineError("give the endpoint of a publisher, --listen ENDPOINT or --device KIND=ADDRESS")
    stop, security = stop_on_signals(), Security(key=key, allow=allow, server_key=server_key, insecure=insecure)
    with Receiver(listen or (), publisher or (), max_delay=None, security=security, devices=device or ()) as receiver:
        receiver._tell(warn)
        ready({"listen": receiver.endpoints})
        left = count or sys.maxsize
        while left and not stop.is_set():
            for name, message in [event for event in receiver.poll(0.05) if not topic or event[0] in topic][:left]:
                print(
                    msgspec.json.encode({"topic": name, **fields_of(message)}, enc_hook=encode_numpy).decode(),
                    flush=True,
                )
                left -= 1
    show_counts(receiver)


def keygen(name: Annotated[Path, typer.Argument(help="Writes NAME.key and NAME.key_secret.")]) -> None:
    """Make a CURVE key pair, for sockets that other machines can reach."""
    public, secret = sockets.keygen(name)
    say(f"Wrote {public}, to give to your peers, and {secret}, to keep on this machine")
