"""The walls in the smoother. Each echo has its own time, so smoothing undoes motion distortion anew."""

from collections.abc import Container, Mapping

import numpy as np

from leadline.navigation.arrays import Floats, Indices, Points
from leadline.navigation.estimators.factors import Measurements
from leadline.navigation.estimators.smoother import Smoother
from leadline.navigation.geometry import wrap
from leadline.navigation.models.instruments import ECHO_BEARING, ECHO_RANGE, SONAR_YAW, SURFACE, THICKNESS
from leadline.navigation.models.vehicle import EAST, HEADING, NORTH
from leadline.navigation.walls.curves import Curve, fit_curve
from leadline.navigation.walls.segments import Evidence, Segment

WALL, NORMAL_ON_BOARD, PART = range(THICKNESS + 1, THICKNESS + 4)
"""The rest of an echo's reading. The echoes of one line err together, so each is only a PART of a measurement."""

_STRAYS = 0.005  # of a wall's echoes at either end
_PARALLEL = 0.2  # rad
_ON_EACH_OTHER = 3.0  # sigmas


def _rays(echoes: Measurements, x: Floats) -> tuple[Points, Points, Floats]:
    """Where the sonar was, each echo, and the sonar's heading."""
    at, readings = echoes.values_at_sensor(x), echoes.readings
    eyes, headings = at[:, NORTH] + 1j * at[:, EAST], at[:, HEADING] + at[:, SONAR_YAW]
    ranges = readings[:, ECHO_RANGE] + at[:, SURFACE] * readings[:, THICKNESS] * (echoes.model.size == 1)
    return eyes, eyes + ranges * np.exp(1j * (headings + readings[:, ECHO_BEARING])), headings


def _hits_and_normals(echoes: Measurements, x: Floats) -> tuple[Points, Points]:
    """Before any landmark is known."""
    echoes.parts = echoes.readings[:, PART].copy()
    echoes.landmarks[:] = 0
    echoes.wire(x)
    _, hits, headings = _rays(echoes, x)
    return hits, np.exp(1j * (headings + echoes.readings[:, NORMAL_ON_BOARD]))


class EchoWalls:
    def __init__(self, echoes: Measurements, smoother: Smoother, walls: Indices) -> None:
        """`walls` numbers the wall of each echo from 0 up, or is -1."""
        self.echoes, self.smoother, self.walls = echoes, smoother, walls
        hits, normals = _hits_and_normals(echoes, smoother.x)
        self._blocks = np.full((walls.max() + 2, 3), -1)
        for wall in np.unique(walls[walls >= 0]).tolist():
            point, normal = hits[walls == wall].mean(), np.angle(normals[walls == wall].sum())
            self._blocks[wall] = smoother.add_landmark([point.real, point.imag, normal], direction=True)
        echoes.landmarks[:] = self._blocks[walls]

    def segments(self) -> dict[int, Segment]:
        """Each wall as far as its echoes reach, a few strays aside."""
        x, hits, found = self.smoother.x, _rays(self.echoes, self.smoother.x)[1], {}
        inliers = self.echoes.usable & (self.echoes.squares(x) < _ON_EACH_OTHER**2)
        for wall in np.unique(self.walls[inliers]).tolist():
            north, east, theta = x[self._blocks[wall]].tolist()
            along = ((hits[inliers & (self.walls == wall)] - complex(north, east)) * np.exp(-1j * theta)).imag
            found[wall] = Segment(complex(north, east), theta, *np.quantile(along, [_STRAYS, 1 - _STRAYS]).tolist())
        return found

    def merge_repeats(self) -> None:
        """Make one wall of two that now lie on each other."""
        echoes, segments = self.echoes, self.segments()
        order = sorted(segments, key=lambda wall: segments[wall].start - segments[wall].end)
        for position, wall in enumerate(order):
            rows = self.walls == wall
            tolerance = _ON_EACH_OTHER * echoes.noise.factor * float(np.median(echoes.stated[rows]))
            for longer in order[:position]:
                if longer in segments and _lies_on(segments[wall], segments[longer], tolerance):
                    self.walls[rows] = longer
                    del segments[wall]
                    break
        echoes.landmarks[:] = self._blocks[self.walls]
        echoes.wire(self.smoother.x)

    def evidence(self) -> dict[int, Evidence]:
        eyes, hits, _ = _rays(self.echoes, self.smoother.x)
        rows = {wall: (segment, (self.walls == wall) & self.echoes.usable) for wall, segment in self.segments().items()}
        return {
            wall: Evidence(segment, eyes[own], hits[own], float(np.median(self.echoes.stated[own])))
            for wall, (segment, own) in rows.items()
        }


def _lies_on(own: Segment, other: Segment, tolerance: float) -> bool:
    angle = abs(wrap(other.theta - own.theta))
    if angle >= _PARALLEL or other.gap_to(own) >= 0 or angle * (own.end - own.start) >= 2 * tolerance:
        return False
    low, high = own.span_of(other)
    return all(abs(other.local(own.at(end)).real) < tolerance for end in (max(low, own.start), min(high, own.end)))


class EchoCurves:
    def __init__(self, echoes: Measurements, smoother: Smoother, wanted: Container[int]) -> None:
        self._echoes, self._smoother, self._numbers = echoes, smoother, echoes.readings[:, WALL].astype(np.int64)
        hits, normals = _hits_and_normals(echoes, smoother.x)
        echoes.landmarks[:] = -1
        self._blocks: dict[int, Indices] = {}
        for number in filter(wanted.__contains__, np.unique(self._numbers).tolist()):
            rows = np.flatnonzero(self._numbers == number)
            middle = rows[len(rows) // 2]
            point, theta, _, _, curvature = fit_curve(hits[rows], hits[middle], float(np.angle(normals[middle])))
            self._blocks[number] = smoother.add_landmark([point.real, point.imag, curvature, theta], direction=True)
            echoes.landmarks[rows] = self._blocks[number][[0, 1, 3, 2]]

    def curves(self) -> dict[int, Curve]:
        """Each from one side of the widest gap in its echoes round to the other."""
        x, found = self._smoother.x, {}
        hits, inliers = _rays(self._echoes, x)[1], self._echoes.inliers(x)
        for number, block in self._blocks.items():
            north, east, curvature, theta = x[block].tolist()
            curve, whole = Curve(complex(north, east), theta, 0.0, 0.0, curvature), 2 * np.pi / abs(curvature)
            if len(along := np.sort(curve.along(hits[inliers & (self._numbers == number)]))):
                gaps = np.diff(along, prepend=along[-1] - whole)
                start = float(along[gaps.argmax()])
                found[number] = curve._replace(start=start, end=start + whole - float(gaps.max()))
        return found


def add_piles(
    echoes: Measurements, smoother: Smoother, wanted: Container[int], aliases: Mapping[int, int]
) -> dict[int, Indices]:
    """Gives the columns of each."""
    numbers, blocks = np.array([aliases.get(one, one) for one in echoes.readings[:, WALL].astype(int).tolist()]), {}
    echoes.landmarks[:] = 0
    echoes.wire(smoother.x)
    hits = _rays(echoes, smoother.x)[1]
    echoes.landmarks[:] = -1
    for number in filter(wanted.__contains__, np.unique(numbers).tolist()):
        place = hits[numbers == number].mean()
        echoes.landmarks[numbers == number] = blocks[number] = smoother.add_landmark([place.real, place.imag])
    return blocks
