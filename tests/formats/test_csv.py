import gzip
import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import write

import leadline
from leadline import LogError
from leadline.formats.csv_log import write_csv_log
from leadline.messages import Attitude, Depth, Dvl, Multibeam, Range, Sonar
from leadline.replay.log import open_log
from leadline.streams.messages import TOPICS


def read(folder):
    log = open_log(folder, TOPICS)
    return [message for _, message in log.events()], log.ledger


def test_topics_merge_by_time_and_ties_follow_the_declared_order(tmp_path):
    write(tmp_path / "depth.csv", "t,depth\n1,5\n2,6\n")
    (tmp_path / "range.csv.gz").write_bytes(gzip.compress(b"t,beacon,range\n0.5,007,9\n2,A,9\n"))
    events = open_log(tmp_path, {"range": Range, "depth": Depth}).events()
    assert [m for _, m in events] == [Range(0.5, "007", 9), Depth(1, 5), Range(2, "A", 9), Depth(2, 6)]


@pytest.mark.parametrize(
    "data",
    [
        b"\xef\xbb\xbft,depth\r\n1,5\r\n2,6",
        "t,depth\n1,5\n2,6\n".encode("utf-16"),
        b' Depth , T ,\n\n"5", 1,\n,,\n6 ,2,\n',
        b"t,depth\n2,6\n1,5\n",
        b"t,depth,sigma\r1,5,\r2,6\r",
        "t\tdepth\n1\t5\n2\t6\n".encode("utf-16-be"),
        "sep=;\nDive of 3 May; t and depth, raw\n\nTime (s);Depth [cm];Été\n1,0;500;café\n2,0;600,0;\n".encode(
            "cp1252"
        ),
        b"# t depth\n 1  5\n# surfaced\n 2\t6\n",
        b"time,depth_mm,sigma\nms,,m\n1000,5000,NA\ntime,depth_mm,sigma\n2000,6000,nan\n\0\0\0",
        b"t (s)  depth [cm]\n1 500\n2 600\n",
        b"t|depth\n0:00:01|5\n0:00:02.0|6\n\x1a",
    ],
)
def test_harmless_differences_give_the_same_messages(tmp_path, data):
    (tmp_path / "Depth.CSV").write_bytes(data)
    assert read(tmp_path)[0] == [Depth(1, 5), Depth(2, 6)]


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"t,deep\n1,5\n", r"depth.csv:1: no column 'depth'"),
        (b"t,depth\n1,5\n2,abc\n3,5\n", r"depth.csv:3: depth 'abc'"),
        (b"t,depth\nnoon,5\n", r"depth.csv:2: t 'noon'"),
        (b"t,depth\n01/02/2024 10:00:00,5\n", r"depth.csv:2: .*day or the month"),
        (b"t,depth\n1.7E+09,5\n", r"depth.csv:2: .*rounded"),
        (b"t;depth\n1;1,234\n", r"depth.csv:2: .*decimals or thousands"),
        (b"t;depth\n1,5;2.5\n", r"depth.csv:2: .*both decimal"),
        (b"t,depth (s)\n1,5\n", r"depth.csv:1: .*no unit of length"),
        (b"t,depth\n45352.41667,5\n45352.41668,5\n45352.41669,5\n", r"depth.csv:2: .*days"),
        (b"t,depth\n125958,5\n125959,5\n130000,5\n", r"depth.csv:2: .*hhmmss"),
        (b"t,depth\n20240301125958,5\n", r"depth.csv:1: .*time_format"),
        (b"time (CET),depth\n2024-03-01 10:00:00,5\n", r"depth.csv:1: .*zone"),
        (b"PK\x03\x04", r"workbook"),
        (b"t,depth\n1,5,5\n", r"depth.csv:2: 3 cells"),
        (b"t,depth\n1\n2,5\n", r"depth.csv:2: .*fewer"),
        (b"t,depth,depth\n", r"appears twice"),
        (b"t,depth\n1," + b"5" * 3_000_000, r"depth.csv:2: a line may hold"),
        (gzip.compress(b"t,depth\n" + b"1,5\n" * 9999)[:-30], r"damaged"),
        (gzip.compress(b"t,depth\n" + (b" " * 999_999 + b"\n") * 40), r"expands more than"),
    ],
    ids=itertools.count(),
)
def test_a_bad_file_names_its_line_and_the_remedy(tmp_path, data, words):
    (tmp_path / "depth.csv").write_bytes(data)
    with pytest.raises(LogError, match=words):
        read(tmp_path)


def test_rows_without_a_usable_value_are_skipped_and_counted(tmp_path):
    (tmp_path / "range.csv").write_text("t,beacon,range,sigma\n1,A,nan,1\n2,A,-1,1\n3,A,,1\n4,A,7,1\n5,A,12")
    write(tmp_path / "dvl.csv", "t,forward,starboard,down,valid\n4,nan,,-32768,0\n")
    write(tmp_path / "dpeth.csv", "t,depth\n")
    messages, ledger = read(tmp_path)
    assert messages == [Dvl(4, 0, 0, 0, valid=False), Range(4, "A", 7, 1)]
    assert ledger.counts == {"range.dropped": 4}
    assert "range.csv:2: the row was skipped: range is nan" in ledger.warnings
    assert "dpeth.csv matches no input and was not read: did you mean 'depth'?" in ledger.warnings


names = st.text(st.characters(exclude_categories=["Cs", "Cc", "Z"]), min_size=1, max_size=8)


@given(names | st.sampled_from(["=1+1", "'=x", "-5", "@a", 'a,"b']), st.floats(1e-300, 1e6), st.floats(-1e11, 1e11))
def test_what_is_written_reads_back_exactly_and_is_no_formula(tmp_path_factory, name, distance, t):
    folder = tmp_path_factory.mktemp("log")
    write_csv_log([("range", Range(t, name, distance))], {"range": folder / "range.csv"})
    assert read(folder)[0] == [Range(t, name, distance)]
    assert (folder / "range.csv").read_text("utf-8").split("\n")[1].split(",")[1].lstrip('"')[:1] not in ("=", "@")


def test_arrays_read_back(tmp_path):
    ping = Multibeam(1.0, np.array([-0.1, 0.1]), np.array([np.nan, 20.5]))
    events = [("sonar", Sonar(0.0, 1.0, 0.1, np.array([0, 255], np.uint8))), ("multibeam", ping)]
    write_csv_log(events, {topic: tmp_path / f"{topic}.csv" for topic, _ in events})
    beam, again = read(tmp_path)[0]
    assert beam.echoes.tolist() == [0, 255]
    np.testing.assert_array_equal(again.ranges, ping.ranges)
    assert again.tilts is None


@given(st.binary(max_size=60) | st.text('0123456789,.\n"e- ', max_size=60).map(str.encode))
def test_no_content_gives_anything_but_messages_or_a_log_error(tmp_path_factory, data):
    folder = tmp_path_factory.mktemp("log")
    (folder / "depth.csv").write_bytes(b"t,depth\n" + data)
    try:
        assert all(np.isfinite(message.depth) for message in read(folder)[0])
    except LogError as error:
        assert "depth.csv" in str(error)


@pytest.mark.parametrize(("start", "wild"), [(0, 1e9), (1.7e9, 0)])
def test_one_wild_stamp_is_skipped(tmp_path, start, wild):
    write(tmp_path / "depth.csv", "t,depth\n" + "".join(f"{wild if n == 9 else start + n},5\n" for n in range(50)))
    messages, ledger = read(tmp_path)
    assert len(messages) == 49
    assert [warning[:13] for warning in ledger.warnings] == ["depth.csv:11:"]


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("t", ["1709287200250", "1709287201000"]),
        ("timestamp", ["1709287200250000", "1709287201000000"]),
        ("t", ["1709287200250000000", "1.709287201e18"]),
        ("t (µs)", ["1709287200250000", "1709287201000000"]),
        ("Time (UTC)", ["2024-03-01T10:00:00.250Z", "2024-03-01 10:00:01"]),
        ("t", ["2024-03-01T11:00:00.25+01:00", "2024/03/01 10:00:01 UTC"]),
        ("time (UTC-3:30)", ["2024-03-01 06:30:00.25", "2024-03-01T10:00:01Z"]),
        ("date,time", ["2024-03-01,10:00:00.25", "2024-03-01,10:00:01"]),
    ],
)
def test_every_clock_gives_the_same_seconds(tmp_path, heading, cells):
    write(tmp_path / "depth.csv", f"{heading},depth\n" + "".join(f"{cell},5\n" for cell in cells))
    assert read(tmp_path)[0] == [Depth(1709287200.25, 5), Depth(1709287201, 5)]


def test_units_in_headings_are_converted_and_a_bare_column_beside_them_is_named(tmp_path):
    (tmp_path / "attitude.csv").write_bytes("t,Heading (°),Turn Rate (deg/s)\n1,90,-18\n".encode("cp1252"))
    write(tmp_path / "range.csv", "t,beacon,range_ft,sigma\n1,A,100,2\n")
    write(tmp_path / "dvl.csv", "t,forward_kn,starboard (cm/s),down_ms,valid\n1,0,7,0.5,TRUE\n")
    messages, ledger = read(tmp_path)
    assert messages == [
        Attitude(1, math.pi / 2, turn_rate=-math.pi / 10),
        Dvl(1, 0, 0.07, 0.5),
        Range(1, "A", 30.48, 2),
    ]
    assert any("range is in ft, but sigma names no unit" in warning for warning in ledger.warnings)


def test_a_name_in_an_unknown_code_page_is_refused(tmp_path):
    (tmp_path / "range.csv").write_bytes("t,beacon,range\n1,Bøje,5\n".encode("cp1252"))
    with pytest.raises(LogError, match=r"range.csv:2: .*code page"):
        read(tmp_path)


@pytest.mark.parametrize(
    ("headings", "refused"),
    [
        (np.full(50, 135.0), True),
        (np.arange(50) * 4.0, True),
        (np.resize([1.0, 359.0], 50), True),
        (np.arange(50) * 0.3, False),
    ],
)
def test_headings_beyond_a_full_turn_are_never_taken_silently(tmp_path, headings, refused):
    write(tmp_path / "attitude.csv", "t,heading\n" + "".join(f"{t},{one}\n" for t, one in enumerate(headings)))
    if refused:
        with pytest.raises(LogError, match=r"attitude.csv:\d+: .*heading \(deg\)"):
            read(tmp_path)
    else:
        assert "taken as radians" in next(iter(read(tmp_path)[1].warnings))


@pytest.mark.parametrize(("last", "rows"), [("9,12", 9), ("9,", 9), ("9", 9), ("9,12.25", 10), ("9,1e", 9)])
def test_a_cut_last_line_is_counted_and_a_whole_one_is_read(tmp_path, last, rows):
    (tmp_path / "depth.csv").write_text("t,depth\n" + "".join(f"{t},12.25\n" for t in range(9)) + last)
    messages, ledger = read(tmp_path)
    assert (messages, ledger.counts["depth.dropped"]) == ([Depth(t, 12.25) for t in range(rows)], 10 - rows)


def test_two_clocks_and_every_unread_file_are_named(tmp_path):
    for topic, start in (("depth", 0), ("attitude", 0), ("tof", 1.7e9), ("range", 1.7e9)):
        write(
            tmp_path / f"{topic}.csv", f"t,depth,heading,beacon,tof,range\n{start},1,1,A,1,1\n{start + 9},1,1,A,1,1\n"
        )
    write(tmp_path / "dvl.xlsx", "x")
    told = " ".join(read(tmp_path)[1].warnings)
    assert "do not overlap (attitude, depth from t=0 to t=9; range, tof from 2023-11-14" in told
    assert "dvl.xlsx matches no input" in told


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("attitude", "t,heading,roll,pitch\n0,2,1,-25\n", r"pitch \(deg\)"),
        ("fix", "t,lat,lon\n0,4212.2,306.3\n", "ddmm"),
    ],
)
def test_numbers_of_another_unit_are_refused(tmp_path, name, text, words):
    write(tmp_path / f"{name}.csv", text)
    with pytest.raises(LogError, match=words):
        read(tmp_path)


@pytest.mark.parametrize("text", ["t,lat,ns,lon,ew\n0,42.25,S,3.5,W\n", "t,lat (ddmm),lon (ddmm)\n0,4215 S,330W\n"])
def test_hemispheres_give_the_sign(tmp_path, text):
    write(tmp_path / "fix.csv", text)
    assert [(fix.latitude, fix.longitude) for fix in read(tmp_path)[0]] == [(-42.25, -3.5)]


def times_of(path):
    return {topic: (one["first"], one["last"]) for topic, one in leadline.info(path)["topics"].items()}


@pytest.mark.parametrize("order", [1, -1])
def test_times_of_day_run_on_past_midnight_in_every_file(tmp_path, order):
    write(tmp_path / "depth.csv", "t,depth\n" + "".join(["23:59:58,5\n", "23:59:59,5\n", "00:00:05,5\n"][::order]))
    write(tmp_path / "attitude.csv", "t,heading\n00:00:01,1\n00:00:02,1\n")
    write(tmp_path / "fix.csv", "t,north,east\n86399,0,0\n0,0,0\n1,0,0\n")
    assert times_of(tmp_path) == {"depth": (86398, 86405), "attitude": (86401, 86402), "fix": (86399, 86401)}


def test_a_time_format_with_no_date_passes_midnight_too(tmp_path):
    write(tmp_path / "raw.txt", "t,depth\n235959,1\n000001,2\n")
    mapping = "leadline_mapping: 1\nsources: [{file: raw.txt, topic: depth, time_format: '%H%M%S'}]"
    assert times_of(write(tmp_path / "m.yaml", mapping)) == {"depth": (86399, 86401)}


@pytest.mark.parametrize(("flags", "valid"), [("1 - 1", "101"), ("- - -", "111"), ("- 0 -", "101")])
def test_an_empty_valid_is_invalid_only_where_other_rows_are_vouched_for(tmp_path, flags, valid):
    rows = "".join(f"{t},1,0,0,{flag.strip('-')}\n" for t, flag in enumerate(flags.split()))
    write(tmp_path / "dvl.csv", "t,forward,starboard,down,valid\n" + rows)
    write(tmp_path / "fix.csv", "t,north,east,depth,valid\n" + rows)
    for topic in ("dvl", "fix"):
        assert "".join(str(int(one.valid)) for _, one in open_log(tmp_path / f"{topic}.csv", None).events()) == valid


@pytest.mark.parametrize(("last", "rows"), [("1", 1), ("12.", 1), ("12", 2), ("12.6", 2)])
def test_a_cut_last_number_in_a_short_file_is_never_silent(tmp_path, last, rows):
    found = leadline.info(write(tmp_path / "depth.csv", f"t,depth\n0,12.53\n1,{last}"))
    assert (found["topics"]["depth"]["messages"], "cut short" in found["warnings"][0]) == (rows, True)
