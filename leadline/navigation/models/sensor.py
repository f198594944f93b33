"""A sensor's model, with what all sensors share: a mounting, a clock, false readings and a wandering error."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from leadline.navigation.arrays import Floats
from leadline.navigation.geometry import rotation
from leadline.navigation.jit import kernel
from leadline.navigation.models.vehicle import (
    EAST,
    FORWARD,
    HEADING,
    NORTH,
    OWN,
    PITCH,
    ROLL,
    TURN_RATE,
    VELOCITY,
    Calibration,
)

Linearise = Callable[[Floats, Floats, Floats, Floats], None]
"""(readings, values, residuals, jacobians). It writes measured minus predicted, and the derivatives of that by the
values: jacobians[measurement, residual, value]. Those that it never writes are zero."""
LINEARISE = "void(f8[:,::1], f8[:,::1], f8[:,::1], f8[:,:,::1])"
Triple = tuple[float, float, float]


@dataclass(frozen=True)
class SensorModel:
    """reading = prediction(vehicle at t + clock offset, calibrations, landmark) + sigma (wandering error + noise)

    The values that `linearise` gets are the vehicle's, moved to the sensor's place and axes; the calibrations; and
    the landmark's states.
    """

    linearise: Linearise
    reads: tuple[int, ...]
    """The vehicle's quantities that it depends on."""
    size: int = 1
    """Of the residual."""
    calibrations: Mapping[str, Calibration] = field(default_factory=dict)
    landmark_size: int = 0
    lever_arm: Triple = (0.0, 0.0, 0.0)
    rotation: Triple = (0.0, 0.0, 0.0)
    clock_sigma: float = 0.0
    """The prior error of its clock, s."""
    wander: float = 0.0
    """The size of the error that wanders, in sigmas of the reading."""
    wander_time: float = 60.0
    outliers: float = 0.05
    """The share of readings that are expected to be false. With 0, errors are Gaussian."""
    gate: float = math.inf
    """The filter refuses an innovation beyond this many sigmas."""
    noise_scales: tuple[float, float] = (0.3, 10.0)
    """The least and the most that the true noise may be of the stated."""

    reflect: Callable[[Floats], None] | None = None
    """Turns readings, in place, from east-north-up axes to ours, or back."""

    @cached_property
    def may_wander(self) -> bool:
        """The motion's sensors may be found to, where nothing else explains a misfit."""
        return self.wander > 0 or FORWARD in self.reads

    @cached_property
    def is_aid(self) -> bool:
        return NORTH in self.reads or EAST in self.reads

    @cached_property
    def is_mounted(self) -> bool:
        return any(self.lever_arm) or any(self.rotation)

    @cached_property
    def quantities(self) -> tuple[int, ...]:
        """`reads`, and what the mounting adds."""
        needed = set(self.reads) | ({NORTH, EAST} if self.is_aid else set())
        if self.is_mounted:
            needed |= {HEADING, *VELOCITY} if needed & set(VELOCITY) else {HEADING}
        return tuple(sorted(needed))

    @property
    def landmark_at(self) -> int:
        return OWN + len(self.calibrations)

    @property
    def wander_at(self) -> int:
        return self.landmark_at + self.landmark_size

    @property
    def width(self) -> int:
        """The number of values."""
        return self.wander_at + (self.size if self.may_wander else 0)

    @cached_property
    def _mounting(self) -> tuple[Floats, Floats]:
        return np.array(self.lever_arm), rotation(*self.rotation)

    def at_sensor(self, values: Floats) -> tuple[Floats, Floats]:
        """The vehicle's values moved to the sensor, and the lever arm in the world."""
        moved, arms = values.copy(), np.zeros((len(values), 3))
        if self.is_mounted:
            _to_sensor(moved, *self._mounting, arms)
        return moved, arms

    def evaluate(self, readings: Floats, values: Floats, residuals: Floats, jacobians: Floats) -> None:
        """`linearise` for the vehicle's own values, the wandering error included."""
        own = values[:, : self.wander_at].copy() if self.may_wander else values
        if self.is_mounted:
            at_sensor, arms = self.at_sensor(own)
            jacobians.fill(0.0)
            self.linearise(readings, at_sensor, residuals, jacobians)
            _by_vehicle(jacobians, *self._mounting, arms)
        else:
            self.linearise(readings, own, residuals, jacobians)
        if self.may_wander:
            _subtract_wander(values, residuals, jacobians)


@kernel("void(f8[:,::1], f8[:,::1], f8[:,:,::1])", allocates=False)
def _subtract_wander(values: Floats, residuals: Floats, jacobians: Floats) -> None:
    first = values.shape[1] - residuals.shape[1]
    for row in range(len(values)):
        for axis in range(residuals.shape[1]):
            residuals[row, axis] -= values[row, first + axis]
            jacobians[row, axis, first + axis] = -1.0


@kernel("void(f8[:,::1], f8[::1], f8[:,::1], f8[:,::1])")
def _to_sensor(values: Floats, arm: Floats, body_R_sensor: Floats, arms: Floats) -> None:
    """Move the values to the sensor, and fill `arms` with the lever arm in the world.

    p_sensor = p + world_R_body arm,  world_R_sensor = world_R_body body_R_sensor
    v_sensor = sensor_R_body (v + w x arm)
    """
    world_R_sensor = np.empty((3, 3))
    for row in range(len(values)):
        at = values[row]
        sr, cr, sp, cp = math.sin(at[ROLL]), math.cos(at[ROLL]), math.sin(at[PITCH]), math.cos(at[PITCH])
        sh, ch = math.sin(at[HEADING]), math.cos(at[HEADING])
        world_R_body = (
            (ch * cp, ch * sp * sr - sh * cr, ch * sp * cr + sh * sr),
            (sh * cp, sh * sp * sr + ch * cr, sh * sp * cr - ch * sr),
            (-sp, cp * sr, cp * cr),
        )
        velocity = at[FORWARD] - at[TURN_RATE] * arm[1], at[FORWARD + 1] + at[TURN_RATE] * arm[0], at[FORWARD + 2]
        for a in range(3):
            arms[row, a] = at[FORWARD + a] = world_R_sensor[a, 0] = world_R_sensor[a, 1] = world_R_sensor[a, 2] = 0.0
            for b in range(3):
                arms[row, a] += world_R_body[a][b] * arm[b]
                at[FORWARD + a] += body_R_sensor[b, a] * velocity[b]
                for c in range(3):
                    world_R_sensor[a, c] += world_R_body[a][b] * body_R_sensor[b, c]
            at[NORTH + a] += arms[row, a]
        at[ROLL] = math.atan2(world_R_sensor[2, 1], world_R_sensor[2, 2])
        at[PITCH] = math.asin(min(1.0, max(-1.0, -world_R_sensor[2, 0])))
        at[HEADING] = math.atan2(world_R_sensor[1, 0], world_R_sensor[0, 0])
        at[TURN_RATE] *= math.copysign(1.0, body_R_sensor[2, 2])


@kernel("void(f8[:,:,::1], f8[::1], f8[:,::1], f8[:,::1])")
def _by_vehicle(jacobians: Floats, arm: Floats, body_R_sensor: Floats, arms: Floats) -> None:
    """The chain rule through `_to_sensor`."""
    for row in range(len(jacobians)):
        for J in jacobians[row]:
            J[HEADING] += J[EAST] * arms[row, NORTH] - J[NORTH] * arms[row, EAST]
            by_velocity = J[FORWARD], J[FORWARD + 1], J[FORWARD + 2]
            for a in range(3):
                turned = body_R_sensor[a]
                J[FORWARD + a] = turned[0] * by_velocity[0] + turned[1] * by_velocity[1] + turned[2] * by_velocity[2]
            J[TURN_RATE] *= math.copysign(1.0, body_R_sensor[2, 2])
            J[TURN_RATE] += J[FORWARD + 1] * arm[0] - J[FORWARD] * arm[1]
