"""Several vehicles: pooling their ranges, and one aiding another."""

import cmath
import math

import numpy as np
import pytest
from pyproj import Proj
from support import ROOT, places

import leadline
from leadline.messages import Fix, Pose, Range
from leadline.simulation.everyday import BoltedDvl, MagneticCompass, MastGps
from leadline.simulation.scenarios import Dive
from leadline.simulation.sensors import PressureSensor
from leadline.simulation.vehicle import Vehicle
from leadline.testing import Harness

BEACONS = {"P": 300 + 0j, "Q": -100 + 250j, "R": -150 - 200j}
LEGS = {"a": lambda t: 1.5 * t - 150 + 60j, "b": lambda t: 1.5j * t - 180j + 80}
CIRCLES = {"a": lambda t: cmath.rect(80, t / 50), "b": lambda t: 40j + cmath.rect(70, 2 - t / 45)}
LEADER = ROOT / "examples/leader/graph.yaml"


def fleet(paths, between=False):
    random = np.random.default_rng(0)
    for t in map(float, range(240)):
        yield from ((f"pose_{v}", Pose(t, path(t).real, path(t).imag)) for v, path in paths.items() if v in "abcd")
        for vehicle, path in paths.items():
            name = "PQR"[int(t) % 3]
            yield "range", Range(t, name, abs(path(t) - BEACONS[name]) + random.normal(0, 0.5), 0.5, vehicle)
        if between:
            yield "range", Range(t, "b", abs(paths["a"](t) - paths["b"](t)), 0.5, "a")


def pooled(events, **params):
    return leadline.replay("beacon-fleet", list(events), params={"shared_frame": True} | params)


def assert_located(votes):
    assert set(votes["beacon"]) == set(BEACONS)
    assert abs(places(votes) - [BEACONS[name] for name in votes["beacon"]]).max() < 15


@pytest.mark.parametrize("name", "cd")
def test_a_further_vehicle_settles_what_two_on_one_line_cannot(name):
    in_line = {"a": LEGS["a"], "b": lambda t: LEGS["a"](t + 30)}
    assert len(pooled(fleet(in_line))["located"]) == 0
    result = pooled(fleet(in_line | {name: LEGS["b"]}))
    assert_located(result["located"])
    assert result.warnings == []


def test_ranges_between_vehicles_are_counted_and_get_no_vote():
    result = pooled(fleet(CIRCLES, between=True))
    assert set(result["votes"]["beacon"]) == set(BEACONS)
    assert result.summary["nodes"]["fleet"]["counts"]["between vehicles"] == 240


def test_a_vehicle_that_is_not_used_is_counted_and_named():
    result = pooled(fleet(LEGS | {"e": CIRCLES["a"]}))
    assert result.summary["nodes"]["fleet"]["counts"]["of other vehicles"] == 240
    assert any("'e'" in warning for warning in result.warnings)
    result = pooled(event for event in fleet(LEGS | {"c": CIRCLES["a"]}) if event[0] != "pose_c")
    assert result.summary["nodes"]["place_c"]["dropped"] == 240
    assert any("give pose_c" in warning for warning in result.warnings)


def test_a_vehicle_of_another_name_can_stand_in():
    events = [event for event in fleet(LEGS | {"tug": LEGS["b"]}) if getattr(event[1], "vehicle", "") != "b"]
    assert_located(pooled(events, **{"place_b.vehicle": "tug"})["located"])


def test_fixed_beacons_may_share_the_vehicles_names():
    ranges = [Range(0, "B", 5, vehicle="b"), Range(1, "a", 5, vehicle="a"), Range(2, "b", 5, vehicle="a")]
    harness = Harness(leadline.operator("fleet_ranges")).send(*ranges)
    assert (harness["b"], harness["a"]) == (ranges[:1], ranges[1:])


def convoy(seed, seconds=400, in_degrees=False, gps_from=0.0):
    """A follower on a straight leg with GPS for 20 s, and a leader that weaves across its bow. Also the truth."""
    random, events, tracks = np.random.default_rng(seed), [], {}
    weave = [60 * n + 100 + 70j * (-1) ** n for n in range(1, 30)]
    for prefix, vehicle, submerged in (
        ("leader_", Vehicle(weave, 2.5, 0.15, 0.3, random, 100 + 70j), (0.0, 0.0)),
        ("", Vehicle([1e6], 1.0, 0.15, 0.3, random), (20.0, math.inf)),
    ):
        sensors = [MagneticCompass(random), PressureSensor(random), BoltedDvl(random), MastGps(random, submerged)]
        flown = list(Dive(vehicle, sensors, {}, seconds).until(seconds))
        tracks[prefix] = {m.t: (m.north, m.east, m.depth) for topic, m in flown if topic == "truth"}
        events += [(prefix + topic, m) for topic, m in flown if topic != "truth"]
    for t in map(float, range(2, seconds, 4)):
        distance = math.dist(tracks[""][t], tracks["leader_"][t]) + random.normal(0, 0.3)
        events.append(("range", Range(t, "leader", distance, 0.3)))
    events = [(topic, m) for topic, m in events if topic != "leader_fix" or m.t >= gps_from]
    frame = Proj(proj="tmerc", lat_0=42, lon_0=3, ellps="WGS84")
    for k, (topic, m) in enumerate(events):
        if in_degrees and isinstance(m, Fix):
            longitude, latitude = frame(m.east, m.north, inverse=True)
            events[k] = topic, Fix(m.t, latitude=latitude, longitude=longitude, sigma=m.sigma)

    def misses(track):
        true = np.array([[t, north, east] for t, (north, east, _) in tracks[""].items()])
        east, north = frame(track["longitude"], track["latitude"]) if in_degrees else (track["east"], track["north"])
        return north + 1j * east - np.interp(track["t"], true[:, 0], true[:, 1] + 1j * true[:, 2])

    return sorted(events, key=lambda event: event[1].t), misses


def alone(events):
    return leadline.replay("fused-nav", [e for e in events if e[0] in ("attitude", "depth", "dvl", "fix")])


def rms(misses):
    return float(np.sqrt(np.nanmean(abs(misses) ** 2)))


@pytest.mark.parametrize(("in_degrees", "gps_from"), [(False, 0), (True, 0), (False, 100)])
def test_a_follower_gains_by_its_ranges_to_a_leader(in_degrees, gps_from):
    events, misses = convoy(0, in_degrees=in_degrees, gps_from=gps_from)
    result = leadline.replay(LEADER, events)
    assert rms(misses(result["smoothed"])) < rms(misses(alone(events)["smoothed"])) / 2
    assert len(result["beacons"]) == 0


def test_a_leader_that_never_converges_is_no_beacon():
    other = Range(2, "A", 5)
    harness = Harness(leadline.operator("beacon_from_pose")).send(Pose(0, 1, 2), Range(1, "leader", 5), other).finish()
    assert (harness["out"], harness["ranges"]) == ([], [other])
    assert "never converged" in harness.warnings[0]
