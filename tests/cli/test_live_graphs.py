"""The bundled graphs for terrain and ranging give live what they give replayed, and publish their commands."""

import msgpack
import pytest
import zmq
from support import Process, cli, tables

import leadline

ANY_PORT = "tcp://127.0.0.1:*"


@pytest.mark.parametrize(
    ("graph", "scenario", "seconds", "params", "topic"),
    [
        ("terrain-active", "seabed", 40, {"map": "{}/truth/seabed.tif"}, "command"),
        ("beacon-explore", "straight", 80, {"beacon_depth": "20"}, "command"),
        ("beacon-tracking", "lbl", 60, {"beacons": "{}/truth/beacons.csv", "method": "particles"}, "trajectory"),
        ("range-only-slam", "transponders", 420, {"beacon_depth": "20", "turnaround": "0.05"}, "trajectory"),
    ],
)
def test_live_equals_replayed(tmp_path, graph, scenario, seconds, params, topic):
    leadline.simulate(scenario, tmp_path, duration=seconds, false_ranges=0.1)
    sets = [part for name, value in params.items() for part in ("--set", f"{name}={value.format(tmp_path)}")]
    network = "--listen", ANY_PORT, "--publish", ANY_PORT, "--subscribers", 1, "--record", tmp_path / "dive.mcap"
    with (
        Process("run", graph, *network, *sets, "--out", tmp_path / "live", "--no-report") as live,
        zmq.Context() as context,
        context.socket(zmq.SUB) as subscriber,
    ):
        subscriber.rcvtimeo, subscriber.linger = 60_000, 0
        subscriber.subscribe(topic.encode() + b"\0")
        subscriber.connect(live.endpoints[1])
        leadline.play(tmp_path / "log", live.endpoints[0], speed=1000)
        first = msgpack.unpackb(subscriber.recv().partition(b"\0")[2])
        assert live.end() == 0
    assert "heading" in first and first.get("active", True)
    assert (
        cli("replay", graph, tmp_path / "dive.mcap", *sets, "--out", tmp_path / "again", "--no-report").returncode == 0
    )
    assert tables(tmp_path / "live") == tables(tmp_path / "again")
