"""Testing a proposed place for a beacon against its recent ranges, and adding it to the filter.

The fit may bend the track and the calibration as far as the filter's covariance allows. So a mirror image that
fits with a little gyro drift counts as fitting, which a vote on the dead-reckoned track cannot see.
"""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from leadline.navigation.arrays import Floats, Indices
from leadline.navigation.beacons.ranging import Heard, RangeNoise, columns_of, linearise, predict_ranges
from leadline.navigation.ekf.state import State
from leadline.navigation.ekf.trail import Trail
from leadline.navigation.geometry import mirrored
from leadline.navigation.robust import Cauchy, Mixture

_LEAST_INLIERS = 10
_LEAST_EVIDENCE = 15.0  # nats by which a beacon must explain its ranges better than clutter does
_SAME_PLACE = 3.0  # sigmas
_MOST_SAG = 0.1  # range sigmas by which the arc of possible places may leave its tangent


@dataclass
class Fit:
    position: complex
    arm: complex
    """From the middle of the track to the beacon, with the fit's turn of the whole track taken out."""
    covariance: Floats
    """Of the arm."""
    bend: Floats
    """The correction to the filter's state, in sigmas along its principal axes."""
    weights: Floats
    inliers: float
    factor: float
    cost: float


class Placement:
    def __init__(
        self, state: State, trail: Trail, calibration: Indices, heard: Sequence[Heard], noise: RangeNoise
    ) -> None:
        self._state, self._calibration, self._heard, self._noise = state, calibration, heard, noise
        self._pasts = [trail.at(one.t) for one in heard]
        self._ranges, self._sigmas, self._heights = columns_of(heard)
        before, after = np.array([past[:2] for past in self._pasts]).T
        blend = np.array([past.blend for past in self._pasts])[:, None]
        points = np.unique(np.concatenate([before, after]))
        self._indices = np.concatenate([points, points + 1, calibration])
        prior = state.P[np.ix_(self._indices, self._indices)]
        spread = np.sqrt(np.maximum(prior.diagonal(), 1e-18))
        values, vectors = np.linalg.eigh(prior / np.outer(spread, spread))
        kept = values > 1e-11
        self._whiten = vectors[:, kept] / np.sqrt(values[kept]) / spread[:, None]
        self._effect = state.P[:, self._indices] @ self._whiten  # on the whole state, for each sigma of bend
        moves = self._effect[:-1] + 1j * self._effect[1:]
        self._track = np.array([past.position(state) for past in self._pasts])
        self._track_effect = (1 - blend) * moves[before] + blend * moves[after]
        self._middle, self._middle_effect = complex(self._track.mean()), self._track_effect.mean(axis=0)
        spokes = self._track - self._middle
        self._turn_effect = (spokes.conj() @ self._track_effect).imag / (float(np.sum(abs(spokes) ** 2)) + 1e-18)

    def contest(self, starts: Sequence[complex]) -> tuple[Fit, Fit | None]:
        """The best place from these starts, and the best that is somewhere else."""
        fits = [self._fit(start) for start in starts]
        best = min(fits, key=lambda fit: fit.cost)
        # The image gets the same inliers to begin with, so that luck in the search cannot decide between the two.
        inlying = self._track[best.weights >= 0.5 * best.weights.max()]
        fits.append(self._fit(mirrored(best.position, inlying), best))
        best, *others = sorted(fits, key=lambda fit: fit.cost)
        return best, next((fit for fit in others if self._apart(best, fit)), None)

    def is_sound(self, fit: Fit) -> bool:
        """Whether the ranges support a beacon there, tightly enough for the filter to treat their arcs as straight."""
        if fit.inliers < _LEAST_INLIERS or fit.cost > -_LEAST_EVIDENCE:
            return False
        across = np.array([-fit.arm.imag, fit.arm.real]) / max(abs(fit.arm), 1e-9)
        distance = max(abs(fit.arm), float(np.median(abs(fit.position - self._track))))
        sag = float(across @ fit.covariance @ across) / (2 * distance)
        return sag < _MOST_SAG * fit.factor * float(np.median(self._sigmas))

    def adopt(self, fit: Fit) -> Indices:
        """Move the filter to the fit, add the beacon, and take in its ranges linearised there."""
        state = self._state
        state._move(self._effect @ fit.bend)
        vague = 1e4 * (np.trace(fit.covariance) + state.P[0, 0] + state.P[1, 1])
        block = state.add([fit.position.real, fit.position.imag], [vague, vague], point=True)
        for one, past, weight in zip(self._heard, self._pasts, fit.weights.tolist(), strict=True):
            if weight > 1e-3:
                _, indices, H = linearise(state, past, int(block[0]), self._calibration, one.height)
                state.update(indices, H, np.zeros(1), np.array([(fit.factor * one.sigma) ** 2 / weight]))
        return block

    def _apart(self, best: Fit, other: Fit) -> bool:
        gap = other.arm - best.arm
        step = np.array([gap.real, gap.imag])
        return math.sqrt(abs(step @ np.linalg.pinv(best.covariance) @ step)) > _SAME_PLACE

    def _linearise(self, position: complex, bend: Floats) -> tuple[Floats, Floats]:
        by_scale, by_offset = self._effect[self._calibration]
        scale, offset = self._state.x[self._calibration] + self._effect[self._calibration] @ bend
        predicted, gradient = predict_ranges(position - self._track - self._track_effect @ bend, self._heights, scale)
        by_bend = predicted[:, None] * by_scale + by_offset - (gradient.conj()[:, None] * self._track_effect).real
        return self._ranges - predicted - offset, np.column_stack([by_bend, gradient.real, gradient.imag])

    def _fit(self, position: complex, like: Fit | None = None) -> Fit:
        """Gauss-Newton, with a loss that narrows from Cauchy to a mixture whose share and noise are fitted too."""
        size = self._effect.shape[1]
        bend, share, factor = np.zeros(size), 0.5, like.factor if like else self._noise.factor
        prior = np.diag([1.0] * size + [self._noise.typical**-2] * 2)
        residuals, J = self._linearise(position, bend)
        width = float(np.quantile(abs(residuals) / self._sigmas, 0.3))
        for iteration in range(40):
            wide = width > factor or iteration < 3
            sigmas = self._sigmas * max(width, factor)
            if wide:
                weights = like.weights if like else Cauchy(1.5)(residuals / sigmas)[1]
            else:
                mixture = Mixture(share, self._noise.clutter * sigmas)
                weights, inliers = mixture(residuals / sigmas)[1], float(mixture.belief(residuals / sigmas).sum())
                share = min(max(inliers / len(sigmas), 0.1), 0.95)
                squares = float(weights @ (residuals / self._sigmas) ** 2)
                factor = math.sqrt((squares + 3 * self._noise.factor**2) / max(inliers - 1, 3))
                factor = min(max(factor, self._noise.least_factor), RangeNoise.MOST_OPTIMISTIC)
            weighted = J.T * (weights / sigmas**2)
            information = weighted @ J + prior
            step = np.linalg.solve(information, weighted @ residuals - np.append(bend, [0, 0]))
            step *= min(1.0, 0.3 * self._noise.typical / (math.hypot(*step[-2:]) + 1e-12))
            bend, position = bend + step[:-2], position + complex(*step[-2:])
            residuals, J = self._linearise(position, bend)
            width *= 0.6
            if not wide and step @ information @ step < 1e-2:
                break
        sigmas = self._sigmas * factor
        mixture = Mixture(share, self._noise.clutter * sigmas)
        costs, weights = mixture(residuals / sigmas)
        arm = position - self._middle - complex(self._middle_effect @ bend)
        relative = np.append(-self._middle_effect - 1j * arm * self._turn_effect, [1, 1j])
        arm *= cmath.exp(-1j * float(self._turn_effect @ bend))
        G = np.array([relative.real, relative.imag])
        covariance = G @ np.linalg.solve((J.T * (weights / sigmas**2)) @ J + prior, G.T)
        inliers = float(mixture.belief(residuals / sigmas).sum())
        return Fit(position, arm, covariance, bend, weights, inliers, factor, float(costs.sum() + bend @ bend / 2))
