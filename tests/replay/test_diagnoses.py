"""From a node's finding to the user: its name, its place in the list, and a remedy that works as printed."""

import json
import math
import re
import shlex
import threading

import pytest
from msgspec.structs import asdict, replace
from reactivex import operators
from support import Flight, cli, eventually, frame, push, write

import leadline
from leadline import Graph, LeadlineError, Operator, Output, Receiver
from leadline.cli.options import settings
from leadline.formats.csv_log import write_csv_log
from leadline.graphs.diagnoses import diagnoses
from leadline.live.announcer import Announcer
from leadline.messages import Attitude, Depth, Diagnosis, Dvl, Fix, Message, Odometry, Tof
from leadline.replay.log import open_log
from leadline.replay.run import _mostly_refused
from leadline.streams.ledger import Finding
from leadline.streams.messages import TOPICS
from leadline.testing import Harness

MARKUP = "<script>[bold]x"


class Finder(Operator):
    code: str
    value: float | None = None

    out = Output(Message, like="message")

    def on_message(self, message: Message) -> None:
        self.diagnose(self.code, "message", self.value, f"Seen {MARKUP}.")
        self.out.emit(message)


class Relay(Operator):
    out = Output(Dvl)

    def on_attitude(self, attitude: Attitude) -> None:
        pass

    def on_dvl(self, dvl: Dvl) -> None:
        self.out.emit(dvl)


def with_inputs(graph):
    for name, kind in TOPICS.items():
        graph.input(name, kind, optional=True)
    return graph


def finding(code, value, topic):
    return with_inputs(Graph()).add("find", Finder(code=code, value=value), topic)


def prescribed(result):
    """The words in backquotes, as a shell and the command line take them."""
    words = shlex.split(re.fullmatch(r".*`(.*)`", result.diagnoses[0]["text"])[1])
    options = list(zip(words[::2], words[1::2], strict=True))
    return {
        "params": settings([value for flag, value in options if flag == "--set"]),
        "corrections": [value for flag, value in options if flag == "--correct"],
    }


def admitted(log, corrections=()):
    events = []
    graph = with_inputs(Graph())
    for name in TOPICS:
        graph.add(f"tap_{name}", lambda source, name=name: _tapped(source, name, events), name)
    leadline.replay(graph, log, corrections=corrections)
    return events


def _tapped(source, name, events):
    return source.pipe(operators.do_action(lambda message: events.append((name, message))))


def assert_same(events, expected):
    assert [event[1].t for event in events] == sorted(event[1].t for event in events)
    for topic in TOPICS:
        found, wanted = ([asdict(m) for name, m in one if name == topic] for one in (events, expected))
        assert found == [pytest.approx(fields, abs=2e-4) for fields in wanted]


@pytest.fixture(scope="module")
def dive():
    events = Flight("lbl", duration=40).events
    events += [("odometry", Odometry(t, 1.0, 0.1, 0.02)) for t in (1.0, 2.0)] + [("fix", Fix(3.0, 1.0, 2.0))]
    return sorted(events, key=lambda event: event[1].t)


def turned(dvl, yaw):
    seen = complex(dvl.forward, dvl.starboard) * complex(math.cos(yaw), -math.sin(yaw))
    return replace(dvl, forward=seen.real, starboard=seen.imag)


def enu(m):
    if isinstance(m, Dvl):
        return replace(m, starboard=-m.starboard, down=-m.down)
    return replace(m, heading=math.pi / 2 - m.heading, pitch=-m.pitch, turn_rate=m.turn_rate and -m.turn_rate)


FAULTS = [
    ("clock_offset", -14.25, ["range"], lambda m: replace(m, t=m.t + 14.25)),
    ("clock_offset", 2.5, ["fix"], lambda m: replace(m, t=m.t - 2.5)),
    ("heading_offset", -0.3, ["attitude"], lambda m: replace(m, heading=m.heading + 0.3)),
    ("mounting", math.pi / 4, ["dvl"], lambda m: turned(m, math.pi / 4)),
    ("axes", None, ["attitude", "dvl"], enu),
    (
        "speed_scale",
        2,
        ["dvl"],
        lambda m: replace(m, forward=m.forward / 2, starboard=m.starboard / 2, down=m.down / 2),
    ),
    ("speed_scale", 0.5, ["odometry"], lambda m: replace(m, forward=m.forward * 2, starboard=m.starboard * 2)),
    ("range_offset", -30, ["range"], lambda m: replace(m, range=m.range + 30)),
    ("depth_offset", 1.25, ["depth"], lambda m: replace(m, depth=m.depth - 1.25)),
]


@pytest.mark.parametrize(("code", "value", "topics", "spoil"), FAULTS)
def test_the_remedy_restores_the_log(code, value, topics, spoil, dive, tmp_path):
    spoilt = [(topic, spoil(message) if topic in topics else message) for topic, message in dive]
    write_csv_log(spoilt, {topic: tmp_path / "log" / f"{topic}.csv" for topic in TOPICS})
    result = leadline.replay(finding(code, value, topics[0]), tmp_path / "log")
    assert [(one["code"], one["about"], one["value"]) for one in result.diagnoses] == [(code, topics[0], value)]
    lines = prescribed(result)["corrections"]
    assert_same(admitted(tmp_path / "log", lines), dive)
    mapping = write(tmp_path / "m.yaml", f"leadline_mapping: 1\nsources: [{{file: log}}]\ncorrections: {lines}\n")
    assert_same(list(open_log(mapping, None).events()), dive)


def test_a_remedy_adds_to_what_a_mapping_already_does(tmp_path):
    write(tmp_path / "depth.csv", "t,depth\n10,5\n")
    text = "leadline_mapping: 1\nsources: [{file: depth.csv, clock_offset: 3}]\ncorrections: [depth.clock_offset=2]\n"
    result = leadline.replay(finding("clock_offset", -1, "depth"), mapping := write(tmp_path / "m.yaml", text))
    assert admitted(mapping, prescribed(result)["corrections"]) == [("depth", Depth(14, 5))]


@pytest.mark.parametrize("turnaround", [None, 0.05, {"a b": 0.05, "7": 0.02}])
@pytest.mark.parametrize("offset", [-37.0, 3.7])
def test_a_range_offset_of_travel_times_is_mended_by_the_turnaround(turnaround, offset):
    graph = with_inputs(Graph()).add(
        "ranges",
        "travel_time",
        {"range": "range", "tof": "tof"},
        params={"sound_speed": 1480, "turnaround": turnaround},
    )
    graph.add("find", Finder(code="range_offset", value=offset), "ranges.out").output("out", "find.out")
    log = [("tof", Tof(1.0, "a b", 0.3)), ("tof", Tof(2.0, "7", 0.4))]
    result = leadline.replay(graph, log)
    assert result.diagnoses[0]["about"] == "tof"
    mended = leadline.replay(graph, log, **prescribed(result))
    assert mended["out"]["range"] == pytest.approx(result["out"]["range"] + offset, abs=1e-3)


def test_a_dvl_that_is_mounted_upside_down_is_turned_after_its_mounting():
    graph = with_inputs(Graph()).add("mount", "mounting", {"message": "dvl"}, params={"rotation": [math.pi, 0, 0.2]})
    graph.add("relay", Relay, {"dvl": "mount.out", "attitude": "attitude"})
    graph.add("find", Finder(code="mounting", value=0.5), "relay.out").output("out", "find.out")
    result = leadline.replay(graph, log := [("attitude", Attitude(0, 0)), ("dvl", Dvl(0, 1, 0, 0))])
    assert result.diagnoses[0]["about"] == "dvl"
    (row,) = leadline.replay(graph, log, **prescribed(result))["out"]
    assert math.atan2(row["starboard"], row["forward"]) == pytest.approx(0.7)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("depth", "TOPIC.WHAT=VALUE"),
        ("dpeth.depth_offset=1", "did you mean 'depth'"),
        ("depth.yaw=1", "Depth has no correction 'yaw'"),
        ("depth.depth_offset=nan", "at most"),
        ("attitude.heading_offset=12", "radians"),
        ("attitude.axes=NWU", "ENU"),
    ],
)
def test_a_wrong_correction_is_refused(line, words):
    with pytest.raises(LeadlineError, match=words):
        admitted([("depth", Depth(0, 1))], [line])


def traced(graph, findings, silent=(), **params):
    found = {node: [Finding(code, port, 1.0, "Seen.") for code, port in own] for node, own in findings.items()}
    return diagnoses(Graph.load(graph)._plan(params), found, lambda source: int(str(source) not in silent))


def test_findings_are_named_after_inputs_once_each_and_causes_come_first():
    found = {
        "track": [("frozen", "attitude")],
        "filter": [("mine", "depth.depth"), ("outliers", "gps.fix"), ("misfit", "seabed.fix")],
    }
    found["filter"] += [("frozen", "compass.attitude"), ("beacon_misplaced", "a.b"), ("axes", "compass.attitude")]
    assert [(one["code"], one["about"]) for one in traced("fused-nav", found)] == [
        ("axes", "attitude"),
        ("frozen", "attitude"),
        ("beacon_misplaced", "a.b"),
        ("outliers", "fix"),
        ("misfit", "terrain.fixes"),
        ("mine", "depth"),
    ]


def test_an_inner_filter_is_traced_through_its_node_and_through_includes(tmp_path):
    beacons = str(write(tmp_path / "beacons.csv", "beacon,north,east\na,0,0\n"))
    found = [("range_offset", "range.range"), ("speed_scale", "odometry.odometry")]
    speed, offset = traced("beacon-tracking", {"filter": found}, ("range", "odometry"), beacons=beacons, turnaround=0.5)
    assert (speed["about"], offset["about"]) == ("dvl", "tof")
    assert offset["text"].endswith("`--set turnaround=0.4986667`")
    outer = "leadline: 1\ninputs: {lbl: Range, wheels: Odometry}\n"
    outer += "nodes: {nav: {use: beacon-slam, in: {range: lbl, odometry: wheels}}}\n"
    (one,) = traced(write(tmp_path / "outer.yaml", outer), {"nav.filter": [("clock_offset", "beacon_ranges.range")]})
    assert one["text"].endswith("`--correct lbl.clock_offset=1`")


def test_diagnoses_lead_the_summary_and_the_report_as_text(tmp_path):
    write(tmp_path / "log/depth.csv", "t,depth\n1,5\n")
    write(
        tmp_path / "find.py",
        f"""
        from leadline import Operator
        from leadline.messages import Depth

        class Find(Operator):
            def on_depth(self, depth: Depth) -> None:
                self.diagnose("depth_offset", "depth", 7 - depth.depth, "{MARKUP}." * (depth.depth != 7))
        """,
    )
    write(tmp_path / "g.yaml", "leadline: 1\ninputs: {depth: Depth}\nnodes: {a: {use: find.py:Find, in: depth}}\n")
    shown = cli("replay", "g.yaml", "log", cwd=tmp_path).stdout
    assert shown.index("depth_offset of 'depth'") < shown.index(MARKUP) < shown.index("rejected")
    page = (tmp_path / "run/report.html").read_text()
    assert MARKUP not in page
    assert "<code>--correct depth.depth_offset=2</code>" in page
    assert cli("replay", "g.yaml", "log", *shlex.split(shown.split("`")[1]), cwd=tmp_path).returncode == 0
    assert json.loads((tmp_path / "run/summary.json").read_text())["diagnoses"] == []


def test_a_harness_gives_the_diagnoses():
    (found,) = Harness(Finder(code="frozen", value=3)).send(Depth(0, 1)).diagnoses
    assert found == {"code": "frozen", "about": "message", "value": 3, "text": f"Seen {MARKUP}."}


def test_only_news_is_announced():
    told = []
    announcer = Announcer(lambda topic, one: told.append((one.t, one.value, one.text)), None)
    for t, value in enumerate([10.0, 10.5, 13.0, None, None]):
        announcer.update(t, [{"code": "clock_offset", "about": "fix", "value": value, "text": "x"}] if value else [])
    assert told == [(0, 10.0, "x"), (2, 13.0, "x"), (3, None, "")]


def test_a_live_run_is_corrected_and_publishes_its_diagnoses():
    stop, bound, said, heard = threading.Event(), {}, [], []
    options = {"listen": "tcp://127.0.0.1:*", "publish": "tcp://127.0.0.1:*", "corrections": "depth.clock_offset=2"}
    options |= {"stop": stop, "on_ready": bound.update, "on_warning": said.append}
    thread = threading.Thread(target=leadline.run, args=[finding("depth_offset", 1.5, "depth")], kwargs=options)
    thread.start()
    try:
        with Receiver(subscribe=eventually(lambda: bound)["publish"]) as receiver:
            push(bound["listen"][0], [frame("depth", t=5.0, depth=1.0)])
            eventually(lambda: heard.extend(receiver.poll(0.05)) or heard)
    finally:
        stop.set()
        thread.join()
    text = f"Seen {MARKUP}. To mend it, add `--correct depth.depth_offset=1.5`"
    assert heard == [("diagnoses", Diagnosis(7.0, "depth_offset", "depth", 1.5, text))]
    assert said == [f"diagnosis depth_offset of 'depth': {text}"]


def test_a_run_in_which_nothing_reaches_a_filter_fails(tmp_path):
    write(tmp_path / "log/range.csv", "t,beacon,range\n")
    done = cli("replay", "range-only-slam", "log", "--no-report", cwd=tmp_path)
    assert (done.returncode, "no message reached the filter 'solve'" in done.stderr) == (2, True)
    assert json.loads((tmp_path / "run/summary.json").read_text())["status"] == "failed"
    with pytest.raises(LeadlineError, match="nothing came out of node 'ranges'"):
        leadline.replay("range-only-slam", [("tof", Tof(0, "a", 0.1))], params={"turnaround": 1})
    assert leadline.replay(finding("frozen", 1, "range"), []).summary["status"] == "ok"


@pytest.mark.parametrize(
    ("inputs", "counts", "named"),
    [
        ({"depth": 100, "range": 110, "trusted": 9}, {"rejected": 90}, ["range"]),
        ({"depth": 100, "range": 1000}, {"rejected": 90}, []),
        ({"fix2.fix": 100, "fix.fix": 1000}, {"fix.rejected": 90}, []),
        ({"attitude": 200, "dvl": 100}, {"rejected": 100, "copies": 100}, []),
        ({"pose": 100, "smoothing": 500}, {"rejected": 90}, []),
        ({"range": 100, "pose": 100}, {"late": 90}, []),
    ],
)
def test_refusals_are_not_blamed_on_another_input(inputs, counts, named):
    assert re.findall("'(.*?)'", " ".join(_mostly_refused({"inputs": inputs, "counts": counts}))) == named
