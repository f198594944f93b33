"""What is done beside the filter's own steps: reviews and diagnoses while it runs, and the smoothing at its end."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import chain

import numpy as np

from leadline.navigation.estimators.tape import Tape
from leadline.operators.contract import Component, Handler
from leadline.operators.ekf.diagnosis import diagnose
from leadline.operators.ekf.review import Review
from leadline.operators.ekf.sensor import Sensor
from leadline.operators.ekf.smoothing import Smoothing, calibrations, filtered
from leadline.operators.ekf.stage import RunningFilter, Stage

_POLL, _DIAGNOSE = 2.0, 30.0  # s


class Supervisor:
    def __init__(
        self, node: Component, ekf: RunningFilter, stages: Sequence[Stage], tape: Tape | None, reviews: bool
    ) -> None:
        self._node, self._ekf, self._stages, self._tape = node, ekf, stages, tape
        self._sensors = [stage for stage in stages if isinstance(stage, Sensor)]
        self._review = Review(ekf, self._sensors, tape) if reviews else None
        self.due = self._diagnosis_due = -math.inf

    def poll(self) -> None:
        ekf = self._ekf
        self.due = ekf.time + _POLL
        has_restarted = self._review is not None and ekf.began < ekf.time and self._review.poll()
        if has_restarted:
            self._node.count("restarts after a review")
        if has_restarted or ekf.time >= self._diagnosis_due:
            self._diagnosis_due = ekf.time + _DIAGNOSE
            self._diagnose(None)

    def added_variance(self) -> float:
        return self._review.added_variance() if self._review else 0.0

    def _diagnose(self, smoothing: Smoothing | None) -> None:
        smoother = smoothing.smoother if smoothing else None
        diagnose(self._ekf, self._stages, smoother.estimate if smoother else partial(filtered, self._ekf))
        for sensor in self._sensors:
            sensor.judge_rows(smoother.sensors if smoother else (), smoother.x if smoother else None)

    def conclude(self, emit: Handler) -> None:
        ekf, node = self._ekf, self._node
        smoothing = self._smooth(emit) if ekf.smooths else None
        self._diagnose(smoothing)
        found = list(calibrations(ekf, smoothing.smoother if smoothing else None))
        for one, contradicts in found:
            if contradicts:
                node.warn(f"{one.sensor}'s {one.name} came out as {one.value:.4g}, far beyond its prior")
        for one in (*(one for one, _ in found), *(smoothing.noises() if smoothing else ())):
            node.figure(one.name, one.value, one.sigma, one.unit, one.sensor)
            emit(one)

    def _solve(self) -> tuple[Smoothing, bool]:
        """The solution for the whole log, and whether it is sound."""
        ekf, review = self._ekf, self._review
        smoothing = Smoothing(ekf, self._sensors, self._tape)
        is_sound = smoothing.run()
        if smoothing.map_is_suspect and (fresh := Smoothing(ekf, self._sensors, self._tape)).start_afresh(smoothing):
            self._node.warn("the filter's map was poor, so the smoother made a better one from dead reckoning")
            return fresh, True
        if review and review.conclude(smoothing.smoother):
            smoothing = Smoothing(ekf, self._sensors, self._tape)
            is_sound = smoothing.run()
        return smoothing, is_sound

    def _smooth(self, emit: Handler) -> Smoothing | None:
        self._ekf.knot()
        with np.errstate(all="ignore"):  # a trial step may overshoot, and is then not taken
            smoothing, is_sound = self._solve()
        if not is_sound:
            self._node.warn("smoothing failed, since dead reckoning and the aids disagree; the filter's results stand")
        for one in smoothing.smoother.held if is_sound else ():
            self._node.warn(f"the smoother's {one.name} ran away from its prior, and was held at the filter's value")
        for point in smoothing.points(is_sound):
            emit(point)
        for message in smoothing.messages() if is_sound else chain(*(one.unsmoothed() for one in self._sensors)):
            emit(message)
        return smoothing if is_sound else None
