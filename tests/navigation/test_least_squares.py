import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares
from support import numerical_jacobian

from leadline.navigation.beacons.smoothing import RangeFactor, Stay
from leadline.navigation.least_squares import Linear, priors, solve
from leadline.navigation.robust import Cauchy, Mixture, weigh_innovation
from leadline.navigation.smoothing import Steps, Track


def dense(columns, J, size):
    matrix = np.zeros((len(J), size))
    np.add.at(matrix, (np.arange(len(J))[:, None], columns), J)
    return matrix


@given(st.integers(0, 10**6), st.sampled_from([34, 200]))
def test_a_linear_problem_equals_the_dense_solution(seed, size):
    random, chain = np.random.default_rng(seed), 30
    first = random.integers(0, chain - 4, 90)
    columns = np.column_stack([first, first + random.integers(0, 5, 90), random.integers(chain, size, 90)])
    factors = [
        Linear(columns, random.normal(size=(90, 3)), random.normal(size=90)),
        priors(range(size), 1.0, [3] * size),
    ]
    A = np.vstack([dense(f.columns, f.coefficients, size) for f in factors])
    solution = solve(factors, np.zeros(size), chain)
    np.testing.assert_allclose(
        solution.x, np.linalg.lstsq(A, np.concatenate([f.targets for f in factors]))[0], atol=1e-8
    )
    np.testing.assert_allclose(
        solution.covariance(range(chain, size)), np.linalg.inv(A.T @ A)[chain:, chain:], atol=1e-8
    )
    assert solution.log_determinant == pytest.approx(np.linalg.slogdet(A.T @ A)[1])


def small_problem():
    random, n = np.random.default_rng(0), 25
    t, headings = np.arange(n, dtype=float), 0.2 * np.arange(n)
    positions = np.append(0, np.cumsum(np.exp(1j * headings[:-1])))
    ones = np.ones(n)
    steps = Steps(
        t,
        ones + random.normal(0, 0.02, n) + 0j,
        0.2 * ones,
        0.05 * ones,
        0.02 * ones,
        0.02 * ones,
        headings,
        ones < 0,
        np.sin(t),
    )
    track = Track(steps, positions, headings, 0.005)
    times = np.linspace(0.1, n - 1.1, 40)
    ranges = abs(np.interp(times, t, positions) - (8 + 3j)) + random.normal(0, 0.1, 40) + 5 * (np.arange(40) % 9 == 0)
    rows = np.column_stack([times, np.zeros(40), ranges, np.full(40, 0.1), np.full(40, 0.5)])
    return track, RangeFactor(track, rows, [Stay(0, 0.0, 8.3 + 3.2j)], True)


def test_factor_jacobians_equal_numerical_ones():
    track, ranges = small_problem()
    x = track.x + np.random.default_rng(1).normal(0, 0.05, len(track.x))
    for factor in [*track.motion_factors(), ranges]:
        expected = numerical_jacobian(lambda x, factor=factor: factor.linearise(x)[0], x)
        np.testing.assert_allclose(dense(factor.columns, factor.linearise(x)[1], len(x)), expected, atol=1e-5)


def test_a_robust_nonlinear_problem_reaches_scipys_minimum():
    track, ranges = small_problem()
    factors = [*track.motion_factors(), ranges]

    def signed_roots(x):
        residuals = [factor.linearise(x)[0] for factor in factors]
        return np.concatenate([np.sign(r) * np.sqrt(2 * f.loss(r)[0]) for f, r in zip(factors, residuals, strict=True)])

    ours = solve(factors, track.x, track.chain, iterations=200, tolerance=1e-10)
    assert ours.cost == pytest.approx(least_squares(signed_roots, track.x).cost, rel=1e-5)


@pytest.mark.parametrize("loss", [Cauchy(1.5), Mixture(0.6, np.full(9, 0.01))])
def test_a_weight_is_the_slope_of_the_cost_over_the_residual(loss):
    r = np.linspace(0.2, 9, 9)
    np.testing.assert_allclose(loss(r)[1], (loss(r + 1e-6)[0] - loss(r - 1e-6)[0]) / 2e-6 / r, atol=1e-7)


def test_the_filters_weight_is_the_smoothers():
    mixture, r = Mixture(0.6, np.array([0.01])), np.array([3.0])
    belief, variance = weigh_innovation(3.0, 0.0, 1.0, 0.6, 0.01)
    assert (belief, 1 / variance) == pytest.approx((mixture.belief(r)[0], mixture(r)[1][0]))
