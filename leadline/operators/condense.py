"""Bringing a fast AHRS and depth sensor down to the rate at which a filter gains from them."""

import math
from math import remainder, tau

from leadline.navigation.geometry import wrap
from leadline.operators.contract import Operator, Output, optional, takes_late
from leadline.operators.parameters import param
from leadline.streams.messages import Attitude, Depth, Dvl, Odometry

_FAST_ATTITUDE, _FAST_DEPTH = 1 / 15, 1 / 7  # s between messages; slower sensors pass unchanged
_SHORTEST = 0.4  # of the interval: the least time between two outputs
_WILD = 0.1  # rad between the mean heading and the newest
_STEADY = 2.0  # s after which a reading that only repeats itself passes, so that a frozen sensor's rows are counted


class Condense(Operator):
    """Pass on one attitude and one depth with each DVL or odometry row, in place of all those since the last.

    It acts on attitudes faster than 15 Hz and depths faster than 7 Hz. Heading and turn rate are averaged and
    carried forward to the output's time; the other fields are the newest. Copies, late messages and a frozen
    sensor's rows pass unchanged, for later nodes to judge.
    """

    interval: float = param(0.25, "The longest time between two outputs, s; 0 passes everything", minimum=0, maximum=2)

    attitude_out = Output(Attitude)
    depth_out = Output(Depth)

    def start(self) -> None:
        self._attitude, self._depth = Attitude(-math.inf, math.nan), Depth(-math.inf, math.nan)
        self._begin_attitudes(-math.inf, 0.0, (-math.inf, 0.0))
        self._depths = 0
        self._depth_at = self._turned_at = self._sank_at = -math.inf
        self._mean_rate: float | None = None

    @optional
    @takes_late
    def on_attitude(self, attitude: Attitude) -> None:
        t, last = attitude.t, self._attitude
        if attitude.heading != last.heading or attitude.roll != last.roll or attitude.turn_rate != last.turn_rate:
            self._turned_at = t
        if not 0 < t - last.t < _FAST_ATTITUDE or t - self._turned_at > _STEADY:
            self._flush_attitude(last.t)
            if t >= last.t:
                self._attitude, self._mean_rate = attitude, None
                self._begin_attitudes(t, attitude.heading, (t, attitude.heading))
            self.attitude_out.emit(attitude)
            return
        self._attitude = attitude
        self._attitudes += 1
        self._ages += t - self._attitude_at
        self._swings += remainder(attitude.heading - self._reference, tau)
        if attitude.turn_rate is not None:
            self._rates += attitude.turn_rate
            self._rate_count += 1
        if t - self._attitude_at >= self.interval:
            self._flush_attitude(t)

    @optional
    @takes_late
    def on_depth(self, depth: Depth) -> None:
        t, last = depth.t, self._depth
        if depth.depth != last.depth:
            self._sank_at = t
        if not 0 < t - last.t < _FAST_DEPTH or t - self._sank_at > _STEADY:
            self._flush_depth()
            if t >= last.t:
                self._depth, self._depth_at = depth, t
            self.depth_out.emit(depth)
            return
        self._depth = depth
        self._depths += 1
        if t - self._depth_at >= self.interval:
            self._flush_depth()
            self._depth_at = t

    @optional
    @takes_late
    def on_dvl(self, dvl: Dvl) -> None:
        """Its time paces the outputs, so that the filter predicts once for all three"""
        self._pace(dvl.t)

    @optional
    @takes_late
    def on_odometry(self, row: Odometry) -> None:
        """The same"""
        self._pace(row.t)

    def _pace(self, t: float) -> None:
        shortest, newest = _SHORTEST * self.interval, self._attitude.t
        if self._attitudes and t >= newest and t - self._attitude_at >= shortest:
            self._flush_attitude(t if t - newest < _FAST_ATTITUDE else newest)
        if self._depths and t >= self._depth.t and t - self._depth_at >= shortest:
            self._flush_depth()
            self._depth_at = t

    def _flush_attitude(self, t: float) -> None:
        """Send the mean, carried forward to time t."""
        if not self._attitudes:
            return
        last, count, rate, before = self._attitude, self._attitudes, None, self._mean_rate
        middle, mean = self._attitude_at + self._ages / count, self._reference + self._swings / count
        slope = wrap(mean - self._mean[1]) / (middle - self._mean[0]) if middle > self._mean[0] else 0.0
        if self._rate_count:
            rate = slope = self._mean_rate = self._rates / self._rate_count
            if before is not None:  # a mean holds for the middle of its interval
                rate += (rate - before) * (1 - 1 / self._rate_count) / 2
        heading = last.heading + wrap(mean + slope * (t - middle) - last.heading)
        if not self._swings or abs(heading - last.heading - slope * (t - last.t)) > _WILD:
            heading = last.heading  # a frozen or a wild reading must show as one
        self.count("condensed", count - 1)
        self._begin_attitudes(t, last.heading, (middle, mean))
        self.attitude_out.emit(Attitude(t, heading, last.roll, last.pitch, rate, last.sigma))

    def _begin_attitudes(self, t: float, heading: float, mean: tuple[float, float]) -> None:
        """The sums are of the differences from this time and heading."""
        self._attitude_at, self._reference, self._mean = t, heading, mean
        self._attitudes = self._rate_count = 0
        self._ages = self._swings = self._rates = 0.0

    def _flush_depth(self) -> None:
        if self._depths:
            self.count("condensed", self._depths - 1)
            self._depths = 0
            self.depth_out.emit(self._depth)

    def finish(self) -> None:
        self._flush_attitude(self._attitude.t)
        self._flush_depth()
