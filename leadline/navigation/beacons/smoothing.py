"""The beacons in the smoother."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from leadline.navigation.beacons.voting import intersections
from leadline.navigation.estimators.factors import Measurements
from leadline.navigation.estimators.history import Unknown
from leadline.navigation.estimators.robust import Cauchy
from leadline.navigation.estimators.smoother import Smoother
from leadline.navigation.models.instruments import BEACON, BEACON_DEPTH, RANGE, SLANT
from leadline.navigation.models.vehicle import DEPTH

_SAME_PLACE = 0.7  # of the ranges that a beacon's earlier place explains, which its last must explain too
_LEAST_RANGES, _CIRCLES = 20, 24  # of a beacon: for it to be tried at all, and whose crossings are tried
_ELSEWHERE = 0.2  # of the range


class Stay(NamedTuple):
    """A beacon at one place, from a time on. Where it was surveyed, its north and east are calibrations."""

    beacon: int
    since: float
    position: complex
    survey: tuple[Unknown, Unknown] | None


class Stays:
    """Each range belongs to the latest stay of its beacon that had begun, or else to the first."""

    def __init__(self, ranges: Measurements, smoother: Smoother, stays: Sequence[Stay]) -> None:
        self.ranges, self.smoother = ranges, smoother
        self._blocks: list[tuple[int, np.ndarray]] = []
        for stay in sorted(stays, key=lambda stay: stay.since):
            if stay.survey:
                block = np.array([smoother.constants[one] for one in stay.survey])
            else:
                block = smoother.add_landmark([stay.position.real, stay.position.imag])
            own = ranges.readings[:, BEACON] == stay.beacon
            ranges.landmarks[own & ((ranges.t >= stay.since) | (ranges.landmarks[:, 0] < 0)), :2] = block
            self._blocks.append((stay.beacon, block))
        self.last = dict(self._blocks)

    def join(self) -> None:
        """Where a beacon's last place explains the ranges of an earlier one too, it never moved: it was misplaced."""
        ranges, x = self.ranges, self.smoother.x
        for beacon, block in self._blocks:
            if block is not self.last[beacon]:
                rows = ranges.landmarks[:, 0] == block[0]
                explained = ranges.inliers(x)[rows].sum()
                for choice in (self.last[beacon], block):
                    ranges.landmarks[rows, :2] = choice
                    ranges.wire(x)
                    if ranges.inliers(x)[rows].sum() >= _SAME_PLACE * explained:
                        break

    def seed(self) -> bool:
        """Put every beacon, located or not, where its ranges from the present track fit best. False if none moved."""
        ranges, smoother, moved = self.ranges, self.smoother, False
        places = smoother.track.positions(smoother.x, ranges.t)
        depths = ranges.values(smoother.x)[:, DEPTH] * ranges.readings[:, SLANT]
        flat = np.sqrt(np.maximum(ranges.readings[:, RANGE] ** 2 - (ranges.readings[:, BEACON_DEPTH] - depths) ** 2, 0))
        for beacon in np.unique(ranges.readings[:, BEACON]).astype(int).tolist():
            own = ranges.readings[:, BEACON] == beacon
            if own.sum() < _LEAST_RANGES:
                continue
            if beacon not in self.last:
                self.last[beacon] = smoother.add_landmark([0.0, 0.0])
            block, centres, radii = self.last[beacon], places[own], flat[own]
            few = slice(None, None, len(radii) // _CIRCLES + 1)
            tried = np.append(
                complex(*smoother.x[block]), intersections(centres[few].copy(), radii[few].copy(), _CIRCLES)
            )
            misses = (abs(tried[:, None] - centres) - radii) / ranges.stated[own]
            best = int(np.argmin(Cauchy()(misses**2)[0].sum(axis=1)))
            ranges.landmarks[own, :2], smoother.x[block] = block, (tried[best].real, tried[best].imag)
            moved |= bool(abs(tried[best] - tried[0]) > _ELSEWHERE * np.median(radii))
        return moved
