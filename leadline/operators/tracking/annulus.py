"""Kantor and Singh's update, as a stage of the EKF."""

import math

import numpy as np

from leadline.navigation.beacons.tracking.grid import GridTracker
from leadline.navigation.beacons.tracking.setting import Reading
from leadline.navigation.estimators.state import FrameChange, State
from leadline.navigation.models.instruments import predict_ranges
from leadline.operators.contract import Output, takes_late
from leadline.operators.ekf.stage import Stage
from leadline.operators.parameters import param
from leadline.operators.tracking.beacon_file import RangeUser
from leadline.streams.estimates import Beacon
from leadline.streams.messages import Range

_TIMEOUT = 60.0  # s
_OUTLIER_COST = 0.5  # nats against clutter


class AnnulusRanges(RangeUser, Stage):
    """Update with ranges to surveyed beacons, each as a Gaussian that touches its annulus. Rough beacons are refined.

    Without a fix, it starts from a probability grid. The heading must be right from the start, or come from a compass.
    """

    tangential: float | None = param(
        None,
        "The variance along the annulus as a multiple of the range's. The paper's 10 makes a filter overconfident",
        above=0,
    )

    map = Output(Beacon, "The beacons, at the end")

    def start(self) -> None:
        self._setting = self._open_setting(0.0)
        self._grid = GridTracker(self._setting)
        self._blocks: dict[int, int] = {}
        self._agreed_at: dict[int, float] = {}

    @takes_late
    def on_range(self, message: Range) -> None:
        if (number := self._number_of(message)) is None:
            return
        state, ekf = self.state, self.ekf
        sigma, height = self._sigma_of(message, self._setting), self._height_of(number, ekf.pose_at(message.t).depth)
        reading = Reading(message.t, number, message.range, sigma, height, state.position(), 0.0, 0.0)
        if ekf.position_is_referenced:
            self._update(reading)
            return
        self._grid.update(reading)
        self.count("used to start")
        if self._grid.is_sure and (spread := self._grid.spread()):
            sigma = 2 * spread.sigma + float(self._file.sigmas.max())
            ekf.change_frame(FrameChange(shift=spread.mean - state.position(), shift_sigma=sigma))
            ekf.position_is_referenced, ekf.first_fix = True, spread.mean

    def _update(self, reading: Reading) -> None:
        state, number, place = self.state, reading.beacon, complex(self._file.places[reading.beacon])
        if number not in self._blocks:
            self._blocks[number] = int(state.add([place.real, place.imag], [self._file.sigmas[number] ** 2] * 2)[0])
        block, (mean, sigma) = self._blocks[number], self._setting.moments(reading)
        arm = state.position(block) - state.position() + 1e-9
        (distance,), (gradient,), _ = predict_ranges(np.array([arm]), reading.height)
        indices, axes = [State.NORTH, State.EAST, block, block + 1], -np.array([gradient, 1j * arm / abs(arm)])
        H = np.column_stack([axes.real, axes.imag, -axes.real, -axes.imag])
        predicted = state.variance(indices, H[0])
        (cost,), (weight,) = self._setting.weigh(reading, np.array([distance]), math.sqrt(predicted))
        if cost > _OUTLIER_COST:
            self.count("rejected")
        else:
            self._agreed_at[number] = reading.t
        if weight > 1e-3:
            variance = (predicted + sigma**2) / weight - predicted
            variances = [variance, self.tangential * variance] if self.tangential else [variance]
            state.update(indices, H[: len(variances)], [mean - distance, 0.0][: len(variances)], variances)

    def agrees(self) -> bool | None:
        return sum(self.time - t <= _TIMEOUT for t in self._agreed_at.values()) >= 3 or None

    def finish(self) -> None:
        for name, number in self._file.numbers.items():
            if (block := self._blocks.get(number)) is not None:
                (nn, ne), (_, ee) = self.state.P[block : block + 2, block : block + 2].tolist()
                place = self.state.position(block)
                self.map.emit(Beacon(self.time, name, place.real, place.imag, nn, ne, ee))
