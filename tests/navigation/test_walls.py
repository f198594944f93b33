import cmath
import math
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chi2
from support import numerical_jacobian

from leadline import Calibration
from leadline.navigation.estimators.channel import Channel
from leadline.navigation.estimators.filter import Filter
from leadline.navigation.estimators.state import FrameChange
from leadline.navigation.models import instruments
from leadline.navigation.models.sensor import SensorModel
from leadline.navigation.models.vehicle import EAST, HEADING, NORTH
from leadline.navigation.walls import hough
from leadline.navigation.walls.chart import Chart, Seen
from leadline.navigation.walls.imprint import line_uncertainty
from leadline.navigation.walls.jcbb import chi_square_99, jointly_compatible
from leadline.navigation.walls.joining import join, sameness
from leadline.navigation.walls.segmentation import Segmenter
from leadline.navigation.walls.segments import Segment

BINS = np.arange(500) + 0.5


def echo(at, height, width=3):
    return height * np.exp(-0.5 * ((BINS - at) / width) ** 2)


def segmented(beam, gain=1.0):
    segmenter, random = Segmenter(None, None, None, 3), np.random.default_rng(0)
    for number in range(100):
        level = (beam if number == 99 else echo(random.uniform(100, 400), 200)) + 250 * np.exp(-BINS / 12)
        found = segmenter.echoes((gain * (level + random.rayleigh(6, 500))).clip(0, 255).astype(np.uint8))
    return sorted(found[:, 0])


@pytest.mark.parametrize("gain", [0.25, 1.0, 2.0])
def test_segmentation_adapts_to_the_gain_and_drops_ring_down_neighbours_and_second_bounces(gain):
    beam = echo(120, 200) + echo(134, 110) + echo(240, 120) + echo(330, 130)
    assert segmented(beam, gain) == pytest.approx([120, 330], abs=1.5)


def test_a_plateau_is_one_echo_at_its_middle():
    assert segmented(255.0 * (abs(BINS - 200) < 45)) == pytest.approx([200], abs=1)


def table(directions, ranges, near=0.0, far=0.0):
    echoes = np.zeros((len(directions), 10))
    for column, values in ((hough.DIRECTION, directions), (hough.RANGE, ranges), (hough.NEAR, near), (hough.FAR, far)):
        echoes[:, column] = values
    return echoes


@given(st.integers(0, 10**6))
def test_votes_equal_the_papers_sampling_of_the_arc(seed):
    random, beamwidth, incidence, cell = np.random.default_rng(seed), 0.05, 1.0, 0.5
    echoes = table(random.uniform(-4, 4, 1), random.uniform(5, 40, 1))
    echoes[0, :2] = random.normal(0, 2, 2)
    votes, sampled = np.zeros((200, 241), np.int16), np.zeros((200, 241), bool)
    hough.strongest_line(echoes, np.ones(1, bool), 0j, beamwidth, incidence, cell, votes)
    north, east, direction, distance = echoes[0, :4]
    for ray, row in product(direction + np.linspace(-0.5, 0.5, 41) * beamwidth, range(200)):
        theta = row * math.tau / 200
        if math.cos(theta - ray) >= math.cos(incidence):
            rho = north * math.cos(theta) + east * math.sin(theta) + distance * math.cos(theta - ray)
            sampled[row, int(rho / cell + 120.5)] = True
    assert votes.max() == 1
    assert (votes.astype(bool) ^ sampled).sum() <= 0.1 * sampled.sum()  # they part only at the limit of incidence


@pytest.mark.parametrize("correlation", [0.0, 0.5, -0.7])
def test_the_imprint_of_a_population_of_lines_gives_back_their_gaussian(correlation):
    """Section 3.3 of the paper: each bin's intensity is the number of lines that cross it."""
    sigmas = np.array([0.6, 0.04])
    true = np.outer(sigmas, sigmas) * [[1, correlation], [correlation, 1]]
    offsets, angles = np.random.default_rng(1).multivariate_normal([0, 0], true, 20_000).T
    inside = np.einsum("in,ij,jn->n", [offsets, angles], np.linalg.inv(true), [offsets, angles]) <= 5.991
    directions = np.radians(np.arange(-63, 64, 1.8))
    ranges = (offsets + 20 * np.cos(angles))[inside] / np.cos(directions[:, None] - angles[inside])
    echoes = table(directions, 0.0, np.floor(ranges.min(axis=1) * 10) / 10, np.ceil(ranges.max(axis=1) * 10) / 10)
    mean, covariance = line_uncertainty(echoes, 20.3 + 0j, 0.01, 30.0)
    found = np.sqrt(covariance.diagonal())
    assert abs(mean + [0.3, 0.01]) / sigmas == pytest.approx([0, 0], abs=0.4)  # noqa: RUF005
    assert found == pytest.approx(sigmas, rel=0.25)
    assert covariance[0, 1] / found.prod() == pytest.approx(correlation, abs=0.15)


def new_chart(radius=None):
    calibrations = {"yaw": Calibration(0.0), "surface": Calibration(0.0)}
    model = SensorModel(instruments.wall_echo, (NORTH, EAST, HEADING), calibrations=calibrations, landmark_size=3)
    ekf = Filter(0.0)
    ekf.begin(0.0)
    return Chart(Channel(ekf, "sonar", model, 3), 9.21, radius), ekf.state


def test_the_jacobian_of_sameness_equals_a_numerical_one():
    x, block, other = np.random.default_rng(2).normal(0, 3, 11), np.array([5, 6, 7]), np.array([8, 9, 10])
    H = numerical_jacobian(lambda x: sameness(x, block, other, 1 + 2j)[0], x)
    np.testing.assert_allclose(sameness(x, block, other, 1 + 2j)[1], H[:, 5:], atol=1e-6)


def test_a_line_seen_twice_from_one_pose_halves_the_walls_covariance():
    chart, state = new_chart()
    state.x[[NORTH, EAST, HEADING]] = 3.0, -2.0, 0.7
    line = Seen(Segment(10 + 2j, 0.3, -4, 4), np.array([[0.01, 6e-4], [6e-4, 1e-4]]), 50.0)
    chart.see(line)
    block = np.ix_(chart.open[0], chart.open[0])
    before = state.P[block]
    assert chart.see(line) == ("matched", 0)
    np.testing.assert_allclose(state.P[block], before / 2, atol=1e-10)


@given(st.integers(0, 10**6))
def test_jcbb_finds_the_set_that_exhaustive_search_finds(seed):
    random, choices = np.random.default_rng(seed), [[0, 1], [2], [3, 4], [5, 6]]
    common = np.tile(np.eye(2), (7, 1))
    S, y = (
        9 * common @ common.T + 0.1 * np.eye(14),
        random.choice([0.0, 0.0, 2.0], 7).repeat(2) + random.normal(0, 0.2, 14),
    )

    def distance(chosen):
        rows = [2 * pairing + axis for pairing in chosen for axis in (0, 1)]
        return y[rows] @ np.linalg.solve(S[np.ix_(rows, rows)], y[rows])

    every = ([p for p in picks if p is not None] for picks in product(*([*choice, None] for choice in choices)))
    fitting = [c for c in every if c and all(distance(c[:k]) <= chi_square_99(2 * k) for k in range(1, len(c) + 1))]
    assert jointly_compatible(choices, y, S) == max(fitting, key=lambda chosen: (len(chosen), -distance(chosen)))
    assert jointly_compatible(choices, y, S, budget=1)
    assert chi_square_99(8) == pytest.approx(chi2.ppf(0.99, 8), rel=0.01)


def seen(point, normal, half=10.0):
    return Seen(Segment(point, normal, -half, half), np.diag([0.01, 1e-4]), 50.0)


def test_association_minds_extent_side_and_ghosts():
    chart, state = new_chart()
    assert [chart.see(seen(10, 0)), chart.see(seen(10.1 + 5j, 0))] == [("new", 0), ("matched", 0)]
    assert chart.see(seen(10 + 45j, 0)) == ("new", 1)  # on the same line, but far along it
    assert chart.see(seen(20, 0)) == ("ghost", None)
    assert chart.see(seen(10.45, 0)) == ("ambiguous", None)
    state.x[0] = 20
    assert chart.see(seen(-10, math.pi)) == ("new", 2)  # its other face


def test_a_wall_mapped_twice_is_merged_and_closed_maps_follow_a_change_of_frame(monkeypatch):
    monkeypatch.setattr("leadline.navigation.walls.chart._MOST_ANCHORS", 0)
    chart, state = new_chart(5.0)
    for drift in (0.0, 1.5):
        for _ in range(3):
            chart.see(seen(10 + drift, 0))
        state.predict([0, 1], [500, 0], np.eye(2), [1.0, 1.0])
        assert chart.move_on(0j, 50.0)
        state.x[0] = 0
    state.change_frame(FrameChange(2.0, angle_sigma=0.5))
    state.change_frame(FrameChange(shift=4e6, shift_sigma=10.0))
    (wall,) = join(chart, 50.0)
    assert (wall.sightings, wall.parts) == (6, [0, 1])
    assert wall.evidence.segment.point == pytest.approx(4e6 + 10 * cmath.exp(2j), abs=0.05)
