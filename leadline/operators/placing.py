"""Where each range was measured from."""

import math
from bisect import bisect_left
from collections import deque

import numpy as np

from leadline.errors import excerpt
from leadline.navigation.arrays import Floats
from leadline.navigation.beacons.ranging import RangeNoise
from leadline.navigation.geometry import rotation
from leadline.operators.contract import Operator, Output, optional
from leadline.operators.history import PoseHistory
from leadline.operators.parameters import param
from leadline.operators.ranging import Placer
from leadline.streams.estimates import PlacedRange, Pose, arm_of, heard_at
from leadline.streams.messages import Attitude, Depth, Fix, Range

_MAX_WAITING, _KEPT = 20_000, 4000  # ranges; readings of attitude and depth
_LONGEST_FIX_GAP = 30.0  # s


class _Recent:
    """A sensor's last readings, interpolated."""

    def __init__(self) -> None:
        self.rows: deque[tuple[float, Floats]] = deque(maxlen=_KEPT)

    def at(self, t: float) -> Floats:
        after = bisect_left(self.rows, t, key=lambda row: row[0])
        (t0, a), (t1, b) = self.rows[max(after - 1, 0)], self.rows[min(after, len(self.rows) - 1)]
        return a + (b - a) * (t - t0) / (t1 - t0) if t1 > t0 else b


class PlaceRanges(Placer, Operator):
    """Attach to each range the place that it was measured from, by a vehicle's poses or a boat's fixes."""

    vehicle: str | None = param(None, "Take only this vehicle's ranges")
    transducer_depth: float = param(0.0, "Under fixes, m", minimum=-1e4, maximum=1e5)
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
    def on_fix(self, fix: Fix) -> None:
        """From local_fix"""
        if fix.north is None or fix.east is None:
            raise ValueError("a fix has no north and east: pass it through local_fix")
        if fix.t - self._fixed_at > _LONGEST_FIX_GAP:  # the boat may have gone anywhere in between
            self._release(True)
        self._fixed_at = fix.t
        self.on_pose(Pose(fix.t, fix.north, fix.east, self.transducer_depth))

    @optional
    def on_attitude(self, attitude: Attitude) -> None:
        """For the lever arm"""
        self._turns.rows.append((attitude.t, rotation(attitude.roll, attitude.pitch, attitude.heading)))

    @optional
    def on_depth(self, depth: Depth) -> None:
        """The antenna's, for heave and tide"""
        self._depths.rows.append((depth.t, np.array([0.0, 0.0, depth.depth])))

    def _transducer(self, message: Range) -> Pose | None:
        """The mean of its places at sending and at hearing."""
        arm, heard = np.add(self.lever_arm, arm_of(message)), heard_at(message)
        if (pose := self._poses.at(message.t, tolerance=1.0)) is None:
            return None
        if arm[:2].any() and not self._turns.rows and self._fixed_at > -math.inf:
            self.warn("there is a lever arm but no attitude, so the boat was taken as level and pointing north")
        shift = np.zeros(3)
        for t in (2 * message.t - heard, heard):
            shift += (self._turns.at(t) if self._turns.rows else rotation(0.0, 0.0, pose.heading)) @ arm / 2
            shift += self._depths.at(t) / 2 if self._depths.rows else 0.0
        north, east, down = shift.tolist()
        return Pose(pose.t, pose.north + north, pose.east + east, pose.depth + down, var_heading=pose.var_heading)

    def _release(self, ending: bool) -> None:
        waiting = self._waiting
        while waiting and (ending or self._poses.reaches(waiting[0].t) or len(waiting) > _MAX_WAITING):
            message = waiting.popleft()
            if isinstance(message, PlacedRange):
                self.out.emit(message)
            elif (pose := self._transducer(message)) is None:
                self.count("dropped")
            elif placed := self._place_at(message, pose, self._noise.typical):
                self.out.emit(placed)

    def finish(self) -> None:
        self._release(True)
        if not self._noise.typical and self._other != self.vehicle:
            self.warn(
                f"no range has {excerpt(self.vehicle)} in its column `vehicle`; one has {excerpt(self._other or '')}"
            )
