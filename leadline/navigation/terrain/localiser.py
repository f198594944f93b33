"""The particle filter over a map of the seabed (Fairfield and Wettergreen, section IV-A)."""

import cmath
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from leadline.navigation import noise
from leadline.navigation.arrays import Floats, Indices, Points
from leadline.navigation.particles import Particles
from leadline.navigation.terrain.leg_fixes import Leg
from leadline.navigation.terrain.matching import Patches, Ping, common_share, costs_of, fair_totals, fit_offsets

YAW, SCALE, TIDE = range(3)
"""The rows of the particles' states: the compass's error, the DVL's, and the mean of a Kalman filter on the tide."""

_ATTITUDE_SIGMA = 0.003  # rad of roll, and of refraction
_TIDE_DRIFT = 0.003  # m in one second
_OFF_THE_MAP = 0.5  # nats for each patch
_MOST_INDEPENDENCE = 4.0
_DECOYS = 24
_MEMORY = 12.0  # patches over which the map's error is learnt
_PROVING = 12.0  # patches that must bear a position out

Cast = Callable[[Floats, Floats], Floats]


class Tuning(NamedTuple):
    particles: int
    search_factor: int
    resolution: float
    patch: float
    map_sigma: float
    tide_sigma: float
    heading_sigma: float
    speed_scale_sigma: float


class _Average:
    """A mean over the last so many patches."""

    def __init__(self, memory: float) -> None:
        self._memory, self.value, self.weight = memory, 0.0, 0.0

    def add(self, value: float, weight: float) -> None:
        self.weight = self.weight * math.exp(-weight / self._memory) + weight
        self.value += (value - self.value) * weight / (self.weight + 1e-300)


class Localiser:
    def __init__(
        self, tuning: Tuning, random: np.random.Generator, positions: Callable[[int], Points], wide: bool
    ) -> None:
        """`positions` draws from the prior. A `wide` prior is searched with more particles."""
        self._tuning, self._random = tuning, random
        count = tuning.particles * (tuning.search_factor if wide else 1)
        states = random.standard_normal((3, count)) * [[tuning.heading_sigma], [tuning.speed_scale_sigma], [0.0]]
        self.particles = Particles(positions(count), states, random)
        self._tide_variance = tuning.tide_sigma**2
        self._patches = Patches(tuning.patch)
        self._reckoned, self._travelled = 0j, tuning.patch / 4
        self._misfit, self._own, self._decoys = _Average(_MEMORY / 2), _Average(2 * _PROVING), _Average(2 * _PROVING)
        self._common, self._tight_for = _Average(_MEMORY), 0.0
        self.proven = False
        """Whether the map has borne this position out since the cloud drew together."""
        self.coverage = 0.0
        self._beam_weights, self._leg = np.zeros(0), self._new_leg()

    @property
    def sigma(self) -> float:
        """Of a beam's vertical miss: the map's error, and while the search is wide the particles' own."""
        return max(math.sqrt(self._misfit.value), self._tuning.map_sigma / 2)

    def move(self, displacement: complex, sigma: float, turn: float, dt: float) -> None:
        particles, tuning, distance = self.particles, self._tuning, abs(displacement)
        yaw, scale, _ = particles.states
        particles.positions += displacement * (1 + scale) * np.exp(1j * yaw) + 1.5 * sigma * particles.noise()
        # A compass's error changes with its heading, and slowly with place.
        wander = math.sqrt(
            (noise.DEVIATION_SIGMAS[0] * 0.7) ** 2 * abs(turn) + tuning.heading_sigma**2 * distance / 2000
        )
        yaw += wander * self._random.standard_normal(len(particles))
        self._tide_variance += _TIDE_DRIFT**2 * dt
        self._reckoned += displacement
        self._leg.move(displacement * self._leg_turn)
        self._travelled += distance + 1e-3 * tuning.patch * dt

    def poses(self, depth: float, rows: Indices | slice = slice(None)) -> Floats:
        places, (yaw, _, tide) = self.particles.positions[rows], self.particles.states[:, rows]
        return np.column_stack([places.real, places.imag, depth + tide, yaw])

    def _misses(self, cast: Cast, poses: Floats, ping: Ping) -> Floats:
        """How much deeper than measured the map lies under each beam."""
        # Rays must reach the seabed from every pose, or deep water would pass for a hole in the map.
        misses = cast(poses, ping.beams(10 * self._tuning.resolution + 2 * float(np.ptp(poses[:, :2], axis=0).max())))
        misses -= ping.ranges
        misses *= np.maximum(ping.directions[:, 2], 0.2)
        return misses

    def _fit(self, misses: Floats, weights: Floats, sigma: float) -> tuple[Floats, Floats, Floats]:
        offsets, spreads, shares = np.empty((3, len(misses)))
        fit_offsets(misses, weights, sigma, sigma**2 / (self._tide_variance + 1e-12), offsets, spreads, shares)
        return offsets, spreads, shares

    def weigh(self, cast: Cast, ping: Ping) -> None:
        particles = self.particles
        weights, patches = self._patches.weights(ping.t, self._reckoned + ping.footprints, self._travelled)
        weights *= self._independence
        self._beam_weights = weights
        misses, total = self._misses(cast, self.poses(ping.depth), ping), float(weights.sum())
        self._travelled, self.coverage = 0.0, float(particles.weights @ (~np.isnan(misses)).mean(axis=1))
        if total * self.coverage < 1e-6:
            return
        sigma = self.sigma if self._misfit.weight else self._first_sigma(misses)
        offsets, spreads, shares = self._fit(misses, weights, sigma)
        beam_costs = costs_of(misses, offsets, np.hypot(sigma, _ATTITUDE_SIGMA * abs(ping.footprints)))
        others = offsets**2 / (2 * self._tide_variance + 1e-12)
        others -= shares * float(particles.weights @ others) / max(float(particles.weights @ shares), 1e-9)
        if self.fits:  # the map explains the pings, which it would hardly do if the vehicle were off it
            others += _OFF_THE_MAP * (0.8 * shares.max() - shares).clip(0)
        weighed = particles.weights
        for _ in range(2):  # the second time, a hole costs what a beam does at the likelier poses
            costs = fair_totals(beam_costs, weights, weighed) + others
            weighed = particles.reweighted(costs)
        particles.weigh(costs, least_kept=0.4)
        particles.states[TIDE] += offsets
        known = float(particles.weights @ shares)
        self._tide_variance = 1 / (1 / (self._tide_variance + 1e-12) + known / sigma**2)
        if known > 0.05 * total:
            self._misfit.add(1.1 * float(weighed @ (shares * spreads)) / float(weighed @ shares + 1e-300), known)
            best = int(np.argmax(weighed * shares))
            self._common.add(common_share((misses[best] - offsets[best]).clip(-3 * sigma, 3 * sigma), patches), known)

    @property
    def _independence(self) -> float:
        """How many measurements a patch is worth: more than one if the misses within it partly cancel."""
        return min(1 / max(self._common.value, 1e-3), _MOST_INDEPENDENCE) if self._common.weight > 1 else 1.0

    def _first_sigma(self, misses: Floats) -> float:
        """What the better particles achieve."""
        rows = misses[np.isfinite(misses).sum(axis=1) >= min(3, np.isfinite(misses).sum(axis=1).max())]
        spreads = 1.48 * np.nanmedian(abs(rows - np.nanmedian(rows, axis=1, keepdims=True)), axis=1)
        return max(float(np.quantile(spreads, 0.2)), 2 * self._tuning.map_sigma)

    def resample(self, roughening: float = 0.5) -> Indices | None:
        """Gives each new particle's parent, if it was time to."""
        particles, tuning = self.particles, self._tuning
        needed = tuning.particles * max((particles.spread().sigma / (2 * tuning.resolution)) ** 2, 1)
        if not particles.is_depleted and needed > len(particles) / 2:
            return None
        return particles.resample(int(min(needed, len(particles))), slice(TIDE), roughening)

    def verify(self, cast: Cast, ping: Ping, travelled: float) -> None:
        """Compare the fit at the estimate with that at decoys around it. A false peak soon fits no better than they."""
        spread, tuning = self.particles.spread(), self._tuning
        if spread.sigma > tuning.patch / 2:
            self._tight_for, self.proven = 0.0, False
            self._own, self._decoys = _Average(2 * _PROVING), _Average(2 * _PROVING)
            return
        ring = tuning.patch * np.exp(1j * math.tau * np.arange(_DECOYS) / _DECOYS) * np.resize([0.75, 1.5], _DECOYS)
        places, (yaw, _, tide) = spread.mean + np.append(0, ring), self.particles.states @ self.particles.weights
        poses = np.column_stack(
            [places.real, places.imag, np.full(len(places), ping.depth + tide), np.full(len(places), yaw)]
        )
        misses = self._misses(cast, poses, ping)
        _, spreads, shares = self._fit(misses, np.full(len(ping.ranges), 1e-3), 2 * self.sigma)
        seen = shares > 0.3 * shares.max()
        if not seen[0] or seen.sum() < 4:
            return
        weight = (
            travelled
            / tuning.patch
            * min(abs(ping.footprints - ping.footprints.mean()).max() * 2 / tuning.patch + 1, len(ping.ranges), 6)
        )
        self._own.add(float(spreads[0]), weight)
        self._decoys.add(float(np.median(spreads[1:][seen[1:]])), weight)
        self._tight_for += weight
        self.proven = not self.is_doubtful and (self.proven or (self._tight_for >= _PROVING and self.contrast < 0.5))

    def _new_leg(self) -> Leg:
        tuning, yaw = self._tuning, self.particles.states[YAW]
        self._leg_turn = self.mean_turn()
        return Leg(tuning.patch, tuning.resolution, 2 * math.sqrt(self._tide_variance), 2 * float(yaw.std()))

    def leg_fix(self, cast: Cast, ping: Ping) -> tuple[complex, float] | None:
        """Add the ping that was last weighed to the present leg. Gives a place and its sigma when that is done."""
        fix = None
        if self.proven:
            place, (yaw, _, tide) = self.particles.spread().mean, self.particles.states @ self.particles.weights
            sigmas = np.hypot(self.sigma, _ATTITUDE_SIGMA * abs(ping.footprints))
            pose = np.array([place.real, place.imag, ping.depth + tide, yaw])
            self._leg.add(lambda poses: self._misses(cast, poses, ping), pose, self._beam_weights, sigmas)
            fix = self._leg.fix()
        if fix or self._leg.is_spent or not self.proven:
            self._leg = self._new_leg()
        return fix

    @property
    def contrast(self) -> float:
        """The estimate's squared misfit as a share of the decoys'."""
        return self._own.value / (self._decoys.value + 1e-12)

    @property
    def is_doubtful(self) -> bool:
        """Over flat ground the decoys fit as well, but then the misfit is small."""
        return self._own.value > (2 * self._tuning.map_sigma) ** 2 and self.contrast > 0.5

    @property
    def fits(self) -> bool:
        return self.sigma <= 2 * self._tuning.map_sigma

    @property
    def is_lost(self) -> bool:
        return self.is_doubtful and self._tight_for >= 2 * _PROVING

    def mean_turn(self) -> complex:
        yaw, scale, _ = self.particles.states @ self.particles.weights
        return cmath.rect(1 + scale, yaw)
