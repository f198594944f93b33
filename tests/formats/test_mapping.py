import csv
import gzip
import math

import numpy as np
import pytest
import records
from support import ROOT, SHARED, cli, needs_shared, tables, write

import leadline
from leadline import LogError
from leadline.messages import Attitude, Depth, Dvl, Range
from leadline.replay.log import open_log


def mapped(folder, *sources):
    text = "leadline_mapping: 1\nsources:\n" + "".join(f"  - {{{source}}}\n" for source in sources)
    return [message for _, message in open_log(write(folder / "dive.yaml", text), None).events()]


def test_columns_units_axes_clock_and_dialect(tmp_path):
    (tmp_path / "a.txt").write_bytes("Logger 3\nWann;Name;Weg (ft)\n01.03.2024 11:00:00;Bøje;10,0\n".encode("cp1252"))
    write(tmp_path / "b.txt", "! x\n1500 30 10\n! y\n2500\t\t180 0\n")
    ranges = "file: a.txt, topic: range, encoding: cp1252, time_format: '%d.%m.%Y %H:%M:%S', clock_offset: -3600, "
    assert mapped(tmp_path, ranges + "columns: {t: Wann, beacon: name, range: Weg (ft)}") == [
        Range(1709287200, "Bøje", 3.048)
    ]
    angles = "file: b.txt, topic: attitude, header: false, comment: '!', axes: enu, "
    angles += "columns: {t: 1 (ms), heading: 2 (deg), pitch: 3 (deg)}"
    found = [(one.t, math.degrees(one.heading), math.degrees(one.pitch)) for one in mapped(tmp_path, angles)]
    np.testing.assert_allclose(found, [(1.5, 60, -10), (2.5, 270, 0)])


def test_a_run_of_columns_is_an_array(tmp_path):
    write(tmp_path / "scan.csv", "t,grad,a,b,c\n1,100,0,7,255\n")
    (beam,) = mapped(
        tmp_path,
        "file: scan.csv, topic: sonar, columns: {t: t, bearing: grad (gon), bin_size: {value: 0.1}, echoes: 3-}",
    )
    assert (beam.bearing, beam.bin_size, beam.echoes.tolist()) == (pytest.approx(math.pi / 2), 0.1, [0, 7, 255])


def test_a_lever_arm_uses_the_attitude_of_another_source(tmp_path):
    write(tmp_path / "attitude.csv", "t,heading,turn_rate\n0,0,0.5\n")
    write(tmp_path / "dvl.csv", "t,forward,starboard,down\n0,1,-1,0\n")
    _, dvl = mapped(
        tmp_path, "file: dvl.csv, mounting: {rotation_deg: [0, 0, 90], lever_arm: [2, 0, 0]}", "file: attitude.csv"
    )
    assert (dvl.forward, dvl.starboard) == pytest.approx((1, 0))


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("file: none.csv", r"dive.yaml:3: there is no file"),
        ("file: a.csv, topic: dpeth", r"dive.yaml:3: .*'depth'"),
        ("file: a.csv, topic: depth, colums: {}", r"dive.yaml:3: .*'columns'"),
        ("file: a.csv, topic: depth, columns: {t: 1}", r"lacks depth"),
        ("file: a.csv, topic: depth, columns: {depth: 2}", r"lacks t"),
        ("file: a.csv, topic: depth, columns: {t: 1, depth: 2 (deg)}", r"dive.yaml:3: .*no unit of length"),
        ("file: a.csv, topic: depth, columns: {t: 1, depth: 9}", r"a.csv:1: there is no column 9"),
        ("file: a.csv, topic: depth, columns: {t: when, depth: zz}", r"a.csv:1: no column 'zz'"),
        ("file: a.csv, topic: depth, header: false", r"each field's number"),
        ("file: a.csv, topic: depth, encoding: rot13", r"no encoding"),
        ("file: a.csv, topic: depth, axes: NWU", r"'axes' cannot be"),
        ("file: a.csv, topic: depth, clock_offset: .nan", r"must be a number"),
        ("file: a.csv, topic: depth, mounting: {rotation: [0, 0, 90]}", r"mounting: .*at most"),
        ("file: a.csv, with: {range: 3}", r"unknown option"),
        ("file: dive.yaml", r"not a log"),
    ],
)
def test_a_mistake_names_its_line_and_the_remedy(tmp_path, source, words):
    write(tmp_path / "a.csv", "when,z\n1,2\n")
    with pytest.raises(LogError, match=words):
        mapped(tmp_path, source)


def test_sources_merge_and_two_sensors_of_a_kind_are_kept_apart(tmp_path):
    for name, seconds in (("a.pd0", range(3)), ("b.pd0", range(3, 6))):
        (tmp_path / name).write_bytes(b"".join(records.pd0([1, 2, 3, 0], 1, n, (90, 0, 0)) for n in seconds))
    (tmp_path / "c.tlog").write_bytes(
        records.tlog([records.mavlink("attitude", 0, 0, 0, 1, 0, 0, 0)] * 5, 1709287200.5)
    )
    found = leadline.info([tmp_path / name for name in ("c.tlog", "a.pd0", "b.pd0")])
    counts = {topic: one["messages"] for topic, one in found["topics"].items()}
    assert counts == {"attitude": 5, "depth": 6, "dvl": 6, "attitude_2": 6}
    assert "attitude comes from c.tlog, so that of a.pd0 is named attitude_2" in found["warnings"][0]
    chosen = mapped(tmp_path, "file: a.pd0, from: dvl, topic: dvl_rear", "file: c.tlog")
    assert list(map(type, chosen[:3])) == [Dvl, Attitude, Dvl]


def test_a_log_in_pieces_replays_as_the_whole(tmp_path):
    leadline.simulate("lbl", tmp_path, duration=60)
    (tmp_path / "rest").mkdir()
    leadline.replay("beacon-slam", tmp_path / "log", out=tmp_path / "whole", report=False)
    (tmp_path / "log/dvl.csv").rename(tmp_path / "dvl.csv")
    (tmp_path / "log/range.csv").rename(tmp_path / "rest/range.csv")
    leadline.convert(tmp_path / "rest", tmp_path / "rest.mcap")
    assert cli("replay", "beacon-slam", "rest.mcap", "dvl.csv", "log", "--no-report", cwd=tmp_path).returncode == 0
    assert tables(tmp_path / "run") == tables(tmp_path / "whole")


@needs_shared
def test_the_raw_marina_logs_map_to_the_published_conversion(tmp_path):
    for file in (SHARED / "data/marina").glob("*.log"):
        (tmp_path / file.name).symlink_to(file)
    (tmp_path / "marina.yaml").write_text((ROOT / "examples/marina.yaml").read_text("utf-8"), "utf-8")
    ours = {(topic, message.t): message for topic, message in open_log(tmp_path / "marina.yaml", None).events()}
    case = SHARED / "cases/walls-marina"
    for topic, text in (
        ("dvl", (case / "log/dvl.csv").read_text()),
        ("depth", (case / "log/depth.csv").read_text().replace("sigma", "other")),
        ("attitude", gzip.decompress((case / "log/attitude.csv.gz").read_bytes()).decode()),
    ):
        for row in csv.DictReader(text.splitlines()):
            message = ours[topic, float(row["t"])]
            for name in row.keys() - {"other"} if row.get("valid") != "0" else ["valid"]:
                assert abs(math.remainder(getattr(message, name) - float(row[name]), math.tau)) < 1e-4
    first = ours["fix", 1093455407.9]
    assert (first.latitude, first.longitude) == pytest.approx((42 + 12.225 / 60, 3 + 6.2832 / 60))


@pytest.mark.parametrize("text", ["0,10.5\n1,11\n", "0,10.5,OK\n1,11,OK\n", "# log\nwhen,z\n0,10.5\n1,11\n"])
def test_numbered_columns_lose_no_row_with_a_header_or_without(tmp_path, text):
    write(tmp_path / "a.txt", text)
    assert mapped(tmp_path, "file: a.txt, topic: depth, columns: {t: 1, depth: 2}") == [Depth(0, 10.5), Depth(1, 11)]


def test_a_whole_dvl_can_be_turned(tmp_path):
    (tmp_path / "a").write_bytes(records.pd0([0, -1000, 0, 0], 1, heights=(900,) * 4))
    _, dvl, ping = mapped(tmp_path, "file: a, mounting: {rotation_deg: [0, 0, 90]}")
    assert (dvl.starboard, math.degrees(ping.angles[2])) == pytest.approx((1, 30))


@pytest.mark.parametrize("more", ["columns: {t: time, depth: 2}", "columns: {t: 1, depth: 2}, where: {kind: a}"])
def test_with_no_header_columns_need_numbers(tmp_path, more):
    write(tmp_path / "raw.txt", "1.0 0.5\n")
    with pytest.raises(leadline.LogError, match="each field's number"):
        mapped(tmp_path, f"file: raw.txt, topic: depth, header: false, {more}")
