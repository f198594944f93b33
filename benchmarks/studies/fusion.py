"""fused-nav with all aids and with each alone, over ten seeded voyages."""

import numpy as np
from common import SCRATCH, interval, swept

import leadline
from leadline.simulation.scenarios import BEACON_DEPTH

AIDS = {
    "GPS": [],
    "walls": ["sonar"],
    "beacons": ["range"],
    "seabed": ["multibeam"],
    "all": ["sonar", "range", "multibeam"],
}

if __name__ == "__main__":
    dives, scores = [SCRATCH / str(seed) for seed in range(10)], {}
    for seed, dive in enumerate(dives):
        leadline.simulate("voyage", dive, seed=seed)
    for name, aids in AIDS.items():
        for dive in dives:
            (dive / name).mkdir()
            for topic in ("attitude", "depth", "dvl", "fix", *aids):
                (dive / name / f"{topic}.csv").hardlink_to(dive / "log" / f"{topic}.csv")
        params = {"beacon_depth": BEACON_DEPTH, "map": "{log}/../truth/seabed.tif"}
        rows = swept("fused-nav", [dive / name for dive in dives], params=params, align=False)
        keys = "trajectory_rmse", "smoothed_rmse", "trajectory_outside_95"
        causal, smoothed, outside = scores[name] = np.array([[row[key] for row in rows] for key in keys])
        print(
            f"{name}: causal {interval(causal)} m, smoothed {interval(smoothed)} m, {outside.mean():.0%} "
            "outside the 95% ellipse"
        )
    wins = scores.pop("all")[:2] < np.min(list(scores.values()), axis=0)[:2]
    print(f"All together beat the best single aid in {wins[0].sum()} voyages causally, and in {wins[1].sum()} smoothed")
