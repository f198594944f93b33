import json

import numpy as np
import pytest
from pyproj import Transformer
from support import cli, write

import leadline
from leadline.replay.holdout import stretches

UTM = Transformer.from_crs("EPSG:32632", "EPSG:4326", always_xy=True)


def dive(folder, topic="fix", degrees=False):
    """North at 1 m/s, with three surfacings. The second's fixes lie 5 m east; one is false, and one invalid."""
    write(folder / "attitude.csv", "t,heading\n" + "".join(f"{t},0\n" for t in range(220)))
    write(folder / "dvl.csv", "t,forward,starboard,down\n" + "".join(f"{t},1,0,0\n" for t in range(220)))
    text = "t,longitude,latitude,sigma,valid\n" if degrees else "t,east,north,sigma,valid\n"
    for t in (*range(20), *range(100, 120), *range(200, 220)):
        east = {105: 80, 110: 900}.get(t, 5 * (100 <= t < 120))
        x, y = UTM.transform(5e5 + east, 6.7e6 + t) if degrees else (east, t)
        text += f"{t},{x},{y},3,{int(t != 110)}\n"
    return write(folder / f"{topic}.csv", text).parent


@pytest.mark.parametrize(
    ("topic", "degrees", "params"),
    [("fix", False, {}), ("usbl", False, {}), ("usbl", True, {}), ("fix", True, {"crs": "EPSG:32633"})],
)
def test_the_tracks_do_not_see_the_fixes_that_score_them(tmp_path, topic, degrees, params):
    scores = leadline.hold_out("fused-nav", dive(tmp_path, topic, degrees), topic, params=params)
    assert scores["held_out"] == {"topic": topic, "fixes": 19, "of": 59, "stretches": 1, "from_kept": 85}
    for track in (scores["trajectory"], scores["smoothed"]):
        assert (track["median"], track["max"], track["rmse"]) == pytest.approx((5, 80, 19), abs=0.3)
        assert (track["inside_95"], track["coverage"]) == (18 / 19, 1)


def test_surfacings_stay_whole_and_steady_fixes_are_cut():
    assert np.bincount(stretches(np.r_[0:200, 500:700, 900:910].astype(float), None)).tolist() == [200, 200, 10]
    assert np.bincount(stretches(np.arange(600.0), None)).tolist() == [60] * 10
    assert np.bincount(stretches(np.arange(600.0), 200)).tolist() == [200] * 3
    assert stretches(np.array([0.0, 1e4, 1e4, 2e4]), None).tolist() == [0, 1, 1, 2]
    assert stretches(np.array([0.0, 1e4, 10600, 2e4, 20500]), None).tolist() == [0, 1, 1, 2, 2]
    assert stretches(np.array([3.0]), None).tolist() == [0]


def test_the_command(tmp_path):
    log = dive(tmp_path)
    assert "Held out 19 of 59 fixes" in cli("evaluate", "fused-nav", log, "--hold-out", "fix").stdout
    done = cli("evaluate", "fused-nav", *log.iterdir(), "--hold-out", "fix", "--stretch", "10", "--json")
    assert json.loads(done.stdout)["held_out"]["stretches"] == 3
    done = cli("evaluate", "fused-nav", log, "--stretch", "10")
    assert done.returncode == 2 and "--hold-out" in done.stderr


def test_mistakes_name_their_remedy(tmp_path):
    log = dive(tmp_path)
    for topic, stretch, remedy in (
        ("dvl", None, "fix or usbl"),
        ("usbl", None, "leadline info"),
        ("fix", 1e4, "shorter"),
    ):
        with pytest.raises(leadline.LeadlineError, match=remedy):
            leadline.hold_out("fused-nav", log, topic, stretch=stretch)
