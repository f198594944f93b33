"""Receivers and senders on real loopback sockets."""

import asyncio
import stat
import threading

import msgpack
import numpy as np
import pytest
import reactivex
import zmq
import zmq.auth
from hypothesis import given
from hypothesis import strategies as st
from reactivex import operators as ops
from support import eventually, frame, free_endpoint, push

from leadline import LeadlineError, Publisher, Receiver, Security, Sender, keygen
from leadline.messages import Depth, Dvl, Pose, Range, Sonar, Untyped
from leadline.streams import wire
from leadline.streams.messages import TOPICS

ANY_PORT = "tcp://127.0.0.1:*"


def depths(count):
    return [("depth", Depth(n / 100, 5.0)) for n in range(count)]


def take(receiver, count):
    events = []
    eventually(lambda: events.extend(receiver.poll(0.05)) or len(events) >= count)
    return events


@pytest.mark.parametrize("message", [Range(1.5, "Å", 9.0), Pose(1.0, 2.0, 3.0), Untyped(1.0, {"volts": 12})])
def test_frames_are_what_the_msgpack_package_reads(message):
    topic, _, payload = bytes(wire.framer("x", type(message), "me")(message, 300)).partition(b"\0")
    fields = msgpack.unpackb(payload)
    assert (topic, fields["t"], fields["source"], fields["seq"]) == (b"x", message.t, "me", 300)
    assert wire.decoder(type(message))(payload) == message


def test_a_plain_client_is_understood_and_each_bad_frame_is_counted():
    good = [
        frame("dvl", t=1, forward=1, starboard=0, down=0, valid=1, colour="red"),
        frame("range", t=2.0, beacon=5, range=9.5, sigma=None),
        frame("sonar", t=3.0, bearing=0.0, bin_size=0.1, echoes=b"\x00\xff"),
    ]
    bad = [frame("depth", t=1.0, depth=value) for value in ("5", float("nan"), float("inf"), None, [1], 1e300)]
    bad += [frame("depth", t=1.0, depth=1.0, padding=b"x" * 3_000_000), b"depth\0\x93\x01\x02\x03", b"depth"]
    with Receiver(ANY_PORT, topics=TOPICS) as receiver:
        push(receiver.endpoints[0], [*bad, b"", b"\xff\0\x80", frame("dpeth", t=1.0), *good])
        dvl, distance, beam = (message for _, message in take(receiver, 3))
    assert (dvl, distance) == (Dvl(1, 1, 0, 0), Range(2, "5", 9.5))
    assert isinstance(beam, Sonar)
    assert beam.echoes.tolist() == [0, 255]
    assert receiver.counts == {"depth.dropped": 9, "malformed": 2, "unknown topic": 1}
    assert "topic 'dpeth' matches no input: did you mean 'depth'?" in receiver.warnings


values = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.text(max_size=3)
    | st.binary(max_size=3),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=2), inner, max_size=2),
    max_leaves=4,
)
keys = st.sampled_from(
    sorted({"seq", "source", "type", *(name for kind in TOPICS.values() for name in kind.__struct_fields__)})
)
payloads = st.binary(max_size=40) | st.dictionaries(keys, values).map(
    lambda more: msgpack.packb({"t": 1.0, "depth": 2.0} | more)
)
nested = st.sampled_from([b"\x81\xa1x" + b"\x91" * 100_000, b"\xdf\xff\xff\xff\xff", b"\x81\xa1x\xdd\xff\xff\xff\xff"])


@pytest.fixture(scope="module", params=[TOPICS, None], ids=["declared", "any"])
def listening(request):
    with (
        Receiver(ANY_PORT, topics=request.param, max_delay=None) as receiver,
        zmq.Context() as context,
        context.socket(zmq.PUSH) as socket,
    ):
        socket.connect(receiver.endpoints[0])
        yield receiver, socket


@given(
    st.lists(
        st.tuples(st.sampled_from([*map(str.encode, TOPICS), b"other"]) | st.binary(max_size=4), payloads | nested),
        max_size=20,
    )
)
def test_no_frame_crashes_the_receiver(listening, parts):
    receiver, socket = listening
    for topic, payload in parts:
        socket.send(topic + b"\0" + payload)
    socket.send(frame("depth", t=-77.0, depth=0.0))
    events = []
    eventually(lambda: events.extend(receiver.poll(0.05)) or ("depth", Depth(-77, 0)) in events[-1:])
    assert all(np.isfinite(message.t) for _, message in events)


def test_observables_at_both_ends_lose_nothing_whichever_starts_first():
    endpoint, events = free_endpoint(), depths(20_000)
    sending = threading.Thread(target=reactivex.from_iterable(events).subscribe, args=(Sender(endpoint),))
    sending.start()
    with Receiver(endpoint) as receiver:
        assert receiver.observable().pipe(ops.take(len(events)), ops.to_list(), ops.timeout(30)).run() == events
    sending.join()
    assert receiver.counts == {}


def test_what_one_subscriber_leaves_stays_for_the_next_reader():
    with Receiver(ANY_PORT) as receiver:
        reactivex.from_iterable(depths(20)).subscribe(Sender(receiver.endpoints[0]))
        first = receiver.observable().pipe(ops.take(5), ops.to_list(), ops.timeout(30)).run()
        rest = receiver.observable().pipe(ops.take(15), ops.to_list(), ops.timeout(30)).run()
    assert first + rest == depths(20)


@pytest.mark.asyncio
async def test_asyncio_iteration_and_sending_share_one_loop():
    events, received = depths(10_000), []
    with Receiver(ANY_PORT) as receiver, Sender(receiver.endpoints[0]) as sender:

        async def send():
            for event in events:
                await sender.send_async(*event)

        async def receive():
            async for event in receiver:
                received.append(event)
                if len(received) == len(events):
                    receiver.stop()

        await asyncio.wait_for(asyncio.gather(send(), receive()), 30)
    assert received == events


@pytest.mark.asyncio
async def test_an_observable_emits_on_the_running_loop():
    with Publisher(ANY_PORT) as publisher, Receiver(subscribe=publisher.endpoint) as receiver:
        publisher.send("pose", Pose(1.0, 2.0, 3.0))
        stream = receiver.observable().pipe(ops.map(lambda event: (event, threading.current_thread())), ops.first())
        assert await asyncio.wait_for(stream, 30) == (("pose", Pose(1, 2, 3)), threading.current_thread())


def test_a_slow_joiner_gets_the_whole_burst():
    events = depths(30_000)
    with Publisher(ANY_PORT) as publisher:
        for event in events:
            publisher.send(*event)
        with Receiver(subscribe=publisher.endpoint) as receiver:
            assert take(receiver, len(events)) == events
    assert receiver.counts == publisher.counts == {}


def test_a_stalled_subscriber_stalls_nobody_and_is_reported():
    beams = [Sonar(float(n), 0.0, 0.1, np.zeros(8000, np.uint8)) for n in range(4000)]
    with Publisher(ANY_PORT, subscribers=2) as publisher, zmq.Context() as context, context.socket(zmq.SUB) as stalled:
        stalled.rcvhwm = 1
        stalled.subscribe(b"")
        stalled.connect(publisher.endpoint)
        with Receiver(subscribe=publisher.endpoint, max_delay=None) as receiver:
            for beam in beams:
                publisher.send("sonar", beam)
            assert [message.t for _, message in take(receiver, len(beams))] == [beam.t for beam in beams]
    assert publisher.counts["stalled subscribers"] >= 1


def test_a_sender_outlives_its_listener():
    endpoint = free_endpoint()
    with Sender(endpoint) as sender:
        for t in (1.0, 2.0):
            with Receiver(endpoint) as receiver:
                eventually(lambda t=t, receiver=receiver: sender.send("depth", Depth(t, 0.0)) or receiver.poll(0.1))
                assert receiver.drain()[-1:] in ([], [("depth", Depth(t, 0.0))])


def test_a_sender_that_drops_never_waits_and_counts_what_it_lost():
    sender = Sender(free_endpoint(), overflow="drop-oldest", queue=10)
    for event in depths(5000):
        sender.send(*event)
    sender.close(timeout=0.2)
    assert sender.counts["depth.dropped"] + sender.counts.get("unsent", 0) >= 4000
    assert any("never sent" in warning for warning in sender.warnings)


@pytest.mark.parametrize("endpoint", ["tcp://*:5555", "tcp://0.0.0.0:5555", "tcp://[::]:5555", "tcp://eth0:5555"])
@pytest.mark.parametrize("kind", [Receiver, Publisher])
def test_binding_beyond_loopback_is_refused_without_keys(kind, endpoint):
    with pytest.raises(LeadlineError, match="--insecure"):
        kind(endpoint)


def test_an_ipc_endpoint_never_replaces_a_file(tmp_path):
    (tmp_path / "log").write_text("precious")
    with pytest.raises(LeadlineError, match="binding would delete it"):
        Receiver(f"ipc://{tmp_path}/log")


@pytest.fixture
def keys_of(tmp_path):
    for name in ("server", "allowed/friend", "stranger"):
        keygen(tmp_path / name)
    client = {"server_key": tmp_path / "server.key"}
    return {
        "server": Security(key=tmp_path / "server.key_secret", allow=tmp_path / "allowed"),
        "friend": Security(key=tmp_path / "allowed/friend.key_secret", **client),
        "stranger": Security(key=tmp_path / "stranger.key_secret", **client),
        "keyless": None,
    }


@pytest.mark.parametrize("intruder", ["stranger", "keyless"])
def test_a_client_without_an_allowed_key_can_neither_inject_nor_read(keys_of, intruder):
    with Receiver(ANY_PORT, security=keys_of["server"]) as receiver:
        outsider = Sender(receiver.endpoints[0], security=keys_of[intruder])
        outsider.send("depth", Depth(1.0, 666.0))
        eventually(lambda: outsider._owner.check_handshakes() or outsider.warnings)
        outsider.close(timeout=0.2)
        with Sender(receiver.endpoints[0], security=keys_of["friend"]) as friend:
            friend.send("depth", Depth(2.0, 5.0))
        assert take(receiver, 1) + receiver.drain() == [("depth", Depth(2, 5))]
    with (
        Publisher(ANY_PORT, security=keys_of["server"]) as publisher,
        Receiver(subscribe=publisher.endpoint, security=keys_of[intruder]) as spy,
        Receiver(subscribe=publisher.endpoint, security=keys_of["friend"]) as friend,
    ):
        publisher.send("depth", Depth(3.0, 5.0))
        assert take(friend, 1) == [("depth", Depth(3, 5))]
        assert spy.drain() == []


def test_keys_are_private_never_overwritten_and_readable_by_pyzmq(tmp_path):
    public, secret = keygen(tmp_path / "auv")
    assert stat.S_IMODE(secret.stat().st_mode) == 0o600
    ours, hidden = zmq.auth.load_certificate(secret)
    assert zmq.auth.load_certificate(public) == (ours, None)
    assert zmq.curve_public(hidden) == ours
    with pytest.raises(LeadlineError, match="never overwritten"):
        keygen(tmp_path / "auv")
