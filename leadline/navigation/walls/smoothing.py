"""The walls in the smoother. Each echo has its own time, so smoothing undoes motion distortion anew."""

import numpy as np

from leadline.navigation.arrays import Floats, Indices, Points
from leadline.navigation.estimators.factors import Measurements
from leadline.navigation.estimators.smoother import Smoother
from leadline.navigation.geometry import wrap
from leadline.navigation.models.instruments import ECHO_BEARING, ECHO_RANGE, SONAR_YAW, SURFACE, THICKNESS
from leadline.navigation.models.vehicle import EAST, HEADING, NORTH
from leadline.navigation.walls.segments import Evidence, Segment

WALL, NORMAL_ON_BOARD, PART = range(THICKNESS + 1, THICKNESS + 4)
"""The rest of an echo's reading. The echoes of one line err together, so each is only a PART of a measurement."""

_STRAYS = 0.005  # of a wall's echoes at either end
_PARALLEL = 0.2  # rad
_ON_EACH_OTHER = 3.0  # sigmas


class EchoWalls:
    def __init__(self, echoes: Measurements, smoother: Smoother, walls: Indices) -> None:
        """`walls` numbers the wall of each echo from 0 up, or is -1."""
        self.echoes, self.smoother, self.walls = echoes, smoother, walls
        echoes.parts = echoes.readings[:, PART].copy()
        echoes.landmarks[:] = 0
        echoes.wire(smoother.x)
        _, hits, headings = self._rays()
        normals = np.exp(1j * (headings + echoes.readings[:, NORMAL_ON_BOARD]))
        self._blocks = np.full((walls.max() + 2, 3), -1)
        for wall in np.unique(walls[walls >= 0]).tolist():
            point, normal = hits[walls == wall].mean(), np.angle(normals[walls == wall].sum())
            self._blocks[wall] = smoother.add_landmark([point.real, point.imag, normal], direction=True)
        echoes.landmarks[:] = self._blocks[walls]

    def _rays(self) -> tuple[Points, Points, Floats]:
        """Where the sonar was, each echo, and the sonar's heading."""
        at, readings = self.echoes.values_at_sensor(self.smoother.x), self.echoes.readings
        eyes, headings = at[:, NORTH] + 1j * at[:, EAST], at[:, HEADING] + at[:, SONAR_YAW]
        ranges = readings[:, ECHO_RANGE] + at[:, SURFACE] * readings[:, THICKNESS]
        return eyes, eyes + ranges * np.exp(1j * (headings + readings[:, ECHO_BEARING])), headings

    def segments(self) -> dict[int, Segment]:
        """Each wall as far as its echoes reach, a few strays aside."""
        x, hits, found = self.smoother.x, self._rays()[1], {}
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
        eyes, hits, _ = self._rays()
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
