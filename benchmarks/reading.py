"""Reading one of our MCAP logs into checked messages, against the mcap package's streaming reader with msgpack."""

import tempfile
from pathlib import Path

import msgpack
from mcap.reader import NonSeekingReader
from timing import compare

import leadline


def rows():
    with tempfile.TemporaryDirectory() as name:
        for scenario, duration, what in (("lbl", 10_000, "small messages"), ("harbour", 600, "sonar beams")):
            path = Path(name, f"{scenario}.mcap")
            leadline.simulate(scenario, path.with_suffix(""), duration=duration)
            count = sum(leadline.convert(path.with_suffix("") / "log", path).values())

            def ours(path=path, count=count):
                events = []
                leadline.read_log(path).subscribe(events.append)
                assert len(events) == count

            def theirs(path=path, count=count):
                with path.open("rb") as file:
                    found = NonSeekingReader(file).iter_messages(log_time_order=False)
                    assert len([(channel.topic, msgpack.unpackb(one.data)) for _, channel, one in found]) == count

            yield from compare(
                f"Reading an MCAP log of {what}", ours, count, "message", {"`mcap` with `msgpack`": theirs}, 5
            )
