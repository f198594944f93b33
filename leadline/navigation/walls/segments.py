"""Stretches of wall, and how they lie to each other."""

import cmath
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from leadline.navigation.arrays import Mask, Points


class Segment(NamedTuple):
    """From `start` to `end` along i * exp(i theta), measured from `point`. The normal points into the wall."""

    point: complex
    theta: float
    start: float
    end: float

    def at(self, along: float) -> complex:
        return self.point + 1j * along * cmath.exp(1j * self.theta)

    def local(self, place: complex) -> complex:
        """How far behind the wall a place is, and as the imaginary part how far along it."""
        return (place - self.point) * cmath.exp(-1j * self.theta)

    def span_of(self, other: "Segment") -> tuple[float, float]:
        ends = self.local(other.at(other.start)).imag, self.local(other.at(other.end)).imag
        return min(ends), max(ends)

    def gap_to(self, other: "Segment") -> float:
        """The distance between the two along this one. An overlap is negative."""
        low, high = self.span_of(other)
        return max(low, self.start) - min(high, self.end)

    def distance_to(self, place: complex) -> float:
        local = self.local(place)
        return abs(local - 1j * min(max(local.imag, self.start), self.end))

    def hides(self, eyes: Points, targets: Points, margin: float) -> Mask:
        """Which rays pass through this wall from its face, and end more than `margin` behind it."""
        turn = cmath.exp(-1j * self.theta)
        eyes, targets = (eyes - self.point) * turn, (targets - self.point) * turn
        through = (eyes.real < 0) & (targets.real > margin)
        along = eyes.imag - eyes.real * (targets.imag - eyes.imag) / np.where(through, targets.real - eyes.real, 1.0)
        hidden: Mask = through & (along >= self.start) & (along <= self.end)
        return hidden


class Evidence(NamedTuple):
    """A wall, the rays that saw it, and how far off each may be."""

    segment: Segment
    eyes: Points
    hits: Points
    sigma: float


def real_walls(walls: Sequence[Evidence]) -> dict[int, Segment]:
    """Those that are no ghosts, by their index, each cut off where multipath drew it on through a corner."""
    real = {number: walls[number].segment for number, ghost in enumerate(_ghosts(walls)) if not ghost}
    trimmed = {}
    for number, wall in real.items():
        _, eyes, hits, sigma = walls[number]
        along, start, end = ((hits - wall.point) * cmath.exp(-1j * wall.theta)).imag, wall.start, wall.end
        for other in real.values():
            slope = (1j * cmath.exp(1j * (wall.theta - other.theta))).real
            crossing = -other.local(wall.point).real / slope if abs(slope) > 0.3 else math.inf
            if start < crossing < end:
                last = crossing > (start + end) / 2
                beyond = along > crossing + 3 * sigma if last else along < crossing - 3 * sigma
                if beyond.any() and other.hides(eyes[beyond], hits[beyond], 0.0).mean() > 0.5:
                    start, end = (start, crossing) if last else (crossing, end)
        trimmed[number] = wall._replace(start=start, end=end)
    return trimmed


def _ghosts(walls: Sequence[Evidence]) -> list[bool]:
    """Which walls had most of their echoes at or behind walls that have more: multipath, and corners' reverberation."""
    found = [False] * len(walls)
    order = sorted(range(len(walls)), key=lambda number: -len(walls[number].hits))
    for position, number in enumerate(order):
        _, eyes, hits, sigma = walls[number]
        middle, explained = complex(eyes.mean()), np.zeros(len(hits), np.bool_)
        reach, slack = float(abs(hits - middle).max()), 0.25 * float(abs(hits - eyes).mean())
        for other in order[:position]:
            segment = walls[other].segment
            if not found[other] and segment.distance_to(middle) < reach:
                explained |= segment._replace(start=segment.start - slack, end=segment.end + slack).hides(
                    eyes, hits, -3 * sigma
                )
        found[number] = bool(explained.mean() > 0.6)
    return found
