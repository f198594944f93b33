import numpy as np
import pytest

import leadline
from leadline.messages import Depth, Range
from leadline.navigation.beacons.range_only import solver
from leadline.navigation.beacons.range_only.layout import Ranges, epochs_of
from leadline.navigation.estimators.least_squares import priors, solve
from leadline.operators import range_only
from leadline.streams.estimates import Reply

NAMES, SIGMA, CHI2_95 = "ABCD", 0.1, 5.99
GOOD, WEAK = 80.0, 8.0  # m across the beacons, for a track that reaches 50 m from their middle


class Dive:
    """Four beacons, each ranged once a second, with 5% false ranges. Wandering errors last about 30 s."""

    def __init__(self, seed, field, wander=0.0, offset=0.0, seconds=300):
        random = np.random.default_rng(seed)
        corners = np.array([-1 - 1j, 1 - 1j, 1 + 1j, -1 + 1j])
        self.beacons = field / 2 * (corners + random.normal(0, 0.15, 8).view(complex))
        self.phases = random.uniform(0, 6.28, 3)
        slow, offsets, self.events = random.normal(0, 1, 4), random.normal(0, offset, 4), []
        for n in range(4 * seconds):
            t, k = n / 4, n % 4
            slow[k] = 0.97 * slow[k] + np.sqrt(1 - 0.97**2) * random.normal()
            distance = abs(self.at(t) - self.beacons[k]) + random.normal(0, SIGMA) + wander * slow[k] + offsets[k]
            distance = random.uniform(0.1, 100) if random.random() < 0.05 else abs(distance)
            self.events.append(("range", Range(t, NAMES[k], float(distance), SIGMA)))

    def at(self, t):
        a, b, c = self.phases
        return 50 * (0.55 + 0.45 * np.sin(t / 47 + a)) * np.exp(1j * (b + t / 70 + 0.5 * np.sin(t / 31 + c)))

    def squares(self, track):
        """Mahalanobis, in the frame of the output and with no fit. C and D lie on one side of A to B."""
        error = track["north"] + 1j * track["east"] - solver.in_gauge(self.at(track["t"]), self.beacons)
        nn, ne, ee = track["var_north"], track["cov_north_east"], track["var_east"]
        return (ee * error.real**2 - 2 * ne * error.real * error.imag + nn * error.imag**2) / (nn * ee - ne**2)


def quiet_steps(track):
    quiet = (np.diff(track["frame"]) == 0) & (np.diff(track["recoveries"]) == 0) & track["converged"][1:]
    return abs(np.diff(track["north"] + 1j * track["east"]))[quiet]


@pytest.mark.parametrize(
    ("field", "errors"), [(GOOD, {}), (WEAK, {}), (WEAK, {"wander": SIGMA}), (WEAK, {"offset": SIGMA})]
)
def test_the_covariance_holds_the_truth_in_the_frame_of_the_output(field, errors):
    live, smoothed = [], []
    for seed in range(2):
        dive = Dive(seed, field, **errors)
        result = leadline.replay("range-only-slam", dive.events)
        track = result["trajectory"]
        assert track["converged"].mean() > 0.6 and quiet_steps(track).max() < 2
        live.append(dive.squares(track[track["converged"]]))
        smoothed.append(dive.squares(result["smoothed"]))
    for squares in map(np.concatenate, (live, smoothed)):
        assert np.mean(squares < CHI2_95) > 0.85 and squares.mean() > 0.3


def replay_altered(monkeypatch, alter):
    """With every solve from 150 s on altered. Gives the rows before the first of those, and the rest."""
    times = []

    def solve_all(ranges, *rest):
        solved = solver.solve_all(ranges, *rest)
        if ranges.t[-1] >= 150:
            times.append(ranges.t[-1])
            alter(solved)
        return solved

    monkeypatch.setattr(range_only, "solve_all", solve_all)
    track = leadline.replay("range-only-slam", Dive(0, WEAK, seconds=240).events)["trajectory"]
    return track[track["t"] < times[0]], track[track["t"] >= times[0]]


def test_a_map_that_moves_the_vehicle_raises_the_frame(monkeypatch):
    def turn(solved):
        solved.track *= 1j
        solved.places *= 1j

    before, after = replay_altered(monkeypatch, turn)
    assert before["converged"][-1] and after["frame"][0] == before["frame"][-1] + 1


def test_a_map_that_a_later_solve_finds_ambiguous_is_not_converged(monkeypatch):
    before, after = replay_altered(monkeypatch, lambda solved: setattr(solved, "failure", solver.AMBIGUOUS))
    assert before["converged"][-1] and not after["converged"].any()


def test_a_vehicle_that_is_found_elsewhere_counts_as_a_recovery():
    dive = Dive(0, GOOD)
    later = [
        Range(m.t, m.beacon, abs(dive.at(m.t) + 30 - dive.beacons[n % 4]), SIGMA)
        for n, (_, m) in enumerate(dive.events)
    ]
    track = leadline.replay("range-only-slam", dive.events[:900] + [("range", m) for m in later[900:1050]])[
        "trajectory"
    ]
    assert track["recoveries"][899] == 0 < track["recoveries"][-1]
    assert quiet_steps(track).max() < 5


def test_the_vertical_lever_arm_is_applied_and_the_rest_is_pointed_out():
    dive, results = Dive(0, GOOD, seconds=120), []
    slant = [(m.t, m.beacon, float(np.hypot(m.range, 10)), SIGMA, None, m.t) for _, m in dive.events]
    for depth, arm in ((10.0, (0, 0, 0)), (7.0, (0, 0, 3)), (7.0, (1, 0, 3))):
        events = [("depth", Depth(0.0, depth)), *(("range", Reply(*row, *arm)) for row in slant)]
        results.append(leadline.replay("range-only-slam", events, params={"beacon_depth": 20}))
    assert len(results[0]["beacons"]) == 4
    assert results[1]["beacons"]["north"] == pytest.approx(results[0]["beacons"]["north"])
    assert [any("lever arm" in text for text in one.warnings) for one in results] == [False, False, True]


def test_an_empty_set_of_ranges_is_no_error():
    none = Ranges(np.zeros(0), np.zeros(0, np.int64), *np.zeros((3, 0)))
    knots, places = np.arange(3.0), np.array([0, 1, 1j])
    assert none.period == 1 and epochs_of(none, 3)[1].shape == (0, 3)
    assert solver.first_track(knots, none, places) is None and solver.solve_all(none, none, 3, None, 0.5) is None
    factors = [solver.RangesOnTrack(knots, none, none.sigma, places), priors(range(6), 1.0, np.ones(6))]
    assert solve(factors, np.zeros(6), 6).x == pytest.approx(np.ones(6))


def test_a_solve_that_no_range_fits_gives_no_map(monkeypatch):
    monkeypatch.setattr(solver, "GATE", 0.0)
    result = leadline.replay("range-only-slam", Dive(0, GOOD, seconds=40).events)
    assert not result["trajectory"]["converged"].any() and "no solution" in " ".join(result.warnings)
