import math
import sqlite3

import numpy as np
import pytest
from mcap.reader import make_reader
from mcap.writer import Writer
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from scipy.spatial.transform import Rotation
from support import write

import leadline
from leadline import LogError
from leadline.messages import Depth, Dvl, Fix
from leadline.replay.log import open_log

HEADER = "std_msgs/Header header\n"
MARINE = {
    "PingInfo": "float32 sound_speed",
    "DetectionFlag": "uint8 flag",
    "SonarImageData": "bool is_bigendian\nuint32 dtype\nuint32 beam_count\nuint8[] data",
    "Dvl": HEADER
    + "uint8 velocity_mode\ngeometry_msgs/Vector3 velocity\nfloat64[9] velocity_covar\nuint8 num_good_beams\n"
    "bool beam_ranges_valid\ngeometry_msgs/Vector3[4] beam_unit_vec\nfloat64[4] range",
    "RawSonarImage": HEADER
    + "PingInfo ping_info\nfloat32 sample_rate\nuint32 sample0\nfloat32[] rx_angles\nSonarImageData image",
    "SonarRanges": HEADER + "DetectionFlag[] flags\ngeometry_msgs/Vector3[] beam_unit_vec\nfloat32[] ranges",
    "SonarDetections": HEADER + "PingInfo ping_info\nDetectionFlag[] flags\nfloat32[] two_way_travel_times\n"
    "float32[] tx_angles\nfloat32[] rx_angles",
}
OTHERS = {
    "tf2_msgs/msg/TFMessage": "geometry_msgs/TransformStamped[] transforms",
    "dvl_msgs/msg/DVLBeam": "int64 id\nfloat64 velocity\nfloat64 distance\nfloat64 rssi\nfloat64 nsd\nbool valid",
    "dvl_msgs/msg/DVL": HEADER + "float64 time\ngeometry_msgs/Vector3 velocity\nfloat64 fom\nfloat64 altitude\n"
    "DVLBeam[] beams\nbool velocity_valid\nint64 status\nstring form",
    "ping360_sonar_msgs/msg/SonarEcho": HEADER + "float32 angle\nuint8 gain\nuint16 number_of_samples\n"
    "uint16 transmit_frequency\nuint16 speed_of_sound\nuint8 range\nuint8[] intensities",
}


def make(store, kind, given):
    """A message with the given fields, and zeros in the rest."""

    def value(description, one):
        form, detail = description[0].name, description[1]
        if form == "NAME":
            return make(store, detail, one or {})
        if form == "BASE":
            return one if one is not None else "" if detail[0] == "string" else 0
        items = [None] * (detail[1] * (form == "ARRAY")) if one is None else one
        items = [value(detail[0], item) for item in items]
        return np.array(items, detail[0][1][0]) if detail[0][0].name == "BASE" else items

    return store.types[kind](**{name: value(about, given.get(name)) for name, about in store.fielddefs[kind][1]})


@pytest.fixture(params=["ros1", "sqlite3", "mcap"])
def bag(request, tmp_path):
    """Writes (topic, type, fields) a second apart."""
    is_ros1 = request.param == "ros1"
    store = get_typestore(Stores.ROS1_NOETIC if is_ros1 else Stores.ROS2_HUMBLE)
    for name, text in MARINE.items():
        store.register(get_types_from_msg(text, f"marine_acoustic_msgs/msg/{name}"))

    for name, text in OTHERS.items():
        store.register(get_types_from_msg(text, name))

    def written(*messages, by_message=False):
        path, connections = tmp_path / "dive", {}
        writer = (
            rosbag1.Writer(path)
            if is_ros1
            else rosbag2.Writer(path, version=8, storage_plugin=rosbag2.StoragePlugin[request.param.upper()])
        )
        writer.chunk_threshold = 1000
        if by_message:
            writer.set_compression(rosbag2.CompressionMode.MESSAGE, rosbag2.CompressionFormat.ZSTD)
        with writer:
            for second, (topic, kind, given) in enumerate(messages, 1):
                kind = kind.replace("/", "/msg/")
                connections[topic] = connections.get(topic) or writer.add_connection(topic, kind, typestore=store)
                message = make(store, kind, given | {"header": {"stamp": {"sec": second}, **given.get("header", {})}})
                writer.write(
                    connections[topic],
                    (100 + second) * 10**9,
                    (store.serialize_ros1 if is_ros1 else store.serialize_cdr)(message, kind),
                )
        return path

    written.kind = request.param
    return written


def read(path):
    return list(open_log(path, None).events())


def turned(yaw, pitch=0.0, roll=0.0):
    return dict(zip("xyzw", Rotation.from_euler("ZYX", [yaw, pitch, roll]).as_quat(), strict=True))


def test_standard_types_turn_from_enu_to_ned(bag):
    def pose(x, y, yaw):
        return {"pose": {"pose": {"position": {"x": x, "y": y}, "orientation": turned(yaw)}}}

    events = read(
        bag(
            ("/imu", "sensor_msgs/Imu", {"orientation": turned(0.3, 0.2, 0.1), "angular_velocity": {"z": 0.5}}),
            (
                "/gps",
                "sensor_msgs/NavSatFix",
                {"latitude": 42, "longitude": 3, "position_covariance": [4] * 9, "position_covariance_type": 1},
            ),
            ("/gps", "sensor_msgs/NavSatFix", {"status": {"status": -1}}),
            ("/odom", "nav_msgs/Odometry", pose(5, 5, math.pi / 2)),
            ("/odom", "nav_msgs/Odometry", pose(4, 7, math.pi / 2 + 0.1)),
            (
                "/dvl",
                "geometry_msgs/TwistWithCovarianceStamped",
                {"twist": {"twist": {"linear": {"x": 1, "y": 2, "z": 3}}}},
            ),
            ("/dvl", "geometry_msgs/TwistWithCovarianceStamped", {"twist": {"covariance": [-1] * 36}}),
            ("/bar", "sensor_msgs/FluidPressure", {"fluid_pressure": 101_325 + 1025 * 9.80665 * 4}),
            ("/ned", "sensor_msgs/Imu", {"orientation": turned(0.3, 0.2), "header": {"frame_id": "imu_ned"}}),
        )
    )
    assert [topic for topic, _ in events] == [
        "attitude",
        "fix",
        "odometry",
        "odometry",
        "dvl",
        "dvl",
        "depth",
        "attitude_2",
    ]
    attitude, fix, _, step, dvl, lost, depth, ned = (message for _, message in events)
    ned_R_enu, flu_R_frd = np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1]]), np.diag([1, -1, -1])
    expected = Rotation.from_matrix(ned_R_enu @ Rotation.from_euler("ZYX", [0.3, 0.2, 0.1]).as_matrix() @ flu_R_frd)
    assert [attitude.heading, attitude.pitch, attitude.roll] == pytest.approx(expected.as_euler("ZYX"))
    assert (attitude.turn_rate, ned.heading, ned.pitch) == pytest.approx(
        (-0.5 * math.cos(0.1) / math.cos(0.2), 0.3, 0.2)
    )
    assert (step.forward, step.starboard, step.turn, depth.depth) == pytest.approx((2, -1, -0.1, 4))
    assert (fix, dvl, lost.valid) == (Fix(2, latitude=42, longitude=3, sigma=2), Dvl(6, 1, -2, -3), False)


def test_a_position_with_no_fix_is_kept_as_invalid(bag):
    reports = ({"status": {"status": -1}, "latitude": north, "longitude": 3} for north in (42, math.nan))
    events = read(bag(*(("/gps", "sensor_msgs/NavSatFix", report) for report in reports)))
    assert [(fix.latitude, fix.valid) for _, fix in events] == [(42, False)]


def test_marine_types(bag):
    down, aslant, flags = {"z": 1}, {"y": 0.6, "z": 0.8}, [{"flag": 0}, {"flag": 1}]
    dvl = {
        "velocity": {"x": 1, "y": 2},
        "beam_ranges_valid": True,
        "beam_unit_vec": [aslant] * 4,
        "range": [5, 5, 5, -1],
    }
    image = {"dtype": 2, "beam_count": 1, "data": [0, 0, 255, 255]}
    events = read(
        bag(
            ("/dvl", "marine_acoustic_msgs/Dvl", dvl | {"num_good_beams": 3}),
            ("/dvl", "marine_acoustic_msgs/Dvl", {"num_good_beams": 0}),
            (
                "/scan",
                "marine_acoustic_msgs/RawSonarImage",
                {"sample_rate": 7500, "sample0": 1, "rx_angles": [0.5], "image": image},
            ),
            (
                "/a",
                "marine_acoustic_msgs/SonarRanges",
                {"flags": flags, "beam_unit_vec": [aslant, down], "ranges": [9, 9]},
            ),
            (
                "/b",
                "marine_acoustic_msgs/SonarDetections",
                {"flags": flags, "two_way_travel_times": [0.125] * 2, "rx_angles": [-0.5, 0]},
            ),
        )
    )
    locked, beams, lost, sonar, ranges, detections = (message for _, message in events)
    assert (locked, lost.valid, sonar.echoes.tolist(), sonar.bearing, sonar.bin_size) == (
        Dvl(1, 1, 2, 0),
        False,
        [0, 0, 255],
        0.5,
        0.1,
    )
    np.testing.assert_allclose(
        [*beams.ranges, *ranges.ranges, *detections.ranges], [5, 5, 5, np.nan, 9, np.nan, 93.75, np.nan]
    )
    assert (beams.angles[0], ranges.angles[0], detections.angles[0]) == pytest.approx(
        (math.asin(0.6), math.asin(0.6), -0.5)
    )


def test_a_mapping_reads_any_other_type(bag):
    path = bag(
        ("/z", "geometry_msgs/PointStamped", {"point": {"z": -250}}), ("/other", "std_msgs/Float32", {"data": 2})
    )
    assert "/other, /z" in leadline.info(path)["warnings"][0]
    text = "leadline_mapping: 1\nsources:\n- {file: dive, from: /z, topic: depth, columns: {depth: point.z (cm)}}\n"
    text += "- {file: dive, from: /other, topic: depth, axes: NED, clock_offset: -100, columns: {depth: data}}\n"
    assert read(write(path.with_name("m.yaml"), text)) == [("depth", Depth(1, 2.5)), ("depth", Depth(2, 2))]
    for wrong, words in (("point.w", "no field 'point.w'"), ("/zz", "did you mean '/z'")):
        with pytest.raises(LogError, match=words):
            read(write(path.with_name("m.yaml"), text.replace("point.z" if "." in wrong else "/z", wrong)))


def test_damage_costs_only_the_messages_near_it(bag):
    if bag.kind == "sqlite3":
        pytest.skip("where SQLite keeps a row is its own affair")
    path = bag(*[("/bar", "sensor_msgs/FluidPressure", {"fluid_pressure": 2e5})] * 200)
    file = path if path.is_file() else next(path.glob("*.mcap"))
    data = bytearray(file.read_bytes())
    at = data.index((200 * 10**9).to_bytes(8, "little") if bag.kind == "mcap" else b"time=\xc8\0\0\0")
    data[at - 4 * (bag.kind == "ros1") : at + 2] = b"\xff" * (2 + 4 * (bag.kind == "ros1"))
    if bag.kind == "mcap":
        data[at + 20 : at + 40] = b"\xff" * 20
    file.write_bytes(data)
    found = leadline.info(path)
    assert 190 <= found["topics"]["depth"]["messages"] == 200 - found["counts"]["damaged records"] < 200


def test_a_mapping_can_say_that_a_standard_type_is_ned(bag):
    path = bag(("/imu", "sensor_msgs/Imu", {"orientation": turned(0.5)}))
    text = "leadline_mapping: 1\nsources: [{file: dive, from: /imu, topic: attitude, axes: NED}]"
    assert read(write(path.with_name("m.yaml"), text))[0][1].heading == pytest.approx(0.5)


def static(child, turn, **place):
    transform = {"header": {"frame_id": "base_link"}, "child_frame_id": child}
    transform["transform"] = {"rotation": turn, "translation": place}
    return "/tf_static", "tf2_msgs/TFMessage", {"transforms": [transform]}


def twist(frame, **linear):
    return "/dvl", "geometry_msgs/TwistStamped", {"header": {"frame_id": frame}, "twist": {"linear": linear}}


@pytest.mark.parametrize(
    ("turn", "measured", "expected"),
    [
        (turned(0, math.pi / 2), {"z": 1}, (1, 0, 0)),
        (turned(0, 0, math.pi), {"x": 1, "y": 0.5, "z": 0.1}, (1, 0.5, 0.1)),
        (turned(math.pi / 2), {"x": 1}, (0, -1, 0)),
    ],
)
def test_a_static_frame_turns_a_dvl(bag, turn, measured, expected):
    ((_, dvl),) = read(bag(static("dvl", turn), twist("dvl", **measured)))
    assert (dvl.forward, dvl.starboard, dvl.down) == pytest.approx(expected, abs=1e-9)


def test_a_static_frame_s_lever_arm_is_taken_out(bag):
    """Turning left on the spot at 0.5 rad/s, a DVL 2 m ahead moves to port at 1 m/s."""
    imu = {"orientation": turned(0), "angular_velocity": {"z": 0.5}, "header": {"frame_id": "base_link"}}
    events = read(bag(static("dvl", turned(0), x=2), ("/imu", "sensor_msgs/Imu", imu), twist("dvl", y=1)))
    assert (events[-1][1].forward, events[-1][1].starboard) == pytest.approx((0, 0), abs=1e-9)


def test_the_air_in_the_hull_is_no_depth(bag):
    def pressure(topic, pascals):
        return topic, "sensor_msgs/FluidPressure", {"fluid_pressure": pascals}

    imu = "/mavros/imu/data", "sensor_msgs/Imu", {"orientation": turned(0)}
    events = read(bag(imu, pressure("/mavros/imu/static_pressure", 1e5), pressure("/a", 99_000), pressure("/b", 2e5)))
    assert [(topic, round(getattr(one, "depth", 0), 1)) for topic, one in events] == [("attitude", 0), ("depth", 9.8)]


def bluerov_messages():
    beams = [{"id": n, "distance": 2 + n, "valid": n < 3} for n in range(4)]
    return (
        ("/dvl", "dvl_msgs/DVL", {"velocity": {"x": 1, "y": 0.2}, "velocity_valid": True, "beams": beams}),
        ("/scan", "ping360_sonar_msgs/SonarEcho", {"angle": 0.5, "range": 2, "intensities": [1, 2, 3, 4]}),
    )


def test_the_types_of_bluerov_drivers(bag):
    altimeter = "/ping", "sensor_msgs/Range", {"range": 7.5, "max_range": 50}
    dvl, beams, sonar, sounding = (message for _, message in read(bag(*bluerov_messages(), altimeter)))
    assert (dvl.forward, dvl.starboard, sonar.bearing, sonar.bin_size) == (1, 0.2, -0.5, 0.5)
    np.testing.assert_array_equal([*beams.ranges, *sounding.ranges, *sounding.angles], [2, 3, 4, np.nan, 7.5, 0])


def test_one_angle_may_stand_for_every_beam(bag):
    ping = {"two_way_travel_times": [0.02] * 3, "rx_angles": [-0.5, 0, 0.5], "tx_angles": [0.1]}
    ((_, found),) = read(bag(("/a", "marine_acoustic_msgs/SonarDetections", ping)))
    assert found.tilts == pytest.approx([0.1] * 3)


def test_bags_with_no_definitions_no_profile_or_compressed_messages(bag, tmp_path):
    if bag.kind == "ros1":
        pytest.skip("these are kinds of ROS 2 bag")
    path = bag(*bluerov_messages(), by_message=True)
    if bag.kind == "sqlite3":
        with sqlite3.connect(next(path.glob("*.db3"))) as database:
            database.execute("UPDATE schema SET schema_version = 3")
    assert [topic for topic, _ in read(path)] == ["dvl", "multibeam", "sonar"]
    if bag.kind == "mcap":
        with next(path.glob("*.mcap")).open("rb") as source, (tmp_path / "bare.mcap").open("wb") as bare:
            schema, _, message = next(make_reader(source).iter_messages())
            (writer := Writer(bare)).start()
            number = writer.register_channel("/dvl", "cdr", writer.register_schema(schema.name, "ros2msg", schema.data))
            writer.add_message(number, 1, message.data, 1)
            writer.finish()
        assert read(tmp_path / "bare.mcap")[0][1].starboard == 0.2
