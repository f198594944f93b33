"""Two processes on loopback: throughput and latency against raw pyzmq, and memory under overload."""

import itertools
import multiprocessing
import resource
import threading
import time

import msgpack
import numpy as np
import zmq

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
            peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)

    counts = through_graph(slowly, COUNT // 5 if policy == "block" else COUNT, overflow=policy)
    print(
        f"Overload with {policy}: peak memory {peaks[len(peaks) // 10]:.0f} MB after a tenth, "
        f"{peaks[len(peaks) // 2]:.0f} half way, {peaks[-1]:.0f} MB "
        f"at the end; {counts}"
    )


def main():
    rounds = [(raw(COUNT)[0], typed(COUNT, None), typed(COUNT, 0.25)) for _ in range(3)]
    peer, plain, ordered = np.max(rounds, axis=0)
    print(f"A million messages, none lost, against raw pyzmq at {peer:,.0f} a second (target 0.5x):")
    print(f"  typed and numbered: {plain / peer:.2f}x; also put in time order: {ordered / peer:.2f}x")
    ages = []
    through_graph(lambda message: ages.append(time.monotonic() - message.t), PINGS, 0.001, max_delay=0)
    ours, theirs = (1e6 * np.percentile(each[100:], [50, 99]) for each in (ages, raw(PINGS, 0.001)[1]))
    print(
        f"Latency into an operator with max_delay 0: p50 {ours[0]:.0f} µs, p99 {ours[1]:.0f} µs; raw "
        f"{theirs[0]:.0f} and {theirs[1]:.0f}"
    )
    for policy in ("block", "drop-oldest", "keep-latest"):
        process = SPAWN.Process(target=overload, args=(policy,))
        process.start()
        process.join()


if __name__ == "__main__":
    main()
