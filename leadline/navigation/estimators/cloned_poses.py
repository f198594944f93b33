"""Where the vehicle was, as a function of the present state.

A few past positions are cloned into the state, so they stay correlated with everything else whatever the motion
model is. Between two clones the path keeps the shape that the motion model gave it.
"""

import math
from bisect import bisect_left
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from leadline.navigation.estimators.state import State

_POINTS_PER_LEG = 128
_SHORTEST_CHORD = 0.3  # of a leg's length; a shorter one is a poor handle to turn the leg by


class Past(NamedTuple):
    """A position as (1 - blend) * point[before] + blend * point[after] + offset, in complex numbers."""

    before: int
    after: int
    blend: complex
    offset: complex

    def position(self, state: State) -> complex:
        start = state.position(self.before)
        return start + self.blend * (state.position(self.after) - start) + self.offset


@dataclass
class _Leg:
    """The path from one clone to the next, relative to its start."""

    clone: int
    times: list[float]
    path: list[complex]
    length: float = 0.0

    def blend(self) -> tuple[complex, float]:
        """How a point follows the leg's end: turned and scaled with the chord, unless the leg closes on itself."""
        chord = self.path[-1]
        slack = max(0.0, (_SHORTEST_CHORD * self.length) ** 2 - abs(chord) ** 2) + 1e-18
        total = abs(chord) ** 2 + slack
        return chord.conjugate() / total, slack / total

    def thin(self) -> None:
        """Drop the points that their neighbours predict best."""
        while len(self.times) > _POINTS_PER_LEG:
            t, path = np.array(self.times), np.array(self.path)
            odd = np.arange(1, len(t) - 1, 2)
            share = (t[odd] - t[odd - 1]) / np.maximum(t[odd + 1] - t[odd - 1], 1e-12)
            error = abs(path[odd - 1] + share * (path[odd + 1] - path[odd - 1]) - path[odd])
            dropped = odd[np.argsort(error, kind="stable")[: len(odd) * 3 // 4]]
            self.times, self.path = np.delete(t, dropped).tolist(), np.delete(path, dropped).tolist()


class ClonedPoses:
    def __init__(self, state: State, clones: int) -> None:
        self._state, self.clones = state, clones
        self._legs: list[_Leg] = []
        self._closed_length = 0.0
        self.travelled = 0.0

    def restart(self, t: float) -> None:
        """Forget the past: the vehicle is no longer where that path led."""
        for leg in self._legs:
            self._release(leg)
        self._legs, self._closed_length = [], 0.0
        self._open(t)

    def replace(self, times: list[float], path: list[complex]) -> None:
        """Take this path, which ends at the present position, for the past."""
        self.restart(times[0])
        leg, start = self._legs[0], path[0] - path[-1]
        self._state.x[leg.clone : leg.clone + 2] += start.real, start.imag
        leg.times, leg.path, leg.length = times, [point - path[0] for point in path], float(abs(np.diff(path)).sum())
        leg.thin()
        self.cut()

    def extend(self, t: float, displacement: complex) -> None:
        """Note what the motion model did up to time t."""
        leg, distance = self._legs[-1], abs(displacement)
        leg.times.append(t)
        leg.path.append(leg.path[-1] + displacement)
        leg.length += distance
        self.travelled += distance
        if leg.length * self.clones > self._closed_length and len(leg.times) > 4:
            self.cut()
        elif len(leg.times) > 2 * _POINTS_PER_LEG:
            leg.thin()

    def cut(self) -> None:
        """Clone the present position. A large correction of heading must not fall in the middle of a leg."""
        if len(self._legs[-1].times) > 1:
            self._closed_length += self._legs[-1].length
            self._open(self._legs[-1].times[-1])
            if len(self._legs) > self.clones:
                lengths = [first.length + second.length for first, second in pairwise(self._legs[:-1])]
                self._merge(lengths.index(min(lengths)))

    def turn(self, turn: complex) -> None:
        """The frame has turned, and the clones with it."""
        for leg in self._legs:
            leg.path = [turn * point for point in leg.path]

    def forget_before(self, t: float) -> None:
        while len(self._legs) > 1 and self._legs[0].times[-1] < t:
            leg = self._legs.pop(0)
            self._closed_length -= leg.length
            self._release(leg)

    @property
    def begins(self) -> float:
        return self._legs[0].times[0] if self._legs else math.inf

    @property
    def now(self) -> float:
        return self._legs[-1].times[-1]

    def at(self, t: float) -> Past:
        """The position at a time; the nearest end for a time outside the path."""
        number = len(self._legs) - 1
        if t >= self._legs[number].times[-1]:
            return Past(State.NORTH, State.NORTH, 0j, 0j)
        while number and t < self._legs[number].times[0]:
            number -= 1
        leg = self._legs[number]
        after = bisect_left(leg.times, t)
        if after == 0:
            return Past(leg.clone, leg.clone, 0j, 0j)
        share = (t - leg.times[after - 1]) / (leg.times[after] - leg.times[after - 1])
        point = leg.path[after - 1] + share * (leg.path[after] - leg.path[after - 1])
        progress = (t - leg.times[0]) / (leg.times[-1] - leg.times[0])
        inverse_chord, loose = leg.blend()
        blend = point * inverse_chord + loose * progress
        return Past(leg.clone, self._end_of(number), blend, point - blend * leg.path[-1])

    def _end_of(self, number: int) -> int:
        return self._legs[number + 1].clone if number + 1 < len(self._legs) else State.NORTH

    def _open(self, t: float) -> None:
        clone = self._state.clone([State.NORTH, State.EAST])
        self._legs.append(_Leg(int(clone[0]), [t], [0j]))

    def _release(self, leg: _Leg) -> None:
        self._state.remove(np.array([leg.clone, leg.clone + 1]))

    def _merge(self, number: int) -> None:
        """Join two legs, keeping in their shape what the state knows of the clone between them."""
        first, second = self._legs[number : number + 2]
        start = self._state.position(first.clone)
        first.path = self._fitted(number, start) + self._fitted(number + 1, start)[1:]
        first.times = first.times + second.times[1:]
        first.length += second.length
        first.thin()
        self._release(self._legs.pop(number + 1))

    def _fitted(self, number: int, origin: complex) -> list[complex]:
        leg = self._legs[number]
        start, end = self._state.position(leg.clone), self._state.position(self._end_of(number))
        path, t = np.array(leg.path), np.array(leg.times)
        inverse_chord, loose = leg.blend()
        blend = path * inverse_chord + loose * (t - t[0]) / max(t[-1] - t[0], 1e-12)
        fitted: list[complex] = (start - origin + path + blend * (end - start - path[-1])).tolist()
        return fitted
