"""When in doubt, solve the recent past again under each ordinary explanation, and restart from one that clearly wins."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from leadline.navigation.estimators.factors import Measurements
from leadline.navigation.estimators.filter import MOTION
from leadline.navigation.estimators.history import Unknown, Widened
from leadline.navigation.estimators.restart import align, restart_filter, turn_velocity
from leadline.navigation.estimators.smoother import Smoother
from leadline.navigation.estimators.tape import Tape
from leadline.navigation.geometry import wrap
from leadline.navigation.models.motion import SPEED_SCALE
from leadline.operators.ekf.sensor import REVIEWED, Sensor
from leadline.operators.ekf.smoothing import Smoothing
from leadline.operators.ekf.stage import RunningFilter

_LEAST_WAIT, _WAIT_SHARE = 10.0, 0.02  # between two reviews for one reason: s, and the share of the window
_BACK_OFF, _LONGEST_REST = 1.6, 15.0  # on that wait: each time that nothing is found, and in all
_FAULT = 4.0  # nats: one dive in fifty has any one fault
_DECISIVE = 5.0  # nats
_STRAINED = 15.0  # nats against a fit that lives in the tail of a prior
_SIGNIFICANT, _UNUSUAL = 3.0, 2.5  # sigmas of a calibration's estimate, and of its prior
_LEAST_CLOCK_OFFSET = 0.5  # s
_WIDEST_SCALE = 0.3
_NOISY, _WANDERING = 2.0, 2.5  # times the stated noise and wander, beyond which an explanation has left something out
_LEAST_FIT = 0.7  # of the share of measurements that usually agree
_CRABBING = 0.1  # rad
_BROAD, _ROUNDS = (30.0, 10.0, 3.0), 3


class Explanation(NamedTuple):
    smoothing: Smoothing
    cost: float
    """Minus the logarithm of its evidence and its prior."""
    fits: bool
    """Whether it agrees with the measurements since the trouble began."""
    is_whole: bool
    """Whether, besides, it leaves the aids no more error than is usual."""

    @property
    def smoother(self) -> Smoother:
        return self.smoothing.smoother


class Review:
    def __init__(self, ekf: RunningFilter, sensors: Sequence[Sensor], tape: Tape | None) -> None:
        self._ekf, self._sensors, self._tape = ekf, sensors, tape
        self._waits: dict[tuple[object, str], tuple[float, float]] = {}
        """For each reason that has been looked into: when it may be again, and the wait until then."""
        self._since = math.inf
        self._in_vain, self._rest_until = 0, -math.inf

    def _reasons(self) -> dict[tuple[object, str], float]:
        """Each with the time since which it holds."""
        ekf = self._ekf
        found: dict[tuple[object, str], float] = {
            (sensor, why): since for sensor in self._sensors if sensor.channels for why, since in sensor.troubles()
        }
        for one in self._usual():
            if abs(ekf.state.x.item(one.index) - one.mean) > _SIGNIFICANT * one.belief.sigma > 0:
                found[one, "strained"] = ekf.time
        return found

    def poll(self) -> bool:
        """Review the past if there is a fresh reason to. True if the filter was restarted."""
        ekf, reasons = self._ekf, self._reasons()
        self._waits = {key: wait for key, wait in self._waits.items() if key in reasons or ekf.time < sum(wait)}
        if ekf.time < self._rest_until or not any(ekf.time >= self._waits.get(key, (-math.inf,))[0] for key in reasons):
            return False
        least = max(_LEAST_WAIT, _WAIT_SHARE * min(ekf.time - ekf.began, REVIEWED))
        for key in reasons:
            wait = max(least, _BACK_OFF * self._waits.get(key, (0.0, 0.0))[1])
            self._waits[key] = ekf.time + wait, wait
        has_restarted = self.run(min(reasons.values()))
        self._in_vain = 0 if has_restarted else self._in_vain + 1
        self._rest_until = ekf.time + least * min(_BACK_OFF ** (self._in_vain - 1), _LONGEST_REST)
        return has_restarted

    def conclude(self, solved: Smoother) -> bool:
        """At the end, given the solution for the whole log. True if that is to be made again."""
        return self._is_called_for(solved) and self.run(min(self._reasons().values(), default=self._ekf.began))

    def _usual(self) -> Widened:
        """The calibrations that ordinary faults make large, each with a prior that allows for that."""
        ekf, found = self._ekf, {}
        for sensor in self._sensors:
            found |= sensor.suspects().usual if sensor.channels else {}
        if (
            ekf.position_is_referenced
            and ekf.measures_motion
            and (scale := ekf.motion_unknowns[SPEED_SCALE]).prior.sigma
        ):
            found[scale] = replace(scale.prior, sigma=_WIDEST_SCALE)
        return found

    def _is_called_for(self, solved: Smoother) -> bool:
        """Whether the whole log shows what no stretch of it did, such as a clock that is a little off."""
        if self._reasons() or any(self._stands_out(solved, one) for one in self._usual() if not one.widened):
            return True
        clocks = {one: prior for one, prior in self._usual().items() if one not in solved.constants}
        if not clocks or not self._ekf.measures_motion:
            return False
        freed = Smoothing(self._ekf, self._sensors, self._tape, widened=self._present() | clocks).smoother
        freed.continue_from(solved)
        return any(self._stands_out(freed, one) for one in clocks)

    def _present(self) -> Widened:
        return {one: one.widened for one in self._ekf.unknowns.values() if one.widened}

    @staticmethod
    def _stands_out(smoother: Smoother, one: Unknown) -> bool:
        value, sigma = smoother.estimate(one)
        least = max(_UNUSUAL * one.prior.sigma, _LEAST_CLOCK_OFFSET * (one.prior.unit == "s"))
        size = abs(wrap(value) if one.prior.unit == "rad" else value - one.mean)
        return one in smoother.constants and size > max(_SIGNIFICANT * sigma, least)

    def run(self, since: float) -> bool:
        """True if the filter was restarted."""
        ekf, self._since = self._ekf, since
        ekf.knot()
        with np.errstate(all="ignore"):  # a trial step may overshoot, and is then not taken
            present = self._solve(self._present())
            if any(self._stands_out(present.smoother, one) for one in self._usual() if not one.widened):
                present = present._replace(cost=present.cost + _STRAINED, is_whole=False)
            best = present
            for rival in self._rivals(present):
                if rival.fits and rival.cost < (best.cost - _DECISIVE if best is present else best.cost):
                    best = rival
                if best is not present and best.is_whole:
                    break
        # A map of the filter's own making moves as a whole with every solve, which is no reason to start again.
        is_lost = ekf.position_is_referenced or any(why.endswith("refused") for _, why in self._reasons())
        is_news = best.smoother.is_mirrored or best.smoother.priors != present.smoother.priors
        if not best.fits or not (is_news or (is_lost and best.smoother.disagrees_with_filter())):
            return False
        links = [link for part in best.smoothing.parts for link in part.landmark_states()]
        restart_filter(best.smoother, links)
        ekf.is_mirrored ^= best.smoother.is_mirrored
        for sensor in self._sensors:
            sensor.restarted()
        return True

    def _rivals(self, present: Explanation) -> Iterator[Explanation]:
        """The likelier and the cheaper first."""
        ekf, usual = self._ekf, self._usual()
        suspects = [sensor.suspects() for sensor in self._sensors if sensor.channels]
        if not present.fits:
            yield self._solve({}, trust_all=True)
        yield self._explain(usual)
        if present.is_whole:
            return
        for group in (group for one in suspects for group in one.rare):
            yield self._explain(usual | group, together=group)
        if ekf.position_is_referenced and ekf.compass_heading is not None and ekf.velocity_is_state:
            yield self._explain(usual, mirrored=True)
        if drift := {one: prior for each in suspects for one, prior in each.drift.items()}:
            yield self._explain(usual | drift, together=drift)

    def _explain(self, widened: Widened, together: Widened | None = None, mirrored: bool = False) -> Explanation:
        """Free all these, and then keep free only those that stand out, and the ones that go `together`."""
        broad = self._solve(widened, trust_all=True, afresh=True, mirrored=mirrored)
        if not broad.fits:
            return broad
        needed = {one: prior for one, prior in widened.items() if self._stands_out(broad.smoother, one)}
        needed = self._blame_mounting(needed, broad.smoother)
        narrow = self._solve(needed | (together or {}), mirrored=mirrored, start=broad.smoother)
        holds = all(self._stands_out(narrow.smoother, one) for one in needed if one not in (together or ()))
        return narrow._replace(fits=narrow.fits and holds)

    def _blame_mounting(self, widened: Widened, smoother: Smoother) -> Widened:
        """Aids cannot tell a compass that is off from a DVL that is turned, but the DVL sees its own turn as crabbing."""
        offset, yaw = self._ekf.heading_offset, self._ekf.dvl_yaw
        if offset is None or offset not in widened or yaw is None or yaw not in smoother.constants:
            return widened
        angle, crab = wrap(smoother.estimate(offset).value), smoother.sideslip()
        if abs(crab) < _CRABBING or abs(wrap(angle + crab)) > max(_CRABBING, abs(angle) / 4):
            return widened
        turn_velocity(smoother, -crab, offset, yaw)
        return {one: prior for one, prior in widened.items() if one is not offset} | {yaw: widened[offset]}

    def _solve(
        self,
        widened: Widened,
        trust_all: bool = False,
        afresh: bool = False,
        mirrored: bool = False,
        start: Smoother | None = None,
    ) -> Explanation:
        ekf = self._ekf
        sensors = [sensor for sensor in self._sensors if sensor.takes_past]
        smoothing = Smoothing(ekf, sensors, self._tape, ekf.time - REVIEWED, widened, mirrored)
        smoother = smoothing.smoother
        if start:
            smoother.continue_from(start)
        else:
            if afresh and ekf.position_is_referenced and ekf.measures_motion:
                align(smoother, ekf.heading_offset, ekf.dvl_yaw)
            smoother.anneal(_BROAD if trust_all else _BROAD[-1:], trust_all, may_float=False)
        cost = smoother.weigh(_ROUNDS)
        faults = {(one.owner, one.name[:5]) for one in widened if not (one.prior.unit == "sigmas" and one.prior.sigma)}
        cost += _FAULT * (len(faults) + (mirrored != ekf.is_mirrored))
        aids = [one for one in smoother.sensors if one.model.is_aid and one.usable.any()]
        fits = math.isfinite(cost) and smoother.solution.posterior.is_definite
        fits = fits and all(self._agrees(one, smoother) for one in aids)
        wanders = [
            one.size for one in smoother.wanders if one.unknowns[0].owner != MOTION and one.unknowns[0].prior.sigma
        ]
        is_whole = fits and all(one.excess < _NOISY for one in aids) and all(size < _WANDERING for size in wanders)
        return Explanation(smoothing, cost if math.isfinite(cost) else math.inf, fits, is_whole)

    def _agrees(self, aid: Measurements, smoother: Smoother) -> bool:
        """Of each landmark, as large a share since the trouble began as is usual for the best of them."""
        inliers, recent = aid.inliers(smoother.x), aid.usable & (aid.t >= self._since)
        sources = aid.landmarks[:, 0] if aid.model.landmark_size else np.zeros(len(aid.t))
        each = [aid.usable & (sources == source) for source in np.unique(sources[aid.usable])]
        usual = max(0.5, *(float(inliers[rows].mean()) for rows in each))
        return all(inliers[rows & recent].mean() >= _LEAST_FIT * usual for rows in each if (rows & recent).sum() >= 3)
