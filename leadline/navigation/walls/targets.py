"""Small objects in a sonar's sweep: strong echoes that the beams on either side do not carry on."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

_STRONG = 4.0  # times the background
_GRAZING = 8.0  # beam spacings by which a wall's range may change from one beam to the next
_WIDEST = 1.0  # m, of an object
_QUIET_BEAMS = 2  # that end an object
_MEMORY = 600  # beams over which the clutter is learnt
_LEAST_CLUTTER = 3.0  # objects in a sweep
_THINNEST = 1e-4  # m, of an echo; no sonar resolves less
_FACE_SIGMA = 0.12  # of an echo's thickness

Ray = tuple[float, complex, float, float]
"""A beam's time, origin, the vehicle's heading, and its bearing."""


class Spot(NamedTuple):
    t: float
    place: complex
    """In the frame of the rays."""
    range: float
    bearing: float
    sigma_along: float
    sigma_across: float


@dataclass(slots=True)
class _Run:
    """Echoes of successive beams. It keeps them, each with its range, thickness and strength, while it is small."""

    beam: int
    range: float
    echoes: list[tuple[Ray, float, float, float]] | None


class TargetFinder:
    def __init__(self, beamwidth: float) -> None:
        self._beamwidth, self._beams, self._rate = beamwidth, 0, 0.0
        self._runs: list[_Run] = []

    def clutter(self, distance: float, reach: float, step: float) -> float:
        """Objects on a square metre at this range, were they spread evenly along the beams."""
        return max(self._rate * math.tau / step, _LEAST_CLUTTER) / (math.tau * distance * reach)

    def add(
        self, ray: Ray, step: float, echoes: Sequence[Sequence[float]], strengths: Sequence[float], background: float
    ) -> list[Spot]:
        """Take a beam's echoes: range, near edge and far edge. Gives the objects that the head has now passed."""
        self._beams += 1
        for (distance, near, far), strength in zip(echoes, strengths, strict=True):
            if strength >= _STRONG * background and far - near > _THINNEST:
                self._join(ray, step, distance, far - near, strength)
        spots, oldest = [], self._beams - _QUIET_BEAMS
        for run in self._runs:
            if run.beam <= oldest:
                spots = [self._spot(run.echoes, step) for run in self._runs if run.beam <= oldest and run.echoes]
                self._runs = [run for run in self._runs if run.beam > oldest]
                break
        self._rate += (len(spots) - self._rate) / min(self._beams, _MEMORY)
        return spots

    def _join(self, ray: Ray, step: float, distance: float, thickness: float, strength: float) -> None:
        spacing = step * distance
        for run in self._runs:
            if abs(run.range - distance) < _GRAZING * spacing + thickness:
                run.beam, run.range = self._beams, distance
                if run.echoes:
                    is_narrow = len(run.echoes) * spacing <= _WIDEST + self._beamwidth * distance
                    is_compact = is_narrow and abs(distance - run.echoes[0][1]) <= thickness
                    run.echoes = [*run.echoes, (ray, distance, thickness, strength)] if is_compact else None
                return
        self._runs.append(_Run(self._beams, distance, [(ray, distance, thickness, strength)]))

    def _spot(self, echoes: list[tuple[Ray, float, float, float]], step: float) -> Spot:
        """At the strongest echo's range, in the direction of them all."""
        (t, origin, heading, _), distance, thickness, _ = max(echoes, key=lambda echo: echo[3])
        pointing = sum(cmath.rect(strength, ray[2] + ray[3]) for ray, _, _, strength in echoes)
        direction = cmath.phase(pointing)
        across = math.hypot(distance * max(step, self._beamwidth) / 5, _FACE_SIGMA * thickness)
        place = origin + cmath.rect(distance, direction)
        return Spot(t, place, distance, direction - heading, _FACE_SIGMA * thickness, across)
