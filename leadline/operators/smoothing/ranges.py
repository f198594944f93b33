"""The smoother's ranges and beacons."""

import math
from collections.abc import Callable

import numpy as np
from msgspec.structs import replace

from leadline.navigation import noise
from leadline.navigation.arrays import Floats
from leadline.navigation.beacons.smoothing import RangeFactor, Stay
from leadline.navigation.least_squares import Solution
from leadline.navigation.rows import Rows
from leadline.navigation.smoothing import Track
from leadline.operators.contract import Component
from leadline.operators.ranging import has_room
from leadline.streams.estimates import Beacon, CheckedRange
from leadline.streams.messages import Range


class RangeAid:
    def __init__(self, node: Component) -> None:
        self._node = node
        self._rows, self.accepted = Rows(4), Rows(2)
        self._numbers: dict[str, int] = {}
        self.placed: dict[tuple[str, float], Beacon] = {}
        self.final: dict[str, Beacon] = {}
        self.factor: RangeFactor | None = None
        self._usable = np.zeros(0, np.bool_)

    def add(self, message: Range) -> None:
        if message.beacon in self._numbers or has_room(self._node, len(self._numbers)):
            number = self._numbers.setdefault(message.beacon, len(self._numbers))
            self._rows.add((message.t, number, message.range, message.sigma or 0.0))

    def stays(self) -> list[Beacon]:
        return [beacon for beacon in self.placed.values() if beacon.beacon in self._numbers]

    def attach(self, track: Track, places: list[complex], heights_at: Callable[[Floats], Floats]) -> None:
        """`places` are those of `stays`, in the track's frame."""
        rows = self._rows.table()
        stays = [Stay(self._numbers[b.beacon], b.since, place) for b, place in zip(self.stays(), places, strict=True)]
        self._usable = track.covers(rows[:, 0]) & np.isin(rows[:, 1], [stay.beacon for stay in stays])
        if self._usable.any():
            t, numbers, ranges, sigmas = rows[self._usable].T
            guess = noise.range_sigma(None, float(np.median(ranges)))
            table = np.column_stack([t, numbers, ranges, np.where(sigmas > 0, sigmas.clip(1e-6), guess), heights_at(t)])
            self.factor = RangeFactor(track, table, stays, bool(sigmas.all()))
            self.factor.trust(np.isin(t + 1j * ranges, self.accepted.table() @ [1, 1j]))

    def verdicts(self) -> list[CheckedRange]:
        names, factor, checked = list(self._numbers), self.factor, []
        judged = zip(factor.inliers().tolist(), factor.residuals().tolist(), strict=True) if factor else iter(())
        for (t, number, distance, _), used in zip(self._rows.table().tolist(), self._usable.tolist(), strict=True):
            if used:
                inlier, residual = next(judged)
                self._node.count("rejected", not inlier)
                checked.append(
                    CheckedRange(t, names[int(number)], distance, "inlier" if inlier else "outlier", residual)
                )
            else:
                self._node.count("without a beacon or a pose")
                checked.append(CheckedRange(t, names[int(number)], distance, "unlocated"))
        return checked

    def beacons(self, track: Track, solution: Solution) -> list[Beacon]:
        if (factor := self.factor) is None:
            return []
        self._node.figure("range_scale", math.exp(track.x[factor.calibration[0]]))
        self._node.figure("range_offset", track.x[factor.calibration[1]])
        self._node.figure("range_noise_factor", factor.factor)
        last = {stay.beacon: block for stay, block in zip(factor.stays, factor.blocks, strict=True)}
        agreeing, beacons = factor.columns[factor.inliers(), 4], []
        for name in sorted(self.final.keys() & self._numbers.keys()):
            block = last[self._numbers[name]]
            support = int((agreeing == block).sum())
            if support < min(5, self.final[name].ranges):
                self._node.warn(f"beacon {name} was left out: the smoothed track does not bear it out")
                continue
            north, east = track.x[block : block + 2].tolist()
            (nn, ne), (_, ee) = solution.covariance([block, block + 1]).tolist()
            beacons.append(
                replace(
                    self.final[name],
                    north=north,
                    east=east,
                    var_north=nn,
                    cov_north_east=ne,
                    var_east=ee,
                    ranges=support,
                )
            )
        return beacons
