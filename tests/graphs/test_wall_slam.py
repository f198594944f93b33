"""The bundled graph on simulated harbours, with sonars set up and failing in the ways that real ones do."""

import math

import numpy as np
import pytest
from msgspec.structs import replace
from support import SHARED, Flight, cli, needs_shared, places, scene_in

import leadline
from leadline.messages import Beam, Pose
from leadline.navigation.geometry import rigid_fit
from leadline.simulation.scenarios import SCENARIOS
from leadline.simulation.sonar import ScanningSonar, walls_along
from leadline.simulation.vehicle import Vehicle
from leadline.testing import Harness


def score(result, walls, fit=(1, 0), within=0.7):
    """True walls that were missed, and mapped ones that lie along none."""
    ours = [[fit[0] * complex(w[f"north{k}"], w[f"east{k}"]) + fit[1] for k in "12"] for w in result["walls"]]
    local = [[(np.array(ends) - a) / (b - a) * abs(b - a) for a, b in walls] for ends in ours]
    along = np.array(
        [
            [
                abs(e.imag).max() < within and 0 < e.real.mean() < abs(b - a)
                for e, (a, b) in zip(row, walls, strict=True)
            ]
            for row in local
        ]
    )
    return (~along.any(axis=0)).sum(), (~along.any(axis=1)).sum()


def check(flight, events=None, limit=0.3):
    result = leadline.replay("wall-slam", events or flight.events)
    assert flight.errors(result["smoothed"]).mean() < limit
    missed, invented = score(
        result, flight.dive.walls, rigid_fit(places(result["smoothed"]), flight.true_at(result["smoothed"]["t"]))
    )
    assert missed <= 1
    assert invented <= 1
    return result


@pytest.fixture(scope="module")
def harbour():
    return Flight("harbour", seed=4)


def beams_changed(flight, change):
    return [(k, changed) for k, m in flight.events if (changed := change(m) if k == "sonar" else m)]


def test_a_harbour_is_mapped_and_the_sensors_calibrated(harbour):
    result = check(harbour)
    assert harbour.errors(result["trajectory"]).mean() < harbour.errors(result["dead_reckoning"]).mean() / 2
    assert result.summary["nodes"]["smooth"]["figures"]["speed_scale"] == pytest.approx(
        1 / harbour.dive.sensors[2]._scale, abs=0.004
    )
    assert len(result["local_maps"]) >= 3
    assert result["trajectory"]["converged"][-1]
    assert result.warnings == []


def test_a_row_uses_nothing_stamped_after_it(harbour):
    short, long = (
        leadline.replay("wall-slam", [e for e in harbour.events if e[1].t <= end])["trajectory"] for end in (60, 90)
    )
    assert short.tobytes() == long[: len(short)].tobytes()


def test_thresholded_echoes(harbour):
    def plateaus(beam):
        return replace(beam, echoes=255 * (np.convolve(beam.echoes > 45, np.ones(9), "same") > 0).astype(np.uint8))

    check(harbour, beams_changed(harbour, plateaus))


def test_dropped_and_ragged_beams(harbour):
    random = np.random.default_rng(0)
    check(
        harbour,
        beams_changed(
            harbour,
            lambda m: (
                random.random() > 0.2 and replace(m, echoes=m.echoes[: random.choice([0, 330, 380, 400, 400, 400])])
            ),
        ),
    )


@pytest.mark.parametrize(
    "settings", [{"step": -math.radians(1.8)}, {"sector": 2.0}, {"reach": 35.0, "bins": 700, "step": math.radians(0.9)}]
)
def test_settings_that_change_mid_log(settings):
    check(Flight("harbour", seed=5, midway=lambda dive: vars(dive.sensors[-1]).update(settings)))


def test_a_biased_gyro_is_calibrated(harbour):
    dive, rates = SCENARIOS["harbour"](np.random.default_rng(4), 0), {}
    for topic, message in dive.until(200):
        rates[message.t] = dive.vehicle.turn_rate if topic == "attitude" else rates.get(message.t)
    events = [
        (k, replace(m, turn_rate=rates[m.t] + 0.01) if k == "attitude" else m) for k, m in harbour.events if m.t <= 200
    ]
    assert leadline.replay("wall-slam", events).summary["nodes"]["filter"]["figures"]["gyro_bias"] == pytest.approx(
        0.01, abs=5e-4
    )


@pytest.mark.parametrize("size", [4.0, 100.0])
def test_a_sonar_alone_maps_a_tank_or_a_basin(size):
    random = np.random.default_rng(0)
    walls = walls_along([size * corner for corner in (-0.4 - 0.5j, 0.6 - 0.5j, 0.6 + 0.4j, -0.4 + 0.4j, -0.4 - 0.5j)])
    sonar, still = ScanningSonar(random, walls, reach=size), Vehicle([1], 0.0, 1.0, 0.0, random)
    result = leadline.replay("wall-slam", [event for n in range(1200) for event in sonar.read(n / 20, still)])
    assert score(result, walls, within=0.02 * size) == (0, 0)


def test_open_water_gives_no_walls_and_no_claim():
    random = np.random.default_rng(0)
    sonar, still = ScanningSonar(random, [(900, 900 + 1j)]), Vehicle([1], 0.0, 1.0, 0.0, random)
    result = leadline.replay("wall-slam", [event for n in range(3000) for event in sonar.read(n / 20, still)])
    assert len(result["walls"]) == 0
    assert not result["trajectory"]["converged"].any()


def test_a_line_comes_once_undistorted_and_only_when_fully_seen():
    harness, last_echo = Harness(leadline.operator("wall_extraction")), 0.0
    for n in range(200):
        t, bearing = n / 10, n * math.tau / 200 - math.pi
        north, heading = 0.5 * t, 0.01 * t
        distance = np.array([(30 - north) / math.cos(bearing + heading)] * (abs(bearing + heading) < 0.9))
        last_echo = t if len(distance) else last_echo
        harness.send(
            Beam(t, bearing, 0.1, 50.0, distance, distance - 0.3, distance + 0.3, distance),
            Pose(t, north, 0, 0, heading),
        )
    (line,) = harness.finish()["lines"]
    assert line.t > last_echo
    assert line.normal + 0.01 * line.t == pytest.approx(0, abs=1e-3)
    assert (complex(line.forward, line.starboard) * np.exp(0.01j * line.t)).real + 0.5 * line.t == pytest.approx(
        30, abs=0.01
    )
    assert harness.counts["votings"] < 20


def test_the_demo_draws_walls_and_mosaics(tmp_path):
    done = cli("demo", "walls", "--out", tmp_path)
    assert "Walls mapped: 10." in done.stdout
    assert len(scene_in(tmp_path)["mosaics"]) == 2


@needs_shared
def test_the_real_tank_gives_four_walls():
    assert len(leadline.replay("wall-slam", SHARED / "cases/walls-tank/log")["walls"]) == 4
