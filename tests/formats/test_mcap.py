import json
import os

import jsonschema
import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mcap.reader import make_reader
from mcap.writer import CompressionType, Writer
from support import eventually, tables, write

import leadline
from leadline import LeadlineError, LogError
from leadline.formats.mcap.writer import McapWriter
from leadline.live.recorder import Recorder
from leadline.messages import Depth
from leadline.replay.log import open_log

EVENTS = [("depth", Depth(float(t), t / 3)) for t in range(60)]


def read(path):
    log = open_log(path, None)
    return list(log.events()), list(log.ledger.warnings)


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    """The bytes of six chunks, and where each ends."""
    path = tmp_path_factory.mktemp("mcap") / "dive.mcap"
    writer, ends = McapWriter(path, {"order": "admitted"}), []
    for number, event in enumerate(EVENTS, 1):
        writer.write(event)
        if number % 10 == 0:
            writer.flush()
            ends.append(writer.file.tell())
    writer.finish()
    writer.file.close()
    return path.read_bytes(), ends


@pytest.mark.parametrize("tail", [b"", bytes(4096)], ids=["cut", "zeroed"])
def test_a_log_cut_at_any_byte_gives_a_prefix_with_every_synced_chunk(recording, tmp_path, tail):
    data, ends = recording
    for size in range(8 if tail else 0, len(data)):
        (tmp_path / "cut.mcap").write_bytes(data[:size] + tail)
        events, warnings = read(tmp_path / "cut.mcap")
        assert events == EVENTS[: len(events)]
        assert len(events) >= 10 * sum(end <= size for end in ends)
        assert size > ends[-1] or any("was not closed" in warning for warning in warnings)


@given(st.data())
def test_a_damaged_byte_never_gives_a_wrong_message(recording, tmp_path_factory, data):
    damaged, path = bytearray(recording[0]), tmp_path_factory.mktemp("damaged") / "dive.mcap"
    damaged[data.draw(st.integers(0, len(damaged) - 1))] ^= data.draw(st.integers(1, 255))
    path.write_bytes(damaged)
    try:
        events, warnings = read(path)
    except LogError as error:
        assert "dive.mcap" in str(error)
    else:
        assert all(event in EVENTS for event in events)
        assert warnings or events == EVENTS


def test_a_chunk_with_a_wrong_checksum_is_skipped_and_reported(recording, tmp_path):
    data, ends = bytearray(recording[0]), recording[1]
    data[ends[1] + 9 + 24] ^= 1
    (tmp_path / "bad.mcap").write_bytes(data)
    events, warnings = read(tmp_path / "bad.mcap")
    assert events == EVENTS[:20] + EVENTS[30:]
    assert "checksum" in warnings[0]


def test_a_chunk_that_expands_enormously_is_refused(tmp_path):
    with (tmp_path / "bomb.mcap").open("wb") as file:
        writer = Writer(file)
        writer.start()
        writer.add_message(writer.register_channel("depth", "msgpack", 0), 0, bytes(100 * 2**20), 0)
        writer.finish()
    with pytest.raises(LogError, match="past the limit"):
        read(tmp_path / "bomb.mcap")


@pytest.mark.parametrize("compression", CompressionType)
def test_another_writers_file_is_read_in_time_order(tmp_path, compression):
    with (tmp_path / "theirs.bin").open("wb") as file:
        writer = Writer(file, compression=compression)
        writer.start()
        channel, other = writer.register_channel("/depth", "json", 0), writer.register_channel("/imu", "cdr", 0)
        for t in (2, 1):
            writer.add_message(channel, 5, json.dumps({"t": t, "depth": 3}).encode(), 5)
        writer.add_message(other, 6, b"", 6)
        writer.finish()
    events, warnings = read(tmp_path / "theirs.bin")
    assert events == [("depth", Depth(1, 3)), ("depth", Depth(2, 3))]
    assert "'imu' in 'cdr' was not read" in warnings[0]


@pytest.mark.parametrize("as_json", [False, True])
def test_conversion_loses_nothing_and_the_mcap_package_agrees(tmp_path, as_json):
    write(tmp_path / "log/multibeam.csv", "t,angles,ranges,sigma,tilts\n1.0,-0.1 0.1,nan 20.5,,\n")
    write(tmp_path / "log/sonar.csv", "t,bearing,bin_size,echoes\n-2.0,0.30000000000000004,0.1,0 255\n")
    write(tmp_path / "log/Battery.csv", "t,volts,pack,cells\n0.5,12.25,007,4.0 4.1\n1.5,12,'=B,4.0 4.0\n")
    leadline.convert(tmp_path / "log", tmp_path / "a.mcap", json=as_json)
    leadline.convert(tmp_path / "a.mcap", tmp_path / "back")
    assert tables(tmp_path / "back") == tables(tmp_path / "log")
    with (tmp_path / "a.mcap").open("rb") as file:
        found = list(make_reader(file, validate_crcs=True).iter_messages())
    assert [channel.topic for _, channel, _ in found] == ["sonar", "Battery", "multibeam", "Battery"]
    for schema, channel, message in found[:2]:
        assert (schema.encoding, channel.message_encoding) == ("jsonschema", "json" if as_json else "msgpack")
        jsonschema.validate((json.loads if as_json else msgpack.unpackb)(message.data), json.loads(schema.data))
    with pytest.raises(LeadlineError, match="never overwritten"):
        leadline.convert(tmp_path / "log", tmp_path / "a.mcap")


def test_a_converted_log_replays_the_same(room, tmp_path):
    leadline.convert(room / "log", tmp_path / "room.mcap")
    for name, log in (("csv", room / "log"), ("mcap", tmp_path / "room.mcap")):
        leadline.replay("beacon-slam", log, out=tmp_path / name, report=False)
    assert tables(tmp_path / "csv") == tables(tmp_path / "mcap")


def test_a_topic_cannot_choose_where_its_file_goes(tmp_path):
    recorder = Recorder(tmp_path / "a.mcap", {})
    recorder.write(("../../depth", Depth(1.0, 2.0)))
    recorder.close()
    leadline.convert(tmp_path / "a.mcap", tmp_path / "out")
    assert list(tables(tmp_path / "out")) == ["______depth.csv"]


def test_info_gives_rates_and_gaps(tmp_path):
    write(tmp_path / "depth.csv", "t,depth\n" + "".join(f"{t / 2},1\n" for t in [*range(10), *range(30, 41)]))
    depth = leadline.info(tmp_path)["topics"]["depth"]
    assert [depth[key] for key in ("messages", "rate", "gaps", "longest_gap", "longest_gap_at")] == [
        21,
        1,
        1,
        10.5,
        4.5,
    ]


def test_the_recorder_syncs_while_idle(tmp_path, monkeypatch):
    synced_sizes = []
    monkeypatch.setattr(os, "fsync", lambda number: synced_sizes.append(os.fstat(number).st_size))
    recorder = Recorder(tmp_path / "a.mcap", {})
    recorder.write(EVENTS[0])
    eventually(lambda: recorder.recorded)
    assert read(tmp_path / "a.mcap")[0] == EVENTS[:1]
    assert synced_sizes[-1] == (tmp_path / "a.mcap").stat().st_size
    recorder.close()
