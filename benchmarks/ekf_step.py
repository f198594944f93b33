"""One predict and one three-row update of 11 states, against peers on the same matrices, with the same result."""

from datetime import datetime, timedelta

import numpy as np
from filterpy.kalman import KalmanFilter
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import LinearGaussianTimeInvariantTransitionModel
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import GaussianState
from stonesoup.updater.kalman import KalmanUpdater
from timing import compare

from leadline import State
from leadline.navigation.ekf.models import constant_velocity_step

COUNT = 4000


def fresh_state():
    state = State(0.01)
    state.add(np.zeros(6), np.ones(6))
    return state


def rows():
    moving, measured = np.array([0, 1, 2, 3, 5, 6, 7, 8, 4]), np.array([5, 6, 7])
    F, Q, H, R = np.zeros((8, 9)), np.zeros((8, 8)), np.eye(3), np.full(3, 4e-4)
    constant_velocity_step(np.full(11, 0.1), moving, F, Q, 0.1, 0.02, 0.01, 0.05, 0.05)
    readings = list(np.random.default_rng(0).normal(0, 0.02, (COUNT, 3)))
    whole_F, whole_Q, final = np.eye(11), np.zeros((11, 11)), {}
    whole_F[np.ix_(moving[:8], moving)], whole_Q[np.ix_(moving[:8], moving[:8])] = F, Q
    times = [datetime(2024, 1, 1) + timedelta(seconds=n / 10) for n in range(COUNT + 1)]
    detections = [Detection(z[:, None], timestamp=t) for z, t in zip(readings, times[1:], strict=True)]

    def leadline():
        state = fresh_state()
        for z in readings:
            state.predict(moving, None, F, Q)
            state.update(measured, H, z, R, linear=True)
        final["ours"] = state.x, state.P

    def filterpy():
        peer = KalmanFilter(dim_x=11, dim_z=3)
        peer.x, peer.P, peer.Q = np.zeros(11), fresh_state().P, whole_Q
        peer.R, peer.H = np.diag(R), np.eye(11)[measured]
        peer.F = whole_F
        for z in readings:
            peer.predict()
            peer.update(z)
        final["FilterPy"] = peer.x, peer.P

    def stone_soup():
        model = LinearGaussianTimeInvariantTransitionModel(transition_matrix=whole_F, covariance_matrix=whole_Q)
        predictor = KalmanPredictor(model)
        updater = KalmanUpdater(LinearGaussian(ndim_state=11, mapping=measured.tolist(), noise_covar=np.diag(R)))
        state = GaussianState(np.zeros((11, 1)), fresh_state().P, times[0])
        for detection in detections:
            state = updater.update(SingleHypothesis(predictor.predict(state, timestamp=detection.timestamp), detection))
        final["Stone Soup"] = np.ravel(state.state_vector), state.covar

    peers = {"FilterPy": (25, filterpy), "Stone Soup": (100, stone_soup)}
    yield from compare("EKF predict and update, 11 states", leadline, COUNT, "step", peers)
    for name in peers:
        for ours, theirs in zip(final["ours"], final[name], strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-9)
