"""A sensor that a user describes once reaches the filter, the smoother and the summary."""

import csv
import math

import numpy as np
import pytest
from support import ROOT, places

import leadline
from leadline import Calibration, LeadlineError, Message, Sensor, SensorState, operator, wrap
from leadline.messages import Attitude, Depth, Dvl, Odometry
from leadline.testing import Harness

T = np.arange(0, 200, 0.5)
HEADINGS = 0.03 * T
TRUE = (np.exp(1j * HEADINGS) - 1) / 0.03j
"""A circle at 1 m/s."""


class Spot(Message, frozen=True):
    north: float
    east: float
    sigma: float | None = None


class Reading(Message, frozen=True):
    value: float
    sigma: float | None = None


class Position(Sensor):
    def residual(self, message: Spot, at: SensorState):
        return message.north - at.north, message.east - at.east


def circle(random):
    """Odometry that drifts by metres."""
    chord = TRUE[1]
    rows = [
        Odometry(t, *random.normal([chord.real, chord.imag, 0.015], [0.1, 0.1, 1e-3]).tolist(), 0.1, 1e-3)
        for t in T[1:].tolist()
    ]
    return [("odometry", row) for row in (Odometry(0.0, 0, 0, 0, 1e-3, 1e-4), *rows)]


def run(sensor, messages, events, stages=({"use": "odometry_motion", "in": {"odometry": "odometry"}},), **params):
    port, graph = type(messages[0]).__name__.lower(), leadline.Graph()
    events = sorted(events + [(port, message) for message in messages], key=lambda event: event[1].t)
    for name, kind in {name: type(message) for name, message in events}.items():
        graph.input(name, kind)
    graph.add("filter", "ekf", stages=[*stages, {"use": sensor, "name": "own", "in": {port: port}, "with": params}])
    graph.add("smooth", "smoother", {"pose": "filter.pose"}).output("trajectory", "filter.pose")
    return leadline.replay(graph.output("smoothed", "smooth.track").output("residuals", "smooth.residuals"), events)


def errors(result):
    """Of the filter, and of the smoother."""
    return [places(result[name]) - np.interp(result[name]["t"], T, TRUE) for name in ("trajectory", "smoothed")]


def rms(values):
    return np.sqrt(np.mean(abs(values) ** 2))


def listed(result, name):
    (found,) = (one for one in result.summary["calibrations"] if one["name"] == name)
    return found


def test_the_bearings_example_finds_its_bias_and_mends_a_drifting_track(tmp_path):
    random, pingers = np.random.default_rng(0), np.resize([80 + 30j, -60 + 70j, -50j], len(T))
    bearings = np.angle(pingers - TRUE) - HEADINGS + 0.015 + random.normal(0, 0.005, len(T))
    ones = np.ones(len(T))
    for name, columns in {
        "attitude": {"heading": (HEADINGS + random.normal(0, 0.005, len(T))) % math.tau, "sigma": 0.005 * ones},
        "depth": {"depth": 5 * ones},
        "dvl": {
            "forward": random.normal(1, 0.1, len(T)),
            "starboard": random.normal(0, 0.1, len(T)),
            "down": 0 * ones,
            "sigma": 0.1 * ones,
        },
        "bearing": {"bearing": bearings, "north": pingers.real, "east": pingers.imag, "sigma": 0.005 * ones},
    }.items():
        with (tmp_path / f"{name}.csv").open("w", newline="") as file:
            csv.writer(file).writerows([("t", *columns), *np.column_stack([T, *columns.values()]).tolist()])
    result = leadline.replay(ROOT / "examples/bearings/graph.yaml", tmp_path)
    causal, smoothed = map(rms, errors(result))
    assert smoothed < causal < 0.7
    bias = listed(result, "bias")
    assert (bias["sensor"], bias["unit"]) == ("pinger", "rad")
    assert abs(bias["value"] - 0.015) < 3 * bias["sigma"] < 0.02
    assert len(result["residuals"]) == len(T) and result["trajectory"]["converged"][-1]
    names = [(one["sensor"], one["name"]) for one in result.summary["calibrations"]]
    assert len(names) == len(set(names))


def test_the_bearings_example_is_short():
    assert len((ROOT / "examples/bearings/bearings.py").read_text().splitlines()) <= 25


def test_each_part_of_a_residual_has_its_own_sigma():
    class Lopsided(Position):
        def noise(self, message):
            return 0.05, 2.0

    random = np.random.default_rng(1)
    spots = [Spot(t, random.normal(p.real, 0.05), random.normal(p.imag, 2.0)) for t, p in zip(T, TRUE, strict=True)]
    result = run(Lopsided, spots, circle(random), clock_sigma=0)
    for name, error in zip(("trajectory", "smoothed"), errors(result), strict=True):
        assert rms(error.real) == pytest.approx(np.sqrt(result[name]["var_north"].mean()), rel=0.4)
        assert rms(error.imag) == pytest.approx(np.sqrt(result[name]["var_east"].mean()), rel=0.4)
        assert 3 * rms(error.real) < rms(error.imag) < 0.6


def test_noisy_odometry_does_not_pass_for_a_clock_offset():
    random, harness = (
        np.random.default_rng(1),
        Harness(operator("odometry_motion"), Position(sigma=0.05, clock_sigma=0.05)),
    )
    for (_, row), place in zip(circle(random), TRUE, strict=True):
        harness.send(row, Spot(row.t, *random.normal([place.real, place.imag], 0.05).tolist()))
    clock = harness._running.operator.ekf.unknowns["Position", "clock_offset"].index
    assert abs(harness.state.x[clock]) < 3 * math.sqrt(harness.state.P[clock, clock])


def test_a_verdicts_residual_over_its_sigma_is_each_part_in_its_own_sigmas():
    class Lopsided(Position):
        def noise(self, message):
            return 0.1, 2.0

    harness = Harness(operator("odometry_motion"), Lopsided()).send(Odometry(0.0, 0, 0, 0), Spot(0.0, 0.1, 1.0))
    (verdict,) = harness["Lopsided.verdicts"]
    np.testing.assert_allclose(verdict.residual / verdict.sigma, [1.0, 0.5], rtol=0.1)
    (checked,) = (one for one in harness.finish()["smoothing"] if hasattr(one, "residual"))
    np.testing.assert_allclose(checked.residual / checked.sigma, [1.0, 0.5], rtol=0.15)


def test_a_lever_arm_is_taken_out_and_false_readings_are_refused():
    random = np.random.default_rng(2)
    seen = TRUE + (3 + 1j) * np.exp(1j * HEADINGS) + random.normal(0, 0.2, (len(T), 2)) @ [1, 1j]
    seen[10::20] += 15
    spots = [Spot(t, p.real, p.imag) for t, p in zip(T, seen, strict=True)]
    result = run(Position, spots, circle(random), sigma=0.2, lever_arm=[3, 1, 0])
    causal, smoothed = map(rms, errors(result))
    assert smoothed < causal < 0.3
    assert np.flatnonzero(result["residuals"]["verdict"] == "outlier").tolist() == list(range(10, len(T), 20))


def test_a_sensor_of_velocity_is_calibrated_against_a_dvl():
    class PaddleWheel(Sensor):
        reads = ("forward",)
        slip = Calibration(0.3, "m/s")

        def residual(self, message: Reading, at: SensorState):
            return message.value - at.forward - self.slip

    random = np.random.default_rng(3)
    dvl = [("dvl", Dvl(t, random.normal(1, 0.02), 1e-4, 0.0, 0.02)) for t in T[:100].tolist()]
    speeds = [Reading(t, random.normal(1.2 if t < 100 else 1.7, 0.02), 0.02) for t in T.tolist()]
    result = run(PaddleWheel, speeds, dvl, [{"use": "constant_velocity"}, {"use": "dvl", "in": {"dvl": "dvl"}}])
    slip = listed(result, "slip")
    assert abs(slip["value"] - 0.2) < 3 * slip["sigma"] < 0.02 and slip["unit"] == "m/s"
    for name in ("trajectory", "smoothed"):
        assert result[name]["north"][-1] == pytest.approx(250, abs=3)


@pytest.mark.parametrize("seconds", [150, 40])
def test_a_wandering_calibration_is_followed_and_reported_as_it_ended(seconds):
    class TideGauge(Sensor):
        reads = ("depth",)
        tide = Calibration(1.0, "m", correlation_time=300.0)

        def residual(self, message: Reading, at: SensorState):
            return message.value - at.depth - self.tide

    random, tide = np.random.default_rng(4), np.sin(T / seconds)
    depths = [("depth", Depth(t, random.normal(5, 0.02), 0.02)) for t in T.tolist()]
    readings = [Reading(t, random.normal(5 + level, 0.02), 0.02) for t, level in zip(T, tide, strict=True)]
    result = run(
        TideGauge, readings, depths, [{"use": "constant_velocity"}, {"use": "depth", "in": {"depth": "depth"}}]
    )
    found = listed(result, "tide")
    assert found["value"] == pytest.approx(tide[-1], abs=0.1) and 0 < found["sigma"] < 0.1 and found["unit"] == "m"
    assert rms(result["smoothed"]["depth"] - 5) < rms(result["trajectory"]["depth"] - 5) < 0.03


def test_a_residual_at_the_seam_of_an_angle_leaves_the_state_alone():
    class Heading(Sensor):
        def residual(self, message: Reading, at: SensorState):
            return wrap(message.value - at.heading)

    harness = Harness(operator("odometry_motion"), Heading(sigma=0.01)).send(Odometry(0.0, 0, 0, 0, 0.1, 0.05))
    harness.send(Reading(0.0, -math.pi + 1e-6))
    assert harness.counts == {"Heading.rejected": 1} and harness.state.P[3, 3] == pytest.approx(0.05**2)


def sensor_with(body, **members):
    def residual(self, message: Reading, at: SensorState):
        return body(message, at)

    return type("Faulty", (Sensor,), {"residual": residual, **members})


@pytest.mark.parametrize(
    ("body", "members", "sigma", "words"),
    [
        (lambda m, at: m.value - at.depth, {}, None, "states no sigma"),
        (lambda m, at: m.value - at.forward, {}, 1.0, "reads `forward`: list that in the sensor's `reads`"),
        (lambda m, at: m.value - at.altitude, {}, 1.0, "no `altitude`; it has north"),
        (lambda m, at: math.nan, {}, 1.0, "residual.* finite"),
        (lambda m, at: None, {}, 1.0, "residual must"),
        (lambda m, at: (at.north, at.east), {"noise": lambda self, m: (1, 2, 3)}, 1.0, "noise must"),
        (lambda m, at: at.depth, {"noise": lambda self, m: 0.0}, 1.0, "noise must"),
    ],
)
def test_a_mistake_in_a_residual_is_named(body, members, sigma, words):
    with pytest.raises(LeadlineError, match=words):
        run(sensor_with(body, **members), [Reading(1.0, 2.0, sigma)], circle(np.random.default_rng(0))[:5])


def unannotated(self, message, at): ...


def without_state(self, message: Attitude): ...


def swapped(self, at: SensorState, message: Attitude): ...


@pytest.mark.parametrize("residual", [unannotated, without_state, swapped])
def test_a_wrong_signature_is_named(residual):
    with pytest.raises(LeadlineError, match=r"Faulty.residual must take a message"):
        type("Faulty", (Sensor,), {"residual": residual})


def test_reads_must_name_quantities_that_the_filter_has():
    with pytest.raises(LeadlineError, match="names speed: choose from north"):
        sensor_with(None, reads=("speed",))
    with pytest.raises(LeadlineError, match="needs a constant_velocity"):
        run(sensor_with(None, reads=("forward",)), [Reading(1.0, 2.0)], circle(np.random.default_rng(0)))
