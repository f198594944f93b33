import contextlib
import csv
import math
import struct
import sys
import tracemalloc

import numpy as np
import pynmeagps
import pytest
import records
from brping import PingParser
from hypothesis import given, settings
from hypothesis import strategies as st
from pymavlink import mavutil
from support import ROOT, SHARED, cli, needs_shared, tables
from trdi_adcp_readers.readers import read_PD0_bytes

import leadline
from leadline import LeadlineError, LogError
from leadline.replay.log import open_log

DATA = SHARED / "data"
GSF = DATA / "gsf/0059_20181102_212138_EX1811_MB_EM302.gsf.mb121"
PYFG = b"VERTEX_SE2 0 A0 0 0 0\n" + b"".join(
    b"VERTEX_SE2 %d A%d 0 0 0\nEDGE_SE2 0 A%d A%d 1 0 0.1 4 0 0 4 0 1\nEDGE_RANGE 0 A%d L0 9 4\n" % (n, n, n - 1, n, n)
    for n in range(1, 9)
)
FILES = {
    "sonar": records.ping_viewer((f"00:00:0{n}.500", records.ping_frame(n)) for n in range(8)),
    "multibeam": records.gsf(8),
    "odometry": PYFG,
    "attitude": records.tlog(records.mavlink("attitude", n, 0, 0, 0.1, 0, 0, 0) for n in range(8)),
    "depth": b"".join(records.pd0([1, 2, 3, 0], 1, n) for n in range(8)),
    "dvl": b"".join(records.waterlinked_json(at=(1_700_000_000 + n) * 10**6) for n in range(8)),
    "fix": records.nmea(*(f"GPRMC,10000{n},A,5310.8,N,00525.7,E,0.0,0.0,010324,,,A" for n in range(8))),
}


def read(path, topic):
    return [message for name, message in open_log(path, None).events() if name == topic]


@pytest.mark.parametrize("topic", FILES)
def test_a_log_is_known_by_its_content(tmp_path, topic):
    (tmp_path / "depth.csv").write_bytes(FILES[topic])
    found = leadline.info(tmp_path / "depth.csv")
    assert (found["topics"][topic]["messages"], found["topics"][topic]["rate"]) == (8, pytest.approx(1))
    assert found["warnings"] == []


@pytest.mark.parametrize("topic", FILES)
def test_a_damaged_record_is_counted_and_the_rest_is_read(tmp_path, topic):
    whole = FILES[topic]
    at = len(whole) * 9 // 16
    (tmp_path / "log").write_bytes(whole[:at] + b"\x01\xee" * 3 + whole[at + 25 :])
    found = leadline.info(tmp_path / "log")
    assert 5 <= found["topics"][topic]["messages"] < 8 and found["counts"]["damaged records"]
    assert found["topics"][topic]["last"] - found["topics"][topic]["first"] == pytest.approx(7)


@pytest.mark.parametrize("topic", FILES)
@settings(max_examples=60)
@given(
    edits=st.lists(
        st.tuples(st.integers(0, 3000), st.integers(0, 40), st.binary(max_size=12) | st.just(b"\xff" * 4)), max_size=6
    )
)
def test_no_damage_gives_anything_but_ordered_messages_or_a_log_error(tmp_path_factory, topic, edits):
    data, path = bytearray(FILES[topic]), tmp_path_factory.getbasetemp() / "fuzzed"
    for at, length, junk in edits:
        at %= len(data) + 1
        data[at : at + length] = junk
    path.write_bytes(data)
    tracemalloc.start()
    with contextlib.suppress(LogError):
        times = [message.t for _, message in open_log(path, None).events()]
        assert times == sorted(times) and len(times) < 50
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6


@pytest.mark.parametrize("encoding", ["utf-16-be", "utf-8"])
def test_ping_viewer_frames_may_span_records_and_stamps_use_any_digits(tmp_path, encoding):
    frame, stamp = records.ping_frame(200), "00:01:02.500"
    if encoding != "utf-8":
        stamp = stamp.translate({48 + digit: 0x6F0 + digit for digit in range(10)})  # Persian
    path = tmp_path / "20240301-100000250.bin"
    path.write_bytes(records.ping_viewer([("00:00:01.000", frame + frame[:50]), (stamp, frame[50:])], encoding))
    assert [beam.t for beam in read(path, "sonar")] == [1709287201.25, 1709287262.75]


def test_gsf_beams_become_angles_and_ranges_and_positions_a_velocity(tmp_path):
    (tmp_path / "a").write_bytes(records.gsf(3))
    ping, dvl = read(tmp_path / "a", "multibeam")[0], read(tmp_path / "a", "dvl")
    np.testing.assert_allclose([ping.ranges, np.tan(ping.angles)], [[50, 30, np.nan], [-0.75, 0, 0.75]])
    assert (dvl[0].valid, dvl[2].forward, dvl[2].starboard) == (False, pytest.approx(1.1107, abs=1e-3), 0)


def test_a_missing_extra_gives_the_install_command(tmp_path, monkeypatch):
    (tmp_path / "a.tlog").write_bytes(FILES["attitude"])
    (tmp_path / "a.bag").write_bytes(b"#ROSBAG V2.0\n")
    for name in [*sys.modules, "rosbags"]:
        if name.startswith(("pymavlink", "rosbags", "serial")):
            monkeypatch.setitem(sys.modules, name, None)
    monkeypatch.setitem(sys.modules, "serial", None)
    for file, package in (("a.tlog", "pymavlink"), ("a.bag", "rosbags")):
        with pytest.raises(LeadlineError, match=f"pip install {package}"):
            leadline.info(tmp_path / file)
    with pytest.raises(LeadlineError, match="pip install pyserial"):
        leadline.Receiver(devices=f"nmea=serial://{tmp_path / 'port'}")


def test_an_unknown_file_is_refused_with_the_formats_that_are_known(tmp_path):
    (tmp_path / "notes").write_bytes(np.random.default_rng(0).bytes(100_000))
    done = cli("info", tmp_path / "notes")
    assert done.returncode == 2 and "PD0" in done.stderr and "mapping file" in done.stderr


@needs_shared
@pytest.mark.parametrize(
    ("file", "counts"),
    [
        ("ping360/sector.bin", {"sonar": 505}),
        ("ping360/20210829-000057895.bin", {"sonar": 151}),
        ("pd0/LA101636.PD0", {"dvl": 264}),
        ("nmea/gofree-merrimac.log", {"fix": 142, "attitude": 1375}),
        ("mavlink/small.tlog", {"attitude": 5245}),
        (GSF, {"multibeam": 50}),
        ("goats/goats_15.pyfg", {"odometry": 472, "range": 786}),
        ("rosbag/static_sonar.bag", {"sonar": 553}),
    ],
)
def test_real_logs_convert_with_their_published_counts(tmp_path, file, counts):
    assert counts.items() <= leadline.convert(DATA / file, tmp_path / "csv").items()
    assert leadline.info(tmp_path / "csv")["topics"] == leadline.info(DATA / file)["topics"]


@needs_shared
def test_real_ping360_frames_agree_with_the_vendors_parser():
    data, theirs, beams = (DATA / "ping360/20210829-000057895.bin").read_bytes(), PingParser(), []
    at = data.index(struct.pack(">ii", 1, 2) + b"\0\0\0\x18") + 8
    while at < len(data):
        size = int.from_bytes(data[at + 28 : at + 32])
        for byte in data[at + 32 : at + 32 + size]:
            if (
                theirs.parse_byte(byte) == PingParser.NEW_MESSAGE
                and theirs.rx_msg.message_id == 2300
                and theirs.rx_msg.data
            ):
                beams.append((theirs.rx_msg.angle, bytes(theirs.rx_msg.data)))
        at += 32 + size
    ours = read(DATA / "ping360/20210829-000057895.bin", "sonar")
    assert [(round(200 + beam.bearing * 200 / math.pi) % 400, beam.echoes.tobytes()) for beam in ours] == beams


@needs_shared
def test_real_pd0_agrees_with_another_parser_and_with_its_own_depths():
    path = DATA / "pd0/LA101636.PD0"
    attitudes, depths, dvl = (read(path, topic) for topic in ("attitude", "depth", "dvl"))
    leader = read_PD0_bytes(bytearray(path.read_bytes()[:446]))["variable_leader"]
    angles = np.degrees([attitudes[0].heading, attitudes[0].pitch, attitudes[0].roll])
    assert angles == pytest.approx([leader[name] / 100 for name in ("heading", "pitch", "roll")])
    locked = [n for n, one in enumerate(dvl) if one.valid]
    sinking = [
        -dvl[n].forward * math.sin(attitudes[n].pitch) + dvl[n].down * math.cos(attitudes[n].pitch) for n in locked
    ]
    sank = np.trapezoid(sinking, [dvl[n].t for n in locked])
    assert len(locked) == 58 and all(dvl[n].forward > 0 for n in locked)
    assert sank == pytest.approx(depths[locked[-1]].depth - depths[locked[0]].depth, rel=0.1)


@needs_shared
def test_real_nmea_and_mavlink_agree_with_other_parsers():
    path = DATA / "nmea/gofree-merrimac.log"
    lines = [
        pynmeagps.NMEAReader.parse(line) for line in path.read_bytes().splitlines(True) if line[3:6] in (b"GGA", b"HDG")
    ]
    places = [(one.lat, one.lon) for one in lines if one.msgID == "GGA"]
    np.testing.assert_allclose([(fix.latitude, fix.longitude) for fix in read(path, "fix")], places, atol=1e-9, rtol=0)
    headings = [(float(one.payload[0]) + float(one.payload[3])) % 360 for one in lines if one.msgID == "HDG"]
    np.testing.assert_allclose(np.degrees([one.heading for one in read(path, "attitude")]), headings)
    theirs, expected = mavutil.mavlink_connection(str(DATA / "mavlink/small.tlog"), dialect="ardupilotmega"), []
    while packet := theirs.recv_match(type="ATTITUDE"):
        expected.append((packet._timestamp, packet.yaw % math.tau, packet.roll, packet.pitch))
    theirs.close()
    ours = [(one.t, one.heading, one.roll, one.pitch) for one in read(DATA / "mavlink/small.tlog", "attitude")]
    np.testing.assert_allclose(ours, expected, atol=1e-6, rtol=0)


@needs_shared
def test_real_gsf_agrees_with_the_reference_library():
    """The figures are what gsflib 3.08 gives for the last ping."""
    ping, fix = read(GSF, "multibeam")[-1], read(GSF, "fix")[0]
    assert (len(ping.ranges), np.isnan(ping.ranges).sum(), fix.latitude, fix.longitude) == (
        432,
        6,
        17.8471517,
        -64.5970738,
    )
    flat = ping.ranges * np.cos(ping.tilts)
    sounding = (
        ping.ranges[216] * math.sin(ping.tilts[216]),
        flat[216] * math.sin(ping.angles[216]),
        flat[216] * math.cos(ping.angles[216]),
    )
    assert sounding == pytest.approx((-12.67, 8.07, 1504.224))


@needs_shared
def test_real_pings_find_themselves_on_their_own_map(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks/studies")
    from real_multibeam import errors

    for miss, rows, _ in errors(GSF, 2):
        assert miss[12:].max() < 25 and rows["converged"][-1]


@needs_shared
def test_a_real_pyfg_is_the_log_that_was_converted_from_it_and_replays_the_same(tmp_path):
    source = DATA / "goats/goats_14.pyfg"
    for topic, field in (("odometry", "turn"), ("odometry", "sigma"), ("range", "range"), ("range", "t")):
        rows = csv.DictReader((SHARED / f"cases/slam-goats14/log/{topic}.csv").read_text().splitlines())
        ours = sorted(getattr(message, field) for message in read(source, topic))
        np.testing.assert_allclose(ours, sorted(float(row[field]) for row in rows), atol=1e-5)
    leadline.convert(source, tmp_path / "csv")
    for name, log in (("a", source), ("b", tmp_path / "csv")):
        leadline.replay("beacon-slam", log, out=tmp_path / name, end=1500, report=False)
    assert tables(tmp_path / "a") == tables(tmp_path / "b")
