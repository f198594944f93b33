import math

import numpy as np
import pytest
from pyproj import Geod
from support import Flight, cli, places

import leadline
from leadline.messages import Attitude, Dvl, Fix, Multibeam
from leadline.navigation.terrain.grid_files import write_geotiff


def test_the_demo_beats_each_aid_alone(tmp_path):
    done = cli("demo", "fused", cwd=tmp_path)
    rows = {words[0]: list(map(float, words[1:])) for words in map(str.split, done.stdout.splitlines()[-5:])}
    causal, _, smoothed = rows.pop("all")
    assert len(rows) == 4 and all(causal < alone[0] for alone in rows.values()), done.stdout
    # With hindsight the seabed alone calibrates the compass, and so mends the whole track: there they are level.
    assert smoothed < 1.1 * rows.pop("seabed")[2] and all(smoothed < alone[2] / 5 for alone in rows.values())
    assert smoothed < 1.5 and all("input" in line for line in done.stderr.splitlines() if "warning" in line)


@pytest.mark.parametrize(
    ("scenario", "duration", "most"), [("room", 120, 0.05), ("lbl", 700, 1.5), ("harbour", 200, 0.3)]
)
def test_it_works_with_whichever_inputs_there_are(scenario, duration, most):
    flight = Flight(scenario, duration=duration)
    result = flight.replay(graph="fused-nav")
    assert np.sqrt(np.mean(flight.errors(result["smoothed"]) ** 2)) < most and result["trajectory"]["converged"][-1]


def test_terrain_fixes_are_honest_and_owe_nothing_to_the_first_fix(tmp_path):
    """Were the particle filter's own estimate passed on, a tight first fix would tighten every later one."""
    flight, sigmas = Flight("seabed", seed=2), []
    write_geotiff(tmp_path / "map.tif", flight.dive.seabed, "")
    flight.params = {"map": str(tmp_path / "map.tif")}
    start = flight.true_at(0.0)
    for sigma in (0.05, 10.0):
        events = [
            (topic, Fix(0.0, start.real, start.imag, sigma=sigma) if topic == "fix" else m)
            for topic, m in flight.events
        ]
        result = flight.replay(events, "fused-nav")
        fixes, track = result["terrain_fixes"], result["trajectory"]
        assert (
            len(fixes) > 8 and np.mean(abs(places(fixes) - flight.true_at(fixes["t"])) ** 2 / fixes["sigma"] ** 2) < 3
        )
        assert abs(places(track[-1]) - flight.true_at(track["t"][-1])) < 1.5 and track["converged"][-1]
        sigmas.append(np.median(fixes["sigma"]))
    assert sigmas[0] == pytest.approx(sigmas[1], rel=0.25)


def test_in_a_projection_the_compass_is_corrected_for_grid_north():
    events = [("attitude", Attitude(0, 0.0)), ("fix", Fix(0, latitude=70, longitude=11.9, sigma=0.1))]
    events += [event for t in range(1, 200) for event in (("attitude", Attitude(t, 0.0)), ("dvl", Dvl(t, 2, 0, 0)))]
    result = leadline.replay("fused-nav", events, params={"crs": "EPSG:32632"})
    for last in (result["trajectory"][-1], result["smoothed"][-1]):
        assert (
            abs(Geod(ellps="WGS84").inv(11.9, 70, last["longitude"], last["latitude"])[0]) < 0.1
        )  # the grid's is 2.7 degrees off
    assert abs(math.remainder(result["trajectory"][-1]["true_heading"], math.tau)) < 0.002


def test_pings_with_no_map_are_counted():
    result = leadline.replay("fused-nav", [("multibeam", Multibeam(0.0, np.zeros(1), np.ones(1)))])
    assert result.summary["nodes"]["terrain"]["dropped"] == 1 and any(
        "no map" in warning for warning in result.warnings
    )
