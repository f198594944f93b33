"""A run that is killed in mid-dive, and carried on from its recording."""

import json
import signal

import msgpack
import pytest
import zmq
from support import SHARED, Process, cli, csv_frames, eventually, frame, needs_shared, push, tables, write

import leadline

RELAY = "leadline: 1\ninputs: {depth: Depth}\noutputs: {out: depth}\n"


def running(graph, out, *more):
    return Process("run", graph, "--listen", "127.0.0.1:*", "--out", out, "--no-report", *more)


def crash_after(live, frames, recording):
    push(live.endpoints[0], frames)
    last = msgpack.unpackb(frames[-1].partition(b"\0")[2])["t"]
    eventually(lambda: max((m.t for _, m in events_of(recording)), default=None) == last)
    live.end(signal.SIGKILL)


def events_of(recording):
    found = []
    leadline.read_log(recording).subscribe(found.append, lambda error: None)
    return found


def depths(times):
    return [frame("depth", t=float(t), depth=t / 2) for t in times]


@pytest.mark.parametrize("case", ["room", pytest.param("slam-plaza2", marks=needs_shared)])
def test_a_resumed_run_writes_the_files_of_an_unbroken_one(case, room, tmp_path):
    log = room / "log" if case == "room" else SHARED / "cases" / case / "log"
    rows = csv_frames(log)
    half = next(n for n in range(len(rows) // 2, len(rows)) if rows[n][1]["t"] > rows[n - 1][1]["t"])
    frames, first, second = [frame(topic, **row) for topic, row in rows], tmp_path / "a.mcap", tmp_path / "b.mcap"
    with running("beacon-slam", tmp_path / "run", "--record", first) as live:
        crash_after(live, frames[:half], first)
    with running("beacon-slam", tmp_path / "run", "--resume", first, "--record", second) as live:
        push(live.endpoints[0], frames[half - 20 :])  # while it catches up, and with some that it has had
        assert live.end() == 0, live.stderr
    leadline.replay("beacon-slam", log, out=tmp_path / "unbroken", report=False)
    assert tables(tmp_path / "run") == tables(tmp_path / "unbroken")
    assert json.loads((tmp_path / "run/summary.json").read_text())["feed"]["already in the recording"] == 20
    for given in ([second], [second, first]):
        leadline.replay("beacon-slam", given, out=tmp_path / "chain", report=False)
        assert tables(tmp_path / "chain") == tables(tmp_path / "unbroken")


def test_old_outputs_are_not_sent_again(tmp_path):
    graph = write(tmp_path / "g.yaml", RELAY)
    with running(graph, tmp_path / "run", "--record", tmp_path / "a.mcap") as live:
        crash_after(live, depths(range(1, 50)), tmp_path / "a.mcap")
    more = "--resume", tmp_path / "a.mcap", "--publish", "127.0.0.1:*"
    with running(graph, tmp_path / "run", *more) as live, zmq.Context() as context, context.socket(zmq.SUB) as peer:
        peer.rcvtimeo = 30_000
        peer.subscribe(b"out\0")
        peer.connect(live.endpoints[1])
        push(live.endpoints[0], depths([50]))
        assert msgpack.unpackb(peer.recv()[4:])["t"] == 50
        assert live.end() == 0
    assert len(tables(tmp_path / "run")["out.csv"].splitlines()) == 51


def test_one_command_line_serves_the_start_every_restart_and_the_next_dive(tmp_path):
    graph, parts = write(tmp_path / "g.yaml", RELAY), tmp_path / "parts"
    parts.mkdir()
    command = graph, tmp_path / "run", "--record", parts, "--resume", parts
    for number in (1, 2):
        with running(*command) as live:
            crash_after(live, depths(range(10 * number, 10 * number + 10)), parts / f"part-000{number}.mcap")
    for times, rows in ((range(30, 40), 30), (range(5, 8), 3)):  # a dive that was ended in order is not resumed
        with running(*command) as live:
            push(live.endpoints[0], depths(times))
            assert live.end() == 0
        assert len(tables(tmp_path / "run")["out.csv"].splitlines()) == 1 + rows
    assert len(leadline.replay(graph, parts / "part-0003.mcap")["out"]) == 30
    (parts / "part-0001.mcap").unlink()
    assert "part-0001.mcap" in leadline.replay(graph, parts / "part-0003.mcap").warnings[-1]
    refused = cli("run", graph, "--listen", "127.0.0.1:*", "--resume", parts / "part-0003.mcap", cwd=tmp_path)
    assert (refused.returncode, "put it back" in refused.stderr) == (2, True)


def test_only_a_run_s_own_recording_can_be_resumed(room, tmp_path):
    leadline.convert(room / "log", tmp_path / "a.mcap")
    for earlier, words in (("a.mcap", "no recording of a run"), ("b.mcap", "no recording or folder")):
        done = cli("run", "beacon-slam", "--listen", "127.0.0.1:*", "--resume", earlier, cwd=tmp_path)
        assert (done.returncode, words in done.stderr) == (2, True)
