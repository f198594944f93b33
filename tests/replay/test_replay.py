import shutil

import numpy as np
import pytest
from reactivex import operators as ops
from support import Flight, cli, tables, write

import leadline
from leadline import LeadlineError
from leadline.messages import Range
from leadline.replay import pace


def test_outputs_are_byte_identical_across_processes_and_speeds(room, tmp_path):
    leadline.replay("beacon-slam", room / "log", out=tmp_path / "a", report=False)
    assert (
        cli("replay", "beacon-slam", room / "log", "--out", tmp_path / "b", "--speed", 60, "--no-report").returncode
        == 0
    )
    assert len(tables(tmp_path / "a")) == 9
    assert tables(tmp_path / "a") == tables(tmp_path / "b")


@pytest.mark.parametrize("scenario", ["room", "lbl"])
def test_a_row_uses_nothing_stamped_after_it(scenario):
    flight = Flight(scenario, duration={"room": 60, "lbl": 500}[scenario])
    whole = flight.replay()["trajectory"]
    for share in (0.3, 0.71, 0.9):
        end = whole["t"][int(share * len(whole))]
        cut = flight.replay([event for event in flight.events if event[1].t <= end])["trajectory"]
        assert cut.tobytes() == whole[whole["t"] <= end].tobytes()


def test_pacing_keeps_to_the_clock_without_drift(room, monkeypatch):
    now = [0.0]
    monkeypatch.setattr(pace.time, "monotonic", lambda: now[0])
    monkeypatch.setattr(pace.threading.Event, "wait", lambda event, seconds: now.append(now.pop() + 1.05 * seconds))
    arrivals = []
    leadline.read_log(room / "log", speed=4).subscribe(lambda event: arrivals.append(now[0] - event[1].t / 4))
    assert len(arrivals) > 1000
    assert max(map(abs, arrivals)) < 0.002


def test_from_and_to(tmp_path):
    write(tmp_path / "odometry.csv", "t,forward,starboard,turn\n" + "".join(f"{t},1,0,0\n" for t in range(100, 110)))
    assert leadline.replay("beacon-slam", tmp_path, start=103, end="+5")["trajectory"]["t"].tolist() == [103, 104, 105]
    with pytest.raises(LeadlineError, match=r"runs from t=100 to t=109.*\+N"):
        leadline.replay("beacon-slam", tmp_path, end=5)


def test_a_log_is_streamed(room):
    assert leadline.read_log(room / "log").pipe(ops.first()).run()[0] == "odometry"


def test_arrays_equal_the_files(room, tmp_path):
    result = leadline.replay("beacon-slam", room / "log", out=tmp_path, report=False)
    file = np.genfromtxt(tmp_path / "trajectory.csv", delimiter=",", names=True)
    assert file.dtype.names == result["trajectory"].dtype.names
    for name in file.dtype.names:
        np.testing.assert_array_equal(file[name], result["trajectory"][name])


def test_a_bad_row_late_in_the_log_keeps_the_results_so_far(room, tmp_path):
    log = shutil.copytree(room / "log", tmp_path / "log")
    with (log / "range.csv").open("a") as file:
        file.write("60,A,far,0.1,\n")
    done = cli("replay", "beacon-slam", log, "--out", tmp_path / "out", "--no-report")
    assert done.returncode == 2
    assert "range 'far'" in done.stderr
    assert len((tmp_path / "out/beacons.csv").read_text().splitlines()) == 5


def test_evaluate_takes_out_a_rotation_and_a_shift_but_no_more(tmp_path):
    def track(name, points):
        rows = "".join(f"{t},{p.real},{p.imag}\n" for t, p in enumerate(points))
        return write(tmp_path / f"{name}.csv", "t,north,east\n" + rows)

    square = np.array([1, 1j, -1, -1j])
    true = track("true", square)
    assert leadline.evaluate(track("a", 1j * square + 5), true)["a"]["rmse"] == pytest.approx(0)
    assert leadline.evaluate(track("b", 3 * square), true)["b"]["rmse"] == pytest.approx(2)
    assert leadline.evaluate(track("c", square + 5), true, align=False)["c"]["max"] == pytest.approx(5)


def test_an_output_folder_replaces_an_earlier_run_and_nothing_else(room, tmp_path):
    leadline.replay("beacon-slam", room / "log", out=tmp_path, end=5)
    write(tmp_path / "notes.csv", "mine")
    leadline.replay(
        leadline.Graph().input("range", Range).output("raw", "range"), room / "log", out=tmp_path, report=False
    )
    assert sorted(path.name for path in tmp_path.iterdir()) == ["notes.csv", "raw.csv", "summary.json"]
    with pytest.raises(LeadlineError, match=r"trajectory.csv exists, and no earlier run wrote it"):
        leadline.replay("beacon-slam", room / "log", out=room / "truth")
