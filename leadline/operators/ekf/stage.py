"""What a stage of the EKF is, and what the stages of one filter share."""

import cmath
import math
from functools import cached_property
from typing import ClassVar

import numpy as np

from leadline.navigation.arrays import Indices
from leadline.navigation.estimators.filter import Filter
from leadline.navigation.estimators.history import Unknown
from leadline.navigation.estimators.state import State
from leadline.navigation.models.motion import CONSTANT_VELOCITY, MotionModel
from leadline.operators.contract import Component


class RunningFilter(Filter):
    """A filter, with what its stages tell each other."""

    def __init__(self, speed_scale_sigma: float, remembers: bool, learns: bool) -> None:
        super().__init__(speed_scale_sigma, remembers, learns)
        self.smooths = remembers
        """Whether the whole history will be needed, and not only its last hours."""
        self.heading_offset: Unknown | None = None
        self.dvl_yaw: Unknown | None = None
        self.travel = 0j
        """The sum of the DVL's rows, forward and starboard, as they came."""
        self.is_mirrored = False
        """Whether the motion sensors have been found to use east-north-up axes."""
        self.north_is_arbitrary = False
        self.awaits_motion = False
        """Whether some stage measures or drives the motion, and so is worth waiting for at the start."""
        self.has_velocity_sensor = self.has_gyro = self.has_aid = self.compass_is_frozen = False
        self.heading_matters = False
        """Whether any sensor so far depends on the heading. Until one does, the vehicle's axes need not turn."""
        self.velocity_measured_at = self.aided_at = -math.inf
        self.driver: Motion | None = None
        self.compass_heading: float | None = None
        """The last reading of the compass whose deviation the motion model takes out."""
        self.crs = ""
        """What north and east are in, once position and heading are both tied to fixes."""
        self.first_fix: complex | None = None
        self.convergence = 0.0
        """The true heading of the frame's north."""
        self.landmarks: Indices = np.zeros(0, np.int64)
        self._landmarks_of: dict[Stage, list[int]] = {}

    @property
    def measures_motion(self) -> bool:
        """Whether the track has a shape of its own, from a velocity sensor or from a motion model's inputs."""
        return self.has_velocity_sensor or (
            self.driver is not None and self.driver.motion_model is not CONSTANT_VELOCITY
        )

    @property
    def crab(self) -> float:
        """The angle off its bow at which the DVL has seen the vehicle travel, on the whole."""
        return cmath.phase(self.travel.conjugate() if self.is_mirrored else self.travel)

    def set_landmarks(self, stage: "Stage", indices: list[int]) -> None:
        """Name the states that are a stage's part of the map."""
        self._landmarks_of[stage] = indices
        self.landmarks = np.array([index for own in self._landmarks_of.values() for index in own], np.int64)


class Stage(Component):
    """A part of an `ekf` node. It declares parameters and ports as an operator does, and works on `self.state`.

    When a handler is called, the state has been predicted to the message's time, or beyond for a past-stamped one.
    """

    _running: ClassVar[RunningFilter]  # set on the instance by the node; ClassVar keeps it from being a parameter

    def _join(self, ekf: RunningFilter) -> None:
        vars(self)["_running"] = ekf

    @cached_property
    def ekf(self) -> RunningFilter:
        return self._running

    @property
    def state(self) -> State:
        return self._running.state

    @property
    def time(self) -> float:
        """The time that the state holds for."""
        return self._running.time

    def agrees(self) -> bool | None:
        """For an aid to position: whether its recent measurements agree with the state. None for no opinion.

        The filter is converged once some stage has said True, and until one says False.
        """
        return None

    def added_variance(self) -> float:
        """For an aid: the variance of position, m^2, that its misfit adds to what the filter states."""
        return 0.0


class Motion(Stage):
    """A motion model. Of several, the first in the list that is `ready` drives."""

    motion_model: ClassVar[MotionModel | None] = None
    """The kernel that it steps by. Without one, its own predictions reach the smoother as they were linearised."""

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
        self._running.moved(t, complex(north, east))
