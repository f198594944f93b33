"""How a vehicle moves. Every model here is a `Propagate`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from leadline.navigation.arrays import Floats, Indices, Points
from leadline.navigation.jit import kernel
from leadline.navigation.models.vehicle import (
    DEPTH,
    EAST,
    FORWARD,
    HEADING,
    MOVING,
    NORTH,
    OWN,
    PITCH,
    POSE,
    ROLL,
    TURN_RATE,
)

Propagate = Callable[[Floats, Floats, Floats, Floats, Floats], None]
"""(steps, values, moved, F, Q). For each step it writes the first quantities of the vehicle as they are after it, their
derivatives by the values, and the covariance of the noise. Entries that it never writes are zero."""
_PROPAGATE = "void(f8[:,::1], f8[:,::1], f8[:,::1], f8[:,:,::1], f8[:,:,::1])"

NOISE, TURN_NOISE, SWING = range(3)
"""How every step begins: its two noises, which the smoother may scale, and four columns from SWING on with the change
of the compass's harmonics, if the turn is the compass's."""
_REST = SWING + 4
SPEED_SCALE, DEVIATION, TURN_BIAS, TURN_SCALE = OWN, OWN + 1, OWN + 5, OWN + 6
WIDTH = TURN_SCALE + 1
"""The number of a motion model's values."""

_LARGEST_LOG = 5.0
_LOST_HEADING = 2.5  # rad^2 that one step may add; a greater variance says no more, but would blow up the position's
_NEIGHBOURS = 30  # steps on either side


@dataclass(frozen=True)
class MotionModel:
    propagate: Propagate
    compose: Callable[[Floats, Floats, Indices], Floats]
    """(t, steps, firsts): joins the steps from each of `firsts` to the next into one. `t` is when each ended."""
    size: int
    """How many of the vehicle's quantities it changes."""
    width: int
    """Of a step."""
    knot_spacing: float
    """The least time between two poses of the smoother, s."""
    least_scale: float
    """The least that the true noise may be of the assumed."""


@kernel("c16(c16, f8, f8)", allocates=False, inline=True)
def _in_world(motion: complex, heading: float, log_scale: float) -> complex:
    scale = math.exp(min(max(log_scale, -_LARGEST_LOG), _LARGEST_LOG))
    return scale * motion * complex(math.cos(heading), math.sin(heading))


@kernel("c16[::1](c16[::1], f8[::1], f8[::1])")
def displacements(motions: Points, headings: Floats, log_scales: Floats) -> Points:
    """The mean of `odometry` for particles, each with its own heading and scale. One motion may serve them all."""
    moved = np.empty(len(headings), np.complex128)
    for row in range(len(headings)):
        moved[row] = _in_world(motions[min(row, len(motions) - 1)], headings[row], log_scales[row])
    return moved


@kernel("f8(f8[::1], f8[::1], f8[::1])", allocates=False, inline=True)
def _deviation_change(step: Floats, at: Floats, by_heading: Floats) -> float:
    """The part of a compass's turn that is the change of its deviation."""
    change = 0.0
    for term in range(4):
        by_heading[DEVIATION + term] = -step[SWING + term]
        change += step[SWING + term] * at[DEVIATION + term]
    return change


AHEAD, ABEAM, TURN, DRIFT, OWN_TURN, STEADY_AHEAD, STEADY_ABEAM, DEPTH_NOISE = range(_REST, _REST + 8)
"""A step of odometry. DRIFT is the turn that a bias of one stated sigma a row adds, and OWN_TURN the part of the turn
that a gyro gave."""


def odometry_step(
    motion: complex,
    turn: float,
    sigma: float,
    sigma_turn: float,
    drift: float,
    depth_sigma: float = 0.0,
    swing: Sequence[float] | None = None,
) -> tuple[float, ...]:
    """With a `swing`, the turn is a compass's."""
    ahead, abeam, own_turn = motion.real, motion.imag, 0.0 if swing else turn
    return sigma, sigma_turn, *(swing or (0.0,) * 4), ahead, abeam, turn, drift, own_turn, ahead, abeam, depth_sigma


@kernel(_PROPAGATE, allocates=False)
def _odometry(steps: Floats, values: Floats, moved: Floats, F: Floats, Q: Floats) -> None:
    """position' = position + exp(scale + i heading) motion
    heading' = heading + turn - bias drift + turn_scale own_turn - change of deviation

    The scale acts on the motion's steady part: on all of it, the scale would shrink to make the noise smaller.
    """
    for row in range(len(steps)):
        step, at, f = steps[row], values[row], F[row]
        steady = complex(step[STEADY_AHEAD], step[STEADY_ABEAM])
        scaled = _in_world(steady, at[HEADING], at[SPEED_SCALE])
        shift = scaled + _in_world(complex(step[AHEAD], step[ABEAM]) - steady, at[HEADING], 0.0)
        turn = step[TURN] - step[DRIFT] * at[TURN_BIAS] + step[OWN_TURN] * at[TURN_SCALE]
        moved[row, NORTH], moved[row, EAST], moved[row, DEPTH] = (
            at[NORTH] + shift.real,
            at[EAST] + shift.imag,
            at[DEPTH],
        )
        moved[row, HEADING] = at[HEADING] + turn - _deviation_change(step, at, f[HEADING])
        f[NORTH, NORTH] = f[EAST, EAST] = f[DEPTH, DEPTH] = f[HEADING, HEADING] = 1.0
        f[NORTH, HEADING], f[EAST, HEADING] = -shift.imag, shift.real
        f[NORTH, SPEED_SCALE], f[EAST, SPEED_SCALE] = scaled.real, scaled.imag
        f[HEADING, TURN_BIAS], f[HEADING, TURN_SCALE] = -step[DRIFT], step[OWN_TURN]
        Q[row, NORTH, NORTH] = Q[row, EAST, EAST] = step[NOISE] ** 2
        Q[row, DEPTH, DEPTH], Q[row, HEADING, HEADING] = step[DEPTH_NOISE] ** 2, step[TURN_NOISE] ** 2


def _compose_odometry(t: Floats, steps: Floats, firsts: Indices) -> Floats:
    run = np.repeat(np.arange(len(firsts)), np.diff(firsts, append=len(steps)))
    turned = np.cumsum(steps[:, TURN]) - steps[:, TURN]
    onto_first = np.exp(1j * (turned - turned[firsts][run]))
    motion, dt, window = steps[:, AHEAD] + 1j * steps[:, ABEAM], np.diff(t, prepend=t[0]), np.ones(2 * _NEIGHBOURS + 1)
    distances, times = (np.convolve(one, window)[_NEIGHBOURS:-_NEIGHBOURS] for one in (motion, dt))
    steady = np.where(times > 0, dt * distances / np.maximum(times, 1e-12), motion)
    joined = np.add.reduceat(steps, firsts)
    noises = [NOISE, TURN_NOISE, DEPTH_NOISE]
    joined[:, noises] = np.sqrt(np.add.reduceat(steps[:, noises] ** 2, firsts))
    for ahead, part in ((AHEAD, motion), (STEADY_AHEAD, steady)):
        total = np.add.reduceat(part * onto_first, firsts)
        joined[:, ahead], joined[:, ahead + 1] = total.real, total.imag
    return np.asarray(joined)


DURATION, MEASURED = _REST, _REST + 1
"""A step at constant velocity. Its noises are how far the velocity and the turn rate wander in one second. MEASURED is
1 while a sensor gives the velocity: only then is there a scale to apply."""


@kernel(_PROPAGATE, allocates=False)
def _constant_velocity(steps: Floats, values: Floats, moved: Floats, F: Floats, Q: Floats) -> None:
    """position' = position + dt exp(scale) world_R_body(heading + rate dt / 2) velocity
    heading' = heading + rate dt - change of deviation

    The body velocity and the turn rate are random walks. With no gyro, what turns steadily is the compass's reading.
    Depth is left unscaled: against a pressure sensor, noise in the velocity would pass for a scale error.
    """
    for row in range(len(steps)):
        step, at, f, q = steps[row], values[row], F[row], Q[row]
        dt, walk = step[DURATION], step[NOISE] ** 2
        turn_walk = min(step[TURN_NOISE] ** 2, 3 * _LOST_HEADING / (dt**3 + 1e-300))
        sr, cr, sp, cp = math.sin(at[ROLL]), math.cos(at[ROLL]), math.sin(at[PITCH]), math.cos(at[PITCH])
        bow = _in_world(1.0, at[HEADING] + dt * at[TURN_RATE] / 2, step[MEASURED] * at[SPEED_SCALE])
        across = bow * cp, bow * complex(sp * sr, cr), bow * complex(sp * cr, -sr)
        down = -sp, cp * sr, cp * cr
        for a in range(MOVING):
            moved[row, a], f[a, a] = at[a], 1.0
        shift = 0j
        for b in range(3):
            shift += dt * across[b] * at[FORWARD + b]
            for a, part in ((NORTH, across[b].real), (EAST, across[b].imag), (DEPTH, down[b])):
                moved[row, a] += dt * part * at[FORWARD + b]
                f[a, FORWARD + b] = dt * part
                q[a, FORWARD + b] = q[FORWARD + b, a] = walk * dt**2 / 2 * part / (abs(bow) if a != DEPTH else 1.0)
            q[b, b], q[FORWARD + b, FORWARD + b] = walk * dt**3 / 3, walk * dt
        moved[row, HEADING] += dt * at[TURN_RATE] - _deviation_change(step, at, f[HEADING])
        f[NORTH, SPEED_SCALE], f[EAST, SPEED_SCALE] = step[MEASURED] * shift.real, step[MEASURED] * shift.imag
        f[HEADING, TURN_RATE] = dt
        q[HEADING, HEADING], q[TURN_RATE, TURN_RATE] = turn_walk * dt**3 / 3, turn_walk * dt
        q[HEADING, TURN_RATE] = q[TURN_RATE, HEADING] = turn_walk * dt**2 / 2
        # An unknown turn swings the step sideways, and a large one shortens it too.
        swing = turn_walk * dt**3 / 20
        for a, lever in ((NORTH, -shift.imag), (EAST, shift.real)):
            f[a, HEADING], f[a, TURN_RATE] = lever, lever * dt / 2
            q[a, a] += swing * lever**2 + (swing * abs(shift)) ** 2
            q[a, HEADING] = q[HEADING, a] = lever * turn_walk * dt**3 / 8
            q[a, TURN_RATE] = q[TURN_RATE, a] = lever * turn_walk * dt**2 / 6
        q[NORTH, EAST] = q[EAST, NORTH] = -swing * shift.imag * shift.real


def _compose_constant_velocity(t: Floats, steps: Floats, firsts: Indices) -> Floats:
    joined = np.add.reduceat(steps, firsts)
    for noise in (NOISE, TURN_NOISE):
        walked = np.add.reduceat(steps[:, noise] ** 2 * steps[:, DURATION], firsts)
        joined[:, noise] = np.sqrt(walked / np.maximum(joined[:, DURATION], 1e-12))
    joined[:, MEASURED] = np.maximum.reduceat(steps[:, MEASURED], firsts)
    return np.asarray(joined)


ODOMETRY = MotionModel(_odometry, _compose_odometry, len(POSE), DEPTH_NOISE + 1, knot_spacing=0.45, least_scale=0.2)
# A vehicle that was steady while its sensors watched may still have turned while they did not.
CONSTANT_VELOCITY = MotionModel(
    _constant_velocity, _compose_constant_velocity, MOVING, MEASURED + 1, knot_spacing=0.9, least_scale=1.0
)
