"""Live runs, as separate processes on loopback."""

import json
import random
import resource
import signal
import subprocess
import sys

import msgpack
import pytest
import zmq
from support import (
    COMMAND,
    ROOT,
    SHARED,
    Process,
    cli,
    csv_frames,
    eventually,
    frame,
    free_endpoint,
    needs_shared,
    push,
    tables,
    write,
)

import leadline
import leadline.messages
from leadline.graphs.registry import bundled_graphs

ANY_PORT = "tcp://127.0.0.1:*"
RELAY = "leadline: 1\ninputs: {depth: Depth}\noutputs: {out: depth}\n"


def running(graph, out, *more, **options):
    return Process("run", graph, "--listen", ANY_PORT, "--out", out, "--no-report", *more, **options)


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def recorded(path):
    return sum(topic["messages"] for topic in leadline.info(path)["topics"].values())


@pytest.mark.parametrize(
    "case",
    [
        "room",
        pytest.param("slam-plaza2", marks=needs_shared),
        pytest.param("slam-lbl", marks=needs_shared),
        pytest.param("slam-goats15", marks=needs_shared),
    ],
)
def test_a_plain_client_gives_the_replays_files(case, room, tmp_path):
    log = room / "log" if case == "room" else SHARED / "cases" / case / "log"
    with running("beacon-slam", tmp_path / "live") as live:
        push(live.endpoints[0], [frame(topic, **row) for topic, row in csv_frames(log)])
        assert live.end(signal.SIGTERM) == 0, live.stderr
    leadline.replay("beacon-slam", log, out=tmp_path / "replay", report=False)
    assert tables(tmp_path / "live") == tables(tmp_path / "replay")


def test_a_messy_dive_replays_exactly_from_its_recording(room, tmp_path):
    dice, rows = random.Random(1), csv_frames(room / "log")
    halves = []
    for half in (rows[: len(rows) // 2], rows[len(rows) // 2 :]):  # the sender restarts, and counts from 0 again
        numbered = [(row["t"], frame(topic, **row, source="auv", seq=seq)) for seq, (topic, row) in enumerate(half)]
        numbered = [one for one in numbered if dice.random() > 0.01] + dice.sample(numbered, 20)
        delays = [3.0 if dice.random() < 0.02 else dice.uniform(0, 0.2) for _ in numbered]
        halves.append(
            [one for _, one in sorted((t + delay, one) for (t, one), delay in zip(numbered, delays, strict=True))]
        )
    halves[0][300:300] = [b"noise", frame("range", t=4e9, beacon="A", range=1.0)]
    halves[1][:0] = [frame("range", t=t, beacon="A", range=1.0) for t in (0.0, 20.0)]
    with running(
        "beacon-slam", tmp_path / "live", "--record", tmp_path / "dive.mcap", "--set", "reject.window=20"
    ) as live:
        push(live.endpoints[0], halves[0])
        eventually(lambda: recorded(tmp_path / "dive.mcap") > 0.45 * len(rows))
        push(live.endpoints[0], halves[1])
        assert live.end() == 0, live.stderr
    done = cli("replay", "beacon-slam", tmp_path / "dive.mcap", "--out", tmp_path / "again", "--no-report")
    assert tables(tmp_path / "live") == tables(tmp_path / "again")
    assert "may differ" not in done.stderr
    counts = summary(tmp_path / "live")
    assert counts["inputs"]["range"]["late"] == 1 <= counts["inputs"]["range"]["out of order"]
    assert counts["feed"]["duplicates"] > 10
    assert counts["feed"]["missing from auv"] > 0
    assert counts["outputs"]["beacons"] == 4
    for words in ("far-future stamp", "zero stamp", "restarted", "malformed"):
        assert words in live.stderr
    changed = cli(
        "replay",
        "beacon-slam",
        tmp_path / "dive.mcap",
        "--out",
        tmp_path / "again",
        "--set",
        "reject.window=9",
        "--no-report",
    )
    assert "'reject.window' was 20" in changed.stderr
    assert "--set reject.window=20" in cli("info", tmp_path / "dive.mcap").stdout


def test_a_dive_that_begins_on_a_false_clock_replays_exactly(room, tmp_path):
    with running("beacon-slam", tmp_path / "live", "--record", tmp_path / "a.mcap") as live:
        push(live.endpoints[0], [frame("odometry", t=1e10, forward=0, starboard=0, turn=0)])
        eventually(lambda: recorded(tmp_path / "a.mcap"))
        assert cli("play", room / "log", "--to", live.endpoints[0]).returncode == 0
        assert live.end() == 0
    assert (
        len(leadline.replay("beacon-slam", tmp_path / "a.mcap", out=tmp_path / "again", report=False)["beacons"]) == 4
    )
    assert tables(tmp_path / "live") == tables(tmp_path / "again")


def test_after_kill_9_the_recording_replays_with_a_warning(tmp_path):
    with running("beacon-slam", tmp_path / "live", "--record", tmp_path / "a.mcap") as live:
        subprocess.run([sys.executable, ROOT / "examples/sender.py", live.endpoints[0]], check=True, timeout=60)
        eventually(lambda: recorded(tmp_path / "a.mcap") == 100)
        live.end(signal.SIGKILL)
    result = leadline.replay("beacon-slam", tmp_path / "a.mcap", out=tmp_path / "live", report=False)
    assert len(result["trajectory"]) == 100
    assert "was not closed" in result.warnings[0]
    again = cli("run", "beacon-slam", "--listen", ANY_PORT, "--out", tmp_path / "live", "--record", tmp_path / "a.mcap")
    assert (again.returncode, "never overwritten" in again.stderr) == (2, True)


def test_a_full_disk_stops_the_files_loudly_and_not_the_navigation(tmp_path):
    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    graph = write(tmp_path / "g.yaml", RELAY)
    more = "--record", tmp_path / "a.mcap", "--publish", ANY_PORT
    with running(graph, tmp_path / "out", *more, preexec_fn=small_disk) as live, zmq.Context() as context:
        with context.socket(zmq.SUB) as subscriber:
            subscriber.rcvtimeo = 30_000
            subscriber.subscribe(b"out\0")
            subscriber.connect(live.endpoints[1])
            for start in (0, 5000):
                push(live.endpoints[0], [frame("depth", t=t / 7, depth=t / 9) for t in range(start, start + 5000)])
                heard = [msgpack.unpackb(subscriber.recv()[4:])["seq"] for _ in range(5000)]
                assert heard == list(range(start, start + 5000))
        assert live.end() == 1
    assert "RECORDING STOPPED" in live.stderr
    assert "OUTPUT FILES STOPPED" in live.stderr
    assert "Traceback" not in live.stderr


@pytest.mark.parametrize("policy", ["block", "drop-oldest", "keep-latest"])
def test_under_overload_every_message_is_run_or_counted(tmp_path, policy):
    write(
        tmp_path / "ops.py",
        "import time\nfrom reactivex import operators\nslow = operators.do_action(lambda _: time.sleep(0.0005))",
    )
    graph = write(
        tmp_path / "g.yaml", RELAY.replace("out: depth", "out: slow") + "nodes: {slow: {use: 'ops.py:slow', in: depth}}"
    )
    with running(graph, tmp_path / "out", "--overflow", policy, "--queue", 50) as live:
        push(live.endpoints[0], [frame("depth", t=float(t), depth=1.0) for t in range(3000)])
        assert live.end() == 0
    counts = summary(tmp_path / "out")["inputs"]["depth"]
    assert counts["admitted"] + counts["dropped"] == 3000
    assert (counts["dropped"] == 0) == (policy == "block")
    assert (tmp_path / "out/out.csv").read_text().endswith("2999.0,1.0,\n")


def test_play_record_and_echo_around_a_run_started_in_any_order(room, tmp_path):
    listen, publish = free_endpoint(), free_endpoint()
    with (
        Process("record", tmp_path / "outputs.mcap", "--subscribe", publish, "--max-delay", 3600) as recorder,
        Process("echo", publish, "--topic", "beacons", "--count", 4) as echo,
        subprocess.Popen([*COMMAND, "play", room / "log", "--to", listen], stdout=subprocess.DEVNULL) as player,
        Process(
            "run",
            "beacon-slam",
            "--listen",
            listen,
            "--publish",
            publish,
            "--subscribers",
            2,
            "--out",
            tmp_path / "out",
        ) as live,
    ):
        assert player.wait(60) == live.end() == echo.end(None) == recorder.end() == 0
    assert [json.loads(line)["beacon"] for line in echo.stdout.splitlines()] == list("ABCD")
    leadline.convert(tmp_path / "outputs.mcap", tmp_path / "heard")
    assert tables(tmp_path / "heard")["trajectory.csv"] == tables(tmp_path / "out")["trajectory.csv"]
    assert (tmp_path / "out/report.html").exists()


def test_a_run_subscribes_to_a_publisher(tmp_path):
    with leadline.Publisher(ANY_PORT) as publisher:
        publisher.send("depth", leadline.messages.Depth(1.0, 2.0))
        with Process(
            "run", write(tmp_path / "g.yaml", RELAY), "--subscribe", publisher.endpoint, "--out", tmp_path / "o"
        ) as live:
            eventually(lambda: (tmp_path / "o/out.csv").read_text().endswith("1.0,2.0,\n"))
            assert live.end() == 0


def run_split(graph, hosts, log, tmp_path):
    first = running(graph, tmp_path / hosts[0], "--host", hosts[0])
    with first:
        leadline.play(log, first.endpoints[0])
        others = [Process("run", graph, "--host", host, "--out", tmp_path / host) for host in hosts[1:]]
        try:
            assert [first.end(), *(other.end(None) for other in others)] == [0] * len(hosts)
        finally:
            for other in others:
                other.__exit__()
    leadline.replay(graph, log, out=tmp_path / "whole", report=False)
    assert tables(tmp_path / hosts[-1]) == tables(tmp_path / "whole")


def test_a_graph_split_over_three_processes_equals_one(room, tmp_path):
    text = bundled_graphs()["beacon-slam"].read_text()
    text = text.replace("use: ekf", "use: ekf\n    host: buoy").replace(
        "use: smoother", "use: smoother\n    host: ship"
    )
    graph = write(
        tmp_path / "g.yaml", text + f"hosts: {{auv: null, buoy: '{free_endpoint()}', ship: '{free_endpoint()}'}}\n"
    )
    run_split(graph, ["auv", "buoy", "ship"], room / "log", tmp_path)
    assert list(summary(tmp_path / "buoy")["nodes"]) == ["filter"]


def test_loops_on_both_sides_of_a_cut_and_nested_messages_keep_their_order(tmp_path):
    operators = """
        from leadline import Operator, Output
        from leadline.messages import Depth

        class Halve(Operator):
            out = Output(Depth)

            def start(self):
                self.seen = []

            def on_depth(self, message: Depth):
                self.seen.append(message)

            def settle(self):
                total, t, self.seen = sum(m.depth for m in self.seen), self.seen[-1].t, []
                if total > 1:
                    self.out.emit(Depth(t, total / 3))
    """
    write(tmp_path / "ops.py", operators)
    text = f"""
        leadline: 1
        hosts: {{near: null, far: '{free_endpoint()}'}}
        inputs: {{depth: Depth}}
        nodes:
          a: {{use: 'ops.py:Halve', in: [depth, {{from: a, feedback: true}}]}}
          windows: {{use: time_window, with: {{duration: 2}}, in: a}}
          b: {{use: 'ops.py:Halve', in: [a, {{from: b, feedback: true}}], host: far}}
        outputs: {{b: b, windows: windows}}
    """
    write(tmp_path / "log/depth.csv", "t,depth\n" + "".join(f"{t},{10**t}\n" for t in range(5)))
    run_split(write(tmp_path / "g.yaml", text), ["near", "far"], tmp_path / "log", tmp_path)


def test_a_host_that_comes_back_keeps_its_earlier_files_and_says_what_it_missed(tmp_path):
    graph = write(tmp_path / "g.yaml", RELAY + f"hosts: {{near: null, far: '{free_endpoint()}'}}\n")
    with running(graph, tmp_path / "near", "--host", "near") as near:
        for t in (1.0, 2.0):
            with Process("run", graph, "--host", "far", "--out", tmp_path / "far", "--no-report") as far:
                push(near.endpoints[0], [frame("depth", t=t, depth=5.0)])
                eventually(lambda t=t: f"{t},5.0" in (tmp_path / "far/out.csv").read_text())
    assert "joined late" in far.stderr
    assert "1.0,5.0" in (tmp_path / "far/earlier-1/out.csv").read_text()


def test_play_with_the_wrong_key_ends_with_the_reason(room, tmp_path):
    leadline.keygen(tmp_path / "k")
    with leadline.Receiver(
        ANY_PORT, security=leadline.Security(key=tmp_path / "k.key_secret", allow=tmp_path)
    ) as receiver:
        done = cli("play", room / "log", "--to", receiver.endpoints[0])
    assert (done.returncode, "check the keys" in done.stderr) == (2, True)


def test_kernels_are_warm_when_it_says_ready():
    script = """
import threading, leadline
from leadline.navigation.beacons import voting
from leadline.navigation.estimators import envelope
stop = threading.Event()
def ready(endpoints):
    print(all("compiled" in vars(kernel) for kernel in (voting._accumulate, envelope.factorise)))
    stop.set()
leadline.run("beacon-slam", listen="127.0.0.1:*", stop=stop, on_ready=ready)
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "True\n"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("run beacon-slam", "--listen"),
        ("run beacon-slam --listen udp://5", "is no endpoint"),
        ("run beacon-slam --listen tcp://0.0.0.0:5555", "--insecure"),
        ("run beacon-slam --listen 127.0.0.1:* --overflow drop", "drop-oldest"),
        ("run beacon-slam --listen 127.0.0.1:* --max-delay -1", "from 0 to 3600"),
        ("run beacon-slam --listen 127.0.0.1:* --key nokey --allow nokey", "cannot read the key"),
        ("run beacon-slam --host auv", "has no host"),
        ("info nothing.mcap", "there is no log"),
    ],
)
def test_mistakes_exit_2_and_write_nothing(tmp_path, arguments, words):
    done = cli(*arguments.split(), cwd=tmp_path)
    assert (done.returncode, list(tmp_path.iterdir())) == (2, [])
    assert words in done.stderr
