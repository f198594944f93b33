"""The best track given a whole log: a chain of poses tied by dead reckoning, to which aids add their factors."""

import cmath
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from leadline.navigation import noise
from leadline.navigation.arrays import Floats, Indices, Mask, Points
from leadline.navigation.least_squares import Factor, Linear, Solution, priors, solve
from leadline.navigation.robust import Cauchy, Loss, Quadratic

_NEIGHBOURS = 30  # steps on either side


class Steps(NamedTuple):
    """Dead reckoning. Row i leads from pose i - 1 to pose i; row 0 leads there from the origin."""

    t: Floats
    motion: Points
    turn: Floats
    sigma: Floats
    sigma_turn: Floats
    drift: Floats
    heading: Floats
    compass: Mask
    turn_rate: Floats


@dataclass
class Translations:
    """Each pose's position in the frame of the one before, against the measured motion.

    The speed scale acts on the motion's `steady` part: on all of it, the scale would shrink to make the noise smaller.
    """

    columns: Indices
    motion: Points
    steady: Points
    sigma: Floats
    loss: Loss = Quadratic()

    def linearise(self, x: Floats) -> tuple[Floats, Floats]:
        poses = x[: 3 * (len(self.motion) + 1)].reshape(-1, 3)
        scale, turn = math.exp(min(max(x[self.columns[0, 3]], -5.0), 5.0)), np.exp(1j * poses[:-1, 2])
        stretched = scale * turn * self.steady
        moved = stretched + turn * (self.motion - self.steady)
        miss = np.diff(poses[:, 0] + 1j * poses[:, 1]) - moved
        J = np.empty((2, len(moved), 4))
        J[:, :, 0], J[:, :, 1] = -1.0, 1.0
        J[0, :, 2], J[1, :, 2] = moved.imag, -moved.real
        J[0, :, 3], J[1, :, 3] = -stretched.real, -stretched.imag
        J /= self.sigma[:, None]
        return np.concatenate([miss.real / self.sigma, miss.imag / self.sigma]), J.reshape(-1, 4)


def _steady(steps: Steps) -> Points:
    """Each step as it would be at the average velocity of its neighbours."""
    dt, window = np.diff(steps.t), np.ones(2 * _NEIGHBOURS + 1)
    distances, times = (np.convolve(values, window)[_NEIGHBOURS:-_NEIGHBOURS] for values in (steps.motion[1:], dt))
    return np.asarray(np.where(times > 0, dt * distances / np.maximum(times, 1e-12), steps.motion[1:]))


class Track:
    """The unknowns: north, east and heading of each pose; speed scale; turn calibration; then what aids add."""

    def __init__(self, steps: Steps, positions: Points, headings: Floats, speed_scale_sigma: float) -> None:
        self.steps = steps
        self._steady = _steady(steps)
        self.chain = 3 * len(steps.t)
        self.x = np.column_stack([positions.real, positions.imag, headings]).ravel()
        self.looseness = np.ones(2)
        """The factors on the stated errors of translation and of turn."""
        self._priors: list[Linear] = []
        self._has_fixes = self._finished = False
        self._speed_scale = int(self.add([0.0], [speed_scale_sigma])[0])
        self._lag = int(self.add([0.0], [noise.COMPASS_LAG_SIGMA])[0])
        self._turn_terms = self.add(
            [0.0] * 6, [noise.TURN_DRIFT_SIGMA, noise.TURN_SCALE_SIGMA, *noise.DEVIATION_SIGMAS]
        )

    def add(self, values: Sequence[float], sigmas: Sequence[float]) -> Indices:
        """Add unknowns, with a prior about the values that they start from."""
        indices = np.arange(len(self.x), len(self.x) + len(values))
        self.x = np.append(self.x, values)
        self._priors.append(priors(indices, np.array(values), sigmas))
        return indices

    @property
    def positions(self) -> Points:
        return np.asarray(self.x[0 : self.chain : 3] + 1j * self.x[1 : self.chain : 3])

    @property
    def headings(self) -> Floats:
        return self.x[2 : self.chain : 3]

    def calibration(self) -> dict[str, float]:
        figures = {"speed_scale": math.exp(self.x[self._speed_scale])}
        if self.steps.turn_rate.any():
            figures["compass_lag"] = self.x[self._lag]
        return figures | {"motion_noise_factor": self.looseness[0], "turn_noise_factor": self.looseness[1]}

    def covers(self, t: Floats) -> Mask:
        return (t >= float(self.steps.t[0])) & (t <= float(self.steps.t[-1]))

    def between(self, t: Floats) -> tuple[Indices, Floats]:
        """For each time, the index of the north of the pose before it, and how far it is on the way to the next."""
        times = self.steps.t
        before = (np.searchsorted(times, t, "right") - 1).clip(0, len(times) - 2)
        return 3 * before, ((t - times[before]) / np.maximum(times[before + 1] - times[before], 1e-12)).clip(0, 1)

    def fixes(self, t: Floats, positions: Points, sigmas: Floats) -> Linear:
        """The factor for absolute positions. They, not the origin, then hold the track in place."""
        self._has_fixes = True
        before, share = self.between(t)
        columns = np.column_stack([before, before + 3])
        coefficients = np.column_stack([1 - share, share]) / sigmas[:, None]
        targets = np.concatenate([positions.real / sigmas, positions.imag / sigmas])
        return Linear(np.vstack([columns, columns + 1]), np.vstack([coefficients] * 2), targets, Cauchy(3.0))

    def motion_factors(self) -> list[Factor]:
        steps, first = self.steps, 3 * np.arange(len(self.steps.t) - 1)
        scale = np.full_like(first, self._speed_scale)
        columns = np.vstack([np.column_stack([first + axis, first + 3 + axis, first + 2, scale]) for axis in (0, 1)])
        translations = Translations(columns, steps.motion[1:], self._steady, self.looseness[0] * steps.sigma[1:])
        curve = np.column_stack([wave(n * steps.heading) for n in (1, 2) for wave in (np.sin, np.cos)])
        terms = np.column_stack([steps.drift[1:], np.where(steps.compass, 0, steps.turn)[1:], np.diff(curve, axis=0)])
        terms = np.column_stack([terms, -np.diff(steps.turn_rate)])
        sigma = self.looseness[1] * steps.sigma_turn[1:]
        turns = Linear(
            np.column_stack([first + 2, first + 5, np.tile([*self._turn_terms, self._lag], (len(first), 1))]),
            np.column_stack([-np.ones(len(first)), np.ones(len(first)), terms]) / sigma[:, None],
            steps.turn[1:] / sigma,
        )
        return [translations, turns, *self._gauge(curve), *self._priors]

    def _gauge(self, curve: Floats) -> list[Factor]:
        """What holds the track in place, if fixes do not.

        In the end it starts at the origin, at heading 0 or where the compass says. But held there, every change to
        its first, unaided metres would swing the whole map, so the search holds it by its last pose instead.
        """
        steps = self.steps
        if not (self._has_fixes or self._finished):
            last = np.arange(self.chain - 3, self.chain)
            return [priors(last, self.x[last], [steps.sigma[-1], steps.sigma[-1], steps.sigma_turn[-1]])]
        held: list[Factor] = []
        if not self._has_fixes:
            held.append(priors([0, 1], self.x[:2], [steps.sigma[0]] * 2))
        if not steps.compass.any():
            return [*held, priors([2], self.x[2], [math.pi if self._has_fixes else steps.sigma_turn[0]])]
        row = int(np.argmax(steps.compass))
        reading = steps.heading[row] + math.tau * round((self.x[3 * row + 2] - steps.heading[row]) / math.tau)
        columns = np.array([[3 * row + 2, *self._turn_terms[2:]]])
        sigma = noise.COMPASS_OFFSET_SIGMA
        return [*held, Linear(columns, np.array([[1.0, *curve[row]]]) / sigma, np.array([reading / sigma]))]

    def finish(self, aids: Sequence[Factor], landmarks: Sequence[Callable[[complex, complex], None]]) -> Solution:
        """Move the track to the run's frame. Each of `landmarks` moves its own, given the turn and the shift."""
        steps, self._finished = self.steps, True
        if not self._has_fixes:
            row = int(np.argmax(steps.compass))
            deviation = np.dot(noise.harmonics(steps.heading[row]), self.x[self._turn_terms[2:]])
            heading = steps.heading[row] - deviation if steps.compass.any() else steps.turn[0]
            angle = heading - self.x[3 * row + 2]
            self.x[2 : self.chain : 3] += angle
            turn = cmath.exp(1j * angle)
            shift = complex(steps.motion[0] * np.exp(1j * (self.x[2] - steps.turn[0])) - turn * self.positions[0])
            places = turn * self.positions + shift
            self.x[0 : self.chain : 3], self.x[1 : self.chain : 3] = places.real, places.imag
            for carry in landmarks:
                carry(turn, shift)
        return self.solve(aids, iterations=3)

    def solve(self, aids: Sequence[Factor], iterations: int = 30, tolerance: float = 0.05) -> Solution:
        solution = solve([*self.motion_factors(), *aids], self.x, self.chain, iterations, tolerance)
        self.x = solution.x
        return solution

    def fit_looseness(self, aids: Sequence[Factor]) -> None:
        """Scale the stated errors of motion to whatever makes the aids likeliest (Laplace's approximation)."""
        rows = np.array([2, 1]) * (len(self.steps.t) - 1)

        def surprise() -> float:
            solution = solve([*self.motion_factors(), *aids], self.x, self.chain, iterations=2)
            logs = np.log(self.looseness)
            return solution.cost + solution.log_determinant / 2 + float(rows @ logs + logs @ logs / 2)

        least = surprise()
        for kind in (1, 0):
            for change in (2.0, 0.5):
                before = least
                while 0.2 < self.looseness[kind] * change < 100:
                    self.looseness[kind] *= change
                    if not (now := surprise()) < least:
                        self.looseness[kind] /= change
                        break
                    least = now
                if least < before:
                    break
