"""The beacons' layout from ranges alone, with no starting guess.

Ranges are interpolated to common times, the epochs. An epoch's three ranges leave one constraint on their beacons'
triangle, so triangles are searched for directly. The best are grown by the other beacons, and then flipped.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from leadline.navigation.arrays import Floats, Indices, Mask, Points
from leadline.navigation.beacons.voting import intersections
from leadline.navigation.estimators.least_squares import priors, solve
from leadline.navigation.estimators.robust import Cauchy, Loss
from leadline.navigation.geometry import cube_lattice, mirrored
from leadline.navigation.jit import kernel
from leadline.navigation.models.instruments import predict_ranges

LEAST_EPOCHS = 12
_MOST_EPOCHS = 200
_TRIANGLES, _TRIES, _KEPT = 3, 400, 3  # triples of beacons, shapes tried for each, and shapes that are grown
_LONGEST_GAP = 4.5  # periods across which a range is interpolated
_MOST_PAIRS = 15  # of circles for an epoch: all those of six beacons


class Ranges(NamedTuple):
    """Slant ranges in time order, with each beacon's height above or below the vehicle."""

    t: Floats
    beacon: Indices
    range: Floats
    sigma: Floats
    height: Floats

    def only(self, rows: Mask | slice) -> "Ranges":
        return Ranges(self.t[rows], self.beacon[rows], self.range[rows], self.sigma[rows], self.height[rows])

    @property
    def period(self) -> float:
        """The usual time between one beacon's ranges."""
        each = [np.diff(np.unique(self.t[self.beacon == b])) for b in np.unique(self.beacon)]
        gaps = np.concatenate([np.zeros(0), *each])
        return float(np.median(gaps)) if len(gaps) else 1.0

    def heights(self, beacons: int) -> Floats:
        """Each beacon's mean height; 0 for one with no range."""
        counts = np.bincount(self.beacon, minlength=beacons).clip(1)
        return np.asarray(np.bincount(self.beacon, self.height, beacons) / counts)


def epochs_of(ranges: Ranges, beacons: int, most: int = _MOST_EPOCHS) -> tuple[Floats, Floats]:
    """Times at which three beacons or more answer, and a row of horizontal ranges for each; nan for the others."""
    if not len(ranges.t):
        return np.zeros(0), np.zeros((0, beacons))
    period, flat = ranges.period, np.sqrt(np.maximum(ranges.range**2 - ranges.height**2, 0))
    times = ranges.t[np.unique((ranges.t - ranges.t[0]) // period, return_index=True)[1]]
    table = np.full((len(times), beacons), np.nan)
    for beacon in range(beacons):
        if len(t := ranges.t[ranges.beacon == beacon]) > 1:
            after = np.searchsorted(t, times).clip(1, len(t) - 1)
            bridged = (t[after] - t[after - 1] <= _LONGEST_GAP * period) | (t[after] == times)
            close = bridged & (t[0] <= times) & (times <= t[-1])
            table[close, beacon] = np.interp(times[close], t, flat[ranges.beacon == beacon])
    rows = np.flatnonzero(np.isfinite(table).sum(axis=1) >= 3)
    rows = rows[np.unique(np.linspace(0, len(rows) - 1, min(len(rows), most)).astype(int))]
    return times[rows], table[rows]


@kernel("f8(c16[::1], f8[:,::1], f8, c16[::1])", allocates=False)
def trilaterate(places: Points, table: Floats, sigma: float, track: Points) -> float:
    """Put each epoch at the crossing of two circles that suits the others best, and give the total misfit."""
    total = 0.0
    for epoch in range(len(table)):
        radii, least, pairs = table[epoch], math.inf, 0
        for i in range(len(places)):
            for j in range(i):
                apart = abs(places[j] - places[i])
                along = (radii[i] ** 2 - radii[j] ** 2 + apart**2) / (2 * apart)
                if pairs >= _MOST_PAIRS or not math.isfinite(along):
                    continue
                pairs += 1
                across = math.sqrt(max(radii[i] ** 2 - along**2, 0.0))
                for side in (-across, across):
                    point, growth = places[i] + (places[j] - places[i]) / apart * complex(along, side), 1.0
                    for k in range(len(places)):
                        arm = point - places[k]
                        miss = (math.sqrt(arm.real**2 + arm.imag**2) - radii[k]) / sigma
                        growth *= 1 + min(miss**2, 1e3) if math.isfinite(miss) else 1.0
                    if growth < least:
                        least, track[epoch] = growth, point
        total += math.log(least) if pairs else 0.0
    return total


@dataclass
class _Bundle:
    """radius = |beacon - epoch's position|. The columns are the position's and then the beacon's."""

    columns: Indices
    radii: Floats
    sigma: float
    loss: Loss

    def linearise(self, x: Floats) -> tuple[Floats, Floats]:
        positions, beacons = x.view(np.complex128)[self.columns[:, ::2].T // 2]
        predicted, gradient, _ = predict_ranges(beacons - positions)
        J = np.column_stack([-gradient, gradient]).view(np.float64) / self.sigma
        return ((predicted - self.radii) / self.sigma)[:, None], J[:, None]


class Layout(NamedTuple):
    places: Points
    """nan for a beacon that could not be placed."""
    track: Points
    cost: float


def _adjust(places: Points, table: Floats, sigma: float, widths: tuple[float, ...]) -> Layout:
    """Graduated non-convexity: least squares under ever narrower Cauchy losses."""
    known, track, cost = np.flatnonzero(np.isfinite(places)), np.zeros(len(table), np.complex128), math.inf
    places, own = places.copy(), np.ascontiguousarray(table[:, known])
    epoch, beacon = np.nonzero(np.isfinite(own))
    columns = np.column_stack([2 * epoch, 2 * epoch + 1, 2 * (len(table) + beacon), 2 * (len(table) + beacon) + 1])
    for width in widths:
        trilaterate(places[known], own, width * sigma, track)
        x = np.append(track, places[known]).view(np.float64)
        anchor = priors(np.arange(len(x)), x, np.full(len(x), 3 * np.nanmax(table) + sigma))
        bundle = _Bundle(columns, own[epoch, beacon], sigma, Cauchy(width))
        solution = solve([bundle, anchor], x, 2 * len(table), iterations=12, tolerance=0.2)
        track, places[known] = np.split(solution.x.view(np.complex128), [len(table)])
        cost = solution.cost
    return Layout(places, track, cost)


def _triangle(sides: Floats) -> Points:
    ab, ac, bc = sides.tolist()
    along = (ab**2 + ac**2 - bc**2) / (2 * ab + 1e-12)
    return np.array([0, ab, complex(along, math.sqrt(max(ac**2 - along**2, 1e-4 * ac**2)))])


def _factorised(radii: Floats) -> Floats | None:
    """The sides in closed form. The squared ranges have rank two once centred, and so lie on one paraboloid."""
    scale = float(radii.mean())
    first, u, v = (radii[:, 0] / scale) ** 2, *((radii[:, 1:] ** 2 - radii[:, :1] ** 2) / scale**2).T
    design, weights = np.column_stack([u * u, 2 * u * v, v * v, u, v, np.ones(len(u))]), np.ones(len(u))
    for _ in range(8):
        terms = np.linalg.lstsq(design * weights[:, None], first * weights, rcond=None)[0]
        misses = abs(design @ terms - first)
        weights = 1 / np.hypot(1, misses / (2 * np.median(misses) + 1e-12))
    if min(terms[0], (determinant := terms[0] * terms[2] - terms[1] ** 2)) <= 1e-12:
        return None
    squares = np.array([terms[2], terms[0], terms[0] + terms[2] + 2 * terms[1]]) / (4 * determinant)
    return np.asarray(scale * np.sqrt(squares))


def _triangles(radii: Floats, sigma: float) -> Iterator[Points]:
    """The closed form fails on a track that is a conic, so a lattice within the triangle inequalities is tried too."""
    pairs, track = ([0, 0, 1], [1, 2, 2]), np.zeros(len(radii), np.complex128)
    low = np.quantile(abs(radii[:, pairs[0]] - radii[:, pairs[1]]), 0.95, axis=0)
    high = np.quantile(radii[:, pairs[0]] + radii[:, pairs[1]], 0.05, axis=0)
    lattice = cube_lattice(_TRIES)
    tried, few = low + lattice * (high - low) + 1e-3 * sigma, np.ascontiguousarray(radii[:: len(radii) // 40 + 1])
    blurred = max(5 * sigma, 0.02 * high.mean())  # no shape on the lattice is quite the true one
    misfits = np.array([trilaterate(_triangle(sides), few, blurred, track) for sides in tried])
    if (sides := _factorised(radii)) is not None:
        yield _triangle(sides)
    for _ in range(_KEPT):
        yield _triangle(tried[best := int(np.argmin(misfits))])
        misfits[abs(lattice - lattice[best]).max(axis=1) < 0.3] = np.inf


def _grow(places: Points, table: Floats, sigma: float) -> Points:
    """Place each further beacon where its circles about the track cross."""
    track, places = np.zeros(len(table), np.complex128), places.copy()
    while (missing := np.flatnonzero(np.isnan(places))).size:
        located = np.isfinite(table[:, np.isfinite(places)]).sum(axis=1) >= 3
        ranged = np.isfinite(table[:, missing]) & located[:, None]
        if ranged.sum(axis=0).max() < LEAST_EPOCHS:
            break
        beacon, rows = missing[best := np.argmax(ranged.sum(axis=0))], np.flatnonzero(ranged[:, best])
        trilaterate(places, table, 3 * sigma, track)
        centres, radii = track[rows], table[rows, beacon]
        every = slice(None, None, len(rows) // 16 + 1)
        tried = np.append(intersections(centres[every].copy(), radii[every].copy(), 16), centres[0] + radii[0])
        misses = (abs(tried[:, None] - centres) - radii) / (5 * sigma)
        places[beacon] = tried[np.argmin(np.log1p(misses**2).sum(axis=1))]
    return places


def _flips(layout: Layout, table: Floats) -> Iterator[Points]:
    """Each beacon mirrored in the track from which it was ranged, and in the baselines of its nearest neighbours."""
    known = np.flatnonzero(np.isfinite(layout.places))
    for beacon in known.tolist():
        place = complex(layout.places[beacon])
        others = layout.places[known[np.argsort(abs(layout.places[known] - place))[1:4]]]
        lines = [np.array(pair) for pair in itertools.combinations(others, 2)] if 3 < len(known) <= 8 else []
        for line in (layout.track[np.isfinite(table[:, beacon])], *lines):
            flipped = layout.places.copy()
            flipped[beacon] = mirrored(place, line)
            yield flipped


def baselines(places: Points) -> Floats:
    return np.asarray(abs(places[:, None] - places))


def find_layouts(table: Floats, sigma: float, earlier: Sequence[Points] = ()) -> list[Layout]:
    """The layouts that were reached, best first. They all hold the same beacons.

    The search starts from the `earlier` ones too, so that a rival loses on evidence and not by being missed.
    """
    ranged = np.isfinite(table)
    common = np.argsort(-ranged.sum(axis=0), kind="stable")[:7].tolist()
    triples = sorted(itertools.combinations(common, 3), key=lambda triple: -ranged[:, triple].all(axis=1).sum())
    starts: list[Points] = []
    for triple in triples[:_TRIANGLES]:
        if len(radii := np.ascontiguousarray(table[ranged[:, triple].all(axis=1)][:, triple])) >= LEAST_EPOCHS:
            for triangle in _triangles(radii, sigma):
                places = np.full(table.shape[1], np.nan, np.complex128)
                places[list(triple)] = _adjust(triangle, radii[:: len(radii) // 60 + 1], sigma, (10, 3)).places
                places = _grow(places, table, sigma)
                if not any(np.nanmax(abs(baselines(places) - baselines(other))) < 5 * sigma for other in starts):
                    starts.append(places)
    if not starts:
        return []
    fullest = max((np.isfinite(places) for places in starts), key=np.count_nonzero)
    for places in (np.where(fullest, one, np.nan) for one in earlier):
        if not any(np.nanmax(abs(baselines(places) - baselines(other)), initial=0) < sigma for other in starts):
            starts.append(places)
    layouts = [_adjust(places, table, sigma, (10, 4, 2)) for places in starts if (np.isfinite(places) == fullest).all()]
    best = min(layouts, key=lambda layout: layout.cost)
    layouts += [_adjust(places, table, sigma, (6, 2)) for places in _flips(best, table)]
    return sorted(layouts, key=lambda layout: layout.cost)
