"""The peer of beacon-slam: iSAM2 as the log goes, then Levenberg-Marquardt, with a Cauchy loss on the ranges.

python benchmarks/gtsam_slam.py LOG OUT.csv

A beacon starts where its first ranges put it, and iSAM2 is updated once for every 25 ranges, which favours its speed.
"""

import csv
import sys
from bisect import bisect_left

import gtsam
import numpy as np
from gtsam import noiseModel
from gtsam.symbol_shorthand import L, X

TO_PLACE, BATCH = 60, 25


def rows_of(path):
    with open(path) as file:  # noqa: PTH123
        return list(csv.DictReader(file))


def trilaterate(heard):
    places, ranges = np.array([place for place, _ in heard]), np.array([distance for _, distance in heard])
    rest = ranges**2 - (places**2).sum(axis=1)
    return np.linalg.lstsq(np.column_stack([-2 * places, np.ones(len(places))]), rest, rcond=None)[0][:2]


def main(log, out):
    odometry, ranges = rows_of(f"{log}/odometry.csv"), rows_of(f"{log}/range.csv")
    times, due = [float(row["t"]) for row in odometry], {}
    for row in ranges:
        due.setdefault(min(bisect_left(times, float(row["t"])) + 1, len(times)), []).append(row)
    solver, whole, new, values, pose = (
        gtsam.ISAM2(),
        gtsam.NonlinearFactorGraph(),
        gtsam.NonlinearFactorGraph(),
        gtsam.Values(),
        gtsam.Pose2(),
    )
    new.add(gtsam.PriorFactorPose2(X(0), pose, noiseModel.Isotropic.Sigma(3, 1e-3)))
    values.insert(X(0), pose)
    numbers, waiting, fresh = {}, {}, 0
    for k, row in enumerate(odometry, 1):
        step = gtsam.Pose2(float(row["forward"]), float(row["starboard"]), float(row["turn"]))
        sigmas = np.array([float(row["sigma"]), float(row["sigma"]), float(row["sigma_turn"])])
        new.add(gtsam.BetweenFactorPose2(X(k - 1), X(k), step, noiseModel.Diagonal.Sigmas(sigmas)))
        values.insert(X(k), pose := pose.compose(step))
        for heard in due.get(k, ()):
            key, distance = L(numbers.setdefault(heard["beacon"], len(numbers))), float(heard["range"])
            noise = noiseModel.Robust.Create(
                noiseModel.mEstimator.Cauchy.Create(1.0), noiseModel.Isotropic.Sigma(1, float(heard["sigma"]))
            )
            held = waiting.setdefault(key, [])
            held.append((gtsam.RangeFactor2D(X(k), key, distance, noise), (pose.translation(), distance)))
            if len(held) == TO_PLACE:
                values.insert(key, trilaterate([seen for _, seen in held]))
            for factor, _ in held if len(held) == TO_PLACE else held[-1:] if len(held) > TO_PLACE else ():
                new.add(factor)
                fresh += 1
        if fresh >= BATCH or k == len(odometry):
            solver.update(new, values)
            whole.push_back(new)
            pose, new, values, fresh = (
                solver.calculateEstimatePose2(X(k)),
                gtsam.NonlinearFactorGraph(),
                gtsam.Values(),
                0,
            )
    best = gtsam.LevenbergMarquardtOptimizer(whole, solver.calculateEstimate()).optimize()
    track = gtsam.utilities.extractPose2(best)[1:, :2]
    np.savetxt(out, np.column_stack([times, track]), "%.6f", ",", header="t,north,east", comments="")


if __name__ == "__main__":
    main(*sys.argv[1:])
