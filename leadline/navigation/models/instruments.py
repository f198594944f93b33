"""What each built-in sensor should read. Every kernel here is a `Linearise`."""

import math

import numpy as np

from leadline.navigation.arrays import Floats, Points
from leadline.navigation.jit import kernel
from leadline.navigation.models.sensor import LINEARISE
from leadline.navigation.models.vehicle import (
    DEPTH,
    EAST,
    FORWARD,
    HARMONICS,
    HEADING,
    NORTH,
    OWN,
    PITCH,
    ROLL,
    TURN_RATE,
)

_LARGEST_LOG = 5.0  # keeps a scale finite where a solver's trial step overshoots


@kernel(LINEARISE, allocates=False)
def fix(readings: Floats, values: Floats, residuals: Floats, jacobians: Floats) -> None:
    """(north, east) = position"""
    for row in range(len(readings)):
        for axis in range(2):
            residuals[row, axis] = readings[row, axis] - values[row, NORTH + axis]
            jacobians[row, axis, NORTH + axis] = -1.0


@kernel(LINEARISE, allocates=False)
def depth(readings: Floats, values: Floats, residuals: Floats, jacobians: Floats) -> None:
    """reading = depth"""
    for row in range(len(readings)):
        residuals[row, 0] = readings[row, 0] - values[row, DEPTH]
        jacobians[row, 0, DEPTH] = -1.0


HEADING_OFFSET, HEADING_WANDER, DEVIATION = range(OWN, OWN + 3)


@kernel(LINEARISE, allocates=False)
def compass(readings: Floats, values: Floats, residuals: Floats, jacobians: Floats) -> None:
    """reading = heading - offset + wander + deviation . (sin h, cos h, sin 2h, cos 2h)

    The harmonics are given, not worked out from the reading: the curve's slope would then learn to cancel the noise.
    """
    for row in range(len(readings)):
        predicted = values[row, HEADING] - values[row, HEADING_OFFSET] + values[row, HEADING_WANDER]
        jacobians[row, 0, HEADING] = jacobians[row, 0, HEADING_WANDER] = -1.0
        jacobians[row, 0, HEADING_OFFSET] = 1.0
        for term in range(4):
            predicted += values[row, DEVIATION + term] * values[row, HARMONICS + term]
            jacobians[row, 0, DEVIATION + term] = -values[row, HARMONICS + term]
        residuals[row, 0] = (readings[row, 0] - predicted + math.pi) % math.tau - math.pi


def reflect_compass(readings: Floats) -> None:
    """Its readings are the heading less the frame's convergence, and that convergence."""
    readings[:, 0] = math.pi / 2 - readings[:, 0] - 2 * readings[:, 1]


def reflect_gyro(readings: Floats) -> None:
    readings *= -1


def reflect_dvl(readings: Floats) -> None:
    readings[:, 1:] *= -1


@kernel(LINEARISE, allocates=False)
def gyro(readings: Floats, values: Floats, residuals: Floats, jacobians: Floats) -> None:
    """reading = turn rate + bias"""
    for row in range(len(readings)):
        residuals[row, 0] = readings[row, 0] - values[row, TURN_RATE] - values[row, OWN]
        jacobians[row, 0, TURN_RATE] = jacobians[row, 0, OWN] = -1.0


DVL_YAW, CURRENT_NORTH, CURRENT_EAST = range(OWN, OWN + 3)


@kernel(LINEARISE, allocates=False)
def dvl(readings: Floats, values: Floats, residuals: Floats, jacobians: Floats) -> None:
    """(forward, starboard, down) = Rz(-yaw) (velocity - body_R_world current)

    Bottom track has no values for the current. The scale of the speeds is in the motion model. A `down` of nan was
    not measured.
    """
    for row in range(len(readings)):
        at, J = values[row], jacobians[row]
        level, down = complex(at[FORWARD], at[FORWARD + 1]), at[FORWARD + 2]
        turn = complex(math.cos(at[DVL_YAW]), -math.sin(at[DVL_YAW]))
        if len(at) > CURRENT_EAST:
            sr, cr, sp, cp = math.sin(at[ROLL]), math.cos(at[ROLL]), math.sin(at[PITCH]), math.cos(at[PITCH])
            onto_bow = complex(math.cos(at[HEADING]), -math.sin(at[HEADING]))
            current = complex(at[CURRENT_NORTH], at[CURRENT_EAST]) * onto_bow
            changes = (CURRENT_NORTH, onto_bow), (CURRENT_EAST, 1j * onto_bow), (HEADING, -1j * current)
            for column, change in changes:
                tilted = turn * complex(cp * change.real, sp * sr * change.real + cr * change.imag)
                J[0, column], J[1, column] = tilted.real, tilted.imag
                J[2, column] = sp * cr * change.real - sr * change.imag
            level -= complex(cp * current.real, sp * sr * current.real + cr * current.imag)
            down -= sp * cr * current.real - sr * current.imag
        level *= turn
        residuals[row, 0], residuals[row, 1] = readings[row, 0] - level.real, readings[row, 1] - level.imag
        residuals[row, 2] = readings[row, 2] - down
        J[0, FORWARD] = J[1, FORWARD + 1] = -turn.real
        J[0, FORWARD + 1], J[1, FORWARD], J[2, FORWARD + 2] = turn.imag, -turn.imag, -1.0
        J[0, DVL_YAW], J[1, DVL_YAW] = -level.imag, level.real
        if math.isnan(readings[row, 2]):
            residuals[row, 2] = 0.0
            for column in range(J.shape[1]):
                J[2, column] = 0.0


@kernel("UniTuple(f8, 2)(f8, f8, f8, f8)", allocates=False, inline=True)
def _slant(north: float, east: float, down: float, log_scale: float) -> tuple[float, float]:
    """The scaled length of an arm, and the factor that turns the arm into that length's gradient."""
    length = math.sqrt(north**2 + east**2 + down**2 + 1e-18)
    scale = math.exp(min(max(log_scale, -_LARGEST_LOG), _LARGEST_LOG))
    return scale * length, scale / length


RANGE, BEACON, BEACON_DEPTH, SLANT, ARM_AHEAD, ARM_ABEAM, MOVED_NORTH, MOVED_EAST, ELAPSED = range(9)
"""A range's reading. BEACON is its number. SLANT is 1 if the vehicle's depth counts, and 0 if it is taken as zero.
The arm is the transducer's, levelled. A beacon that moves reported the place MOVED, and its states are that's error."""
RANGE_SCALE, RANGE_BIAS, RANGE_DRIFT, BEACON_NORTH, BEACON_EAST, BEACON_SINK, BEACON_OFFSET = range(OWN, OWN + 7)


@kernel(LINEARISE, allocates=False)
def ranging(readings: Floats, values: Floats, residuals: Floats, jacobians: Floats) -> None:
    """range = exp(scale) |beacon - transducer| + bias + drift elapsed + the beacon's own offset"""
    for row in range(len(readings)):
        at, J, reading = values[row], jacobians[row, 0], readings[row]
        arm = complex(reading[ARM_AHEAD], reading[ARM_ABEAM])
        if arm != 0:
            arm *= complex(math.cos(at[HEADING]), math.sin(at[HEADING]))
        north = at[BEACON_NORTH] + reading[MOVED_NORTH] - at[NORTH] - arm.real
        east = at[BEACON_EAST] + reading[MOVED_EAST] - at[EAST] - arm.imag
        down = reading[BEACON_DEPTH] + at[BEACON_SINK] - reading[SLANT] * at[DEPTH]
        scaled, slope = _slant(north, east, down, at[RANGE_SCALE])
        offset = at[RANGE_BIAS] + at[RANGE_DRIFT] * reading[ELAPSED] + at[BEACON_OFFSET]
        residuals[row, 0] = reading[RANGE] - scaled - offset
        J[NORTH], J[EAST], J[DEPTH] = slope * north, slope * east, slope * down * reading[SLANT]
        J[HEADING] = J[EAST] * arm.real - J[NORTH] * arm.imag
        J[BEACON_NORTH], J[BEACON_EAST], J[BEACON_SINK] = -J[NORTH], -J[EAST], -slope * down
        J[RANGE_SCALE], J[RANGE_BIAS], J[RANGE_DRIFT], J[BEACON_OFFSET] = -scaled, -1.0, -reading[ELAPSED], -1.0


@kernel("void(c16[::1], f8[::1], f8[::1], f8[::1], c16[::1], f8[::1])", allocates=False)
def _slants(arms: Points, heights: Floats, scales: Floats, ranges: Floats, across: Points, down: Floats) -> None:
    for row in range(len(arms)):
        height, scale = heights[min(row, len(heights) - 1)], scales[min(row, len(scales) - 1)]
        ranges[row], slope = _slant(arms[row].real, arms[row].imag, height, scale)
        across[row], down[row] = slope * arms[row], slope * height


def predict_ranges(
    arms: Points, heights: Floats | float = 0.0, log_scale: Floats | float = 0.0
) -> tuple[Floats, Points, Floats]:
    """The same model for searches and particles: ranges without the bias, and their gradients by the beacon's
    position and depth. `arms` run from vehicle to beacon, and `heights` down to it."""
    ranges, across, down = np.empty(len(arms)), np.empty(len(arms), np.complex128), np.empty(len(arms))
    heights, log_scale = (np.ascontiguousarray(one, np.float64) for one in (heights, log_scale))
    _slants(np.ascontiguousarray(arms, np.complex128), heights, log_scale, ranges, across, down)
    return ranges, across, down


ECHO_RANGE, ECHO_BEARING, THICKNESS = range(3)
"""An echo's reading."""
SONAR_YAW, SURFACE, WALL_NORTH, WALL_EAST, WALL_NORMAL, CURVATURE = range(OWN, OWN + 6)


@kernel(LINEARISE, allocates=False)
def wall_echo(readings: Floats, values: Floats, residuals: Floats, jacobians: Floats) -> None:
    """0 = how far position + (range + surface thickness) exp(i (heading + yaw + bearing)) lies behind the wall

    With x along the wall's normal from its point, and y across, that is x for a straight wall, and for a curved one
    (2 x + curvature (x^2 + y^2)) / (1 + |1 + curvature (x + i y)|). A straight wall has no value for the curvature.
    `surface` says where in a thick echo the wall lies, in thicknesses beyond its middle.
    """
    for row in range(len(readings)):
        at, J = values[row], jacobians[row, 0]
        normal = complex(math.cos(at[WALL_NORMAL]), math.sin(at[WALL_NORMAL]))
        incidence = at[HEADING] + at[SONAR_YAW] + readings[row, ECHO_BEARING] - at[WALL_NORMAL]
        ray = complex(math.cos(incidence), math.sin(incidence))
        arm = (readings[row, ECHO_RANGE] + at[SURFACE] * readings[row, THICKNESS]) * ray
        hit = complex(at[NORTH] - at[WALL_NORTH], at[EAST] - at[WALL_EAST]) * normal.conjugate() + arm
        behind = hit.real
        if len(at) > CURVATURE:
            radial = 1 + at[CURVATURE] * hit
            length, squared = abs(radial) + 1e-12, hit.real**2 + hit.imag**2
            behind = (2 * hit.real + at[CURVATURE] * squared) / (1 + length)
            turn = radial.conjugate() / length  # onto the wall's normal at the echo
            normal, ray, arm, hit = normal * turn.conjugate(), ray * turn, arm * turn, hit * turn
            J[CURVATURE] = (squared - behind * hit.real) / (1 + length)
        residuals[row, 0] = behind
        J[NORTH], J[EAST], J[WALL_NORTH], J[WALL_EAST] = normal.real, normal.imag, -normal.real, -normal.imag
        J[HEADING] = J[SONAR_YAW] = -arm.imag
        J[SURFACE], J[WALL_NORMAL] = readings[row, THICKNESS] * ray.real, hit.imag


ACROSS_WEIGHT = ECHO_BEARING + 1
"""A target's reading is its range and bearing, and its noise along the beam over that across it."""
PILE_RADIUS, PILE_NORTH, PILE_EAST = range(SURFACE + 1, SURFACE + 4)


@kernel(LINEARISE, allocates=False)
def pile_echo(readings: Floats, values: Floats, residuals: Floats, jacobians: Floats) -> None:
    """(range + radius, 0) = (pile - position) exp(-i (heading + yaw + bearing))"""
    for row in range(len(readings)):
        at, J, weight = values[row], jacobians[row], readings[row, ACROSS_WEIGHT]
        direction = at[HEADING] + at[SONAR_YAW] + readings[row, ECHO_BEARING]
        cosine, sine = math.cos(direction), math.sin(direction)
        pile = complex(at[PILE_NORTH] - at[NORTH], at[PILE_EAST] - at[EAST]) * complex(cosine, -sine)
        residuals[row, 0] = readings[row, ECHO_RANGE] + at[PILE_RADIUS] - pile.real
        residuals[row, 1] = -weight * pile.imag
        J[0, NORTH], J[0, EAST], J[0, HEADING], J[0, PILE_RADIUS] = cosine, sine, -pile.imag, 1.0
        J[1, NORTH], J[1, EAST], J[1, HEADING] = -weight * sine, weight * cosine, weight * pile.real
        for axis in range(2):
            J[axis, PILE_NORTH], J[axis, PILE_EAST] = -J[axis, NORTH], -J[axis, EAST]
            J[axis, SONAR_YAW] = J[axis, HEADING]
