import math

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from leadline import operator
from leadline.messages import Attitude, Depth, Dvl, Fix, Odometry, Pose, Range, Sonar, Tick
from leadline.testing import Harness


def times(messages):
    return [message.t for message in messages]


def test_filter():
    ranges = [Range(1, "5", 10), Range(2, "B", 10), Range(3, "5", 99)]
    harness = Harness(operator("filter", field="range", maximum=50)).send(*ranges)
    assert (times(harness["out"]), times(harness["rejected"]), harness.counts) == ([1, 2], [3], {"rejected": 1})
    assert times(Harness(operator("filter", field="beacon", one_of=[5])).send(*ranges)["out"]) == [1, 3]
    assert times(Harness(operator("filter", field="beacon", none_of=["5"])).send(*ranges)["out"]) == [2]


def test_throttle_is_exact_at_decimal_intervals_and_can_go_by_a_field():
    harness = Harness(operator("throttle", interval=0.2)).send(*(Tick(k / 10) for k in range(9)))
    assert (times(harness["out"]), harness.counts) == ([0, 0.2, 0.4, 0.6, 0.8], {"dropped": 4})
    ranges = [Range(t, name, 1) for t, name in enumerate("ABAB")]
    assert times(Harness(operator("throttle", interval=3, per="beacon")).send(*ranges)["out"]) == [0, 1]


def test_time_window():
    harness = Harness(operator("time_window", duration=2)).send(*map(Tick, (10, 11, 12, 17, 3))).finish()
    assert [(b.start, times(b.messages)) for b in harness["out"]] == [(10, [10, 11]), (12, [12]), (16, [17])]
    assert harness.counts == {"late": 1}


def test_time_shift_never_emits_from_the_future():
    assert times(Harness(operator("time_shift", offset=-1)).send(Tick(5), port="message")["out"]) == [4]
    harness = Harness(operator("time_shift", offset=2)).send(Tick(5), Tick(6), port="message")
    assert harness["out"] == []
    assert times(harness.send(Tick(7), port="clock")["out"]) == [7]
    assert times(harness.finish()["out"]) == [7, 8]


def test_pose_at_interpolates_across_north_and_counts_what_it_cannot_place():
    harness = Harness(operator("pose_at")).send(Depth(-9, 1), Pose(0, 0, 0, heading=6.2), Depth(1, 1))
    assert harness["out"] == []
    (posed,) = harness.send(Pose(4, 8, 4, heading=0.1), Depth(60, 1)).finish()["out"]
    assert (posed.message, posed.pose.north, posed.pose.east) == (Depth(1, 1), 2, 1)
    assert posed.pose.heading == pytest.approx(6.2 + (0.1 + math.tau - 6.2) / 4)
    assert harness.counts == {"dropped": 2}


def mounted(message, attitude=None, **mounting):
    harness = Harness(operator("mounting", **mounting))
    if attitude:
        harness.send(attitude, port="attitude")
    return harness.send(message, port="message")["out"][0]


def test_mounting_of_each_sensor():
    east = Attitude(0, math.pi / 2, turn_rate=0.5)
    dvl = mounted(Dvl(0, 1, -1, 0), east, lever_arm=(2, 0, 0), rotation=(0, 0, math.pi / 2))
    assert (dvl.forward, dvl.starboard) == pytest.approx((1, 0))
    assert mounted(Depth(0, 10), Attitude(0, 0, pitch=math.pi / 6), lever_arm=(2, 0, 0)).depth == pytest.approx(11)
    fix = mounted(Fix(0, 5, 5), east, lever_arm=(2, 0, 0))
    assert (fix.north, fix.east) == pytest.approx((5, 3))
    spin = mounted(Odometry(0, -1, 1, math.pi / 2), lever_arm=(1, 0, 0))
    assert (spin.forward, spin.starboard) == pytest.approx((0, 0))
    upside_down = mounted(Sonar(0, 0.3, 0.1, np.zeros(3, np.uint8)), rotation=(math.pi, 0, 0))
    assert upside_down.bearing == pytest.approx(-0.3)


def test_mounting_of_an_attitude_sensor_equals_scipys_rotations():
    vehicle, mount = Rotation.from_euler("xyz", [0.1, -0.2, 2.0]), (0.3, 0.2, -1.0)
    roll, pitch, heading = (vehicle * Rotation.from_euler("xyz", mount)).as_euler("xyz")
    found = mounted(Attitude(0, heading, roll, pitch), rotation=mount)
    assert (found.roll, found.pitch, found.heading) == pytest.approx((0.1, -0.2, 2.0))


def test_local_fix_gives_metres_from_the_first_fix():
    fixes = [Fix(0, latitude=0, longitude=0), Fix(1, latitude=45, longitude=7), Fix(2, latitude=45.01, longitude=7.01)]
    harness = Harness(operator("local_fix")).send(*fixes)
    # At 45 degrees, one of latitude is 111,132 m and one of longitude 78,847 m.
    assert [(fix.north, fix.east) for fix in harness["out"]] == [(0, 0), pytest.approx((1111.3, 788.4), abs=0.2)]
    assert harness.counts == {"rejected": 1}
