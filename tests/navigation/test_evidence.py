from types import SimpleNamespace

import numpy as np
import pytest
from scipy.linalg import toeplitz
from scipy.stats import multivariate_normal

from leadline.navigation.estimators.factors import Measurements
from leadline.navigation.estimators.robust import Quadratic, Weighted


@pytest.mark.parametrize("correlation", [0.0, 0.5, 0.9])
def test_discounted_rows_are_compared_by_their_whole_likelihood(correlation):
    count, independence = 600, (1 - correlation) / (1 + correlation)
    errors = multivariate_normal(cov=toeplitz(correlation ** np.arange(count)), seed=0)
    residuals, every = errors.rvs(), np.ones(count, bool)
    residuals /= np.sqrt(np.mean(residuals**2))  # as the smoother learns the noise
    rows = SimpleNamespace(
        usable=every,
        landmarks=np.zeros((count, 0)),
        independence=independence,
        model=SimpleNamespace(size=1),
        loss=Weighted(Quadratic(), independence * every),
        squares=lambda x: residuals**2,
        inliers=lambda x: every,
    )
    cost = rows.loss(residuals**2)[0].sum() + Measurements.cost_left_out(rows, None)
    exact = -errors.logpdf(residuals) - count / 2 * np.log(2 * np.pi)
    assert cost / count == pytest.approx(exact / count, abs=0.1)
