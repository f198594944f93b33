"""The box-in, on surveys whose travel times are worked out here from plain geometry."""

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

import leadline
from leadline.messages import Attitude, Depth, Fix, MountedTof, Range, Tof
from leadline.navigation.beacons.spheres import Slants, long_run_variance, survey, with_drift
from leadline.testing import Harness

SOUND, ARM = 1500.0, (2.0, -1.0, 20.0)
BEACONS = {"A": (30.0, -20.0, 1500.0), "B": (-200.0, 150.0, 1450.0), "C": (180.0, 240.0, 1520.0)}


@pytest.fixture
def random():
    return np.random.default_rng(0)


def circling(t):
    angle, radius = t / 300, 700 + 400 * np.sin(t / 700)
    return np.stack([radius * np.cos(angle), radius * np.sin(angle), 0 * t], axis=-1)


def boat(t):
    """The heading, roll, antenna and transducer of a boat that heaves, and rolls about its waterline."""
    heading, roll = (t / 300 + np.pi / 2) % (2 * np.pi), 0.12 * np.sin(1.1 * t)
    turn = Rotation.from_euler("ZX", [heading, roll])
    antenna = circling(t) + turn.apply([0, 0, -15]) + [0, 0, 0.8 * np.sin(0.9 * t)]
    return heading, roll, antenna, antenna + turn.apply(ARM)


def flight(sent, beacon):
    out = back = np.linalg.norm(boat(sent)[3] - beacon)
    for _ in range(3):
        back = np.linalg.norm(boat(sent + (out + back) / SOUND)[3] - beacon)
    return float(out + back) / SOUND


def motion(t):
    heading, roll, (north, east, depth), _ = boat(t)
    return [
        ("fix", Fix(t, float(north), float(east), sigma=0.02)),
        ("attitude", Attitude(t, heading, float(roll))),
        ("depth", Depth(t, float(depth))),
    ]


def swell(random):
    events = []
    for sent in np.arange(0.0, 4000, 50).tolist():
        tof = flight(sent, BEACONS["A"])
        events += [*motion(sent), *motion(sent + tof / 2)]
        events += [("tof", Tof(sent + tof, "A", tof + random.normal(0, 2e-5), 2e-5)), *motion(sent + tof)]
    return events


def rare(random, interval, fix_lag):
    """One fix a ping, which every beacon answers."""
    events = []
    for sent in (interval * np.arange(24.0)).tolist():
        events.append(("fix", Fix(sent + fix_lag, *circling(sent / 4 + fix_lag / 4)[:2].tolist())))
        for name, beacon in BEACONS.items():
            tof = float(2 * np.linalg.norm(circling(sent / 4 + 0.25) - beacon) / SOUND + random.normal(0, 5e-4))
            events.append(("tof", Tof(sent + tof, name, tof)))
    return sorted(events, key=lambda event: event[1].t)


def box_in(events, **params):
    return leadline.replay("beacon-survey", events, params={"turnaround": 0, **params})


def misses(result):
    return [np.hypot(*np.subtract((b["north"], b["east"]), BEACONS[b["beacon"]][:2])) for b in result["beacons"]]


@pytest.mark.parametrize("mounted", [False, True])
def test_the_transducer_is_placed_at_sending_and_hearing_though_the_mast_sways(random, mounted):
    events = swell(random)
    if mounted:
        events = [(k, MountedTof(m.t, m.beacon, m.tof, m.sigma, *ARM) if k == "tof" else m) for k, m in events]
    result = box_in(events, lever_arm=[0, 0, 0] if mounted else list(ARM), **{"survey.gradient_sigma": 0})  # none here
    assert max(misses(result)) < 0.05 and result["beacons"]["depth"][0] == pytest.approx(1500, abs=0.2)
    assert np.std(result["ranges"]["residual"]) < 0.025
    assert not any("lever arm" in warning for warning in result.warnings)


def test_a_lever_arm_without_attitude_is_pointed_out_even_if_it_is_vertical(random):
    result = box_in([event for event in swell(random) if event[0] != "attitude"], lever_arm=[0, 0, 20])
    assert any("no attitude" in warning for warning in result.warnings)


@pytest.mark.parametrize(("interval", "fix_lag"), [(240, 0.0), (240, 2.5), (900, 1.0)])
def test_rare_pings_and_fixes_locate_every_beacon(random, interval, fix_lag):
    result = box_in(rare(random, interval, fix_lag))
    assert len(misses(result)) == 3 and max(misses(result)) < 3
    assert result.summary["nodes"]["place"]["dropped"] == 0


def test_a_max_wait_that_is_too_short_is_kept_and_named(random):
    result = box_in(rare(random, 240, 0.0), **{"reject.max_wait": 300})
    assert not len(result["beacons"])
    assert any("raise `max_wait`" in warning for warning in result.warnings)
    assert any("no vote came" in warning for warning in result.warnings)


@pytest.mark.parametrize(("usual", "placed"), [(1.0, 0), (100.0, 1)])
def test_fixes_are_interpolated_over_their_usual_gap_but_not_over_an_outage(usual, placed):
    harness = Harness(leadline.operator("place_ranges"))
    for t in (-2 * usual, -usual, 0.0):
        harness.send(Fix(t, t, 0.0))
    harness.send(Range(50.0, "A", 500.0)).send(Fix(100.0, 100.0, 0.0)).finish()
    assert [one.north for one in harness["out"]] == [50.0] * placed
    assert any("outage" in warning for warning in harness.warnings) != placed


def fitted(random, drift=0.0, wander=0.0, gradient=0.0):
    """The error, its covariance and the learnt drift, with a random walk of the scale and errors that last 5 min."""
    t, beacon = np.arange(0.0, 7200, 30), np.array(BEACONS["A"])
    scale = 1.003 + np.cumsum(random.normal(0, drift * (30 / 3600) ** 0.5, len(t)))
    scale += circling(t) @ random.normal(0, gradient, 3)
    errors = random.normal(0, 0.03, len(t)) + lfilter([0.19**0.5], [1, -0.9], random.normal(0, wander, len(t)))
    ranges = scale * np.linalg.norm(circling(t) - beacon, axis=1) + errors
    slants = Slants(t, circling(t), np.zeros(len(t), np.int64), ranges, np.full(len(t), 0.03))
    fit = with_drift(slants, survey(slants, beacon[None] + 1, 0.01), 0.01, gradient)
    return fit.places[0] - beacon, fit.covariances[0], fit.drift


@pytest.mark.parametrize("drift", [1e-4, 1e-3])
def test_the_size_of_the_drift_is_learnt(random, drift):
    assert drift / 2 < fitted(random, drift)[2] < 2 * drift


@pytest.mark.parametrize("errors", [{"drift": 3e-4}, {"wander": 0.2}, {"gradient": 5e-8}])
def test_the_covariance_allows_for_errors_that_last(random, errors):
    nees = [error @ np.linalg.solve(P, error) for error, P, _ in (fitted(random, **errors) for _ in range(40))]
    assert 1.5 < np.mean(nees) < 6


def test_the_long_run_variance_of_a_markov_process(random):
    series = lfilter([1], [1, -0.8], random.normal(size=5000))
    assert long_run_variance(series) == pytest.approx(1 / 0.2**2, rel=0.3)
