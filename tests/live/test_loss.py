"""Two ways in which libzmq loses messages without a word."""

import time

import pytest
import zmq
from support import eventually, frame, push

from leadline import Receiver
from leadline.streams.sockets import HARD_FRAME_LIMIT


@pytest.mark.parametrize("count", [1500, 2500, 4000])
def test_an_ipc_sender_that_leaves_while_the_listener_is_stalled_loses_nothing(tmp_path_factory, count):
    endpoint = f"ipc://{tmp_path_factory.mktemp('i')}/in"
    with Receiver(endpoint, max_delay=None) as receiver:
        push(endpoint, [frame("depth", t=float(t), depth=1.0) for t in range(count)])
        time.sleep(0.3)  # the hang-up arrives while the queue is full
        heard = []
        eventually(lambda: heard.extend(receiver.poll(0.05)) or len(heard) == count, 10)
    assert [message.t for _, message in heard] == list(range(count))


@pytest.mark.parametrize("scheme", ["tcp", "ipc"])
def test_a_frame_that_disconnects_its_sender_is_counted(tmp_path_factory, scheme):
    listen = "tcp://127.0.0.1:*" if scheme == "tcp" else f"ipc://{tmp_path_factory.mktemp('i')}/in"
    with Receiver(listen, max_delay=None) as receiver, zmq.Context() as context, context.socket(zmq.PUSH) as sender:
        sender.linger = 0
        sender.connect(receiver.endpoints[0])
        sender.send(bytes(HARD_FRAME_LIMIT + 1))
        eventually(lambda: receiver.poll(0.05) or receiver.counts.get("oversized frames"))
        sender.send(frame("depth", t=1.0, depth=2.0))
        assert eventually(lambda: receiver.poll(0.05))[0][1].depth == 2.0
        assert receiver.counts["oversized frames"] == 1
