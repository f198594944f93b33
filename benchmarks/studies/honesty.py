"""beacon-slam over seeded simulated dives: are beacons ever mirrored, and is the stated uncertainty honest?

python benchmarks/studies/honesty.py [SCENARIO] [DIVES] [FALSE_RANGES]
"""

import sys

import numpy as np
from common import SCRATCH, places, swept, table
from scipy.stats import chi2

from leadline.graphs.registry import bundled_graphs
from leadline.simulation.scenarios import BEACON_DEPTH

SAMPLES = 40


def judge(folder, sigma):
    truth, beacons = table(folder / "truth", "trajectory"), table(folder / "truth", "beacons")
    result = {name: table(folder, name) for name in ("trajectory", "placed", "beacons")}
    true_places = dict(zip(beacons["beacon"], places(beacons), strict=True))

    def true_at(t):
        return np.interp(t, truth["t"], places(truth))

    track = result["trajectory"]
    rows = track[np.searchsorted(track["t"], np.linspace(0.025, 0.99, SAMPLES) * truth["t"][-1])]
    miss, (nn, ne, ee) = (
        places(rows) - true_at(rows["t"]),
        (rows[k] for k in ("var_north", "cov_north_east", "var_east")),
    )
    nees = (ee * miss.real**2 - 2 * ne * miss.real * miss.imag + nn * miss.imag**2) / (nn * ee - ne**2)

    # Every placement counts, also one that the filter took back later. A mirror image is off by much of its range.
    misplaced = 0
    for beacon in result["placed"]:
        row = track[min(np.searchsorted(track["t"], beacon["t"], "right"), len(track) - 1)]
        ours, true = places(beacon) - places(row), true_places[beacon["beacon"]] - true_at(row["t"])
        ours *= np.exp(1j * (np.interp(row["t"], truth["t"], np.unwrap(truth["heading"])) - row["heading"]))
        misplaced += abs(ours - true) > 0.2 * abs(true) + 5 * sigma
    return nees, len(result["beacons"]), len(beacons), misplaced


def study(scenario="lbl", dives=50, false_ranges=0.5):
    graph = SCRATCH / "placing.yaml"
    graph.write_text(bundled_graphs()["beacon-slam"].read_text() + "  placed: filter.placed\n")
    depth, sigma = (None, 0.08) if scenario == "room" else (BEACON_DEPTH, 0.5)
    rows = swept(graph, simulate=scenario, dives=dives, false_ranges=false_ranges, params={"beacon_depth": depth})
    nees, declared, beacons, misplaced = map(np.array, zip(*(judge(row["folder"], sigma) for row in rows), strict=True))
    errors = np.array([row["smoothed_rmse"] for row in rows])
    low, high = chi2.ppf([0.025, 0.975], 2 * dives) / dives
    average = nees.mean(axis=0)
    print(f"{scenario}: {dives} dives, {false_ranges:.0%} false ranges")
    print(f"  beacons declared {declared.sum()} of {beacons.sum()}, ever misplaced {misplaced.sum()}")
    print(f"  position NEES {nees.mean():.2f} (2 is ideal; 95% band for one time {low:.2f} to {high:.2f})")
    print(
        f"  times within the band {np.mean((average >= low) & (average <= high)):.0%}, "
        f"range {average.min():.2f} to {average.max():.2f}"
    )
    print(f"  truth outside the 95% ellipse {np.mean(nees > 5.991):.1%}")
    print(f"  smoothed RMS error after a rigid fit: median {np.median(errors):.3f} m, worst {errors.max():.3f} m")
    return misplaced.sum() == 0 and low <= nees.mean() <= high


if __name__ == "__main__":
    arguments = [kind(word) for kind, word in zip((str, int, float), sys.argv[1:], strict=False)]
    sys.exit(not study(*arguments))
