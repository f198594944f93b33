"""The smoother solves the problem that the filter was given, whoever wrote the stages."""

import gc
import math
import re

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from msgspec.structs import replace
from support import ROOT, Flight, places, write

import leadline
from leadline import Calibration, Sensor, SensorState, Stage, State, operator
from leadline.messages import Attitude, Depth, Dvl, Fix, Odometry
from leadline.navigation.estimators import factors, least_squares
from leadline.navigation.estimators.smoother import Smoother
from leadline.navigation.models.vehicle import DEPTH, DOWN, EAST, FORWARD, HEADING, NORTH, STARBOARD, TURN_RATE
from leadline.operators.ekf.instruments import DvlStage
from leadline.operators.ekf.smoothing import Smoothing
from leadline.streams.estimates import SmoothedPoint
from leadline.testing import Harness

GAUSSIAN = {"outliers": 0, "clock_sigma": 0}
TIMES = np.arange(30.0).tolist()


class Position(Sensor):
    reads = ("north", "east")

    def noise(self, message):
        return 0.5, 2.0

    def residual(self, message: Fix, at: SensorState):
        return message.north - at.north, message.east - at.east


class BiasedPosition(Position):
    bias = Calibration(1.0, "m")

    def residual(self, message: Fix, at: SensorState):
        return message.north - at.north - self.bias, message.east - at.east - 0.5 * at.north


class PlainPosition(Stage):
    def on_fix(self, fix: Fix):
        self.state.update([State.NORTH, State.EAST], np.eye(2), [fix.north, fix.east], [0.25, 4.0], linear=True)


class Jostled(PlainPosition):
    def on_fix(self, fix: Fix):
        self.state.P[State.NORTH, State.NORTH] += 0.3
        super().on_fix(fix)


class DriftingPosition(Stage):
    def start(self):
        (self.bias,) = self.state.add([0.0], [1.0])

    def on_fix(self, fix: Fix):
        self.state.predict([self.bias], None, [0.9], [0.19])
        noise = [[0.25, 0.3], [0.3, 4.0]]
        self.state.update([0, 1, self.bias], [[1, 0, 1], [0, 1, 0]], [fix.north, fix.east], noise, linear=True)


class AlignedDvl(DvlStage):
    dvl_yaw = Calibration(0.0)


def documented(name):
    """A class from the examples of docs/extending.md."""
    names = {"math": math, "__name__": __name__} | {name: getattr(leadline, name) for name in leadline.__all__}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / "docs/extending.md").read_text(), re.DOTALL):
        if re.search(r"class (FlatSeabed|Propeller)\b", block):
            exec(block.replace("from leadline import Motion", "from leadline.testing import Harness"), names)
    return names[name], names


def fly(stages, messages_at):
    random, harness = (
        np.random.default_rng(0),
        Harness(operator("ekf", learn_noise=False, speed_scale_sigma=0), *stages),
    )
    sent = [message for t in TIMES for message in messages_at(t, random.normal)]
    return harness.send(*sent), sent


def track_of(harness):
    return [one for one in harness.finish()["smoothing"] if isinstance(one, SmoothedPoint)]


ODOMETRY = operator("odometry_motion", slip=0, drift_sigma=0, turn_scale_sigma=0)
STEADY = operator("constant_velocity")
COMPASS = operator("compass", deviation_sigma=0, **GAUSSIAN)


def depths(t, normal):
    return [Depth(t, normal(10 + 0.2 * t, 0.1), 0.1)]


def fixes(t, normal):
    return Odometry(t, 1.0, 0.0, 0.0, 0.3, 1e-6), Fix(t, normal(t + 1, 0.5), normal(0, 2))


def fixes_at_rest(t, normal):
    return Odometry(t, 0, 0, 0, 0.3, 0.01), Attitude(t, normal(0, 0.02)), Fix(t, normal(50, 1), normal(9, 1), sigma=1)


LINEAR = {
    "depth": ([STEADY, operator("depth", **GAUSSIAN)], depths, [DEPTH, DOWN]),
    "compass": (
        [STEADY, COMPASS],
        lambda t, normal: [Attitude(t, normal(1 + 0.3 * t, 0.02) % math.tau)],
        [HEADING, TURN_RATE],
    ),
    "gyro": (
        [STEADY, operator("gyro", bias_drift=0, **GAUSSIAN)],
        lambda t, normal: [Attitude(t, 0.0, turn_rate=normal(0.02, 0.01))],
        [HEADING, TURN_RATE],
    ),
    "dvl": (
        [STEADY, AlignedDvl(**GAUSSIAN)],
        lambda t, normal: [Dvl(t, *normal([1, 0.2, 0.1], 0.03).tolist())],
        [FORWARD, STARBOARD, DOWN, DEPTH],
    ),
    "fix": (
        [ODOMETRY, operator("compass", deviation_sigma=0, offset_sigma=0), operator("fix", wander=0, **GAUSSIAN)],
        fixes_at_rest,
        [NORTH, EAST],
    ),
    "a user's sensor": ([ODOMETRY, BiasedPosition(**GAUSSIAN)], fixes, [NORTH, EAST]),
    "a plain stage": ([ODOMETRY, PlainPosition()], fixes, [NORTH, EAST]),
    "a stage that writes into P": ([ODOMETRY, Jostled()], fixes, [NORTH, EAST]),
    "a stage with a state of its own": ([ODOMETRY, DriftingPosition()], fixes, [NORTH, EAST]),
}


def assert_agree_at_the_last_step(harness, quantities, tolerance=2e-3):
    """In the filter's sigmas, for these quantities and every constant calibration."""
    node = harness._running.operator
    node.ekf.knot()
    smoothing = Smoothing(node.ekf, node._supervisor._sensors, node._supervisor._tape)
    assert smoothing.run()
    smoother = smoothing.smoother
    indices = [*map(node.ekf.index_of, quantities), *(one.index for one in smoother.constants)]
    columns = [*smoother.track.columns[-1, quantities], *smoother.constants.values()]
    P = harness.state.P[np.ix_(indices, indices)]
    sigmas = np.sqrt(P.diagonal())
    np.testing.assert_allclose((smoother.x[columns] - harness.state.x[indices]) / sigmas, 0, atol=tolerance)
    difference = smoother.solution.posterior.covariance(columns) - P
    np.testing.assert_allclose(difference / np.outer(sigmas, sigmas), 0, atol=tolerance)


@pytest.mark.parametrize("name", LINEAR)
def test_filter_and_smoother_agree_at_the_last_step_of_a_linear_problem(name):
    stages, messages_at, quantities = LINEAR[name]
    # The smoother interpolates the compass's wandering error between knots of its own.
    assert_agree_at_the_last_step(fly(stages, messages_at)[0], quantities, 0.02 if COMPASS in stages else 2e-3)


def rts(x, P, F, Q, H, R, readings):
    peer = KalmanFilter(len(x), len(H))
    peer.x, peer.P, peer.F, peer.Q, peer.H, peer.R = (np.array(one, float) for one in (x, P, F, Q, H, R))
    return peer.rts_smoother(*peer.batch_filter(readings)[:2])[:2]


@pytest.mark.parametrize("stage", [Position(**GAUSSIAN), PlainPosition()], ids=["sensor", "plain stage"])
def test_every_position_equals_filterpys_rts_smoother(stage):
    harness, sent = fly([ODOMETRY, stage], fixes)
    readings, eye = [(fix.north - fix.t - 1, fix.east) for fix in sent[1::2]], np.eye(2)
    x, P = rts([0, 0], 0 * eye, eye, 0.09 * eye, eye, np.diag([0.25, 4]), readings)
    track = [(p.north - p.t - 1, p.east, p.var_north, p.cov_north_east, p.var_east) for p in track_of(harness)]
    np.testing.assert_allclose(track, np.column_stack([x, P[:, 0, 0], P[:, 0, 1], P[:, 1, 1]]), atol=1e-4)


def test_every_depth_equals_filterpys_rts_smoother():
    harness, sent = fly(*LINEAR["depth"][:2])
    Q = 0.05**2 * np.array([[1 / 3, 1 / 2], [1 / 2, 1]])
    x, _ = rts(
        [10, 0], np.diag([1e6, 0.5**2 - Q[1, 1]]), [[1, 1], [0, 1]], Q, [[1, 0]], [[0.01]], [one.depth for one in sent]
    )
    np.testing.assert_allclose([point.depth for point in track_of(harness)], x[:, 0], atol=1e-5)


def test_the_documented_stage_reaches_the_smoother():
    seabed, names = documented("FlatSeabed")

    def messages_at(t, normal):
        return *depths(t, normal)[: t < 10], names["Altitude"](
            t, normal(20 - 0.2 * t + 0.01 * max(t - 10, 0) ** 2, 0.05)
        )

    harness, _ = fly([STEADY, operator("depth", **GAUSSIAN), seabed()], messages_at)
    assert_agree_at_the_last_step(harness, [DEPTH, DOWN])
    true = [10 + 0.2 * t - 0.01 * max(t - 10, 0) ** 2 for t in TIMES]
    assert [point.depth for point in track_of(harness)] == pytest.approx(true, abs=0.15)


@pytest.mark.parametrize("stage", [Position(**GAUSSIAN), PlainPosition()], ids=["sensor", "plain stage"])
def test_the_documented_motion_model_reaches_the_smoother(stage):
    propeller, names = documented("Propeller")
    harness, _ = fly(
        [propeller(), stage],
        lambda t, normal: (names["Revolutions"](t, 1000.0), Fix(t, normal(t, 0.5), normal(0, 0.2))),
    )
    assert_agree_at_the_last_step(harness, [NORTH, EAST, HEADING], 0.05)
    smoothed, causal = ([(p.north - p.t, p.var_north) for p in track] for track in (track_of(harness), harness["pose"]))
    assert len(smoothed) == len(TIMES) and (np.square(smoothed).sum(axis=0) < np.square(causal).sum(axis=0)).all()


@pytest.fixture(scope="module")
def dive():
    """Without its ranges, with the true poses, and turned so as to start at heading 0."""
    flight = Flight("lbl", duration=1)
    events = list(flight.dive.until(400))
    truth = np.array([(m.t, m.north, m.east, m.depth, m.heading) for topic, m in events if topic == "truth"])
    t, north, east, depth, heading = truth.T
    true = (north - north[0] + 1j * (east - east[0])) * np.exp(-1j * heading[0])
    events = [
        (topic, replace(m, heading=(m.heading - heading[0]) % math.tau) if topic == "attitude" else m)
        for topic, m in events
        if topic in ("attitude", "depth", "dvl") and m.t >= t[0]
    ]
    return events, {"t": t, "place": true, "depth": depth, "heading": np.unwrap(heading) - heading[0]}


def with_fixes(events, truth, **topics):
    """Each topic is given as its times, its sigma, and what is added to its places."""
    random, events = np.random.default_rng(1), list(events)
    for topic, (times, sigma, shift) in topics.items():
        seen = np.interp(times, truth["t"], truth["place"]) + shift + random.normal(0, sigma, (len(times), 2)) @ [1, 1j]
        events += [
            (topic, Fix(float(t), p.real, p.imag, sigma=sigma)) for t, p in zip(times, seen.tolist(), strict=True)
        ]
    return sorted(events, key=lambda event: event[1].t)


def error(track, truth, shift=0.0):
    return np.sqrt(np.mean(abs(places(track) - shift - np.interp(track["t"], truth["t"], truth["place"])) ** 2))


@pytest.fixture(scope="module")
def graph_of_0_1(tmp_path_factory):
    folder, text = tmp_path_factory.mktemp("graph"), (ROOT / "tests/released/0.1/graph.yaml").read_text()
    stage = """
        from leadline import Stage
        from leadline.messages import Fix

        class Spot(Stage):
            def on_spot(self, fix: Fix):
                north, east = self.state.x[:2]
                self.state.update([0, 1], [[1, 0], [0, 1]], [fix.north - north, fix.east - east], [fix.sigma**2] * 2)
    """
    write(folder / "spot.py", stage)
    text = text.replace("  range: {type", "  spot: Fix\n  range: {type")
    own = "      - {use: 'spot.py:Spot', in: {spot: spot}}\n"
    return write(folder / "graph.yaml", text.replace("      - {use: wall_lines", own + "      - {use: wall_lines"))


@pytest.mark.parametrize("midway", ["nothing", "compass", "fix"])
def test_a_stage_in_a_graph_of_release_0_1_reaches_the_smoother(dive, graph_of_0_1, midway):
    events, truth = dive
    events = [(topic, m) for topic, m in events if not (midway == "compass" and topic == "attitude" and m.t < 200)]
    late = {"fix": (np.arange(200, 400, 5), 2.0, 0)} if midway == "fix" else {}
    result = leadline.replay(graph_of_0_1, with_fixes(events, truth, spot=(np.arange(2, 400, 2), 0.5, 0), **late))
    assert error(result["smoothed"], truth) <= error(result["trajectory"], truth)
    assert not [warning for warning in result.warnings if "smooth" in warning]


def test_a_smoother_of_release_0_1_needs_no_filter(dive):
    events, truth = dive
    graph = leadline.Graph().input("attitude", Attitude).input("depth", Depth).input("dvl", Dvl).input("fix", Fix)
    graph.add("track", "dead_reckoning", {name: name for name in ("attitude", "depth", "dvl")})
    graph.add("smooth", "smoother", {"pose": "track.pose", "step": "track.step", "fix": "fix"})
    graph.output("trajectory", "track.pose").output("smoothed", "smooth.track")
    result = leadline.replay(graph, with_fixes(events, truth, fix=(np.arange(2, 400, 4), 1.0, 0)))
    assert error(result["smoothed"], truth) < 0.7 < 2 < error(result["trajectory"], truth)
    assert result["smoothed"]["t"][[0, -1]] == pytest.approx(result["trajectory"]["t"][[0, -1]], abs=1)


def test_a_smoother_may_be_on_another_host_than_its_filter(tmp_path):
    text = """
        leadline: 1
        hosts: {vehicle: null, ship: 5600}
        inputs: {odometry: Odometry}
        nodes:
          filter: {use: ekf, host: vehicle, stages: [{use: odometry_motion, in: {odometry: odometry}}]}
          smooth: {use: smoother, host: ship, in: {pose: filter.pose}}
        outputs: {smoothed: smooth.track}
    """
    graph = leadline.Graph.load(write(tmp_path / "split.yaml", text))
    graph.validate()
    result = leadline.replay(graph, [("odometry", Odometry(t, 1.0, 0.0, 0.0)) for t in TIMES])
    assert result["smoothed"]["north"][-1] == pytest.approx(len(TIMES))


def test_the_smoothed_track_spans_the_log_with_attitude_and_is_no_noisier_than_the_filters(dive):
    events, truth = dive
    events = [(topic, m) for topic, m in events if topic != "dvl" or 4 < m.t < 399]
    result = leadline.replay("fused-nav", events := with_fixes(events, truth, fix=(np.arange(2, 400, 4), 1.0, 0)))
    smoothed, causal = result["smoothed"], result["trajectory"]
    assert smoothed["t"][[0, -1]] == pytest.approx([events[0][1].t, events[-1][1].t])
    assert (np.diff(smoothed["t"]) >= 0).all() and np.diff(smoothed["t"]).max() < 5
    attitudes = [m for topic, m in events if topic == "attitude"]
    for angle in ("roll", "pitch"):
        measured = np.interp(smoothed["t"], [m.t for m in attitudes], [getattr(m, angle) for m in attitudes])
        assert np.std(smoothed[angle] - measured) < 0.5 * np.std(measured)
    for name in ("heading", "depth"):
        misses = (track[name] - np.interp(track["t"], truth["t"], truth[name]) for track in (smoothed, causal))
        ours, filters = (np.std(np.angle(np.exp(1j * miss))) for miss in misses)
        assert ours <= filters, name


def test_a_solve_in_blocks_gives_the_same_track(tmp_path, monkeypatch):
    leadline.simulate("dive", tmp_path, duration=200, fault="pause")
    whole = leadline.replay("fused-nav", tmp_path / "log")
    monkeypatch.setattr(least_squares, "BLOCK", 37)
    monkeypatch.setattr(factors, "BLOCK", 37)
    pieces = leadline.replay("fused-nav", tmp_path / "log")
    for name in ("north", "east", "heading", "var_north"):
        np.testing.assert_allclose(pieces["smoothed"][name], whole["smoothed"][name], atol=1e-5)


def test_no_smoother_waits_for_the_garbage_collector(tmp_path):
    """Each is as large as the past that it covers, and a review makes many."""
    leadline.simulate("dive", tmp_path, seed=1, duration=200, fault="declination")
    gc.collect()
    gc.disable()
    try:
        before = sum(type(one) is Smoother for one in gc.get_objects())
        assert leadline.replay("fused-nav", tmp_path / "log").diagnoses
        assert sum(type(one) is Smoother for one in gc.get_objects()) == before
    finally:
        gc.enable()
