import csv
import math

import numpy as np
import pytest
from pyproj import Proj
from scipy.spatial.transform import Rotation
from support import cli, write

import leadline
from leadline.navigation.geometry import rotation

UTM = Proj("EPSG:32632")


def track(tmp_path, rows):
    """From rows of t, metres north, roll, pitch and heading."""
    text = "t,north,east,depth,heading,longitude,latitude,roll,pitch,var_north,cov_north_east,var_east\n"
    for t, north, roll, pitch, heading in rows:
        degrees = UTM(6.5e5, 6.7e6 + north, inverse=True)
        text += ",".join(map(str, (t, 6.7e6 + north, 6.5e5, 10, heading, *degrees, roll, pitch, 4, 0, 1))) + "\n"
    return write(tmp_path / "run/smoothed.csv", text).parent


def read(path):
    return list(csv.DictReader(path.read_text("utf-8").splitlines()))


def numbers(row, *names):
    return [float(row[name]) for name in names]


@pytest.mark.parametrize("mounting", [(10, -35, 120), (0, -90, 0)])
def test_the_pose_is_the_vehicles_composed_with_the_mounting(tmp_path, mounting):
    angles = np.random.default_rng(0).uniform(-1.4, 1.4, (20, 3)) * [2, 1, 2]
    angles[0] = 0, 0, 1  # with the second mounting, straight down
    run = track(tmp_path, [(t, t, *row) for t, row in enumerate(angles)])
    times = write(tmp_path / "times.csv", "t\n" + "".join(f"{t + 100}\n" for t in range(20)))
    leadline.payload(run, times, tmp_path / "out.csv", lever_arm=(3, -2, 1), rotation_deg=mounting, clock_offset=-100)
    for t, (row, vehicle) in enumerate(zip(read(tmp_path / "out.csv"), angles, strict=True)):
        expected = Rotation.from_euler("xyz", vehicle) * Rotation.from_euler("xyz", mounting, degrees=True)
        np.testing.assert_allclose(rotation(*numbers(row, "roll", "pitch", "heading")), expected.as_matrix(), atol=1e-7)
        place = rotation(*vehicle) @ [3, -2, 1] + [6.7e6 + t, 6.5e5, 10]
        assert numbers(row, "north", "east", "depth") == pytest.approx(place, abs=1e-6)
        assert UTM(*numbers(row, "longitude", "latitude")) == pytest.approx(place[1::-1], abs=2e-3)
        turn = math.degrees(math.remainder(float(row["true_heading"]) - float(row["heading"]), math.tau))
        assert turn == pytest.approx(UTM.get_factors(*numbers(row, "longitude", "latitude")).meridian_convergence, 1e-3)
        assert numbers(row, "semi_major_95", "semi_minor_95") == pytest.approx([4.895, 2.448], abs=1e-3)


def test_the_command_carries_text_along_and_flags_what_it_cannot_place(tmp_path):
    track(
        tmp_path, [(0, 0, 0, 0, math.tau - 0.1), (1, 2, 0, 0, 0.3), (2, 4, 0, 0, 0), (3, 6, 0, 0, 0), (99, 8, 0, 0, 0)]
    )
    write(
        tmp_path / "photos.csv",
        "File;Time;Depth\n=1+1;0,5;7\nå, b.jpg;-1;\n#3;50;\nd;99;\ne;100;\nf;;\n",
    )
    done = cli("payload", "run", "photos.csv", "--lever-arm", "-1,0,0", cwd=tmp_path)
    assert "2 of 6 rows placed; flagged 1 before, 1 after, 1 gap, 1 no_time" in done.stdout
    assert "--clock-offset" in done.stderr and "--max-gap" in done.stderr
    rows = read(tmp_path / "payload.csv")
    assert [row["File"] for row in rows] == ["'=1+1", "å, b.jpg", "#3", "d", "e", "f"]
    assert [row["status"] for row in rows] == ["ok", "before", "gap", "ok", "after", "no_time"]
    assert all((row["north"] == row["latitude"] == "") == (row["status"] != "ok") for row in rows)
    expected = [0.1, 6.7e6 + 1 - math.cos(0.1), 7, 10]
    assert numbers(rows[0], "heading", "north", "given_Depth", "depth") == pytest.approx(expected, abs=1e-6)
    assert leadline.payload(tmp_path / "run", tmp_path / "photos.csv", tmp_path / "b.csv", max_gap=100)["gap"] == 0


def test_a_track_in_metres_alone_and_times_on_another_clock(tmp_path):
    run = write(tmp_path / "track.csv", "t,north,east,heading\n1700000000,0,0,0\n1700000002,2,0,0\n")
    times = write(tmp_path / "times.csv", "time,file\n2023-11-14 22:13:21,a\n")
    assert leadline.payload(run, times, tmp_path / "a.csv")["ok"] == 1
    (row,) = read(tmp_path / "a.csv")
    assert (row["north"], row["latitude"], row["true_heading"], row["semi_major_95"]) == ("1.0", "", "", "")
    assert leadline.payload(run, times, tmp_path / "b.csv", clock_offset=3600)["after"] == 1


@pytest.mark.parametrize(
    ("text", "options", "remedy"),
    [
        ("when,file\n1,a\n", {}, "must name t$"),
        ("t,file\n", {}, "no rows"),
        ("t\n1\n", {"lever_arm": (1, 2)}, "three numbers"),
        ("t\n1\n", {"rotation_deg": (1, 2, math.nan)}, "three numbers"),
        ("t\n1\n", {"max_gap": 0}, "above 0"),
    ],
)
def test_mistakes_name_their_remedy(tmp_path, text, options, remedy):
    run = track(tmp_path, [(0, 0, 0, 0, 0), (1, 1, 0, 0, 0)])
    with pytest.raises(leadline.LeadlineError, match=remedy):
        leadline.payload(run, write(tmp_path / "times.csv", text), tmp_path / "out.csv", **options)
