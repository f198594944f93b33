"""Testing a proposed place for a beacon against its recent ranges, and adding it to the filter.

The fit may correct the track and the calibration as far as the filter's covariance allows. So a mirror image that
fits with a little gyro drift counts as fitting, which a vote on the dead-reckoned track cannot see.
"""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from leadline.navigation.arrays import Floats, Indices
from leadline.navigation.beacons.ranging import Ranged, RangeNoise, columns_of
from leadline.navigation.estimators.channel import Channel
from leadline.navigation.estimators.cloned_poses import ClonedPoses
from leadline.navigation.estimators.robust import Cauchy, Mixture
from leadline.navigation.geometry import mirrored
from leadline.navigation.models.instruments import ELAPSED, predict_ranges

_LEAST_INLIERS = 10
_LEAST_EVIDENCE = 15.0  # nats by which a beacon must explain its ranges better than clutter does
_SAME_PLACE = 3.0  # sigmas
_MOST_SAG = 0.1  # range sigmas by which the arc of possible places may leave its tangent
_LEAST_EIGENVALUE = 1e-11  # of a correlation matrix; directions below it are fixed
_VAGUE = 1e4  # times the variances at hand, for a beacon that its ranges are yet to place
_LEAST_WEIGHT = 1e-3

_ITERATIONS, _BROAD_ITERATIONS = 40, 3
_FIRST_WIDTH, _NARROWING = 0.3, 0.6  # the quantile of the residuals that the loss starts from, and its factor each step
_BROAD_LOSS = Cauchy(1.5)
_SHARES = 0.1, 0.95  # the least and the most of the ranges that are taken to be inliers
_PRIOR_RANGES = 3  # that the noise so far is worth
_LONGEST_STEP = 0.3  # of the typical range
_SETTLED = 0.01  # squared sigmas of a step


@dataclass
class Fit:
    position: complex
    arm: complex
    """From the middle of the track to the beacon, with the fit's turn of the whole track taken out."""
    covariance: Floats
    """Of the arm."""
    correction: Floats
    """To the filter's state, in sigmas along the principal axes of its covariance."""
    weights: Floats
    inliers: float
    factor: float
    """On the stated noise."""
    cost: float


class Placement:
    def __init__(self, channel: Channel, past: ClonedPoses, ranged: Sequence[Ranged], noise: RangeNoise) -> None:
        state = channel.ekf.state
        self._channel, self._state, self._ranged, self._noise = channel, state, ranged, noise
        self._calibration = np.array([one.index for one in channel.calibrations[:2]])
        self._ranges, self._sigmas, self._heights = columns_of(ranged)
        self._ranges -= state.x[channel.calibrations[2].index] * np.array([one.reading[ELAPSED] for one in ranged])
        pasts = [past.at(one.t) for one in ranged]
        before, after = np.array([(one.before, one.after) for one in pasts]).T
        blend = np.array([one.blend for one in pasts])[:, None]

        # What one sigma of correction along each principal axis does to the state, and so to the track.
        points = np.unique(np.concatenate([before, after]))
        indices = np.concatenate([points, points + 1, self._calibration])
        prior = state.P[np.ix_(indices, indices)]
        sigmas = np.sqrt(np.maximum(prior.diagonal(), 1e-18))
        values, vectors = np.linalg.eigh(prior / np.outer(sigmas, sigmas))
        free = values > _LEAST_EIGENVALUE
        self._effect = state.P[:, indices] @ (vectors[:, free] / np.sqrt(values[free]) / sigmas[:, None])
        moves = self._effect[:-1] + 1j * self._effect[1:]
        self._track = np.array([one.position(state) for one in pasts])
        self._track_effect = (1 - blend) * moves[before] + blend * moves[after]
        self._middle, self._middle_effect = complex(self._track.mean()), self._track_effect.mean(axis=0)
        spokes = self._track - self._middle
        self._turn_effect = (spokes.conj() @ self._track_effect).imag / (float(np.sum(abs(spokes) ** 2)) + 1e-18)

    def contest(self, starts: Sequence[complex]) -> tuple[Fit, Fit | None]:
        """The best place from these starts, and the best that is somewhere else."""
        fits = [self._fit(start) for start in starts]
        best = min(fits, key=lambda fit: fit.cost)
        # The image gets the same inliers to begin with, so that luck in the search cannot decide between the two.
        inlying = self._track[best.weights >= best.weights.max() / 2]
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

    def adopt(self, fit: Fit, own: Sequence[int]) -> Indices:
        """Move the filter to the fit, add the beacon, and take in its ranges linearised there.

        `own` are the states of its depth and its offset.
        """
        state = self._state
        state.correct(self._effect @ fit.correction)
        vague = _VAGUE * (np.trace(fit.covariance) + state.P[0, 0] + state.P[1, 1])
        block = state.add([fit.position.real, fit.position.imag], [vague, vague], point=True)
        for one, weight in zip(self._ranged, fit.weights.tolist(), strict=True):
            if weight > _LEAST_WEIGHT:
                indices, H, _ = self._channel.linearise(
                    one.t, np.array([one.reading]), one.sigma, [*block.tolist(), *own]
                )
                state.update(indices, H, np.zeros(1), np.array([(fit.factor * one.sigma) ** 2 / weight]))
        return block

    def _apart(self, best: Fit, other: Fit) -> bool:
        gap = other.arm - best.arm
        step = np.array([gap.real, gap.imag])
        return math.sqrt(abs(step @ np.linalg.pinv(best.covariance) @ step)) > _SAME_PLACE

    def _linearise(self, position: complex, correction: Floats) -> tuple[Floats, Floats]:
        """Measured minus predicted, and the Jacobian of the prediction by the correction and the position."""
        by_scale, by_bias = self._effect[self._calibration]
        scale, bias = self._state.x[self._calibration] + self._effect[self._calibration] @ correction
        arms = position - self._track - self._track_effect @ correction
        predicted, gradient, _ = predict_ranges(arms, self._heights, scale)
        by_correction = predicted[:, None] * by_scale + by_bias - (gradient.conj()[:, None] * self._track_effect).real
        return self._ranges - predicted - bias, np.column_stack([by_correction, gradient.real, gradient.imag])

    def _mixture(self, share: float, factor: float) -> Mixture:
        return Mixture(share, factor * self._sigmas / self._noise.span)

    def _fit(self, position: complex, like: Fit | None = None) -> Fit:
        """Reweighted least squares, under a loss that narrows from Cauchy's to a mixture whose share and noise are
        fitted too. The loss changes with every step, which scipy's solvers do not allow."""
        noise, size = self._noise, self._effect.shape[1]
        correction, share, factor = np.zeros(size), 0.5, like.factor if like else noise.factor
        prior = np.diag([1.0] * size + [noise.typical**-2] * 2)
        residuals, J = self._linearise(position, correction)
        width = float(np.quantile(abs(residuals) / self._sigmas, _FIRST_WIDTH))
        for iteration in range(_ITERATIONS):
            is_broad = width > factor or iteration < _BROAD_ITERATIONS
            sigmas = self._sigmas * max(width, factor)
            squares = (residuals / sigmas) ** 2
            if is_broad:
                weights = like.weights if like else _BROAD_LOSS(squares)[1]
            else:
                mixture = self._mixture(share, factor)
                weights, inliers = mixture(squares)[1], float(mixture.belief(squares).sum())
                share = min(max(inliers / len(sigmas), _SHARES[0]), _SHARES[1])
                total = factor**2 * float(weights @ squares) + _PRIOR_RANGES * noise.factor**2
                factor = min(max(math.sqrt(total / max(inliers - 1, _PRIOR_RANGES)), noise.least), noise.most)
            weighted = J.T * (weights / sigmas**2)
            information = weighted @ J + prior
            step = np.linalg.solve(information, weighted @ residuals - np.append(correction, [0, 0]))
            step *= min(1.0, _LONGEST_STEP * noise.typical / (math.hypot(*step[-2:]) + 1e-12))
            correction, position = correction + step[:-2], position + complex(*step[-2:])
            residuals, J = self._linearise(position, correction)
            width *= _NARROWING
            if not is_broad and step @ information @ step < _SETTLED:
                break

        sigmas, mixture = self._sigmas * factor, self._mixture(share, factor)
        squares = (residuals / sigmas) ** 2
        costs, weights = mixture(squares)
        arm = position - self._middle - complex(self._middle_effect @ correction)
        relative = np.append(-self._middle_effect - 1j * arm * self._turn_effect, [1, 1j])
        arm *= cmath.exp(-1j * float(self._turn_effect @ correction))
        G = np.array([relative.real, relative.imag])
        covariance = G @ np.linalg.solve((J.T * (weights / sigmas**2)) @ J + prior, G.T)
        inliers, cost = float(mixture.belief(squares).sum()), float(costs.sum() + correction @ correction / 2)
        return Fit(position, arm, covariance, correction, weights, inliers, factor, cost)
