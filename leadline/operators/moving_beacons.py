"""Ranges to beacons that move: a boat, a buoy or another vehicle."""

import math
from bisect import bisect_left
from collections import deque

from msgspec.structs import replace

from leadline.navigation.geometry import major_sigma
from leadline.navigation.models import noise
from leadline.operators.contract import Operator, Output, optional, takes_late
from leadline.operators.parameters import param
from leadline.operators.ranging import has_room
from leadline.streams.estimates import Pose, as_reply
from leadline.streams.messages import BeaconFix, Range

_KEPT, _MAX_WAITING = 2000, 10_000  # fixes and ranges of one beacon
_SWERVE = 0.05  # m/s^2 of a beacon's acceleration, which a straight line between two fixes misses


class MovingBeacons(Operator):
    """Give each range to a beacon that reports its place the place that it had then. Other ranges pass unchanged.

    A range waits for the beacon's next fix. For a two-way travel time the place is that in the middle of the flight.
    """

    max_gap: float = param(60.0, "The longest time between two fixes across which a range is used, s", above=0)

    out = Output(Range, "All of them", like="range")
    fixed = Output(Range, "Those of beacons that report no place, for voting", like="range")

    def start(self) -> None:
        self._fixes: dict[str, deque[BeaconFix]] = {}
        self._held: dict[str, deque[Range]] = {}

    @takes_late
    def on_range(self, message: Range) -> None:
        if message.beacon in self._fixes:
            self._held[message.beacon].append(message)
            self._release(message.beacon, message.t)
        else:
            self.out.emit(message)
            self.fixed.emit(message)

    @optional
    @takes_late
    def on_beacon_fix(self, fix: BeaconFix) -> None:
        """From local_fix"""
        if fix.north is None or fix.east is None:
            raise ValueError("a beacon's fix has no north and east: pass it through local_fix")
        if fix.beacon not in self._fixes:
            if not has_room(self, len(self._fixes)):
                return
            self._fixes[fix.beacon], self._held[fix.beacon] = deque(maxlen=_KEPT), deque()
        if (fixes := self._fixes[fix.beacon]) and fix.t <= fixes[-1].t:
            self.count("late")
        else:
            fixes.append(fix)
            self._release(fix.beacon, fix.t)

    def _release(self, name: str, now: float) -> None:
        held, fixes = self._held[name], self._fixes[name]
        while held and (held[0].t <= fixes[-1].t or now - held[0].t > self.max_gap or len(held) > _MAX_WAITING):
            message = held.popleft()
            k = bisect_left(fixes, message.t, key=lambda fix: fix.t)
            if k < len(fixes) and fixes[k].t == message.t:
                self.out.emit(_between(message, fixes[k], fixes[k]))
            elif 0 < k < len(fixes) and fixes[k].t - fixes[k - 1].t <= self.max_gap:
                self.out.emit(_between(message, fixes[k - 1], fixes[k]))
            else:
                self.count("dropped")
                self.warn("ranges to a moving beacon were dropped where it reported no place")

    def finish(self) -> None:
        self.count("dropped", sum(map(len, self._held.values())))


class BeaconFromPose(Operator):
    """Offer one vehicle's track as a beacon that moves, so that another can navigate by the ranges between them.

    Only converged poses pass. Use it one way: two vehicles that each lean on the other would count their errors twice.
    """

    beacon: str = param("leader", "The name that the other vehicle's ranges give it")

    out = Output(BeaconFix, "In degrees where the pose has them, since each vehicle's metres have their own origin")
    ranges = Output(Range, "Without those to this vehicle from before its first fix", like="range")

    def start(self) -> None:
        self._has_reported = False

    def on_pose(self, pose: Pose) -> None:
        if pose.converged:
            self._has_reported = True
            sigma = major_sigma(pose.var_north, pose.cov_north_east, pose.var_east)
            north, east = (pose.north, pose.east) if pose.latitude is None else (None, None)
            place = north, east, pose.latitude, pose.longitude
            self.out.emit(BeaconFix(pose.t, *place, sigma, depth=pose.depth, beacon=self.beacon))
        else:
            self.count("not converged")

    @optional
    @takes_late
    def on_range(self, message: Range) -> None:
        """The other vehicle's, which would take this one for a fixed beacon until it has reported a place"""
        if self._has_reported or message.beacon != self.beacon:
            self.ranges.emit(message)
        else:
            self.count("dropped")

    def finish(self) -> None:
        if not self._has_reported:
            self.warn(f"the track of '{self.beacon}' never converged, so it aided nobody: give that vehicle fixes")


def _between(message: Range, a: BeaconFix, b: BeaconFix) -> Range:
    share = (message.t - a.t) / (b.t - a.t) if b.t > a.t else 0.0

    def blend(first: float | None, second: float | None) -> float | None:
        return None if first is None or second is None else first + share * (second - first)

    stated = max(noise.stated(fix.sigma, noise.FIX_SIGMA) for fix in (a, b))
    return replace(
        as_reply(message),
        beacon_north=blend(a.north, b.north),
        beacon_east=blend(a.east, b.east),
        beacon_depth=blend(a.depth, b.depth),
        beacon_sigma=math.hypot(stated, _SWERVE * (message.t - a.t) * (b.t - message.t) / 2),
    )
