"""Which of a fleet's ranges belong to which vehicle."""

from leadline.errors import excerpt
from leadline.operators.contract import Operator, Output, optional, takes_late
from leadline.streams.estimates import Pose
from leadline.streams.messages import Range


class FleetRanges(Operator):
    """Sort ranges by their `vehicle`, from a to d in either case, and leave out those from one vehicle to another.

    A beacon is a vehicle if it is spelt just as that vehicle is, unless some vehicle ranges to its own name.
    """

    a = Output(Range, "Its ranges to fixed beacons", like="range")
    b = Output(Range, like="range")
    c = Output(Range, like="range")
    d = Output(Range, like="range")
    others = Output(Range, "Those of vehicles with any other name, or none", like="range")

    def start(self) -> None:
        self._ports = {"a": self.a, "b": self.b, "c": self.c, "d": self.d}
        self._spellings: dict[str, str] = {}
        self._tracked: set[str] = set()
        self._names_are_shared = self._has_others = False

    @takes_late
    def on_range(self, message: Range) -> None:
        name = message.vehicle or ""
        if name.lower() not in self._ports:
            self._has_others = True
            self.count("of other vehicles")
            self.warn(f"ranges with {excerpt(name)} in their column `vehicle` were set aside: name the vehicles a to d")
            self.others.emit(message)
            return
        self._spellings[name.lower()] = name
        self._names_are_shared |= message.beacon == name
        if self._is_vehicle(message.beacon):
            self.on_between(message)
        else:
            self._ports[name.lower()].emit(message)

    def _is_vehicle(self, beacon: str) -> bool:
        is_named = beacon in self._spellings.values() or beacon in self._tracked - self._spellings.keys()
        return is_named and not self._names_are_shared

    @optional
    @takes_late
    def on_between(self, message: Range) -> None:
        """Ranges that are known to run between vehicles, to be counted"""
        self.count("between vehicles")
        self.warn("ranges between vehicles locate no beacon, and were not used; beacon_from_pose navigates by them")

    @optional
    def on_pose_a(self, pose: Pose) -> None:
        """Shows that the vehicle takes part"""
        self._tracked.add("a")

    @optional
    def on_pose_b(self, pose: Pose) -> None:
        self._tracked.add("b")

    @optional
    def on_pose_c(self, pose: Pose) -> None:
        self._tracked.add("c")

    @optional
    def on_pose_d(self, pose: Pose) -> None:
        self._tracked.add("d")

    def finish(self) -> None:
        for name in sorted(self._spellings.keys() - self._tracked):
            self.warn(f"vehicle {name} has ranges but no track, so it was not used: give pose_{name} or its odometry")
        for name in () if self._has_others else sorted(self._tracked - self._spellings.keys()):
            self.warn(f"vehicle {name} was not used: no range has '{name}' in its column `vehicle`")
