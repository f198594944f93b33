"""How long `run --resume` takes to catch up with an hour of dive."""

import tempfile
import threading
import time
from pathlib import Path

import ordinary_log
from timing import ratio

import leadline
from leadline.formats.mcap.writer import McapWriter

HOUR = 3600


def catching_up(graph, log, recording, **params):
    writer = McapWriter(recording, {"order": "admitted", "graph": graph})
    leadline.read_log(log).subscribe(writer.write)
    writer.finish()
    writer.file.close()
    stop, began, took = threading.Event(), time.perf_counter(), []

    def watch(text):
        if "caught up" in text:
            took.append(time.perf_counter() - began)
            stop.set()

    leadline.run(graph, listen="tcp://127.0.0.1:*", stop=stop, resume=recording, params=params, on_warning=watch)
    return took[0]


def rows():
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        leadline.simulate("lbl", scratch / "lbl", duration=HOUR)
        for graph, what, log, params in (
            ("fused-nav", "the ordinary log", ordinary_log.make(scratch / "ordinary", HOUR), {}),
            ("beacon-slam", "a simulated LBL dive", scratch / "lbl/log", {"beacon_depth": 20}),
        ):
            seconds = catching_up(graph, log, scratch / f"{graph}.mcap", **params)
            yield ratio(f"`{graph}` resuming an hour of {what}", "Real time", HOUR / seconds, f"{seconds:.0f} s")
