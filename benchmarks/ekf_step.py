"""One predict and one three-row update, as the stages make them, against peers.

Leadline evaluates its motion and DVL models, weighs the reading against outliers and learns its noise. The peers are
handed fixed matrices of the same size. With Gaussian errors, all give the same velocity.
"""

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

from leadline import Calibration, State
from leadline.navigation.estimators.channel import Channel
from leadline.navigation.estimators.filter import Filter, Propagator
from leadline.navigation.models import instruments, motion
from leadline.navigation.models.sensor import SensorModel
from leadline.navigation.models.vehicle import HEADING, VELOCITY

COUNT, SIGMA = 4000, 0.02
STEP = (0.05, 0.05, 0.0, 0.0, 0.0, 0.0, 0.1, 1.0)
"""A tenth of a second at constant velocity."""


def fresh_filter(robust=True):
    """As the `constant_velocity` and `dvl` stages set it up. Unless `robust`, it is Gaussian."""
    ekf = Filter(0.01, learns=robust)
    ekf.state.velocity = ekf.state.add(np.zeros(4), np.ones(4))
    yaw, outliers = Calibration(0.005 * robust), 0.01 * robust
    model = SensorModel(instruments.dvl, (*VELOCITY[:3], HEADING), 3, {"yaw": yaw}, outliers=outliers)
    propagator = Propagator(ekf.state, motion.CONSTANT_VELOCITY, {motion.SPEED_SCALE: State.SPEED_SCALE})
    ekf.begin(0.0)
    return ekf, propagator, Channel(ekf, "dvl", model, 3)


def rows():
    moving, measured, R = np.array([0, 1, 2, 3, 5, 6, 7, 8, 4]), np.array([5, 6, 7]), np.full(3, SIGMA**2)
    F, Q, prior = np.zeros((1, 8, motion.WIDTH)), np.zeros((1, 8, 8)), fresh_filter()[0].state.P
    motion.CONSTANT_VELOCITY.propagate(np.array([STEP]), np.full((1, motion.WIDTH), 0.1), np.zeros((1, 8)), F, Q)
    readings = np.random.default_rng(0).normal(0, SIGMA, (COUNT, 3))
    readings, tuples = list(readings), list(map(tuple, readings.tolist()))
    size, final = len(prior), {}
    whole_F, whole_Q = np.eye(size), np.zeros((size, size))
    whole_F[np.ix_(moving[:8], moving)] = F[0][:, [*range(8), motion.SPEED_SCALE]]
    whole_Q[np.ix_(moving[:8], moving[:8])] = Q[0]
    times = [datetime(2024, 1, 1) + timedelta(seconds=n / 10) for n in range(COUNT + 1)]
    detections = [Detection(z[:, None], timestamp=t) for z, t in zip(readings, times[1:], strict=True)]

    def leadline(robust=True):
        ekf, propagator, channel = fresh_filter(robust)
        for n, z in enumerate(tuples, 1):
            ekf.moved(n / 10, propagator.step(STEP))
            channel.update(n / 10, z, SIGMA)
        return ekf.state

    def filterpy():
        peer = KalmanFilter(dim_x=size, dim_z=3)
        peer.x, peer.P, peer.Q = np.zeros(size), prior.copy(), whole_Q
        peer.R, peer.H = np.diag(R), np.eye(size)[measured]
        peer.F = whole_F
        for z in readings:
            peer.predict()
            peer.update(z)
        final["FilterPy"] = peer.x, peer.P

    def stone_soup():
        model = LinearGaussianTimeInvariantTransitionModel(transition_matrix=whole_F, covariance_matrix=whole_Q)
        predictor = KalmanPredictor(model)
        updater = KalmanUpdater(LinearGaussian(ndim_state=size, mapping=measured.tolist(), noise_covar=np.diag(R)))
        state = GaussianState(np.zeros((size, 1)), prior.copy(), times[0])
        for detection in detections:
            state = updater.update(SingleHypothesis(predictor.predict(state, timestamp=detection.timestamp), detection))
        final["Stone Soup"] = np.ravel(state.state_vector), state.covar

    peers = {"FilterPy": filterpy, "Stone Soup": stone_soup}
    work = f"EKF predict and update through the sensor model, {size} states"
    yield from compare(work, leadline, COUNT, "step", peers)
    ours, block = leadline(robust=False), np.ix_(measured, measured)
    for x, P in final.values():
        np.testing.assert_allclose(ours.x[measured], x[measured], rtol=1e-6, atol=1e-9)
        np.testing.assert_allclose(ours.P[block], P[block], rtol=1e-6, atol=1e-9)
