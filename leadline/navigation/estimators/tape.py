"""What stages do to the state by themselves, kept as linear factors so that it reaches the smoother too.

A state of the stage's own becomes a new unknown each time it is predicted. The vehicle's are those of a knot.
"""

import math
from array import array

import numpy as np

from leadline.navigation.arrays import Floats, Indices
from leadline.navigation.estimators.filter import Filter
from leadline.navigation.models.vehicle import MOVING, POSE
from leadline.navigation.rows import Rows

CALIBRATION, OWN_STATE = -1, -2
"""In place of a term's mark: its `number` is then that of the filter's unknown or of the tape's own, not a quantity."""

LEAST_VARIANCE = 1e-10  # stands in for a noise of zero, which has no inverse
_Term = tuple[int, int, float]


class Tape:
    def __init__(self, ekf: Filter) -> None:
        self._ekf, self._state = ekf, ekf.state
        self.terms = Rows(("row", "mark", "number", "coefficient"))
        self.rows = Rows(("target", "frame"))
        self.initial = array("d")
        """Of its own unknowns."""
        self._versions: dict[int, int] = {}
        self._frame, self._until, self._changed = 0, -math.inf, 0
        self._x = self._variances = np.zeros(0)

    def begin(self, until: float = -math.inf) -> None:
        """A stage is about to work. A motion model predicts to the time `until`."""
        self._until, self._state.witness = until, self
        self.done()

    def end(self) -> None:
        self._catch_up()
        self._state.witness = None

    def done(self) -> None:
        if self._changed:
            self._ekf.knot(self._changed, self._until)
        self._changed, self._x, self._variances = 0, self._state.x.copy(), self._state.P.diagonal().copy()

    def _catch_up(self) -> None:
        """What the stage wrote straight into x and P counts as a prediction."""
        count, before = len(self._x), self._x
        x, added = self._state.x[:count], self._state.P.diagonal()[:count] - self._variances
        if len(indices := np.flatnonzero((x != before) | (added > 0))):
            self._add_prediction(
                indices, x[indices] - before[indices], np.eye(len(indices)), np.diag(added[indices].clip(0))
            )
            self.done()

    def _quantities(self) -> dict[int, int]:
        return {index: quantity for quantity in range(MOVING) if (index := self._ekf.index_of(quantity)) is not None}

    def _calibrations(self) -> dict[int, int]:
        return {one.index: k for k, one in enumerate(self._ekf.unknowns.values()) if not one.prior.wanders}

    def _name(self, index: int) -> tuple[int, int]:
        if (quantity := self._quantities().get(index)) is not None:
            return self._ekf.knot(), quantity
        if (number := self._calibrations().get(index)) is not None:
            return CALIBRATION, number
        if self._frame != len(self._state.frame_changes):
            self._frame, self._versions = len(self._state.frame_changes), {}
        if index not in self._versions:  # another stage's, or one that moved with the frame: it starts as it stands
            mean, sigma = self._state.x.item(index), math.sqrt(self._state.P[index, index] + LEAST_VARIANCE)
            self._add_row([(OWN_STATE, self._renew(index, mean), 1 / sigma)], mean / sigma)
        return OWN_STATE, self._versions[index]

    def _renew(self, index: int, value: float) -> int:
        self._versions[index] = len(self.initial)
        self.initial.append(value)
        return self._versions[index]

    def _add_row(self, terms: list[_Term], target: float, absolute: bool = False) -> None:
        for term in terms:
            if term[2]:
                self.terms.add((len(self.rows), *term))
        self.rows.add((target, -1 if absolute else len(self._state.frame_changes)))

    def _add_rows(
        self, names: list[tuple[int, int]], coefficients: Floats, targets: Floats, absolute: bool = False
    ) -> None:
        for row, target in zip(coefficients.tolist(), targets.tolist(), strict=True):
            self._add_row(
                [(*name, coefficient) for name, coefficient in zip(names, row, strict=True)], target, absolute
            )

    def updating(self, indices: Indices, H: Floats, y: Floats, R: Floats, huber: float) -> None:
        self._catch_up()
        if not (len(H) == len(y) == len(R) and np.isfinite(y + R).all() and (R >= 0).all()):
            return  # the state refuses it
        predicted = np.einsum("ij,jk,ik->i", H, self._state.P[np.ix_(indices, indices)], H)
        S = predicted + R + LEAST_VARIANCE
        sigmas = np.sqrt(R + LEAST_VARIANCE + S * (abs(y) / np.sqrt(S) / huber - 1).clip(0))
        names = [self._name(index) for index in indices.tolist()]
        # A measurement of the vehicle alone is of the world, whatever frame the filter had. Its last is the world's.
        absolute = not any(index >= len(POSE) and self._state.moves_with_frame(index) for index in indices.tolist())
        self._add_rows(names, H / sigmas[:, None], (H @ self._state.x[indices] + y) / sigmas, absolute)

    def predicting(self, indices: Indices, mean: Floats, F: Floats, Q: Floats) -> None:
        self._catch_up()
        fits = F.shape[1] == len(indices) >= len(F) and Q.shape == (len(F), len(F)) and len(mean) in (0, len(F))
        if fits and np.isfinite(F).all() and 0 <= indices.min() <= indices.max() < len(self._state.x):
            self._add_prediction(indices, mean - F @ self._state.x[indices] if len(mean) else np.zeros(len(F)), F, Q)

    def _add_prediction(self, indices: Indices, offset: Floats, F: Floats, Q: Floats) -> None:
        """new - F old = offset, give or take Q"""
        quantities, calibrations = self._quantities(), self._calibrations()
        used = np.flatnonzero(F.any(axis=0))
        old = [self._name(index) for index in indices[used].tolist()]
        rows = [row for row, index in enumerate(indices[: len(F)].tolist()) if index not in calibrations]
        new, means = [], offset + F @ self._state.x[indices]
        for row in rows:
            if (index := int(indices[row])) in quantities:
                self._changed |= 1 << quantities[index]
                self._ekf.knot()
                assert self._ekf.history
                new.append((len(self._ekf.history.marks), quantities[index]))
            else:
                new.append((OWN_STATE, self._renew(index, float(means[row]))))
        variances, axes = np.linalg.eigh(Q[np.ix_(rows, rows)])
        whiten = (axes / np.sqrt(variances.clip(0) + LEAST_VARIANCE)).T
        self._add_rows(new + old, np.hstack([whiten, -whiten @ F[rows][:, used]]), whiten @ offset[rows])
