"""Ranging as it is deployed, on dives whose ranges are worked out here from plain geometry."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import write

import leadline
from leadline.messages import Attitude, BeaconFix, Depth, Dvl, Fix, MountedTof, Range, Tof

BEACONS = {"A": (120.0, -40.0, 60.0), "B": (-70.0, 130.0, 35.0), "C": (-90.0, -80.0, 50.0), "D": (60.0, 150.0, 5.0)}
RADIUS, RATE, SOUND = 60.0, 0.025, 1500.0


def place(t):
    return np.array([RADIUS * np.sin(RATE * t), RADIUS * (1 - np.cos(RATE * t)), 20.0])


def motion(random, seconds=500, depth=True, gps=10):
    for t in np.arange(0, seconds, 0.5).tolist():
        yield "attitude", Attitude(t, (RATE * t + 0.03 + random.normal(0, 0.01)) % (2 * np.pi), sigma=0.01)
        yield "dvl", Dvl(t, *random.normal([1.01 * RADIUS * RATE, 0, 0], 0.02).tolist(), sigma=0.02)
        if depth:
            yield "depth", Depth(t, random.normal(20, 0.03), 0.03)
        if t < gps:
            yield "fix", Fix(t, *random.normal(place(t)[:2], 1.0).tolist(), sigma=1.0)


def pings(random, beacons=BEACONS, seconds=500):
    """The time, the name and the distance."""
    for k, t in enumerate(np.arange(0.3, seconds - 1, 1.0).tolist()):
        name = list(beacons)[k % len(beacons)]
        yield t, name, float(np.linalg.norm(place(t) - beacons[name]) + random.normal(0, 0.2))


def ranges(random, offsets=None, **more):
    return [("range", Range(t, n, r + (offsets or {}).get(n, 0), 0.2)) for t, n, r in pings(random, **more)]


def survey(tmp_path, beacons=BEACONS, sigmas=(0, 0, 0, 0)):
    rows = [f"{name},{n},{e},{d},{s}\n" for (name, (n, e, d)), s in zip(beacons.items(), sigmas, strict=False)]
    return str(write(tmp_path / "given.csv", "beacon,north,east,depth,sigma\n" + "".join(rows)))


def replay(graph, events, **params):
    events = [event for event in events if event[0] != "fix" or graph != "beacon-tracking"]
    return leadline.replay(graph, sorted(events, key=lambda event: event[1].t), params=params)


def error(result):
    track = result["smoothed"]
    true = np.array([place(t)[:2] for t in track["t"]])
    return np.sqrt(np.mean((track["north"] - true[:, 0]) ** 2 + (track["east"] - true[:, 1]) ** 2))


def calibration(result, name):
    return next(one["value"] for one in result.summary["calibrations"] if one["name"] == name)


@pytest.fixture
def random():
    return np.random.default_rng(0)


def test_surveyed_rough_and_unsurveyed_beacons_work_together_from_a_stated_start(tmp_path, random):
    given = survey(tmp_path, {"A": BEACONS["A"], "B": (-62.0, 124.0, 35.0)}, (0, 10))
    events = [*motion(random, gps=0), *ranges(random)]
    result = replay("fused-nav", events, beacons=given, start=[1, -1], beacon_depth={"C": 50, "D": 5})
    found = {row["beacon"]: (row["north"], row["east"]) for row in result["beacons"]}
    assert found == {name: pytest.approx(true[:2], abs=4) for name, true in BEACONS.items()}
    assert error(result) < 3 and result["trajectory"]["converged"][-1]


def test_known_beacons_with_nothing_to_place_the_vehicle_say_what_to_do(tmp_path, random):
    result = replay("fused-nav", [*motion(random, 40, gps=0), *ranges(random, seconds=40)], beacons=survey(tmp_path))
    assert any("beacon-tracking" in warning for warning in result.warnings)
    assert not result["trajectory"]["converged"].any()


def test_an_escorting_boat_holds_the_track(random):
    def boat(t):
        return np.array([150 * np.cos(0.04 * t), 60 - 150 * np.sin(0.04 * t), 2.0])

    events = list(motion(random))
    alone = error(replay("fused-nav", events))
    for t in range(0, 500, 2):
        north, east = random.normal(boat(t)[:2], 0.3).tolist()
        events.append(("beacon_fix", BeaconFix(t, north, east, sigma=0.3, depth=2.0, beacon="boat")))
        distance = np.linalg.norm(boat(t + 0.7) - place(t + 0.7)) + random.normal(0, 0.2)
        events.append(("range", Range(t + 0.7, "boat", float(distance), 0.2)))
    result = replay("fused-nav", events)
    assert error(result) < min(0.5, alone / 3) and len(result["beacons"]) == 0
    assert result.summary["nodes"]["movers"]["counts"]["dropped"] == 1  # the last has no fix after it


def test_one_way_travel_times_give_the_clock_s_offset_and_drift(tmp_path, random):
    offset, drift = 0.006, 4e-6
    heard = [("tof", Tof(t, name, r / SOUND + offset + drift * t, 0.2 / SOUND)) for t, name, r in pings(random)]
    result = replay("fused-nav", [*motion(random), *heard], beacons=survey(tmp_path), one_way=True)
    assert calibration(result, "range_bias") == pytest.approx(SOUND * offset, abs=0.5)
    assert calibration(result, "range_drift") == pytest.approx(SOUND * drift, rel=0.1)
    assert error(result) < 0.4 and not result.summary["diagnoses"]


@pytest.mark.parametrize("graph", ["fused-nav", "beacon-tracking"])
def test_a_travel_time_s_lever_arm_turns_with_the_vehicle(tmp_path, random, graph):
    arm, events = np.array([3.0, -1.0, 2.0]), list(motion(random))
    for t, name, _ in pings(random):
        flight = 2 * np.linalg.norm(place(t) - BEACONS[name]) / SOUND + 0.5
        ends = [place(now) + Rotation.from_euler("z", RATE * now).apply(arm) for now in (t - flight, t)]
        tof = sum(np.linalg.norm(end - BEACONS[name]) for end in ends) / SOUND + 0.5
        events.append(("tof", MountedTof(t, name, float(tof + random.normal(0, 2e-4)), 2e-4, *arm.tolist())))
    assert error(replay(graph, events, beacons=survey(tmp_path), turnaround=0.5)) < 0.3


def test_beacons_at_several_depths_give_the_depth_and_those_in_a_plane_say_they_cannot(tmp_path, random):
    result = replay("beacon-tracking", [*motion(random, depth=False), *ranges(random)], beacons=survey(tmp_path))
    assert result["smoothed"]["depth"] == pytest.approx(20, abs=2) and error(result) < 0.6
    three = dict(list(BEACONS.items())[:3])
    events = [*motion(random, 60, depth=False), *ranges(random, beacons=three, seconds=60)]
    result = replay("beacon-tracking", events, beacons=survey(tmp_path, three))
    assert any("one plane" in warning for warning in result.warnings)


def test_each_surveyed_beacon_s_own_offset_is_found(tmp_path, random):
    events = [*motion(random), *ranges(random, {"A": 0.3, "B": -0.3})]
    result = replay("fused-nav", events, beacons=survey(tmp_path))
    assert calibration(result, "range_offset A") - calibration(result, "range_offset B") == pytest.approx(0.6, abs=0.3)


def test_slam_takes_travel_times_and_estimates_each_beacon_s_depth(random):
    near = {"A": (20.0, 30.0, 70.0), "B": (-30.0, 80.0, 50.0), "C": (70.0, 70.0, 60.0)}
    heard = [("tof", Tof(t + r / SOUND, name, 2 * r / SOUND, 0.4 / SOUND)) for t, name, r in pings(random, near)]
    events = [*motion(random, gps=0), *heard, *(("depth", Depth(t, 20.0, 0.03)) for t in (0.1, 0.2))]
    result = replay("beacon-slam", events, turnaround=0, beacon_depth=60, depth_sigma=15)
    assert len(result["beacons"]) == 3
    for row in result["beacons"]:
        found = next(one for one in result.summary["calibrations"] if one["name"] == f"depth_error {row['beacon']}")
        assert abs(60 + found["value"] - near[row["beacon"]][2]) < 3 * found["sigma"] and found["sigma"] < 15
