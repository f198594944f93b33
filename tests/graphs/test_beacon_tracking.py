import numpy as np
import pytest
from scipy.signal import lfilter
from support import Flight, places, write

import leadline
from leadline.messages import Fix, Range
from leadline.simulation.scenarios import BEACON_DEPTH


def beacon_file(folder, beacons, extra=("", "")):
    rows = "".join(f"{name},{place.real},{place.imag}{extra[1]}\n" for name, place in beacons.items())
    return str(write(folder / "given.csv", f"beacon,north,east{extra[0]}\n{rows}"))


def track(flight, file, events=None, **params):
    result = leadline.replay(
        "beacon-tracking", events or flight.events, params=flight.params | {"beacons": file} | params
    )
    return result, result["trajectory"], abs(places(result["trajectory"]) - flight.true_at(result["trajectory"]["t"]))


@pytest.mark.parametrize(
    ("method", "false", "within"), [("ekf", 0.4, 0.06), ("particles", 0.4, 0.06), ("grid", 0.0, 0.15)]
)
def test_each_method_starts_from_nothing(tmp_path, method, false, within):
    flight = Flight("room", 1, false, 60)
    _, rows, errors = track(flight, beacon_file(tmp_path, flight.dive.beacons), method=method)
    assert np.median(errors[300:]) < within
    assert rows["converged"][300:].mean() > 0.7
    assert np.mean(errors > 3 * np.nan_to_num(rows["map_sigma"], nan=1e6)) < 0.05


@pytest.mark.parametrize("method", ["ekf", "particles"])
def test_it_recovers_from_a_kidnapping(tmp_path, method):
    def kidnap(dive):
        dive.vehicle.position += 120 - 90j

    flight = Flight("lbl", 2, 0.3, 500, kidnap)
    result, rows, errors = track(flight, beacon_file(tmp_path, flight.dive.beacons), method=method)
    assert 1 <= rows["recoveries"][-1] <= (5 if method == "ekf" else 1) and rows["converged"][-1] and errors[-1] < 2
    assert not result.summary["diagnoses"]
    assert not (rows["converged"] & (errors > 10) & (rows["t"] > 265)).any()
    assert any("was lost" in warning for warning in result.warnings)


@pytest.mark.parametrize("seed", range(2))
def test_doubt_about_fast_ranges_whose_errors_persist_does_not_throw_the_track_off(tmp_path, seed):
    random, t = np.random.default_rng(seed), np.arange(0, 40, 0.05)
    beacons = {"A": 0j, "B": 5.5j, "C": 2.7 + 2.6j, "D": -2.6 + 3.1j}
    true = 3j + np.exp(0.5j * np.maximum(t - 8, 0))
    lasting = lfilter([0.08 * (1 - 0.97**2) ** 0.5], [1, -0.97], random.normal(size=(4, len(t))))
    ranges = abs(true - np.array([*beacons.values()])[:, None]) + lasting + random.normal(0, 0.02, lasting.shape)
    events = [
        ("range", Range(at, name, one))
        for at, row in zip(t.tolist(), ranges.T.tolist(), strict=True)
        for name, one in zip(beacons, row, strict=True)
    ]
    result = leadline.replay("beacon-tracking", events, params={"beacons": beacon_file(tmp_path, beacons)})
    rows = result["trajectory"]
    assert not result.diagnoses
    assert abs(places(rows) - np.interp(rows["t"], t, true))[100:].max() < 1.0


@pytest.mark.parametrize("method", ["ekf", "particles"])
@pytest.mark.parametrize("seed", range(3))
def test_two_beacons_and_a_straight_leg_leave_two_hypotheses(tmp_path, method, seed):
    flight = Flight("straight", seed, 0.1, 200)
    events = [(k, m) for k, m in flight.events if not isinstance(m, Range) or m.beacon in "AB"]
    result, rows, errors = track(flight, beacon_file(tmp_path, flight.dive.beacons), events, method=method)
    assert not rows["converged"].any()
    assert np.mean(errors > 3 * rows["map_sigma"]) < 0.05
    late = result["hypotheses"][result["hypotheses"]["t"] > 100]
    assert np.median(np.unique(late["t"], return_counts=True)[1]) == 2


def test_without_any_motion_sensor(tmp_path):
    flight = Flight("lbl", 0, 0.1, 300)
    events = [event for event in flight.events if event[0] in ("range", "depth")]
    _, _, errors = track(flight, beacon_file(tmp_path, flight.dive.beacons), events)
    assert np.median(errors) < 6


def test_rough_beacons_are_refined(tmp_path):
    flight = Flight("lbl", 3, 0.2, 800)
    true = np.array(list(flight.dive.beacons.values()))
    rough = true + np.array([0, 0, 9 - 7j, -8 + 6j])
    rows = "".join(f"{n},{p.real},{p.imag},{s}\n" for n, p, s in zip("ABCD", rough, (0, 0, 10, 10), strict=True))
    result, *_ = track(flight, str(write(tmp_path / "b.csv", "beacon,north,east,sigma\n" + rows)))
    assert (abs(places(result["beacons"]) - true) <= [0, 0, 1.5, 1.5]).all()


def test_a_mirrored_map_is_noticed_if_its_file_allows_for_that(tmp_path):
    flight = Flight("lbl", 0, 0.2, 500)
    file = beacon_file(
        tmp_path, {n: p.conjugate() for n, p in flight.dive.beacons.items()}, (",handedness", ",undetermined")
    )
    result, rows, _ = track(flight, file)
    assert abs(places(rows[-1]).conjugate() - flight.true_at(rows["t"][-1])) < 2
    assert any("mirror image" in warning for warning in result.warnings)


def test_a_calibration_run_gives_tables_that_tracking_reads(tmp_path):
    flight = Flight("room", 0, 0.0, 120)
    file = beacon_file(tmp_path, flight.dive.beacons)
    coarse = [
        (k, Range(m.t, m.beacon, 0.3 * round(1.4 * m.range / 0.3)) if k == "range" else m) for k, m in flight.events
    ]
    known = [event for event in coarse if event[0] == "range"] + [("fix", Fix(*row)) for row in flight.truth.tolist()]
    leadline.replay(
        "beacon-calibration", sorted(known, key=lambda e: e[1].t), params={"beacons": file}, out=tmp_path / "c"
    )
    _, _, errors = track(flight, file, coarse, calibration=str(tmp_path / "c" / "calibration.csv"))
    assert np.median(errors) < 0.06


def test_ranges_to_beacons_that_the_file_lacks_are_counted_and_named(tmp_path):
    flight = Flight("room", 0, 0.0, 10)
    result, *_ = track(flight, beacon_file(tmp_path, {"a": 0j}))
    assert result.summary["nodes"]["filter"]["dropped"] == sum(topic == "range" for topic, _ in flight.events)
    assert any("'A' were dropped" in warning for warning in result.warnings)


def test_the_annulus_stage_tracks_and_the_papers_tangential_variance_shrinks_its_sigma(tmp_path):
    flight, sigmas = Flight("room", 0, 0.1, 60), []
    for tangential in (None, 10.0):
        annulus = {"beacons": beacon_file(tmp_path, flight.dive.beacons), "tangential": tangential}
        stages = [
            {"use": "odometry_motion", "in": {"odometry": "odometry"}},
            {"use": "annulus_ranges", "with": annulus, "in": {"range": "range"}},
        ]
        graph = leadline.Graph().input("odometry", "Odometry").input("range", Range).add("filter", "ekf", stages=stages)
        rows = leadline.replay(graph.output("trajectory", "filter.pose"), flight.events)["trajectory"]
        assert abs(places(rows) - flight.true_at(rows["t"]))[300:].mean() < 0.08
        assert rows["converged"][-1]
        sigmas.append(rows["var_north"][-1])
    assert sigmas[1] < sigmas[0]


def test_beacons_lie_at_the_depth_that_the_file_gives(tmp_path):
    flight = Flight("lbl", 0, 0.0, 100)
    one, *_ = track(flight, beacon_file(tmp_path, flight.dive.beacons))
    other, *_ = track(
        flight, beacon_file(tmp_path, flight.dive.beacons, (",depth", f",{BEACON_DEPTH}")), beacon_depth=500
    )
    assert (places(one["trajectory"]) == places(other["trajectory"])).all()


def test_exchanged_names_are_not_trusted(tmp_path):
    flight = Flight("lbl", 0, 0.3, 300)
    result, rows, errors = track(
        flight, beacon_file(tmp_path, dict(zip("DBCA", flight.dive.beacons.values(), strict=True)))
    )
    assert np.mean(rows["converged"] & (errors > 20)) < 0.15
    assert not rows["converged"][-1]
    assert result.warnings


def test_a_run_never_clears_away_the_file_that_it_reads(tmp_path):
    flight = Flight("room", 0, 0.0, 10)
    leadline.replay(
        "beacon-tracking",
        flight.events,
        params={"beacons": beacon_file(tmp_path, flight.dive.beacons)},
        out=tmp_path,
        report=False,
    )
    written = (tmp_path / "beacons.csv").read_bytes()
    with pytest.raises(leadline.LeadlineError, match="would replace it"):
        leadline.replay(
            "beacon-tracking", flight.events, params={"beacons": str(tmp_path / "beacons.csv")}, out=tmp_path
        )
    assert (tmp_path / "beacons.csv").read_bytes() == written


def test_a_map_whose_north_is_not_the_compass_s_is_followed_and_diagnosed(tmp_path):
    flight = Flight("lbl", 0, 0.3, 200)
    flight.dive.beacons.update({n: 1j * p for n, p in flight.dive.beacons.items()})
    result, rows, _ = track(flight, beacon_file(tmp_path, flight.dive.beacons))
    (found,) = result.summary["diagnoses"]
    assert (found["code"], found["about"]) == ("heading_offset", "attitude")
    assert found["value"] == pytest.approx(np.pi / 2, abs=0.1) and rows["converged"][-1]
