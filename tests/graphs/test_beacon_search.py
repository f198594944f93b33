import cmath

import numpy as np
import pytest
from pyproj import Proj
from support import Flight, cli, places

import leadline
from leadline.messages import Ambiguity, Pose, Range
from leadline.simulation.scenarios import BOXIN_DEPTH
from leadline.simulation.sensors import Gps
from leadline.testing import Harness

BEACONS = {"A": 300 + 0j, "B": -100 + 250j, "C": -150 - 200j}


def test_the_explorer_leaves_the_mirror_line_and_hands_back():
    harness = Harness(leadline.operator("beacon_explorer"))
    harness.send(Pose(0, 0, 0), Ambiguity(1, "A", 50, 200, 50, -200, False), Pose(1, 0, 8))
    harness.send(Ambiguity(2, "A", 50, 200, 50, 200, True), Pose(2, 0, 1), Pose(3, 0, 2))
    assert [(c.active, c.heading) for c in harness["command"]] == [(True, pytest.approx(np.pi / 2)), (False, None)]


def test_the_demo_locates_what_its_straight_mission_could_not(tmp_path):
    assert "Beacons located: A, B, C, D." in cli("demo", "explore", "--out", tmp_path).stdout
    assert (tmp_path / "command.csv").read_text().splitlines()[-1].split(",")[1] == "0"


def fleet(paths, frame=(1, 0), seconds=240):
    random, events = np.random.default_rng(0), []
    for t in map(float, range(seconds)):
        for vehicle, path in paths.items():
            name, believed = "ABC"[int(t) % 3], frame[0] * path(t) + frame[1] if vehicle == "b" else path(t)
            distance = (
                abs(path(t) - BEACONS[name]) + random.normal(0, 0.5)
                if random.random() > 0.3
                else random.uniform(0, 700)
            )
            events += [
                (f"pose_{vehicle}", Pose(t, believed.real, believed.imag)),
                ("range", Range(t, name, distance, 0.5, vehicle)),
            ]
    return events


def assert_located(votes):
    assert set(votes["beacon"]) == set(BEACONS)
    assert abs(places(votes) - [BEACONS[name] for name in votes["beacon"]]).max() < 15


def test_two_straight_legs_locate_what_neither_could():
    events = fleet({"a": lambda t: 1.5 * t - 150 + 60j, "b": lambda t: 1.5j * t - 180j + 80})
    result = leadline.replay("beacon-fleet", events, params={"shared_frame": True})
    assert len(result["located_by_a"]) == len(result["located_by_b"]) == 0
    assert_located(result["located"])


def test_a_frame_is_found_from_common_beacons():
    circles = {"a": lambda t: cmath.rect(80, t / 50), "b": lambda t: 40j + cmath.rect(70, 2 - t / 45)}
    result = leadline.replay("beacon-fleet", fleet(circles, (cmath.rect(1, 2.0), 500j)))
    account = result.summary["nodes"]["align_b"]
    assert (account["figures"]["turn"], account["dropped"]) == (pytest.approx(-2.0, abs=0.03), 0)
    assert_located(result["located"])


def test_a_box_in_gives_latitude_longitude_and_depth():
    flight = Flight("boxin", 0, 0.3)
    found = leadline.replay("beacon-survey", flight.events)["beacons"]
    east, north = Proj(proj="tmerc", lat_0=Gps.ORIGIN[0], lon_0=Gps.ORIGIN[1], ellps="WGS84")(
        found["longitude"], found["latitude"]
    )
    assert (abs(north + 1j * east - list(flight.dive.beacons.values())) < 3.5 * np.sqrt(found["var_north"])).all()
    assert (abs(found["depth"] - BOXIN_DEPTH) < 3.5 * np.sqrt(found["var_depth"])).all()
    assert max(found["var_north"].max(), found["var_depth"].max()) < 1.5


@pytest.mark.parametrize("seed", range(3))
def test_one_straight_pass_surveys_nothing(seed):
    flight = Flight("boxin", seed, 0.2, 0.1)
    flight.dive.vehicle.commanded = flight.dive.vehicle.heading = 0.3
    result = leadline.replay("beacon-survey", [e for e in flight.dive.until(200) if e[0] in ("fix", "range")])
    assert not len(result["beacons"])
    assert any("not located" in warning for warning in result.warnings)


def test_a_vehicle_that_no_range_names_is_pointed_out():
    harness = Harness(leadline.operator("place_ranges", vehicle="a")).send(Range(0, "X", 5, vehicle="X")).finish()
    assert harness.warnings == ["no range has 'a' in its column `vehicle`; one has 'X'"]
