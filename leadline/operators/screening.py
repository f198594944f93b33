"""Refusing, counting and naming what no working sensor sends. Every node that takes a sensor screens it alike."""

import math
from collections.abc import Sequence

from leadline.navigation.models import noise
from leadline.navigation.models.guards import FreezeGuard, SpeedGuard
from leadline.operators.contract import Component
from leadline.streams.messages import Dvl, Message, Odometry

LONGEST_STEADY_HEADING = 120.0  # s
FROZEN_COMPASS = "the compass froze: it repeated one heading, which was not used until it changed"
MANY_OUTLIERS, _LEAST_OUTLIERS = 0.05, 5  # of the rows, and rows
_MANY_COPIES, _LEAST_COPIES = 0.01, 5
_LEAP = 3.0  # times the row before
_MOST_AT_ONCE = 64  # messages of one stamp that are compared


class Screen:
    """For one input port."""

    def __init__(self, node: Component, port: str, longest_steady: float = math.inf) -> None:
        self._node, self.port, self._longest_steady = node, port, longest_steady
        self._stamp, self._stamped = math.nan, list[Message]()
        self._stride = 0.0
        self._freezes: dict[str, FreezeGuard] = {}
        self.speeds = {"bottom": SpeedGuard(), "water": SpeedGuard()}
        self.rows = self.impossible = self._copies = self._misfits = 0

    def is_copy(self, message: Message) -> bool:
        """Whether the very same message, stamp and all, has come before."""
        if message.t != self._stamp:
            self._stamp, self._stamped = message.t, [message]
        elif not any(_are_equal(message, other) for other in self._stamped):
            self._stamped = [*self._stamped[-_MOST_AT_ONCE:], message]
        else:
            self._copies += 1
            self._node.count("copies")
            self._node.count("rejected")
            is_many = self._copies >= max(_LEAST_COPIES, _MANY_COPIES * self.rows)
            text = f"{self._copies} rows were exact copies of the row before them, and were left out."
            self._node.diagnose("duplicates", self.port, self._copies, text if is_many else "")
            return True
        self.rows += 1
        return False

    def is_frozen(self, t: float, reading: Sequence[float], source: str = "", has_moved: bool | None = None) -> bool:
        if (guard := self._freezes.get(source)) is None:
            guard = self._freezes[source] = FreezeGuard(self._longest_steady)
        if not guard.is_frozen(t, reading, has_moved):
            return False
        self._node.count("frozen")
        self._node.count("rejected")
        if rows := sum(one.frozen for one in self._freezes.values()):
            text = f"It froze: {rows} rows only repeated an earlier reading, and were not used."
            self._node.diagnose("frozen", self.port, rows, text)
        return True

    def allows(self, dvl: Dvl) -> bool:
        """Whether a row holds a velocity."""
        velocity = dvl.forward, dvl.starboard, dvl.down
        if not dvl.valid:
            self.rows -= 1
            self._node.count("rejected")
        elif not self.speeds[dvl.reference].allows(dvl.t, velocity):
            self._node.count("rejected")
            self._node.warn("the DVL gave an impossible velocity and called it valid; the last good one was held")
            self.impossible += 1
            self.judge_outliers()
        else:
            return not self.is_frozen(dvl.t, velocity, dvl.reference)
        return False

    def allows_odometry(self, row: Odometry, last: float | None) -> bool:
        """`last` is the time of the row before. No row goes further than a vehicle can, unless all do."""
        if self.is_copy(row):
            return False
        distance = math.hypot(row.forward, row.starboard)
        if last is None or distance <= max(noise.TOP_SPEED * max(row.t - last, 1.0), _LEAP * self._stride):
            self._stride = distance
            return True
        self._node.count("rejected")
        self._node.warn("a row of odometry gave an impossible distance, which was not used")
        return False

    def judge_outliers(self, misfits: int | None = None) -> None:
        """`misfits` are the rows that passed here and that an estimator then refused."""
        self._misfits = self._misfits if misfits is None else misfits
        refused = self.impossible + self._misfits
        what = "were impossible, though marked valid" if self.impossible > self._misfits else "fit no other sensor"
        share = refused / max(self.rows, 1)
        is_many = share > MANY_OUTLIERS and refused >= _LEAST_OUTLIERS
        text = f"{share:.0%} of its rows {what}, and were refused."
        self._node.diagnose("outliers", self.port, share, text if is_many else "")


def _are_equal(a: Message, b: Message) -> bool:
    try:
        return a == b
    except ValueError:  # arrays
        return False
