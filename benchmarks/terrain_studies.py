"""Seeded studies of terrain navigation.

python benchmarks/terrain_studies.py converge [GRID...]    from a descent error of 28 m; by default on made-up seabed
python benchmarks/terrain_studies.py active                chosen, constant and random headings over a plain
python benchmarks/terrain_studies.py slam                  a self-crossing survey against dead reckoning
"""

import cmath
import math
import os
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from timing import interval

import leadline
from leadline.messages import Tick
from leadline.navigation.geometry import rigid_fit
from leadline.navigation.terrain.grid_files import GridFile, write_geotiff
from leadline.simulation.scenarios import over_terrain, survey
from leadline.simulation.seabed import make_seabed, seabed_depth

DURATION, PATIENCE = 200.0, 400.0
LEAST_RELIEF = 0.5  # m, as the standard deviation about a plane, in a 100 m square at each end and the middle


def places(table):
    return table["north"] + 1j * table["east"]


def errors_of(track, truth):
    return abs(places(track) - np.interp(track["t"], truth["t"], places(truth)))


def fly(graph, dive, params):
    events = list(dive.until(dive.duration))
    rows = [(m.t, m.north, m.east) for topic, m in events if topic == "truth"]
    truth = np.array(rows, [(name, float) for name in ("t", "north", "east")])
    return leadline.replay(graph, [event for event in events if event[0] != "truth"], params=params), truth


def relief_at(terrain, place):
    depths = terrain.raster(place - 50 - 50j, place + 50 + 50j, 100).depths
    if np.isnan(depths).any() or depths.min() < 10:
        return 0.0
    plane = np.column_stack([np.ones(depths.size), *np.indices(depths.shape).reshape(2, -1)])
    return np.std(depths.ravel() - plane @ np.linalg.lstsq(plane, depths.ravel())[0])


def converge_once(grid, seed):
    random, terrain = np.random.default_rng(seed), GridFile(Path(grid), "auto", None)
    low, size = terrain.bounds[0] + 500 + 500j, terrain.bounds[1] - terrain.bounds[0] - 1000 - 1000j
    for _ in range(10_000):
        start, way = (
            low + complex(size.real * random.random(), size.imag * random.random()),
            cmath.rect(300, random.uniform(0, math.tau)),
        )
        if min(relief_at(terrain, start + share * way) for share in (0, 0.5, 1)) >= LEAST_RELIEF:
            break
    altitude = min(40.0, 0.7 * seabed_depth(terrain, start))
    dive = over_terrain(random, terrain, [start, start + 1e3 * way], DURATION, altitude=altitude)
    result, truth = fly("terrain-nav", dive, {"map": grid, "seed": seed})
    track, errors = result["trajectory"], errors_of(result["trajectory"], truth)
    first = track["t"][np.argmax(track["converged"])] if track["converged"].any() else math.inf
    return (
        bool(track["converged"][-1]),
        bool((errors[track["converged"]] > 5).any()),
        first,
        errors[-1],
    )


def converge(pool, scratch, *grids):
    if not grids:
        write_geotiff(scratch / "seabed.tif", make_seabed(np.random.default_rng(0), sparse=False), "")
    for grid in grids or [str(scratch / "seabed.tif")]:
        still, false, first, final = map(np.array, zip(*pool.map(converge_once, [grid] * 50, range(50)), strict=True))
        good = np.isfinite(first) & (final <= 2)
        print(
            f"{Path(grid).name}: {good.sum()} of 50 converge and end within 2 m, {still.sum()} with the flag still set"
        )
        print(f"  {false.sum()} ever claim it over 5 m off; median time to converge {np.median(first):.0f} s")
        print(f"  final error: median {np.median(final):.2f} m, worst {final.max():.2f}")


def active_once(scratch, seed, policy):
    grid = scratch / f"plain-{seed}-{policy}.tif"
    write_geotiff(grid, make_seabed(np.random.default_rng(seed), sparse=True), "")
    graph = leadline.Graph.load("terrain-active-simulated").set({"map": str(grid), "seed": seed})
    if policy == "constant":
        graph.set({"nav.select.clearance": 1e4})  # no leg is safe, so the mission's course stands
    else:
        graph.set({"nav.select.policy": policy})
    result = leadline.replay(graph, (("clock", Tick(n / 2)) for n in range(int(2 * PATIENCE))))
    track = result["trajectory"]
    errors = errors_of(track, result["truth"])
    found = track["converged"] & (errors <= 2)
    return track["t"][np.argmax(found)] if found.any() else PATIENCE, (errors[track["converged"]] > 5).any()


def active(pool, scratch):
    print(f"Seconds to converge within 2 m over 30 plains, counting {PATIENCE:.0f} for never, with 95% intervals:")
    times = {}
    for policy in ("best", "constant", "random"):
        times[policy], false = np.array(list(pool.map(active_once, [scratch] * 30, range(30), [policy] * 30))).T
        saved = "" if policy == "best" else f"; the selector saves {interval(times[policy] - times['best'])}"
        print(
            f"  {policy}: {interval(times[policy])}, {np.sum(times[policy] < PATIENCE)} converged, "
            f"{false.sum():.0f} falsely{saved}"
        )


def slam_once(seed):
    result, truth = fly("terrain-slam", survey(np.random.default_rng(seed), 0.0), {"seed": seed})
    scores = []
    for name in ("smoothed", "trajectory", "dead_reckoning"):
        ours, true = places(result[name]), np.interp(result[name]["t"], truth["t"], places(truth))
        turn, shift = rigid_fit(ours, true)
        scores.append(np.sqrt(np.mean(abs(turn * ours + shift - true) ** 2)))
    return scores


def slam(pool, scratch):
    best, causal, reckoned = np.array(list(pool.map(slam_once, range(10)))).T
    print(f"RMS error after a rigid fit over 10 surveys, m: best particle {interval(best)}, causal {interval(causal)},")
    print(f"  dead reckoning {interval(reckoned)}; the best particle wins {np.sum(best < reckoned)} times")


if __name__ == "__main__":
    os.environ["LEADLINE_THREADS"] = "1"
    with ProcessPoolExecutor() as pool, tempfile.TemporaryDirectory() as scratch:
        {"converge": converge, "active": active, "slam": slam}[sys.argv[1]](pool, Path(scratch), *sys.argv[2:])
