import numpy as np
import pytest
from scipy.optimize import least_squares
from support import numerical_jacobian

from leadline.navigation.beacons.exploration import gradients
from leadline.navigation.beacons.range_only.layout import Ranges, baselines, find_layouts
from leadline.navigation.beacons.range_only.solver import RangesOnTrack, constant_velocity
from leadline.navigation.beacons.scgp import consistency
from leadline.navigation.beacons.spheres import Slants, crossings, survey, vote_in_depth
from leadline.navigation.beacons.tracking.grid import probability_grid
from leadline.navigation.beacons.tracking.range_models import Empirical, Gaussian
from leadline.navigation.beacons.tracking.setting import Reading, Setting
from leadline.navigation.estimators.particles import modes_of, spread_of

PLACES = np.array([0, 50, 50j, 60 + 40j])


def grid_for(count, where=20 + 10j):
    setting = Setting(PLACES, np.zeros(4), Gaussian(), 0.0)
    setting.noise.add(40.0, True)
    return probability_grid(
        setting, [Reading(0, k, abs(where - PLACES[k]), 0.5, 0, 0j, 0, 0) for k in range(count)], [0.0] * count
    )


def test_a_grid_gives_the_covariance_of_least_squares():
    ways = ((20 + 10j - PLACES) / abs(20 + 10j - PLACES)).view(float).reshape(-1, 2)
    (nn, ne), (_, ee) = 0.25 * np.linalg.inv(ways.T @ ways)
    assert spread_of(*grid_for(4)) == pytest.approx((20 + 10j, nn, ne, ee), abs=0.02)


def test_two_beacons_leave_two_modes():
    assert sorted(round(place.imag) for place, _ in modes_of(*grid_for(2))) == [-10, 10]


def test_tables_hold_a_quantised_sensor_whatever_distances_the_calibration_favoured():
    random = np.random.default_rng(0)
    distances = 60 * random.random(40_000) ** 2
    model = Empirical(6 * np.round((1.1 * distances + random.normal(0, 1, 40_000)) / 6), distances)
    assert model.is_quantised
    assert model.moments(12.0, 9.9) == pytest.approx((12 / 1.1, 2 / 1.1), abs=0.12)
    costs, _ = model.weigh(12.0, 9.9, np.array([9.5, 12.3, 20.0]), 0.0, 0.01)
    assert costs[0] == pytest.approx(costs[1], abs=0.15)
    assert costs[2] > costs[0] + 4


def test_tables_follow_a_continuous_sensor_whose_error_grows_with_range():
    random = np.random.default_rng(0)
    distances = random.uniform(5, 100, 8000)
    model = Empirical(distances * random.normal(1.07, 0.01, 8000), distances)
    assert np.array([model.moments(r, 1.0) for r in (21.4, 85.6)]) == pytest.approx(
        np.array([[20, 0.2], [80, 0.75]]), abs=0.2
    )


def test_the_range_jacobian_is_the_numerical_one():
    random = np.random.default_rng(0)
    ranges = Ranges(np.sort(random.uniform(0, 9, 12)), np.arange(12) % 3, *random.uniform(1, 9, (3, 12)))
    factor, x = RangesOnTrack(np.array([0, 1.0, 4, 9]), ranges, ranges.sigma), random.normal(0, 20, 14)
    dense = np.zeros((12, 14))
    np.put_along_axis(dense, factor.columns, factor.linearise(x)[1][:, 0], axis=1)
    assert dense == pytest.approx(numerical_jacobian(lambda x: factor.linearise(x)[0][:, 0], x), abs=1e-6)


def test_steady_motion_costs_nothing_over_uneven_steps():
    knots = np.array([0, 0.3, 5, 6, 20])
    assert constant_velocity(knots, 0.1).linearise((3 + (1 - 2j) * knots).view(float))[0] == pytest.approx(
        np.zeros((6, 1)), abs=1e-9
    )


@pytest.mark.parametrize(("beacons", "circle"), [(3, False), (4, True), (4, False), (7, False)])
@pytest.mark.parametrize("seed", range(3))
def test_the_layout_is_found_with_no_starting_guess(seed, beacons, circle):
    random, turn = np.random.default_rng(seed), np.linspace(0, 6.2, 120)
    places = (
        200
        * np.exp(6.28j * (np.arange(beacons) + random.uniform(0, 0.6, beacons)) / beacons)
        * random.uniform(0.6, 1.4, beacons)
    )
    track = 130 * np.exp(1j * turn) if circle else 150 * (np.sin(2 * turn) + 1j * np.cos(3 * turn))
    table = abs(track[:, None] - places) + random.normal(0, 0.3, (120, beacons))
    table += 40 * (random.random(table.shape) < 0.03)
    assert baselines(find_layouts(table, 0.5)[0].places) == pytest.approx(baselines(places), abs=2)


def test_the_disambiguation_gradient_is_the_numerical_one():
    firsts, seconds = np.random.default_rng(0).normal(0, 50, (2, 10)).view(complex)
    J = numerical_jacobian(lambda x: abs(abs(firsts - complex(*x)) - abs(seconds - complex(*x))), np.array([3.0, -7.0]))
    assert gradients(3 - 7j, firsts, seconds) == pytest.approx(J @ [1, 1j], abs=1e-6)


def test_spheres_meet_where_circles_would_not():
    given = np.zeros(2, complex), np.array([100.0, 60.0]), np.full(2, 0.1)
    assert (consistency(*given)[0, 1], consistency(*given, depths=np.array([0.0, 40.0]))[0, 1]) == (0, 1)


def test_spheres_vote_for_a_depth_and_the_survey_agrees_with_scipy():
    random, beacon = np.random.default_rng(0), np.array([30.0, -50, 200])
    centres = np.column_stack([random.uniform(-250, 250, (60, 2)), random.uniform(0, 5, 60)])
    exact = np.linalg.norm(centres - beacon, axis=1)
    assert np.median(crossings(centres, exact, 1.0), axis=0) == pytest.approx(beacon)
    ranges = exact + random.normal(0, 0.3, 60)
    ranges[::3] = random.uniform(50, 600, 20)
    first, second, *_ = vote_in_depth(centres, ranges, 5.0)
    assert [first.position.real, first.position.imag, first.depth] == pytest.approx(beacon, abs=2)
    assert first.votes > 3 * second.votes
    slants = Slants(np.arange(60.0), centres, np.zeros(60, int), ranges, np.full(60, 0.3))
    fit, true = survey(slants, beacon[None] + 8, 0.0), np.arange(60) % 3 > 0
    peer = least_squares(lambda x: (np.linalg.norm(centres - x, axis=1) - ranges)[true] / 0.3, beacon)
    assert fit.places[0] == pytest.approx(peer.x, abs=0.05)
    assert fit.covariances[0].diagonal() == pytest.approx(np.linalg.inv(peer.jac.T @ peer.jac).diagonal(), rel=0.5)
