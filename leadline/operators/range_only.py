"""SLAM from ranges alone."""

import cmath
import math
from bisect import bisect_left
from collections import deque

import numpy as np

from leadline.navigation.arrays import Points
from leadline.navigation.beacons.range_only.layout import Ranges
from leadline.navigation.beacons.range_only.solver import AMBIGUOUS, GATE, Solved, solve_all
from leadline.navigation.beacons.range_only.window import Window
from leadline.navigation.beacons.ranging import RangeNoise
from leadline.navigation.estimators.integrity import Integrity
from leadline.navigation.geometry import major_sigma
from leadline.navigation.models import noise
from leadline.navigation.rows import Rows
from leadline.operators.contract import Operator, Output, optional, takes_late
from leadline.operators.parameters import param
from leadline.operators.ranging import has_room
from leadline.streams.estimates import (
    UNKNOWN,
    Candidate,
    CheckedRange,
    Pose,
    RelativeBeacon,
    SmoothedPoint,
    arm_of,
    heard_at,
)
from leadline.streams.messages import Depth, Range

MAX_BEACONS = 48
_MOST_LIVE_RANGES = 4000  # in a solve for the map while the run goes on, which bounds its pause
_LONGEST_WAIT = 1000  # ranges between such solves while a beacon is unlocated
_FIRST_SOLVE = 80  # ranges
_REMEMBERED = 6  # layouts, each solve's best and its rival, from which the next solve starts as well
_DEPTH_SPACING = 0.25  # s between the depths that are kept
_ANY_HEADING = math.pi**2 / 3  # rad^2, the variance of a uniform angle


class RangeOnlySlam(Operator):
    """Solve for the track and three or more beacons from their ranges alone, with a prior of constant velocity.

    The first beacon by name is at (0, 0), and the second due north of it. The map may be the world's mirror image.
    """

    beacon_depth: float | None = param(None, "Of the beacons, m; else ranges are horizontal", minimum=-1e4, maximum=1e5)
    window: int = param(40, "Poses in the sliding window, about one for each round of ranges", minimum=10, maximum=1000)
    max_sigma: float = param(5.0, "Converged needs a position this tight, m", above=0)

    pose = Output(Pose, "For each time at which a range came; its heading is the course made good")
    track = Output(SmoothedPoint, "At the end, from a solve over everything")
    beacons = Output(RelativeBeacon, "At the end, those that are located unambiguously")
    candidates = Output(Candidate, "At the end, the others")
    ranges = Output(CheckedRange, "At the end, the verdict on each range")

    def start(self) -> None:
        self._names: dict[str, int] = {}
        self._arms_down: dict[str, float] = {}
        self._all, self._trusted, self._noise = Rows(Ranges._fields), Rows(Ranges._fields), RangeNoise()
        self._depths, self._integrity = Rows(("t", "depth")), Integrity(self.max_sigma)
        self._recent_depths: deque[tuple[float, float]] = deque(maxlen=2400)
        self._solved: Solved | None = None
        self._window: Window | None = None
        self._gauge: tuple[str, ...] = ()
        self._order: list[str] = []
        self._now = self._written = self._last_depth = -math.inf
        self._solve_at, self._frame, self._recoveries = _FIRST_SOLVE, 0, 0
        self._layouts: deque[dict[str, complex]] = deque(maxlen=_REMEMBERED)
        self._is_disputed = False

    @optional
    @takes_late
    def on_depth(self, depth: Depth) -> None:
        self._last_depth = max(self._last_depth, depth.t)
        if not self._recent_depths or depth.t >= self._recent_depths[-1][0] + _DEPTH_SPACING:
            self._recent_depths.append((depth.t, depth.depth))
            self._depths.add((depth.t, depth.depth))

    def _depth_at(self, t: float) -> float:
        recent = self._recent_depths
        return recent[min(bisect_left(recent, (t,)), len(recent) - 1)][1] if recent else 0.0

    def _row(self, message: Range) -> tuple[float, ...]:
        down = self._arms_down[message.beacon]
        height = 0.0 if self.beacon_depth is None else self.beacon_depth - self._depth_at(message.t) - down
        sigma = noise.range_sigma(message.sigma, self._noise.typical)
        return message.t, self._names[message.beacon], message.range, sigma, height

    @takes_late
    def on_range(self, message: Range) -> None:
        if message.beacon not in self._names and not has_room(self, len(self._names), MAX_BEACONS):
            return
        self._names.setdefault(message.beacon, len(self._names))
        # Kept for the sketch's ranges too, which come back without their arm.
        forward, starboard, self._arms_down[message.beacon] = arm_of(message)
        if forward or starboard:
            self.warn(
                "the forward and starboard parts of the lever arm are not applied, as ranges give no attitude: "
                "north and east are the transducer's"
            )
        self._noise.add(message.range, bool(message.sigma))
        self._all.add(self._row(message))
        self._now = max(self._now, heard_at(message))

    @takes_late
    def on_trusted(self, message: Range) -> None:
        """The same ranges after data_sketch, from which the solve starts"""
        if message.beacon in self._names:
            self._trusted.add(self._row(message))

    def _ranges(self, rows: Rows, last: int, order: list[str]) -> Ranges:
        """In time order, with beacons numbered as in `order`, and without any others."""
        table = rows.table(last)
        t, beacon, *rest = table[np.argsort(table[:, 0], kind="stable")].T.copy()
        numbers = np.array([order.index(name) if name in order else -1 for name in self._names])[beacon.astype(int)]
        return Ranges(t, numbers, *rest).only(numbers >= 0)

    def _solve(self, last: int) -> tuple[Solved | None, list[str], Ranges]:
        order = sorted(self._names)
        ranges, trusted = self._ranges(self._all, last, order), self._ranges(self._trusted, last, order)
        first, second, third = [order.index(name) for name in self._gauge] or [0, 0, 0]
        gauge, least = (first, second, third) if self._gauge else None, self._noise.least / 2
        earlier: list[Points] = [np.array([one.get(name, complex("nan")) for name in order]) for one in self._layouts]
        trusted = trusted.only(trusted.t >= ranges.t.min(initial=math.inf))
        return solve_all(ranges, trusted, len(order), gauge, least, earlier), order, ranges

    def settle(self) -> None:
        if self._now <= self._written:
            return
        now, self._written = self._now, self._now
        if self._window:
            self._advance(self._window, now)
            self._recoveries += self._window.has_jumped
        if len(self._all) >= self._solve_at:
            self._remap(now)
        if (window := self._window) is None:
            self.pose.emit(Pose(now, 0.0, 0.0, self._depth_at(now), 0.0, UNKNOWN, 0.0, UNKNOWN))
            return
        (nn, ne), (_, ee) = window.within_map.tolist()
        sigma = major_sigma(nn, ne, ee)
        (nn, ne), (_, ee) = window.covariance.tolist()
        place, course = window.position, cmath.phase(window.velocity) % math.tau
        estimate = place.real, place.imag, self._depth_at(now), course, nn, ne, ee
        converged = self._integrity.converged([bool(window.agrees)], sigma, modes=2 if self._is_disputed else 1)
        known, velocity = (_ANY_HEADING, sigma, self._frame, self._recoveries), complex(window.velocity)
        self.pose.emit(
            Pose(now, *estimate, converged, *known, velocity_north=velocity.real, velocity_east=velocity.imag)
        )

    def _advance(self, window: Window, now: float) -> None:
        last = 2 * self.window * len(self._names)
        window.advance(now, *(self._ranges(rows, last, self._order) for rows in (self._all, self._trusted)))

    def _remap(self, now: float) -> None:
        solved, order, _ = self._solve(_MOST_LIVE_RANGES)
        count = len(self._all)
        if solved:
            self._layouts.extend(dict(zip(order, one.tolist(), strict=True)) for one in (solved.rival, solved.places))
            if self._replaces(solved, order, is_whole=count <= _MOST_LIVE_RANGES):
                self._adopt(solved, order, now)
        complete = self._solved is not None and self._solved.located.sum() == len(self._names) and not self._is_disputed
        self._solve_at = count + (count // 2 if complete else min(count // 4, _LONGEST_WAIT))

    def _replaces(self, solved: Solved, order: list[str], is_whole: bool) -> bool:
        """Whether a solve is to be the map. One that fails may still put the present map in dispute."""
        if (present := self._solved) is None:
            return not solved.failure
        contradicts = solved.contradicts(present, np.array([order.index(name) for name in self._order]))
        if solved.failure:
            # A part of the log may be a straight leg, which says nothing against the map.
            self._is_disputed |= is_whole and (contradicts or solved.failure == AMBIGUOUS)
            return False
        gained = int(solved.located.sum() - present.located.sum())
        return self._is_disputed or contradicts or gained > 0 or (is_whole and gained == 0)

    def _adopt(self, solved: Solved, order: list[str], now: float) -> None:
        gauge, before, window = tuple(order[k] for k in solved.gauge), self._window, Window(solved, self.window)
        self._solved, self._order, self._window, self._is_disputed = solved, order, window, False
        self._advance(window, now)
        self._frame += before is None or gauge != self._gauge or window.is_apart_from(before)
        self._gauge = gauge

    def finish(self) -> None:
        if not self._names:
            return
        solved, order, ranges = self._solve(len(self._all))
        if solved is None:
            self.count("unused", len(ranges.t))
            self.warn("there is no solution: it takes three beacons whose ranges are often heard together")
            return
        residuals, located = solved.residuals(ranges), solved.located
        inliers = abs(residuals) < GATE * solved.noise_scale * ranges.sigma
        self.count("rejected", int((~inliers).sum()))
        columns = (column.tolist() for column in (ranges.t, ranges.beacon, ranges.range, residuals, inliers))
        for t, number, distance, residual, agrees in zip(*columns, strict=True):
            checked = CheckedRange(t, order[number], distance, "inlier" if agrees else "outlier", residual)
            self.ranges.emit(checked if located[number] else CheckedRange(t, order[number], distance, "unlocated"))
        self._emit_map(solved, order, np.bincount(ranges.beacon[inliers], minlength=len(order)).tolist(), ranges.t[0])
        if why := solved.failure:
            self.warn(f"the geometry is not determined: {why}. It takes a track that turns and spans the field")
            return
        self._emit_track(solved, ranges.t[0])
        self.figure("range_noise_factor", solved.noise_scale)
        self.figure("acceleration", solved.acceleration)
        gauge = "{} is put at (0, 0), {} due north and {} to the east".format(*(order[k] for k in solved.gauge))
        self.warn(f"handedness is undetermined: {gauge}, so the map may be a mirror image")
        if unlocated := [name for name, located in zip(order, solved.located, strict=True) if not located]:
            self.warn(f"not located: {', '.join(unlocated)}")
        if self.beacon_depth is None and self._depths:
            self.warn("ranges were taken as horizontal; set beacon_depth if the beacons are not at the vehicle's depth")

    def _emit_track(self, solved: Solved, first_range: float) -> None:
        """At the knots, and as often from there to the log's two ends."""
        knots, step = solved.knots, float(np.median(np.diff(solved.knots)))
        depth_times, depths = self._depths.table().T if self._depths else np.array([[first_range], [0.0]])
        ends = (min(first_range, depth_times[0]), knots[0]), (knots[-1], max(self._now, self._last_depth, knots[-1]))
        before, after = (np.linspace(a, b, min(math.ceil((b - a) / step), len(knots)) + 1) for a, b in ends)
        times = np.unique(np.concatenate([before, knots, after]))
        places, velocities, covariances = solved.track_at(times)
        courses, depths = np.angle(velocities) % math.tau, np.interp(times, depth_times, depths)
        poses = np.column_stack([times, places.real, places.imag, depths, courses]).tolist()
        for (t, north, east, depth, course), covariance in zip(poses, covariances.tolist(), strict=True):
            self.track.emit(SmoothedPoint(t, north, east, depth, course, None, None, 0.0, 0.0, *covariance))

    def _emit_map(self, solved: Solved, order: list[str], inliers: list[int], since: float) -> None:
        for k, name in enumerate(order):
            place, rival = complex(solved.places[k]), complex(solved.rival[k])
            if solved.located[k]:
                (nn, ne), (_, ee) = solved.covariances[k].tolist()
                estimate = place.real, place.imag, nn, ne, ee
                self.beacons.emit(RelativeBeacon(self._now, name, *estimate, float(since), inliers[k]))
            elif cmath.isfinite(place):
                self.candidates.emit(Candidate(self._now, name, place.real, place.imag, 1))
                if abs(rival - place) > 0.05 * abs(place) + 1e-3:
                    self.candidates.emit(Candidate(self._now, name, rival.real, rival.imag, 2))
