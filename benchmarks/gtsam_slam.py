"""The peer of beacon-slam: iSAM2 as the log goes, then Levenberg-Marquardt, with a Cauchy loss on the ranges.

python benchmarks/gtsam_slam.py LOG OUT.csv [--no-scale]

A beacon starts where its first ranges put it, and iSAM2 is updated once for every 25 ranges, which favours its speed.
GTSAM has no range factor with a scale, and one written in Python would be slow. So the ranges keep its own factor,
and are divided by a scale that the secant method finds between solves.
"""

import csv
import sys
from bisect import bisect_left

import gtsam
import numpy as np
from gtsam import noiseModel
from gtsam.symbol_shorthand import L, X

TO_PLACE, BATCH = 60, 25
SCALE_STEP, SCALE_SETTLED, MOST_SOLVES = 0.01, 1e-3, 10


def rows_of(path):
    with open(path) as file:  # noqa: PTH123
        return list(csv.DictReader(file))


def trilaterate(heard):
    places, ranges = np.array([place for place, _ in heard]), np.array([distance for _, distance in heard])
    rest = ranges**2 - (places**2).sum(axis=1)
    return np.linalg.lstsq(np.column_stack([-2 * places, np.ones(len(places))]), rest, rcond=None)[0][:2]


def with_scale(motion, ranges, values):
    """The least squares solution with the ranges' scale as one more unknown."""
    measured, sigmas = np.array([(factor.measured(), sigma) for factor, sigma in ranges]).T

    def slope(scale):
        """Of the cost by the scale, at the solution."""
        predicted = measured + np.array([factor.unwhitenedError(values)[0] for factor, _ in ranges])
        residuals = (predicted - measured / scale) / sigmas
        return np.sum(residuals / (1 + residuals**2) * measured / sigmas) / scale**2

    before, slope_before, scale = 1.0, slope(1.0), 1 + SCALE_STEP
    for _ in range(MOST_SOLVES):
        graph = gtsam.NonlinearFactorGraph(motion)
        for factor, _ in ranges:
            graph.add(gtsam.RangeFactor2D(*factor.keys(), factor.measured() / scale, factor.noiseModel()))
        values = gtsam.LevenbergMarquardtOptimizer(graph, values).optimize()
        slope_now = slope(scale)
        step = -slope_now * (scale - before) / (slope_now - slope_before)
        if abs(step) < SCALE_SETTLED:
            break
        before, slope_before, scale = scale, slope_now, scale + step
    return values


def main(log, out, *flags):
    odometry, ranges = rows_of(f"{log}/odometry.csv"), rows_of(f"{log}/range.csv")
    times, due = [float(row["t"]) for row in odometry], {}
    for row in ranges:
        due.setdefault(min(bisect_left(times, float(row["t"])) + 1, len(times)), []).append(row)
    solver, values, pose = gtsam.ISAM2(), gtsam.Values(), gtsam.Pose2()
    motion, new, used = gtsam.NonlinearFactorGraph(), gtsam.NonlinearFactorGraph(), []
    new.add(prior := gtsam.PriorFactorPose2(X(0), pose, noiseModel.Isotropic.Sigma(3, 1e-3)))
    motion.add(prior)
    values.insert(X(0), pose)
    numbers, waiting, fresh = {}, {}, 0
    for k, row in enumerate(odometry, 1):
        step = gtsam.Pose2(float(row["forward"]), float(row["starboard"]), float(row["turn"]))
        sigmas = np.array([float(row["sigma"]), float(row["sigma"]), float(row["sigma_turn"])])
        new.add(between := gtsam.BetweenFactorPose2(X(k - 1), X(k), step, noiseModel.Diagonal.Sigmas(sigmas)))
        motion.add(between)
        values.insert(X(k), pose := pose.compose(step))
        for heard in due.get(k, ()):
            key, distance = L(numbers.setdefault(heard["beacon"], len(numbers))), float(heard["range"])
            sigma, held = float(heard["sigma"]), waiting.setdefault(key, [])
            noise = noiseModel.Robust.Create(
                noiseModel.mEstimator.Cauchy.Create(1.0), noiseModel.Isotropic.Sigma(1, sigma)
            )
            held.append((gtsam.RangeFactor2D(X(k), key, distance, noise), sigma, (pose.translation(), distance)))
            if len(held) == TO_PLACE:
                values.insert(key, trilaterate([seen for *_, seen in held]))
            for factor, sigma, _ in held if len(held) == TO_PLACE else held[-1:] if len(held) > TO_PLACE else ():
                new.add(factor)
                used.append((factor, sigma))
                fresh += 1
        if fresh >= BATCH or k == len(odometry):
            solver.update(new, values)
            pose, fresh = solver.calculateEstimatePose2(X(k)), 0
            new, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    best = gtsam.LevenbergMarquardtOptimizer(solver.getFactorsUnsafe(), solver.calculateEstimate()).optimize()
    if "--no-scale" not in flags:
        best = with_scale(motion, used, best)
    track = gtsam.utilities.extractPose2(best)[1:, :2]
    np.savetxt(out, np.column_stack([times, track]), "%.6f", ",", header="t,north,east", comments="")


if __name__ == "__main__":
    main(*sys.argv[1:])
