"""Ranging as it is deployed, on dives whose ranges are worked out here from plain geometry."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import write

import leadline
from leadline import operator
from leadline.messages import Attitude, BeaconFix, Depth, Dvl, Fix, MountedTof, Pose, Range, Tof
from leadline.testing import Harness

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


def box_in(random, seconds, interval, drift=0.0, arm=(0.0, 0.0, 0.0)):
    """A boat that rolls and heaves on circles about a transponder at (30, -20, 900)."""
    for t in np.arange(10.0, seconds, interval).tolist():
        legs = []
        for now in (t - 1.4, t):
            angle, radius = now / 300, 400 + 200 * np.sin(now / 700)
            antenna = np.array([radius * np.cos(angle), radius * np.sin(angle), 0.8 * np.sin(now)])
            heading, roll = (angle + np.pi / 2) % (2 * np.pi), 0.08 * np.sin(0.7 * now)
            transducer = antenna + Rotation.from_euler("ZX", [heading, roll]).apply(arm)
            legs.append(np.linalg.norm(transducer - [30, -20, 900]))
            yield "attitude", Attitude(now, heading, roll)
            yield "depth", Depth(now, antenna[2], 0.03)
            yield "fix", Fix(now, *antenna[:2].tolist(), sigma=0.03)
        distance = np.mean(legs) * (1 + drift * np.sin(t / 1500)) + random.normal(0, 0.03)
        yield "tof", Tof(t, "T", float(2 * distance / SOUND), 4e-5)


@pytest.mark.parametrize(("interval", "within"), [(30, 0.15), (240, 1.0)])
def test_a_box_in_allows_for_the_lever_arm_heave_drifting_sound_and_rare_pings(random, interval, within):
    arm = [2.0, -1.0, 12.0]
    events = box_in(random, 7200, interval, 3e-4, arm)
    (found,) = replay("beacon-survey", events, turnaround=0, lever_arm=arm)["beacons"]
    assert np.hypot(found["north"] - 30, found["east"] + 20) < within and found["depth"] == pytest.approx(900, abs=2)


def test_the_simulated_escort_and_fleet_run_and_pooling_beats_each_vehicle(tmp_path):
    leadline.simulate("escort", tmp_path / "escort", duration=200)
    assert leadline.replay("fused-nav", tmp_path / "escort/log")["trajectory"]["converged"][-1]
    leadline.simulate("fleet", tmp_path / "fleet", false_ranges=0.5)
    result = leadline.replay("beacon-fleet", tmp_path / "fleet/log", params={"shared_frame": True})

    def all_located_at(votes):
        return max(min(votes["t"][votes["beacon"] == name], default=np.inf) for name in "ABCD")

    assert all_located_at(result["located"]) < min(all_located_at(result[f"located_by_{one}"]) for one in "ab")


def test_a_pyfg_of_two_vehicles_with_stamps_in_ns_feeds_the_fleet(tmp_path):
    beacons, lines = {"L0": 60 + 20j, "L1": -30 + 70j, "L2": 10 - 50j}, []
    for name, start, turn in (("A", 0j, 0.03), ("B", 20 - 10j, -0.04)):
        at, heading = start, 0.0
        for k in range(200):
            stamp, pose = (1_700_000_000 + k) * 10**9, f"{name}{k}"
            lines.insert(0, f"VERTEX_SE2 {stamp} {pose} 0 0 0")
            lines += [f"EDGE_SE2 {stamp} {name}{k - 1} {pose} 1 0 {turn} 1e-4 0 0 1e-4 0 1e-6"] * bool(k)
            lines += [f"EDGE_RANGE {stamp} {pose} {one} {abs(there - at)} 0.04" for one, there in beacons.items()]
            at, heading = at + np.exp(1j * heading), heading + turn
    lines.sort(key=lambda line: (not line.startswith("VERTEX"), line.split()[2][0]))
    log = write(tmp_path / "two.pyfg", "\n".join([*lines, f"EDGE_RANGE {stamp} A5 B5 22 0.04"]) + "\n")
    assert leadline.info(log)["topics"]["range_between"]["messages"] == 1
    result = leadline.replay("beacon-fleet", log)
    assert set(result["located"]["beacon"]) == set(result["located_by_b"]["beacon"]) == set(beacons)
    assert all(abs(row["north"] + 1j * row["east"] - beacons[row["beacon"]]) < 5 for row in result["located"][-3:])


def test_only_a_converged_vehicle_serves_as_a_beacon():
    poses = Pose(0.0, 1.0, 2.0), Pose(1.0, 3.0, 4.0, 5.0, 0.0, 4.0, 0.0, 1.0, True)
    harness = Harness(operator("beacon_from_pose", beacon="A")).send(*poses)
    assert harness["out"] == [BeaconFix(1.0, 3.0, 4.0, sigma=2.0, depth=5.0, beacon="A")]
