"""One predict and one three-row update of 11 states, against FilterPy on the same matrices, with the same result."""

import numpy as np
from filterpy.kalman import KalmanFilter
from timing import compare

from leadline import State
from leadline.navigation.ekf.models import constant_velocity_step

COUNT = 10_000


def fresh_state():
    state = State(0.01)
    state.add(np.zeros(6), np.ones(6))
    return state


def main():
    moving, measured = np.array([0, 1, 2, 3, 5, 6, 7, 8, 4]), np.array([5, 6, 7])
    F, Q, H, R = np.zeros((8, 9)), np.zeros((8, 8)), np.eye(3), np.full(3, 4e-4)
    constant_velocity_step(np.full(11, 0.1), moving, F, Q, 0.1, 0.02, 0.01, 0.05, 0.05)
    readings = list(np.random.default_rng(0).normal(0, 0.02, (COUNT, 3)))
    final = {}

    def leadline():
        state = fresh_state()
        for z in readings:
            state.predict(moving, None, F, Q)
            state.update(measured, H, z, R, linear=True)
        final["ours"] = state.x, state.P

    def filterpy():
        peer = KalmanFilter(dim_x=11, dim_z=3)
        peer.x, peer.P, peer.Q = np.zeros(11), fresh_state().P, np.zeros((11, 11))
        peer.R, peer.H = np.diag(R), np.eye(11)[measured]
        peer.F[np.ix_(moving[:8], moving)], peer.Q[np.ix_(moving[:8], moving[:8])] = F, Q
        for z in readings:
            peer.predict()
            peer.update(z)
        final["peer"] = peer.x, peer.P

    compare("EKF step against FilterPy", 10, leadline, filterpy, COUNT, "step")
    for ours, theirs in zip(final["ours"], final["peer"], strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-9)


if __name__ == "__main__":
    main()
