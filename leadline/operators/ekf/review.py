"""When in doubt, solve the recent past again under each ordinary explanation, and restart from a clear winner."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from leadline.navigation.estimators.factors import Measurements
from leadline.navigation.estimators.history import Suspects, Unknown, Widened
from leadline.navigation.estimators.restart import align, restart_filter, turn_velocity
from leadline.navigation.estimators.smoother import Estimate, Smoother
from leadline.navigation.estimators.tape import Tape
from leadline.navigation.geometry import wrap
from leadline.navigation.models.motion import SPEED_SCALE
from leadline.navigation.models.vehicle import Calibration
from leadline.operators.ekf.sensor import REVIEWED, Sensor
from leadline.operators.ekf.smoothing import Smoothing
from leadline.operators.ekf.stage import RunningFilter

_LEAST_WAIT, _WAIT_SHARE = 10.0, 0.02  # between two reviews for one reason: s, and the share of the window
_BACK_OFF, _LONGEST_REST = 1.6, 15.0  # on that wait: each time that nothing is found, and in all
_FAULT, _RARER = 4.0, 10.0  # nats: one dive in fifty has any one fault, and far fewer a rare one, or two
_DECISIVE = 5.0  # nats
_STRAINED = 15.0  # nats against a fit that lives in the tail of a prior
_SIGNIFICANT, _UNUSUAL = 3.0, 2.5  # sigmas of a calibration's estimate, and of its prior
_LEAST_CLOCK_OFFSET, _CLOCK_SHOWN = 0.5, 1.0  # s; and the sigma that only a turn or a change of speed gives
_WIDEST_SCALE = 0.3
_NOISY, _HOPELESS = 2.0, 8.0  # times the stated noise: an explanation has left something out, or explains nothing
_ORDINARY, _LONG_ENOUGH = 1.5, 600.0  # times the stated noise or wander; s of history that can show it
_ABSURD = 4.0  # sigmas of a prior that was widened already
_LEAST_FIT = 0.6  # of the share of measurements that usually agree
_DOUBT_LASTS = 60.0  # s
_DECLINATION = Calibration(0.15, "rad")
_CRABBING = 0.1  # rad
_BROAD, _ROUNDS = (30.0, 10.0, 3.0), 3


class Explanation(NamedTuple):
    smoothing: Smoothing
    cost: float
    """Minus the logarithm of its evidence and its prior."""
    fits: bool
    """Whether it agrees with the measurements since the trouble began."""
    is_whole: bool
    """Whether, besides, every landmark agrees, with no more error than is usual."""

    @property
    def smoother(self) -> Smoother:
        return self.smoothing.smoother


class Outcome(NamedTuple):
    """What is kept of an explanation that does not win, since each is as large as the past that it covers."""

    cost: float
    position: complex
    clocks: dict[Unknown, float]

    @classmethod
    def of(cls, explanation: Explanation) -> "Outcome":
        smoother = explanation.smoother
        clocks = {one: float(smoother.x[at]) for one, at in smoother.constants.items() if one.prior.unit == "s"}
        return cls(explanation.cost, smoother.last_position, clocks)


def _is_crab(offset: float, crab: float) -> bool:
    """Whether the DVL sees the vehicle travel off its bow by the very angle that the compass seems to be off."""
    return abs(crab) >= _CRABBING and abs(wrap(offset + crab)) <= max(_CRABBING, abs(wrap(offset)) / 4)


def _is_unusual(one: Unknown, estimate: Estimate) -> bool:
    value, sigma = estimate
    if one.prior.unit == "s" and (abs(value) < _LEAST_CLOCK_OFFSET or sigma > _CLOCK_SHOWN):
        return False
    size = abs(wrap(value) if one.prior.unit == "rad" else value - one.mean)
    return size > max(_SIGNIFICANT * sigma, _UNUSUAL * one.prior.sigma, one.ordinary)


class Review:
    def __init__(self, ekf: RunningFilter, sensors: Sequence[Sensor], tape: Tape | None) -> None:
        self._ekf, self._sensors, self._tape = ekf, sensors, tape
        self._waits: dict[tuple[object, str], tuple[float, float]] = {}
        """For each reason that has been looked into: when it may be again, and the wait until then."""
        self._since = math.inf
        self._in_vain, self._rest_until = 0, -math.inf
        self._spread, self._doubted_until = 0.0, -math.inf
        self._broad: list[Outcome] = []
        """Those with every usual suspect free. They cannot win, but may show what the data leave open."""

    def _reasons(self) -> dict[tuple[object, str], float]:
        """Each with the time since which it holds."""
        ekf = self._ekf
        found: dict[tuple[object, str], float] = {
            (sensor, why): since for sensor in self._sensors if sensor.channels for why, since in sensor.troubles()
        }
        for one in self._usual():
            if abs(ekf.state.x.item(one.index) - one.mean) > _SIGNIFICANT * one.belief.sigma > 0:
                found[one, "strained"] = ekf.time
        present = self._present()
        if self._is_rare(present) or len(self._faults(present)) > 1:  # more data may give a plainer explanation
            found[None, "unlikely"] = ekf.time - _DOUBT_LASTS
        if ekf.position_is_referenced and ekf.probation.after_jump(ekf.time):
            found[None, "relocated"] = ekf.time - _DOUBT_LASTS
        if self._blames_compass_for_dvl():
            found[ekf.dvl_yaw, "crabbing"] = ekf.time
        return found

    @staticmethod
    def _faults(widened: Widened) -> set[tuple[str, str]]:
        """A beacon's two coordinates are one fault, and so are the terms of a deviation. An aid's wander is none."""
        return {(one.owner, one.name[:5]) for one in widened if not (one.prior.unit == "sigmas" and one.prior.sigma)}

    def _is_rare(self, widened: Widened) -> bool:
        rare = {one for suspects in self._suspects() for group in suspects.rare for one in group}
        return any(one in rare and prior.sigma > _UNUSUAL * one.prior.sigma for one, prior in widened.items())

    def _blames_compass_for_dvl(self) -> bool:
        ekf, offset = self._ekf, self._ekf.heading_offset
        is_off = offset is not None and offset.widened is not None and not ekf.north_is_arbitrary
        return offset is not None and is_off and _is_crab(ekf.state.x.item(offset.index), ekf.crab)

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

    def _suspects(self) -> list[Suspects]:
        return [sensor.suspects() for sensor in self._sensors if sensor.channels]

    def _usual(self) -> Widened:
        """The calibrations that ordinary faults make large, each with a prior that allows for that."""
        ekf, found = self._ekf, Widened()
        for suspects in self._suspects():
            found |= suspects.usual
        if (
            ekf.position_is_referenced
            and ekf.measures_motion
            and (scale := ekf.motion_unknowns[SPEED_SCALE]).prior.sigma
        ):
            found[scale] = replace(scale.prior, sigma=_WIDEST_SCALE)
        return found

    def _is_called_for(self, solved: Smoother) -> bool:
        """Whether the whole log shows what no stretch of it did, such as a clock that is a little off."""
        if self._reasons() or self._is_strained(solved):
            return True
        return self._has_clock_offset(solved)

    def _has_clock_offset(self, solved: Smoother) -> bool:
        usual = self._usual()
        clocks = [one for one in usual if one.prior.unit == "s" and one not in solved.constants]
        return any(_is_unusual(one, solved.estimate_clock(one, usual[one].sigma)) for one in clocks)

    def _is_strained(self, smoother: Smoother) -> bool:
        return any(self._stands_out(smoother, one) for one in self._usual() if not one.widened)

    def _present(self) -> Widened:
        return {one: one.widened for one in self._ekf.unknowns.values() if one.widened}

    @staticmethod
    def _stands_out(smoother: Smoother, one: Unknown) -> bool:
        return one in smoother.constants and _is_unusual(one, smoother.estimate(one))

    def run(self, since: float) -> bool:
        """True if the filter was restarted."""
        ekf, self._since = self._ekf, since
        ekf.knot()
        with np.errstate(all="ignore"):  # a trial step may overshoot, and is then not taken
            present = self._solve(self._present())
            if self._is_strained(present.smoother) or self._blames_compass_for_dvl():
                present = present._replace(cost=present.cost + _STRAINED)
            elif self._is_chance(present):
                return False
            best, rivals = present._replace(cost=present.cost - _DECISIVE), []
            for rival in self._rivals(present):
                if rival.fits:
                    rivals.append(Outcome.of(rival))
                    best = rival if rival.cost < best.cost else best
                del rival  # before the next is solved
        # A map of the filter's own making moves as a whole with every solve, which is no reason to start again.
        is_lost = ekf.position_is_referenced or any(why.endswith("refused") for _, why in self._reasons())
        is_news = best.smoother.is_mirrored or best.smoother.priors != present.smoother.priors
        restarts = best.fits and (is_news or (is_lost and best.smoother.disagrees_with_filter()))
        if restarts:
            restart_filter(best.smoother, [link for part in best.smoothing.parts for link in part.landmark_states()])
            ekf.is_mirrored ^= best.smoother.is_mirrored
            for sensor in self._sensors:
                sensor.restarted()
        if ekf.position_is_referenced:
            close = [one.position for one in (*rivals, *self._broad) if one.cost < best.cost + 3 * _DECISIVE]
            self._spread = max([abs(one - ekf.state.position()) for one in close], default=0.0)
            self._doubted_until = ekf.time + _DOUBT_LASTS
        self._broad = []
        return restarts

    def _is_chance(self, present: Explanation) -> bool:
        """Sound sensors stray now and then. If the past fits with ordinary errors alone, no rival is worth solving."""
        smoother, reasons = present.smoother, self._reasons()
        if not (reasons and all(why.endswith(("strayed", "steady")) for _, why in reasons) and present.is_whole):
            return False
        sizes = [one.size for one in smoother.wanders] + [one.excess for one in smoother.sensors if one.model.is_aid]
        if max(sizes, default=0.0) > _ORDINARY or smoother.track.t[-1] - smoother.track.t[0] < _LONG_ENOUGH:
            return False
        if self._ekf.position_is_referenced and smoother.disagrees_with_filter():
            return False
        return not self._has_clock_offset(smoother)

    def added_variance(self) -> float:
        """The variance of position, m^2, that covers the explanations which the last review could not rule out."""
        if self._spread and self._ekf.aided_at > self._doubted_until:  # time alone settles nothing
            self._spread = 0.0
        return self._spread**2 / 4

    def _rivals(self, present: Explanation) -> Iterator[Explanation]:
        ekf, usual = self._ekf, self._usual()
        if not present.is_whole:
            yield self._solve({}, trust_all=True)
        # On a straight leg, any heading offset would do as well as the mirror, so the two do not go together.
        magnetic = usual | ({ekf.heading_offset: _DECLINATION} if ekf.heading_offset in usual else {})
        yield self._explain(magnetic if ekf.is_mirrored else usual)
        for clock in (one for one in usual if one.prior.unit == "s"):
            # Just after a turn, part of a clock's offset passes for a heading's, so it is tried alone and further out.
            if self._broad and abs(found := self._broad[0].clocks.get(clock, 0.0)) > 2 * _CLOCK_SHOWN:
                rival = self._solve({clock: usual[clock]}, trust_all=True, afresh=True, guess={clock: 3 * found})
                yield rival._replace(fits=rival.fits and self._stands_out(rival.smoother, clock))
        if ekf.position_is_referenced and ekf.compass_heading is not None and ekf.velocity_is_state:
            yield self._explain(usual if ekf.is_mirrored else magnetic, mirrored=True)
        if present.is_whole and not ekf.position_is_referenced:
            return
        for group in (group for one in self._suspects() for group in (*one.others, *one.rare)):
            # An error that wanders freely would mimic any other, and leave the solver nothing to hold on to.
            wanders = any(prior.wanders for prior in group.values())
            yield self._explain(group if wanders else usual | group, together=group)

    def _explain(self, widened: Widened, together: Widened | None = None, mirrored: bool = False) -> Explanation:
        """Free all these, and then keep free only those that stand out, and the ones that go `together`."""
        broad = self._solve(widened, trust_all=True, afresh=True, mirrored=mirrored)
        if not broad.fits or widened == together:
            return broad
        self._broad.append(Outcome.of(broad))
        needed = {one: prior for one, prior in widened.items() if self._stands_out(broad.smoother, one)}
        needed = self._blame_mounting(needed, broad.smoother)
        narrow = self._solve(needed | (together or {}), mirrored=mirrored, start=broad.smoother)
        holds = all(self._stands_out(narrow.smoother, one) for one in needed if one not in (together or ()))
        if together:
            holds &= any(abs(narrow.smoother.estimate(one).value - one.mean) > one.ordinary for one in together)
        return narrow._replace(fits=narrow.fits and holds)

    def _blame_mounting(self, widened: Widened, smoother: Smoother) -> Widened:
        """Aids cannot tell a compass that is off from a DVL that is turned, but that DVL sees the vehicle crab."""
        offset, yaw = self._ekf.heading_offset, self._ekf.dvl_yaw
        if offset is None or offset not in widened or yaw is None or yaw not in smoother.constants:
            return widened
        angle, crab = wrap(smoother.estimate(offset).value), smoother.sideslip()
        if not _is_crab(angle, crab):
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
        guess: dict[Unknown, float] | None = None,
    ) -> Explanation:
        ekf = self._ekf
        sensors = [sensor for sensor in self._sensors if sensor.takes_past]
        smoothing = Smoothing(ekf, sensors, self._tape, ekf.time - REVIEWED, widened, mirrored)
        smoother = smoothing.smoother
        if start:
            smoother.continue_from(start)
        else:
            if afresh and ekf.position_is_referenced and ekf.measures_motion:
                align(smoother, ekf.heading_offset, ekf.dvl_yaw, guess)
            smoother.anneal(_BROAD if trust_all else _BROAD[-1:], trust_all, may_float=False)
        cost = smoother.weigh(_ROUNDS)
        faults = len(self._faults(widened)) + (mirrored != ekf.is_mirrored)
        cost += _FAULT * faults + _RARER * (self._is_rare(widened) or (faults > 1 and not afresh))
        aids = [one for one in smoother.sensors if one.model.is_aid and one.usable.any()]
        shares = [self._recent_shares(one, smoother) for one in aids]
        is_absurd = any(
            abs(smoother.x[column] - one.mean) > _ABSURD * widened[one].sigma
            for one, column in smoother.constants.items()
            if one in widened
        )
        fits = math.isfinite(cost) and smoother.solution.posterior.is_definite and not is_absurd
        fits = fits and all(np.mean(own) >= _LEAST_FIT for own in shares if own)
        fits = fits and all(one.excess < _HOPELESS for one in aids)
        is_whole = (
            fits and all(one.excess < _NOISY for one in aids) and all(min(own) >= _LEAST_FIT for own in shares if own)
        )
        return Explanation(smoothing, cost if math.isfinite(cost) else math.inf, fits, is_whole)

    def _recent_shares(self, aid: Measurements, smoother: Smoother) -> list[float]:
        """For each landmark, the share that agrees since the trouble began, against what is usual for the best."""
        inliers, recent = aid.inliers(smoother.x), aid.usable & (aid.t >= self._since)
        sources = aid.landmarks[:, 0] if aid.model.landmark_size else np.zeros(len(aid.t))
        each = [aid.usable & (sources == source) for source in np.unique(sources[aid.usable])]
        usual = max(0.5, *(float(inliers[rows].mean()) for rows in each))
        return [float(inliers[rows & recent].mean()) / usual for rows in each if (rows & recent).sum() >= 3]
