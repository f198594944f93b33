"""Navigating among surveyed beacons."""

import cmath
import math
from collections import deque
from collections.abc import Iterator
from typing import Literal

from leadline.navigation import noise
from leadline.navigation.geometry import wrap
from leadline.navigation.particles import MAX_PARTICLES
from leadline.navigation.tracking.grid import GridTracker
from leadline.navigation.tracking.setting import Move, Reading
from leadline.navigation.tracking.tracker import Tracker
from leadline.operators.contract import Operator, Output, optional
from leadline.operators.parameters import param
from leadline.operators.tracking.beacon_file import RangeUser
from leadline.streams.estimates import UNKNOWN, Beacon, CheckedRange, Hypothesis, Pose, Step, heard_at
from leadline.streams.messages import Depth, Range

_STEP_SILENCE = 3.0  # s after which the vehicle is taken to wander
_USUAL_FACTOR = 1.5  # by which sensors understate their noise
_LATEST = 10.0  # s by which a range may be stamped in the past


class BeaconTracker(RangeUser, Operator):
    """Find and follow the vehicle among beacons whose places are known, with position, heading and range scale unknown.

    It keeps every hypothesis until the ranges leave one, and searches again when they stop agreeing with it.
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

    def start(self) -> None:
        self._setting = self._open_setting(self.scale_sigma)
        self._tracker: GridTracker | Tracker = (
            GridTracker(self._setting)
            if self.method == "grid"
            else Tracker(self._setting, self.particles, self.method == "ekf", self.random)
        )
        self._step: Step | None = None
        self._reckoned = self._velocity = self._ahead = 0j
        self._travelled = self._variance = self._depth = self._sigma = self._interval = self._turned_to = 0.0
        self._t = self._moved_at = self._listed_at = -math.inf
        self._agreed_at: dict[int, float] = {}
        self._agreed = [0] * len(self._file.numbers)
        self._verdicts: dict[int, deque[bool]] = {}
        self._strays: list[int] = []
        self._due = self._was_sure = False

    @optional
    def on_depth(self, depth: Depth) -> None:
        self._depth = depth.depth

    @optional
    def on_step(self, step: Step) -> None:
        """From dead_reckoning"""
        moved, dt = complex(step.forward, step.starboard) * cmath.exp(1j * (step.heading - step.turn)), 0.0
        if self._step and step.t > self._step.t:
            dt = self._interval = min(step.t - self._step.t, noise.LONGEST_COAST)
            self._velocity = moved / dt
        move = Move(moved - self._ahead, step.sigma, step.turn, step.sigma_turn, step.drift)
        if step.compass:  # its error changes with the heading, and does not add up with time
            turn = abs(wrap(step.heading - self._turned_to))
            self._turned_to = step.heading if turn > 0.1 else self._turned_to
            move = Move(
                move.displacement,
                step.sigma,
                0.0,
                math.sqrt(noise.DEVIATION_SIGMAS[0] ** 2 * turn * (turn > 0.1) + 1e-7 * dt),
            )
        self._step, self._ahead, self._t, self._due = step, 0j, max(self._t, step.t), True
        self._move(step.t, move)

    def _move(self, t: float, move: Move) -> None:
        self._reckoned += move.displacement
        self._travelled += abs(move.displacement)
        self._variance += move.sigma**2
        self._moved_at = max(self._moved_at, t)
        self._tracker.move(move)

    def _is_blind(self, t: float) -> bool:
        return self._step is None or t - self._step.t > max(_STEP_SILENCE, 3 * self._interval)

    def on_range(self, message: Range) -> None:
        if message.t < self._t - _LATEST:
            self.count("late")
            return
        if (number := self._number_of(message)) is None:
            return
        t, self._t = message.t, max(self._t, heard_at(message))
        if self._step and not self._is_blind(t):
            ahead = self._velocity * (t - self._step.t)
            self._move(t, Move(ahead - self._ahead))
            self._ahead = ahead
        else:
            dt = min(max(t - self._moved_at, 0.0), noise.LONGEST_COAST) if self._moved_at > -math.inf else 0.0
            self._move(t, Move(0j, self.speed * math.sqrt(dt * max(dt, 2.0))))
            self._due = True
        sigma, height = self._sigma_of(message, self._setting), self._height_of(number, self._depth)
        tracker, recoveries, self._sigma = self._tracker, self._tracker.recoveries, sigma
        agrees, residual = tracker.hear(
            Reading(t, number, message.range, sigma, height, self._reckoned, self._travelled, self._variance)
        )
        self.ranges.emit(CheckedRange(t, message.beacon, message.range, "inlier" if agrees else "outlier", residual))
        self.count("rejected", not agrees)
        if agrees:
            self._agreed_at[number] = t
            self._agreed[number] += 1
        self._compare_beacons(number, agrees)
        if tracker.recoveries > recoveries:
            self.count("recoveries")
            self.warn(f"the tracker was lost, and searched for the vehicle again at t={t:.1f}")
        self._was_sure |= tracker.is_sure
        if not tracker.is_sure and t >= self._listed_at + 1.0:
            self._listed_at = t
            for place, weight in tracker.modes():
                self.hypotheses.emit(Hypothesis(self._t, place.real, place.imag, weight))

    def _compare_beacons(self, number: int, agrees: bool) -> None:
        """Note the beacons that agree far less often than the best does, as one that is misplaced would."""
        self._verdicts.setdefault(number, deque(maxlen=24)).append(agrees)
        shares = {k: sum(verdicts) / len(verdicts) for k, verdicts in self._verdicts.items() if len(verdicts) >= 8}
        self._strays = [k for k, share in shares.items() if share < 0.4 * max(shares.values())]

    def _quarrel_with_compass(self) -> float:
        """The angle between the map's north and the compass's, if it is more than a compass can err."""
        if self._step is None or not self._step.compass or self._file.may_be_mirrored:
            return 0.0
        turn = wrap(self._tracker.turn)
        return turn if abs(turn) > 0.4 + 3 * math.sqrt(self._tracker.turn_variance) else 0.0

    def settle(self) -> None:
        if not self._due:
            return
        tracker, self._due = self._tracker, False
        if (spread := tracker.spread()) is None:
            self.pose.emit(Pose(self._t, 0.0, 0.0, self._depth, 0.0, UNKNOWN, 0.0, UNKNOWN))
            return
        # Misfit far beyond the stated noise is the sign of a steady error, such as a misplaced beacon's.
        steady = (max(self._setting.noise.factor - _USUAL_FACTOR, 0) * 2 * self._sigma) ** 2
        spread = spread.widened(steady)
        vouching = sum(self._t - t <= self.timeout and k not in self._strays for k, t in self._agreed_at.items())
        converged = bool(
            tracker.is_sure
            and vouching >= (3 if self._strays else min(2, len(self._agreed)))
            and spread.sigma <= self.max_sigma
        )
        converged = converged and not self._quarrel_with_compass()
        heading = (tracker.turn + tracker.hand * (self._step.heading if self._step else 0.0)) % math.tau
        (place, nn, ne, ee), known = spread, (tracker.turn_variance, spread.sigma, 1, tracker.recoveries)
        self.pose.emit(Pose(self._t, place.real, place.imag, self._depth, heading, nn, ne, ee, converged, *known))

    def _beliefs(self) -> Iterator[Beacon]:
        for name, number in self._file.numbers.items():
            place, nn, ne, ee = self._tracker.beacon(number)
            yield Beacon(self._t, name, place.real, place.imag, nn, ne, ee, ranges=self._agreed[number])

    def finish(self) -> None:
        if self._tracker.spread() is None:
            return
        for beacon in self._beliefs():
            self.map.emit(beacon)
        self.figure("range_scale", math.exp(self._setting.scale))
        if not self._was_sure:
            self.warn("the ranges never left just one place: that takes three beacons, or two and a turn")
        elif self._tracker.hand < 0 and self._tracker.turn_variance < 0.1:
            self.warn(
                "the beacon file is a mirror image of the world, and so is the track: negate its east to undo that"
            )
        if self._strays:
            names = ", ".join(name for name, k in self._file.numbers.items() if k in self._strays)
            self.warn(f"few ranges agreed with {names}: check the places and the names in the beacon file")
        if (factor := self._setting.noise.factor) > 2:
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
