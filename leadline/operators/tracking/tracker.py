"""Navigating among surveyed beacons: a search finds the vehicle, and the shared filter follows it."""

import math
from collections.abc import Iterator
from typing import Literal, TypeVar, cast

import numpy as np
from msgspec.structs import replace

from leadline.navigation.beacons.tracking.grid import GridTracker
from leadline.navigation.beacons.tracking.reckoning import Reckoning
from leadline.navigation.beacons.tracking.tracker import Tracker
from leadline.navigation.estimators.integrity import Integrity
from leadline.navigation.estimators.particles import MAX_PARTICLES
from leadline.navigation.estimators.state import FrameChange, State
from leadline.navigation.geometry import wrap
from leadline.navigation.models import noise
from leadline.operators.contract import Handler, Operator, Output, Standalone, optional, takes_late
from leadline.operators.ekf.instruments import CompassStage, DepthStage, DvlStage
from leadline.operators.ekf.motion import ConstantVelocity, OdometryMotion
from leadline.operators.ekf.node import Ekf
from leadline.operators.ekf.ranges import BeaconRanges
from leadline.operators.ekf.stage import Stage
from leadline.operators.parameters import param
from leadline.operators.smoother import as_sensors
from leadline.operators.tracking.beacon_file import RangeUser
from leadline.streams.estimates import (
    UNKNOWN,
    Beacon,
    CheckedRange,
    Hypothesis,
    Pose,
    SmoothedPoint,
    Step,
    Vote,
    arm_of,
    heard_at,
)
from leadline.streams.messages import MAX_LATENESS, Attitude, Depth, Dvl, Message, Odometry, Range

M = TypeVar("M", bound=Message)
_LATEST = MAX_LATENESS + 10.0  # s by which a range may be stamped in the past, its own flight included
_LINEAR_TURN = 0.25  # rad: the sigma of heading up to which a Kalman filter will do
_COMPASS_ERRS = 0.4  # rad at most
_LOOSE = 3.0  # times the search's spread, for the filter's start
_SEARCH_AFTER, _OVERDUE = 24, 60  # ranges for which the filter has been lost, or has not been started
_ACCELERATION = 0.15  # of `speed` in one second, where no sensor gives the motion


class BeaconTracker(RangeUser, Operator):
    """Find and follow the vehicle among beacons whose places are known, with position, heading and range scale unknown.

    It keeps every hypothesis until the ranges leave one, and searches again when they stop agreeing with it. From
    there an `ekf` of the usual stages follows the vehicle, and is what a `smoother` solves again.
    """

    method: Literal["ekf", "particles", "grid"] = param(
        "ekf", "`grid` uses each beacon's last range alone; only `ekf` refines beacons that have a sigma"
    )
    particles: int = param(2000, "How many", minimum=50, maximum=MAX_PARTICLES)
    scale_sigma: float = param(noise.RANGE_SCALE_SIGMA, "Prior error of the range scale", minimum=0, maximum=0.5)
    speed: float = param(
        2.0, "How fast the vehicle may wander while no sensor gives its motion, m/s", above=0, maximum=1e3
    )
    max_sigma: float = param(5.0, "Converged needs a position this tight, m", above=0)
    timeout: float = param(60.0, "How long a range vouches for the position, s", above=0)

    pose = Output(Pose, "For each step, and for each range where there is none")
    hypotheses = Output(Hypothesis, "The separate places where the vehicle may be, while it is unsure")
    ranges = Output(CheckedRange, "The verdict on each range")
    map = Output(Beacon, "The beacons, at the end")
    smoothing = Output(Message, "At the end, the solution for the whole log, which a `smoother` node hands on")

    def start(self) -> None:
        self._setting = self._open_setting(self.scale_sigma)
        self._search: Tracker | None = Tracker(self._setting, self.particles, self.random)
        self._grid = GridTracker(self._setting) if self.method == "grid" else None
        self._reckoning, self._integrity = Reckoning(self.speed), Integrity(self.max_sigma)
        self._start_filter()
        self._step: Step | None = None
        self._depth, self._hand, self._lost_for, self._recoveries = 0.0, 1.0, 0, 0
        self._t = self._written = self._listed_at = -math.inf
        self._heard = 0
        self._agreed = [0] * len(self._file.numbers)
        self._due = self._was_sure = self._has_sensors = self._is_placed = False

    def _start_filter(self) -> None:
        outliers = 0.0 if self.errors == "gaussian" and self.calibration is None else 0.05
        ranges = BeaconRanges(
            beacon_depth=self.beacon_depth,
            scale_sigma=self._setting.scale_sigma,
            timeout=self.timeout,
            outliers=outliers,
        )
        stages: dict[str, Stage] = {
            "odometry": OdometryMotion(),
            "coast": ConstantVelocity(),
            "compass": CompassStage(),
        }
        stages |= {"depth": DepthStage(), "dvl": DvlStage(), "range": ranges}
        sinks: dict[str, Handler] = {"pose": self._on_filtered, "ranges": self._on_checked}
        if self._is_wired("smoothing"):
            sinks["smoothing"] = self._on_smoothed
        self._filter = Standalone(
            Ekf(max_sigma=self.max_sigma, speed_scale_sigma=noise.DVL_SCALE_SIGMA, stages=stages),
            sinks,
            ledger=self._ledger,
        )
        ekf = cast(Ekf, self._filter.operator)
        stage, coast = cast(BeaconRanges, ekf.stages["range"]), cast(ConstantVelocity, ekf.stages["coast"])
        self._ekf, self._stage, stage.survey = ekf.ekf, stage, self._file
        coast.unmeasured_acceleration = _ACCELERATION * self.speed
        self._filtered: Pose | None = None

    @optional
    @takes_late
    def on_odometry(self, row: Odometry) -> None:
        """This and the next two are for the filter. Without them it follows `step`"""
        self._sense(row)

    @optional
    @takes_late
    def on_attitude(self, attitude: Attitude) -> None:
        self._sense(attitude)

    @optional
    @takes_late
    def on_dvl(self, dvl: Dvl) -> None:
        self._sense(dvl)

    def _sense(self, message: Message) -> None:
        self._has_sensors = True
        self._filter.send(message)

    @optional
    @takes_late
    def on_depth(self, depth: Depth) -> None:
        self._depth = depth.depth
        self._filter.send(depth)

    @optional
    def on_step(self, step: Step) -> None:
        """From dead_reckoning"""
        self._step, self._t, self._due = step, max(self._t, step.t), True
        for message in () if self._has_sensors else as_sensors(step):
            self._filter.send(message)
        motion = complex(step.forward, step.starboard)
        move = self._reckoning.step(
            step.t, motion, step.turn, step.heading, step.sigma, step.sigma_turn, step.drift, step.compass
        )
        for tracker in self._trackers():
            tracker.move(move)

    def _trackers(self) -> list[Tracker | GridTracker]:
        return [tracker for tracker in (self._search, self._grid) if tracker]

    @property
    def _leader(self) -> Tracker | GridTracker | None:
        """Whose estimate goes out, if not the filter's."""
        return self._grid or self._search

    @optional
    def on_votes(self, vote: Vote) -> None:
        """From beacon_voting, to locate a beacon anew that is not where the file says"""
        self._filter.send(vote, "range.candidates")

    @takes_late
    def on_range(self, message: Range) -> None:
        if message.t < self._t - _LATEST:
            self.count("late")
            return
        if (number := self._number_of(message)) is None:
            return
        self._t, self._due = max(self._t, heard_at(message)), self._due or self._reckoning.is_blind(message.t)
        sigma, height = (
            self._sigma_of(message, self._setting),
            self._height_of(number, self._depth + arm_of(message)[2]),
        )
        move = self._reckoning.ahead(message.t)
        reading = self._reckoning.reading(message.t, number, message.range, sigma, height)
        if self.calibration is not None:
            mean, sigma = self._setting.moments(reading)
            message = replace(message, range=max(mean, 1e-6), sigma=sigma)
        self._filter.send(message)
        self._heard += 1
        if self._ekf.depth_is_estimated and not self._ekf.depth_is_measured:
            self._depth = self._ekf.state.x.item(State.DEPTH)
        for tracker in self._trackers():
            tracker.move(move)
            recoveries = tracker.recoveries
            agrees, residual = tracker.update(reading)
            if tracker is self._leader:
                self._judge(
                    CheckedRange(reading.t, message.beacon, reading.range, "inlier" if agrees else "outlier", residual)
                )
                self.count("rejected", not (agrees or self._is_placed))
                self._list_hypotheses(tracker)
                if tracker.recoveries > recoveries:
                    self._note_recovery()
        if self._step and heard_at(message) < self._step.t:
            back = self._reckoning.ahead(self._step.t)
            for tracker in self._trackers():
                tracker.move(back)
        self._hand_over()

    def _note_recovery(self) -> None:
        self._recoveries += 1
        self.count("recoveries")
        self.warn(f"the tracker was lost, and searched for the vehicle again at t={self._t:.1f}")

    def _judge(self, checked: CheckedRange) -> None:
        self._agreed[self._file.numbers[checked.beacon]] += checked.verdict == "inlier"
        self.ranges.emit(checked)

    def _on_checked(self, checked: CheckedRange) -> None:
        if self._leader is None:
            self._judge(checked)

    def _list_hypotheses(self, tracker: Tracker | GridTracker) -> None:
        self._was_sure |= tracker.is_sure
        if not tracker.is_sure and self._t >= self._listed_at + 1.0:
            self._listed_at = self._t
            for place, weight in tracker.modes():
                self.hypotheses.emit(Hypothesis(self._t, place.real, place.imag, weight))

    def _quarrel_with_compass(self) -> float:
        """The angle between the map's north and the compass's, if it is more than a compass can err."""
        if self._search is None or self._step is None or not self._step.compass or self._file.may_be_mirrored:
            return 0.0
        turn = wrap(self._search.turn)
        return turn if abs(turn) > _COMPASS_ERRS + 3 * math.sqrt(self._search.turn_variance) else 0.0

    def _hand_over(self) -> None:
        """Start the filter from the search once that is sure, and the search again once the filter is lost."""
        self._lost_for = self._lost_for + 1 if self._is_placed and self._stage.agrees() is False else 0
        is_needed = not self._is_placed or self._lost_for >= _SEARCH_AFTER
        if (search := self._search) is None:
            self._search = Tracker(self._setting, self.particles, self.random) if is_needed else None
            return
        knows_heading = self._step is None or (search.knows_hand and search.turn_variance < _LINEAR_TURN**2)
        # Ranges that never fit one place well may have a fault, which only the filter's review can find.
        is_overdue = (
            self._stage.outliers and not self._is_placed and self._heard >= _OVERDUE and len(search.modes()) == 1
        )
        if is_needed and (search.is_sure or is_overdue) and knows_heading:
            self._place_filter(search)
        if self.method != "particles" and self._is_placed and self._stage.agrees():
            self._search = None

    def _place_filter(self, search: Tracker) -> None:
        ekf, field, spread = self._ekf, self._stage.field, search.spread()
        if field is None or spread is None:
            return
        if not self._is_placed and self._step and search.hand < 0:
            self._hand, self._stage.survey, self._stage.is_mirrored = -1.0, self._file.mirrored(), True
            for name, entry in field.entries.items():
                entry.survey = self._stage.survey.place_of(name)
        place = complex(spread.mean.real, self._hand * spread.mean.imag)
        jump = place - ekf.state.position() + ekf.velocity * (ekf.time - self._t)
        turn = wrap(self._hand * search.turn + self._step.heading - ekf.state.x[State.HEADING]) if self._step else 0.0
        sigma, turn_sigma = _LOOSE * spread.sigma + float(self._file.sigmas.max()), 2 * math.sqrt(search.turn_variance)
        if ekf.heading_is_referenced and (
            self._is_placed or not (self._file.may_be_mirrored or self._quarrel_with_compass())
        ):
            turn = turn_sigma = 0.0
        self._lost_for = 0
        if self._is_placed and self._stage.is_far_fetched and abs(jump) < sigma:
            return  # the doubt is about the beacons, and starting again in the same place would not settle it
        if self._is_placed:
            field.restart(jump, turn, np.diag([sigma, sigma, turn_sigma]) ** 2, self._t - self.timeout)
            if self.method == "ekf":
                self._note_recovery()
        else:
            change = FrameChange(turn, ekf.state.position(), jump, turn_sigma * bool(self._step), sigma)
            ekf.change_frame(change, announced=False)
            if turn and ekf.heading_offset:
                ekf.follow_heading(ekf.heading_offset, turn, turn_sigma)
            ekf.north_is_arbitrary = self._file.may_be_mirrored
            ekf.state.x[self._stage.channels[0].calibrations[0].index] = self._setting.scale
            ekf.position_is_referenced = ekf.heading_is_referenced = self._is_placed = True

    def _in_map(self, message: M) -> M:
        """The filter works in the world, of which the beacon file may be the mirror image."""
        if self._hand > 0 or not isinstance(message, Pose | SmoothedPoint | Beacon):
            return message
        message = replace(message, east=-message.east, cov_north_east=-message.cov_north_east)
        if isinstance(message, Pose) and message.velocity_east:
            message = replace(message, velocity_east=-message.velocity_east)
        return message if isinstance(message, Beacon) else replace(message, heading=-message.heading % math.tau)

    def _on_filtered(self, pose: Pose) -> None:
        self._filtered = pose

    def _on_smoothed(self, message: Message) -> None:
        if self._is_placed:
            self.smoothing.emit(self._in_map(message))

    def settle(self) -> None:
        tracker, due, filtered = self._leader, self._due, self._filtered
        self._due, self._filtered = False, None
        if tracker is None:
            if filtered:
                recoveries = max(filtered.recoveries, self._recoveries)
                self.pose.emit(
                    self._in_map(replace(filtered, t=max(filtered.t, self._written), frame=1, recoveries=recoveries))
                )
        elif due:
            self._written = self._t
            self.pose.emit(self._estimate(tracker))

    def _estimate(self, tracker: Tracker | GridTracker) -> Pose:
        # Once the filter has been placed, the search leads only while that is in doubt.
        is_in_doubt, last = self._is_placed and self.method == "ekf", self._ekf.state.position()
        doubted = complex(last.real, self._hand * last.imag) if is_in_doubt else 0j
        if (spread := tracker.spread()) is None:
            return Pose(self._t, doubted.real, doubted.imag, self._depth, 0.0, UNKNOWN, 0.0, UNKNOWN)
        if is_in_doubt and not tracker.is_sure:  # the middle of a ring or of several modes is no better a guess
            spread = spread.about(doubted)
        votes = [tracker.vote(self._t, self.timeout), False if is_in_doubt or self._quarrel_with_compass() else None]
        converged = self._integrity.converged(votes, spread.sigma)
        heading = (tracker.turn + tracker.hand * (self._step.heading if self._step else 0.0)) % math.tau
        recoveries = max(self._recoveries, self._ekf.recoveries * (self.method == "ekf"))
        place, nn, ne, ee = spread
        known = tracker.turn_variance, spread.sigma, 1, recoveries
        return Pose(self._t, place.real, place.imag, self._depth, heading, nn, ne, ee, converged, *known)

    def _beliefs(self) -> Iterator[Beacon]:
        refined = {one.beacon: one for one in self._stage.unsmoothed()} if self.method == "ekf" else {}
        for name, number in self._file.numbers.items():
            place, nn, ne, ee = self._setting.prior(number)
            stated = Beacon(self._t, name, place.real, place.imag, nn, ne, ee, ranges=self._agreed[number])
            yield self._in_map(refined[name]) if name in refined else stated

    def finish(self) -> None:
        if self._is_placed:
            self._filter.operator.finish()
        if self._stage.field is None:
            return
        for beacon in self._beliefs():
            self.map.emit(beacon)
        if not self._is_placed:
            self.figure("range_scale", math.exp(self._setting.scale))
        if not (self._was_sure or self._is_placed):
            self.warn("the ranges never left just one place: that takes three beacons, or two and a turn")
        elif self._hand < 0:
            self.warn(
                "the beacon file is a mirror image of the world, and so is the track: negate its east to undo that"
            )
        if self._leader and (strays := self._leader.strays):
            names = ", ".join(name for name, k in self._file.numbers.items() if k in strays)
            self.warn(f"few ranges agreed with {names}: check the places and the names in the beacon file")
        if (factor := max(self._setting.noise.factor, self._stage.range_noise.factor)) > 2:
            self.warn(
                f"ranges fit {factor:.1f} times worse than stated: check the beacons' places, depths and turnaround"
            )
        if turn := self._quarrel_with_compass():
            self.warn(
                f"the map's north is {abs(math.degrees(turn)):.0f} degrees from the compass's: check that north "
                "and east are not swapped"
            )
        if self.method != "ekf" and self._file.sigmas.any():
            self.warn("the beacons' sigmas were allowed for, but only the method `ekf` refines their places")
