"""The curved walls in the filter. Each is a point on it, its curvature, and the angle of its normal there.

An echo tells only the distance from the circle. So nothing here measures the position along it.
"""

import cmath
import math
from dataclasses import dataclass

import numpy as np

from leadline.navigation.arrays import Floats, Indices
from leadline.navigation.estimators.channel import Channel
from leadline.navigation.walls.chart import NEAR_MISS, Outcome, Seen
from leadline.navigation.walls.curves import Curve
from leadline.navigation.walls.viewpoint import Viewpoint, is_within_reach, most_redundant, with_motion

_MOST_CURVES = 12  # in the state
_JOINS_WITHIN = 0.3  # of the sonar's reach
_THIRD_FREEDOM = 1.23  # the gate for three degrees of freedom, over that for two
_GAUSS_POINT = 3**-0.5  # of half a chord: where a line that is fitted to an arc crosses it


@dataclass(slots=True)
class CurveEntry:
    curve: Curve
    block: Indices | None
    """North, east, curvature and normal."""
    sightings: int = 1


def _as_echoes(seen: Seen, curvature: float, var_curvature: float) -> tuple[Floats, Floats]:
    """An arc as the readings of three echoes, or a chord as two, and the covariance of their errors."""
    start, end = seen.segment.start, seen.segment.end
    shares = np.array([-1.0, 0.0, 1.0] if curvature else [-_GAUSS_POINT, _GAUSS_POINT])
    along, curve = (start + end) / 2 + shares * (end - start) / 2, Curve(*seen.segment, curvature)
    readings = [(*cmath.polar(curve.at(one)), 0.0) for one in along.tolist()]
    by_line = np.column_stack([np.ones(len(along)), along])
    return np.array(readings), by_line @ seen.covariance @ by_line.T + var_curvature * np.outer(along, along) ** 2 / 4


class CurveChart:
    def __init__(self, channel: Channel, gate: float) -> None:
        self.channel, self._state, self._gate, self._sonar = channel, channel.ekf.state, gate, Viewpoint(channel)
        self.entries: list[CurveEntry] = []
        self.open: dict[int, Indices] = {}

    def curve(self, number: int) -> Curve:
        """One that has left the state as it last stood."""
        entry = self.entries[number]
        if entry.block is not None:
            north, east, curvature, theta = self._state.x[entry.block].tolist()
            entry.curve = entry.curve._replace(point=complex(north, east), theta=theta, curvature=curvature)
        return entry.curve

    def see(self, seen: Seen, curvature: float, var_curvature: float) -> tuple[Outcome, int | None] | None:
        """As `Chart.see`. None for a straight line that is no chord of a known curve."""
        world = Curve(*self._sonar.in_world(seen.segment), curvature)
        hits = np.array([world.at(along) for along in (world.start, 0.0, world.end)])
        (readings, R), nearest, match = _as_echoes(seen, curvature, var_curvature), math.inf, None
        for number, block in self.open.items():
            curve = self.curve(number)
            along, faces = curve.along(hits), np.cos(curve.normals(hits[1:2])[0] - world.theta) > 0
            if faces and max(along.min() - curve.end, curve.start - along.max()) < _JOINS_WITHIN * seen.reach:
                landmark = block[[0, 1, 3, 2]].tolist()
                indices, H, y = with_motion(
                    self.channel.linearise(self.channel.ekf.time, readings, 1.0, landmark), seen.moved
                )
                predicted = H @ self._state.P[np.ix_(indices, indices)] @ H.T
                distance = float(y @ np.linalg.solve(predicted + R, y))
                if distance < nearest and is_within_reach(predicted, abs(hits[-1] - hits[0]) + 1e-6, seen.reach):
                    nearest, match = distance, (number, indices, H, y)
        gate = self._gate * (_THIRD_FREEDOM if curvature else 1.0)
        if match and nearest < gate:
            number, indices, H, y = match
            self._state.update(indices, H, y, R)
            self.entries[number].curve = self.curve(number).extended(hits)
            self.entries[number].sightings += 1
            return "matched", number
        if nearest < NEAR_MISS * gate:
            return "ambiguous", None
        if self.hides(complex(hits[1]), 3 * math.sqrt(seen.covariance[0, 0])):
            return "ghost", None
        return ("new", self._add(seen, world, var_curvature)) if curvature else None

    def hides(self, place: complex, margin: float) -> bool:
        """Whether a place lies more than `margin` behind a curve that faces the sonar."""
        for number in self.open:
            curve, ends = self.curve(number), np.array([self._sonar.eye(), place])
            from_eye, behind = curve.behind(ends).tolist()
            if self.entries[number].sightings > 1 and from_eye < 0 and behind > margin:
                share = min(from_eye / (from_eye - behind), 1.0)
                if curve.start <= curve.along(ends[:1] + share * np.diff(ends))[0] <= curve.end:
                    return True
        return False

    def _add(self, seen: Seen, world: Curve, var_curvature: float) -> int:
        if len(self.open) >= _MOST_CURVES:
            numbers = list(self.open)
            places, sightings = [self.curve(n).point for n in numbers], [self.entries[n].sightings for n in numbers]
            leaving = numbers[most_redundant(places, sightings)]
            self._state.remove(self.open.pop(leaving))
            self.entries[leaving].block = None
        normal = cmath.exp(1j * world.theta)
        by_line = np.array([[normal.real, 0], [normal.imag, 0], [0, 0], [0, 1]])
        noise = by_line @ seen.covariance @ by_line.T + np.diag([0, 0, var_curvature, 0])
        pose, by_pose = self._sonar.jacobian(world.point, seen.moved)
        by_pose = np.insert(by_pose, 2, 0.0, axis=0)
        mean = [world.point.real, world.point.imag, world.curvature, world.theta]
        block = self._state.add(mean, noise, indices=pose, jacobian=by_pose, point=True, direction=True)
        self.open[len(self.entries)] = block
        self.entries.append(CurveEntry(world, block))
        return len(self.entries) - 1
