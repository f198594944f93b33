import math

import numpy as np
import pytest
from support import Flight, places

from leadline import Motion, Stage, operator
from leadline.messages import Attitude, Depth, Dvl, Fix, Odometry, Pose, Range, Tick
from leadline.testing import Harness


def test_odometry_translates_then_turns():
    poses = Harness(operator("dead_reckoning")).send(*(Odometry(t, 2, 0, math.pi / 2) for t in range(4)))["pose"]
    assert [complex(p.north, p.east) for p in poses] == pytest.approx([2, 2 + 2j, 2j, 0])


def test_dvl_is_levelled_and_a_lost_lock_is_not_a_stop():
    harness = Harness(operator("dead_reckoning"))
    for t in range(11):
        harness.send(
            Attitude(t, math.pi / 2, pitch=-math.pi / 6), Dvl(t, 2, 0, 0) if t < 5 else Dvl(t, 0, 0, 0, valid=False)
        )
    last = harness["pose"][-1]
    assert (last.north, last.east, last.depth) == pytest.approx((0, 10 * math.sqrt(3), 10))
    assert harness.counts == {"rejected": 6}


def test_dead_reckoning_states_an_honest_uncertainty():
    scores = []
    for seed in range(25):
        flight = Flight("lbl", seed, duration=620)
        motion = [message for topic, message in flight.events if topic in ("attitude", "dvl")]
        pose = Harness(operator("dead_reckoning")).send(*motion)["pose"][-1]
        miss = complex(pose.north, pose.east) - flight.true_at(pose.t)
        P = [[pose.var_north, pose.cov_north_east], [pose.cov_north_east, pose.var_east]]
        scores.append([miss.real, miss.imag] @ np.linalg.solve(P, [miss.real, miss.imag]))
    assert 1.2 < np.mean(scores) < 3.0


def judge(ranges, **parameters):
    harness = Harness(operator("scgp", window=len(ranges), **parameters))
    for t, distance in enumerate(ranges):
        harness.send(Pose(t, t, 0, depth=10), Range(t, "A", distance, 0.1))
    return harness


def test_scgp_flattens_and_rejects():
    ranges = [math.hypot(t - 5, 30, 40) for t in range(10)]
    ranges[2], ranges[7] = 300, 5
    harness = judge(ranges, beacon_depth=50)
    assert sorted(m.t for m in harness["outliers"]) == [2, 7]
    assert [m.horizontal for m in harness["inliers"]] == pytest.approx(
        [math.hypot(m.t - 5, 30) for m in harness["inliers"]]
    )


def test_scgp_refuses_a_window_with_two_equal_stories():
    harness = judge([100, 200] * 5)
    assert harness["inliers"] == []
    assert harness.counts == {"suspect windows": 1, "rejected": 10}


def test_measurements_wait_for_the_odometry_that_covers_them():
    seen = []

    class Spy(Stage):
        def on_depth(self, message: Depth):
            seen.append((message.t, self.time, self.state.x[0]))

    harness = Harness(operator("odometry_motion"), Spy()).send(Odometry(0, 0, 0, 0), Depth(0.5, 1))
    assert seen == []
    harness.send(Odometry(1, 3, 0, 0))
    assert seen == [(0.5, 1, 3)]


def test_a_users_motion_model_drives_and_rows_follow_measurements():
    class Drift(Motion):
        def advance(self, t):
            north = 2 * (t - self.time)
            self.state.predict([0], self.state.x[0] + north, 1.0, 0.1)
            self.moved(t, north, 0.0)
            return True

    class Clock(Stage):
        def on_tick(self, tick: Tick):
            self.count("ticks")

    poses = Harness(Drift(), Clock()).send(Tick(0), Tick(1), Tick(1), Tick(3))["pose"]
    assert [(pose.t, pose.north) for pose in poses] == [(0, 0), (1, 2), (3, 6)]


def test_a_dvl_spike_is_refused_but_a_lasting_change_is_not():
    harness = Harness(operator("constant_velocity"), operator("dvl"))
    harness.send(*(Dvl(t, speed, 0, 0, 0.01) for t, speed in enumerate([1, 1, 1, 30, 1, 1])))
    assert harness["pose"][-1].north == pytest.approx(5, abs=0.01)
    poses = harness.send(*(Dvl(t, 3, 0, 0, 0.01) for t in range(6, 14)))["pose"]
    assert poses[-1].north - poses[-2].north == pytest.approx(3, abs=0.05)


def test_water_track_is_corrected_by_the_current_learnt_with_a_bottom_lock():
    harness = Harness(*map(operator, ("constant_velocity", "compass", "dvl")))
    for t in range(200):
        harness.send(Attitude(t, math.pi / 2, sigma=0.01), Dvl(t, 0.6, 0, 0, 0.01, reference="water"))
        if t < 100:
            harness.send(Dvl(t, 1, 0, 0, 0.01))
    assert harness["pose"][-1].east == pytest.approx(199, abs=1)


def test_a_noisy_compass_on_a_straight_leg_teaches_no_deviation():
    figures = Flight("straight", duration=200).replay().summary["nodes"]["filter"]["figures"]
    assert figures["largest_compass_deviation"] < 1e-3
    assert figures["speed_scale"] == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    ("scenario", "times", "sigma"), [("room", range(50, 240), 0.03), ("lbl", range(900, 1200, 2), 1.0)]
)
def test_late_fixes_move_the_map_into_their_frame(scenario, times, sigma):
    flight, random = Flight(scenario), np.random.default_rng(0)
    turn, shift = np.exp(2j) if scenario == "room" else 1, 4e6 + 5e5j
    fixes = [(t, turn * flight.true_at(t) + shift + complex(*random.normal(0, sigma, 2))) for t in times]
    events = flight.events + [("fix", Fix(t, place.real, place.imag, sigma=sigma)) for t, place in fixes]
    result = flight.replay(sorted(events, key=lambda event: event[1].t))
    for track in (result["smoothed"], result["trajectory"][-20:]):
        assert abs(places(track) - turn * flight.true_at(track["t"]) - shift).max() < 3 * sigma
    for beacon in result["beacons"]:
        assert abs(places(beacon) - turn * flight.dive.beacons[beacon["beacon"]] - shift) < 4 * sigma
