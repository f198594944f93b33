"""Curved walls, such as a net pen or a round tank: arcs of circles, and how one is grown from a chord."""

import cmath
import math
from statistics import median
from typing import NamedTuple

import numpy as np

from leadline.navigation.arrays import Floats, Mask, Points
from leadline.navigation.jit import kernel
from leadline.navigation.walls import hough

_ROUNDS = 10
_WITHIN = 3.0  # sigmas
_SIGMAS_PER_MEDIAN = 1.48  # of a Gaussian's absolute values
_RIDGE = 1e-12  # keeps a straight line solvable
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


@kernel("Tuple((c16, f8, f8))(c16[::1], c16, f8)", allocates=False)
def _circle(hits: Points, point: complex, theta: float) -> tuple[complex, float, float]:
    """Fit x = a + b y + c (x^2 + y^2), in the frame of a line that touches or cuts the circle.

    Gives a point on it, the normal there, and the curvature.
    """
    turn, count = cmath.exp(-1j * theta), len(hits)
    mean_x = mean_y = mean_r = yy = yr = rr = xy = xr = 0.0
    for hit in hits:
        local = (hit - point) * turn
        mean_x, mean_y = mean_x + local.real / count, mean_y + local.imag / count
        mean_r += (local.real**2 + local.imag**2) / count
    for hit in hits:
        local = (hit - point) * turn
        x, y, r = local.real - mean_x, local.imag - mean_y, local.real**2 + local.imag**2 - mean_r
        yy, yr, rr, xy, xr = yy + y * y, yr + y * r, rr + r * r, xy + x * y, xr + x * r
    yy, rr = yy + _RIDGE, rr + _RIDGE
    determinant = max(yy * rr - yr**2, _RIDGE**2)
    b, c = (xy * rr - xr * yr) / determinant, (xr * yy - xy * yr) / determinant
    a = mean_x - b * mean_y - c * mean_r
    x = 2 * a / (1 + math.sqrt(max(1 - 4 * a * c, 0.0)))
    gradient = complex(1 - 2 * c * x, -b)
    return point + x * turn.conjugate(), theta + cmath.phase(gradient), -2 * c / abs(gradient) if c else _RIDGE


def fit_curve(hits: Points, point: complex, theta: float) -> Curve:
    """The circle through hits that lie about a line."""
    on_it, normal, curvature = _circle(np.ascontiguousarray(hits), point, theta)
    return Curve(on_it, normal, 0.0, 0.0, curvature)


def _line_squares(hits: Points) -> Floats:
    """The sum of squared distances from the best line, through the first one, two, three... of the hits."""
    hits, counts = hits - hits[0], np.arange(1, len(hits) + 1)
    sums = np.cumsum(hits)
    spread = np.cumsum(abs(hits) ** 2) - abs(sums) ** 2 / counts
    return np.asarray((spread - abs(np.cumsum(hits**2) - sums**2 / counts)) / 2)


@kernel("void(f8[::1], b1[::1], f8, f8)", allocates=False)
def _keep_run(swept: Floats, near: Mask, seed: float, gap: float) -> None:
    """Of the echoes that are `near`, keep the unbroken run that holds the angle `seed`."""
    start, previous, nearest, first = 0, -math.inf, math.inf, 0
    for i in range(len(near)):
        if near[i]:
            start, previous = i if swept[i] - previous > gap else start, swept[i]
            if abs(swept[i] - seed) < nearest:
                nearest, first = abs(swept[i] - seed), start
    previous = swept[first]
    for i in range(len(near)):
        near[i] = near[i] and i >= first and swept[i] - previous <= gap
        previous = swept[i] if near[i] else previous


def grow_arc(echoes: Floats, free: Mask, chord: Mask, point: complex, theta: float, gap: float) -> Arc | None:
    """Follow a line's echoes along the circle that fits them. None unless that beats a line and a corner."""
    hits, swept, members, on_chord = hits_of(echoes), echoes[:, hough.SWEPT].copy(), chord, echoes[chord]
    means = on_chord.sum(axis=0) / len(on_chord)
    count = len(on_chord)
    for _ in range(_ROUNDS):
        misses = abs(fit_curve(hits[members], point, theta).behind(hits))
        sigma = _SIGMAS_PER_MEDIAN * median(misses[members].tolist())
        members = free & (misses < _WITHIN * sigma + means[hough.SLACK])
        _keep_run(swept, members, means[hough.SWEPT], gap / 2)
        before, count = count, int(np.count_nonzero(members))
        if count < len(on_chord) / 2:
            return None
        if count <= before:
            break
    own = hits[members]
    curve = fit_curve(own, point, theta)
    squares, forwards = float((curve.behind(own) ** 2).sum()), _line_squares(own)
    if forwards[-1] < _DISTINCT**2 * squares:
        return None
    corner = float((forwards[:-1] + _line_squares(own[::-1])[-2::-1]).min())
    along, beams = curve.along(own), np.unique(echoes[members, hough.BEAM])
    middle, half = float(along.max() + along.min()) / 2, float(np.ptp(along)) / 2
    thickness = median((on_chord[:, hough.FAR] - on_chord[:, hough.NEAR]).tolist())
    is_deep = abs(curve.curvature) * half**2 / 2 >= _LEAST_SAGITTA * thickness
    if corner < _CORNER**2 * squares or not is_deep or len(beams) < _LEAST_FILL * (beams[-1] - beams[0] + 1):
        return None
    centred = Curve(curve.at(middle), curve.theta + curve.curvature * middle, -half, half, curve.curvature)
    return Arc(centred, members, math.sqrt(squares / len(own)))
