"""The buffer of the last half turn of the sonar, and the lines that it yields (Ribas, sections 2.3 and 3)."""

import cmath
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from leadline.navigation.arrays import Floats, Mask
from leadline.navigation.geometry import wrap
from leadline.navigation.walls import hough
from leadline.navigation.walls.curves import Arc, grow_arc
from leadline.navigation.walls.imprint import line_uncertainty

_MOST_ECHOES = 4000
_CELLS_PER_RANGE = 250
_LONGEST_PAUSE = 10.0  # s between beams, after which their poses no longer fit together
_LEAST_GAP = math.radians(20)
_LEAST_PROGRESS = 0.3  # of the head's own step
_LEAST_FILL = 0.7  # of the beams that cross a wall
_SURFACE_SIGMA = 0.15  # of an echo's thickness


class Found(NamedTuple):
    """A stretch of wall, in the frame of the poses that came with the beams."""

    point: complex
    theta: float
    start: float
    end: float
    """Of the stretch, measured from `point` along i * exp(i theta)."""
    covariance: Floats
    echoes: Floats
    curvature: float = 0.0
    var_curvature: float = 0.0


class LineFinder:
    def __init__(self, beamwidth: float, incidence: float, least_arc: float) -> None:
        self._beamwidth, self._incidence, self._least_arc = beamwidth, incidence, least_arc
        self._echoes, self._count = np.zeros((_MOST_ECHOES, hough.BEAM + 1)), 0
        self._beams = 0
        self._last: tuple[float, float, float] | None = None
        self._swept = self._direction = self._reach = self._cell = 0.0
        self._step, self._steps = math.radians(1.8), 0
        self._here = 0j
        self._wait_for_echoes, self._wait_until = 0, 0.0
        self._votes = np.zeros((1, 1), np.int16)
        self.votings = 0
        self._turned = 0.0

    def add(
        self,
        t: float,
        position: complex,
        heading: float,
        bearing: float,
        reach: float,
        bin_size: float,
        found: Sequence[Sequence[float]],
    ) -> list[Found]:
        """Take a beam's echoes: range, near edge and far edge in m. Gives the lines that are now fully seen."""
        lines = self._turn_to(t, bearing, heading)
        self._here, self._reach, self._cell = position, reach, max(bin_size, reach / _CELLS_PER_RANGE)
        if self._count + len(found) > _MOST_ECHOES:
            lines += self.flush()
        for distance, near, far in found:
            slack = max(self._cell / 2, (far - near) / 8)
            row = position.real, position.imag, heading + bearing, distance, near, far, slack, self._swept, t, bearing
            self._echoes[self._count] = *row, self._beams
            self._count += 1
        self._beams += 1
        self._wait_for_echoes -= len(found)
        if self._wait_for_echoes <= 0 and self._swept >= self._wait_until:
            lines += self._vote(ended=False)
        return lines

    @property
    def sweep(self) -> int:
        """How many passes the head has made."""
        return int(self._turned)

    @property
    def step(self) -> float:
        """The usual angle between two beams."""
        return self._step

    def _turn_to(self, t: float, bearing: float, heading: float) -> list[Found]:
        """A head that turns back, leaps or pauses has seen all that it will of the lines so far."""
        last, self._last = self._last, (t, bearing, heading)
        if last is None:
            return []
        step = wrap(bearing - last[1])
        broken = step * self._direction < 0 or abs(step) > math.pi / 4 or abs(t - last[0]) > _LONGEST_PAUSE
        lines = self.flush() if broken else []
        # The vehicle's turn adds to the head's. Where it cancels that, the sweep must still come to an end.
        swept = max(abs(step + wrap(heading - last[2])), _LEAST_PROGRESS * abs(step))
        self._swept += swept
        self._turned = math.floor(self._turned) + 1.0 if broken else self._turned + swept / math.tau
        if 0 < abs(step) <= math.pi / 4:
            self._direction, self._steps = step, min(self._steps + 1, 30)
            usual = swept if self._steps == 1 else min(swept, 1.5 * self._step)  # a dropped beam is no step
            self._step += (usual - self._step) / self._steps
        return lines

    def flush(self) -> list[Found]:
        lines = self._vote(ended=True)
        self._count = 0
        return lines

    def _vote(self, ended: bool) -> list[Found]:
        stale = int(np.searchsorted(self._echoes[: self._count, hough.SWEPT], self._swept - math.pi - _LEAST_GAP))
        echoes = self._echoes[stale : self._count]
        needed, gap = max(6, round(self._least_arc / self._step)), max(_LEAST_GAP, 3.5 * self._step)
        voting, kept = np.ones(len(echoes), np.bool_), np.ones(len(echoes), np.bool_)
        voters, lines, votes = np.zeros(len(echoes), np.bool_), [], float(len(echoes))
        shape = (
            round(math.tau / min(max(self._step, 0.015), 0.04)),
            round(2.4 * self._reach / max(self._cell, 1e-9)) + 1,
        )
        if self._votes.shape != shape:
            self._votes = np.zeros(shape, np.int16)
        model, set_aside = (self._beamwidth, self._incidence, self._cell), False
        while (votes := min(votes, float(voting.sum()))) >= needed:
            self.votings += 1
            votes, rho, theta = hough.strongest_line(echoes, voting, self._here, *model, self._votes)
            if votes < needed:
                break
            winner = self._here + cmath.rect(rho, theta)
            count, north, east, theta = hough.gather(echoes, voting, winner, theta, *model, gap, voters)
            if not count:
                break
            voting &= ~voters
            if not ended and self._swept - echoes[voters, hough.SWEPT][-1] <= gap:
                set_aside = True  # later beams may add to it
            elif (voters := _without_strays(echoes, voters, 3.5 * self._step)).sum() >= needed:
                arc = grow_arc(echoes, voting | voters, voters, complex(north, east), theta, gap)
                if arc and not ended and self._may_grow(echoes[arc.members, hough.SWEPT], gap):
                    voting, set_aside = voting & ~arc.members, True
                elif arc or _is_unbroken(echoes[voters]):
                    lines.append(_bent(echoes, arc) if arc else _measure(echoes[voters], complex(north, east), theta))
                    kept &= ~self._beams_of(echoes, arc.members if arc else voters)
                    voting &= kept
        # No line can win until enough new echoes have come, or the head has moved on from one that is still growing.
        self._wait_for_echoes = 0 if set_aside else max(needed - int(votes), 1)
        self._wait_until = self._swept + gap
        remaining = echoes[kept]
        self._count = len(remaining)
        self._echoes[: self._count] = remaining
        return lines

    def _may_grow(self, swept: Floats, gap: float) -> bool:
        """Whether the head is still on an arc, whose first echoes will last until the next vote."""
        return bool(self._swept - swept[-1] <= gap and self._swept - swept[0] + gap < math.pi + _LEAST_GAP)

    @staticmethod
    def _beams_of(echoes: Floats, voters: Mask) -> Mask:
        """The voters, and whatever their beams heard from beyond the wall: that can only be its multipath."""
        times, ranges = echoes[voters, hough.TIME], echoes[voters, hough.RANGE]
        beam = np.searchsorted(times, echoes[:, hough.TIME]).clip(max=len(times) - 1)
        behind: Mask = (times[beam] == echoes[:, hough.TIME]) & (echoes[:, hough.RANGE] >= ranges[beam])
        return behind | voters


def _without_strays(echoes: Floats, voters: Mask, reach: float) -> Mask:
    """Clutter that happens to lie on a wall's line beyond its end has no neighbours there."""
    rows = np.flatnonzero(voters)
    dense = np.flatnonzero(echoes[rows[2:], hough.SWEPT] - echoes[rows[:-2], hough.SWEPT] <= reach)
    trimmed = np.zeros_like(voters)
    if len(dense):
        trimmed[rows[dense[0] : dense[-1] + 3]] = True
    return trimmed


def _is_unbroken(echoes: Floats) -> bool:
    """A wall answers nearly every beam. A row of piles, or clutter that happens to line up, does not."""
    beams = np.unique(echoes[:, hough.BEAM])
    return bool(len(beams) >= _LEAST_FILL * (beams[-1] - beams[0] + 1))


def _bent(echoes: Floats, arc: Arc) -> Found:
    own, curve = echoes[arc.members], arc.curve
    sigma = max(_SURFACE_SIGMA * float(np.median(own[:, hough.FAR] - own[:, hough.NEAR])), arc.misfit)
    half = (curve.end - curve.start) / 2
    covariance = np.diag([sigma**2, (sigma / half) ** 2])
    return Found(*curve[:4], covariance, own, curve.curvature, (2 * sigma / half**2) ** 2)


def _measure(echoes: Floats, point: complex, theta: float) -> Found:
    hits = echoes[:, hough.NORTH] + 1j * echoes[:, hough.EAST]
    hits = hits + echoes[:, hough.RANGE] * np.exp(1j * echoes[:, hough.DIRECTION])
    along = ((hits - point) * cmath.exp(-1j * theta)).imag
    start, end = float(along.min()), float(along.max())
    _, covariance = line_uncertainty(echoes, point, theta, max((end - start) / 2, 1e-6))
    return Found(point, theta, start, end, covariance, echoes)
