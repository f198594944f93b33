"""Measuring how ranges err."""

import numpy as np

from leadline.navigation.models.instruments import predict_ranges
from leadline.operators.contract import Operator, Output, takes_late
from leadline.operators.tracking.beacon_file import BeaconUser
from leadline.streams.estimates import PlacedRange, RangeSample


class RangeCalibration(BeaconUser, Operator):
    """Pair each range with the true distance, from a known track among known beacons."""

    samples = Output(RangeSample, "What `calibration` reads")

    def start(self) -> None:
        self._open_beacons()
        self._spans: dict[int, tuple[float, float]] = {}

    @takes_late
    def on_range(self, message: PlacedRange) -> None:
        """From place_ranges"""
        if (number := self._number_of(message)) is not None:
            arm = self._file.places[number] - complex(message.north, message.east)
            distance = predict_ranges(np.array([arm]), self._height_of(number, message.depth))[0].item()
            self.samples.emit(RangeSample(message.t, message.beacon, message.range, distance))
            near, far = self._spans.get(number, (distance, distance))
            self._spans[number] = min(near, distance), max(far, distance)

    def finish(self) -> None:
        if self._spans and all(near > 0.9 * far for near, far in self._spans.values()):
            self.warn("the distance to each beacon hardly varied: a calibration needs a track both near and far")
