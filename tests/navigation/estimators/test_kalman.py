import math

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal
from support import numerical_jacobian

from leadline import Calibration, State
from leadline.navigation.estimators.channel import Channel
from leadline.navigation.estimators.cloned_poses import ClonedPoses
from leadline.navigation.estimators.filter import Filter, Propagator
from leadline.navigation.estimators.kalman import conditional_sigma
from leadline.navigation.estimators.lookup import Lookup
from leadline.navigation.estimators.robust import WIDE, WIDE_SHARE, Mixture
from leadline.navigation.estimators.state import FrameChange
from leadline.navigation.models import instruments, motion
from leadline.navigation.models.sensor import SensorModel
from leadline.navigation.models.vehicle import DEPTH, EAST, NORTH

seeds = st.integers(0, 2**32 - 1)


def random_state(random, extra=6):
    state = State()
    state.add(np.zeros(extra), np.ones(extra))
    root = random.normal(size=(len(state.x),) * 2)
    state.x[:], state.P[:] = random.normal(size=len(state.x)), root @ root.T
    return state


@given(seeds)
def test_predict_and_update_equal_filterpy(seed):
    random = np.random.default_rng(seed)
    state, peer = random_state(random), KalmanFilter(dim_x=11, dim_z=3)
    peer.x, peer.P = state.x.copy(), state.P.copy()
    touched, F, root = random.permutation(11)[:6], random.normal(size=(4, 6)), random.normal(size=(4, 4))
    dense_F, Q = np.eye(11), np.zeros((11, 11))
    dense_F[touched[:4]] = 0
    dense_F[np.ix_(touched[:4], touched)], Q[np.ix_(touched[:4], touched[:4])] = F, root @ root.T
    state.predict(touched, F @ state.x[touched], F, root @ root.T)
    peer.predict(F=dense_F, Q=Q)
    H, z, R = random.normal(size=(3, 6)), random.normal(size=3), root[:3] @ root[:3].T + np.eye(3)
    dense_H = np.zeros((3, 11))
    dense_H[:, touched] = H
    state.update(touched, H, z - H @ state.x[touched], R)
    peer.update(z, R=R, H=dense_H)
    np.testing.assert_allclose(state.x, peer.x, atol=1e-8)
    np.testing.assert_allclose(state.P, peer.P, atol=1e-8)
    assert (state.P == state.P.T).all()


@given(seeds)
def test_growth_carries_the_cross_covariance(seed):
    random = np.random.default_rng(seed)
    state = random_state(random)
    before, G = state.P.copy(), random.normal(size=(2, 3))
    block = state.add([1.0, 2.0], [0.3, 0.4], indices=[0, 1, 3], jacobian=G)
    J = np.vstack([np.eye(11), G @ np.eye(11)[[0, 1, 3]]])
    np.testing.assert_allclose(state.P, J @ before @ J.T + np.diag([0] * 11 + [0.3, 0.4]), atol=1e-10)
    state.remove(block)
    assert (state.add([0.0, 0.0], [1.0, 1.0]) == block).all()
    np.testing.assert_allclose(state.P[:11, :11], before)
    assert not state.P[11:, :11].any()


def test_covariance_stays_positive_under_very_precise_measurements():
    random, state = np.random.default_rng(0), State()
    block = state.add(np.zeros(4), np.full(4, 1e6))
    for _ in range(500):
        state.update(block, random.normal(size=4), 0.0, 1e-6)
    assert np.linalg.eigvalsh(state.P[np.ix_(block, block)]).min() > 0


def robust_update(P, y, sigma=1.0, share=0.7, span=1000.0, gate=math.inf):
    """Measure the first len(y) of some states whose mean is zero. Gives their mean and covariance, and the belief."""
    state, size = State(), len(y)
    block = state.add(np.zeros(len(P)), P)
    lookup = Lookup(state.known, np.arange(size), block[None, :size].copy(), np.ones((1, size)))
    belief, *_ = state.update_robustly(lookup, np.array([y], float), -np.eye(size)[None], sigma, share, span, gate)
    return state.x[block], state.P[np.ix_(block, block)], belief


def integrated(P, y, share=0.7, span=1000.0):
    """The same by Bayes' rule on a grid."""
    axes = [np.linspace(-8, 8, 601) * math.sqrt(variance) for variance in np.diag(P)]
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(P))
    narrow, wide = (multivariate_normal(y, sigma**2).pdf(grid[:, : len(y)]) for sigma in (1.0, WIDE))
    prior = multivariate_normal(cov=P).pdf(grid)
    inlier = prior * share * ((1 - WIDE_SHARE) * narrow + WIDE_SHARE * wide)
    posterior = inlier + prior * (1 - share) / span ** len(y)
    covariance = np.atleast_2d(np.cov(grid.T, aweights=posterior, ddof=0))
    return posterior @ grid / posterior.sum(), covariance, inlier.sum() / posterior.sum()


def test_a_doubtful_measurement_widens_the_covariance():
    assert robust_update([[100.0]], [25.0])[1].item() == pytest.approx(114, rel=0.03)


@pytest.mark.parametrize(
    ("P", "y"),
    [
        ([[100]], [25]),
        ([[0.5]], [3.5]),
        ([[100, 30], [30, 20]], [25]),
        ([[30, 12], [12, 9]], [2, -1]),
        ([[30, 12], [12, 9]], [12, -5]),
        ([[9, 4], [4, 9]], [13, 11]),
    ],
)
def test_the_mixture_update_equals_integration(P, y):
    for ours, reference in zip(robust_update(np.array(P, float), y), integrated(np.array(P, float), y), strict=True):
        np.testing.assert_allclose(ours, reference, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("gate", [math.inf, 4.0])
@pytest.mark.parametrize("variances", [[30.0, 4.0], [9.0, 9.0], [9.0, 9.0, 9.0], [30.0, 9.0, 2.0]])
def test_the_mixture_update_does_not_depend_on_the_axes(variances, gate):
    P, y = np.diag(variances), np.array([13.5, 2.0, 1.0])[: len(variances)]
    x, after, belief = robust_update(P, y, gate=gate)
    for seed in range(10):
        R = np.linalg.qr(np.random.default_rng(seed).normal(size=P.shape))[0]
        turned = robust_update(R @ P @ R.T, R @ y, gate=gate)
        for ours, reference in zip(turned, (R @ x, R @ after @ R.T, belief), strict=True):
            np.testing.assert_allclose(ours, reference, atol=1e-6)


def test_the_filters_weight_is_the_smoothers():
    mixture, squares, tiny = Mixture(0.6, np.array([0.01])), np.array([9.0]), 1e-9
    x, _, belief = robust_update([[tiny]], [3.0], share=0.6, span=100.0)
    assert (belief, x.item() / tiny / 3) == pytest.approx((mixture.belief(squares)[0], mixture(squares)[1][0]))


def test_the_joseph_form_keeps_a_precise_measurement_of_a_vague_state():
    state = State()
    block = state.add([0.0], [1e12])
    state.update(block, [1.0], 0.0, 1e-6)
    assert state.P[block, block] == pytest.approx(1e-6, rel=1e-6)
    assert robust_update([[1e12]], [0.0], sigma=1e-3, share=1.0)[1].item() == pytest.approx(1e-6, rel=1e-6)


def test_ranges_never_tell_the_filter_where_north_is():
    random, ekf = np.random.default_rng(1), Filter(0.01, learns=False)
    state, places = ekf.state, (90 + 10j, -20 + 70j, -80j)
    state.P[0, 0] = state.P[1, 1] = 25.0
    calibrations = {"scale": Calibration(0.05), "bias": Calibration(0.0), "drift": Calibration(0.0)}
    model = SensorModel(instruments.ranging, (NORTH, EAST, DEPTH), calibrations=calibrations, landmark_size=4)
    channel = Channel(ekf, "range", model, 9)
    beacons = [state.add([place.real, place.imag], [400.0, 400.0], point=True).tolist() for place in places]
    state.change_frame(FrameChange(angle_sigma=0.1))
    propagator, true = Propagator(state, motion.ODOMETRY, {motion.SPEED_SCALE: State.SPEED_SCALE}), 0j
    ekf.begin(0.0)
    for step in range(600):
        true += np.exp(0.03j * step)
        ekf.moved(step + 1.0, propagator.step(motion.odometry_step(1.0, 0.03, 0.02, 0.002, 0.0)))
        measured = abs(places[step % 3] + 3 + 3j - true) + random.normal(0, 0.5)
        channel.update(ekf.time, (measured, *[0] * 8), 0.5, beacons[step % 3])
    assert abs(state.position(beacons[0][0]) - state.position()) == pytest.approx(abs(93 + 13j - true), rel=0.02)
    assert state.P[State.HEADING, State.HEADING] >= 0.1**2


def test_a_past_ranges_jacobian_by_the_state_equals_a_numerical_one():
    ekf, calibrations = Filter(0.01), {"scale": Calibration(0.05), "bias": Calibration(1.0), "drift": Calibration(0.1)}
    state, reading = ekf.state, np.array([[30.0, 0, 4.0, 1, 0, 0, 2, -1, 7]])
    model = SensorModel(instruments.ranging, (NORTH, EAST, DEPTH), 1, calibrations, 4, wander=1.0)
    channel, beacon = Channel(ekf, "range", model, 9), state.add([20.0, -9.0], [1.0, 1.0]).tolist()
    propagator = Propagator(state, motion.ODOMETRY, {})
    ekf.keep_past_positions()
    ekf.begin(0.0)
    for t in range(1, 30):
        ekf.moved(float(t), propagator.step(motion.odometry_step(1.0, 0.1, 0.02, 0.002, 0.0)))

    def predicted(x):
        state.x[:] = x
        return -channel.linearise(12.3, reading, 0.5, beacon).y

    indices, H, _ = channel.linearise(12.3, reading, 0.5, beacon)
    expected, dense = numerical_jacobian(predicted, state.x.copy())[0], np.bincount(indices, H[0], len(state.x))
    # A past depth is the present one less a known change, and the clock is taken as right.
    others = ~np.isin(np.arange(len(dense)), [State.DEPTH, channel.clock.index])
    np.testing.assert_allclose(dense[others], expected[others], atol=1e-6)


def test_conditional_sigma_equals_the_schur_complement():
    P, given_ = random_state(np.random.default_rng(4)).P, np.array([5, 6, 9, 10])
    rest = P[:2, :2] - P[:2, given_] @ np.linalg.solve(P[np.ix_(given_, given_)], P[given_, :2])
    assert conditional_sigma(P, given_) == pytest.approx(np.sqrt(np.linalg.eigvalsh(rest).max()))


def test_cloned_poses_remember_a_long_path_in_a_bounded_state_and_turn_with_the_frame():
    state = State()
    cloned, path = ClonedPoses(state, clones=12), [0j]
    cloned.restart(0.0)
    for t in range(1, 3000):
        path.append(path[-1] + np.exp(1j * np.sin(t / 150) * 3))
        state.x[:2] = path[-1].real, path[-1].imag
        cloned.extend(float(t), path[-1] - path[-2])
    assert len(state.x) <= 5 + 2 * 13
    state.change_frame(FrameChange(0.02))
    assert max(
        abs(cloned.at(t).position(state) - np.exp(0.02j) * path[t]) for t in range(0, 3000, 7)
    ) < 0.1 * 0.02 * max(map(abs, path))


@pytest.mark.parametrize(
    "arguments",
    [([99], [1.0], 0.0, 1.0), ([0, 1], [1.0], 0.0, 1.0), ([0], [1.0], np.nan, 1.0), ([-1], [1.0], 0.0, 1.0)],
)
def test_a_malformed_update_is_refused(arguments):
    with pytest.raises(ValueError, match=r"indices|finite"):
        State().update(*arguments)
