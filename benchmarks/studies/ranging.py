"""Seeded studies of navigation by ranges: python benchmarks/studies/ranging.py pure|explore|fleet|survey"""

import cmath
import math
import sys

import numpy as np
from common import clock, interval, places, saved_log, swept, table
from msgspec.structs import replace
from pyproj import Geod, Proj

from leadline.messages import Pose
from leadline.simulation.scenarios import BEACON_DEPTH, BOXIN_DEPTH, SCENARIOS
from leadline.simulation.sensors import Gps, Interrogator, Ranger
from leadline.simulation.vehicle import Vehicle

PATIENCE = 600.0


def true_beacons(folder):
    beacons = table(folder / "truth", "beacons")
    return dict(zip(beacons["beacon"], places(beacons), strict=True))


def pure_once(folder):
    beacons, track, truth = table(folder, "beacons"), table(folder, "trajectory"), true_beacons(folder)
    if len(beacons) < 3:
        return 0, 0.0, math.inf
    ours, true = beacons["north"] + 1j * beacons["east"], np.array([truth[name] for name in beacons["beacon"]])
    i, j = np.triu_indices(len(ours), 1)
    return (
        len(ours),
        abs(abs(ours[i] - ours[j]) / abs(true[i] - true[j]) - 1).max(),
        track["t"][np.argmax(track["converged"])],
    )


def pure():
    params = {"beacon_depth": BEACON_DEPTH, "turnaround": Interrogator.TURNAROUND}
    rows = swept("range-only-slam", simulate="transponders", dives=50, false_ranges=0.2, params=params)
    found, worst, first = np.array([pure_once(row["folder"]) for row in rows]).T
    print(
        f"{np.sum((found == 4) & (worst < 0.01))} of 50 dives give every baseline within 1%; {np.sum(found < 4)} "
        f"are flagged, {np.sum(worst >= 0.01)} wrong"
    )
    print(
        f"  worst baseline: median {np.median(worst):.2%}, at most {worst.max():.2%}; live after a median "
        f"{np.median(first):.0f} s"
    )


def all_located(folder):
    rows = table(folder, "ambiguities")
    located = {row["beacon"]: row["t"] for row in rows[rows["resolved"] == 1][::-1]}
    return max(located.values()) if len(located) == 4 else PATIENCE


def report(times, ours):
    for name, own in times.items():
        saved = "" if name == ours else f"; {ours} saves {interval(own - times[ours])}"
        print(f"  {name}: {interval(own)}, {np.sum(own < PATIENCE)} finished{saved}")


def explore():
    print(f"Seconds until all four beacons are located over 30 fields, counting {PATIENCE:.0f} for never:")
    vary = {"nav.explore.policy": ["best", "random"], "seed": range(30)}
    rows = swept("beacon-explore-simulated", clock("clock", PATIENCE, 4), vary=vary)
    rows += swept(
        "beacon-slam", simulate="straight", dives=30, duration=PATIENCE, params={"beacon_depth": BEACON_DEPTH}
    )
    times = np.array([all_located(row["folder"]) for row in rows]).reshape(3, -1)
    report(dict(zip(("best", "random", "straight"), times, strict=True)), "best")


def fleet_log(seed, apart=False):
    """Two vehicles that wander, with half of their ranges false, and dead reckoning that drifts."""
    random = np.random.default_rng(seed)
    beacons, events = SCENARIOS["lbl"](random, 0.5).beacons, []
    middle = np.mean(list(beacons.values()))
    for name in "ab":
        start, *route = (middle + random.normal(0, 110, 24).view(complex)).tolist()
        vehicle, ranger = (
            Vehicle(route, 1.5, 0.15, 0.0, random, start),
            Ranger(random, beacons, 0.0, 1.0, 1.0, 0.003, 0.5),
        )
        frame = (cmath.rect(1, 2.0), start) if apart and name == "b" else (1, 0)
        error, drift = 0j, cmath.rect(1 + random.normal(0, 0.005), random.normal(0, 0.01))
        for t in map(float, range(int(PATIENCE))):
            error += complex(*random.normal(0, 0.05, 2))
            place = frame[0] * (start + drift * (vehicle.position - start) + error - frame[1])
            events.append((f"pose_{name}", Pose(t, place.real, place.imag)))
            events += [(topic, replace(heard, vehicle=name)) for topic, heard in ranger.read(t, vehicle)]
            for _ in range(10):
                vehicle.advance(0.1)
    return sorted(events, key=lambda event: event[1].t), beacons


def fleet_once(folder, beacons):
    result = {name: table(folder, name) for name in ("located", "located_by_a", "located_by_b")}
    times, wrong = [], []
    for name in result:
        right = np.array([abs(complex(v["north"], v["east"]) - beacons[v["beacon"]]) < 40 for v in result[name]], bool)
        first = {vote["beacon"]: vote["t"] for vote in result[name][right][::-1]}
        times.append(max(first.values()) if len(first) == 4 else PATIENCE)
        wrong.append(np.mean(~right) if len(right) else 0.0)
    return *times, min(times[1:]), *wrong[:2]


def fleet():
    print(f"Seconds until all four beacons are voted within 40 m over 30 fields, counting {PATIENCE:.0f} for never:")
    logs, fields = zip(*map(fleet_log, range(30)), strict=True)
    rows = swept("beacon-fleet", [saved_log(str(n), log) for n, log in enumerate(logs)], params={"shared_frame": True})
    *times, pooled, alone = np.array(
        [fleet_once(row["folder"], field) for row, field in zip(rows, fields, strict=True)]
    ).T
    report(dict(zip(("together", "a", "b", "the luckier of them"), times, strict=True)), "together")
    print(f"  Votes that passed the ratio test further off: {pooled.mean():.1%} together, {alone.mean():.1%} alone")


def survey_once(folder):
    truth, rows = true_beacons(folder), []
    frame = Proj(proj="tmerc", lat_0=Gps.ORIGIN[0], lon_0=Gps.ORIGIN[1], ellps="WGS84")
    for b in table(folder, "beacons"):
        true = frame(truth[b["beacon"]].imag, truth[b["beacon"]].real, inverse=True)
        miss, deeper = Geod(ellps="WGS84").inv(b["longitude"], b["latitude"], *true)[2], b["depth"] - BOXIN_DEPTH
        rows.append((miss, abs(deeper), 2 * miss**2 / (b["var_north"] + b["var_east"]) + deeper**2 / b["var_depth"]))
    return rows


def survey():
    runs = swept("beacon-survey", simulate="boxin", dives=30)
    across, down, nees = np.array([row for run in runs for row in survey_once(run["folder"])]).T
    print(
        f"{len(across)} of 60 located; error {interval(across)} m across and {interval(down)} m in depth; NEES "
        f"{interval(nees)}, of 3"
    )


if __name__ == "__main__":
    {"pure": pure, "explore": explore, "fleet": fleet, "survey": survey}[sys.argv[1]]()
