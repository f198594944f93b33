"""The smoother as a node: it keeps the log's measurements, and solves for the whole track at the end."""

import math
from array import array

import numpy as np
from msgspec.structs import replace

from leadline.navigation import noise
from leadline.navigation.arrays import Floats, Mask, Points
from leadline.navigation.beacons.smoothing import RangeFactor, Stay
from leadline.navigation.least_squares import Factor, Solution
from leadline.navigation.robust import Cauchy
from leadline.navigation.smoothing import Steps, Track
from leadline.navigation.starting import Filtered, starting_track
from leadline.operators.beacons import has_room
from leadline.operators.contract import Operator, Output, optional
from leadline.operators.parameters import param
from leadline.streams.estimates import Beacon, CheckedRange, Pose, Step, TrackPoint
from leadline.streams.messages import Fix, Range


class _Rows:
    """A table of floats that grows without a Python object for each."""

    def __init__(self, width: int) -> None:
        self._values, self._width = array("d"), width
        self.add = self._values.extend

    def table(self) -> Floats:
        return np.array(self._values).reshape(-1, self._width)


class Smoother(Operator):
    """The best track and map given the whole log, by robust sparse least squares started from the filter.

    It estimates the calibration of the motion sensors and the ranges, and how noisy each really is.
    """

    beacon_depth: float | None = param(
        None, "Depth of the beacons; without it ranges are horizontal, m", minimum=-1e4, maximum=1e5
    )

    track = Output(TrackPoint, "At the end, one for each step")
    beacons = Output(Beacon, "At the end, the beacons that the filter holds")
    ranges = Output(CheckedRange, "At the end, the verdict on each range")

    def start(self) -> None:
        self._steps, self._poses, self._ranges, self._fixes = _Rows(10), _Rows(7), _Rows(4), _Rows(4)
        self._accepted = _Rows(2)
        self._numbers: dict[str, int] = {}
        self._stays: dict[tuple[str, float], Beacon] = {}
        self._final: dict[str, Beacon] = {}

    @optional
    def on_range(self, message: Range) -> None:
        if message.beacon in self._numbers or has_room(self, len(self._numbers)):
            number = self._numbers.setdefault(message.beacon, len(self._numbers))
            self._ranges.add((message.t, number, message.range, message.sigma or 0.0))

    def on_step(self, step: Step) -> None:
        """From dead_reckoning"""
        self._steps.add(
            (
                step.t,
                step.forward,
                step.starboard,
                step.turn,
                step.sigma,
                step.sigma_turn,
                step.drift,
                step.heading,
                step.compass,
                step.depth,
            )
        )

    def on_pose(self, pose: Pose) -> None:
        """From the filter, as the starting point"""
        self._poses.add((pose.t, pose.north, pose.east, pose.heading, pose.converged, pose.frame, pose.recoveries))

    @optional
    def on_verdicts(self, checked: CheckedRange) -> None:
        """The filter's `ranges`: the solve starts from those that it accepted"""
        if checked.verdict == "inlier":
            self._accepted.add((checked.t, checked.range))

    @optional
    def on_placed(self, beacon: Beacon) -> None:
        """The filter's `placed`, so that the ranges from before a beacon moved still serve"""
        self._stays[beacon.beacon, beacon.since] = beacon

    @optional
    def on_beacons(self, beacon: Beacon) -> None:
        """The filter's map"""
        self._final[beacon.beacon] = self._stays[beacon.beacon, beacon.since] = beacon

    @optional
    def on_fix(self, fix: Fix) -> None:
        if fix.north is None or fix.east is None:
            raise ValueError("this fix has no north and east: put a local_fix node before the smoother")
        self._fixes.add((fix.t, fix.north, fix.east, noise.stated(fix.sigma, noise.FIX_SIGMA)))

    def finish(self) -> None:
        table, poses = self._steps.table(), self._poses.table()
        if len(table) < 2 or not len(poses):
            self._repeat_filter(poses, table)
            return
        t, forward, starboard, turn, sigma, sigma_turn, drift, heading, compass, depth = table.T
        steps = Steps(t, forward + 1j * starboard, turn, sigma, sigma_turn, drift, heading, compass > 0)
        filtered = Filtered(
            poses[:, 0], poses[:, 1] + 1j * poses[:, 2], poses[:, 3], poses[:, 4] > 0, poses[:, 5], poses[:, 6]
        )
        stays = [beacon for beacon in self._stays.values() if beacon.beacon in self._numbers]
        track, places = starting_track(steps, filtered, [(b.t, complex(b.north, b.east)) for b in stays])
        aids: list[Factor] = []
        fixes = self._fixes.table()
        if len(fixes):
            aids.append(track.fixes(*self._usable_fixes(track, fixes)))
        rows = self._ranges.table()
        usable = track.covers(rows[:, 0]) & np.isin(rows[:, 1], [self._numbers[b.beacon] for b in stays])
        factor = None
        if usable.any():
            located = [Stay(self._numbers[b.beacon], b.since, place) for b, place in zip(stays, places, strict=True)]
            factor = RangeFactor(track, self._with_heights(rows[usable], t, depth), located, bool(rows[:, 3].all()))
            factor.trust(np.isin(rows[usable, 0] + 1j * rows[usable, 2], self._accepted.table() @ [1, 1j]))
        solution = self._solve(track, aids, factor)
        if not np.isfinite(solution.x).all() or (factor and factor.share_upheld() < 0.6):
            self.warn(
                "smoothing failed, since dead reckoning and the aids contradict each other; the filter's results stand"
            )
            self._repeat_filter(poses, table)
            return
        for row in np.column_stack(
            [t, track.positions.real, track.positions.imag, depth, track.headings % math.tau]
        ).tolist():
            self.track.emit(TrackPoint(*row))
        self._report_ranges(rows, usable, factor)
        if factor:
            self._report_beacons(track, factor, solution)

    def _repeat_filter(self, poses: Floats, steps: Floats) -> None:
        depths = np.interp(poses[:, 0], steps[:, 0], steps[:, 9]) if len(steps) else np.zeros(len(poses))
        for (t, north, east, heading, *_), depth in zip(poses.tolist(), depths.tolist(), strict=True):
            self.track.emit(TrackPoint(t, north, east, depth, heading))
        for beacon in self._final.values():
            self.beacons.emit(beacon)

    def _usable_fixes(self, track: Track, fixes: Floats) -> tuple[Floats, Points, Floats]:
        """Those within the track; failing that the nearest, since something must give the frame."""
        usable = track.covers(fixes[:, 0])
        if not usable.any():
            usable[np.argmin(abs(fixes[:, 0] - track.steps.t[0]))] = True
        self.count("dropped", int((~usable).sum()))
        t, north, east, sigma = fixes[usable].T
        return t, north + 1j * east, sigma

    def _with_heights(self, rows: Floats, t: Floats, depth: Floats) -> Floats:
        heights = (
            np.zeros(len(rows)) if self.beacon_depth is None else self.beacon_depth - np.interp(rows[:, 0], t, depth)
        )
        guess = noise.range_sigma(None, float(np.median(rows[:, 2])))
        return np.column_stack([rows[:, :3], np.where(rows[:, 3] > 0, np.maximum(rows[:, 3], 1e-6), guess), heights])

    def _solve(self, track: Track, aids: list[Factor], ranges: RangeFactor | None) -> Solution:
        if ranges is None:
            track.solve(aids)
            return track.finish(aids, [])
        aids = [*aids, ranges]
        for scale in (30.0, 3.0):
            ranges.loss = Cauchy(scale)
            track.solve(aids, iterations=10, tolerance=3.0)
        ranges.widen()
        track.solve(aids, iterations=10, tolerance=1.0)
        for _ in range(2):
            ranges.fit_noise()
            track.solve(aids, iterations=10, tolerance=1.0)
        ranges.join_stays()
        track.fit_looseness(aids)
        track.solve(aids, iterations=10, tolerance=1.0)
        ranges.fit_noise()
        self.figure("range_noise_factor", ranges.factor)
        self.figure("motion_noise_factor", track.looseness[0])
        self.figure("turn_noise_factor", track.looseness[1])
        track.solve(aids)
        return track.finish(aids, ranges.blocks)

    def _report_ranges(self, rows: Floats, usable: Mask, factor: RangeFactor | None) -> None:
        names = list(self._numbers)
        verdicts = zip(factor.inliers().tolist(), factor.residuals().tolist(), strict=True) if factor else iter(())
        for (t, number, distance, _), used in zip(rows.tolist(), usable.tolist(), strict=True):
            if used:
                inlier, residual = next(verdicts)
                self.count("rejected", not inlier)
                self.ranges.emit(
                    CheckedRange(t, names[int(number)], distance, "inlier" if inlier else "outlier", residual)
                )
            else:
                self.count("without a beacon or a pose")
                self.ranges.emit(CheckedRange(t, names[int(number)], distance, "unlocated"))

    def _report_beacons(self, track: Track, factor: RangeFactor, solution: Solution) -> None:
        self.figure("range_scale", math.exp(track.x[factor.calibration[0]]))
        self.figure("range_offset", track.x[factor.calibration[1]])
        last = {stay.beacon: block for stay, block in zip(factor.stays, factor.blocks, strict=True)}
        agreeing = factor.columns[factor.inliers(), 4]
        for name, beacon in sorted(self._final.items()):
            if name not in self._numbers:
                continue
            block = last[self._numbers[name]]
            support, at = int((agreeing == block).sum()), block - track.chain
            if support < min(5, beacon.ranges):
                self.warn(f"beacon {name} was left out: the smoothed track does not bear it out")
                continue
            north, east = track.x[block : block + 2].tolist()
            (nn, ne), (_, ee) = solution.border_covariance[at : at + 2, at : at + 2].tolist()
            self.beacons.emit(
                replace(beacon, north=north, east=east, var_north=nn, cov_north_east=ne, var_east=ee, ranges=support)
            )
