"""wall-slam where no wall is straight, on a vehicle that spins, and with a sonar away from its origin."""

import json
import math

import numpy as np
import pytest
from support import SHARED, Flight, needs_shared, places

import leadline
from leadline.navigation.geometry import rigid_fit
from leadline.navigation.models import instruments
from leadline.navigation.models.vehicle import EAST, HEADING, NORTH
from leadline.navigation.walls import chart
from leadline.navigation.walls.curves import Curve, fit_curve
from leadline.simulation.sensors import Compass
from leadline.simulation.sonar import ScanningSonar, walls_along
from leadline.simulation.vehicle import Vehicle
from leadline.testing import Harness


def sigmas_off(track, true):
    miss = places(track) - true
    nn, ne, ee = track["var_north"], track["cov_north_east"], track["var_east"]
    return np.sqrt((ee * miss.real**2 - 2 * ne * miss.real * miss.imag + nn * miss.imag**2) / (nn * ee - ne**2))


def honest_second_half(flight, result):
    track = result["trajectory"][len(result["trajectory"]) // 2 :]
    return track["converged"].mean() > 0.9 and sigmas_off(track, flight.true_at(track["t"])).max() < 4


@pytest.mark.parametrize("radius", [24.0, -3.0])
def test_a_curve_agrees_with_the_circle_by_its_centre(radius):
    centre, angles = 5 - 2j, np.linspace(0.2, 2.5, 30)
    hits = centre + radius * np.exp(1j * angles)
    curve = fit_curve(hits, hits[12], angles[12])
    assert curve.curvature == pytest.approx(1 / radius)
    probes = hits + 0.3 - 0.4j
    assert curve.behind(probes) == pytest.approx(np.sign(radius) * (abs(probes - centre) - abs(radius)))
    assert [curve.at(along) for along in curve.along(hits)] == pytest.approx(hits)
    assert Curve(0j, 0.0, 0.0, 1.0, 0.0).at(2.0) == 2j


def test_a_pen_is_one_curved_wall():
    flight = Flight("pen", seed=2)
    result = leadline.replay("wall-slam", flight.events)
    assert set(result["walls"]["wall"]) == {-1}
    assert flight.errors(result["smoothed"]).mean() < 0.15
    assert honest_second_half(flight, result)


def test_echoes_say_nothing_of_the_position_along_a_circle():
    """A turn about the pen's centre, heading and all, changes no residual."""
    place, centre, radius = 3 + 4j, 1 - 2j, 20.0
    values, readings = np.zeros((5, instruments.CURVATURE + 1)), np.random.default_rng(0).uniform(0, 6, (5, 3))
    values[:, [NORTH, EAST]] = place.real, place.imag
    values[:, instruments.WALL_NORTH :] = centre.real + radius, centre.imag, 0.0, 1 / radius
    jacobians = np.zeros((5, 1, values.shape[1]))
    instruments.wall_echo(readings, values, np.zeros((5, 1)), jacobians)
    along = 1j * (place - centre)
    assert jacobians[:, 0, [NORTH, EAST, HEADING]] @ [along.real, along.imag, 1.0] == pytest.approx(0, abs=1e-9)


def test_piles_are_points_and_their_rows_no_walls(tmp_path):
    flight = Flight("jetty", seed=1)
    result = leadline.replay("wall-slam", flight.events, params={"georeference": "42.8,10.1"}, out=tmp_path)
    assert len(result["walls"]) == 0
    assert honest_second_half(flight, result)
    turn, shift = rigid_fit(places(result["smoothed"]), flight.true_at(result["smoothed"]["t"]))
    true = np.array([a for a, _ in flight.dive.walls]).reshape(-1, 12).mean(axis=1)
    misses = abs((turn * places(result["piles"]) + shift)[:, None] - true).min(axis=1)
    assert (misses < 0.4).sum() >= 18
    assert (misses > 1).sum() <= 1
    features = json.loads((tmp_path / "results.geojson").read_text())["features"]
    assert sum("pile" in one["properties"] for one in features) == len(misses)


@pytest.mark.parametrize("degrees", [20, -20])
def test_a_spin_with_a_compass_and_no_dvl_stays_on_the_spot(degrees):
    random, events = np.random.default_rng(2), []
    walls = walls_along([-8 - 10j, 12 - 10j, 12 + 8j, -8 + 8j, -8 - 10j])
    sonar, vehicle, compass = ScanningSonar(random, walls, 20.0), Vehicle([1], 0.0, 1.0, 0.0, random), Compass(random)
    for n in range(3000):
        vehicle.heading = math.radians(degrees) * n / 20
        events += [*(compass.read(n / 20, vehicle) if n % 4 == 0 else ()), *sonar.read(n / 20, vehicle)]
    last = leadline.replay("wall-slam", events)["trajectory"][-200:]
    assert last["converged"].all()
    assert abs(places(last)).max() < 0.3
    assert sigmas_off(last, 0j).max() < 3


def test_a_declared_lever_arm_is_taken_out():
    flight = Flight("harbour", seed=4, duration=400.0, before=lambda dive: vars(dive.sensors[-1]).update(arm=2 + 1j))
    mount = Harness(leadline.operator("mounting", lever_arm=(2.0, 1.0, 0.0)))
    for message in (message for topic, message in flight.events if topic == "sonar"):
        mount.send(message)
    moved = iter(mount.finish()["out"])
    result = leadline.replay("wall-slam", [(k, next(moved) if k == "sonar" else m) for k, m in flight.events])
    undeclared = leadline.replay("wall-slam", flight.events)
    assert flight.errors(result["smoothed"]).mean() < 0.25 < flight.errors(undeclared["smoothed"]).mean() / 2


def test_a_loop_closes_in_the_causal_track(monkeypatch):
    flight = Flight("harbour", seed=4, duration=680.0, before=lambda dive: vars(dive.sensors[-1]).update(reach=30.0))

    def back_at_the_start():
        result = leadline.replay("wall-slam", flight.events)
        row = result["trajectory"][result["trajectory"]["t"] >= 600][0]
        assert len(result["local_maps"]) >= 4
        return math.sqrt(row["var_north"] + row["var_east"]), abs(places(row) - flight.true_at(row["t"]))

    closed = back_at_the_start()
    monkeypatch.setattr(chart, "_MOST_ANCHORS", 0)
    assert (np.array(closed) < 0.7 * np.array(back_at_the_start())).all()


@needs_shared
def test_swimmers_in_a_pool_prove_nothing():
    track = leadline.replay("wall-slam", SHARED / "cases/scan-pool/log")["trajectory"]
    assert (abs(places(track))[track["converged"] == 1] < 0.5).all()
