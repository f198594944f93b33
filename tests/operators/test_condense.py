import math

import numpy as np
import pytest

import leadline
from leadline import operator
from leadline.messages import Attitude, Depth, Dvl
from leadline.testing import Harness

RATE, NOISE = 0.3, 0.01  # rad/s, rad


def turning(seconds=20, hertz=100, gyro=True):
    """Through north several times."""
    random, t = np.random.default_rng(0), np.arange(0, seconds, 1 / hertz)
    headings = (6 + RATE * t + random.normal(0, NOISE, len(t))) % math.tau
    return [Attitude(*row, turn_rate=RATE if gyro else None) for row in zip(t.tolist(), headings.tolist(), strict=True)]


def condensed(messages, **parameters):
    return Harness(operator("condense", **parameters)).send(*sorted(messages, key=lambda one: one.t)).finish()


@pytest.mark.parametrize("gyro", [True, False])
def test_a_fast_compass_is_averaged_without_lag_and_every_row_is_counted(gyro):
    given = turning(gyro=gyro)
    harness = condensed(given)
    errors = np.array([leadline.wrap(one.heading - 6 - RATE * one.t) for one in harness["attitude_out"][2:-1]])
    assert len(errors) < len(given) / 20 and len(harness["attitude_out"]) + harness.counts["condensed"] == len(given)
    assert abs(errors.mean()) < NOISE / 10 and errors.std() < NOISE / 2


def test_the_dvl_paces_the_attitudes():
    pings = [Dvl(0.203 + k / 5, 1, 0, 0) for k in range(50)]
    times = {one.t for one in condensed(turning(10.2) + pings)["attitude_out"]}
    assert {ping.t for ping in pings} <= times and len(times) <= len(pings) + 2


def test_slow_sensors_and_an_interval_of_zero_pass_unchanged():
    slow, depths = turning(hertz=10), [Depth(k / 5, 3 + k / 100) for k in range(100)]
    harness = condensed(slow + depths)
    assert (harness["attitude_out"], harness["depth_out"]) == (slow, depths)
    assert len(condensed(turning(), interval=0)["attitude_out"]) == len(turning())


def test_copies_late_rows_and_a_frozen_sensor_pass_for_later_nodes_to_judge():
    given = turning(2)
    harness = Harness(operator("condense")).send(*given, given[-1], given[10])
    assert harness["attitude_out"][-2:] == [given[-1], given[10]]
    frozen = [Depth(k / 50, 3.0) for k in range(500)]
    assert condensed(frozen)["depth_out"][-350:] == frozen[-350:]
