from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares
from support import numerical_jacobian

from leadline import Calibration
from leadline.navigation.estimators.channel import Channel
from leadline.navigation.estimators.filter import MOTION, Filter, Propagator
from leadline.navigation.estimators.history import OUTPUT
from leadline.navigation.estimators.least_squares import Linear, Pattern, priors, solve
from leadline.navigation.estimators.robust import Cauchy, Mixture, Quadratic, Weighted
from leadline.navigation.estimators.smoother import Smoother
from leadline.navigation.models import instruments, motion
from leadline.navigation.models.sensor import SensorModel
from leadline.navigation.models.vehicle import DEPTH, EAST, HEADING, NORTH


def dense(columns, J, size):
    """J[row, axis, column] as one matrix. A column of -1 goes to a spare one."""
    matrix = np.zeros((len(J), size + 1, J.shape[1]))
    np.add.at(matrix, (np.arange(len(J))[:, None], columns), J.transpose(0, 2, 1))
    return matrix[:, :size].transpose(0, 2, 1).reshape(-1, size)


@dataclass
class Vectors:
    columns: np.ndarray
    J: np.ndarray
    targets: np.ndarray
    loss: object

    def linearise(self, x):
        return np.einsum("rac,rc->ra", self.J, np.append(x, 0.0)[self.columns]) - self.targets, self.J


@given(st.integers(0, 10**6), st.sampled_from([34, 200]))
def test_a_linear_problem_equals_the_dense_solution(seed, size):
    """With landmarks, factors between distant poses, repeated rows, and columns that repeat or are none."""
    random, chain = np.random.default_rng(seed), 30
    first = random.integers(0, chain - 4, 90)
    near = np.column_stack([first, first + random.integers(0, 5, 90), random.integers(chain, size, 90)])
    far = random.integers(-1, chain, (4, 4)).repeat(3, axis=0)
    far[:6, 1] = -1
    parts = random.uniform(0, 2, 12)
    factors = [
        Linear(near, random.normal(size=(90, 3)), random.normal(size=90)),
        Vectors(far, random.normal(size=(12, 2, 4)), random.normal(size=(12, 2)), Weighted(Quadratic(), parts)),
        priors(range(size), 1.0, [3] * size),
    ]
    roots = np.sqrt(np.concatenate([np.ones(90), parts.repeat(2), np.ones(size)]))
    A = roots[:, None] * np.vstack([dense(f.columns, f.linearise(np.zeros(size))[1], size) for f in factors])
    b, P = roots * np.concatenate([f.targets.ravel() for f in factors]), np.linalg.inv(A.T @ A)
    x, cost, posterior = solve(factors, np.zeros(size), chain)
    np.testing.assert_allclose(x, np.linalg.lstsq(A, b)[0], atol=1e-8)
    assert cost == pytest.approx(((A @ x - b) ** 2).sum() / 2)
    assert posterior.log_determinant == pytest.approx(np.linalg.slogdet(A.T @ A)[1])
    np.testing.assert_allclose(posterior.covariance(range(size)), P, atol=1e-8)
    for i, j in ((near[:, 0], near[:, 2]), (near[:, 1], near[:, 1]), (far[:, 0], far[:, 1]), (far[:, 2], far[:, 3])):
        np.testing.assert_allclose(posterior.covariances(i, j), np.pad(P, (0, 1))[i, j], atol=1e-8)
    leverages = np.concatenate([posterior.leverages(number).ravel() for number in range(3)])
    np.testing.assert_allclose(leverages, np.diag(A @ P @ A.T), atol=1e-8)

    slopes = random.normal(size=(12, 2))
    further = roots * np.concatenate([np.zeros(90), slopes.ravel(), np.zeros(size)])
    A, b = np.block([[A, further[:, None]], [np.zeros(size), 1 / 5]]), np.append(b, 0.0)
    expected = np.linalg.lstsq(A, b)[0][-1], np.linalg.inv(A.T @ A)[-1, -1] ** 0.5
    assert posterior.further_unknown({1: slopes}, 5.0) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("n", [100, 10_000])
def test_a_loop_closure_or_a_landmark_costs_one_row_of_the_envelope(n):
    def stored(*pairs):
        columns = np.vstack([np.column_stack([np.arange(n - 1), np.arange(1, n)]), *pairs])
        factor = Linear(columns, np.ones(columns.shape), np.zeros(len(columns)))
        return Pattern([factor], n + 1, n).diagonal[-1] + 1

    assert stored() == 2 * n
    assert stored([[0, n - 1]]) <= 3 * n
    assert stored(np.column_stack([np.arange(n), np.full(n, n)])) <= 3 * n


def small_problem(model, **shared):
    """A turning vehicle that ranges to a beacon and sees a wall, between the times of its poses."""
    random, ekf = np.random.default_rng(0), Filter(0.005, remembers=True)
    state, drive = ekf.state, ekf.add_drive(model)
    drive.unknowns = ekf.motion_unknowns | {motion.DEVIATION: ekf.unknown(MOTION, "deviation", Calibration(0.02))}
    if model is motion.CONSTANT_VELOCITY:
        state.velocity = state.add([1.0, 0.0, 0.0, 0.2], np.ones(4))
    propagator, calibrations = Propagator(state, model, {}), {"a": Calibration(0.05), "b": Calibration(0.1)}
    kinds = (
        (instruments.ranging, (NORTH, EAST, DEPTH), 4, {"c": Calibration(0.01)}),
        (instruments.wall_echo, (NORTH, EAST, HEADING), 3, {}),
    )
    ranges, echoes = (
        Channel(ekf, kernel.__name__, SensorModel(kernel, reads, 1, calibrations | more, landmark, **shared), 9)
        for kernel, reads, landmark, more in kinds
    )
    ekf.begin(0.0)
    for t in range(1, 13):
        swing = random.normal(0, 0.1, 4).tolist() if t % 2 else [0.0] * 4
        step = (
            (0.05, 0.02, *swing, 1.0, 1.0)
            if state.velocity is not None
            else motion.odometry_step(1, 0.2, 0.05, 0.02, 0, 0.1, swing)
        )
        ekf.stepping(drive, t, step)
        ekf.moved(t, shift := propagator.step(step))
        ekf.mark(OUTPUT)
        place, heading = state.position() - 0.3 * shift, state.x[HEADING] - 0.06
        ranges.keep(
            t - 0.3,
            (abs(8 + 3j - place) + random.normal(0, 0.1) + 5 * (t % 5 == 0), 0, 0.5, 1, *[0] * 4, t),
            0.1,
            1,
            50,
        )
        echoes.keep(
            t - 0.3,
            ((20 - place.real) / np.cos(ray := random.uniform(-1, 1)), ray - heading, 0.3, *[0] * 6),
            0.1,
            1,
            50,
        )
    smoother = Smoother(ekf, [ranges, echoes], None)
    smoother.sensors[0].landmarks[:, :2] = smoother.add_landmark([8.3, 3.2])
    smoother.sensors[1].landmarks[:] = smoother.add_landmark([20.1, 0.0, 0.01])
    smoother.wire()
    return smoother


@pytest.mark.parametrize(
    "shared", [{}, {"lever_arm": (1, -0.5, 0.3), "wander": 1.0, "wander_time": 20, "clock_sigma": 0.1}]
)
@pytest.mark.parametrize("model", [motion.ODOMETRY, motion.CONSTANT_VELOCITY], ids=["odometry", "constant_velocity"])
def test_factor_jacobians_equal_numerical_ones(model, shared):
    smoother = small_problem(model, **shared)
    moved = smoother.x + np.random.default_rng(1).normal(0, 0.05, len(smoother.x))
    # The noise of constant velocity depends on the state, so its Jacobian is exact only where the residual is zero.
    at_steps = moved if model is motion.ODOMETRY else smoother.x
    for factors, x in ((smoother.motions, at_steps), (smoother.sensors + smoother.wanders, moved)):
        for factor in factors:
            expected = numerical_jacobian(lambda x, factor=factor: factor.linearise(x)[0].ravel(), x)
            assert expected.any()
            np.testing.assert_allclose(dense(factor.columns, factor.linearise(x)[1], len(x)), expected, atol=1e-5)


def test_a_robust_nonlinear_problem_reaches_scipys_minimum():
    smoother = small_problem(motion.ODOMETRY)
    for sensor in smoother.sensors:
        sensor.trust(sensor.accepted, 2.0)
    factors, start = [*smoother.motions, *smoother.sensors, *smoother._priors()], smoother.x.copy()

    def robust_residuals(x):
        parts = []
        for factor in factors:
            residuals = factor.linearise(x)[0]
            squares = (residuals**2).sum(axis=1) + 1e-12
            parts.append((residuals * np.sqrt(2 * factor.loss(squares)[0] / squares)[:, None]).ravel())
        return np.concatenate(parts)

    ours = smoother.solve(iterations=200, tolerance=1e-10)
    assert ours.cost == pytest.approx(least_squares(robust_residuals, start, x_scale="jac").cost, rel=1e-5)


@pytest.mark.parametrize("loss", [Quadratic(), Cauchy(1.5), Mixture(0.6, np.full(9, 0.01)), Mixture(0.9, 1e-4, 3)])
def test_a_weight_is_the_slope_of_the_cost_over_the_residual(loss):
    r = np.linspace(0.2, 9, 9)
    slope = (loss((r + 1e-6) ** 2)[0] - loss((r - 1e-6) ** 2)[0]) / 2e-6
    np.testing.assert_allclose(loss(r**2)[1], slope / r, atol=1e-7)
