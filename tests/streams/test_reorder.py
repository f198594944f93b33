"""The reorderer, on a clock that the test turns."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from leadline.messages import Tick
from leadline.streams.ledger import Ledger
from leadline.streams.messages import RESTART
from leadline.streams.queues import Queue
from leadline.streams.reorder import Reorderer
from leadline.streams.sequences import Sequences


def run(arrivals, max_delay=0.5):
    """`arrivals` are (wall time, topic, stamp)."""
    ledger = Ledger("test")
    order = Reorderer("ab", max_delay, ledger)
    for now, topic, t in arrivals:
        order.expire(now)
        order.push([(topic, Tick(t))], now)
    order.flush(arrivals[-1][0] if arrivals else 0)
    return [(topic, message.t) for topic, message in order.ready], ledger


def lost(ledger):
    return sum(count for what, count in ledger.counts.items() if what.endswith(("late", "dropped")))


def steady(count, step=0.1, start=1000.0):
    return [(n * step, "ab"[n % 2], start + n * step) for n in range(count)]


@given(st.lists(st.tuples(st.integers(1, 40), st.sampled_from("ab"), st.floats(0, 0.49)), max_size=40))
def test_jitter_within_the_delay_gives_time_order_with_ties_as_declared(messages):
    out, ledger = run(sorted((tenths / 10 + jitter, topic, tenths / 10) for tenths, topic, jitter in messages))
    assert out == sorted(((topic, tenths / 10) for tenths, topic, _ in messages), key=lambda event: event[::-1])
    assert not ledger.counts


@given(
    st.lists(st.tuples(st.floats(0, 9), st.sampled_from("ab"), st.sampled_from([0, 1, 2, 3, 50, 99, 100, 1e6, 1e9])))
)
def test_whatever_the_stamps_nothing_goes_uncounted(gaps):
    now, arrivals = 0.0, []
    for gap, topic, t in gaps:
        arrivals.append((now := now + gap, topic, t))
    out, ledger = run(arrivals)
    assert sum(topic != RESTART for topic, _ in out) + lost(ledger) == len(arrivals)


def test_a_silent_sensor_holds_nothing_longer_than_the_delay():
    order = Reorderer("ab", 0.5, Ledger("test"))
    order.push([("b", Tick(7))], now=100.0)
    order.expire(100.49)
    assert (order.ready, order.next_deadline()) == ([], 100.5)
    order.expire(100.5)
    assert order.ready == [("b", Tick(7))]


@pytest.mark.parametrize("step", [0.01, 0.1, 2.0])
@pytest.mark.parametrize(
    ("stamp", "name"), [(0.0, "zero"), (900.0, "backward"), (1e9, "far-future"), (5000.0, "far-future")]
)
def test_one_bad_stamp_is_named_and_harms_no_other(step, stamp, name):
    good = steady(200, step)
    out, ledger = run([*good[:100], (good[99][0], "a", stamp), *good[100:]])
    assert out == [message[1:] for message in good]
    assert [warning for warning in ledger.warnings if f"a: {name} stamp" in warning]


def test_a_stamp_a_little_ahead_is_refused_when_the_rest_contradict_it():
    good = steady(200)
    assert run([*good[:50], (good[49][0], "a", 1030.0), *good[50:]])[0] == [message[1:] for message in good]


@pytest.mark.parametrize("first", "ab")
def test_backlogs_of_two_senders_interleave_whichever_connects_first(first):
    good = steady(400)
    out, _ = run(sorted(((0.2 * (topic != first), topic, t) for _, topic, t in good), key=lambda arrival: arrival[0]))
    assert out == [message[1:] for message in good]


def test_a_sparse_sensor_that_runs_a_little_ahead_costs_the_rest_nothing():
    fast = [(n / 50, "a", 100 + n / 50) for n in range(200)]
    out, ledger = run(sorted(fast + [(n / 2 + 0.001, "b", 100.8 + n / 2) for n in range(8)]), max_delay=0.25)
    assert sum(topic == "a" for topic, _ in out) == 200
    assert lost(ledger) <= 1


def test_a_burst_of_stamps_ahead_harms_neither_the_rest_nor_its_own_sensor_for_long():
    good = steady(400, 0.05)
    out, _ = run([*good[:50], *((good[49][0], "b", 1030 + n / 100) for n in range(3)), *good[50:]])
    assert sum(topic == "a" for topic, _ in out) == 200
    assert sum(topic == "b" for topic, _ in out) > 140


def test_a_stuck_sensor_is_named():
    out, ledger = run([(now, topic, 1001.0 if topic == "a" and t > 1001 else t) for now, topic, t in steady(100)])
    assert sum(topic == "b" for topic, _ in out) == 50
    assert [warning for warning in ledger.warnings if "a: stuck stamp" in warning]


def test_a_sensor_on_another_clock_does_not_take_the_others_with_it():
    out, _ = run([(now, topic, t + 1e9 * (topic == "b")) for now, topic, t in steady(100)])
    assert [topic for topic, _ in out] == ["a"] * 50


@pytest.mark.parametrize("first", [1e11, 0.0])
@pytest.mark.parametrize("pause", [0.0, 1.0])
def test_a_bad_first_stamp_does_not_make_the_rest_late(first, pause):
    good = steady(50, 0.01, start=1.7e9)
    out, _ = run([(-pause, "a", first), *good])
    assert out[-50:] == [message[1:] for message in good]
    assert [topic for topic, _ in out[:-50]] == (["a", RESTART] if pause else [])


def test_a_real_gap_at_full_speed_loses_nothing():
    arrivals = [(0.0, topic, t) for _, topic, t in steady(20) + steady(20, start=9000.0)]
    assert run(arrivals)[0] == [message[1:] for message in arrivals]


def test_a_clock_that_steps_back_for_good_is_followed():
    out, ledger = run(steady(50) + [(now + 5, topic, t) for now, topic, t in steady(200, start=1.0)])
    assert out[-1][1] == pytest.approx(1024.9, abs=0.2)
    assert len(out) + lost(ledger) == 250
    assert lost(ledger) < 30


def test_gaps_duplicates_and_restarts_are_counted_by_source():
    ledger = Ledger("test")
    sequences = Sequences(ledger)
    arrivals = [
        ("x", 0, "p"),
        ("y", 5, "q"),
        ("x", 4, "r"),
        ("x", 2, "s"),
        ("x", 2, "s"),
        ("y", 6, "t"),
        ("y", 5, "new"),
    ]
    assert [sequences.is_new(source, seq, hash(mark)) for source, seq, mark in arrivals] == [1, 1, 1, 1, 0, 1, 1]
    assert ledger.counts == {"missing from x": 2}
    assert any("source 'y' restarted" in warning for warning in ledger.warnings)


@pytest.mark.parametrize(
    ("policy", "kept"), [("block", [0, 1, 2, 3, 4]), ("drop-oldest", [2, 3, 4]), ("keep-latest", [3, 4])]
)
def test_queue_policies(policy, kept):
    ledger = Ledger("test")
    queue = Queue(policy, 3, ledger)
    for n in range(5):
        queue.put(("ab"[n % 2], n))
    assert queue.full == (policy == "block")
    assert [queue.take()[1] for _ in range(len(queue))] == kept
    assert ledger.counts.total() == 5 - len(kept)


def test_warnings_are_logged_at_a_limited_rate():
    heard = []
    ledger = Ledger("test", on_warning=heard.append)
    for n in range(5000):
        ledger.warn("the same")
        ledger.warn(f"number {n}")
    assert len(heard) < 60


@pytest.mark.parametrize("seed", range(10))
def test_a_flood_is_ordered_as_a_trickle_is(seed):
    random = np.random.default_rng(seed)
    times = np.arange(2000) / 1000 - 0.02 * (random.random(2000) < 0.01) + 1
    events = [(str(random.choice(["a", "a", "b"])), Tick(t)) for t in times.tolist()]
    outcomes = []
    for size in (1, 40):
        order = Reorderer("ab", 0.5, ledger := Ledger("test"))
        for start in range(0, 2000, size):
            order.push(events[start : start + size], 0.0)
        order.flush(0.0)
        outcomes.append((order.ready, dict(ledger.counts)))
    assert outcomes[0] == outcomes[1]
    assert [message.t for _, message in outcomes[0][0]] == sorted(times)
