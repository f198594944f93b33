"""What stages without a model did to the filter, as one linear factor of the smoother."""

import numpy as np

from leadline.navigation.arrays import Indices
from leadline.navigation.estimators import tape
from leadline.navigation.estimators.least_squares import Linear
from leadline.navigation.estimators.tape import Tape
from leadline.navigation.estimators.track import Frames, Track
from leadline.navigation.models.vehicle import EAST, HEADING


def tape_factor(taped: Tape, track: Track, frames: Frames, own: Indices, calibrations: Indices) -> Linear:
    """`own` and `calibrations` are the columns of the stages' states and of the filter's unknowns.

    Each term is on two columns, since a position of an earlier frame is a mix of north and east.
    """
    terms, rows = taped.terms.columns(), taped.rows.columns()
    row, mark, number = (terms[name].astype(int) for name in ("row", "mark", "number"))
    frame = rows["frame"].astype(int)[row]
    knots = track.columns[np.searchsorted(track.mark_numbers, mark - track.first_mark).clip(max=len(track.t) - 1)]
    columns, weights, offsets = np.full((len(row), 2), -1), np.zeros((len(row), 2)), np.zeros(len(row))
    weights[:, 0] = 1.0
    for kind, numbers in ((mark == tape.OWN_STATE, own), (mark == tape.CALIBRATION, calibrations)):
        columns[kind, 0] = numbers[number[kind]]
    columns[mark >= 0, 0] = knots[mark >= 0, number[mark >= 0]]
    placed, turned = (mark >= 0) & (number <= EAST), (mark >= 0) & (number == HEADING)
    axes = (np.where(number == EAST, 1j, 1) * np.exp(1j * frames.angles[frame]))[placed]
    columns[placed], weights[placed] = knots[placed, :2], np.column_stack([axes.real, axes.imag])
    offsets[placed] = (frames.shifts[frame[placed]] * axes.conj()).real
    offsets[turned] = frames.angles[frame[turned]]

    place = np.arange(len(row)) - np.searchsorted(row, row)
    shape = len(rows["target"]), int(place.max()) + 1, 2
    table, coefficients = np.full(shape, -1), np.zeros(shape)
    table[row, place], coefficients[row, place] = columns, weights * terms["coefficient"][:, None]
    targets = rows["target"] + np.bincount(row, terms["coefficient"] * offsets, shape[0])
    kept = np.bincount(row, (mark >= 0) & (mark < track.first_mark), shape[0]) == 0
    return Linear(table[kept].reshape(kept.sum(), -1), coefficients[kept].reshape(kept.sum(), -1), targets[kept])
