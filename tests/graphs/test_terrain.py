import json

import msgspec
import numpy as np
import pytest
from pyproj import Proj
from support import cli, places, scene_in

import leadline
from leadline.formats.grids.grid_file import GridFile, write_geotiff
from leadline.messages import Attitude, Cloud, Fix, MountedMultibeam, Multibeam, Pose
from leadline.navigation.terrain.casting import Raster
from leadline.navigation.terrain.height_map import HeightMap
from leadline.simulation.scenarios import over_terrain, survey
from leadline.simulation.seabed import make_seabed, seabed_depth
from leadline.streams.earth import Earth
from leadline.testing import Harness

SEABED = make_seabed(np.random.default_rng(0), sparse=False)


def saved(folder, raster, crs=""):
    write_geotiff(folder / "map.tif", raster, crs)
    return str(folder / "map.tif")


def straight(raster, duration=80.0, start=0j, seed=1, **options):
    return over_terrain(np.random.default_rng(seed), HeightMap(raster), [start, start + 1e5], duration, **options)


def fly(graph, dive, change=lambda message: message, out=None, **params):
    events = list(dive.until(dive.duration))
    t, truth = zip(*((m.t, complex(m.north, m.east)) for topic, m in events if topic == "truth"), strict=True)
    result = leadline.replay(graph, [(k, change(m)) for k, m in events if k != "truth"], params=params, out=out)
    return result, lambda track: abs(places(track) - np.interp(track["t"], t, truth))


def assert_smoothed(result, errors):
    """It spans the log, and its errors are within its covariance."""
    track, causal = result["smoothed"], result["trajectory"]
    assert track["t"][0] <= causal["t"][0] and track["t"][-1] >= causal["t"][-1]
    assert np.mean(errors(track) ** 2 > 4 * (track["var_north"] + track["var_east"])) < 0.1
    assert track["roll"].any()


def assert_found(result, errors, within):
    track = result["trajectory"]
    assert track["converged"][-1]
    assert errors(track)[track["converged"]].max() < within
    assert np.median(errors(result["smoothed"])) < within


@pytest.mark.parametrize(("beams", "duration", "sigma"), [(256, 60.0, 1.0), (4, 300.0, 2.5)])
def test_it_converges_and_finds_the_tide(tmp_path, beams, duration, sigma):
    dive = straight(SEABED, duration, beams=beams)
    dive.sensors[-1].tide = 1.5
    result, errors = fly("terrain-nav", dive, map=saved(tmp_path, SEABED), **{"filter.max_sigma": sigma})
    assert_found(result, errors, 2.5 * sigma)
    assert_smoothed(result, errors)
    assert result.summary["nodes"]["filter"]["figures"]["tide"] == pytest.approx(1.5, abs=0.25)


@pytest.mark.parametrize("slope", [0.0, 0.1])
def test_over_a_plane_it_says_that_it_does_not_know(tmp_path, slope):
    plane = SEABED._replace(depths=150 + slope * 4 * np.indices((500, 500))[1])
    result, errors = fly("terrain-nav", straight(plane), map=saved(tmp_path, plane))
    assert not result["trajectory"]["converged"].any()
    assert errors(result["trajectory"])[-1] < 3 * result["trajectory"]["map_sigma"][-1]
    assert_smoothed(result, errors)
    assert "too flat" in result.warnings[-1]


def test_a_fix_that_lies_leads_to_a_wider_search(tmp_path):
    def lying(message):
        return Fix(0.0, 60.0, -50.0, sigma=5.0) if isinstance(message, Fix) else message

    result, errors = fly("terrain-nav", straight(SEABED, 300.0), lying, map=saved(tmp_path, SEABED))
    assert_found(result, errors, 2.5)
    assert_smoothed(result, errors)
    assert any("was lost" in warning for warning in result.warnings)


def test_holes_neither_draw_nor_repel(tmp_path):
    holed = SEABED._replace(depths=np.where(np.indices((500, 500)).sum(axis=0) // 10 % 3, SEABED.depths, np.nan))
    assert_found(*fly("terrain-nav", straight(SEABED), map=saved(tmp_path, holed)), 2.5)


def test_on_a_steep_slope_deep_water_is_no_hole(tmp_path):
    steep = SEABED._replace(depths=SEABED.depths + 2.5 * 4 * np.indices((500, 500))[1])
    result, _ = fly("terrain-nav", straight(steep, 40.0), map=saved(tmp_path, steep))
    assert result["trajectory"]["var_east"][-1] < 3**2


def test_a_fix_in_degrees_lands_on_a_utm_map(tmp_path):
    start, utm = 4_600_000 + 300_000j, Proj(32619)
    raster = SEABED._replace(corner=SEABED.corner + start)
    north_of_grid = np.radians(utm.get_factors(*utm(start.imag, start.real, inverse=True)).meridian_convergence)

    def geographic(message):
        if isinstance(message, Attitude):
            return msgspec.structs.replace(message, heading=message.heading + float(north_of_grid))
        if isinstance(message, Fix):
            longitude, latitude = utm(message.east, message.north, inverse=True)
            return Fix(0.0, latitude=latitude, longitude=longitude, sigma=35.0)
        return message

    result, errors = fly(
        "terrain-nav", straight(raster, start=start), geographic, map=saved(tmp_path, raster, "EPSG:32619")
    )
    assert_found(result, errors, 2.0)
    assert abs(np.sin(result["trajectory"]["heading"][-50:]).mean()) < 0.015


def test_a_map_of_its_own_is_exported_and_navigated(tmp_path):
    fly("terrain-mapping", straight(SEABED, 150.0, descent_sigma=0.1, compass_errors=0.0), out=tmp_path)
    assert cli("convert", tmp_path / "map.octree", tmp_path / "own.tif").returncode == 0
    ours, theirs = GridFile(tmp_path / "own.tif", "auto", None), HeightMap(SEABED)
    misses = [
        seabed_depth(ours, complex(n, e)) - seabed_depth(theirs, complex(n, e))
        for n in range(30, 200, 9)
        for e in (-30, 5, 40)
    ]
    assert np.std(misses) < 0.5  # half a voxel
    again = straight(SEABED, 110.0, start=30 + 5j, seed=2, descent_sigma=10.0)
    assert_found(*fly("terrain-nav", again, map=str(tmp_path / "map.octree")), 4.0)


def test_slam_beats_dead_reckoning_where_it_crosses_its_path():
    result, errors = fly("terrain-slam", survey(np.random.default_rng(0), 0.0), **{"filter.particles": 50})
    assert errors(result["smoothed"]).mean() < errors(result["dead_reckoning"]).mean()
    assert_smoothed(result, errors)
    assert bytes(result["map"]).startswith(b"LEADLINE OCTREE")


def test_the_selector_prefers_relief_shuns_danger_and_hands_back(tmp_path):
    depths = np.full((101, 101), 60.0)
    depths[:, 56:] += np.random.default_rng(0).normal(0, 2, (101, 45))
    depths[56:, :54] = 20.0  # a cliff to the north
    depths[:45] = np.nan  # and no map to the south
    selector = leadline.operator(
        "action_selector", map=saved(tmp_path, Raster(depths, -200 - 200j, (4.0, 4.0))), headings=4
    )
    harness, scatter = Harness(selector), np.random.default_rng(0).normal(0, 2, (2, 48))
    harness.send(
        Multibeam(0.0, np.array([-0.3, 0.3]), np.full(2, 31.0)), Cloud(0.0, *scatter, np.full(48, 30.0), np.zeros(48))
    )
    harness.send(
        *(Pose(t, 0, 0, 30, 0, 4, 0, 4, converged) for t, converged in enumerate([False, False, True, True])),
        port="pose",
    )
    assert np.isnan(harness["scores"][0].scores).tolist() == [True, False, True, False]
    assert [(c.active, c.heading) for c in harness["command"]] == [(True, pytest.approx(np.pi / 2)), (False, None)]


@pytest.mark.parametrize(("name", "picture"), [("terrain", "clouds"), ("active", "actions")])
def test_the_demos_converge(tmp_path, name, picture):
    assert cli("demo", name, "--out", tmp_path).returncode == 0
    assert json.loads((tmp_path / "summary.json").read_text())["status"] == "ok"
    assert np.genfromtxt(tmp_path / "trajectory.csv", delimiter=",", names=True)["converged"].any()
    assert scene_in(tmp_path)[picture]


def test_a_missing_map_is_explained():
    for params, words in (({}, "--set map="), ({"map": "nowhere.tif"}, "no map file nowhere.tif")):
        with pytest.raises(leadline.LeadlineError, match=words):
            leadline.replay("terrain-nav", [("multibeam", Multibeam(0.0, np.zeros(1), np.ones(1)))], params=params)


@pytest.mark.parametrize("kind", ["map-datum", "map-north", "sonar-roll", "refraction"])
def test_a_patch_test_takes_out_a_fault(tmp_path, kind):
    leadline.simulate("seabed", tmp_path, seed=2, fault=kind, duration=120)
    result = leadline.replay("terrain-nav", tmp_path / "log", params={"map": str(tmp_path / "truth/seabed.tif")})
    truth, track = np.genfromtxt(tmp_path / "truth/trajectory.csv", delimiter=",", names=True), result["trajectory"]
    errors = abs(places(track) - np.interp(track["t"], truth["t"], places(truth)))
    assert track["converged"][-1] and errors[-40:].max() < 1.0
    fault = json.loads((tmp_path / "truth/fault.json").read_text())
    if isinstance(expected := fault["diagnosis"], dict):
        first = result.summary["diagnoses"][0]
        assert first["code"] == expected["code"]
        assert first["value"] == pytest.approx(expected["value"], abs=expected["within"])
    else:
        found = {one["name"]: one["value"] for one in result.summary["calibrations"]}
        size = np.degrees(found["sonar_roll"]) if kind == "sonar-roll" else -100 * found["refraction"]
        assert size == pytest.approx(fault["size"], rel=0.1)


def test_a_sonar_on_a_pole_is_not_taken_for_the_vehicle(tmp_path):
    def from_the_pole(message):
        return (
            MountedMultibeam(*msgspec.structs.astuple(message), 0.0, 3.0) if isinstance(message, Multibeam) else message
        )

    result, errors = fly("terrain-nav", straight(SEABED), from_the_pole, map=saved(tmp_path, SEABED))
    last = result["trajectory"][-1:]
    assert errors(last)[0] == pytest.approx(3, abs=0.6)  # the pings came from the origin, so it lies 3 m to port


def test_degrees_are_shifted_to_the_datum_of_the_grid():
    """The worked example of Ordnance Survey's guide: Caister water tower, in ETRS89 and the National Grid."""
    degrees = 52 + 39 / 60 + 28.8282 / 3600, 1 + 42 / 60 + 57.8663 / 3600
    earth = Earth("EPSG:27700")
    assert abs(earth.to_frame(*degrees) - (313177.450 + 651409.804j)) < 5
    place = earth.to_frame(*degrees)
    assert earth.to_degrees(place.real, place.imag) == pytest.approx(degrees, abs=1e-7)
