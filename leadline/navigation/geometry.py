"""Angles, rotations and rigid fits."""

import math

import numpy as np

from leadline.navigation.arrays import Floats, Points


def wrap(angle: float) -> float:
    """The same direction within [-pi, pi]."""
    return math.remainder(angle, math.tau)


def rotation(roll: float, pitch: float, heading: float) -> Floats:
    """world_R_body: turn by heading, then pitch, then roll."""
    sr, cr = math.sin(roll), math.cos(roll)
    sp, cp = math.sin(pitch), math.cos(pitch)
    sh, ch = math.sin(heading), math.cos(heading)
    return np.array(
        [
            [ch * cp, ch * sp * sr - sh * cr, ch * sp * cr + sh * sr],
            [sh * cp, sh * sp * sr + ch * cr, sh * sp * cr - ch * sr],
            [-sp, cp * sr, cp * cr],
        ]
    )


def angles_of(world_R_body: Floats) -> tuple[float, float, float]:
    """Roll, pitch and heading: the inverse of `rotation`."""
    r = world_R_body
    return math.atan2(r[2, 1], r[2, 2]), math.asin(min(1.0, max(-1.0, -r[2, 0]))), math.atan2(r[1, 0], r[0, 0])


def level(forward: float, starboard: float, down: float, roll: float, pitch: float) -> tuple[complex, float]:
    """A body vector with roll and pitch taken out: its horizontal part, and its downward part."""
    sr, cr, sp, cp = math.sin(roll), math.cos(roll), math.sin(pitch), math.cos(pitch)
    below = sr * starboard + cr * down
    return complex(cp * forward + sp * below, cr * starboard - sr * down), cp * below - sp * forward


def rigid_fit(points: Points, onto: Points) -> tuple[complex, complex]:
    """The turn and shift for which turn * points + shift lies closest to `onto`. No scale, no mirror."""
    middle, target = complex(points.mean()), complex(onto.mean())
    turn = complex(np.sum((onto - target) * np.conj(points - middle)))
    turn = turn / abs(turn) if turn else 1 + 0j
    return turn, target - turn * middle


def mirrored(point: complex, track: Points) -> complex:
    """The image of a point in the straight line that fits the track best."""
    middle = complex(track.mean())
    axis_squared = complex(np.sum((track - middle) ** 2))
    return middle + (axis_squared / abs(axis_squared) if axis_squared else 1) * (point - middle).conjugate()


def major_sigma(var_north: float, cov_north_east: float, var_east: float) -> float:
    """The one-sigma half length of an error ellipse's long axis."""
    return math.sqrt(max(0.0, (var_north + var_east) / 2 + math.hypot((var_north - var_east) / 2, cov_north_east)))


def cube_lattice(count: int) -> Floats:
    """Points spread evenly through the unit cube, with no random numbers. The constant solves x^4 = x + 1."""
    return np.asarray(np.arange(1, count + 1)[:, None] * 1.22074408 ** -np.arange(1.0, 4.0) % 1)


def heading_rate(roll: float, pitch: float, about_y: float, about_z: float) -> float:
    """From a gyro's rates about the body's axes. It is held finite where the vehicle points straight up or down."""
    return (about_y * math.sin(roll) + about_z * math.cos(roll)) / max(math.cos(pitch), 0.1)
