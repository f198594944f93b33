"""How a model's values follow from an estimator's unknowns."""

from typing import NamedTuple

import numpy as np

from leadline.navigation.arrays import Floats, Indices
from leadline.navigation.jit import kernel


class Lookup(NamedTuple):
    """values[row, slots[k]] = known[row, slots[k]] + the sum of weights[row, k] x[columns[row, k]]

    Interpolation between poses, a past position, a clock offset and a wandering error are all such sums, so the models
    need know none of them. In the smoother a column of -1 is none.
    """

    known: Floats
    slots: Indices
    columns: Indices
    weights: Floats

    def part(self, rows: slice) -> "Lookup":
        return Lookup(self.known[rows], self.slots, self.columns[rows], self.weights[rows])

    def values(self, x: Floats, width: int) -> Floats:
        values = np.empty((len(self.columns), width))
        look_up(x, *self, values)
        return values


@kernel("void(f8[::1], f8[:,::1], i8[::1], i8[:,::1], f8[:,::1], f8[:,::1])", allocates=False)
def look_up(x: Floats, known: Floats, slots: Indices, columns: Indices, weights: Floats, values: Floats) -> None:
    for row in range(len(values)):
        for slot in range(values.shape[1]):
            values[row, slot] = known[row, slot] if slot < known.shape[1] else 0.0
        for k in range(len(slots)):
            if columns[row, k] >= 0:
                values[row, slots[k]] += weights[row, k] * x[columns[row, k]]


@kernel("f8[:,:,::1](f8[:,:,::1], i8[::1], f8[:,::1], f8[::1])")
def by_columns(jacobians: Floats, slots: Indices, weights: Floats, sigmas: Floats) -> Floats:
    """Derivatives by the values, turned into those by the lookup's columns, in sigmas."""
    J = np.empty((len(jacobians), jacobians.shape[1], len(slots)))
    for row in range(len(J)):
        inverse = 1 / sigmas[row]
        for axis in range(J.shape[1]):
            for k in range(len(slots)):
                J[row, axis, k] = jacobians[row, axis, slots[k]] * weights[row, k] * inverse
    return J
