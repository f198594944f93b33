"""Which of a receiver's messages a graph gets, when they come faster than it runs."""

import time
from collections.abc import Callable, Iterator

from leadline.live.receiver import Receiver
from leadline.streams.messages import Event, Message
from leadline.streams.queues import Queue

IDLE = 0.05  # s
_SLICE = 0.02  # s of work between reads, for the policies that drop


def admitted(
    receiver: Receiver, queue: Queue[Message], stopping: Callable[[], bool], idle: Callable[[], None]
) -> Iterator[Event]:
    """The receiver's messages through the queue's policy, until told to stop; then all that has arrived."""
    while not stopping():
        events = receiver._step(0.0 if len(queue) else IDLE)[0]
        if queue.overflow == "block":  # while these run nothing is read, and ZeroMQ's own queues push back
            yield from events
        else:
            for event in events:
                queue.put(event)
            end = time.monotonic() + _SLICE
            while len(queue) and time.monotonic() < end:
                yield queue.take()
        idle()
    for event in receiver._drain():
        queue.put(event)
    while len(queue):
        yield queue.take()
