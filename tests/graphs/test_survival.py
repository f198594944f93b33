"""Each bundled graph against each fault of its sensors: a finite result, a covariance that grows, and a warning."""

import functools

import numpy as np
import pytest
from msgspec.structs import replace
from support import Flight, places, write

import leadline
from leadline.formats.grids.grid_file import write_geotiff
from leadline.graphs.registry import bundled_graphs
from leadline.messages import Dvl, Pose
from leadline.simulation.scenarios import BEACON_DEPTH, BOXIN_DEPTH

ONSET, END, OUTAGE = 100, 200, 600
LIGHT = {"filter.particles": 100, "filter.beams": 16}
GRAPHS = {
    "beacon-calibration": ("boxin", {"beacon_depth": BOXIN_DEPTH}),
    "beacon-explore": ("lbl", {"beacon_depth": BEACON_DEPTH}),
    "beacon-fleet": ("lbl", {"beacon_depth": BEACON_DEPTH}),
    "beacon-slam": ("lbl", {"beacon_depth": BEACON_DEPTH}),
    "beacon-survey": ("boxin", {}),
    "beacon-tracking": ("lbl", {"beacon_depth": BEACON_DEPTH}),
    "fused-nav": ("lbl", {"beacon_depth": BEACON_DEPTH}),
    "range-only-slam": ("transponders", {"turnaround": 0.05, "beacon_depth": BEACON_DEPTH}),
    "terrain-active": ("seabed", LIGHT),
    "terrain-mapping": ("seabed", {"resolution": 4}),
    "terrain-nav": ("seabed", LIGHT),
    "terrain-slam": ("seabed", {"resolution": 4, "filter.particles": 5, "filter.beams": 16}),
    "wall-slam": ("harbour", {}),
}
TOPICS = {
    "boxin": ["fix", "range"],
    "lbl": ["attitude", "depth", "dvl", "range"],
    "transponders": ["depth", "tof"],
    "seabed": ["attitude", "depth", "dvl", "multibeam"],
    "harbour": ["attitude", "depth", "dvl", "sonar"],
}


def topics_of(graph):
    return ["pose_a", "range"] if graph == "beacon-fleet" else TOPICS[GRAPHS[graph][0]]


def having(topic):
    return [graph for graph in GRAPHS if topic in topics_of(graph)]


@functools.cache
def flight_of(scenario, seconds=END, at_rest=False):
    def halt(dive):
        dive.vehicle.advance = lambda dt: None
        dive.vehicle.speed = 0.0

    return Flight(scenario, 0, 0.1, seconds, before=halt if at_rest else None)


@pytest.fixture
def fly(graph, tmp_path):
    """Replays the graph's dive with each message put through a fault, which gives the messages in its place."""
    scenario, params = GRAPHS[graph]

    def replay(fault, flight=None):
        flight, given = flight or flight_of(scenario), dict(params)
        events = flight.events
        if graph in ("beacon-tracking", "beacon-calibration"):
            rows = "".join(f"{name},{place.real},{place.imag}\n" for name, place in flight.dive.beacons.items())
            given["beacons"] = str(write(tmp_path / "beacons.csv", "beacon,north,east\n" + rows))
        if graph in ("terrain-nav", "terrain-active"):
            write_geotiff(tmp_path / "map.tif", flight.dive.seabed, "")
            given["map"] = str(tmp_path / "map.tif")
        if graph == "beacon-fleet":
            poses = [(name, Pose(*row, 5.0)) for row in flight.truth.tolist() for name in ("pose_a", "pose_b")]
            ranges = [(topic, replace(one, vehicle="a")) for topic, one in events if topic == "range"]
            events = sorted(poses + ranges, key=lambda event: event[1].t)
        result = leadline.replay(graph, [(k, m) for k, one in events for m in fault(k, one)], params=given)
        for name in {"trajectory", "smoothed", "dead_reckoning", "track", "beacons", "located"} & set(result):
            for column in {"north", "east", "depth", "heading", "var_north", "var_east"} & {*result[name].dtype.names}:
                assert np.isfinite(result[name][column]).all(), (name, column)
        return result

    return replay


def warns(result, *words):
    return any(all(word in warning for word in words) for warning in result.warnings)


def sigma_at(track, t):
    row = track[track["t"] <= t][-1]
    return np.sqrt(row["var_north"] + row["var_east"])


def assert_honest(result, flight, jump=0.0):
    """The truth lies within the covariance at the end, unless the filter says that it has not converged."""
    last = result["trajectory"][-1]
    error = abs(places(last) - flight.true_at(last["t"] - jump))
    assert not last["converged"] or error < 4 * sigma_at(result["trajectory"], np.inf) + 1


def test_no_graph_that_takes_a_log_is_left_out():
    assert set(GRAPHS) == {name for name in bundled_graphs() if not name.endswith("-simulated")}


@pytest.mark.parametrize("graph", GRAPHS)
def test_a_clean_log_raises_no_alarm(fly):
    result = fly(lambda topic, message: [message])
    assert not any(warns(result, word) for word in ("input", "froze", "never moved"))


@pytest.mark.parametrize("graph", having("dvl"))
@pytest.mark.parametrize("lockless", [False, True])
def test_a_dvl_outage_of_ten_minutes(graph, fly, lockless):
    def outage(topic, message):
        if topic != "dvl" or message.t <= ONSET:
            return [message]
        return [Dvl(message.t, 0.0, 0.0, 0.0, valid=False)] * lockless

    result = fly(outage, flight := flight_of(GRAPHS[graph][0], ONSET + OUTAGE))
    assert warns(result, "no velocity") and result["trajectory"]["t"][-1] > ONSET + OUTAGE - 3
    assert sigma_at(result["trajectory"], np.inf) > sigma_at(result["trajectory"], ONSET)
    assert_honest(result, flight)


@pytest.mark.parametrize("graph", having("attitude"))
def test_a_frozen_compass(graph, fly):
    held = {}
    result = fly(lambda k, m: [replace(held.setdefault(k, m), t=m.t) if k == "attitude" and m.t > ONSET else m])
    assert warns(result, "compass froze")
    assert sigma_at(result["trajectory"], np.inf) > sigma_at(result["trajectory"], ONSET)
    assert_honest(result, flight_of(GRAPHS[graph][0]))


@pytest.mark.parametrize("graph", GRAPHS)
def test_a_vehicle_at_rest(graph, fly):
    result = fly(lambda topic, message: [message], flight := flight_of(GRAPHS[graph][0], at_rest=True))
    assert result.warnings
    assert graph == "beacon-tracking" or not any(len(result[name]) for name in {"beacons", "located"} & set(result))
    if "dead_reckoning" in result:
        assert warns(result, "never moved")
        assert sigma_at(result["dead_reckoning"], np.inf) > sigma_at(result["dead_reckoning"], ONSET)
        assert_honest(result, flight)


@pytest.mark.parametrize(("graph", "sensor"), [(graph, topic) for graph in GRAPHS for topic in topics_of(graph)])
def test_a_sensor_that_dies_or_starts_late(graph, fly, sensor):
    result = fly(lambda topic, message: [message] * (topic != sensor or message.t < ONSET))
    assert warns(result, sensor, "fell silent")
    if graph in having("dvl"):
        assert_honest(result, flight_of(GRAPHS[graph][0]))
        if sensor in ("attitude", "dvl"):
            assert sigma_at(result["trajectory"], np.inf) > sigma_at(result["trajectory"], ONSET)
    assert warns(fly(lambda topic, message: [message] * (topic != sensor or message.t > ONSET)), sensor, "began")


@pytest.mark.parametrize("graph", GRAPHS)
def test_duplicate_stamps(fly):
    assert warns(fly(lambda topic, message: [message] * 2), "stamp was repeated")


@pytest.mark.parametrize("graph", GRAPHS)
def test_a_clock_jump(graph, fly):
    result = fly(lambda topic, message: [replace(message, t=message.t + 1e5 * (message.t > ONSET))])
    assert warns(result, "clock jumped") and not warns(result, "fell silent")
    if graph in having("dvl"):
        track, flight = result["trajectory"], flight_of(GRAPHS[graph][0])
        after = track[track["t"] > 1e5]
        assert after["var_north"][:20].max() > track[track["t"] < 1e5]["var_north"][-1]
        assert_honest(result, flight, 1e5)
    assert warns(fly(lambda topic, message: [replace(message, t=message.t - 60 * (message.t > ONSET))]), "backwards")


@pytest.mark.parametrize("graph", GRAPHS)
def test_an_empty_log(graph, fly):
    if graph in ("beacon-calibration", "beacon-fleet", "beacon-survey"):  # these have no filter
        assert warns(fly(lambda topic, message: []), "spoke")
        return
    with pytest.raises(leadline.LeadlineError, match="no message reached the filter") as raised:
        fly(lambda topic, message: [])
    assert raised.value.result.summary["status"] == "failed"
    assert warns(raised.value.result, "spoke")
