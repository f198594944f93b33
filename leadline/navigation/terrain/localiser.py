"""The particle filter over a map of the seabed (Fairfield and Wettergreen, section IV-A)."""

import cmath
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from leadline.navigation.arrays import Floats, Indices
from leadline.navigation.estimators.particles import Particles
from leadline.navigation.models import noise
from leadline.navigation.models.motion import displacements
from leadline.navigation.terrain.leg_fixes import Leg
from leadline.navigation.terrain.matching import Patches, Ping, common_share, costs_of, fair_totals, fit_offsets

YAW, SCALE, TIDE = range(3)
"""The rows of the states: the compass's error, the log of the DVL's scale, and a Kalman filter's mean of the tide."""

_ATTITUDE_SIGMA = 0.003  # rad of roll, and of refraction
_TIDE_DRIFT = 0.003  # m in one second
_OFF_THE_MAP = 0.5  # nats for each patch
_MOST_INDEPENDENCE = 4.0  # measurements that a patch may be worth
_MEMORY = 12.0  # patches over which the map's error is learnt
_PROVING = 12.0  # patches that must bear a position out
_STEP_NOISE_SCALE = 1.5  # a DVL's stated noise is optimistic
_DEVIATION_WALK = 0.7 * noise.DEVIATION_SIGMAS[0]  # rad of the compass's error in a turn of one radian
_COMPASS_DISTANCE = 2000.0  # m over which that error wanders by its prior
_HOVERING = 1e-3  # patches a second that count as travel, so that a vehicle at rest still learns
_LEAST_KEPT = 0.4  # of the effective sample size, in one update
_CLIPPING_LOSS = 1.1  # makes up for the variance that clipping takes from the residuals
_WIDEST_SWATH = 6  # patches of one ping that count towards the proof
_DISTINCT = 0.5  # the contrast below which the estimate fits better than the decoys
_DECOYS = np.exp(1j * math.tau * np.arange(24) / 24) * np.resize([0.75, 1.5], 24)  # two rings, in patches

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
    """Each beam's vertical residual is the tide's error plus Student's t noise:

    (range cast on the map - range measured) cos(angle from the vertical) = tide error + noise
    """

    def __init__(self, tuning: Tuning, random: np.random.Generator, centre: complex, sigma: float) -> None:
        """A prior that is wider than the map's cell is searched with more particles."""
        self._tuning, self._random = tuning, random
        count = tuning.particles * (tuning.search_factor if sigma > tuning.resolution else 1)
        states = random.standard_normal((3, count)) * [[tuning.heading_sigma], [tuning.speed_scale_sigma], [0.0]]
        self.particles = Particles(np.full(count, centre), states, random)
        if sigma:
            self.particles.positions += sigma * self.particles.noise()
        self.tide_variance = tuning.tide_sigma**2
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
        """Of a beam's vertical residual: the map's error, and while the search is wide the particles' own."""
        return max(math.sqrt(self._misfit.value), self._tuning.map_sigma / 2)

    def move(self, displacement: complex, sigma: float, turn: float, dt: float) -> None:
        particles, tuning, distance = self.particles, self._tuning, abs(displacement)
        yaw, scale, _ = particles.states
        moved = displacements(np.array([displacement]), yaw, scale)
        particles.positions += moved + _STEP_NOISE_SCALE * sigma * particles.noise()
        wander = _DEVIATION_WALK**2 * abs(turn) + tuning.heading_sigma**2 * distance / _COMPASS_DISTANCE
        yaw += math.sqrt(wander) * self._random.standard_normal(len(particles))
        self.tide_variance += _TIDE_DRIFT**2 * dt
        self._reckoned += displacement
        self._leg.move(displacement * self._leg_turn)
        self._travelled += distance + _HOVERING * tuning.patch * dt

    def poses(self, depth: float, rows: Indices | slice = slice(None)) -> Floats:
        places, (yaw, _, tide) = self.particles.positions[rows], self.particles.states[:, rows]
        return np.column_stack([places.real, places.imag, depth + tide, yaw])

    def _mean_pose(self, place: complex, depth: float) -> Floats:
        yaw, _, tide = self.particles.states @ self.particles.weights
        return np.array([place.real, place.imag, depth + tide, yaw])

    def _residuals(self, cast: Cast, poses: Floats, ping: Ping) -> Floats:
        """How much deeper than measured the map lies under each beam."""
        if ping.arm:
            arms = ping.arm * np.exp(1j * poses[:, 3])
            poses = poses + np.column_stack([arms.real, arms.imag, np.zeros((len(poses), 2))])
        # Rays must reach the seabed from every pose, or deep water would pass for a hole in the map.
        slack = 10 * self._tuning.resolution + 2 * float(np.ptp(poses[:, :2], axis=0).max())
        return (cast(poses, ping.beams(slack)) - ping.ranges) * np.maximum(ping.directions[:, 2], 0.2)

    def _fit(self, residuals: Floats, weights: Floats, sigma: float) -> tuple[Floats, Floats, Floats]:
        offsets, spreads, shares = np.empty((3, len(residuals)))
        fit_offsets(residuals, weights, sigma, sigma**2 / (self.tide_variance + 1e-12), offsets, spreads, shares)
        return offsets, spreads, shares

    def weigh(self, cast: Cast, ping: Ping) -> None:
        particles = self.particles
        weights, patches = self._patches.weights(ping.t, self._reckoned + ping.footprints, self._travelled)
        # A patch is worth more than one measurement if the residuals within it partly cancel.
        if self._common.weight > 1:
            weights *= min(1 / max(self._common.value, 1e-3), _MOST_INDEPENDENCE)
        self._beam_weights = weights
        residuals, total = self._residuals(cast, self.poses(ping.depth), ping), float(weights.sum())
        self._travelled, self.coverage = 0.0, float(particles.weights @ (~np.isnan(residuals)).mean(axis=1))
        if total * self.coverage < 1e-6:
            return
        sigma = self.sigma if self._misfit.weight else self._first_sigma(residuals)
        offsets, spreads, shares = self._fit(residuals, weights, sigma)
        beam_costs = costs_of(residuals, offsets, np.hypot(sigma, _ATTITUDE_SIGMA * abs(ping.footprints)))
        others = offsets**2 / (2 * self.tide_variance + 1e-12)
        others -= shares * float(particles.weights @ others) / max(float(particles.weights @ shares), 1e-9)
        if self.fits:  # the map explains the pings, which it would hardly do if the vehicle were off it
            others += _OFF_THE_MAP * (0.8 * shares.max() - shares).clip(0)
        weighed = particles.weights
        for _ in range(2):  # the second time, a hole costs what a beam does at the likelier poses
            costs = fair_totals(beam_costs, weights, weighed) + others
            weighed = particles.reweighted(costs)
        particles.weigh(costs, _LEAST_KEPT)
        particles.states[TIDE] += offsets
        known = float(particles.weights @ shares)
        self.tide_variance = 1 / (1 / (self.tide_variance + 1e-12) + known / sigma**2)
        if known > 0.05 * total:
            variance = float(weighed @ (shares * spreads)) / float(weighed @ shares + 1e-300)
            self._misfit.add(_CLIPPING_LOSS * variance, known)
            best = int(np.argmax(weighed * shares))
            clipped = (residuals[best] - offsets[best]).clip(-3 * sigma, 3 * sigma)
            self._common.add(common_share(clipped, patches), known)

    def _first_sigma(self, residuals: Floats) -> float:
        """What the better particles achieve."""
        rows = residuals[np.isfinite(residuals).sum(axis=1) >= min(3, np.isfinite(residuals).sum(axis=1).max())]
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
        poses = np.tile(self._mean_pose(spread.mean, ping.depth), (1 + len(_DECOYS), 1))
        poses[1:, :2] += tuning.patch * np.column_stack([_DECOYS.real, _DECOYS.imag])
        residuals = self._residuals(cast, poses, ping)
        _, spreads, shares = self._fit(residuals, np.full(len(ping.ranges), 1e-3), 2 * self.sigma)
        seen = shares > 0.3 * shares.max()
        if not seen[0] or seen.sum() < 4:
            return
        weight = travelled / tuning.patch * min(self._patches.across(ping.footprints), len(ping.ranges), _WIDEST_SWATH)
        self._own.add(float(spreads[0]), weight)
        self._decoys.add(float(np.median(spreads[1:][seen[1:]])), weight)
        self._tight_for += weight
        is_distinct = self._tight_for >= _PROVING and self.contrast < _DISTINCT
        self.proven = (self.proven or is_distinct) and not self._is_false_peak

    def _new_leg(self) -> Leg:
        tuning, yaw = self._tuning, self.particles.states[YAW]
        self._leg_turn = cmath.exp(complex(self.particles.moments(SCALE)[0], self.particles.moments(YAW)[0]))
        return Leg(tuning.patch, tuning.resolution, 2 * math.sqrt(self.tide_variance), 2 * float(yaw.std()))

    def leg_fix(self, cast: Cast, ping: Ping) -> tuple[complex, float] | None:
        """Add the ping that was last weighed to the present leg. Gives a place and its sigma when that is done."""
        fix = None
        if self.proven:
            sigmas = np.hypot(self.sigma, _ATTITUDE_SIGMA * abs(ping.footprints))
            pose = self._mean_pose(self.particles.spread().mean, ping.depth)
            self._leg.add(lambda poses: self._residuals(cast, poses, ping), pose, self._beam_weights, sigmas)
            fix = self._leg.fix()
        if fix or self._leg.is_spent or not self.proven:
            self._leg = self._new_leg()
        return fix

    @property
    def contrast(self) -> float:
        """The estimate's squared misfit as a share of the decoys'."""
        return self._own.value / (self._decoys.value + 1e-12)

    @property
    def _is_false_peak(self) -> bool:
        """Over flat ground the decoys fit as well, but then the misfit is small."""
        return self._own.value > (2 * self._tuning.map_sigma) ** 2 and self.contrast > _DISTINCT

    @property
    def fits(self) -> bool:
        return self.sigma <= 2 * self._tuning.map_sigma

    @property
    def is_lost(self) -> bool:
        return self._is_false_peak and self._tight_for >= 2 * _PROVING
