import numpy as np
import pytest

from leadline.navigation.estimators.integrity import Probation, Rival, Steadiness
from leadline.navigation.models.guards import FreezeGuard, SpeedGuard


def cruise(seed, rows=300):
    return (np.array([1.5, 0.0, 0.0]) + np.random.default_rng(seed).normal(0, 0.02, (rows, 3))).tolist()


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("sentinel", [0.0, 9.999, -9.999, -32.768, 99.99])
def test_a_sentinel_is_refused_however_long_it_lasts_and_no_sound_row_is(seed, sentinel):
    guard, rows = SpeedGuard(), cruise(seed)
    rows[100:250] = [[sentinel] * 3] * 150
    allowed = [guard.allows(0.5 * k, row) for k, row in enumerate(rows)]
    assert allowed == [True] * 100 + [False] * 150 + [True] * 50


@pytest.mark.parametrize("wild", [[12.0, -3.0, 0.0], [-3.5, 1.0, 0.0]])
def test_a_wild_first_velocity_is_not_the_reference(wild):
    guard = SpeedGuard()
    allowed = [guard.allows(0.2 * k, row) for k, row in enumerate([wild, *cruise(0, 20)])]
    assert all(allowed[2:])


@pytest.mark.parametrize("seed", range(5))
def test_a_noisy_sensor_that_repeats_itself_is_frozen_but_a_held_or_coarse_one_is_not(seed):
    noisy = np.random.default_rng(seed).normal(10, 0.05, 400)
    stuck = np.concatenate([noisy[:200], np.full(200, noisy[199])])
    for values, frozen in ((stuck, 200), (np.repeat(noisy, 10), 0), (noisy.round(1), 0)):
        guard = FreezeGuard()
        for k, value in enumerate(values.tolist()):
            guard.is_frozen(0.1 * k, (value,))
        assert guard.frozen == frozen


def test_steady_innovations_widen_the_covariance_and_white_ones_hardly_do():
    white = np.random.default_rng(0).normal(size=2000)
    added = []
    for innovations in (white, white + 2):
        steadiness, variances = Steadiness(), []
        for t, one in enumerate(innovations.tolist()):
            steadiness.add(t, [one], 1.0, 1.0)
            variances.append(steadiness.variance)
        added.append(np.mean(variances))
    assert added[0] < 0.02 and added[1] > 4


def test_a_rival_wins_by_outlasting_a_burst_and_never_for_being_the_third():
    rival = Rival()
    assert next(t for t in range(100) if rival.wins(t, 50 + 0j, 5.0)) == 60
    scattered = Rival()
    assert not any(scattered.wins(t, 50j ** (t % 2) * 50, 5.0) for t in range(1000))


def test_after_a_large_correction_the_covariance_still_covers_the_former_place():
    probation = Probation()
    assert probation.variance(0.0, 20.0, 0j, 1) == 0
    assert probation.variance(1.0, 2.0, 30 + 0j, 1) == 900
    assert probation.variance(60.0, 1.0, 30 + 0j, 1) == 0
