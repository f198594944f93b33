import math

import numpy as np
import pytest
from pyproj import Geod
from support import Flight, cli, places

import leadline
from leadline.formats.grids.grid_file import write_geotiff
from leadline.messages import Attitude, Dvl, Fix, Multibeam


def test_the_demo_beats_each_aid_alone(tmp_path):
    done = cli("demo", "fused", cwd=tmp_path)
    rows = {words[0]: list(map(float, words[1:])) for words in map(str.split, done.stdout.splitlines()[-5:])}
    causal, _, smoothed = rows.pop("all")
    assert len(rows) == 4 and all(causal < alone[0] for alone in rows.values()), done.stdout
    # With hindsight the seabed alone calibrates the compass, and so mends the whole track: there they are level.
    assert smoothed < 1.1 * rows.pop("seabed")[2] and all(smoothed < alone[2] / 3 for alone in rows.values())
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


def with_fixes(flight, times, sigma=1.0, without=()):
    fixes = [("fix", Fix(float(t), flight.true_at(t).real, flight.true_at(t).imag, sigma=sigma)) for t in times]
    return sorted(fixes + [event for event in flight.events if event[0] not in without], key=lambda event: event[1].t)


def misses(flight, track):
    return abs(track["north"] + 1j * track["east"] - flight.true_at(track["t"]))


def test_a_wrong_first_fix_does_not_hold_the_smoothed_track():
    events = with_fixes(flight := Flight("lbl", duration=40), range(41), without=["range"])
    events[0] = "fix", Fix(0.0, 80.0, 0.0, sigma=1.0)
    assert misses(flight, leadline.replay("fused-nav", events)["smoothed"]).max() < 2


def test_with_no_dvl_convergence_ends_soon_after_the_fixes():
    events = with_fixes(flight := Flight("lbl", duration=90), range(11), without=["dvl"])
    track = leadline.replay("fused-nav", events, params=flight.params)["trajectory"]
    assert not track["converged"][track["t"] > 40].any()


def test_fixes_too_close_to_show_north_widen_the_covariance():
    result = leadline.replay("fused-nav", with_fixes(flight := Flight("room", duration=60), range(3), 0.2))
    last = result["trajectory"][-1]
    assert last["var_north"] >= last["north"] ** 2 / 2 and misses(flight, last) < 3 * np.sqrt(last["var_north"])
    assert any("to show north" in warning for warning in result.warnings)


def test_rows_in_another_frame_are_not_scored(tmp_path):
    head = "t,north,east,var_north,cov_north_east,var_east,frame\n"
    (tmp_path / "trajectory.csv").write_text(
        head + "0,0,0,1,0,1,0\n" + "".join(f"{t},1e6,{t},1,0,1,1\n" for t in (5, 6, 7))
    )
    (tmp_path / "true.csv").write_text("t,north,east\n" + "".join(f"{t},1e6,{t}\n" for t in (0, 5, 6, 7)))
    scores = leadline.evaluate(tmp_path, tmp_path / "true.csv", align=False)["trajectory"]
    assert (scores["max"], scores["coverage"]) == (0, 0.75)
