"""The end of a filter's run: the solve over the whole log, and the calibrations."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from leadline.navigation.arrays import Floats
from leadline.navigation.estimators import history
from leadline.navigation.estimators.factors import Variance
from leadline.navigation.estimators.filter import MOTION
from leadline.navigation.estimators.history import Unknown, Widened
from leadline.navigation.estimators.smoother import Estimate, Smoother
from leadline.navigation.estimators.tape import Tape
from leadline.navigation.models import vehicle
from leadline.operators.ekf.sensor import Sensor
from leadline.operators.ekf.stage import RunningFilter
from leadline.streams.estimates import Calibrated, SmoothedPoint
from leadline.streams.messages import Message

_MUCH = 0.3  # of the measurements
_STARTS, _ITERATIONS, _NARROW = 13, 20, (3.0,)  # of a fresh start: how many, their steps, their losses' scales
_DECISIVE = 20.0  # nats
_CONTRADICTED = 4.0  # sigmas of a prior


class Smoothing:
    """A smoother, with the stages whose measurements it holds."""

    def __init__(
        self,
        ekf: RunningFilter,
        sensors: Sequence[Sensor],
        tape: Tape | None,
        since: float = -math.inf,
        widened: Widened | None = None,
        mirrored: bool = False,
    ) -> None:
        owners = {channel: sensor for sensor in sensors for channel in sensor.channels}
        self.smoother = Smoother(ekf, list(owners), tape, since, widened, mirrored)
        self.parts = [owners[one.channel].in_smoother(one, self.smoother) for one in self.smoother.sensors]
        self._noise_names = {channel: sensor.noise_name for channel, sensor in owners.items()}

    def run(self) -> bool:
        """Whether the result is sound."""
        self.smoother.anneal()
        self.smoother.refine(self._revise)
        return self.smoother.is_sound

    def _revise(self) -> None:
        for part in self.parts:
            part.revise()

    @property
    def map_is_suspect(self) -> bool:
        """Whether the filter, with no other aid, made a map but lost itself in it or left much of it out."""
        aids = [one for one in self.smoother.sensors if one.model.is_aid]
        ekf = self.smoother.ekf
        if ekf.position_is_referenced or not any(one.usable.any() for one in aids):
            return False
        if not all(part.seeds_landmarks for part in self.parts if part.measurements.model.is_aid):
            return False
        left_out = np.concatenate([one.landmarks[:, 0] < 0 for one in aids])
        return bool(ekf.recoveries or self.smoother.held or left_out.mean() > _MUCH)

    def start_afresh(self, rival: "Smoothing") -> bool:
        """Solve from dead reckoning under each of several gyro biases, with the landmarks placed anew from there.

        True if the best of these beats the rival's solution, with the noise that the rival learnt.
        """
        smoother, bias = self.smoother, self.smoother.ekf.unknowns.get((MOTION, "turn_bias"))
        smoother.adopt_noise(rival.smoother)
        starts = [{bias: value * bias.prior.sigma} for value in np.linspace(-1, 1, _STARTS)] if bias else [{}]
        best: tuple[float, Floats | None] = rival.smoother.solution.cost - _DECISIVE, None
        for calibrations in starts:
            smoother.reckon(calibrations)
            for attempt in range(2):
                moved = [part.seed() for part in self.parts]
                if any(moved) or not attempt:
                    smoother.anneal(_NARROW, trust_all=True)
            smoother.held = {}
            for measurements in smoother.sensors:
                measurements.judge()
            if (cost := smoother.solve(_ITERATIONS, 1.0).cost) < best[0]:
                best = cost, smoother.x
        if best[1] is None:
            return False
        smoother.x = best[1]
        smoother.solve(1, 1.0)
        smoother.refine()
        return smoother.solution.posterior.is_definite

    def points(self, smoothed: bool) -> Iterator[SmoothedPoint]:
        rest = vehicle.ROLL, vehicle.PITCH, history.VAR_NORTH, history.COV_NORTH_EAST, history.VAR_EAST
        for rows in self.smoother.rows(smoothed):
            rows[:, vehicle.HEADING] %= math.tau
            for t, north, east, depth, heading, *others in rows[:, [history.TIME, *vehicle.POSE, *rest]].tolist():
                yield SmoothedPoint(t, north, east, depth, heading, None, None, *others)

    def messages(self) -> Iterator[Message]:
        for part in self.parts:
            yield from part.messages()
            yield from part._samples() if part._is_sampled else ()

    def noises(self) -> Iterator[Calibrated]:
        found: dict[tuple[str, str], Variance] = {}
        for one in self.smoother.sensors:
            found.setdefault((one.channel.name, self._noise_names[one.channel]), one.noise)
        for steps in sorted(self.smoother.motions, key=lambda one: len(one.columns))[-1:]:
            found |= {(MOTION, "motion_noise_factor"): steps.noise, (MOTION, "turn_noise_factor"): steps.turn_noise}
        for wander in self.smoother.wanders:
            owner, tau = wander.unknowns[0].owner, wander.correlation_time
            if found.setdefault((owner, "wander_factor"), wander.noise) is wander.noise and tau < math.inf:
                spans = max((wander.t[-1] - wander.t[0]) / (2 * tau), 1.0)
                yield Calibrated(self.smoother.ekf.time, owner, "wander_time", tau, tau / math.sqrt(spans), "s")
        for (owner, name), noise in found.items():
            if noise.freedom:
                yield Calibrated(self.smoother.ekf.time, owner, name, noise.factor, noise.sigma, "factor")


def calibrations(ekf: RunningFilter, smoother: Smoother | None) -> Iterator[tuple[Calibrated, bool]]:
    """Each as the smoother has it, or else the filter, and whether it contradicts its prior."""
    for one in ekf.unknowns.values():
        if one.is_reported and (one.belief.sigma or one.prior.drift or one.prior.unit == "factor"):
            value, sigma = smoother.estimate(one) if smoother else filtered(ekf, one)
            contradicts = not one.prior.wanders and abs(value) > _CONTRADICTED * one.belief.sigma > 0
            if one.prior.unit == "factor":
                value, sigma = math.exp(value), math.exp(value) * sigma
            yield Calibrated(ekf.time, one.owner, one.name, value, sigma, one.prior.unit), contradicts


def filtered(ekf: RunningFilter, one: Unknown) -> Estimate:
    return Estimate(ekf.state.x.item(one.index), math.sqrt(max(ekf.state.P[one.index, one.index], 0.0)))
