"""Smoothing with covariances, against GTSAM's Levenberg-Marquardt and marginals on the same factors.

The factors are a pose for each row of odometry, and ranges under a Cauchy loss. Both solvers start from the filter's
track. So that GTSAM's own factor types serve, each range is moved to its nearest pose and divided by the range scale.
"""

import tempfile
from dataclasses import replace
from pathlib import Path
from unittest import mock

import gtsam
import numpy as np
from gtsam import noiseModel
from gtsam.symbol_shorthand import L, X
from timing import best_times, log_of, ratio

import leadline
from leadline.messages import Odometry, Range
from leadline.navigation.estimators.smoother import Smoother
from leadline.navigation.models import motion
from leadline.navigation.models.vehicle import EAST, HEADING, NORTH
from leadline.operators.ekf.motion import OdometryMotion

TOLERANCE = 0.02  # nats by which a step must lower the cost


def at_poses(log, scale):
    events = []
    leadline.read_log(log, {"odometry": Odometry, "range": Range}).subscribe(events.append)
    times = np.array([message.t for topic, message in events if topic == "odometry"])
    for n, (topic, one) in enumerate(events):
        if topic == "range":
            events[n] = (
                topic,
                Range(times[abs(times - one.t).argmin()].item(), one.beacon, one.range / scale, one.sigma),
            )
    return sorted(events, key=lambda event: (event[1].t, event[0]))


def problem(events):
    """The graph's smoother and its first guess, before it has solved anything, with all calibrations held at zero."""
    found = []

    def keep(smoother, *arguments, anneal=Smoother.anneal, **options):
        found.append((smoother, smoother.x.copy()))
        anneal(smoother, *arguments, **options)

    every_row = replace(motion.ODOMETRY, knot_spacing=1e-6)
    with mock.patch.object(Smoother, "anneal", keep), mock.patch.object(OdometryMotion, "motion_model", every_row):
        leadline.replay("beacon-slam", events, params={"filter.learn_noise": False})
    smoother, start = found[0]
    start[list(smoother.constants.values())] = 0.0
    smoother.held, smoother._floats = dict.fromkeys(smoother.constants, 0.0), False
    (ranges,) = smoother.sensors
    ranges.independence = 1.0
    smoother._pulls.clear()
    ranges.trust(ranges.usable, 1.0)
    return smoother, start


def as_gtsam(smoother, start):
    (steps,), (ranges,) = smoother.track.stretches, smoother.sensors
    graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    for k, pose in enumerate(start[smoother.track.columns[: steps.ends[-1] + 1, [NORTH, EAST, HEADING]]]):
        values.insert(X(k), gtsam.Pose2(*pose))
    graph.add(gtsam.PriorFactorPose2(X(0), values.atPose2(X(0)), noiseModel.Isotropic.Sigma(3, 1e-5)))
    for k, step in zip(steps.ends.tolist(), steps.steps, strict=True):
        noise = noiseModel.Diagonal.Sigmas(step[[motion.NOISE, motion.NOISE, motion.TURN_NOISE]])
        graph.add(
            gtsam.BetweenFactorPose2(
                X(k - 1), X(k), gtsam.Pose2(*step[[motion.AHEAD, motion.ABEAM, motion.TURN]]), noise
            )
        )
    for row in np.flatnonzero(ranges.usable):
        k, north = (
            int(steps.ends[np.searchsorted(smoother.track.t[steps.ends], ranges.t[row])]),
            int(ranges.landmarks[row, 0]),
        )
        if not values.exists(L(north)):
            values.insert(L(north), start[ranges.landmarks[row, :2]])
        sigma = noiseModel.Isotropic.Sigma(1, ranges.noise.factor * ranges.stated[row])
        loss = noiseModel.Robust.Create(noiseModel.mEstimator.Cauchy.Create(1.0), sigma)
        graph.add(gtsam.RangeFactor2D(X(k), L(north), ranges.readings[row, 0], loss))
    return graph, values


def rows():
    with tempfile.TemporaryDirectory() as name:
        log, name = log_of("slam-plaza1", "room", Path(name))
        runs = [leadline.replay("beacon-slam", log).summary for _ in range(5)]
        scale = next(one["value"] for one in runs[0]["calibrations"] if one["name"] == "range_scale")
        smoother, start = problem(at_poses(log, scale))
    graph, values = as_gtsam(smoother, start)
    north, east = smoother.track.columns[: smoother.track.stretches[0].ends[-1] + 1, [NORTH, EAST]].T
    found = {}

    def ours():
        smoother.x = start.copy()
        posterior = smoother.solve(100, TOLERANCE).posterior
        nn, _, ee = (posterior.covariances(a, b) for a, b in ((north, north), (north, east), (east, east)))
        found["ours"] = np.column_stack([smoother.x[north], smoother.x[east]]), nn + ee

    def theirs():
        settings = gtsam.LevenbergMarquardtParams()
        settings.setAbsoluteErrorTol(TOLERANCE)
        settings.setRelativeErrorTol(0.0)
        best = gtsam.LevenbergMarquardtOptimizer(graph, values, settings).optimize()
        marginals = gtsam.Marginals(graph, best)
        covariances = np.array([marginals.marginalCovariance(X(k)) for k in range(len(north))])
        found["theirs"] = gtsam.utilities.extractPose2(best)[:, :2], covariances[:, 0, 0] + covariances[:, 1, 1]

    own, peer = best_times(ours, theirs, rounds=5)
    (places, variances), (peer_places, peer_variances) = found["ours"], found["theirs"]
    apart, unlike = abs(places - peer_places).max(), np.median(abs(np.log(variances / peer_variances)))
    assert apart < 0.1 and unlike < 0.02, (apart, unlike)
    detail = f"{own:.2f} against {peer:.2f} s; the tracks lie within {100 * apart:.1f} cm"
    work = f"Smoothing {name} with covariances: {len(north):,} poses"
    yield ratio(work, "GTSAM's Levenberg-Marquardt and marginals, on the same factors", peer / own, detail)
    closing = min(run["timings"]["finish"] for run in runs)
    work = "The closing solve of `beacon-slam`, which also calibrates, learns the noise and writes its rows"
    yield ratio(work, "The same", peer / closing, f"{closing:.2f} s")
