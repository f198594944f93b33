"""One map from the local ones: walls that were mapped twice are found by JCBB and made one (Ribas, section 5.2)."""

import cmath
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from leadline.navigation.arrays import Floats, Indices
from leadline.navigation.estimators.local_maps import Joint
from leadline.navigation.geometry import wrap
from leadline.navigation.walls.chart import Chart, Entry, segment_of
from leadline.navigation.walls.jcbb import chi_square_99, jointly_compatible
from leadline.navigation.walls.segments import Evidence, Segment

_STRAIGHTNESS = 0.01  # rad by which two stretches of one wall may differ
_JOINTLY = 500  # walls; repeats further apart in the run are left to the smoother
_AT_ONCE = 12  # walls whose pairings are searched together


class Joined(NamedTuple):
    evidence: Evidence
    sightings: int
    parts: list[int]


def sameness(x: Floats, first: Indices, second: Indices, place: complex) -> tuple[Floats, Floats]:
    """How two walls differ in offset near a place and in angle, and the Jacobian by their two blocks."""
    difference, H = np.zeros(2), np.zeros((2, 6))
    for sign, block, columns in ((1, first, slice(0, 3)), (-1, second, slice(3, 6))):
        north, east, theta = x[block].tolist()
        normal = cmath.exp(1j * theta)
        local = (complex(north, east) - place) * normal.conjugate()
        difference += sign * np.array([local.real, theta])
        H[:, columns] = sign * np.array([[normal.real, normal.imag, local.imag], [0, 0, 1]])
    difference[1] = wrap(difference[1])
    return difference, H


class _Joiner:
    def __init__(self, joint: Joint, entries: list[Entry], join_within: float) -> None:
        self._x, self._P, self._blocks = joint
        self._entries = {number: entries[number] for number in sorted(self._blocks)}
        self._join_within = join_within

    def _segment(self, number: int) -> Segment:
        return segment_of(self._x, self._blocks[number], self._entries[number])

    def _evidence(self, number: int) -> Evidence:
        wall, entry = self._segment(number), self._entries[number]
        eyes, along = np.array(entry.views).T
        normal = cmath.exp(1j * wall.theta)
        return Evidence(wall, wall.point + normal * eyes, wall.point + normal * 1j * along, entry.sigma)

    def walls(self) -> list[Joined]:
        confirmed = [number for number, entry in self._entries.items() if entry.sightings > 1]
        for start in range(0, len(confirmed), _AT_ONCE):
            self._merge(confirmed[start : start + _AT_ONCE], confirmed[: start + _AT_ONCE])
        return [Joined(self._evidence(n), e.sightings, e.parts) for n, e in self._entries.items()]

    def _pairing(
        self, old: int, new: int, a: Segment, b: Segment
    ) -> tuple[float, Indices, Floats, Floats, Floats] | None:
        if abs(wrap(a.theta - b.theta)) > 0.3 or a.gap_to(b) > self._join_within:
            return None
        low, high = a.span_of(b)
        y, H = sameness(self._x, self._blocks[old], self._blocks[new], a.at((max(low, a.start) + min(high, a.end)) / 2))
        indices = np.concatenate([self._blocks[old], self._blocks[new]])
        R = np.array([max(self._entries[old].sigma, self._entries[new].sigma), _STRAIGHTNESS]) ** 2
        distance = float(y @ np.linalg.solve(H @ self._P[np.ix_(indices, indices)] @ H.T + np.diag(R), y))
        return (distance, indices, H, y, R) if distance < chi_square_99(2) else None

    def _merge(self, newer: list[int], older: list[int]) -> None:
        segments = {number: self._segment(number) for number in older if number in self._entries}
        pairs: list[tuple[int, int]] = []
        rows, choices = [], []
        for new in newer:
            found = [
                (p, old)
                for old in segments
                if old < new and (p := self._pairing(old, new, segments[old], segments[new]))
            ]
            found.sort(key=lambda item: item[0][0])
            choices.append(list(range(len(pairs), len(pairs) + len(found))))
            pairs += [(old, new) for _, old in found]
            rows += [pairing for pairing, _ in found]
        if not pairs:
            return
        H = np.zeros((2 * len(rows), len(self._x)))
        for number, (_, indices, block, _, _) in enumerate(rows):
            H[2 * number : 2 * number + 2, indices] = block
        y, PH = np.concatenate([row[3] for row in rows]), self._P @ H.T
        S = H @ PH + np.diag(np.concatenate([row[4] for row in rows]))
        chosen = jointly_compatible([choice for choice in choices if choice], y, S)
        used = [2 * pairing + axis for pairing in chosen for axis in (0, 1)]
        K = np.linalg.solve(S[np.ix_(used, used)], PH[:, used].T).T
        self._x, self._P = self._x - K @ y[used], self._P - K @ PH[:, used].T
        for old, new in sorted((pairs[pairing] for pairing in chosen), key=lambda pair: -pair[1]):
            self._absorb(old, new)

    def _absorb(self, old: int, new: int) -> None:
        wall, (segment, eyes, hits, _) = self._segment(old), self._evidence(new)
        entry, other, (low, high) = self._entries[old], self._entries.pop(new), wall.span_of(segment)
        entry.start, entry.end = min(entry.start, low), max(entry.end, high)
        entry.sightings, entry.parts = entry.sightings + other.sightings, entry.parts + other.parts
        entry.views = entry.views + [
            (wall.local(eye), wall.local(hit).imag) for eye, hit in zip(eyes, hits, strict=True)
        ]


def join(chart: Chart, reach: float) -> list[Joined]:
    views = chart.views()
    entries = [replace(entry, parts=[n], views=views[n]) for n, entry in enumerate(chart.entries)]
    parts = [_Joiner(joint, entries, 0.1 * reach).walls() for joint in chart.maps.join(chart.open, 3 * _JOINTLY)]
    return [wall for part in reversed(parts) for wall in part]
