"""Monte Carlo localization (Kantor and Singh, section 3.2), and the search that starts it from nothing."""

import cmath
import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from leadline.navigation.arrays import Floats, Mask, Points
from leadline.navigation.beacons.tracking.setting import Move, Reading, Setting, in_map
from leadline.navigation.estimators.particles import Particles, Spread, modes_of
from leadline.navigation.models import noise

SCALE, BIAS, TURN_SCALE, TURN, HAND = range(5)
"""The rows of the particles' states."""

_SEARCHERS = 1500
_SLIP = 0.03  # of the way back to an earlier range
_RINGS = 12  # latest ranges on whose circles the search starts
_FIRST_BLUR, _COOLING = 0.3, 0.6  # of the typical range, and of the blur before
_LEAST_KEPT = 0.3  # of the effective sample size, in one update
_TURN_ROUGHENING = 0.15  # of the turn's sigma


def misfit(setting: Setting, readings: Sequence[Reading], positions: Points, states: Floats, blur: float = 0) -> Floats:
    """The cost of the readings for poses at the time of the last, each carried back by dead reckoning."""
    now, costs = readings[-1], np.zeros(len(positions))
    forward = in_map(1, states[TURN], states[HAND])  # turning is linear, so two axes serve every reading
    sideways = 1j * states[HAND] * forward
    for one in readings:
        back, slip = one.reckoned - now.reckoned, _SLIP * (now.travelled - one.travelled)
        variance = now.variance - one.variance + slip**2 + setting.sigmas[one.beacon] ** 2
        predicted = setting.predict(one, positions + back.real * forward + back.imag * sideways, states[SCALE])
        costs += setting.weigh(one, predicted, math.sqrt(variance + blur**2))[0]
    return costs


def _reflect(setting: Setting, readings: Sequence[Reading], positions: Points, states: Floats, rows: Mask) -> Points:
    """Mirror these poses in the baseline of the two beacons most ranged. No small step leads from one to the other."""
    pair = setting.places[[number for number, _ in Counter(one.beacon for one in readings).most_common(2)]]
    axis, chord = cmath.phase(pair[-1] - pair[0]), cmath.phase(readings[-1].reckoned - readings[0].reckoned)
    states[TURN, rows] = (2 * axis - states[TURN] - 2 * states[HAND] * chord)[rows]
    return np.where(rows, pair[0] + cmath.exp(2j * axis) * (positions - pair[0]).conj(), positions)


def search(setting: Setting, readings: Sequence[Reading], random: np.random.Generator) -> tuple[Particles, float]:
    """Draw poses that explain the readings, by annealing from their rings. Gives the least cost too."""
    count, now = _SEARCHERS, readings[-1]
    states = random.standard_normal((5, count)) * [[setting.scale_sigma], [1], [noise.TURN_SCALE_SIGMA], [0], [0]]
    states[SCALE] += setting.scale
    states[TURN] = random.uniform(-math.pi, math.pi, count)
    states[HAND] = random.choice([-1.0, 1.0], count) if setting.may_be_mirrored else 1.0
    squares = np.array([setting.moments(one)[0] ** 2 - one.height**2 for one in readings[-_RINGS:]])
    drawn = random.integers(len(squares), size=count)
    centres, radii = setting.places[[one.beacon for one in readings[-_RINGS:]]][drawn], np.sqrt(squares.clip(0))[drawn]
    cloud = Particles(centres + radii * np.exp(1j * random.uniform(0, math.tau, count)), states, random)
    sigma, lever = setting.moments(now)[1], max(abs(one.reckoned - now.reckoned) for one in readings) + 1e-9
    blur, costs = max(_FIRST_BLUR * setting.noise.typical, sigma), np.zeros(count)
    while blur > sigma / 4:
        new = misfit(setting, readings, cloud.positions, cloud.states, blur)
        cloud.weigh(new - costs, _LEAST_KEPT)
        costs = new[cloud.resample(count, roughening=0.0)]
        for stride in (1.0, 0.4, 0.0):  # Metropolis steps, the last of them to the mirror image
            step, states = stride * math.hypot(blur, sigma), cloud.states.copy()
            positions = cloud.positions + step * cloud.noise()
            states[TURN] += min(step / lever, 2.0) * random.standard_normal(count)
            scale_step = min(0.5 * step / setting.noise.typical, setting.scale_sigma)
            states[SCALE] += scale_step * random.standard_normal(count)
            if not stride:
                positions = _reflect(setting, readings, positions, states, random.random(count) < 0.5)
            new = misfit(setting, readings, positions, states, blur)
            prior = (states[SCALE] - setting.scale) ** 2 - (cloud.states[SCALE] - setting.scale) ** 2
            taken = new - costs + prior / (2 * setting.scale_sigma**2 + 1e-18) < random.exponential(size=count)
            cloud.positions[taken], cloud.states[:, taken] = positions[taken], states[:, taken]
            costs[taken] = new[taken]
        blur *= _COOLING
    cloud.states[BIAS], cloud.states[TURN_SCALE] = random.standard_normal((2, count)) * [[1], [noise.TURN_SCALE_SIGMA]]
    return cloud, float(costs.min())


class MonteCarlo:
    def __init__(self, setting: Setting, particles: Particles, count: int, random: np.random.Generator) -> None:
        self._setting, self.particles, self._random = setting, particles, random
        particles.resample(count)

    def move(self, move: Move) -> None:
        particles, states = self.particles, self.particles.states
        sigma = math.hypot(move.sigma, noise.SLIP * abs(move.displacement))
        particles.positions += in_map(move.displacement, states[TURN], states[HAND]) + sigma * particles.noise()
        wander = move.sigma_turn * self._random.standard_normal(len(particles))
        states[TURN] += move.drift * states[BIAS] + move.turn * states[TURN_SCALE] + wander

    def update(self, reading: Reading, learn: bool = True) -> tuple[float, float, float]:
        """The reading's cost, its residual, and the variance of its prediction."""
        setting, particles = self._setting, self.particles
        predicted = setting.predict(reading, particles.positions, particles.states[SCALE])
        costs = setting.weigh(reading, predicted, float(setting.sigmas[reading.beacon]))[0]
        cost, mean = -math.log(particles.weights @ np.exp(-costs) + 1e-300), float(particles.weights @ predicted)
        variance = float(particles.weights @ (predicted - mean) ** 2)
        if learn:
            particles.weigh(costs, _LEAST_KEPT)
        if particles.is_depleted:
            turn_sigma = math.sqrt(self.heading()[1])
            particles.resample(len(particles), slice(TURN), 0.3)
            particles.states[TURN] += _TURN_ROUGHENING * turn_sigma * self._random.standard_normal(len(particles))
        return cost, setting.moments(reading)[0] - mean, variance

    def spread(self) -> Spread:
        return self.particles.spread()

    def modes(self) -> list[tuple[complex, float]]:
        return modes_of(self.particles.positions, self.particles.weights, saddle=0.3)

    def heading(self) -> tuple[float, float, float]:
        """The turn from dead reckoning to the map, its variance, and the likelier hand."""
        states, weights = self.particles.states, self.particles.weights
        mean = complex(weights @ np.exp(1j * states[TURN]))
        variance = min(-2 * math.log(min(abs(mean), 1.0) + 1e-300), math.pi**2 / 3)
        return math.atan2(mean.imag, mean.real), variance, math.copysign(1.0, weights @ states[HAND])

    def mean(self) -> tuple[Points, Floats]:
        """As the positions and states of one particle."""
        turn, _, hand = self.heading()
        return np.array([self.spread().mean]), np.array([[self.scale(), 0, 0, turn, hand]]).T

    def scale(self) -> float:
        return float(self.particles.weights @ self.particles.states[SCALE])
