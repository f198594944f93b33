import gzip

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import write

from leadline import LogError
from leadline.messages import Depth, Dvl, Multibeam, Range, Sonar
from leadline.replay.csv_log import write_csv_log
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
    ],
)
def test_harmless_differences_give_the_same_messages(tmp_path, data):
    (tmp_path / "Depth.CSV").write_bytes(data)
    assert read(tmp_path)[0] == [Depth(1, 5), Depth(2, 6)]


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"t,deep\n1,5\n", r"depth.csv:1: no column 'depth'"),
        (b"t,depth\n1,5\n2,abc\n3,5\n", r"depth.csv:3: depth is 'abc'"),
        (b"t,depth\nnoon,5\n", r"depth.csv:2: t is 'noon'"),
        (b"t,depth\n1700000000000,5\n", r"depth.csv:2: .*ms"),
        (b"t,depth\n1,5,5\n", r"depth.csv:2: 3 cells"),
        (b"t,depth\n1\n2,5\n", r"depth.csv:2: .*fewer"),
        (b"t,depth,depth\n", r"appears twice"),
        (b"t,depth,note\n1,5,caf\xe9\n", r"depth.csv:2: .*UTF-8"),
        (b"t,depth\n1," + b"5" * 3_000_000, r"depth.csv:2: a line may hold"),
        (gzip.compress(b"t,depth\n" + b"1,5\n" * 9999)[:-30], r"damaged"),
        (gzip.compress(b"t,depth\n" + (b" " * 999_999 + b"\n") * 40), r"expands more than"),
    ],
    ids=range(11),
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


@given(names | st.sampled_from(["=1+1", "'=x", "-5", "@a", 'a,"b']), st.floats(1e-300, 1e6), st.floats(-1e12, 1e12))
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
