"""Factor graphs of several vehicles, and in three dimensions."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import write

import leadline
from leadline.replay.advice import advise
from leadline.replay.log import open_log

LANDMARKS = {"L0": (60.0, 20.0, 30.0), "L1": (-30.0, 70.0, 30.0), "L2": (10.0, -50.0, 30.0)}
COVARIANCE = np.diag([1e-4, 1e-4, 4e-4, 1e-6, 1e-6, 4e-6])[np.triu_indices(6)]
LEVEL = Rotation.identity()


def cells(*arrays):
    return " ".join(map(str, np.concatenate(arrays).tolist()))


def helix(letter, rate=0.03, start=(0.0, 0.0, 5.0), mounting=LEVEL, count=200):
    """A vehicle that circles, sinks, rolls and pitches: its lines, and its places."""
    k = np.arange(count)
    places = start + np.column_stack([np.sin(rate * k) / rate, (1 - np.cos(rate * k)) / rate, 0.05 * k])
    turns = Rotation.from_euler("ZYX", np.column_stack([rate * k, -0.3 + 0 * k, 0.2 * np.sin(k)])) * mounting
    lines = []
    for n in range(count):
        lines.append(f"VERTEX_SE3:QUAT {n} {letter}{n} {cells(places[n], turns[n].as_quat())}")
        if n:
            back = turns[n - 1].inv()
            step = cells(back.apply(places[n] - places[n - 1]), (-1) ** n * (back * turns[n]).as_quat(), COVARIANCE)
            lines.append(f"EDGE_SE3:QUAT {n} {letter}{n - 1} {letter}{n} {step}")
        for name, there in LANDMARKS.items():
            lines.append(f"EDGE_RANGE {n} {letter}{n} {name} {np.linalg.norm(places[n] - there)} 0.04")
    return lines, places


def flat(letter):
    lines = [f"VERTEX_SE2 {n} {letter}{n} 0 0 0" for n in range(2)]
    return [*lines, f"EDGE_SE2 1 {letter}0 {letter}1 1 0 0 1 0 0 1 0 1", f"EDGE_RANGE 1 {letter}1 L0 9 1"]


def saved(tmp_path, lines):
    return write(tmp_path / "log.pyfg", "\n".join(lines) + "\n")


def read(path, topic):
    return [message for name, message in open_log(path, None).events() if name == topic]


@pytest.mark.parametrize("angles", [(0, 0, 0), (0, 0, np.pi), (0, np.pi / 2 + 0.3, 0)], ids=["level", "over", "bow up"])
def test_steps_in_three_dimensions_add_up_to_the_track(tmp_path, angles):
    lines, places = helix("A", mounting=Rotation.from_euler("ZYX", angles))
    log = saved(tmp_path, lines)
    rows = read(log, "odometry")
    headings = np.cumsum([0, *(row.turn for row in rows[:-1])])
    track = np.cumsum([complex(row.forward, row.starboard) for row in rows] * np.exp(1j * headings))
    true = places[1:, 0] + 1j * places[1:, 1]
    np.testing.assert_allclose(track * true[0] / track[0], true, atol=1e-6)
    assert [row.turn for row in rows] == pytest.approx([0.03] * len(rows), abs=0.07)
    assert [row.depth for row in read(log, "depth")] == pytest.approx(places[:, 2])


def test_a_level_step_takes_its_sigmas_from_the_diagonal(tmp_path):
    lines = [f"VERTEX_SE3:QUAT {n} A{n} 0 0 0 0 0 0 1" for n in range(2)]
    log = saved(tmp_path, [*lines, f"EDGE_SE3:QUAT 1 A0 A1 1 2 3 0 0 0 1 {cells(COVARIANCE)}"])
    (row,), (_, depth) = read(log, "odometry"), read(log, "depth")
    assert (row.forward, row.starboard, row.sigma, row.sigma_turn) == pytest.approx((1, 2, 0.01, 0.002))
    assert (depth.depth, depth.sigma) == pytest.approx((3, 0.02))


def test_three_vehicles_in_three_dimensions_feed_the_fleet(tmp_path):
    lines = [*helix("A")[0], *helix("B", -0.04, (20, -10, 8))[0], *helix("C", 0.05, (-9, 5, 2))[0]]
    log = saved(tmp_path, [*lines, "EDGE_RANGE 5 A5 C5 12 0.04"])
    assert advise(leadline.info(log)["topics"]).graph == "beacon-fleet"
    result = leadline.replay("beacon-fleet", log, params={"beacon_depth": 30})
    found = {row["beacon"]: (row["north"], row["east"]) for row in result["located"]}
    assert found == {name: pytest.approx(there[:2], abs=3) for name, there in LANDMARKS.items()}
    nodes = result.summary["nodes"]
    assert nodes["align_c"]["figures"]["north"] == pytest.approx(-9, abs=3)
    assert nodes["fleet"]["counts"]["between vehicles"] == 1


@pytest.mark.parametrize("edge", ["0 0 0 0 0 0 0", "nan 0 0 0 0 0 1", "0 0 0 0 0 1"])
def test_a_damaged_step_is_counted_and_spoils_no_other(tmp_path, edge):
    lines = helix("A", count=5)[0]
    lines[5] = f"EDGE_SE3:QUAT 1 A0 A1 {edge} {cells(COVARIANCE)}"
    found = leadline.info(saved(tmp_path, lines))
    assert (found["topics"]["odometry"]["messages"], found["counts"]["damaged records"]) == (3, 1)


def test_a_pose_is_no_beacon_though_its_vertex_comes_later_or_never(tmp_path):
    log = saved(tmp_path, [*flat("B"), "EDGE_RANGE 1 B1 A1 5 1", "EDGE_RANGE 1 B1 A7 5 1", *flat("A")])
    assert [(row.vehicle, row.beacon) for row in read(log, "range_between")] == [("B", "A")] * 2
    assert [(row.vehicle, row.beacon) for row in read(log, "range") + read(log, "range_B")] == [
        ("A", "L0"),
        ("B", "L0"),
    ]


def test_without_a_vehicle_a_the_first_takes_its_place(tmp_path):
    log = saved(tmp_path, [*flat("C"), *flat("B")])
    assert [row.vehicle for row in read(log, "range") + read(log, "range_C")] == ["A", "C"]
    assert any("B goes by that name" in warning for warning in leadline.info(log)["warnings"])
    assert [row.vehicle for row in read(saved(tmp_path, flat("C")), "range")] == [None]
