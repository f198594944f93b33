import numpy as np
import pytest
from support import Flight

import leadline
from leadline.messages import Tick
from leadline.simulation.usbl import ShipUsbl


def test_a_seed_fixes_the_dive():
    assert Flight(seed=1, duration=5).events == Flight(seed=1, duration=5).events != Flight(seed=2, duration=5).events


def test_the_share_of_false_ranges_is_as_asked():
    flight = Flight("lbl", false_ranges=0.5)
    ranges = [m for topic, m in flight.events if topic == "range"]
    true = np.array([np.hypot(abs(flight.true_at(m.t) - flight.dive.beacons[m.beacon]), 15) for m in ranges])
    assert np.mean(abs([m.range for m in ranges] - true) > 3 + 0.03 * true) == pytest.approx(0.5, abs=0.06)


def test_the_usbl_wanders_as_real_ones_do():
    usbl = ShipUsbl(np.random.default_rng(0), 0j)
    errors = np.array([usbl.unit_error() for _ in range(30_000)])
    found = [np.mean(errors[lag:] * errors[: len(errors) - lag]) for lag in (0, 1, 10)]
    assert found[0] == pytest.approx(1, abs=0.06)
    assert np.divide(found[1:], found[0]) == pytest.approx([0.94, 0.37], abs=0.02)


def test_the_usbl_dive_descends_blind():
    events = Flight("dive-usbl").events
    assert [m.t for _, m in events] == sorted(m.t for _, m in events)
    assert next(m.t for topic, m in events if topic == "dvl" and m.valid) > 80
    fixes = [m for topic, m in events if topic == "usbl"]
    assert 0.01 < np.mean([not fix.valid for fix in fixes]) < 0.06
    assert fixes[0].t >= 1
    assert fixes[-1].depth > 50
    assert fixes[-1].sigma > fixes[0].sigma


def test_the_simulator_is_a_node():
    graph = leadline.Graph().input("clock", Tick).add("sim", "simulator", "clock", params={"scenario": "room"})
    graph.add("slam", "beacon-slam", {"odometry": "sim.odometry", "range": "sim.range"}).output("map", "slam.beacons")
    assert len(leadline.replay(graph, (("clock", Tick(t / 10)) for t in range(600)))["map"]) == 4


def test_a_log_is_never_overwritten(room):
    with pytest.raises(leadline.LeadlineError, match="never overwritten"):
        leadline.simulate("room", room)
