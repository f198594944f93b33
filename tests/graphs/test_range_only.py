import numpy as np
import pytest
from scipy.linalg import orthogonal_procrustes
from scipy.optimize import brentq
from support import Flight, places

import leadline
from leadline.graphs.registry import BUNDLED
from leadline.messages import Range, Tof
from leadline.testing import Harness

PARAMS = {"beacon_depth": 20, "turnaround": 0.05}


@pytest.fixture(scope="module")
def flight():
    return Flight("transponders", 0, 0.2, 900)


@pytest.fixture(scope="module")
def solved(flight, tmp_path_factory):
    folder = tmp_path_factory.mktemp("pure")
    return leadline.replay("range-only-slam", flight.events, params=PARAMS, out=folder), folder


def errors_of(flight, track):
    """After the best rotation, shift and mirror."""
    ours, true = ((p - p.mean()).view(float).reshape(-1, 2) for p in (places(track), flight.true_at(track["t"])))
    return np.linalg.norm(ours @ orthogonal_procrustes(ours, true)[0] - true, axis=1)


def test_the_geometry_comes_out_in_the_stated_gauge(flight, solved):
    result = solved[0]
    ours, true = places(result["beacons"]), np.array(list(flight.dive.beacons.values()))
    assert abs(ours[:, None] - ours) == pytest.approx(abs(true[:, None] - true), rel=0.003)
    assert [ours[0], ours[1].imag] == pytest.approx([0, 0], abs=1e-3)
    assert set(result["beacons"]["handedness"]) == {"undetermined"}
    assert errors_of(flight, result["smoothed"]).mean() < 0.8
    track = result["smoothed"]
    assert 0.2 < np.mean(errors_of(flight, track) ** 2 / (track["var_north"] + track["var_east"])) < 2
    assert track["t"][0] <= result["trajectory"]["t"][0] and track["t"][-1] >= result["trajectory"]["t"][-1]
    live = result["trajectory"][result["trajectory"]["converged"]]
    assert len(live) > 0.5 * len(result["trajectory"])
    assert np.quantile(errors_of(flight, live), 0.95) < 4


def test_the_live_track_is_causal(flight, solved):
    early = leadline.replay("range-only-slam", [e for e in flight.events if e[1].t <= 500], params=PARAMS)["trajectory"]
    assert early["converged"].any()
    assert (places(early) == places(solved[0]["trajectory"][: len(early)])).all()


def test_its_beacons_load_for_tracking(flight, solved):
    result = leadline.replay(
        "beacon-tracking", flight.events, params=PARAMS | {"beacons": str(solved[1] / "beacons.csv")}
    )
    assert np.median(errors_of(flight, result["trajectory"][result["trajectory"]["converged"]])) < 5


@pytest.mark.parametrize("seed", range(3))
def test_a_straight_leg_is_flagged(seed):
    events = [event for event in Flight("straight", seed, 0.2).events if event[0] in ("range", "depth")]
    result = leadline.replay("range-only-slam", events, params={"beacon_depth": 20})
    assert not len(result["beacons"]) and not result["trajectory"]["converged"].any()
    assert any("not determined" in warning for warning in result.warnings)


@pytest.mark.parametrize("kind", ["noise", "still", "one time", "two beacons"])
def test_ranges_that_hold_no_geometry_give_none(kind):
    random, n = np.random.default_rng(0), np.arange(600)
    values = random.uniform(0, 500, 600) if kind == "noise" else 100.0 + 10 * (n % 4)
    names, times = n % (2 if kind == "two beacons" else 4), n * float(kind != "one time")
    events = [("range", Range(float(t), str(b), float(r), 0.5)) for t, b, r in zip(times, names, values, strict=True)]
    result = leadline.replay("range-only-slam", events)
    assert not len(result["beacons"]) and result.warnings


def test_a_travel_time_gives_the_range_at_the_middle_of_the_flight():
    def place(t):
        return 3.0 * t + 0j

    beacon, sent = 900 + 400j, 10.0
    replied = sent + abs(beacon - place(sent)) / 1480 + 0.2
    heard = brentq(lambda t: replied + abs(beacon - place(t)) / 1480 - t, sent, 20)
    harness = Harness(leadline.operator("travel_time", sound_speed=1480, turnaround={"A": 0.2}))
    (reply,) = harness.send(Tof(heard, "A", heard - sent, 1e-3), Tof(heard, "A", 0.1), Tof(heard, "B", 1.0))["out"]
    assert (reply.range, reply.sigma) == pytest.approx((abs(beacon - place(reply.t)), 0.74), abs=0.005)
    assert harness.counts == {"rejected": 1, "dropped": 1}


def test_the_sketch_sifts_within_its_delay():
    random, harness = np.random.default_rng(0), Harness(leadline.operator("data_sketch", max_wait=40))
    false = random.random(400) < 0.25
    for n in range(400):
        true = abs(300j + 4.5 * n - 600) + random.normal(0, 0.5)
        harness.send(Range(3.0 * n, "A", random.uniform(0, 1200) if false[n] else true, 0.5))
        assert len(harness["inliers"]) + len(harness["outliers"]) >= n + 1 - 14
    kept = np.isin(3.0 * np.arange(400), [one.t for one in harness.finish()["inliers"]])
    assert len(harness["inliers"]) + len(harness["outliers"]) == 400
    assert kept[~false].mean() > 0.95 and kept[false].mean() < 0.04


def test_the_sketch_takes_the_place_of_scgp(tmp_path):
    text = (BUNDLED / "beacon-slam.yaml").read_text()
    (tmp_path / "g.yaml").write_text(text.replace("use: scgp", "use: data_sketch"))
    flight = Flight("lbl", 0, 0.3, 500)
    errors = flight.beacon_errors(flight.replay(graph=tmp_path / "g.yaml"))
    assert len(errors) == 4 and max(errors.values()) < 6


@pytest.mark.parametrize(("turnaround", "words"), [(None, "not set"), (50, "in seconds")])
def test_a_turnaround_that_is_forgotten_or_in_milliseconds_is_pointed_out(turnaround, words):
    harness = Harness(leadline.operator("travel_time", turnaround=turnaround)).send(Tof(1, "A", 0.5)).finish()
    assert words in harness.warnings[0]


@pytest.mark.parametrize("hand", [1, -1])
def test_evaluation_allows_for_the_mirror_and_for_rows_without_a_position(flight, solved, tmp_path, hand):
    np.savetxt(tmp_path / "true.csv", flight.truth * [1, 1, hand], delimiter=",", header="t,north,east", comments="")
    scores = leadline.evaluate(solved[1], tmp_path / "true.csv")
    assert scores["smoothed"]["rmse"] < 1 and scores["trajectory"]["rmse"] < 4
    assert 0.5 < scores["trajectory"]["coverage"] < 0.9
