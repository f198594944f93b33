"""SLAM from ranges alone."""

import cmath
import math
from bisect import bisect_left
from collections import deque

import numpy as np

from leadline.navigation import noise
from leadline.navigation.beacons.ranging import RangeNoise
from leadline.navigation.geometry import major_sigma
from leadline.navigation.range_only.layout import Ranges
from leadline.navigation.range_only.solver import AGREES, Solved, solve_all
from leadline.navigation.range_only.window import Window
from leadline.navigation.rows import Rows
from leadline.operators.contract import Operator, Output, optional
from leadline.operators.parameters import param
from leadline.operators.ranging import has_room
from leadline.streams.estimates import UNKNOWN, Candidate, CheckedRange, Pose, RelativeBeacon, TrackPoint, heard_at
from leadline.streams.messages import Depth, Range

MAX_BEACONS = 48
_MOST_LIVE_RANGES = 4000  # in a solve for the map while the run goes on, which bounds its pause
_LONGEST_WAIT = 1000  # ranges between such solves while a beacon is unlocated


class RangeOnlySlam(Operator):
    """Solve for the track and three or more beacons from their ranges alone, with a prior of constant velocity.

    The first beacon by name is at (0, 0), and the second due north of it. The map may be the world's mirror image.
    """

    beacon_depth: float | None = param(
        None, "Depth of the beacons; without it ranges are horizontal, m", minimum=-1e4, maximum=1e5
    )
    window: int = param(40, "Poses in the sliding window, about one for each round of ranges", minimum=10, maximum=1000)
    max_sigma: float = param(5.0, "Converged needs a position this tight, m", above=0)

    pose = Output(Pose, "For each time at which a range came; its heading is the course made good")
    track = Output(TrackPoint, "At the end, from a solve over everything")
    beacons = Output(RelativeBeacon, "At the end, those that are located beyond doubt")
    candidates = Output(Candidate, "At the end, the others")
    ranges = Output(CheckedRange, "At the end, the verdict on each range")

    def start(self) -> None:
        self._names: dict[str, int] = {}
        self._heard, self._trusted, self._noise = Rows(5), Rows(5), RangeNoise()
        self._depths = Rows(2)
        self._recent_depths: deque[tuple[float, float]] = deque(maxlen=2400)
        self._solved: Solved | None = None
        self._window: Window | None = None
        self._gauge: tuple[str, ...] = ()
        self._order: list[str] = []
        self._now = self._written = -math.inf
        self._solve_at, self._frame = 80, 0

    @optional
    def on_depth(self, depth: Depth) -> None:
        if not self._recent_depths or depth.t >= self._recent_depths[-1][0] + 0.25:
            self._recent_depths.append((depth.t, depth.depth))
            self._depths.add((depth.t, depth.depth))

    def _depth_at(self, t: float) -> float:
        recent = self._recent_depths
        return recent[min(bisect_left(recent, (t,)), len(recent) - 1)][1] if recent else 0.0

    def _row(self, message: Range) -> tuple[float, ...]:
        height = 0.0 if self.beacon_depth is None else self.beacon_depth - self._depth_at(message.t)
        return (
            message.t,
            self._names[message.beacon],
            message.range,
            noise.range_sigma(message.sigma, self._noise.typical),
            height,
        )

    def on_range(self, message: Range) -> None:
        if message.beacon not in self._names and not has_room(self, len(self._names), MAX_BEACONS):
            return
        self._names.setdefault(message.beacon, len(self._names))
        self._noise.hear(max(message.range, 1e-3), bool(message.sigma))
        self._heard.add(self._row(message))
        self._now = max(self._now, heard_at(message))

    def on_trusted(self, message: Range) -> None:
        """The same ranges after data_sketch, from which the solve starts"""
        if message.beacon in self._names:
            self._trusted.add(self._row(message))

    def _ranges(self, rows: Rows, last: int, order: list[str]) -> Ranges:
        """In time order, with beacons numbered as in `order`, and without any others."""
        table = rows.table(last)
        t, beacon, *rest = table[np.argsort(table[:, 0], kind="stable")].T.copy()
        numbers = np.array([order.index(name) if name in order else -1 for name in self._names], np.int64)[
            beacon.astype(int)
        ]
        return Ranges(t, numbers, *rest).only(numbers >= 0)

    def _solve(self, last: int) -> tuple[Solved | None, list[str], Ranges]:
        order = sorted(self._names)
        heard, trusted = self._ranges(self._heard, last, order), self._ranges(self._trusted, last, order)
        first, second, third = [order.index(name) for name in self._gauge] or [0, 0, 0]
        gauge, least = (first, second, third) if self._gauge else None, self._noise.least_factor / 2
        return solve_all(heard, trusted.only(trusted.t >= heard.t[0]), len(order), gauge, least), order, heard

    def settle(self) -> None:
        if self._now <= self._written:
            return
        now, self._written = self._now, self._now
        if len(self._heard) >= self._solve_at:
            self._remap()
        if (window := self._window) is None:
            self.pose.emit(Pose(now, 0.0, 0.0, self._depth_at(now), 0.0, UNKNOWN, 0.0, UNKNOWN))
            return
        last = 2 * self.window * len(self._names)
        window.advance(
            now, self._ranges(self._heard, last, self._order), self._ranges(self._trusted, last, self._order)
        )
        (nn, ne), (_, ee) = window.covariance.tolist()
        place, sigma, course = window.position, major_sigma(nn, ne, ee), cmath.phase(window.velocity) % math.tau
        converged = bool(window.agrees and sigma <= self.max_sigma)
        self.pose.emit(
            Pose(
                now,
                place.real,
                place.imag,
                self._depth_at(now),
                course,
                nn,
                ne,
                ee,
                converged,
                math.pi**2 / 3,
                sigma,
                self._frame,
            )
        )

    def _remap(self) -> None:
        solved, order, _ = self._solve(_MOST_LIVE_RANGES)
        count, known = len(self._heard), self._solved.sure.sum() if self._solved else 3
        if (
            solved
            and solved.sure.sum() >= known
            and (count <= _MOST_LIVE_RANGES or solved.sure.sum() > known or not self._solved)
        ):
            gauge = tuple(order[k] for k in solved.gauge)
            self._frame += gauge != self._gauge
            self._solved, self._order, self._gauge, self._window = solved, order, gauge, Window(solved, self.window)
        complete = self._solved is not None and self._solved.sure.sum() == len(order)
        self._solve_at = count + (count // 2 if complete else min(count // 4, _LONGEST_WAIT))

    def finish(self) -> None:
        if not self._names:
            return
        solved, order, heard = self._solve(len(self._heard))
        if solved is None:
            self.count("unused", len(heard.t))
            self.warn("there is no solution: it takes three beacons whose ranges are often heard together")
            return
        residuals = solved.residuals(heard)
        agreeing = abs(residuals) < AGREES * solved.factor * heard.sigma
        self.count("rejected", int((~agreeing).sum()))
        for t, number, distance, residual, agrees in zip(
            *(c.tolist() for c in (*heard[:3], residuals, agreeing)), strict=True
        ):
            if solved.sure[number]:
                self.ranges.emit(CheckedRange(t, order[number], distance, "inlier" if agrees else "outlier", residual))
            else:
                self.ranges.emit(CheckedRange(t, order[number], distance, "unlocated"))
        self._emit_map(
            solved, order, np.bincount(heard.beacon[agreeing], minlength=len(order)).tolist(), float(heard.t[0])
        )
        if solved.doubt:
            self.warn(
                f"the geometry is not determined: {solved.doubt}. It takes a track that turns and spans the field"
            )
            return
        courses = np.angle(np.gradient(solved.track, solved.knots)) % math.tau
        times, depths = self._depths.table().T if self._depths else np.zeros((2, 1))
        depths = depths[np.searchsorted(times, solved.knots).clip(max=len(times) - 1)]
        for row in np.column_stack([solved.knots, solved.track.real, solved.track.imag, depths, courses]).tolist():
            self.track.emit(TrackPoint(*row))
        self.figure("range_noise_factor", solved.factor)
        self.figure("acceleration", solved.acceleration)
        first, second, third = (order[k] for k in solved.gauge)
        self.warn(
            f"handedness is undetermined: {first} is put at (0, 0), {second} due north and {third} to the east, "
            "so the map may be a mirror image"
        )
        if unlocated := [name for name, sure in zip(order, solved.sure, strict=True) if not sure]:
            self.warn(f"not located: {', '.join(unlocated)}")
        if self.beacon_depth is None and self._depths:
            self.warn("ranges were taken as horizontal; set beacon_depth if the beacons are not at the vehicle's depth")

    def _emit_map(self, solved: Solved, order: list[str], agreed: list[int], since: float) -> None:
        for k, name in enumerate(order):
            place, rival, ((nn, ne), (_, ee)) = (
                complex(solved.places[k]),
                complex(solved.rival[k]),
                solved.covariances[k].tolist(),
            )
            if solved.sure[k]:
                self.beacons.emit(RelativeBeacon(self._now, name, place.real, place.imag, nn, ne, ee, since, agreed[k]))
            elif cmath.isfinite(place):
                for rank, one in enumerate(
                    [place, rival] if abs(rival - place) > 0.05 * abs(place) + 1e-3 else [place], 1
                ):
                    self.candidates.emit(Candidate(self._now, name, one.real, one.imag, rank))
