"""The walls in the filter (Ribas, section 4.5), in local maps.

A wall is a point on it and the angle of its normal. Nothing measures where along the wall that point lies; but being
a point, it follows the frame exactly, however far from the origin the map has grown.
"""

import cmath
import math
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from leadline.navigation.arrays import Floats, Indices
from leadline.navigation.estimators.channel import Channel
from leadline.navigation.estimators.local_maps import LocalMaps
from leadline.navigation.geometry import wrap
from leadline.navigation.rows import Shelf
from leadline.navigation.walls.segments import Segment
from leadline.navigation.walls.viewpoint import (
    NO_MOTION,
    Motion,
    Viewpoint,
    is_within_reach,
    most_redundant,
    with_motion,
)

_MOST_WALLS, _MOST_CARRIED = 50, 20
_MOST_ANCHORS, _ANCHOR_SIGHTINGS = 10, 3
_MOST_VIEWS = 1000
NEAR_MISS = 2.5  # times the gate: too far to be that wall, too close to be another
_JOINS_WITHIN, _LEAST_HALF = 0.1, 0.01  # of the sonar's reach
_ROUGHLY_PARALLEL = 0.8  # rad


class Seen(NamedTuple):
    """A line in the vehicle's frame, with the covariance of its offset and angle, and how far the sonar reaches."""

    segment: Segment
    covariance: Floats
    reach: float
    moved: Motion = NO_MOTION
    is_alone: bool = False
    """With no sensor of the motion, the pose is vague after every sweep, and walls must be matched all the same."""


@dataclass(slots=True)
class Entry:
    """What is kept of a wall outside the state."""

    home: int
    start: float
    end: float
    sigma: float
    block: Indices | None = None
    sightings: int = 1
    parts: list[int] = field(default_factory=list)
    views: list[tuple[complex, float]] = field(default_factory=list)
    """Some rays that saw it: their origins as `Segment.local` gives them, and how far along the wall they ended."""


def segment_of(x: Floats, block: Indices, entry: Entry) -> Segment:
    north, east, theta = x[block].tolist()
    return Segment(complex(north, east), theta, entry.start, entry.end)


def _half(seen: Seen) -> float:
    return max((seen.segment.end - seen.segment.start) / 2, _LEAST_HALF * seen.reach)


def as_echoes(seen: Seen) -> tuple[Floats, Floats]:
    """A line as the readings of two echoes on either side of its point, and the covariance of their errors."""
    segment, half = seen.segment, _half(seen)
    readings = [(abs(end), cmath.phase(end), 0.0) for end in (segment.at(half), segment.at(-half))]
    by_line = np.array([[1.0, -half], [1.0, half]])
    return np.array(readings), by_line @ seen.covariance @ by_line.T


def _views(wall: Segment, eye: complex, low: float, high: float) -> list[tuple[complex, float]]:
    return [(wall.local(eye), low + share * (high - low)) for share in (0.1, 0.3, 0.5, 0.7, 0.9)]


Outcome = Literal["matched", "new", "ghost", "ambiguous"]


class Chart:
    def __init__(self, channel: Channel, gate: float, radius: float | None) -> None:
        state = channel.ekf.state
        self.channel, self._state, self._gate, self._radius = channel, state, gate, radius
        self.entries: list[Entry] = []
        self.open: dict[int, Indices] = {}
        self.closed: dict[int, Segment] = {}
        self._closed_views = Shelf()
        self._sonar = Viewpoint(channel)
        self.maps = LocalMaps(state)

    def segments(self) -> dict[int, Segment]:
        return {n: segment_of(self._state.x, e.block, e) for n in self.open if (e := self.entries[n]).block is not None}

    def views(self) -> dict[int, list[tuple[complex, float]]]:
        """Of every wall."""
        shelved = (flat.view(np.complex128).reshape(-1, 2).tolist() for flat in self._closed_views.all())
        closed = {n: [(eye, along.real) for eye, along in rows] for n, rows in zip(self.closed, shelved, strict=True)}
        return closed | {number: self.entries[number].views for number in self.open}

    def see(self, seen: Seen) -> tuple[Outcome, int | None]:
        """Update with the nearest compatible wall, or else add one. Gives what was done, and with which wall."""
        state, walls = self._state, self.segments()
        world = self._sonar.in_world(seen.segment)
        (readings, R), nearest, match = as_echoes(seen), math.inf, None
        for number, wall in walls.items():
            if (
                abs(wrap(wall.theta - world.theta)) < _ROUGHLY_PARALLEL
                and wall.gap_to(world) < _JOINS_WITHIN * seen.reach
            ):
                now = self.channel.linearise(self.channel.ekf.time, readings, 1.0, self.open[number].tolist())
                indices, H, y = with_motion(now, seen.moved)
                predicted = H @ state.P[np.ix_(indices, indices)] @ H.T
                distance = float(y @ np.linalg.solve(predicted + R, y))
                if distance < nearest and (seen.is_alone or is_within_reach(predicted, 2 * _half(seen), seen.reach)):
                    nearest, match = distance, (number, indices, H, y)
        if match and nearest < self._gate:
            number, indices, H, y = match
            state.update(indices, H, y, R)
            self._extend(self.entries[number], seen)
            return "matched", number
        if nearest < NEAR_MISS * self._gate:
            return "ambiguous", None
        hits = np.array([world.at(along) for along in np.linspace(world.start, world.end, 9).tolist()])
        hidden, margin = np.zeros(len(hits), np.bool_), 3 * math.sqrt(seen.covariance[0, 0])
        for number, wall in walls.items():
            if self.entries[number].sightings > 1:
                hidden |= wall.hides(np.array([self._sonar.eye()]), hits, margin)
        if hidden.mean() > 0.5:
            return "ghost", None
        return "new", self._add(seen, world)

    def _extend(self, entry: Entry, seen: Seen) -> None:
        state = self._state
        assert entry.block is not None
        wall = segment_of(state.x, entry.block, entry)
        low, high = wall.span_of(self._sonar.in_world(seen.segment))
        entry.views += _views(wall, self._sonar.eye(), low, high)
        if len(entry.views) > _MOST_VIEWS:
            del entry.views[::2]
        entry.start, entry.end, entry.sightings = min(entry.start, low), max(entry.end, high), entry.sightings + 1
        entry.sigma += (math.sqrt(seen.covariance[0, 0]) - entry.sigma) / entry.sightings

    def _add(self, seen: Seen, world: Segment) -> int:
        normal, (pose, by_pose) = cmath.exp(1j * world.theta), self._sonar.jacobian(world.point, seen.moved)
        by_line = np.array([[normal.real, 0], [normal.imag, 0], [0, 1]])
        mean, noise = [world.point.real, world.point.imag, world.theta], by_line @ seen.covariance @ by_line.T
        block = self._state.add(mean, noise, indices=pose, jacobian=by_pose, point=True, direction=True)
        self.open[len(self.entries)] = block
        self.entries.append(Entry(len(self.maps), world.start, world.end, math.sqrt(seen.covariance[0, 0]), block))
        self.entries[-1].views = _views(world, self._sonar.eye(), world.start, world.end)
        return len(self.entries) - 1

    def covers(self, place: complex, margin: float) -> bool:
        """Whether a place lies on a wall or behind one."""
        eye, spot = np.array([self._sonar.eye()]), np.array([place])
        walls = (wall for number, wall in self.segments().items() if self.entries[number].sightings > 1)
        return any(
            wall._replace(start=wall.start - 4 * margin, end=wall.end + 4 * margin).hides(eye, spot, -margin)[0]
            for wall in walls
        )

    def radius(self, reach: float) -> float:
        return self._radius or 1.5 * reach

    def move_on(self, base: complex, reach: float) -> bool:
        """Close the local map if the vehicle has left it, or it is full.

        Walls still in sight come along, and so do some anchors, spread over the map, at which a loop can close.
        """
        position = self._state.position()
        if abs(position - base) < self.radius(reach) and len(self.open) < _MOST_WALLS:
            return False
        in_sight = [n for n, wall in self.segments().items() if wall.distance_to(position) < reach]
        staying = sorted(in_sight, key=lambda number: -self.entries[number].sightings)[:_MOST_CARRIED]
        walls = self.segments()
        anchors = [n for n in walls if n not in staying and self.entries[n].sightings >= _ANCHOR_SIGHTINGS]
        while len(anchors) > _MOST_ANCHORS:
            del anchors[most_redundant([walls[n].point for n in anchors], [self.entries[n].sightings for n in anchors])]
        staying += anchors
        leaving = [number for number in self.open if number not in staying]
        self.closed |= {number: wall for number, wall in self.segments().items() if number in leaving}
        self.maps.close(self.open, leaving)
        for number in leaving:
            entry = self.entries[number]
            self._closed_views.add(np.array(entry.views, np.complex128).view(np.float64))
            entry.block, entry.views = None, []
            del self.open[number]
        return True
