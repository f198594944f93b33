"""Steering so as to be found."""

import math
from typing import Literal

import numpy as np

from leadline.navigation.arrays import Floats
from leadline.navigation.geometry import wrap
from leadline.navigation.terrain.actions import Heard, discrimination, is_safe
from leadline.navigation.terrain.casting import beam_directions
from leadline.operators.contract import Operator, Output, takes_late
from leadline.operators.parameters import param
from leadline.operators.terrain.common import MapUser
from leadline.streams.estimates import ActionScores, Cloud, HeadingCommand, Pose
from leadline.streams.messages import Multibeam

_BEAMS = 16
_MAX_ANGLE = 1.2  # rad from the vertical
_LONGEST_LEG = 120.0  # s, for a vehicle that cannot make headway


class ActionSelector(MapUser, Operator):
    """While the filter is not converged, command the leg on which its particles would get the most different pings.

    Legs that would leave the map or near the seabed are left out. Once converged, it hands back to the mission.
    """

    headings: int | list[float] = param(
        8, "How many evenly spaced headings to try, or a list of them in rad", minimum=-7, maximum=360
    )
    length: float = param(30.0, "Of a leg, m", above=0, maximum=1e4)
    foresight: int = param(6, "How many legs ahead a heading is scored; the paper's is 1", minimum=1, maximum=50)
    clearance: float = param(2.0, "The least height above the seabed on a leg, m", minimum=0)
    policy: Literal["best", "random"] = param("best", "`random` picks any safe leg, as a baseline")

    command = Output(HeadingCommand, "For each leg, and on handing back")
    scores = Output(ActionScores, "Of the legs at each choice")

    def check(self) -> None:
        super().check()
        if not self.headings or (isinstance(self.headings, int) and self.headings < 1):
            raise ValueError("headings must be at least one")

    def start(self) -> None:
        self._terrain = self._open_map()
        listed = self.headings
        self._headings = (
            np.arange(listed) * math.tau / listed if isinstance(listed, int) else np.array(listed) % math.tau
        )
        self._ping: Multibeam | None = None
        self._cloud: Cloud | None = None
        self._leg: tuple[float, complex] | None = None
        self._heard, self._heading = Heard(2 * max(self._terrain.resolution, 2.5)), 0.0
        self._reckoned, self._steering = 0j, False

    @takes_late
    def on_ping(self, ping: Multibeam) -> None:
        """For the sonar's geometry"""
        if np.isfinite(ping.ranges).any():
            self._ping = ping
            if self._leg is not None:
                heard = np.isfinite(ping.ranges) & (abs(ping.angles) <= _MAX_ANGLE)
                across = ping.ranges[heard] * np.sin(ping.angles[heard])
                self._heard.add(self._reckoned + 1j * across * np.exp(1j * self._heading))

    def on_cloud(self, cloud: Cloud) -> None:
        self._cloud = cloud

    def on_reckoned(self, pose: Pose) -> None:
        """Dead reckoning, to measure the legs"""
        self._reckoned, self._heading = complex(pose.north, pose.east), pose.heading

    def on_pose(self, pose: Pose) -> None:
        """The filter's"""
        if pose.converged:
            self._leg = None
            self._hand_back(pose.t)
        elif (
            self._leg is None
            or abs(self._reckoned - self._leg[1]) >= self.length
            or pose.t - self._leg[0] > _LONGEST_LEG
        ):
            self._choose(pose)

    def _hand_back(self, t: float) -> None:
        if self._steering:
            self._steering = False
            self.command.emit(HeadingCommand(t, False))

    def _score(self, poses: Floats, heading: float, angles: Floats, reach: float) -> float:
        if not is_safe(self._terrain, poses, heading, self.length, self.clearance):
            return math.nan
        beams = np.column_stack([beam_directions(angles, None, 0.0, 0.0, heading), np.full(len(angles), reach)])
        gains, places = discrimination(self._terrain, poses, heading, self.length, self.foresight, beams)
        return float(gains @ self._heard.novelty(self._reckoned + places))

    def _choose(self, pose: Pose) -> None:
        ping, cloud = self._ping, self._cloud
        if ping is None or cloud is None:
            return
        self._leg = pose.t, self._reckoned
        poses = np.column_stack([cloud.north, cloud.east, cloud.depth, cloud.yaw])
        angles = ping.angles[abs(ping.angles) <= max(_MAX_ANGLE, abs(ping.angles).min())]
        angles = angles[np.unique(np.linspace(0, len(angles) - 1, _BEAMS).round().astype(int))]
        scores = np.array([self._score(poses, h, angles, 2 * float(np.nanmax(ping.ranges))) for h in self._headings])
        safe = np.flatnonzero(np.isfinite(scores))
        if not len(safe):
            self.warn("no leg was safe and on the map, so the mission's course was kept")
            self.scores.emit(ActionScores(pose.t, self._headings, scores))
            self._hand_back(pose.t)
            return
        turns = np.array([abs(wrap(heading - pose.heading)) for heading in self._headings[safe].tolist()])
        best = int(
            self.random.choice(safe)
            if self.policy == "random"
            else safe[np.argmax(scores[safe] * (1 - 0.02 * turns) - 1e-12 * turns)]
        )
        self._steering = True
        self.scores.emit(ActionScores(pose.t, self._headings, scores, float(self._headings[best])))
        self.command.emit(HeadingCommand(pose.t, True, float(self._headings[best]), self.length))
