"""Seeded studies of terrain navigation.

python benchmarks/studies/terrain.py converge [GRID...]    from a descent error of 28 m; by default on made-up seabed
python benchmarks/studies/terrain.py active                chosen, constant and random headings over a plain
python benchmarks/studies/terrain.py slam                  a self-crossing survey against dead reckoning
"""

import cmath
import math
import sys
from pathlib import Path

import numpy as np
from common import SCRATCH, clock, errors_of, interval, saved_log, swept, table

from leadline.formats.grids.grid_file import GridFile, write_geotiff
from leadline.simulation.scenarios import over_terrain
from leadline.simulation.seabed import make_seabed, seabed_depth

DURATION, PATIENCE = 200.0, 400.0
LEAST_RELIEF = 0.5  # m, as the standard deviation about a plane, in a 100 m square at each end and the middle


def relief_at(terrain, place):
    depths = terrain.raster(place - 50 - 50j, place + 50 + 50j, 100).depths
    if np.isnan(depths).any() or depths.min() < 10:
        return 0.0
    plane = np.column_stack([np.ones(depths.size), *np.indices(depths.shape).reshape(2, -1)])
    return np.std(depths.ravel() - plane @ np.linalg.lstsq(plane, depths.ravel())[0])


def dive_over(grid, seed):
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
    return saved_log(f"{Path(grid).stem}-{seed}", dive.until(DURATION))


def converge_once(row):
    track = table(row["folder"], "trajectory")
    errors, converged = (
        errors_of(track, table(Path(row["log"]).with_name("truth"), "trajectory")),
        track["converged"] == 1,
    )
    first = track["t"][np.argmax(converged)] if converged.any() else math.inf
    return converged[-1], (errors[converged] > 5).any(), first, errors[-1]


def converge(*grids):
    if not grids:
        write_geotiff(SCRATCH / "seabed.tif", make_seabed(np.random.default_rng(0), sparse=False), "")
    for grid in grids or [str(SCRATCH / "seabed.tif")]:
        rows = swept("terrain-nav", [dive_over(grid, seed) for seed in range(50)], params={"map": grid}, align=False)
        still, false, first, final = map(np.array, zip(*map(converge_once, rows), strict=True))
        good = np.isfinite(first) & (final <= 2)
        print(
            f"{Path(grid).name}: {good.sum()} of 50 converge and end within 2 m, {still.sum()} with the flag still set"
        )
        print(f"  {false.sum()} ever claim it over 5 m off; median time to converge {np.median(first):.0f} s")
        print(f"  final error: median {np.median(final):.2f} m, worst {final.max():.2f}")


def active_once(folder):
    track = table(folder, "trajectory")
    errors, converged = errors_of(track, table(folder, "truth")), track["converged"] == 1
    found = converged & (errors <= 2)
    return track["t"][np.argmax(found)] if found.any() else PATIENCE, (errors[converged] > 5).any()


def active():
    print(f"Seconds to converge within 2 m over 30 plains, counting {PATIENCE:.0f} for never, with 95% intervals:")
    for seed in range(30):
        write_geotiff(SCRATCH / f"plain-{seed}.tif", make_seabed(np.random.default_rng(seed), sparse=True), "")
    times, log = {}, clock("clock", PATIENCE, 2)
    # With so much clearance no leg is safe, so the mission's course stands.
    for policy, params in (
        ("best", {}),
        ("constant", {"nav.select.clearance": 1e4}),
        ("random", {"nav.select.policy": "random"}),
    ):
        params["map"] = str(SCRATCH / "plain-{seed}.tif")
        rows = swept("terrain-active-simulated", log, vary={"seed": range(30)}, params=params)
        times[policy], false = np.array([active_once(row["folder"]) for row in rows]).T
        saved = "" if policy == "best" else f"; the selector saves {interval(times[policy] - times['best'])}"
        print(
            f"  {policy}: {interval(times[policy])}, {np.sum(times[policy] < PATIENCE)} converged, "
            f"{false.sum():.0f} falsely{saved}"
        )


def slam():
    rows = swept("terrain-slam", simulate="survey", dives=10, params={"seed": "{dive}"})
    best, causal, reckoned = (
        np.array([row[f"{name}_rmse"] for row in rows]) for name in ("smoothed", "trajectory", "dead_reckoning")
    )
    print(f"RMS error after a rigid fit over 10 surveys, m: best particle {interval(best)}, causal {interval(causal)},")
    print(f"  dead reckoning {interval(reckoned)}; the best particle wins {np.sum(best < reckoned)} times")


if __name__ == "__main__":
    {"converge": converge, "active": active, "slam": slam}[sys.argv[1]](*sys.argv[2:])
