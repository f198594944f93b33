"""ArduSub's telemetry and its own logs, from files and live."""

import math

import pytest
import records
from records import mavlink
from support import write

from leadline.devices.mavlink import Mavlink
from leadline.replay.log import open_log
from leadline.streams.ledger import Ledger

BOAT, SUBMARINE = 11, 12


def by_topic(events):
    found = {}
    for topic, message in events:
        found.setdefault(topic, []).append(message)
    return found


@pytest.fixture(params=["file", "live"])
def heard(request, tmp_path):
    def read(packets):
        if request.param == "file":
            (tmp_path / "a.tlog").write_bytes(records.tlog(packets, step=0.1))
            return by_topic(open_log(tmp_path / "a.tlog", None).events())
        parser = Mavlink(Ledger(""))
        return by_topic([event for n, packet in enumerate(packets) for event in parser.feed(packet, n / 10)])

    return read


def barometers(*hectopascals):
    return [
        mavlink(f"scaled_pressure{n or ''}", 0, value, 0, 0) for n, value in zip((0, 2, 3), hectopascals, strict=False)
    ]


def autopilot(depth):
    return [mavlink("global_position_int", 0, 0, 0, 0, round(-1000 * depth), 0, 0, 0, 0)]


@pytest.mark.parametrize(
    ("cycle", "depth"),
    [
        (barometers(995, 996, 2973) + autopilot(19.5), 19.5),
        (barometers(995, 1032.9) + autopilot(0.007), 0.007),
        (barometers(995, 996, 1013.25 + 50.26), 0.5),
        (barometers(995, 2018.43, 996), 10),
        (barometers(995, 2018.43) + autopilot(0), 10),  # its filter has not started
    ],
)
def test_depth_is_the_autopilot_s_or_else_the_wet_barometer_s(heard, cycle, depth):
    assert [one.depth for one in heard(cycle * 20)["depth"]] == pytest.approx([depth] * 20, abs=1e-3)


def vehicle(system, kind, heading):
    return [
        mavlink("heartbeat", kind, 3, 0, 0, 4, system=system),
        mavlink("attitude", 0, 0, 0, heading, 0, 0, 0, system=system),
    ]


def test_the_submarine_is_read_though_a_boat_speaks_first(heard, request, tmp_path):
    boat = [*vehicle(2, BOAT, 3.0), mavlink("gps_raw_int", 0, 3, 1, 1, 0, 90, 0, 0, 0, 9, system=2)]
    found = heard(boat + (boat + vehicle(1, SUBMARINE, 1.0)) * 10)
    assert [one.heading for one in found["attitude"]][-10:] == [1] * 10
    if request.node.callspec.id == "file":
        assert (list(found), len(found["attitude"])) == (["attitude"], 10)
        mapping = write(tmp_path / "m.yaml", "leadline_mapping: 1\nsources: [{file: a.tlog, with: {system: 2}}]")
        assert len(by_topic(open_log(mapping, None).events())["fix"]) == 11


def test_a_range_finder_that_looks_down_gives_soundings_once(heard):
    def ranging(centimetres, orientation, component):
        return mavlink("distance_sensor", 0, 20, 5000, centimetres, 1, 0, orientation, 0, component=component)

    cycle = [ranging(750, 25, 192), ranging(750, 25, 1), ranging(300, 0, 192), ranging(5000, 25, 192)]
    pings = heard([*cycle * 3, ranging(900, 39, 192)])["multibeam"]
    assert [(one.ranges[0], one.angles[0], one.tilts[0]) for one in pings] == [
        *[(7.5, 0, 0)] * 3,
        (9, 0, pytest.approx(math.pi / 4)),
    ]


@pytest.mark.parametrize("damage", [b"", b"\xa3\x95\x80\x01\x00" + bytes(100)])
def test_a_dataflash_log_is_dated_by_its_gps(tmp_path, damage):
    def rows(second):
        us = second * 10**6
        yield "ATT", "QccC", "TimeUS,Roll,Pitch,Yaw", us, 100, -200, 21391
        yield "BARO", "QBf", "TimeUS,I,Alt", us, 0, 9.0
        yield "BARO", "QBf", "TimeUS,I,Alt", us, 1, -2.5
        yield "CTUN", "Qf", "TimeUS,BAlt", us, -2.5
        yield "GPS", "QBIHcLL", "TimeUS,Status,GMS,GWk,HDop,Lat,Lng", us, 3, 1000 * second, 2300, 150, 42 * 10**7, 0
        yield "VISO", "Qfffff", "TimeUS,dt,PosDX,PosDY,PosDZ,conf", us, 0.25, 0.25, 0, 0, 100
        yield "RFND", "QCBB", "TimeUS,Dist,Stat,Orient", us, 750, 4, 25

    primary = "PARM", "QNf", "TimeUS,Name,Value", 0, b"BARO_PRIMARY", 1
    (tmp_path / "1.BIN").write_bytes(
        records.dataflash([primary, *rows(5)]) + damage + records.dataflash([primary, *rows(6)])
    )
    found = by_topic((log := open_log(tmp_path / "1.BIN", None)).events())
    assert ({len(rows) for rows in found.values()}, log.ledger.counts["damaged records"]) == ({2}, bool(damage))
    attitude, depth, fix, dvl, ping = (found[topic][1] for topic in ("attitude", "depth", "fix", "dvl", "multibeam"))
    assert [math.degrees(one) for one in (attitude.roll, attitude.pitch, attitude.heading)] == pytest.approx(
        [1, -2, 213.91]
    )
    assert (depth.depth, fix.latitude, fix.sigma, dvl.forward, ping.ranges[0]) == (2.5, 42, 3, 1, 7.5)
    assert attitude.t == 1_707_004_788  # 2024-02-04 00:00:06 in GPS time, which is 18 s ahead
