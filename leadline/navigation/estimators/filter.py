"""The Kalman filter as its stages see it: the state, its time, its frame, and the recent past."""

import cmath
import math
from bisect import bisect_left
from collections import deque
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from leadline.navigation.arrays import Floats
from leadline.navigation.estimators.cloned_poses import ClonedPoses
from leadline.navigation.estimators.history import KNOT, Drive, History, Unknown
from leadline.navigation.estimators.integrity import Probation
from leadline.navigation.estimators.lookup import Lookup, look_up
from leadline.navigation.estimators.state import FrameChange, State
from leadline.navigation.geometry import level
from leadline.navigation.jit import direct
from leadline.navigation.models.motion import SPEED_SCALE, WIDTH, MotionModel
from leadline.navigation.models.vehicle import MOVING, OWN, POSE, Calibration
from leadline.navigation.rows import Rows

MOTION = "motion"
"""The owner of the calibrations that all motion models share."""

ANY_ANGLE = 2.0  # rad, as a sigma

_PAST_SPACING, _PAST_POSES = 0.2, 3000  # s, and so ten minutes or more
_VELOCITY_MEMORY = 1.0  # s
_FEW_CLONES = 3


class PastPose(NamedTuple):
    t: float
    heading: float
    depth: float
    roll: float
    pitch: float
    velocity: complex


class Follower(Protocol):
    """Is told of every move that a motion model makes."""

    def extend(self, t: float, displacement: complex) -> None: ...


class Propagator:
    """Steps a state by a motion model. `own` gives the state's index for those of its own values that have one."""

    def __init__(self, state: State, model: MotionModel, own: Mapping[int, int]) -> None:
        moving = [*POSE, *(state.velocity.tolist() if model.size == MOVING and state.velocity is not None else ())]
        slots, columns = np.array([*range(model.size), *own]), np.array([[*moving, *own.values()]])
        self._state, self._lookup = state, Lookup(state.known, slots, columns, np.ones(columns.shape))
        self._step, self._values = np.zeros((1, model.width)), np.zeros((1, WIDTH))
        self._results = (
            np.zeros((1, model.size)),
            np.zeros((1, model.size, WIDTH)),
            np.zeros((1, model.size, model.size)),
        )
        self._look_up, self._propagate = direct(look_up), direct(model.propagate)

    def step(self, step: Sequence[float]) -> complex:
        """Gives the displacement."""
        self._step[0] = step
        self._look_up(self._state.x, *self._lookup, self._values)
        self._propagate(self._step, self._values, *self._results)
        return self._state.propagate(self._lookup, *self._results)


class Filter:
    def __init__(self, speed_scale_sigma: float, remembers: bool = False, learns: bool = True) -> None:
        """One that `remembers` keeps a history for the smoother. One that `learns` estimates its sensors' noise."""
        self.state, self.learns = State(speed_scale_sigma), learns
        self.history = History() if remembers else None
        self.time, self.began = -math.inf, math.inf
        scale = Unknown(MOTION, "speed_scale", Calibration(speed_scale_sigma, "factor"), State.SPEED_SCALE)
        self.unknowns = {(MOTION, scale.name): scale}
        self.motion_unknowns = {SPEED_SCALE: scale}
        """Those that every motion model reads, by their place among its values."""
        self.velocity_sigmas = [1.0] * (MOVING - len(POSE))
        """The prior of the velocity, whenever a model that keeps it takes over."""
        self.depth_is_measured = self.depth_is_estimated = False
        self.heading_is_referenced = self.position_is_referenced = False
        self.frame = self.recoveries = 0
        self.probation = Probation()
        self.cloned: ClonedPoses | None = None
        self.followers: list[Follower] = []
        self.reckoned = 0j
        """The sum of all motion, without corrections."""
        self.velocity = 0j
        """Over the ground, from the last second's motion."""
        self.velocity_is_state = False
        """Rather than a sum of odometry, whose noise is the position's too and would pass for a clock's offset."""
        self._past: deque[PastPose] = deque(maxlen=_PAST_POSES)
        self._drive: Drive | None = None
        self._knot: int | None = None

    def unknown(self, owner: str, name: str, prior: Calibration) -> Unknown:
        """Add a calibration to the state, unless that sensor has it already."""
        if (owner, name) not in self.unknowns:
            self.unknowns[owner, name] = Unknown(owner, name, prior, int(self.state.add([0.0], [prior.sigma**2])[0]))
        return self.unknowns[owner, name]

    def index_of(self, quantity: int) -> int | None:
        """Where the state holds one of the vehicle's quantities, if it does."""
        if quantity < len(POSE):
            return quantity
        velocity = self.state.velocity
        return int(velocity[quantity - len(POSE)]) if quantity < MOVING and velocity is not None else None

    def keep_past_positions(self, clones: int = _FEW_CLONES) -> ClonedPoses:
        """From now on, keep where the vehicle was as a function of the state, by this many clones or more."""
        if self.cloned is None:
            self.cloned = ClonedPoses(self.state, clones)
            self.followers.append(self.cloned)
            if self.began < math.inf:
                self.cloned.restart(self.time)
        self.cloned.clones = max(self.cloned.clones, clones)
        return self.cloned

    def begin(self, t: float) -> None:
        self.time = self.began = t
        if self.cloned:
            self.cloned.restart(t)
        self._past.append(self._present())
        self.knot()

    def moved(self, t: float, displacement: complex) -> None:
        """The state now holds for time t."""
        dt, self.time = t - self.time, t
        self.reckoned += displacement
        self.velocity += (displacement - dt * self.velocity) / (dt if dt > _VELOCITY_MEMORY else _VELOCITY_MEMORY)
        if t >= self._past[-1].t + _PAST_SPACING:
            self._past.append(self._present())
        witness, self.state.witness = self.state.witness, None
        for follower in self.followers:
            follower.extend(t, displacement)
        self.state.witness = witness
        if witness:
            witness.done()

    @property
    def present_velocity(self) -> complex:
        """Over the ground. Where the state has one, it does not lag as `velocity` does."""
        state, index = self.state, self.state.velocity
        if index is None or not self.velocity_is_state:
            return self.velocity
        x, first = state.x, index.item(0)
        body = level(x.item(first), x.item(first + 1), x.item(first + 2), state.roll, state.pitch)[0]
        return body * cmath.exp(complex(x.item(State.SPEED_SCALE), x.item(State.HEADING)))

    def _present(self) -> PastPose:
        state = self.state
        heading, depth = state.x.item(State.HEADING), state.x.item(State.DEPTH)
        return PastPose(self.time, heading, depth, state.roll, state.pitch, self.velocity)

    def pose_at(self, t: float) -> PastPose:
        """As the filter had it then; the nearest for a time that it does not remember."""
        if t >= self.time:
            return self._present()
        past = self._past
        after = len(past) if t > past[-1].t else bisect_left(past, t, key=lambda pose: pose.t)
        if after == 0:
            return past[0]
        a, b = past[after - 1], past[after] if after < len(past) else self._present()
        share = (t - a.t) / (b.t - a.t)
        heading, depth = a.heading + share * (b.heading - a.heading), a.depth + share * (b.depth - a.depth)
        return PastPose(t, heading, depth, b.roll, b.pitch, b.velocity)

    def change_frame(self, change: FrameChange, announced: bool = True) -> None:
        self.state.change_frame(change)
        self.frame += announced
        if change.angle:
            turn = cmath.exp(1j * change.angle)
            turned = [
                one._replace(heading=one.heading + change.angle, velocity=turn * one.velocity) for one in self._past
            ]
            self._past, self.velocity = deque(turned, _PAST_POSES), turn * self.velocity
            if self.cloned:
                self.cloned.turn(turn)

    def remember(self, poses: Sequence[PastPose], path: list[complex]) -> None:
        """Take these for the recent past."""
        self._past, self.velocity = deque(poses, _PAST_POSES), poses[-1].velocity
        if self.cloned:
            self.cloned.replace([pose.t for pose in poses], path)

    def follow_heading(self, offset: Unknown, angle: float, sigma: float) -> None:
        """The frame has just turned by an angle with this sigma, but a compass has not: its offset takes that up."""
        state, index, offset.widened = self.state, offset.index, Calibration(ANY_ANGLE, "rad")
        state.x[index] += angle
        state.P[index, index] += sigma**2
        state.P[index, State.HEADING] = state.P[State.HEADING, index] = state.P[index, State.HEADING] + sigma**2

    def inflate(self, quantities: Sequence[int], variances: Sequence[float], since: float) -> None:
        """The vehicle has done more since a time than its motion model allows."""
        for quantity, variance in zip(quantities, variances, strict=True):
            if (index := self.index_of(quantity)) is not None:
                self.state.P[index, index] += variance
                if self.history:
                    self.history.jumps.add((since, self.time, quantity, variance))

    def relocate(self, jump: complex, turn: float, covariance: Floats, since: float) -> None:
        """The vehicle, lost since a time, has been found elsewhere. `covariance` is of north, east and heading."""
        pose, correction = [State.NORTH, State.EAST, State.HEADING], np.zeros(len(self.state.x))
        correction[pose] = jump.real, jump.imag, turn
        self.state.correct(correction)
        self.state.P[np.ix_(pose, pose)] += covariance
        if self.history:
            for quantity, variance in zip(pose, (abs(jump) ** 2, abs(jump) ** 2, turn**2), strict=True):
                self.history.relocations.add((since, self.time, quantity, variance))
        if self.cloned:
            self.cloned.restart(self.time)
        self.recoveries += 1
        self.probation.relocated(self.time, abs(jump))

    def add_drive(self, model: MotionModel) -> Drive | None:
        if self.history is None:
            return None
        self.history.drives.append(Drive(model, len(self.history.drives), Rows(1 + model.width), {}))
        return self.history.drives[-1]

    def stepping(self, drive: Drive | None, t: float, step: Sequence[float]) -> None:
        """Keep a step that is about to be made."""
        if drive is not self._drive:
            self.knot()
            self._drive = drive
        if drive:
            drive.steps.add((t, *step))
            self._knot = None

    def knot(self, changed: int = 0, t: float = -math.inf) -> int:
        """Give the smoother a pose at the present state, and give its number among the marks."""
        if self._knot is None or changed:
            self._knot = self.mark(KNOT, changed, t)
        return self._knot

    def mark(self, role: int, changed: int = 0, t: float = -math.inf) -> int:
        if self.history is None:
            return -1
        state, drive = self.state, self._drive
        velocity = [0.0] * (MOVING - len(POSE)) if state.velocity is None else state.x[state.velocity].tolist()
        keeps_velocity = state.velocity is not None and (drive is None or drive.model.size == MOVING)
        self.history.marks.add(
            (
                *state.x[: len(POSE)].tolist(),
                *velocity,
                *state.known[0, MOVING:OWN].tolist(),
                max(t, self.time),
                *(state.P.item(0, 0), state.P.item(0, 1), state.P.item(1, 1)),
                len(state.frame_changes),
                *((drive.number, len(drive.steps)) if drive else (-1, 0)),
                keeps_velocity,
                role,
                changed,
            )
        )
        return len(self.history.marks) - 1
