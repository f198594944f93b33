"""What the monitor costs a live graph that is kept as busy as can be, while a page asks for its state."""

import json
import multiprocessing
import tempfile
import threading
import time
from contextlib import nullcontext
from pathlib import Path
from statistics import median
from urllib.parse import quote
from urllib.request import ProxyHandler, build_opener

from timing import Row

import leadline

SPAWN, ROUNDS = multiprocessing.get_context("spawn"), 9


def look(url, looking, done):
    """As the page does, four times a second."""
    have, opener = {}, build_opener(ProxyHandler({}))
    for _ in range(1000):
        with opener.open(f"{url}state?have={quote(json.dumps(have))}") as answer:
            state = json.load(answer)
        have = state.get("cursor", {}) | {"run": state.get("run")}
        looking.set()
        if done.wait(0.25):
            return


def seconds_of_work(graph, log, params, watched):
    """The processor time of the run's process, the server's threads included, from the first message to the last."""
    stop, looking, done, marks = threading.Event(), SPAWN.Event(), SPAWN.Event(), []
    total = sum(topic["messages"] for topic in leadline.info(log)["topics"].values())

    class Count(leadline.Operator):
        def start(self):
            self.left = total

        def on_message(self, message: leadline.Message):
            self.left -= 1
            if self.left in (total - 1, 0):
                marks.append(time.process_time())
            if not self.left:
                stop.set()

    counted = leadline.Graph.load(graph).add("count", Count, list(leadline.info(log)["topics"]))
    with leadline.Monitor(0) if watched else nullcontext() as monitor:
        others = []

        def begin(endpoints):
            if watched:  # its start-up would otherwise compete for the cores
                others.append(SPAWN.Process(target=look, args=(monitor.url, looking, done)))
                others[-1].start()
                assert looking.wait(60)
            others.append(SPAWN.Process(target=leadline.play, args=(log, endpoints["listen"][0])))
            others[-1].start()

        leadline.run(counted, listen="tcp://127.0.0.1:*", stop=stop, params=params, on_ready=begin, monitor=monitor)
        done.set()
        for other in others:
            other.join()
    return marks[1] - marks[0]


def rows():
    with tempfile.TemporaryDirectory() as name:
        for graph, scenario, duration, params in (
            ("beacon-slam", "lbl", 4000, {"beacon_depth": 20}),
            ("wall-slam", "harbour", 2400, {}),
        ):
            leadline.simulate(scenario, Path(name, scenario), duration=duration)
            leadline.convert(Path(name, scenario, "log"), log := Path(name, f"{scenario}.mcap"))
            pairs = [[seconds_of_work(graph, log, params, watched) for watched in (False, True)] for _ in range(ROUNDS)]
            cost = median(watched / plain for plain, watched in pairs) - 1
            yield Row(f"The monitor on a live `{graph}`, flat out", "No monitor", f"{cost:+.1%} processor time")
