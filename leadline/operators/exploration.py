"""Steering so as to locate beacons, and pooling what several vehicles hear."""

import cmath
import math
from collections import deque
from typing import Literal

import numpy as np
from msgspec.structs import replace

from leadline.navigation.beacons.exploration import promise
from leadline.navigation.geometry import rigid_fit
from leadline.operators.contract import Operator, Output, optional, takes_late
from leadline.operators.parameters import param
from leadline.streams.estimates import ActionScores, Ambiguity, HeadingCommand, PlacedRange, Pose, Vote

_LONGEST_LEG = 300.0  # s
_MOST_HELD = 5000


class BeaconExplorer(Operator):
    """While any beacon has two candidate places, command the heading on which their ranges part fastest."""

    headings: int = param(16, "How many evenly spaced headings to try", minimum=2, maximum=360)
    length: float | None = param(None, "Of a leg, m; by default a twentieth of the distance to the beacons", above=0)
    policy: Literal["best", "random"] = param("best", "`random` picks any heading, as a baseline")

    command = Output(HeadingCommand, "For each leg, and on handing back")
    scores = Output(ActionScores, "Of the headings at each choice")

    def start(self) -> None:
        self._unresolved: dict[str, tuple[complex, complex]] = {}
        self._leg: tuple[float, complex, float] | None = None

    def on_ambiguity(self, one: Ambiguity) -> None:
        if one.resolved:
            self._unresolved.pop(one.beacon, None)
        else:
            self._unresolved[one.beacon] = complex(one.north, one.east), complex(one.rival_north, one.rival_east)

    def on_pose(self, pose: Pose) -> None:
        """The filter's"""
        here, leg = complex(pose.north, pose.east), self._leg
        if not self._unresolved:
            if leg:
                self._leg = None
                self.command.emit(HeadingCommand(pose.t, False))
        elif leg is None or abs(here - leg[1]) >= leg[2] or pose.t - leg[0] > _LONGEST_LEG:
            firsts, seconds = np.array(list(self._unresolved.values())).T
            length = self.length or float(np.median(abs(firsts - here))) / 20
            headings = np.linspace(0, math.tau, self.headings, endpoint=False)
            scores = promise(here, firsts, seconds, headings, length).clip(0)
            straightest = 1e-6 * length * np.cos(headings - pose.heading)
            best = self.random.integers(len(headings)) if self.policy == "random" else np.argmax(scores + straightest)
            self._leg = pose.t, here, length
            self.scores.emit(ActionScores(pose.t, headings, scores, float(headings[best])))
            self.command.emit(HeadingCommand(pose.t, True, float(headings[best]), length))


class FrameAlignment(Operator):
    """Carry one vehicle's placed ranges into another's frame, found from two or more beacons that both have located.

    Ranges are held until then. Beacons whose baselines differ between the two frames are not used.
    """

    shared: bool = param(False, "The two frames are known to be the same, so ranges pass at once")
    tolerance: float = param(0.1, "By what share of its length a baseline may differ", above=0, maximum=1)

    out = Output(PlacedRange)

    def start(self) -> None:
        self._reference: dict[str, complex] = {}
        self._own: dict[str, complex] = {}
        self._held: deque[PlacedRange] = deque()
        self._fit: tuple[complex, complex] | None = (1 + 0j, 0j) if self.shared else None

    @optional
    def on_reference(self, vote: Vote) -> None:
        """Beacons located in the frame to go to"""
        self._reference[vote.beacon] = complex(vote.north, vote.east)
        self._align()

    @optional
    def on_own(self, vote: Vote) -> None:
        """Beacons located in the ranges' frame"""
        self._own[vote.beacon] = complex(vote.north, vote.east)
        self._align()

    def _align(self) -> None:
        if self.shared or len(common := sorted(self._own.keys() & self._reference.keys())) < 2:
            return
        own, reference = (np.array([places[name] for name in common]) for places in (self._own, self._reference))
        ours, theirs = abs(own[:, None] - own), abs(reference[:, None] - reference)
        alike = abs(ours - theirs) <= self.tolerance * theirs
        kept = alike.sum(axis=0) > max(len(common) / 2, 1)
        if kept.sum() >= 2 and alike[np.ix_(kept, kept)].all():
            self._fit = rigid_fit(own[kept], reference[kept])
            self._release()

    @takes_late
    def on_range(self, message: PlacedRange) -> None:
        self._held.append(message)
        if len(self._held) > _MOST_HELD:
            self._held.popleft()
            self.count("dropped")
        self._release()

    def _release(self) -> None:
        while self._fit and self._held:
            one = self._held.popleft()
            place = self._fit[0] * complex(one.north, one.east) + self._fit[1]
            self.out.emit(replace(one, north=place.real, east=place.imag))

    def finish(self) -> None:
        self.count("dropped", len(self._held))
        if self._fit is None and self._held:
            self.warn("the vehicles never located two beacons in common, so their ranges were not pooled")
        elif self._fit and not self.shared:
            for name, value in (
                ("turn", cmath.phase(self._fit[0])),
                ("north", self._fit[1].real),
                ("east", self._fit[1].imag),
            ):
                self.figure(name, value)
