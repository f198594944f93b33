"""Ranges as factors of the smoother."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from leadline.navigation import noise
from leadline.navigation.arrays import Floats, Indices, Mask
from leadline.navigation.beacons.ranging import RangeNoise, predict_ranges
from leadline.navigation.robust import Cauchy, Loss, Mixture
from leadline.navigation.smoothing import Track


@dataclass
class Stay:
    """A beacon at one place, from a time on."""

    beacon: int
    since: float
    position: complex


class RangeFactor:
    """Ranges to beacons whose positions, like the range scale and offset, are unknowns."""

    def __init__(self, track: Track, rows: Floats, stays: Sequence[Stay], sigma_is_stated: bool) -> None:
        """`rows` hold t, beacon number, range, sigma and height. Each beacon in them has a stay."""
        self._track, self._least_factor = track, 0.5 if sigma_is_stated else 0.1
        self._t, beacons, self._ranges, self._stated, self._heights = rows.T
        self._beacons = beacons.astype(np.int64)
        self._typical = float(np.median(self._ranges))
        self.calibration = track.add([0.0, 0.0], [noise.RANGE_SCALE_SIGMA, float(np.median(self._stated))])
        self.stays = sorted(stays, key=lambda stay: stay.since)
        vague = [1e3 * self._typical] * 2
        self.blocks = [int(track.add([stay.position.real, stay.position.imag], vague)[0]) for stay in self.stays]
        before, self._share = track.between(self._t)
        block = np.zeros(len(rows), np.int64)
        for stay, index in zip(self.stays, self.blocks, strict=True):
            block[(self._beacons == stay.beacon) & ((self._t >= stay.since) | (block == 0))] = index
        scale, offset = (np.full_like(block, index) for index in self.calibration)
        self.columns: Indices = np.column_stack(
            [before, before + 1, before + 3, before + 4, block, block + 1, scale, offset]
        )
        self.factor = 1.0
        self.loss: Loss = Cauchy()
        self._inlier_share = 0.5
        self._trusted, self._accepted = np.ones(len(rows)), np.zeros(len(rows), np.bool_)

    def linearise(self, x: Floats) -> tuple[Floats, Floats]:
        at, share, sigmas = x[self.columns], self._share, self.factor * self._stated
        vehicle = (1 - share) * (at[:, 0] + 1j * at[:, 1]) + share * (at[:, 2] + 1j * at[:, 3])
        predicted, gradient = predict_ranges(at[:, 4] + 1j * at[:, 5] - vehicle, self._heights, x[self.calibration[0]])
        parts = [part for g in ((share - 1) * gradient, -share * gradient, gradient) for part in (g.real, g.imag)]
        J = np.column_stack([*parts, predicted, np.ones(len(share))]) / sigmas[:, None]
        return (predicted + at[:, 7] - self._ranges) / sigmas * self._trusted, J * self._trusted[:, None]

    def residuals(self) -> Floats:
        """Measured minus predicted, in metres."""
        return np.asarray(-self.linearise(self._track.x)[0] * self.factor * self._stated)

    def inliers(self) -> Mask:
        return self._mixture().belief(self.linearise(self._track.x)[0]) > 0.5

    def soften(self, scale: float) -> None:
        self.loss = Cauchy(scale)

    def trust(self, rows: Mask) -> None:
        """Use only these rows until `widen`. Far from the solution, no loss can tell true ranges from false ones."""
        if rows.any():
            self._trusted, self._accepted = rows.astype(np.float64), rows

    def share_upheld(self) -> float:
        """How many of the rows that were trusted at first still agree."""
        return float(self.inliers()[self._accepted].mean()) if self._accepted.any() else 1.0

    def widen(self) -> None:
        """Take in all rows, loosely enough for stretches that no trusted range has pulled into place."""
        misses = abs(self.residuals() / self._stated)[self._trusted > 0]
        self._trusted = np.ones(len(self._t))
        self.factor = 2 * max(1.5 * float(np.median(misses)), self._least_factor)
        self.loss = self._mixture()

    def _mixture(self) -> Mixture:
        return Mixture(self._inlier_share, self.factor * self._stated * 0.5 / self._typical)

    def fit_noise(self) -> None:
        """Fit the share of inliers and their noise to the present residuals, and use that mixture as the loss."""
        misses = self.residuals() / self._stated
        for _ in range(8):
            mixture = self._mixture()
            inliers = float(mixture.belief(misses / self.factor).sum())
            self._inlier_share = min(max(inliers / len(misses), 0.05), 0.99)
            factor = math.sqrt((mixture(misses / self.factor)[1] @ misses**2 + 3) / (0.9 * inliers + 3))
            self.factor = min(max(factor, self._least_factor), RangeNoise.MOST_OPTIMISTIC)
        self.loss = self._mixture()

    def carry(self, turn: complex, shift: complex) -> None:
        x, norths = self._track.x, np.array(self.blocks)
        places = turn * (x[norths] + 1j * x[norths + 1]) + shift
        x[norths], x[norths + 1] = places.real, places.imag

    def join_stays(self) -> None:
        """Where a beacon's last place explains the ranges of an earlier one too, it never moved: it was misplaced."""
        last = {stay.beacon: block for stay, block in zip(self.stays, self.blocks, strict=True)}
        for stay, block in zip(self.stays, self.blocks, strict=True):
            rows = self.columns[:, 4] == block
            if block != last[stay.beacon]:
                own = self.inliers()[rows].sum()
                self.columns[rows, 4:6] = last[stay.beacon], last[stay.beacon] + 1
                if self.inliers()[rows].sum() < 0.7 * own:
                    self.columns[rows, 4:6] = block, block + 1
