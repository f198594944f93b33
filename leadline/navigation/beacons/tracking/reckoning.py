"""Dead reckoning's steps as the particle filters take them, carried on to the time of each measurement."""

import cmath
import math

from leadline.navigation.beacons.tracking.setting import Move, Reading
from leadline.navigation.geometry import wrap
from leadline.navigation.models import noise
from leadline.navigation.recent import Recent, place_at

_STEP_SILENCE = 3.0  # s after which the vehicle is taken to wander
_COMPASS_NOISE = 0.1  # rad; a smaller change of heading is no turn
_SHORTEST_WALK = 2.0  # s


class Reckoning:
    def __init__(self, speed: float) -> None:
        """`speed` is how fast the vehicle may wander while no sensor gives its motion."""
        self._speed = speed
        self._position = self._velocity = self._ahead = self._stepped = 0j
        self._past = Recent[complex]()
        self._travelled = self._variance = self._interval = self._turned_to = 0.0
        self._stepped_at = self._moved_at = -math.inf

    def step(
        self,
        t: float,
        motion: complex,
        turn: float,
        heading: float,
        sigma: float,
        sigma_turn: float,
        drift: float,
        compass: bool,
    ) -> Move:
        moved, dt = motion * cmath.exp(1j * (heading - turn)), 0.0
        if t > self._stepped_at > -math.inf:
            dt = self._interval = min(t - self._stepped_at, noise.LONGEST_COAST)
            self._velocity = moved / dt
        move = Move(moved - self._ahead, sigma, turn, sigma_turn, drift)
        if compass:  # its error changes with the heading, and does not add up with time
            swung = abs(wrap(heading - self._turned_to))
            self._turned_to, swung = (heading, swung) if swung > _COMPASS_NOISE else (self._turned_to, 0.0)
            wander = 2 * noise.COMPASS_WANDER_SIGMA**2 / noise.COMPASS_WANDER_TIME
            move = Move(move.displacement, sigma, 0.0, math.sqrt(noise.DEVIATION_SIGMAS[0] ** 2 * swung + wander * dt))
        self._stepped_at, self._ahead, self._stepped = t, 0j, self._stepped + moved
        self._past.add(t, self._stepped)
        return self._moved(t, move)

    def is_blind(self, t: float) -> bool:
        return t - self._stepped_at > max(_STEP_SILENCE, 3 * self._interval)

    def ahead(self, t: float) -> Move:
        """From the last step, or the last measurement, to time t."""
        if self.is_blind(t):
            dt = min(max(t - self._moved_at, 0.0), noise.LONGEST_COAST) if self._moved_at > -math.inf else 0.0
            return self._moved(t, Move(0j, self._speed * math.sqrt(dt * max(dt, _SHORTEST_WALK))))
        before, self._ahead = self._ahead, self._velocity * (t - self._stepped_at)
        if t < self._stepped_at - self._interval:
            self._ahead = place_at(self._past, t) - self._stepped
        return self._moved(t, Move(self._ahead - before))

    def _moved(self, t: float, move: Move) -> Move:
        self._position += move.displacement
        self._travelled += abs(move.displacement)
        self._variance += move.sigma**2
        self._moved_at = max(self._moved_at, t)
        return move

    def reading(self, t: float, beacon: int, distance: float, sigma: float, height: float) -> Reading:
        return Reading(t, beacon, distance, sigma, height, self._position, self._travelled, self._variance)
