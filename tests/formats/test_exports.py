import json
import math

import numpy as np
import pytest
from pyproj import Geod, Transformer
from scipy.spatial.transform import Rotation
from support import cli, write

import leadline
from leadline import GraphError, LeadlineError
from leadline.messages import Attitude, Dvl, Fix, Odometry

GEOD = Geod(ellps="WGS84")


def eastward(compass):
    for t in range(60):
        if compass:
            yield "attitude", Attitude(t, math.pi / 2)
        yield "dvl", Dvl(t, 2, 0, 0)
        if t >= 10:
            longitude, latitude, _ = GEOD.fwd(10, 60, 90, 2 * t)
            yield "fix", Fix(t, latitude=latitude, longitude=longitude, sigma=1)


@pytest.mark.parametrize("compass", [True, False])
def test_fixes_in_degrees_put_the_results_on_the_earth_once_the_frame_is_known(tmp_path, compass):
    result = leadline.replay("beacon-slam", eastward(compass), out=tmp_path, report=False)
    track, smoothed = result["trajectory"], result["smoothed"]
    placed = np.isfinite(track["latitude"])
    assert not placed[track["t"] < (10 if compass else 14)].any() and placed[track["t"] > 16].all()
    for rows in (track[placed], smoothed)[: 1 + compass]:
        true = GEOD.fwd(*np.broadcast_arrays(10.0, 60.0, 90.0, 2 * rows["t"]))[:2]
        assert GEOD.inv(rows["longitude"], rows["latitude"], *true)[2].max() < 1.5
    assert np.isnan(result["dead_reckoning"]["latitude"]).all()
    features = json.loads((tmp_path / "results.geojson").read_text())["features"]
    assert {feature["properties"]["layer"] for feature in features} == {"trajectory", "smoothed"}
    assert features[-1]["geometry"]["coordinates"][-1] == pytest.approx([10.00211, 60], abs=2e-5)


def test_a_georeference_places_any_graph_and_gives_true_headings():
    events = [("odometry", Odometry(t, 100, 0, 0)) for t in range(3)]
    last = leadline.replay("beacon-slam", events, params={"georeference": "60,10"})["trajectory"][-1]
    assert GEOD.inv(10, 60, last["longitude"], last["latitude"])[::2] == pytest.approx((0, 300), abs=1e-3)
    shifted = "+proj=utm +zone=32 +datum=WGS84"
    from leadline.messages import Pose
    from leadline.streams.earth import Earth

    pose = Earth(shifted).placed(Pose(0, 6.7e6, 6.5e5))
    ahead = Transformer.from_crs(shifted, "EPSG:4326", always_xy=True).transform(6.5e5, 6.7e6 + 1)
    assert math.degrees(pose.true_heading) == pytest.approx(
        GEOD.inv(pose.longitude, pose.latitude, *ahead)[0], abs=1e-3
    )
    for wrong in ("95,0", "EPSG:4326", "here", 5):
        with pytest.raises(GraphError, match="no georeference"):
            leadline.replay("beacon-slam", events, params={"georeference": wrong})


def test_beacons_and_walls_become_features_and_a_run_with_no_place_says_so(tmp_path):
    write(tmp_path / "run/beacons.csv", "t,beacon,north,east,latitude,longitude\n0,'=A,0,0,60,190\n")
    write(tmp_path / "run/walls.csv", "t,latitude1,longitude1,latitude2,longitude2\n0,1,2,3,4\n")
    write(tmp_path / "run/trajectory.csv", "t,north,east,latitude,longitude\n0,0,0,,\n")
    assert cli("convert", "run", "map.geojson", cwd=tmp_path).returncode == 0
    beacon, wall = json.loads((tmp_path / "map.geojson").read_text())["features"]
    assert (beacon["geometry"], beacon["properties"]["beacon"]) == ({"type": "Point", "coordinates": [-170, 60]}, "=A")
    assert wall["geometry"] == {"type": "LineString", "coordinates": [[2, 1], [4, 3]]}
    with pytest.raises(LeadlineError, match="georeference"):
        leadline.convert(tmp_path / "run/trajectory.csv", tmp_path / "none.geojson")


def test_tum_is_east_north_up_with_the_bow_along_x(tmp_path):
    write(
        tmp_path / "trajectory.csv",
        "t,north,east,depth,heading,var_north\n0,0,0,0,0,1e12\n1,2,3,4,0,1\n2,2,3,4,0.5,1\n",
    )
    leadline.convert(tmp_path, tmp_path / "track.tum")
    rows = np.loadtxt(tmp_path / "track.tum")
    assert rows[:, :4].tolist() == [[1, 3, 2, -4], [2, 3, 2, -4]]
    np.testing.assert_allclose(
        Rotation.from_quat(rows[:, 4:]).apply([1, 0, 0]), [[0, 1, 0], [math.sin(0.5), math.cos(0.5), 0]], atol=1e-8
    )


def test_geojson_lines_are_cut_at_the_antimeridian(tmp_path):
    write(tmp_path / "run/track.csv", "t,latitude,longitude\n0,10,179.999\n1,10.002,-179.999\n2,10.002,179.999\n")
    leadline.convert(tmp_path / "run", tmp_path / "a.geojson")
    (feature,) = json.loads((tmp_path / "a.geojson").read_text())["features"]
    assert feature["geometry"]["coordinates"] == [
        [[179.999, 10], [180, 10.001]],
        [[-180, 10.001], [-179.999, 10.002], [-180, 10.002]],
        [[180, 10.002], [179.999, 10.002]],
    ]
