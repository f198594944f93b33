"""The errors that more ranges do not average away: the map's, each beacon's offset, and an error that wanders.

None of them moves the estimate. They are consider parameters, which reach a position through the geometry at it.
"""

from dataclasses import dataclass, replace

import numpy as np

from leadline.navigation.arrays import Floats, Indices, Points
from leadline.navigation.estimators.least_squares import Linearised, Pattern, Posterior
from leadline.navigation.models.instruments import predict_ranges

_LONGEST_LAG = 200  # ranges of one beacon, over which a correlation is sought
_UNSEEN_RUN = 10.0  # ranges that count as one, in a log too short to show a correlation
_SILENT = 1e-3  # the weight of a beacon that is not heard: enough to carry a rotation of the whole map
_SINGULAR = 1e-9  # keeps a position on the line of its beacons finite
_CHUNK = 2000  # positions at a time, which bounds the memory


def correlation(residuals: Floats, beacon: Indices) -> tuple[float, float]:
    """The variance of the wandering error, in sigmas, and the number of ranges that count as one.

    The second is the integrated autocorrelation time, summed until the autocovariance first falls to zero.
    """
    each = [own - own.mean() for own in (residuals[beacon == k] for k in np.unique(beacon))]
    # The track absorbs two of the slow errors at any time, so the residuals show only the rest.
    hidden = len(each) / max(len(each) - 2, 1)
    autocovariances = []
    for lag in range(1, _LONGEST_LAG):
        product = sum(float(own[lag:] @ own[:-lag]) for own in each)
        if product <= 0:
            break
        autocovariances.append(hidden * product / len(residuals))
    # In a short log the map absorbs slow errors too. So the prior fades only as the log outgrows the longest lag.
    unseen = _UNSEEN_RUN * (1 - len(residuals) / len(each) / _LONGEST_LAG)
    return max(autocovariances, default=0.0), max(1 + 2 * sum(autocovariances), unseen)


def offset_effects(
    pattern: Pattern, at: list[Linearised], columns: Indices, beacon: Indices, sigmas: Floats, beacons: int
) -> tuple[Floats, Floats, Floats]:
    """For a metre added to each beacon's ranges: how the beacons' places move, as a column each, and the information
    matrix and the score of those offsets. The ranges are the first factor, with these `columns`."""
    measured, *others = at
    assert isinstance(measured.J, np.ndarray)
    still = [part._replace(residuals=np.zeros_like(part.residuals)) for part in others]
    moves, information, score = np.zeros((2 * beacons, beacons)), np.zeros((beacons, beacons)), np.zeros(beacons)
    for k in np.unique(beacon).tolist():
        offset = (beacon == k) / sigmas
        step = Posterior(pattern, [measured._replace(residuals=-offset[:, None]), *still]).step
        unabsorbed = measured.weights * (offset - np.einsum("ij,ij->i", measured.J[:, 0], step[columns]))
        moves[:, k], information[k] = step[-2 * beacons :], np.bincount(beacon, unabsorbed / sigmas, beacons)
        score[k] = -(measured.weights * offset) @ measured.residuals[:, 0]
    return moves, information, score


def with_offsets(places: Floats, moves: Floats, information: Floats, score: Floats, sigma: float) -> Floats:
    """The mean square of the errors of the places and then of the offsets, whose prior is `sigma`.

    An offset that the data show counts at its size, one that they rule out not at all, and any other at its prior.
    """
    covariance = np.linalg.inv(information + np.eye(len(score)) / sigma**2)
    mean, effect = covariance @ score, np.vstack([moves, np.eye(len(score))])
    joint = effect @ (covariance + np.outer(mean, mean)) @ effect.T
    joint[: len(places), : len(places)] += places
    return np.asarray(joint)


@dataclass(frozen=True)
class SharedErrors:
    places: Points
    """nan for a beacon that is not used."""
    covariance: Floats
    """Of each beacon's north and east in turn, and then of each one's range offset."""
    wander: float
    """The variance of the wandering error of a range, m^2."""

    def within_map(self) -> "SharedErrors":
        """Without the shift and the rotation that the beacons have in common, which only the gauge gives a meaning."""
        used = np.isfinite(self.places)
        motions = np.array([used + 0j, 1j * used, 1j * np.nan_to_num(self.places)]).view(np.float64)
        rigid = np.pad(motions, ((0, 0), (0, len(used)))).T
        keep = np.eye(len(rigid)) - rigid @ np.linalg.pinv(rigid)
        return replace(self, covariance=keep @ self.covariance @ keep)

    def at(self, positions: Points, weights: Floats, heights: Floats) -> Floats:
        """2 x 2 for each position, to add to its covariance. `weights[position, beacon]` counts the ranges near it."""
        chunks = (slice(first, first + _CHUNK) for first in range(0, len(positions), _CHUNK))
        return np.concatenate([self._at(positions[some], weights[some], heights) for some in chunks])

    def _at(self, positions: Points, weights: Floats, heights: Floats) -> Floats:
        """A position moves by K (g . beacon's error - offset), with K = (G' W G)^-1 G' W as in trilateration."""
        count, arms = len(positions), np.nan_to_num(self.places) - positions[:, None]
        G = predict_ranges(arms.ravel(), np.tile(heights, count))[1].view(np.float64).reshape(count, -1, 2)
        weighted = G.transpose(0, 2, 1) * ((weights + _SILENT) * np.isfinite(self.places))[:, None]
        K = np.linalg.solve(weighted @ G + _SINGULAR * np.eye(2), weighted)
        S = np.concatenate([(K[..., None] * G[:, None]).reshape(count, 2, -1), -K], axis=2)
        return np.asarray(S @ self.covariance @ S.transpose(0, 2, 1) + self.wander * K @ K.transpose(0, 2, 1))


def along_arc(covariances: Floats, positions: Points, places: Points) -> Floats:
    """Widen ellipses to hold the arc about the beacons on which a distant position's error lies.

    An error e along the arc leaves the tangent by e^2 / 2r, whose mean square is 3 sigma^4 / 4r^2.
    """
    used = places[np.isfinite(places)]
    arms, field = positions - used.mean(), float(np.mean(abs(used - used.mean()) ** 2))
    across = (1j * np.exp(1j * np.angle(arms))).view(np.float64).reshape(-1, 2)
    tangential = np.einsum("ni,nij,nj->n", across, covariances, across)
    sagitta = np.minimum(0.75 * tangential**2 / (abs(arms) ** 2 + field), tangential)
    return np.asarray(covariances + sagitta[:, None, None] * np.eye(2))
