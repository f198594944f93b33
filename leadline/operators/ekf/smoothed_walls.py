"""The sonar's map in the smoother, and as messages."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import pairwise

import numpy as np

from leadline.navigation.estimators.factors import Measurements
from leadline.navigation.estimators.smoother import Smoother
from leadline.navigation.walls.curves import Curve
from leadline.navigation.walls.piles import Piles
from leadline.navigation.walls.segments import Segment, real_walls
from leadline.navigation.walls.smoothing import EchoCurves, EchoWalls, add_piles
from leadline.operators.ekf.sensor import SensorInSmoother
from leadline.streams.sonar import Pile, Wall

_CHORD = math.radians(10)  # of a curve's turn


def wall_message(t: float, number: int, segment: Segment, sightings: int, parts: list[int]) -> Wall:
    first, second = segment.at(segment.start), segment.at(segment.end)
    return Wall(t, first.real, first.imag, second.real, second.imag, number, sightings, np.array(parts, np.float64))


def chords(t: float, number: int, curve: Curve, sightings: int) -> Iterator[Wall]:
    """A curved wall as short straight ones, which share its number. Those count down from -1."""
    count = max(math.ceil((curve.end - curve.start) * abs(curve.curvature) / _CHORD), 1)
    for a, b in pairwise(map(curve.at, np.linspace(curve.start, curve.end, count + 1).tolist())):
        yield Wall(t, a.real, a.imag, b.real, b.imag, -1 - number, sightings)


class SmoothedWalls(SensorInSmoother):
    def __init__(self, walls: EchoWalls, mapped: Sequence[Wall], count: Callable[[str, int], None]) -> None:
        super().__init__(walls.echoes, walls.smoother)
        self._mapped, self._count, self._walls, self._joined = mapped, count, walls, walls.walls.copy()

    def revise(self) -> None:
        self._walls.merge_repeats()

    def messages(self) -> Iterator[Wall]:
        mapped, evidence = self._mapped, self._walls.evidence()
        real, labels = real_walls(list(evidence.values())), list(evidence)
        self._count("ghost walls", len(evidence) - len(real))
        for number, (index, segment) in enumerate(real.items()):
            members = [mapped[k] for k in np.unique(self._joined[self._walls.walls == labels[index]]).tolist()]
            parts = [int(part) for member in members for part in member.parts]
            yield wall_message(members[0].t, number, segment, sum(member.sightings for member in members), parts)


class SmoothedCurves(SensorInSmoother):
    def __init__(self, echoes: Measurements, smoother: Smoother, sightings: Mapping[int, int]) -> None:
        super().__init__(echoes, smoother)
        self._curves, self._sightings = EchoCurves(echoes, smoother, sightings), sightings

    def messages(self) -> Iterator[Wall]:
        for number, curve in self._curves.curves().items():
            yield from chords(self.smoother.ekf.time, number, curve, self._sightings[number])


class SmoothedPiles(SensorInSmoother):
    def __init__(self, echoes: Measurements, smoother: Smoother, piles: Piles) -> None:
        super().__init__(echoes, smoother)
        self._blocks, self._piles = add_piles(echoes, smoother, piles.confirmed, piles.aliases), piles.confirmed

    def messages(self) -> Iterator[Pile]:
        for count, (number, block) in enumerate(self._blocks.items()):
            north, east = self.smoother.x[block].tolist()
            yield Pile(self.smoother.ekf.time, north, east, count, self._piles[number].sightings)
