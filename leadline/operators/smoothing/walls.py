"""The smoother's sonar echoes and walls."""

import math

import numpy as np

from leadline.navigation.rows import Rows
from leadline.navigation.smoothing import Track
from leadline.navigation.walls.segments import real_walls
from leadline.navigation.walls.smoothing import WallFactor
from leadline.operators.contract import Component
from leadline.operators.ekf.walls import wall_message
from leadline.streams.estimates import Sighting, Wall

_POINTING = 0.015  # rad


class WallAid:
    def __init__(self, node: Component) -> None:
        self._node, self._rows = node, Rows(8)
        self.mapped: list[Wall] = []
        self.factor: WallFactor | None = None
        self._used: list[Wall] = []

    def add(self, sighting: Sighting) -> None:
        line = sighting.line
        sigma = math.hypot(math.sqrt(line.var_offset), 0.002 * line.reach)
        sigmas = np.hypot(sigma, _POINTING * line.ranges * np.sin(line.incidences))
        numbers = np.full(len(sigmas), sighting.wall)
        self._rows.add_table(
            np.column_stack(
                [
                    line.times,
                    numbers,
                    line.bearings,
                    line.ranges,
                    sigmas,
                    line.bearings - line.incidences,
                    line.thicknesses,
                    np.full(len(sigmas), 1 / len(sigmas)),
                ]
            )
        )

    def attach(self, track: Track) -> None:
        rows = self._rows.table()
        joined = {int(part): number for number, wall in enumerate(self.mapped) for part in wall.parts.tolist()}
        rows[:, 1] = [joined.get(int(part), -1) for part in rows[:, 1].tolist()]
        rows = rows[(rows[:, 1] >= 0) & track.covers(rows[:, 0])]
        if len(rows):
            numbers, rows[:, 1] = np.unique(rows[:, 1].astype(int), return_inverse=True)
            self._used = [self.mapped[number] for number in numbers.tolist()]
            self.factor = WallFactor(track, rows)
            self._first = self.factor.walls.copy()

    def walls(self, track: Track) -> list[Wall]:
        if (factor := self.factor) is None:
            return []
        self._node.figure("sonar_yaw", track.x[factor.mounting])
        self._node.figure("surface_within_echo", 0.5 + track.x[factor.surface])
        self._node.figure("echo_noise_factor", factor.factor)
        evidence = factor.evidence()
        real, labels = real_walls(list(evidence.values())), list(evidence)
        self._node.count("ghost walls", len(evidence) - len(real))
        walls = []
        for number, (index, segment) in enumerate(real.items()):
            members = [self._used[first] for first in np.unique(self._first[factor.walls == labels[index]]).tolist()]
            parts = [int(part) for member in members for part in member.parts]
            walls.append(
                wall_message(members[0].t, number, segment, sum(member.sightings for member in members), parts)
            )
        return walls
