"""The smoother as a node: it keeps the log's measurements, and solves for the whole track at the end."""

import math

import numpy as np

from leadline.navigation import noise
from leadline.navigation.arrays import Floats
from leadline.navigation.least_squares import Factor, Solution
from leadline.navigation.rows import Rows
from leadline.navigation.smoothing import Steps, Track
from leadline.navigation.starting import Filtered, starting_track
from leadline.operators.contract import Operator, Output, optional
from leadline.operators.parameters import param
from leadline.operators.smoothing.ranges import RangeAid
from leadline.operators.smoothing.walls import WallAid
from leadline.streams.estimates import (
    Beacon,
    CheckedRange,
    Pose,
    Sighting,
    Step,
    TrackPoint,
    Wall,
    convergence_of,
    crs_of,
)
from leadline.streams.messages import Fix, Range


class Smoother(Operator):
    """The best track and map given the whole log, by robust sparse least squares started from the filter.

    It takes ranges, wall sightings and fixes in any mix. It estimates the sensors' calibration, and how noisy each
    really is. Without dead reckoning it repeats the filter's results.
    """

    beacon_depth: float | None = param(
        None, "Depth of the beacons; without it ranges are horizontal, m", minimum=-1e4, maximum=1e5
    )
    speed_scale_sigma: float = param(
        noise.SPEED_SCALE_SIGMA, "Prior error of the scale of the DVL or odometry", above=0, maximum=0.5
    )

    track = Output(TrackPoint, "At the end, one for each step")
    beacons = Output(Beacon, "At the end, the beacons that the filter holds")
    ranges = Output(CheckedRange, "At the end, the verdict on each range")
    walls = Output(Wall, "At the end")

    def start(self) -> None:
        self._steps, self._poses, self._fixes = Rows(11), Rows(7), Rows(4)
        self._ranging, self._sonar = RangeAid(self), WallAid(self)
        self._crs, self._convergence = "", 0.0

    @optional
    def on_range(self, message: Range) -> None:
        self._ranging.add(message)

    def on_step(self, step: Step) -> None:
        """From dead_reckoning"""
        motion = step.forward, step.starboard, step.turn, step.sigma, step.sigma_turn, step.drift
        self._steps.add((step.t, *motion, step.heading, step.compass, step.depth, step.turn_rate))

    def on_pose(self, pose: Pose) -> None:
        """From the filter, as the starting point"""
        self._poses.add((pose.t, pose.north, pose.east, pose.heading, pose.converged, pose.frame, pose.recoveries))
        if pose.latitude is not None:
            self._tie_to_earth(self._crs)

    @optional
    def on_verdicts(self, checked: CheckedRange) -> None:
        """The filter's `ranges`: the solve starts from those that it accepted"""
        if checked.verdict == "inlier":
            self._ranging.accepted.add((checked.t, checked.range))

    @optional
    def on_placed(self, beacon: Beacon) -> None:
        """The filter's `placed`, so that the ranges from before a beacon moved still serve"""
        self._ranging.placed[beacon.beacon, beacon.since] = beacon

    @optional
    def on_beacons(self, beacon: Beacon) -> None:
        """The filter's map"""
        self._ranging.final[beacon.beacon] = self._ranging.placed[beacon.beacon, beacon.since] = beacon

    @optional
    def on_sightings(self, sighting: Sighting) -> None:
        """The filter's lines"""
        self._sonar.add(sighting)

    @optional
    def on_walls(self, wall: Wall) -> None:
        """The filter's map"""
        self._sonar.mapped.append(wall)

    @optional
    def on_fix(self, fix: Fix) -> None:
        if fix.north is None or fix.east is None:
            raise ValueError("this fix has no north and east: put a local_fix node before the smoother")
        if not len(self._fixes):
            self._convergence = convergence_of(fix)
        self._crs = self._crs or crs_of(fix)
        self._fixes.add((fix.t, fix.north, fix.east, noise.stated(fix.sigma, noise.FIX_SIGMA)))

    def finish(self) -> None:
        table, poses = self._steps.table(), self._poses.table()
        if len(table) < 2 or not len(poses):
            self._repeat_filter(poses, table)
            return
        t, forward, starboard, turn, sigma, sigma_turn, drift, heading, compass, depth, rate = table.T
        steps = Steps(
            t, forward + 1j * starboard, turn, sigma, sigma_turn, drift, heading - self._convergence, compass > 0, rate
        )
        filtered = Filtered(poses[:, 0], poses[:, 1] + 1j * poses[:, 2], poses[:, 3], poses[:, 4] > 0, *poses.T[5:])
        landmarks = [(beacon.t, complex(beacon.north, beacon.east)) for beacon in self._ranging.stays()]
        track, places = starting_track(steps, filtered, landmarks, self.speed_scale_sigma)
        below = np.zeros(len(t)) if self.beacon_depth is None else self.beacon_depth - depth
        self._ranging.attach(track, places, lambda times: np.interp(times, t, below))
        self._sonar.attach(track)
        solution, ranges = self._solve(track), self._ranging.factor
        if not np.isfinite(solution.x).all() or (ranges and ranges.share_upheld() < 0.6):
            self.warn("smoothing failed, since dead reckoning and the aids disagree; the filter's results stand")
            self._repeat_filter(poses, table)
            return
        for row in np.column_stack(
            [t, track.positions.real, track.positions.imag, depth, track.headings % math.tau]
        ).tolist():
            self.track.emit(TrackPoint(*row))
        for checked in self._ranging.verdicts():
            self.ranges.emit(checked)
        for beacon in self._ranging.beacons(track, solution):
            self.beacons.emit(beacon)
        for wall in self._sonar.walls(track):
            self.walls.emit(wall)
        for name, value in track.calibration().items():
            self.figure(name, value)

    def _repeat_filter(self, poses: Floats, steps: Floats) -> None:
        depths = np.interp(poses[:, 0], steps[:, 0], steps[:, 9]) if len(steps) else np.zeros(len(poses))
        for (t, north, east, heading, *_), depth in zip(poses.tolist(), depths.tolist(), strict=True):
            self.track.emit(TrackPoint(t, north, east, depth, heading))
        for beacon in self._ranging.final.values():
            self.beacons.emit(beacon)
        for wall in self._sonar.mapped:
            self.walls.emit(wall)

    def _fix_factors(self, track: Track) -> list[Factor]:
        """Of the fixes within the track; failing that of the nearest, since something must give the frame."""
        fixes = self._fixes.table()
        if not len(fixes):
            return []
        usable = track.covers(fixes[:, 0])
        if not usable.any():
            usable[np.argmin(abs(fixes[:, 0] - track.steps.t[0]))] = True
        self.count("dropped", int((~usable).sum()))
        t, north, east, sigma = fixes[usable].T
        return [track.fixes(t, north + 1j * east, sigma)]

    def _solve(self, track: Track) -> Solution:
        ranges, walls = self._ranging.factor, self._sonar.factor
        mapping = [factor for factor in (ranges, walls) if factor]
        aids = [*self._fix_factors(track), *mapping]
        if mapping:
            for scale in (30.0, 3.0):
                for factor in mapping:
                    factor.soften(scale)
                track.solve(aids, iterations=10, tolerance=3.0)
            if ranges:
                ranges.widen()
                track.solve(aids, iterations=10, tolerance=1.0)
            for _ in range(2):
                for factor in mapping:
                    factor.fit_noise()
                track.solve(aids, iterations=10, tolerance=1.0)
            if ranges:
                ranges.join_stays()
            track.fit_looseness(aids)
            track.solve(aids, iterations=10, tolerance=1.0)
            for factor in mapping:
                factor.fit_noise()
            if walls:
                walls.merge_repeats()
        track.solve(aids)
        return track.finish(aids, [factor.carry for factor in mapping])
