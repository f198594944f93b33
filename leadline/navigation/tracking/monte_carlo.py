"""Monte Carlo localization (Kantor and Singh, section 3.2), and the search that starts it from nothing."""

import cmath
import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from leadline.navigation import noise
from leadline.navigation.arrays import Floats, Mask, Points
from leadline.navigation.particles import Particles, Spread, modes_of
from leadline.navigation.tracking.setting import Move, Reading, Setting, in_map

SCALE, BIAS, TURN_SCALE, TURN, HAND = range(5)
"""The rows of the particles' states."""

_SEARCHERS = 1500
_SLIP = 0.03  # of the way back to an earlier range


def misfit(
    setting: Setting, readings: Sequence[Reading], positions: Points, states: Floats, blur: float = 0.0
) -> Floats:
    """The cost of the readings for poses at the time of the last, each carried back by dead reckoning."""
    now, costs = readings[-1], np.zeros(len(positions))
    scales, forward = np.exp(states[SCALE]), np.exp(1j * states[TURN])
    sideways = 1j * states[HAND] * forward
    for one in readings:
        back = one.reckoned - now.reckoned
        vague = (
            now.variance
            - one.variance
            + (_SLIP * (now.travelled - one.travelled)) ** 2
            + setting.sigmas[one.beacon] ** 2
        )
        predicted = scales * setting.distances(one, positions + back.real * forward + back.imag * sideways)
        costs += setting.weigh(one, predicted, math.sqrt(vague + blur**2))[0]
    return costs


def _reflect(setting: Setting, readings: Sequence[Reading], positions: Points, states: Floats, rows: Mask) -> Points:
    """Mirror these poses in the baseline of the two beacons most heard. No small step leads from one to the other."""
    heard = setting.places[[number for number, _ in Counter(one.beacon for one in readings).most_common(2)]]
    axis, chord = cmath.phase(heard[-1] - heard[0]), cmath.phase(readings[-1].reckoned - readings[0].reckoned)
    states[TURN, rows] = (2 * axis - states[TURN] - 2 * states[HAND] * chord)[rows]
    return np.where(rows, heard[0] + cmath.exp(2j * axis) * (positions - heard[0]).conj(), positions)


def search(setting: Setting, readings: Sequence[Reading], random: np.random.Generator) -> tuple[Particles, float]:
    """Draw poses that explain the readings, by annealing from their rings. Gives the least cost too."""
    count, now = _SEARCHERS, readings[-1]
    states = random.standard_normal((5, count)) * [[setting.scale_sigma], [1], [noise.TURN_SCALE_SIGMA], [0], [0]]
    states[SCALE] += setting.scale
    states[TURN] = random.uniform(-math.pi, math.pi, count)
    states[HAND] = random.choice([-1.0, 1.0], count) if setting.may_be_mirrored else 1.0
    rings = [
        (setting.places[one.beacon], math.sqrt(max(setting.moments(one)[0] ** 2 - one.height**2, 0)))
        for one in readings[-12:]
    ]
    centres, radii = np.array(rings)[random.integers(len(rings), size=count)].T
    cloud = Particles(centres + radii * np.exp(1j * random.uniform(0, math.tau, count)), states, random)
    sigma, lever = setting.moments(now)[1], max(abs(one.reckoned - now.reckoned) for one in readings) + 1e-9
    blur, costs = max(0.3 * setting.noise.typical, sigma), np.zeros(count)
    while blur > sigma / 4:
        new = misfit(setting, readings, cloud.positions, cloud.states, blur)
        cloud.weigh(new - costs, least_kept=0.3)
        costs = new[cloud.resample(count, roughening=0.0)]
        for stride in (1.0, 0.4, 0.0):  # Metropolis steps, the last of them to the mirror image
            step, states = stride * math.hypot(blur, sigma), cloud.states.copy()
            positions = cloud.positions + step * cloud.noise()
            states[TURN] += min(step / lever, 2.0) * random.standard_normal(count)
            states[SCALE] += min(0.5 * step / setting.noise.typical, setting.scale_sigma) * random.standard_normal(
                count
            )
            if not stride:
                positions = _reflect(setting, readings, positions, states, random.random(count) < 0.5)
            new = misfit(setting, readings, positions, states, blur)
            prior = (states[SCALE] - setting.scale) ** 2 - (cloud.states[SCALE] - setting.scale) ** 2
            taken = new - costs + prior / (2 * setting.scale_sigma**2 + 1e-18) < random.exponential(size=count)
            cloud.positions[taken], cloud.states[:, taken], costs[taken] = (
                positions[taken],
                states[:, taken],
                new[taken],
            )
        blur *= 0.6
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

    def hear(self, reading: Reading, learn: bool = True) -> tuple[float, float, float]:
        """The reading's cost, its residual, and the variance of its prediction."""
        setting, particles = self._setting, self.particles
        predicted = np.exp(particles.states[SCALE]) * setting.distances(reading, particles.positions)
        costs = setting.weigh(reading, predicted, float(setting.sigmas[reading.beacon]))[0]
        cost, mean = -math.log(particles.weights @ np.exp(-costs) + 1e-300), float(particles.weights @ predicted)
        variance = float(particles.weights @ (predicted - mean) ** 2)
        if learn:
            particles.weigh(costs, least_kept=0.3)
        if particles.is_depleted:
            loose = math.sqrt(self.heading()[1])
            particles.resample(len(particles), slice(TURN), 0.3)
            particles.states[TURN] += 0.15 * loose * self._random.standard_normal(len(particles))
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

    def scale(self) -> float:
        return float(self.particles.weights @ self.particles.states[SCALE])
