"""Ranges on their way to an estimator: from travel times, placed on a track, and sifted without one."""

import math

from msgspec.structs import replace

from leadline.navigation.beacons.range_only.sketch import Sample, Sketcher
from leadline.navigation.beacons.ranging import RangeNoise
from leadline.navigation.models import noise
from leadline.operators.contract import Component, Operator, Output, optional, takes_late
from leadline.operators.history import PoseHistory
from leadline.operators.parameters import param
from leadline.streams.estimates import PlacedRange, Pose, Reply, arm_of
from leadline.streams.messages import Range, Tof

MAX_BEACONS = 256


def has_room(node: Component, known: int, most: int = MAX_BEACONS) -> bool:
    """Whether a node may take on another beacon. A corrupt feed can invent names without end."""
    if known >= most:
        node.count("dropped")
        node.warn(f"more than {most} beacon names; ranges to further ones were dropped")
    return known < most


def depth_of(depths: float | dict[str, float] | None, beacon: str) -> float | None:
    return depths.get(beacon) if isinstance(depths, dict) else depths


class TravelTime(Operator):
    """Turn travel times into slant ranges.

    A two-way time is stamped with the middle of its flight, when the vehicle was half way between pinging and hearing.
    That takes out its motion, to a few millimetres.
    """

    sound_speed: float = param(1500.0, "m/s", minimum=100, maximum=3.1e8)
    turnaround: float | dict[str, float] | None = param(
        None, "The beacons' delay in s, or one for each by name", minimum=0, maximum=100
    )
    one_way: bool = param(False, "The beacons send on a schedule, and `tof` runs from then until it was heard")

    out = Output(Range)

    def check(self) -> None:
        if isinstance(self.turnaround, dict) and not all(0 <= delay <= 100 for delay in self.turnaround.values()):
            raise ValueError("each turnaround must lie from 0 to 100 s")

    def start(self) -> None:
        self._heard = self._impossible = 0

    @optional
    @takes_late
    def on_range(self, message: Range) -> None:
        """Passes unchanged, so that a graph takes either kind"""
        self.out.emit(message)

    @optional
    @takes_late
    def on_tof(self, tof: Tof) -> None:
        delay = self.turnaround.get(tof.beacon) if isinstance(self.turnaround, dict) else self.turnaround or 0.0
        self._heard += 1
        legs = 1 if self.one_way else 2
        if delay is None:
            self.count("dropped")
            self.warn("replies came from a beacon that `turnaround` does not name")
        elif not 0 < (distance := (tof.tof - delay) * self.sound_speed / legs) <= 1e6:
            self.count("rejected")
            self._impossible += 1
        else:
            sigma = tof.sigma * self.sound_speed / legs if tof.sigma else None
            t = tof.t if self.one_way else tof.t - tof.tof / 2
            self.out.emit(Reply(t, tof.beacon, distance, sigma, None, tof.t, *arm_of(tof), self.one_way))

    def finish(self) -> None:
        if self._heard and self.turnaround is None and not self.one_way:
            self.warn(
                "`turnaround` is not set, so it was taken as 0: each ms of it makes every range "
                f"{self.sound_speed / 2000:.2g} m too long"
            )
        if 2 * self._impossible > self._heard:
            self.warn("most travel times gave no possible range: they and `turnaround` are in seconds")


class Placer(Component):
    beacon_depth: float | dict[str, float] | None = param(
        None, "Depth of the beacons, or of each by name, to flatten slant ranges, m", minimum=-1e4, maximum=1e5
    )

    def _place(self, message: Range, poses: PoseHistory | None, typical: float) -> PlacedRange | None:
        """Without `poses`, at the origin. None, and counted, if there is no pose or the range is too short."""
        if isinstance(message, PlacedRange):
            return message
        if (pose := poses.at(message.t, tolerance=1.0) if poses else Pose(message.t, 0.0, 0.0)) is None:
            self.count("dropped")
            return None
        return self._place_at(message, replace(pose, depth=pose.depth + arm_of(message)[2]), typical)

    def _place_at(self, message: Range, pose: Pose, typical: float) -> PlacedRange | None:
        """`pose` is the transducer's."""
        depth = depth_of(self.beacon_depth, message.beacon)
        height = 0.0 if depth is None else depth - pose.depth
        sigma = noise.range_sigma(message.sigma, typical)
        if message.range < abs(height) - 3 * sigma:
            self._reject(message)
            return None
        horizontal = math.sqrt(max(message.range**2 - height**2, 0.0))
        sigma *= (message.range + 1e-9) / max(horizontal, math.sqrt(sigma * abs(height)), 1e-9)
        own = message.t, message.beacon, message.range, message.sigma, message.vehicle
        return PlacedRange(*own, pose.north, pose.east, horizontal, sigma, pose.var_heading, pose.depth)

    def _reject(self, message: Range) -> None:
        self.count("rejected")


class Sifter(Placer):
    """The outputs that let one way of rejecting false ranges stand in for another."""

    inliers = Output(PlacedRange, "Up to a window late")
    outliers = Output(Range)

    def _reject(self, message: Range) -> None:
        super()._reject(message)
        self.outliers.emit(Range(message.t, message.beacon, message.range, message.sigma, message.vehicle))


class DataSketch(Sifter, Operator):
    """Reject false ranges by their smoothness alone. It needs no track, and has the ports of `scgp`.

    A first pass keeps ranges that line up with many of their neighbours, and a second those that lie between such.
    """

    window: int = param(9, "Ranges of one beacon around each that is judged", minimum=5, maximum=101)
    max_wait: float = param(120.0, "The longest that a verdict is held back, s", above=0)
    tolerance: float = param(3.5, "By how many sigmas a range may miss the line", above=0)
    max_speed: float = param(10.0, "The fastest that a range changes, m/s", above=0)

    def start(self) -> None:
        self._sketchers: dict[str, Sketcher[Range]] = {}
        self._poses: PoseHistory | None = None
        self._noise, self._due = RangeNoise(), math.inf

    @takes_late
    def on_range(self, message: Range) -> None:
        if message.beacon not in self._sketchers:
            if not has_room(self, len(self._sketchers)):
                return
            self._sketchers[message.beacon] = Sketcher(self.window, self.tolerance, self.max_speed, self.max_wait)
        self._noise.add(message.range, True)
        sample = Sample(message.t, message.range, noise.range_sigma(message.sigma, self._noise.typical))
        self._sketchers[message.beacon].add(sample, message)
        self._judge(message.t)

    @optional
    def on_pose(self, pose: Pose) -> None:
        """To place the inliers for voting; without it they lie at (0, 0)"""
        self._poses = self._poses or PoseHistory(2 * self.max_wait)
        self.count("late", not self._poses.add(pose))
        if pose.t >= self._due:
            self._judge(pose.t)

    def _judge(self, now: float) -> None:
        for sketcher in self._sketchers.values():
            for message, kept in sketcher.judge(now):
                if not kept:
                    self._reject(message)
                elif placed := self._place(message, self._poses, self._noise.typical):
                    self.inliers.emit(placed)
        self._due = min((sketcher.due for sketcher in self._sketchers.values()), default=math.inf)

    def finish(self) -> None:
        self._judge(math.inf)
