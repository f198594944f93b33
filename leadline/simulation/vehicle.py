"""A vehicle that follows waypoints with a limited turn rate."""

import cmath
import math
from collections.abc import Sequence

import numpy as np

from leadline.navigation.geometry import wrap


class Vehicle:
    """Starts towards its first waypoint, and goes round the waypoints for ever."""

    def __init__(
        self,
        waypoints: Sequence[complex],
        speed: float,
        max_turn_rate: float,
        depth: float,
        random: np.random.Generator,
        start: complex = 0j,
    ) -> None:
        self._waypoints, self._max_turn_rate, self._random = waypoints, max_turn_rate, random
        self._cruise, self._cruise_depth, self._next = speed, depth, 0
        self.position, self.depth = start, depth
        self.heading = cmath.phase(waypoints[0] - start)
        self.speed, self.turn_rate, self.sinking = speed, 0.0, 0.0
        self.roll = self.pitch = self._age = 0.0
        self.commanded: float | None = None
        """A heading that overrides the waypoints."""
        self.wanted_depth: float | None = None

    def advance(self, dt: float) -> None:
        to_go = self._waypoints[self._next] - self.position
        if abs(to_go) < 1.2 * self._cruise / self._max_turn_rate:
            self._next = (self._next + 1) % len(self._waypoints)
        course = cmath.phase(to_go) if self.commanded is None else self.commanded
        nimble = 4 * self._max_turn_rate
        wanted = min(max(nimble * wrap(course - self.heading), -self._max_turn_rate), self._max_turn_rate)
        surge, yaw = self._random.standard_normal(2).tolist()
        self.turn_rate += min(3 * nimble * dt, 1) * (wanted - self.turn_rate) + 0.004 * math.sqrt(dt) * yaw
        # On a cliff it slows down, so that its depth can keep up.
        lag = 0.0 if self.wanted_depth is None else abs(self.wanted_depth - self.depth)
        cruise = self._cruise * min(max(2 - lag / 5, 0.0), 1.0)
        self.speed += (0.1 if lag < 5 else 0.5) * dt * (cruise - self.speed) + 0.01 * self._cruise * math.sqrt(
            dt
        ) * surge
        self.position += self.speed * dt * cmath.exp(1j * (self.heading + self.turn_rate * dt / 2))
        self.heading += self.turn_rate * dt
        self._age += dt
        if self._cruise_depth:
            self.roll, self.pitch = 0.03 * math.sin(self._age / 1.7), 0.02 * math.sin(self._age / 3.1)
            self.sinking = 0.004 * self._cruise_depth * math.cos(self._age / 25)
            if self.wanted_depth is not None:
                self.sinking = min(max(0.1 * (self.wanted_depth - self.depth), -0.7), 0.7)
                self.pitch -= math.atan2(self.sinking, self._cruise)
            self.depth += self.sinking * dt
