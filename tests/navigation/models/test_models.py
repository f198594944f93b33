"""One suite over every sensor model, and one over every motion model."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import numerical_jacobian

from leadline import Calibration
from leadline.navigation.models import instruments, motion
from leadline.navigation.models.sensor import LINEARISE, SensorModel
from leadline.navigation.models.vehicle import (
    DEPTH,
    EAST,
    FORWARD,
    HEADING,
    MOVING,
    NORTH,
    OWN,
    PITCH,
    ROLL,
    TURN_RATE,
    VELOCITY,
)


def sensor(kernel, reads, size=1, calibrations=0, landmark_size=0):
    return SensorModel(kernel, reads, size, {str(k): Calibration(1.0) for k in range(calibrations)}, landmark_size)


SENSORS = {
    "fix": sensor(instruments.fix, (NORTH, EAST), 2),
    "depth": sensor(instruments.depth, (DEPTH,)),
    "compass": sensor(instruments.compass, (HEADING,), 1, 6),
    "gyro": sensor(instruments.gyro, (TURN_RATE,), 1, 1),
    "dvl bottom": sensor(instruments.dvl, (*VELOCITY[:3], HEADING), 3, 1),
    "dvl water": sensor(instruments.dvl, (*VELOCITY[:3], HEADING), 3, 3),
    "ranging": sensor(instruments.ranging, (NORTH, EAST, DEPTH, HEADING), 1, 3, 4),
    "wall_echo": sensor(instruments.wall_echo, (NORTH, EAST, HEADING), 1, 2, 3),
    "wall_echo curved": sensor(instruments.wall_echo, (NORTH, EAST, HEADING), 1, 2, 4),
    "pile_echo": sensor(instruments.pile_echo, (NORTH, EAST, HEADING), 2, 3, 2),
}
MOUNTED = {"lever_arm": (1.2, -0.4, 0.7), "rotation": (0.2, -0.3, 0.8)}
SHARED = {
    "plain": {},
    "mounted": MOUNTED,
    "upside down": MOUNTED | {"rotation": (3.0, 0.1, -0.5)},
    "wandering": {"wander": 1.0},
    "mounted and wandering": MOUNTED | {"wander": 1.0},
}
MOTIONS = {name: one for name, one in vars(motion).items() if isinstance(one, motion.MotionModel)}
ROWS, READING = 6, 9

every_sensor = pytest.mark.parametrize("model", SENSORS.values(), ids=SENSORS)
every_motion = pytest.mark.parametrize("model", MOTIONS.values(), ids=MOTIONS)


def normal(columns, seed=0, rows=ROWS):
    return np.random.default_rng(seed).normal(0, 0.4, (rows, columns))


def evaluate(model, readings, values):
    residuals, jacobians = np.zeros((len(values), model.size)), np.zeros((len(values), model.size, model.width))
    model.evaluate(readings, np.ascontiguousarray(values), residuals, jacobians)
    return residuals, jacobians


def propagate(model, steps, values):
    shape = len(steps), model.size
    results = np.zeros(shape), np.zeros((*shape, motion.WIDTH)), np.zeros((*shape, model.size))
    model.propagate(np.ascontiguousarray(steps), values, *results)
    return results


def by_unknowns(function, values):
    """The columns that an estimator may solve for, and the numerical derivatives of every row by them."""
    unknowns = [*range(MOVING), *range(OWN, values.shape[1])]
    J = numerical_jacobian(lambda change: function(values + change).ravel(), np.zeros(values.shape[1]))
    return unknowns, J.reshape(len(values), -1, values.shape[1])[:, :, unknowns]


def test_every_kernel_is_in_the_suite():
    kernels = {name for name, one in vars(instruments).items() if getattr(one, "_signature", None) == LINEARISE}
    assert kernels == {model.linearise.__name__ for model in SENSORS.values()}


@every_sensor
@pytest.mark.parametrize("shared", SHARED.values(), ids=SHARED)
def test_a_sensors_jacobian_equals_a_numerical_one(model, shared):
    model = replace(model, **shared)
    readings, values = normal(READING, 1), normal(model.width)
    unknowns, expected = by_unknowns(lambda values: evaluate(model, readings, values)[0], values)
    np.testing.assert_allclose(evaluate(model, readings, values)[1][:, :, unknowns], expected, atol=1e-7)
    unread = [quantity for quantity in range(MOVING) if quantity not in model.quantities]
    np.testing.assert_allclose(expected[:, :, unread], 0, atol=1e-7)


@every_sensor
@pytest.mark.parametrize("shared", SHARED.values(), ids=SHARED)
def test_a_sensor_may_use_its_arrays_again(model, shared):
    model = replace(model, **shared)
    used = evaluate(model, normal(READING, 1), normal(model.width, 2))
    model.evaluate(normal(READING, 3), normal(model.width, 4), *used)
    for again, fresh in zip(used, evaluate(model, normal(READING, 3), normal(model.width, 4)), strict=True):
        np.testing.assert_array_equal(again, fresh)


@every_sensor
def test_a_wandering_error_adds_to_the_prediction(model):
    wandering = replace(model, wander=1.0)
    readings, values = normal(READING, 1), normal(wandering.width)
    steady = values[:, : model.width].copy()
    steady[:, model.wander_at :] = 0.0
    expected = evaluate(model, readings, steady)[0] - values[:, model.wander_at :]
    np.testing.assert_allclose(evaluate(wandering, readings, values)[0], expected, atol=1e-12)


def world_R_body(values):
    return Rotation.from_euler("ZYX", values[:, [HEADING, PITCH, ROLL]])


def test_a_mounting_equals_scipys_rotations():
    values, arm, mounting = normal(OWN), MOUNTED["lever_arm"], Rotation.from_euler("xyz", MOUNTED["rotation"])
    at = replace(SENSORS["fix"], **MOUNTED).at_sensor(values)[0]
    velocity = values[:, FORWARD:TURN_RATE] + np.cross(values[:, [TURN_RATE]] * [0, 0, 1], arm)
    np.testing.assert_allclose(at[:, :HEADING], values[:, :HEADING] + world_R_body(values).apply(arm))
    np.testing.assert_allclose(world_R_body(at).as_matrix(), (world_R_body(values) * mounting).as_matrix())
    np.testing.assert_allclose(at[:, FORWARD:TURN_RATE], mounting.inv().apply(velocity))


def test_water_track_equals_scipys_rotations():
    values = np.pad(normal(OWN + 3), ((0, 0), (0, 3)))
    current = np.pad(values[:, instruments.CURRENT_NORTH : OWN + 3], ((0, 0), (0, 1)))
    through_water = values[:, FORWARD:TURN_RATE] - world_R_body(values).inv().apply(current)
    readings = Rotation.from_euler("z", -values[:, [instruments.DVL_YAW]]).apply(through_water)
    np.testing.assert_allclose(evaluate(SENSORS["dvl water"], readings.copy(), values)[0], 0, atol=1e-12)


def test_predict_ranges_equals_the_kernel():
    readings, values = normal(READING, 1), normal(SENSORS["ranging"].width)
    readings[:, instruments.SLANT], readings[:, instruments.ARM_AHEAD :], values[:, instruments.BEACON_SINK :] = 1, 0, 0
    residuals, jacobians = (one[:, 0] for one in evaluate(SENSORS["ranging"], readings, values))
    arms = (values[:, instruments.BEACON_NORTH : instruments.BEACON_SINK] - values[:, :DEPTH]) @ [1, 1j]
    heights, scales = readings[:, instruments.BEACON_DEPTH] - values[:, DEPTH], values[:, instruments.RANGE_SCALE]
    ranges, across, down = instruments.predict_ranges(arms, heights, scales)
    np.testing.assert_allclose(ranges, readings[:, instruments.RANGE] - values[:, instruments.RANGE_BIAS] - residuals)
    np.testing.assert_allclose(np.column_stack([across.real, across.imag, down]), jacobians[:, :HEADING])
    np.testing.assert_allclose(instruments.predict_ranges(arms, 2.0, 0.1)[0], np.exp(0.1) * np.hypot(abs(arms), 2))


@every_motion
def test_a_motions_jacobian_equals_a_numerical_one(model):
    steps, values = abs(normal(model.width, 1)), normal(motion.WIDTH)
    unknowns, expected = by_unknowns(lambda values: propagate(model, steps, values)[0], values)
    np.testing.assert_allclose(propagate(model, steps, values)[1][:, :, unknowns], expected, atol=1e-7)


@every_motion
def test_a_motions_noise_is_positive_semi_definite(model):
    steps = 10 ** np.random.default_rng(1).uniform(-3, 2.5, (500, model.width))
    Q = propagate(model, steps, 3 * normal(motion.WIDTH, rows=500))[2]
    sigmas = np.sqrt(Q.diagonal(axis1=1, axis2=2))
    np.testing.assert_array_equal(Q, Q.transpose(0, 2, 1))
    assert np.linalg.eigvalsh(Q / sigmas[:, None] / sigmas[:, :, None]).min() > -1e-9


def test_displacements_equal_the_kernel():
    motions, values = normal(2, 1) @ [1, 1j], normal(motion.WIDTH)
    steps = np.array([motion.odometry_step(one, 0.1, 0.1, 0.1, 0.0) for one in motions])
    expected = (propagate(motion.ODOMETRY, steps, values)[0] - values[:, :FORWARD])[:, :DEPTH] @ [1, 1j]
    headings, scales = values[:, HEADING].copy(), values[:, motion.SPEED_SCALE].copy()
    np.testing.assert_allclose(motion.displacements(motions, headings, scales), expected)
    np.testing.assert_allclose(motion.displacements(motions[:1], headings, scales)[0], expected[0])


@every_motion
@pytest.mark.parametrize(("calibrated", "tolerance"), [(False, 1e-9), (True, 0.01)])
def test_composing_steps_equals_making_them_one_by_one(model, calibrated, tolerance):
    """Exactly for the plain model on a straight run, and to first order with calibrations and a turn rate."""
    random, t, start = np.random.default_rng(2), np.arange(1, 11) / 10, normal(motion.WIDTH, rows=1)
    start[:, OWN:] *= 0.05 * calibrated
    start[:, TURN_RATE] *= 0.3 * calibrated
    swings = random.normal(0, 0.05, (10, 4)).tolist()
    if model is motion.ODOMETRY:
        steps = [
            motion.odometry_step(complex(*random.normal(0.1, 0.01, 2)), 0.05, 0.02, 1e-3, 0.01, 0.1, swing)
            for swing in swings
        ]
    else:
        steps = [(0.05, 1e-3, *swing, 0.1, 1.0) for swing in swings]

    def flown(steps):
        values, P = start.copy(), np.zeros((model.size, model.size))
        for step in steps:
            (moved,), (F,), (Q,) = propagate(model, step[None], values)
            values[0, : model.size], P = moved, F[:, : model.size] @ P @ F[:, : model.size].T + Q
        return values[0], P

    (x, P), (joined_x, joined_P) = flown(np.array(steps)), flown(model.compose(t, np.array(steps), np.array([0, 4])))
    np.testing.assert_allclose(joined_x, x, atol=tolerance)
    scale = np.sqrt(np.outer(P.diagonal(), P.diagonal()))
    np.testing.assert_allclose(joined_P / scale, P / scale, atol=0.05)
