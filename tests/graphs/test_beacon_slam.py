"""The bundled graph as a whole, on simulated dives with a known truth."""

import numpy as np
import pytest
from msgspec.structs import replace
from support import SHARED, Flight, needs_shared, places, write

import leadline
from leadline.graphs.registry import bundled_graphs
from leadline.messages import Range, Vote
from leadline.testing import Harness


def warned(result, words):
    return any(words in warning for warning in result.warnings)


@pytest.mark.parametrize(("scenario", "track_limit", "beacon_limit"), [("room", 0.05, 0.12), ("lbl", 1.5, 4.0)])
def test_one_set_of_defaults_serves_a_room_and_an_lbl_field(scenario, track_limit, beacon_limit):
    flight = Flight(scenario, seed=2, false_ranges=0.5)
    result = flight.replay()
    errors = flight.beacon_errors(result)
    assert list(errors) == list("ABCD")
    assert max(errors.values()) < beacon_limit
    assert flight.errors(result["smoothed"]).mean() < track_limit < flight.errors(result["dead_reckoning"]).mean()
    assert result["trajectory"]["converged"][-1]
    assert not result["trajectory"]["converged"][0]
    assert result.warnings == []


@pytest.mark.parametrize("seed", range(4))
def test_on_a_straight_leg_every_beacon_stays_a_pair_of_candidates(seed):
    flight = Flight("straight", seed, false_ranges=0.5)
    result = flight.replay()
    assert len(result["beacons"]) == 0
    assert not result["trajectory"]["converged"].any()
    for name, true in flight.dive.beacons.items():
        pair = places(result["candidates"][result["candidates"]["beacon"] == name])
        assert len(pair) == 2
        assert abs(pair - true).min() < 0.2 * abs(true) + 10


def test_a_beacon_that_sends_only_noise_is_never_located():
    flight, random = Flight("room"), np.random.default_rng(0)
    noisy = [
        (k, replace(m, range=random.uniform(0.1, 4)) if k == "range" and m.beacon == "C" else m)
        for k, m in flight.events
    ]
    result = flight.replay(noisy)
    assert result["beacons"]["beacon"].tolist() == list("ABD")
    assert warned(result, "not located: C")


def test_range_scale_and_missing_sigmas():
    flight = Flight("lbl", duration=700)
    scale = flight.dive.sensors[-1]._scale / flight.dive.sensors[2]._scale
    bare = [
        (k, replace(m, sigma=None, **({"range": 1.07 * m.range} if k == "range" else {}))) for k, m in flight.events
    ]
    result = flight.replay(bare)
    assert result.summary["nodes"]["smooth"]["figures"]["range_scale"] == pytest.approx(1.07 * scale, abs=0.003)
    assert flight.errors(result["smoothed"]).mean() < 1.5


def test_scgp_inliers_can_feed_the_filter_a_window_late(tmp_path):
    text = bundled_graphs()["beacon-slam"].read_text()
    late = text.replace("{range: ranges.out, beacon:", "{range: reject.inliers, beacon:")
    assert late != text
    flight = Flight("lbl", seed=1)
    result = flight.replay(graph=write(tmp_path / "late.yaml", late))
    assert flight.errors(result["trajectory"], since=0.6).mean() < 1.0
    assert result.summary["nodes"]["filter"]["late"] == 0


def test_a_moved_beacon_is_noticed_and_located_again():
    def drag(dive):
        dive.beacons["B"] += 40
        dive.sensors[-1]._beacons = list(dive.beacons.items())

    flight = Flight("lbl", seed=1, duration=1800, midway=drag)
    result = flight.replay()
    assert warned(result, "beacon B stopped agreeing")
    assert warned(result, "beacon B was located again")
    assert flight.beacon_errors(result)["B"] < 3
    assert flight.errors(result["smoothed"]).max() < 2


def test_a_wrongly_placed_beacon_is_taken_back():
    flight = Flight("room", false_ranges=0.1)
    wrong = flight.dive.beacons["A"].conjugate() + 2j
    echo = [
        (k, replace(m, range=abs(flight.true_at(m.t) - wrong)) if k == "range" and m.beacon == "A" and m.t < 40 else m)
        for k, m in flight.events
    ]
    result = flight.replay(echo)
    assert warned(result, "beacon A was located again")
    assert flight.beacon_errors(result)["A"] < 0.12


def test_a_vote_for_the_mirror_image_is_overruled():
    flight = Flight("room", false_ranges=0.0, duration=40)
    true, nothing = flight.dive.beacons["C"], np.zeros(0)
    harness = Harness(leadline.operator("odometry_motion"), leadline.operator("beacon_ranges"))
    harness.send(*(message for _, message in flight.events))
    harness.send(Vote(40.0, "C", true.real, -true.imag, 99, true.real, true.imag, 1, nothing, nothing, nothing))
    (beacon,) = harness.finish()["beacons"]
    assert abs(complex(beacon.north, beacon.east) - true) < 0.5


def test_a_locked_out_filter_says_so_and_recovers():
    def slip(dive):
        dive.vehicle.position += 30 + 20j

    flight = Flight("lbl", seed=1, midway=slip)
    result = flight.replay()
    track = result["trajectory"]
    assert warned(result, "the filter was lost")
    assert not track["converged"][(track["t"] > 600) & (track["t"] < 660)].all()
    assert flight.errors(track, since=0.7).mean() < 1.0
    assert len(result["beacons"]) == 4


@pytest.mark.parametrize(
    ("scenario", "topic", "gap", "limit"), [("lbl", "dvl", (400, 1000), 2.0), ("room", "odometry", (100, 130), 0.1)]
)
def test_ranges_bridge_an_outage_of_the_motion_sensor(scenario, topic, gap, limit):
    flight = Flight(scenario, seed=2)
    result = flight.replay([(k, m) for k, m in flight.events if k != topic or not gap[0] < m.t < gap[1]])
    assert flight.errors(result["smoothed"]).mean() < limit
    assert np.diff(result["trajectory"]["t"]).max() < 6
    assert result["trajectory"]["converged"][-1]
    assert result.warnings


def test_without_ranges_it_dead_reckons_and_says_so():
    flight = Flight("lbl", duration=100)
    result = flight.replay([event for event in flight.events if event[0] != "range"])
    assert warned(result, "input 'range' never spoke")
    assert (np.diff(result["trajectory"]["var_north"][5:] + result["trajectory"]["var_east"][5:]) > 0).all()


def test_invented_beacon_names_are_capped_and_counted():
    result = leadline.replay("beacon-slam", [("range", Range(t / 100, f"b{t}", 5.0)) for t in range(300)])
    assert result.summary["nodes"]["filter"]["dropped"] == 44
    assert warned(result, "more than 256 beacon names")


@needs_shared
def test_the_real_plaza_radios_are_found_to_read_long():
    result = leadline.replay("beacon-slam", SHARED / "cases/slam-plaza2/log")
    assert result.summary["nodes"]["smooth"]["figures"]["range_scale"] == pytest.approx(1.07, abs=0.005)


@pytest.mark.parametrize("seconds", [0.4, 10])
def test_a_dvls_bad_value_marker_does_no_harm(seconds):
    flight = Flight("lbl", seed=1, duration=800)
    spoilt = [
        (k, replace(m, forward=-32.768) if k == "dvl" and 600 <= m.t < 600 + seconds else m) for k, m in flight.events
    ]
    result = flight.replay(spoilt)
    assert flight.errors(result["smoothed"]).max() < 2
    assert warned(result, "impossible velocity")


def test_two_way_ranges_are_pointed_out():
    flight = Flight("room", duration=100)
    result = flight.replay([(k, replace(m, range=1.3 * m.range) if k == "range" else m) for k, m in flight.events])
    assert warned(result, "differ in scale")
