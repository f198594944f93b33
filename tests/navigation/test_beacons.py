from collections import Counter
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from leadline.navigation.beacons.relocation import relocate
from leadline.navigation.beacons.scgp import consistency, partition
from leadline.navigation.beacons.voting import intersections, vote

OLSON_EDGES = [(1, 2), (1, 4), (1, 5), (2, 3), (2, 4), (2, 6), (3, 4), (3, 5), (4, 5), (5, 8), (6, 7)]


def olson_matrix():
    A = np.zeros((8, 8))
    for i, j in OLSON_EDGES:
        A[i - 1, j - 1] = A[j - 1, i - 1] = 1
    return A


def test_scgp_gives_the_papers_example():
    found = partition(olson_matrix())
    assert found.first_eigenvalue == pytest.approx(3.3538, abs=1e-4)
    np.testing.assert_allclose(found.indicator, [0.408, 0.436, 0.408, 0.502, 0.432, 0.143, 0.043, 0.129], atol=1e-3)
    assert np.flatnonzero(found.inliers).tolist() == [0, 1, 2, 3, 4]


def test_an_expected_count_only_ever_shrinks_the_inliers():
    assert np.flatnonzero(partition(olson_matrix(), expected=2).inliers).tolist() == [1, 3]
    assert partition(olson_matrix(), expected=8).inliers.sum() == 5


@given(st.integers(0, 10**6))
def test_power_iteration_and_threshold_equal_brute_force(seed):
    upper = np.triu(np.random.default_rng(seed).random((9, 9)) < 0.6, 1)
    A = (upper | upper.T).astype(float)
    found, values = partition(A), np.linalg.eigvalsh(A)
    assert found.first_eigenvalue == pytest.approx(values[-1], abs=1e-4)
    assert found.second_eigenvalue == pytest.approx(values[-2], abs=0.05)
    cuts = np.array(list(product((0, 1), repeat=9))[1:])
    best = (cuts @ found.indicator / np.sqrt(cuts.sum(axis=1))).max()
    assert found.indicator[found.inliers].sum() / np.sqrt(found.inliers.sum()) == pytest.approx(best)


def test_circles_agree_only_if_they_meet_within_the_tolerance():
    centres, radii = np.array([0, 1, 1, 50], complex), np.array([10, 10.5, 11.5, 10])
    assert consistency(centres, radii, np.zeros(4))[0].tolist() == [0, 1, 0, 0]
    assert consistency(centres, radii, np.full(4, 0.4))[0].tolist() == [0, 1, 1, 0]


@given(st.integers(0, 10**6))
def test_the_accumulator_equals_a_brute_force_count(seed):
    random = np.random.default_rng(seed)
    centres, radii = np.append(0, random.normal(0, 20, 11) + 1j * random.normal(0, 20, 11)), random.uniform(20, 40, 12)
    points = intersections(centres, radii, 12)
    assert (np.sort(abs(abs(points[:, None] - centres) - radii), axis=1)[:, 1] < 1e-6).all()
    cells = Counter(
        complex(np.floor(p.real / 3) + i, np.floor(p.imag / 3) + j)
        for p in points
        for i in (-1, 0, 1)
        for j in (-1, 0, 1)
    )
    tally = vote(centres, radii, 3.0)
    assert dict(zip(np.round(tally.cells / 3 - 0.5 - 0.5j).tolist(), tally.votes.tolist(), strict=True)) == cells


def test_a_straight_track_gives_two_equal_peaks_and_a_turn_settles_it():
    beacon, straight = 60 + 80j, np.linspace(0, 120, 30).astype(complex)
    tally = vote(straight, abs(beacon - straight), 2.0)
    assert tally.first.votes == tally.second.votes
    assert sorted([tally.first.position, tally.second.position], key=np.imag) == pytest.approx([60 - 80j, beacon])
    bent = np.append(straight, 120 - 1j * np.linspace(4, 120, 30))
    tally = vote(bent, abs(beacon - bent), 2.0)
    assert abs(tally.first.position - beacon) < 0.5
    assert tally.first.votes > 2 * tally.second.votes


def test_relocation_finds_the_pose_but_refuses_a_choice_of_two():
    random, path = np.random.default_rng(5), np.linspace(-30, 0, 36).astype(complex)
    for field, expected in (([100, 100j, -80 - 50j], 20 + 35j), ([100, -100], None)):
        beacons = np.resize(np.array(field, complex), 36)
        radii = abs(20 + 35j + np.exp(0.6j) * path - beacons) + random.normal(0, 0.3, 36)
        radii[::5] = random.uniform(0, 200, 8)
        found = relocate(path, beacons, radii, np.full(36, 0.3))
        assert (found and found.position) == (expected and pytest.approx(expected, abs=0.6))
