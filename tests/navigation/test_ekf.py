import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from hypothesis import given
from hypothesis import strategies as st
from support import numerical_jacobian

from leadline import State
from leadline.navigation.beacons.ranging import linearise
from leadline.navigation.ekf.kernels import conditional_sigma
from leadline.navigation.ekf.models import constant_velocity_step, odometry_step
from leadline.navigation.ekf.trail import Past, Trail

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


def test_ranges_never_tell_the_filter_where_north_is():
    random, state = np.random.default_rng(1), State(0.01)
    state.P[0, 0] = state.P[1, 1] = 25.0
    calibration = state.add([0.0, 0.0], [0.05**2, 0.0])
    beacons = [int(state.add(place, [400.0, 400.0], point=True)[0]) for place in ([90, 10], [-20, 70], [0, -80])]
    state._turn_frame(0.0, 0j, 0.1)
    indices, F, Q = np.array([0, 1, 3, 4]), np.zeros((3, 4)), np.zeros((3, 3))
    true = state.x.copy()
    for step in range(600):
        odometry_step(true, indices, F, Q, 1.0, 0.0, 0.03, np.zeros(0), 0.0, 0.0)
        odometry_step(state.x, indices, F, Q, 1.0, 0.0, 0.03, np.zeros(0), 0.02, 0.002)
        state.predict(indices, state.x[indices[:3]], F, Q)
        beacon = beacons[step % 3]
        measured = np.hypot(*(true[beacon : beacon + 2] + 3 - true[:2])) + random.normal(0, 0.5)
        predicted, touched, H = linearise(state, Past(0, 0, 0j, 0j), beacon, calibration, 0.0)
        state.update(touched, H, measured - predicted, 0.25)
    assert state.P[State.HEADING, State.HEADING] >= 0.1**2


@pytest.mark.parametrize(
    ("shape", "step"),
    [
        ((3, 6), lambda x, i, F, Q: odometry_step(x, i, F, Q, 0.7, -0.2, 0.1, np.array([0.01, 0.1]), 0.1, 0.1)),
        ((8, 9), lambda x, i, F, Q: constant_velocity_step(x, i, F, Q, 0.5, 0.2, -0.1, 0.1, 0.1)),
    ],
)
def test_motion_jacobians_equal_numerical_ones(shape, step):
    F, Q = np.zeros(shape), np.zeros((shape[0],) * 2)

    def moved(x):
        step(x := x.copy(), np.arange(shape[1]), F, Q)
        return x[: shape[0]]

    x = np.random.default_rng(2).normal(0, 0.5, shape[1])
    expected = numerical_jacobian(moved, x)
    moved(x)
    np.testing.assert_allclose(F, expected, atol=1e-7)
    assert np.linalg.eigvalsh(Q).min() > -1e-12


def test_range_jacobian_equals_a_numerical_one():
    state = random_state(np.random.default_rng(3))
    arguments = Past(5, 0, 0.3 + 0.2j, 1 - 2j), 7, np.array([9, 10]), 4.0
    _, indices, H = linearise(state, *arguments)

    def predicted(x):
        state.x[:] = x
        return np.array([linearise(state, *arguments)[0]])

    np.testing.assert_allclose(H, numerical_jacobian(predicted, state.x.copy())[:, indices], atol=1e-6)


def test_conditional_sigma_equals_the_schur_complement():
    P, given_ = random_state(np.random.default_rng(4)).P, np.array([5, 6, 9, 10])
    rest = P[:2, :2] - P[:2, given_] @ np.linalg.solve(P[np.ix_(given_, given_)], P[given_, :2])
    assert conditional_sigma(P, given_) == pytest.approx(np.sqrt(np.linalg.eigvalsh(rest).max()))


def test_the_trail_remembers_a_long_path_in_a_bounded_state_and_turns_with_the_frame():
    state = State()
    trail, path = Trail(state, clones=12), [0j]
    trail.restart(0.0)
    for t in range(1, 3000):
        path.append(path[-1] + np.exp(1j * np.sin(t / 150) * 3))
        state.x[:2] = path[-1].real, path[-1].imag
        trail.extend(float(t), path[-1] - path[-2])
    assert len(state.x) <= 5 + 2 * 13
    state._turn_frame(0.02, 0j, 0.0)
    assert max(
        abs(trail.at(t).position(state) - np.exp(0.02j) * path[t]) for t in range(0, 3000, 7)
    ) < 0.1 * 0.02 * max(map(abs, path))


@pytest.mark.parametrize(
    "arguments",
    [([99], [1.0], 0.0, 1.0), ([0, 1], [1.0], 0.0, 1.0), ([0], [1.0], np.nan, 1.0), ([-1], [1.0], 0.0, 1.0)],
)
def test_a_malformed_update_is_refused(arguments):
    with pytest.raises(ValueError, match=r"indices|finite"):
        State().update(*arguments)
