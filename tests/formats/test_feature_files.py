"""GeoJSON, KML and GPX, read back by GDAL, as QGIS does."""

import json
import math
import struct
from xml.etree import ElementTree

import numpy as np
import pyogrio
import pytest
from pyproj import Geod, Transformer
from support import write

import leadline
from leadline.formats.tracks import read_columns
from leadline.messages import Attitude, Dvl, Fix

GEOD = Geod(ellps="WGS84")
UTM = Transformer.from_crs("EPSG:32632", "EPSG:4326", always_xy=True)
HEADER = "t,north,east,depth,heading,latitude,longitude,var_north,cov_north_east,var_east\n"


@pytest.fixture
def run(tmp_path):
    """Far from the zone's middle, where grid north is 2 degrees off true."""
    rows = []
    for n in range(2000):
        longitude, latitude = UTM.transform(6.5e5, 6.7e6 + n)
        rows.append(f"{1.7e9 + n / 2},{6.7e6 + n},650000,5,0,{latitude},{longitude},{4 + (n == 777)},1.5,2\n")
    for name in ("smoothed", "trajectory"):
        write(tmp_path / f"run/{name}.csv", HEADER + "".join(rows))
    write(tmp_path / "run/beacons.csv", "t,beacon,latitude,longitude\n0,<Å & B>]]>,60,180\n0,a\x01b,60,11\n")
    write(tmp_path / "run/walls.csv", "t,latitude1,longitude1,latitude2,longitude2\n0,1,2,3,4\n")
    return tmp_path / "run"


def layer(path, name):
    about, _, shapes, fields = pyogrio.raw.read(path, layer=name, force_2d=True, datetime_as_string=True)
    return shapes, dict(zip(about["fields"], fields, strict=True))


def test_ellipses_hold_95_percent_in_the_tracks_own_frame_and_do_not_crowd(run):
    leadline.convert(run, run / "a.geojson")
    features = json.loads((run / "a.geojson").read_text())["features"]
    ellipses = [one for one in features if one["geometry"]["type"] == "Polygon"]
    assert 50 < len(ellipses) <= 102 and {one["properties"]["layer"] for one in ellipses} == {"smoothed"}
    assert {0, 388.5, 999.5} <= {one["properties"]["t"] - 1.7e9 for one in ellipses}
    (ring,) = np.array(ellipses[0]["geometry"]["coordinates"])
    assert ring[0].tolist() == ring[-1].tolist() and GEOD.polygon_area_perimeter(*ring.T)[0] > 0
    east, north = UTM.transform(*ring.T, direction="INVERSE")
    offsets = np.array([north - 6.7e6, east - 6.5e5])
    assert np.sum(offsets * np.linalg.solve([[4, 1.5], [1.5, 2]], offsets), 0) == pytest.approx(5.991, abs=0.02)


def test_kml_has_the_smoothed_track_its_ellipses_and_the_map(run):
    leadline.convert(run, path := run / "a.kml")
    assert set(pyogrio.list_layers(path)[:, 0]) == {"95% ellipses", "smoothed", "beacons", "walls"}
    assert layer(path, "beacons")[1]["Name"].tolist() == ["<Å & B>]]>", "a?b"]
    (line,) = layer(path, "smoothed")[0]
    assert struct.unpack_from("<IIdd", line, 1) == pytest.approx((2, 1001, *UTM.transform(6.5e5, 6.7e6)), abs=1e-8)
    assert {shape[1] for shape in layer(path, "95% ellipses")[0]} == {3}


def test_gpx_has_heights_and_dates(run):
    leadline.convert(run, path := run / "a.gpx")
    assert [child.tag.partition("}")[2] for child in ElementTree.parse(path).getroot()] == ["wpt", "wpt", "rte", "trk"]
    assert layer(path, "waypoints")[1]["name"].tolist() == ["<Å & B>]]>", "a?b"]
    points, fields = layer(path, "track_points")
    assert struct.unpack_from("<dd", points[-1], 5) == pytest.approx(UTM.transform(6.5e5, 6.7e6 + 1999), abs=1e-8)
    assert set(fields["ele"]) == {-5} and fields["time"][0].startswith("2023-11-14T22:13:20")


def test_a_runs_own_table_reads_as_any_other_does(tmp_path):
    text = HEADER + "0,1,2,3,4,,,,,\n1,1,2,3,4,60,10,1,0,1\n"
    names = HEADER.strip().split(",")
    plain = read_columns(write(tmp_path / "a.csv", text), names[:3], names[3:])
    np.testing.assert_equal(
        plain, read_columns(write(tmp_path / "b.csv", text.replace(",", ";")), names[:3], names[3:])
    )
    assert math.isnan(plain["var_east"][0])


def test_a_run_writes_all_three_and_replaces_only_its_own(tmp_path):
    events = [
        event
        for t in range(20)
        for event in (
            ("attitude", Attitude(t, 0)),
            ("fix", Fix(t, latitude=60, longitude=10)),
            ("dvl", Dvl(t, 0, 0, 0)),
        )
    ]
    leadline.replay("fused-nav", events, out=tmp_path, report=False)
    assert len(layer(tmp_path / "results.kml", "95% ellipses")[0]) >= 2
    assert "<time>" not in (tmp_path / "results.gpx").read_text()
    leadline.replay("fused-nav", [event for event in events if event[0] != "fix"], out=tmp_path, report=False)
    assert not list(tmp_path.glob("results.*"))
    write(tmp_path / "results.kml", "mine")
    with pytest.raises(leadline.LeadlineError, match="no earlier run wrote it"):
        leadline.replay("fused-nav", events, out=tmp_path, report=False)
