"""The part of `beacon_ranges` in the smoother."""

from collections.abc import Iterator

import numpy as np
from msgspec.structs import replace

from leadline.navigation.beacons.field import BeaconField
from leadline.navigation.beacons.smoothing import Stays
from leadline.navigation.models.instruments import BEACON
from leadline.operators.ekf.sensor import Sensor, SensorInSmoother
from leadline.streams.estimates import Beacon, CheckedRange
from leadline.streams.messages import Message

_LEAST_SUPPORT = 5  # ranges that must bear a beacon out


class SmoothedBeacons(SensorInSmoother):
    seeds_landmarks, _is_sampled = True, False

    def __init__(self, stage: Sensor, field: BeaconField, names: list[str], stays: Stays) -> None:
        super().__init__(stays.ranges, stays.smoother)
        self._stage, self._field, self._names, self._stays = stage, field, names, stays
        for number, name in enumerate(names):
            own = [self.smoother.constants.get(one, -1) if one else -1 for one in field.entries[name].own]
            stays.ranges.landmarks[stays.ranges.readings[:, BEACON] == number, 2:] = own

    def seed(self) -> bool:
        return self._stays.seed()

    def revise(self) -> None:
        self._stays.join()

    def landmark_states(self) -> Iterator[tuple[int, int]]:
        for name, entry in self._field.entries.items():
            if entry.block is not None and not entry.survey:
                yield from zip(entry.block.tolist(), self._stays.last[self._names.index(name)].tolist(), strict=True)

    def messages(self) -> Iterator[Message]:
        ranges, x = self.measurements, self.smoother.x
        inliers, residuals = ranges.inliers(x), np.where(ranges.usable, ranges.residuals(x)[:, 0], None).tolist()  # type: ignore[call-overload]
        verdicts = np.where(inliers, "inlier", np.where(ranges.usable, "outlier", "unlocated")).tolist()
        for t, (distance, number, *_), *judged in zip(
            ranges.t.tolist(), ranges.readings.tolist(), verdicts, residuals, strict=True
        ):
            yield CheckedRange(t, self._names[int(number)], distance, *judged)
        for beacon in (one for one in self._stage.unsmoothed() if isinstance(one, Beacon)):
            block = self._stays.last[self._names.index(beacon.beacon)]
            support = int((inliers & (ranges.landmarks[:, 0] == block[0])).sum())
            if not self._field.entries[beacon.beacon].survey and support < min(_LEAST_SUPPORT, beacon.ranges):
                self._stage.warn(f"beacon {beacon.beacon} was left out: the smoothed track does not bear it out")
                continue
            north, east = x[block].tolist()
            nn, ne, ee = self.smoother.solution.posterior.covariances(block[[0, 0, 1]], block[[0, 1, 1]]).tolist()
            yield replace(beacon, north=north, east=east, var_north=nn, cov_north_east=ne, var_east=ee, ranges=support)
