"""Where each range was measured from."""

import math
import statistics
from bisect import bisect_left
from collections import deque

import numpy as np

from leadline.errors import excerpt
from leadline.navigation.arrays import Floats
from leadline.navigation.beacons.ranging import RangeNoise
from leadline.navigation.geometry import rotation
from leadline.operators.contract import Operator, Output, optional, takes_late
from leadline.operators.history import PoseHistory
from leadline.operators.parameters import param
from leadline.operators.ranging import Placer
from leadline.streams.estimates import PlacedRange, Pose, arm_of, heard_at
from leadline.streams.messages import Attitude, Depth, Fix, Range

_MAX_WAITING, _KEPT = 20_000, 30_000  # ranges; readings of attitude and depth
_SHORT_GAP, _USUAL_GAPS = 30.0, 3.0  # fixes are interpolated over this many s, or this many of their usual gaps
_NEAR = 1.0  # s from a flight, within which a fix places it whatever the gap
_STALE = 5.0  # s, after which a boat's roll and heave are unknown


class _Recent:
    """A sensor's last readings, interpolated."""

    def __init__(self) -> None:
        self.rows: deque[tuple[float, Floats]] = deque(maxlen=_KEPT)

    def add(self, t: float, reading: Floats) -> bool:
        """False for a reading older than the last."""
        if in_order := not self.rows or t >= self.rows[-1][0]:
            self.rows.append((t, reading))
        return in_order

    def lags(self, t: float) -> bool:
        return bool(self.rows) and self.rows[-1][0] < t

    def at(self, t: float) -> tuple[Floats, float]:
        """The reading, and the time to the nearest real one."""
        after = bisect_left(self.rows, t, key=lambda row: row[0])
        (t0, a), (t1, b) = self.rows[max(after - 1, 0)], self.rows[min(after, len(self.rows) - 1)]
        return a + (b - a) * (t - t0) / (t1 - t0) if t1 > t0 else b, min(abs(t - t0), abs(t1 - t))


class PlaceRanges(Placer, Operator):
    """Attach to each range the place that it was measured from, by a vehicle's poses or a boat's fixes."""

    vehicle: str | None = param(None, "Take only this vehicle's ranges")
    transducer_depth: float = param(
        0.0, "Under fixes, on top of `depth` and the lever arm, m", minimum=-1e4, maximum=1e5
    )
    lever_arm: tuple[float, float, float] = param(
        (0.0, 0.0, 0.0),
        "From the antenna or the origin to the transducer: forward, starboard, down, m",
        minimum=-1000,
        maximum=1000,
    )

    out = Output(PlacedRange, "Once a later pose or fix has come")

    def start(self) -> None:
        self._poses, self._noise, self._fixed_at = PoseHistory(600.0), RangeNoise(), -math.inf
        self._waiting: deque[Range] = deque()
        self._other, self._turns, self._depths = self.vehicle, _Recent(), _Recent()
        self._gaps: deque[float] = deque(maxlen=9)
        self._outages: deque[tuple[float, float]] = deque(maxlen=64)

    @takes_late
    def on_range(self, message: Range) -> None:
        if self.vehicle is None or (message.vehicle or "").lower() == self.vehicle.lower():
            self._noise.add(message.range, True)
            self._waiting.append(message)
            self._release(False)
        else:
            self.count("of other vehicles")
            self._other = message.vehicle

    @optional
    def on_pose(self, pose: Pose) -> None:
        self.count("late", not self._poses.add(pose))
        self._release(False)

    @optional
    @takes_late
    def on_fix(self, fix: Fix) -> None:
        """From local_fix"""
        if fix.north is None or fix.east is None:
            raise ValueError("a fix has no north and east: pass it through local_fix")
        if fix.t > self._fixed_at > -math.inf:
            gap, usual = fix.t - self._fixed_at, statistics.median_high(self._gaps or [0.0])
            if gap > max(_SHORT_GAP, _USUAL_GAPS * usual):  # the boat may have gone anywhere in between
                self._outages.append((self._fixed_at, fix.t))
            self._gaps.append(gap)
        self._fixed_at = max(self._fixed_at, fix.t)
        self.on_pose(Pose(fix.t, fix.north, fix.east, self.transducer_depth))

    @optional
    @takes_late
    def on_attitude(self, attitude: Attitude) -> None:
        """For the lever arm"""
        self.count("late", not self._turns.add(attitude.t, rotation(attitude.roll, attitude.pitch, attitude.heading)))
        self._release(False)

    @optional
    @takes_late
    def on_depth(self, depth: Depth) -> None:
        """The antenna's, for heave and tide"""
        self.count("late", not self._depths.add(depth.t, np.array([0.0, 0.0, depth.depth])))
        self._release(False)

    def _origins(self, message: Range, ends: tuple[float, float]) -> list[Pose | None]:
        """The vehicle or the antenna at both ends of a flight. An antenna sways, so mid-flight will not do for it."""
        if self._fixed_at == -math.inf:
            return [self._poses.at(message.t, _NEAR)] * 2
        sent, heard = ends
        if any(start + _NEAR < sent and heard < end - _NEAR for start, end in self._outages):
            return [None, None]
        return [self._poses.at(t, heard - sent + _NEAR) for t in ends]

    def _read(self, sensor: _Recent, name: str, t: float) -> Floats:
        reading, age = sensor.at(t)
        if age > _STALE:
            self.warn(f"some pings had no {name} within {_STALE:.0f} s, so their transducer's place is rough")
        return reading

    def _transducer(self, message: Range) -> Pose | None:
        """The mean of its places at sending and at hearing."""
        arm, ends = np.add(self.lever_arm, arm_of(message)), (2 * message.t - heard_at(message), heard_at(message))
        place = np.zeros(3)
        for t, pose in zip(ends, self._origins(message, ends), strict=True):
            if pose is None:
                return None
            place += pose.north, pose.east, pose.depth
            if self._depths.rows:
                place += self._read(self._depths, "depth", t)
            if arm.any() and self._turns.rows:
                place += self._read(self._turns, "attitude", t) @ arm
            elif arm.any():
                place += rotation(0.0, 0.0, pose.heading) @ arm
                if self._fixed_at > -math.inf:
                    self.warn("there is a lever arm but no attitude, so the boat was taken as level and pointing north")
            var_heading = pose.var_heading
        north, east, depth = (place / 2).tolist()
        return Pose(message.t, north, east, depth, var_heading=var_heading)

    def _is_ready(self, message: Range) -> bool:
        """Whether all that places it has come. A sensor that has stopped holds it back only briefly."""
        heard = heard_at(message)
        if self._turns.lags(heard) or self._depths.lags(heard):
            return self._poses.reaches(heard + _STALE)
        return self._poses.reaches(heard if self._fixed_at > -math.inf else message.t)

    def _release(self, ending: bool) -> None:
        waiting = self._waiting
        while waiting and (ending or self._is_ready(waiting[0]) or len(waiting) > _MAX_WAITING):
            message = waiting.popleft()
            if isinstance(message, PlacedRange):
                self.out.emit(message)
            elif (pose := self._transducer(message)) is None:
                self.count("dropped")
                if self._fixed_at > -math.inf:
                    self.warn("pings before the first fix, after the last or in an outage of the fixes were dropped")
            elif placed := self._place_at(message, pose, self._noise.typical):
                self.out.emit(placed)

    def finish(self) -> None:
        self._release(True)
        if not self._noise.typical and self._other != self.vehicle:
            self.warn(
                f"no range has {excerpt(self.vehicle)} in its column `vehicle`; one has {excerpt(self._other or '')}"
            )
