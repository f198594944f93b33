import json
import re
import struct

import jsonschema
import pytest
from mcap.reader import make_reader
from support import Process, csv_frames, frame, free_endpoint, push, write
from websockets.sync.client import connect

import leadline


def channels_of(path):
    with path.open("rb") as file:
        return [(schema, channel, message) for schema, channel, message in make_reader(file).iter_messages()]


def test_the_json_export_keeps_to_its_own_schema_where_a_beam_is_missing(tmp_path):
    write(tmp_path / "log/multibeam.csv", "t,angles,ranges\n1,-0.1 0 0.1,10 nan 11\n")
    leadline.convert(tmp_path / "log", tmp_path / "a.mcap", json=True)
    ((schema, _, message),) = channels_of(tmp_path / "a.mcap")
    jsonschema.validate(json.loads(message.data), json.loads(schema.data))
    leadline.convert(tmp_path / "a.mcap", tmp_path / "back")
    assert "10.0 nan 11.0" in (tmp_path / "back/multibeam.csv").read_text()


def test_an_exported_run_has_poses_locations_and_the_map_in_foxglove_s_schemas(room, tmp_path):
    leadline.replay("beacon-slam", room / "log", out=tmp_path / "run", params={"georeference": "42,3"}, report=False)
    leadline.convert(tmp_path / "run", tmp_path / "a.mcap", json=True)
    found = channels_of(tmp_path / "a.mcap")
    wanted = {"PoseInFrame", "FrameTransform", "LocationFix", "SceneUpdate", "GeoJSON"}
    assert {f"foxglove.{name}" for name in wanted} <= {schema.name for schema, _, _ in found}
    chart = next(message.data for schema, _, message in found if schema.name == "foxglove.GeoJSON")
    features = json.loads(chart[chart.index(b"{") :])["features"]
    assert [one["properties"]["name"] for one in features] == list("ABCD")
    assert features[0]["geometry"]["coordinates"] == pytest.approx([3, 42], abs=1e-3)


def test_a_live_run_serves_a_foxglove_client(room, tmp_path):
    port = re.search(r"\d+$", free_endpoint())[0]
    more = "--foxglove", port, "--set", "georeference=42,3", "--out", tmp_path, "--no-report"
    frames = [frame(topic, **row) for topic, row in csv_frames(room / "log")]
    with (
        Process("run", "beacon-slam", "--listen", "127.0.0.1:*", *more) as live,
        connect(f"ws://127.0.0.1:{port}", subprotocols=["foxglove.sdk.v1"], proxy=None) as client,
    ):
        push(live.endpoints[0], frames[:500])
        channels = {}
        while not {"foxglove.LocationFix", "foxglove.PoseInFrame"} <= channels.keys():
            channels |= {one["schemaName"]: one["id"] for one in json.loads(client.recv(30)).get("channels", ())}
        wish = {"id": 7, "channelId": channels["foxglove.LocationFix"]}
        client.send(json.dumps({"op": "subscribe", "subscriptions": [wish]}))
        push(live.endpoints[0], frames[500:])
        while isinstance(packet := client.recv(30), str):
            pass
        assert live.end() == 0
    # After the packet's head come the protobuf fields 1 and 2, each a tag and a double.
    found = re.search(rb"\x09(.{8})\x11(.{8})", packet[13:], re.DOTALL)
    assert struct.unpack("<dd", found[1] + found[2]) == pytest.approx((42, 3), abs=1e-3)
