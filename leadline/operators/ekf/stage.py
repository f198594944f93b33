"""What a stage of the EKF is, and what the stages of one filter share."""

import math
from bisect import bisect_left
from collections import deque
from dataclasses import dataclass, field
from typing import ClassVar, Protocol

import numpy as np

from leadline.navigation.arrays import Indices
from leadline.navigation.ekf.state import State
from leadline.navigation.ekf.trail import Trail
from leadline.operators.contract import Component


class Follower(Protocol):
    """Is told of every move that a motion model makes."""

    def restart(self, t: float) -> None: ...

    def extend(self, t: float, displacement: complex) -> None: ...


@dataclass
class Shared:
    state: State
    time: float = -math.inf
    began: float = math.inf
    awaits_motion: bool = False
    """Whether some stage measures or drives the motion, and so is worth waiting for at the start."""
    has_velocity_sensor: bool = False
    has_gyro: bool = False
    depth_is_measured: bool = False
    heading_is_referenced: bool = False
    crs: str = ""
    """What north and east are in, once position and heading are both tied to fixes."""
    first_fix: complex | None = None
    convergence: float = 0.0
    """The true heading of the frame's north."""
    frame: int = 0
    recoveries: int = 0
    trails: list[Follower] = field(default_factory=list)
    landmarks: Indices = field(default_factory=lambda: np.zeros(0, np.int64))
    driver: "Motion | None" = None
    depths: deque[tuple[float, float]] = field(default_factory=lambda: deque(maxlen=1200))
    """Time and depth, about once a second."""
    _landmarks_of: "dict[Stage, list[int]]" = field(default_factory=dict)

    @property
    def position_is_referenced(self) -> bool:
        return self.first_fix is not None

    def add_trail(self, clones: int) -> Trail:
        self.trails.append(trail := Trail(self.state, clones))
        return trail

    def set_landmarks(self, stage: "Stage", indices: list[int]) -> None:
        """Name the states that are a stage's part of the map."""
        self._landmarks_of[stage] = indices
        self.landmarks = np.array([index for own in self._landmarks_of.values() for index in own], np.int64)

    def depth_at(self, t: float) -> float:
        if not self.depths or t >= self.depths[-1][0] - 1.0:
            return float(self.state.x[State.DEPTH])
        return self.depths[bisect_left(self.depths, (t,))][1]


class Stage(Component):
    """A part of an `ekf` node. It declares parameters and ports as an operator does, and works on `self.state`.

    When a handler is called, the state has been predicted to the message's time, or beyond for a past-stamped one.
    """

    _shared: ClassVar[Shared]  # set on the instance by the node; ClassVar keeps it from being a parameter
    _paces: ClassVar[bool] = False
    _needs_velocity: ClassVar[bool] = False

    @property
    def state(self) -> State:
        return self._shared.state

    @property
    def time(self) -> float:
        """The time that the state holds for."""
        return self._shared.time

    def agrees(self) -> bool | None:
        """For an aid to position: whether its recent measurements agree with the state. None for no opinion.

        The filter is converged only if some stage says True and none says False.
        """
        return None


class Motion(Stage):
    """A motion model. Of several, the first in the list that is `ready` drives."""

    _may_keep_velocity: ClassVar[bool] = True

    def ready(self, t: float) -> bool:
        """Whether this model can say how the vehicle moves up to time t."""
        return True

    def advance(self, t: float) -> bool:
        """Predict to time t and call `moved`. A model that must wait for its next input gives False instead."""
        return False

    def take_over(self) -> None:
        """Called when this model starts to drive."""

    def moved(self, t: float, north: float, east: float) -> None:
        """Tell the filter that the state now holds for time t, and how far the prediction moved the vehicle."""
        shared = self._shared
        shared.time = t
        if not shared.depths or t >= shared.depths[-1][0] + 1.0:
            shared.depths.append((t, shared.state.x.item(State.DEPTH)))
        for trail in shared.trails:
            trail.extend(t, complex(north, east))
