import numpy as np
import pytest

from leadline.navigation.estimators.particles import Particles, effective_size, modes_of, systematic
from leadline.navigation.terrain.matching import fair_totals


@pytest.mark.parametrize("seed", range(20))
def test_resampling_gives_each_particle_its_expected_count(seed):
    random = np.random.default_rng(seed)
    weights = random.dirichlet(np.full(50, 0.2))
    counts = np.bincount(systematic(weights, 333, random.random()), minlength=50)
    assert counts.sum() == 333
    assert abs(counts - 333 * weights).max() < 1


def test_heaps_are_told_apart():
    cloud, weights = np.random.default_rng(0).standard_normal(2000).view(complex), np.full(1000, 1e-3)
    assert len(modes_of(cloud, weights)) == 1
    cloud[:300] += 30j
    assert np.array(modes_of(cloud, weights)) == pytest.approx(np.array([[0, 0.7], [30j, 0.3]]), abs=0.2)


def test_tempering_keeps_the_filter_from_collapsing():
    random = np.random.default_rng(0)
    particles = Particles(random.standard_normal(1000).view(complex), np.zeros((0, 500)), random)
    particles.weigh(500 * abs(particles.positions) ** 2, least_kept=0.4)
    assert 200 <= effective_size(particles.weights) < 400


def test_a_hole_costs_what_the_others_pay():
    totals = fair_totals(np.array([[1.0], [5.0], [np.nan]]), np.ones(1), np.full(3, 1 / 3))
    assert totals[2] == pytest.approx(totals[:2].mean())
