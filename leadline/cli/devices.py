"""Commands for instruments."""

from contextlib import ExitStack
from typing import Annotated

import typer

from leadline.cli.network import Allow, Devices, Insecure, Key, ServerKey, ready, show_counts, stop_on_signals
from leadline.cli.options import LogPaths
from leadline.cli.terminal import say, warn
from leadline.errors import LeadlineError
from leadline.live import api
from leadline.live.receiver import Receiver
from leadline.streams.senders import Publisher, Sender
from leadline.streams.sockets import Security


def bridge(
    devices: Annotated[list[str], typer.Argument(metavar="KIND=ADDRESS...", help="As for --device of `run`.")],
    to: Annotated[str | None, typer.Option(metavar="ENDPOINT", help="Push to where `run` or `record` listens.")] = None,
    publish: Annotated[str | None, typer.Option(metavar="ENDPOINT", help="Bind a socket for subscribers.")] = None,
    key: Key = None,
    allow: Allow = None,
    server_key: ServerKey = None,
    insecure: Insecure = False,
) -> None:
    """Put instruments' messages onto ZeroMQ."""
    if not (to or publish):
        raise LeadlineError("say where the messages go: --to ENDPOINT, or --publish ENDPOINT")
    stop, security = stop_on_signals(), Security(key=key, allow=allow, server_key=server_key, insecure=insecure)
    with ExitStack() as stack:
        receiver = stack.enter_context(Receiver(devices=devices, max_delay=None, security=security))
        receiver._tell(warn)
        outlets: list[Sender | Publisher] = [Sender(to, overflow="drop-oldest", security=security)] if to else []
        outlets += [publisher := Publisher(publish, subscribers=0, security=security)] if publish else []
        for outlet in outlets:
            outlet._ledger.on_warning = warn
            stack.callback(outlet.close, 2.0)
        ready({"publish": [publisher.endpoint] if publish else []})
        passed, ending = 0, False
        while not ending:
            ending = stop.is_set()
            for event in receiver.drain() if ending else receiver.poll(0.05):
                passed += 1
                for outlet in outlets:
                    outlet.send(*event)
    say(f"Read {passed:,} messages from the devices")
    show_counts(receiver)


def emulate(
    log: LogPaths,
    device: Devices = None,
    speed: Annotated[
        float, typer.Option(metavar="N", help="Devices are stamped on arrival, so only 1 navigates right.")
    ] = 1.0,
    insecure: Insecure = False,
) -> None:
    """Play a log as instruments would send it, to try a set-up with no hardware."""
    sent = api.emulate(log, device or [], stop_on_signals(), speed, insecure, lambda: ready({}), warn)
    say("Sent " + ", ".join(f"{count:,} as {name}" for name, count in sent.items()))
