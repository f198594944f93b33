"""Kantor and Singh's update, as a stage of the EKF."""

import math

import numpy as np

from leadline.navigation.ekf.state import State
from leadline.navigation.tracking.grid import GridTracker
from leadline.navigation.tracking.setting import Reading
from leadline.operators.contract import Output
from leadline.operators.ekf.stage import Stage
from leadline.operators.parameters import param
from leadline.operators.tracking.beacon_file import RangeUser
from leadline.streams.estimates import Beacon
from leadline.streams.messages import Range

_TIMEOUT = 60.0  # s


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

    def on_range(self, message: Range) -> None:
        if (number := self._number_of(message)) is None:
            return
        state, shared = self.state, self._shared
        sigma, height = self._sigma_of(message, self._setting), self._height_of(number, shared.depth_at(message.t))
        reading = Reading(message.t, number, message.range, sigma, height, state._point(), 0.0, 0.0)
        if shared.position_is_referenced:
            self._update(reading)
            return
        self._grid.hear(reading)
        self.count("used to start")
        if self._grid.is_sure and (spread := self._grid.spread()):
            state._shift_frame(spread.mean - state._point(), 2 * spread.sigma + float(self._file.sigmas.max()))
            shared.first_fix, shared.frame = spread.mean, shared.frame + 1

    def _update(self, reading: Reading) -> None:
        state, number, place = self.state, reading.beacon, complex(self._file.places[reading.beacon])
        if number not in self._blocks:
            self._blocks[number] = int(state.add([place.real, place.imag], [self._file.sigmas[number] ** 2] * 2)[0])
        block, (mean, sigma) = self._blocks[number], self._setting.moments(reading)
        arm = state._point() - state._point(block) + 1e-9
        distance, way = math.hypot(abs(arm), reading.height), arm / abs(arm)
        indices, axes = [State.NORTH, State.EAST, block, block + 1], np.array([way * abs(arm) / distance, 1j * way])
        H = np.column_stack([axes.real, axes.imag, -axes.real, -axes.imag])
        predicted = state.variance(indices, H[0])
        (cost,), (weight,) = self._setting.weigh(reading, np.array([distance]), math.sqrt(predicted))
        if cost > 0.5:
            self.count("rejected")
        else:
            self._agreed_at[number] = reading.t
        if weight > 1e-3:
            variance = (predicted + sigma**2) / weight - predicted
            rows = 2 if self.tangential else 1
            state.update(
                indices, H[:rows], [mean - distance, 0.0][:rows], [variance, (self.tangential or 1) * variance][:rows]
            )

    def agrees(self) -> bool | None:
        return sum(self.time - t <= _TIMEOUT for t in self._agreed_at.values()) >= 3 or None

    def finish(self) -> None:
        for name, number in self._file.numbers.items():
            if (block := self._blocks.get(number)) is not None:
                (nn, ne), (_, ee) = self.state.P[block : block + 2, block : block + 2].tolist()
                place = self.state._point(block)
                self.map.emit(Beacon(self.time, name, place.real, place.imag, nn, ne, ee))
