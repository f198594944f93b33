"""Five pass-through nodes, with their counting and type checks, against five `map`s."""

from collections import deque

import reactivex
from reactivex import operators as ops
from streamz import Stream
from timing import compare

from leadline import Graph, Operator, Output
from leadline.messages import Depth

COUNT = 200_000


class Pass(Operator):
    out = Output(Depth)

    def on_depth(self, message: Depth):
        self.out.emit(message)


def rows():
    messages = [Depth(float(t), 1.0) for t in range(COUNT)]
    events = [("n0", message) for message in messages]
    graph = Graph().input("n0", Depth).output("out", "n5")
    for n in range(1, 6):
        graph.add(f"n{n}", Pass, f"n{n - 1}")

    def drain(stream):
        last = deque(maxlen=1)
        stream.subscribe(last.append)
        assert last[0] in (messages[-1], ("out", messages[-1]))

    ours = reactivex.from_iterable(events).pipe(graph)
    peer = reactivex.from_iterable(messages).pipe(*(ops.map(lambda message: message) for _ in range(5)))

    def with_streamz():
        source = end = Stream()
        for _ in range(5):
            end = end.map(lambda message: message)
        sink = end.sink((last := deque(maxlen=1)).append)
        for message in messages:
            source.emit(message)
        sink.destroy()
        assert last[0] is messages[-1]

    peers = {"A bare reactivex chain": lambda: drain(peer), "streamz": with_streamz}
    yield from compare("Five pass-through nodes", lambda: drain(ours), COUNT, "message", peers)
