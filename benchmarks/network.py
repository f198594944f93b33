"""Two processes on loopback: throughput and latency against raw pyzmq, and memory under overload."""

import itertools
import multiprocessing
import threading
import time
from concurrent.futures import ProcessPoolExecutor

import msgpack
import numpy as np
import zmq
from timing import Row, own_peak, ratio

import leadline
from leadline.messages import Depth

COUNT, PINGS, ANY_PORT = 1_000_000, 3000, "tcp://127.0.0.1:*"
SPAWN = multiprocessing.get_context("spawn")


def send_raw(endpoint, count, pause):
    frame = b"depth\0" + msgpack.packb({"t": 1.0, "depth": 5.0, "sigma": 0.1, "source": "bench", "seq": 100_000})
    with zmq.Context() as context, context.socket(zmq.PUSH) as socket:
        socket.connect(endpoint)
        for _ in range(count):
            if pause:
                time.sleep(pause)
                frame = msgpack.packb(time.monotonic())
            socket.send(frame)


def send_typed(endpoint, count, pause):
    sender = leadline.Sender(endpoint, source="bench")
    for number in range(count):
        if pause:
            time.sleep(pause)
        sender.send("depth", Depth(time.monotonic() if pause else number / 100, 5.0, 0.1))
    sender.close(timeout=120)


def started(target, *arguments):
    process = SPAWN.Process(target=target, args=arguments, daemon=True)
    process.start()
    return process


def raw(count, pause=0.0):
    """Messages a second, and each message's age on arrival."""
    with zmq.Context() as context, context.socket(zmq.PULL) as socket:
        socket.rcvtimeo = 60_000
        socket.bind(ANY_PORT)
        sender, ages = started(send_raw, socket.last_endpoint.decode(), count, pause), []
        socket.recv()
        began = time.perf_counter()
        for _ in range(count - 1):
            frame = socket.recv()
            if pause:
                ages.append(time.monotonic() - msgpack.unpackb(frame))
        rate = count / (time.perf_counter() - began)
    sender.join()
    return rate, ages


def typed(count, max_delay):
    with leadline.Receiver(ANY_PORT, max_delay=max_delay) as receiver:
        sender = started(send_typed, receiver.endpoints[0], count, 0.0)
        received = len(receiver.poll(60))
        began = time.perf_counter()
        while received < count - 100 and (events := receiver.poll(60)):  # the last few wait out max_delay
            received += len(events)
        rate = received / (time.perf_counter() - began)
        assert received + len(receiver.drain()) == count and not receiver.counts
    sender.join()
    return rate


def through_graph(handle, count, pause=0.0, **options):
    """Run a one-node graph live until the sender is done."""

    class Probe(leadline.Operator):
        def on_depth(self, message: Depth):
            handle(message)

    stop, graph = threading.Event(), leadline.Graph().input("depth", Depth).add("probe", Probe, "depth")

    def send(endpoints):
        sender = started(send_typed, endpoints["listen"][0], count, pause)
        threading.Thread(target=lambda: (sender.join(120), stop.set())).start()

    return leadline.run(graph, listen=ANY_PORT, stop=stop, on_ready=send, **options).summary["inputs"]["depth"]


def overload(policy):
    peaks, seen = [], itertools.count()

    def slowly(message):
        time.sleep(1e-4)
        if next(seen) % 100 == 0:
            peaks.append(own_peak())

    through_graph(slowly, COUNT // 10 if policy == "block" else COUNT // 2, overflow=policy)
    return peaks[len(peaks) // 10], peaks[-1]


def rows():
    rounds = [(raw(COUNT)[0], typed(COUNT, None), typed(COUNT, 0.25)) for _ in range(5)]
    peer, plain, ordered = np.median(rounds, axis=0)
    work = "A lossless ZeroMQ stream, decoded and typed"
    yield ratio(work, "Raw pyzmq PUSH/PULL", plain / peer, f"{plain:,.0f} against {peer:,.0f} messages a second")
    yield ratio("The same, and put in time order", "The same", ordered / peer)
    ages = []
    through_graph(lambda message: ages.append(time.monotonic() - message.t), PINGS, 0.001, max_delay=0)
    ours, theirs = (1e6 * np.percentile(each[100:], [50, 99]) for each in (ages, raw(PINGS, 0.001)[1]))
    result = "{:.0f} and {:.0f} µs, against {:.0f} and {:.0f}".format(*ours, *theirs)
    yield Row("Latency into an operator at p50 and p99, with no `max_delay`", "The same", result)
    with ProcessPoolExecutor(1, SPAWN, max_tasks_per_child=1) as pool:
        early, late = np.max(list(pool.map(overload, ("block", "drop-oldest", "keep-latest"))), axis=0)
    yield Row("Memory when flooded, the worst policy", "", f"{early:.0f} MB after a tenth, {late:.0f} at the end")
