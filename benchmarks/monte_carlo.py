"""beacon-slam over seeded simulated dives: are beacons ever mirrored, and is the stated uncertainty honest?

python benchmarks/monte_carlo.py [SCENARIO] [DIVES] [FALSE_RANGES]
"""

import sys

import numpy as np
from scipy.stats import chi2

import leadline
from leadline.navigation.geometry import rigid_fit
from leadline.simulation.scenarios import BEACON_DEPTH, SCENARIOS

SAMPLES = 40


def places(table):
    return table["north"] + 1j * table["east"]


def fly(scenario, seed, false_ranges):
    dive = SCENARIOS[scenario](np.random.default_rng(seed), false_ranges)
    events = list(dive.until(dive.duration))
    truth = np.array([(m.t, m.north, m.east, m.heading) for topic, m in events if topic == "truth"])
    graph = leadline.Graph.load("beacon-slam").output("placed", "filter.placed")
    depth = None if scenario == "room" else BEACON_DEPTH
    log = [event for event in events if event[0] not in ("truth", "beacons")]
    result = leadline.replay(graph, log, params={"beacon_depth": depth})

    sigma = next(message.sigma for topic, message in log if topic == "range")

    def true_at(t):
        return np.interp(t, truth[:, 0], truth[:, 1] + 1j * truth[:, 2])

    track = result["trajectory"]
    rows = track[np.searchsorted(track["t"], np.linspace(0.025, 0.99, SAMPLES) * dive.duration)]
    miss, (nn, ne, ee) = (
        places(rows) - true_at(rows["t"]),
        (rows[k] for k in ("var_north", "cov_north_east", "var_east")),
    )
    nees = (ee * miss.real**2 - 2 * ne * miss.real * miss.imag + nn * miss.imag**2) / (nn * ee - ne**2)

    # Every placement counts, also one that the filter took back later. A mirror image is off by much of its range.
    misplaced = 0
    for beacon in result["placed"]:
        row = track[min(np.searchsorted(track["t"], beacon["t"], "right"), len(track) - 1)]
        ours, true = places(beacon) - places(row), dive.beacons[beacon["beacon"]] - true_at(row["t"])
        ours *= np.exp(1j * (np.interp(row["t"], truth[:, 0], np.unwrap(truth[:, 3])) - row["heading"]))
        misplaced += abs(ours - true) > 0.2 * abs(true) + 5 * sigma
    smoothed = result["smoothed"]
    turn, shift = rigid_fit(places(smoothed), true_at(smoothed["t"]))
    error = np.sqrt(np.mean(abs(turn * places(smoothed) + shift - true_at(smoothed["t"])) ** 2))
    return nees, len(result["beacons"]), len(dive.beacons), misplaced, error


def study(scenario="lbl", dives=50, false_ranges=0.5):
    nees, declared, beacons, misplaced, errors = map(
        np.array, zip(*(fly(scenario, s, false_ranges) for s in range(dives)), strict=True)
    )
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
