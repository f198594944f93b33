import numpy as np
import pytest
from support import Flight

import leadline
from leadline.messages import Tick


def test_a_seed_fixes_the_dive():
    assert Flight(seed=1, duration=5).events == Flight(seed=1, duration=5).events != Flight(seed=2, duration=5).events


def test_the_share_of_false_ranges_is_as_asked():
    flight = Flight("lbl", false_ranges=0.5)
    ranges = [m for topic, m in flight.events if topic == "range"]
    true = np.array([np.hypot(abs(flight.true_at(m.t) - flight.dive.beacons[m.beacon]), 15) for m in ranges])
    assert np.mean(abs([m.range for m in ranges] - true) > 3 + 0.03 * true) == pytest.approx(0.5, abs=0.06)


def test_the_simulator_is_a_node():
    graph = leadline.Graph().input("clock", Tick).add("sim", "simulator", "clock", params={"scenario": "room"})
    graph.add("slam", "beacon-slam", {"odometry": "sim.odometry", "range": "sim.range"}).output("map", "slam.beacons")
    assert len(leadline.replay(graph, (("clock", Tick(t / 10)) for t in range(600)))["map"]) == 4


def test_a_log_is_never_overwritten(room):
    with pytest.raises(leadline.LeadlineError, match="never overwritten"):
        leadline.simulate("room", room)
