"""One seeded dive for each kind of fault. benchmarks/studies/faults.py flies hundreds."""

import json

import numpy as np
import pytest

import leadline

GRAPHS = {"dive": "fused-nav", "dive-beacons": "beacon-tracking"}
SPOILT = [
    *(("dive", kind) for kind in ("fix-bursts", "frozen-fix", "fix-clock", "declination", "turned-dvl", "dvl-scale")),
    *(
        ("dive", kind)
        for kind in ("dvl-garbage", "enu", "copies", "frozen-compass", "remembered-fix", "surfacing-jump")
    ),
    *(("dive-beacons", kind) for kind in ("range-clock", "range-offset", "misplaced-beacon", "turned-dvl", "pause")),
]


def fly(folder, scenario, kind, seed=1):
    leadline.simulate(scenario, folder, seed=seed, fault=kind)
    params = {"beacons": str(folder / "given/beacons.csv"), "turnaround": 0.05} if scenario == "dive-beacons" else {}
    result = leadline.replay(GRAPHS[scenario], folder / "log", params=params)
    return result, json.loads((folder / "truth/fault.json").read_text())


def sigmas_out(track, folder):
    truth = np.genfromtxt(folder / "truth/trajectory.csv", delimiter=",", names=True)
    miss = np.column_stack([track[axis] - np.interp(track["t"], truth["t"], truth[axis]) for axis in ("north", "east")])
    nn, ne, ee = (track[name].astype(float) for name in ("var_north", "cov_north_east", "var_east"))
    whitened = np.linalg.solve(np.stack([nn, ne, ne, ee], axis=1).reshape(-1, 2, 2), miss[:, :, None])[:, :, 0]
    return np.sqrt((miss * whitened).sum(axis=1))


@pytest.mark.parametrize(("scenario", "kind"), SPOILT)
def test_a_fault_is_named_and_the_estimate_is_honest(tmp_path, scenario, kind):
    result, fault = fly(tmp_path, scenario, kind)
    if isinstance(expected := fault["diagnosis"], dict):
        first = result.summary["diagnoses"][0]
        assert first["code"] in expected["code"].split("|") and first["about"] == expected["about"]
        assert expected["value"] is None or abs(first["value"] - expected["value"]) <= expected["within"]
    late = result["trajectory"][len(result["trajectory"]) // 2 :]
    assert np.mean(late["converged"] & (sigmas_out(late, tmp_path) > 4)) < 0.02
    assert np.mean(sigmas_out(result["smoothed"], tmp_path) > 4) < 0.02


@pytest.mark.parametrize("scenario", GRAPHS)
def test_a_sound_dive_gets_no_diagnosis_and_converges(tmp_path, scenario):
    result, _ = fly(tmp_path, scenario, "none")
    assert result.summary["diagnoses"] == [] and result["trajectory"]["converged"].mean() > 0.6
