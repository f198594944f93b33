"""Sensors of any rate and latency, of which one has a faulty clock. The test turns the wall clock."""

import math

import numpy as np
import pytest

from leadline.messages import Range, Tick
from leadline.streams.ledger import Ledger
from leadline.streams.reorder import Reorderer

DELAY, START = 0.25, 1.7e9
FAULTS = {
    "ahead": lambda t, n, size: t + size,
    "behind": lambda t, n, size: t - size,
    "one wild stamp": lambda t, n, size: t + size * (n == 12),
    "steps ahead": lambda t, n, size: t + size * (n >= 12),
    "steps back": lambda t, n, size: t - size * (n >= 12),
    "stuck": lambda t, n, size: min(t, 15.0),
    "another clock": lambda t, n, size: t - START + 1000,
}


def feed(sensors, speed=1.0, seconds=60.0, late=(), seed=0, epoch=math.inf):
    """Each sensor is a rate, a latency, and what its clock makes of the time and the message's number."""
    random, arrivals = np.random.default_rng(seed), []
    for name, (rate, latency, clock) in sensors.items():
        for n, t in enumerate(np.arange(random.uniform(0, 1 / rate), seconds, 1 / rate).tolist()):
            stamp = START + clock(t, n)
            message = Range(stamp, "A", 1.0 + t) if name == "range" else Tick(stamp)
            arrivals.append(((t + latency) / speed + random.uniform(0, 0.002), name, message))
    ledger, longest = Ledger("test"), 0.0
    order = Reorderer(sensors, DELAY, ledger, epoch)
    order.late = late
    for now, name, message in sorted(arrivals, key=lambda arrival: arrival[0]):
        while (due := order.next_deadline()) <= now:
            order.expire(due)
        longest = max([longest, *(now - held[3] for held in order._held)])
        order.push([(name, message)], now)
    while (due := order.next_deadline()) < math.inf:
        order.expire(due)
    assert longest <= DELAY + 1e-9
    assert order.held == 0
    sent = {name: [message for _, own, message in arrivals if own == name] for name in sensors}
    return sent, {name: [message for own, message in order.ready if own == name] for name in sensors}, ledger


def true(t, n):
    return t


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("takes_late", [False, True])
def test_a_sound_source_never_loses_a_message_through_another_s_fault(fault, takes_late):
    for seed in range(25):
        random = np.random.default_rng(seed)
        names, size = ["attitude", "depth", "dvl", "range"], float(random.choice([3.0, 12.0, 30.0, 500.0]))
        faulty = str(random.choice(names))
        sensors = {name: (float(random.choice([0.5, 1, 2, 10])), random.uniform(0, 0.1), true) for name in names}
        if takes_late and faulty != "range":
            sensors["range"] = sensors["range"][0], random.uniform(0, 25), true
        sensors[faulty] = *sensors[faulty][:2], lambda t, n, size=size: FAULTS[fault](t, n, size)
        speed, epoch = [(1.0, START), (1.0, math.inf), (10.0, math.inf)][seed % 3]
        sent, taken, _ = feed(sensors, speed, late=names * takes_late, seed=seed, epoch=epoch)
        # Off this host's clock, the first two sources to speak have nobody to decide between them.
        judged_from = START if epoch == START else START + 2 * speed
        for name in set(names) - {faulty}:
            missing = {one.t for one in sent[name] if one.t >= judged_from} - {one.t for one in taken[name]}
            assert not missing, (seed, name, faulty)


def test_a_range_clock_that_is_ahead_of_three_slow_sensors_is_named_and_shifted():
    sensors = {
        "attitude": (2, 0, true),
        "depth": (1, 0, true),
        "dvl": (1, 0, true),
        "range": (1, 0, lambda t, n: t + 3),
    }
    sent, taken, ledger = feed(sensors)
    assert len(taken["range"]) >= len(sent["range"]) - 2
    assert [one.t - START - (one.range - 1) for one in taken["range"][4:]] == pytest.approx(
        [0] * (len(taken["range"]) - 4), abs=0.02
    )
    assert any(text.startswith("range: its clock is 3.0") for text in ledger.warnings)


@pytest.mark.parametrize("others", [{}, {"depth": (1, 0, true)}])
def test_one_stamp_far_ahead_shifts_no_later_one(others):
    sent, taken, _ = feed({"dvl": (1, 0, lambda t, n: t + 30 * (n == 20)), **others})
    assert taken["dvl"] == sent["dvl"][:20] + sent["dvl"][21:]


@pytest.mark.parametrize(("latency", "kept"), [(12.0, True), (29.0, True), (45.0, False)])
def test_late_ranges_pass_up_to_the_limit_and_are_never_restamped(latency, kept):
    sent, taken, ledger = feed({"dvl": (5, 0, true), "range": (1, latency, true)}, seconds=100, late=["range"])
    assert taken["dvl"] == sent["dvl"]
    assert (taken["range"] == sent["range"]) == kept
    assert len(taken["range"]) + ledger.counts["range.late"] == len(sent["range"])
    assert set(taken["range"]) <= set(sent["range"])


def test_a_clock_that_comes_right_is_no_longer_shifted():
    sensors = {"depth": (2, 0, true), "dvl": (2, 0, true), "range": (1, 0, lambda t, n: t + 8 * (t < 30))}
    sent, taken, _ = feed(sensors, late=["range"])
    assert taken["range"][-25:] == sent["range"][-25:]
