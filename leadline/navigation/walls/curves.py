"""Curved walls, such as a net pen or a round tank: arcs of circles, and how one is grown from a chord."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from leadline.navigation.arrays import Floats, Mask, Points
from leadline.navigation.walls import hough

_ROUNDS = 10
_WITHIN = 3.0  # sigmas
_DISTINCT = 5.0  # times an arc's misfit that a straight line's must be
_CORNER = 1.3  # the same for two straight lines
_LEAST_SAGITTA = 1.0  # echo thicknesses
_LEAST_FILL = 0.8  # of the beams that cross an arc


class Curve(NamedTuple):
    """As a `Segment`, with `start` and `end` measured along the arc. A positive curvature bends towards the water."""

    point: complex
    theta: float
    start: float
    end: float
    curvature: float

    def at(self, along: float) -> complex:
        bend = self.curvature * along / 2
        return self.point + 1j * along * float(np.sinc(bend / math.pi)) * cmath.exp(1j * (self.theta + bend))

    def _local(self, places: Points) -> Points:
        return np.asarray((places - self.point) * cmath.exp(-1j * self.theta))

    def behind(self, places: Points) -> Floats:
        local = self._local(places)
        return np.asarray((2 * local.real + self.curvature * abs(local) ** 2) / (1 + abs(1 + self.curvature * local)))

    def normals(self, places: Points) -> Floats:
        return np.asarray(self.theta + np.angle(1 + self.curvature * self._local(places)))

    def along(self, places: Points) -> Floats:
        """Within half a turn of the stretch's middle."""
        middle = self.curvature * (self.start + self.end) / 2
        turn = (self.normals(places) - self.theta - middle + math.pi) % math.tau - math.pi
        return np.asarray((middle + turn) / self.curvature)

    def extended(self, places: Points) -> "Curve":
        along, whole = self.along(places), math.tau / abs(self.curvature)
        start = min(self.start, float(along.min()))
        return self._replace(start=start, end=min(max(self.end, float(along.max())), start + whole))


class Arc(NamedTuple):
    curve: Curve
    members: Mask
    misfit: float


def hits_of(echoes: Floats) -> Points:
    origins = echoes[:, hough.NORTH] + 1j * echoes[:, hough.EAST]
    return np.asarray(origins + echoes[:, hough.RANGE] * np.exp(1j * echoes[:, hough.DIRECTION]))


def fit_curve(hits: Points, point: complex, theta: float) -> Curve:
    """The circle x = a + b y + c (x^2 + y^2), in the frame of a line that touches or cuts it."""
    local = (hits - point) * cmath.exp(-1j * theta)
    terms = np.array([np.ones(len(local)), local.imag, abs(local) ** 2])
    a, b, c = np.linalg.solve(terms @ terms.T + 1e-12 * np.eye(3), terms @ local.real).tolist()
    x = 2 * a / (1 + math.sqrt(max(1 - 4 * a * c, 0.0)))
    gradient = complex(1 - 2 * c * x, -b)
    curvature = -2 * c / abs(gradient) or 1e-12
    return Curve(point + x * cmath.exp(1j * theta), theta + cmath.phase(gradient), 0.0, 0.0, curvature)


def _line_squares(hits: Points) -> Floats:
    """The sum of squared distances from the best line, through the first one, two, three... of the hits."""
    hits, counts = hits - hits[0], np.arange(1, len(hits) + 1)
    sums = np.cumsum(hits)
    spread = np.cumsum(abs(hits) ** 2) - abs(sums) ** 2 / counts
    return np.asarray((spread - abs(np.cumsum(hits**2) - sums**2 / counts)) / 2)


def _run_through(swept: Floats, near: Mask, seed: float, gap: float) -> Mask:
    """Of the echoes that are `near`, the unbroken run that holds the angle `seed`."""
    rows, members = np.flatnonzero(near), np.zeros_like(near)
    if len(rows):
        runs = np.cumsum(np.diff(swept[rows], prepend=-math.inf) > gap)
        members[rows[runs == runs[np.argmin(abs(swept[rows] - seed))]]] = True
    return members


def grow_arc(echoes: Floats, free: Mask, chord: Mask, point: complex, theta: float, gap: float) -> Arc | None:
    """Follow a line's echoes along the circle that fits them. None unless that beats a line and a corner."""
    hits, swept, members = hits_of(echoes), echoes[:, hough.SWEPT], chord
    thickness = float(np.median(echoes[chord, hough.FAR] - echoes[chord, hough.NEAR]))
    slack, seed = float(echoes[chord, hough.SLACK].mean()), float(swept[chord].mean())
    for _ in range(_ROUNDS):
        curve = fit_curve(hits[members], point, theta)
        misses = abs(curve.behind(hits))
        sigma = 1.48 * float(np.median(misses[members]))
        before, members = members, _run_through(swept, free & (misses < _WITHIN * sigma + slack), seed, gap / 2)
        if members.sum() < chord.sum() / 2:
            return None
        if members.sum() <= before.sum():
            break
    own = hits[members]
    curve = fit_curve(own, point, theta)
    squares, forwards = float((curve.behind(own) ** 2).sum()), _line_squares(own)
    if forwards[-1] < _DISTINCT**2 * squares:
        return None
    corner = float((forwards[:-1] + _line_squares(own[::-1])[-2::-1]).min())
    along, beams = curve.along(own), np.unique(echoes[members, hough.BEAM])
    middle, half = float(along.max() + along.min()) / 2, float(np.ptp(along)) / 2
    is_deep = abs(curve.curvature) * half**2 / 2 >= _LEAST_SAGITTA * thickness
    if corner < _CORNER**2 * squares or not is_deep or len(beams) < _LEAST_FILL * (beams[-1] - beams[0] + 1):
        return None
    centred = Curve(curve.at(middle), curve.theta + curve.curvature * middle, -half, half, curve.curvature)
    return Arc(centred, members, math.sqrt(squares / len(own)))
