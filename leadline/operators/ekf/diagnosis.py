"""From calibrations that came out far beyond the ordinary to the faults that they stand for."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from leadline.navigation.estimators.history import Unknown
from leadline.navigation.estimators.smoother import Estimate
from leadline.navigation.geometry import wrap
from leadline.navigation.models.motion import SPEED_SCALE
from leadline.navigation.models.vehicle import harmonics
from leadline.operators.ekf.instruments import CompassStage, DvlStage
from leadline.operators.ekf.motion import OdometryMotion
from leadline.operators.ekf.ranges import BeaconRanges
from leadline.operators.ekf.sensor import Sensor
from leadline.operators.ekf.stage import RunningFilter, Stage

Estimator = Callable[[Unknown], Estimate]

_SURE = 3.0  # sigmas of an estimate
_ANGLE, _DEVIATION, _SCALE, _CLOCK = 0.1, 0.2, 0.035, 0.5  # rad, rad, share and s: up to these an error is ordinary
_BIAS, _MISPLACED = 4.0, 4.0  # sigmas of a range, and of a survey
_ADRIFT = 10.0  # times the usual wander
_CORRECTED = "It was estimated and taken out."


def diagnose(ekf: RunningFilter, stages: Sequence[Stage], estimate: Estimator) -> None:
    """Name each fault that the estimates show, and take back those that they no longer do."""
    sensors = [one for one in stages if isinstance(one, Sensor) and one.channels]
    compass = next((one for one in sensors if isinstance(one, CompassStage)), None)
    dvl = next((one for one in sensors if isinstance(one, DvlStage)), None)
    odometry = next((one for one in stages if isinstance(one, OdometryMotion) and one is ekf.driver), None)
    if compass:
        _axes(ekf, compass)
        _deviation(compass, estimate)
    if ekf.position_is_referenced:
        if compass and not ekf.north_is_arbitrary:
            _rotation(ekf, compass, dvl, estimate)
        if (mover := odometry or dvl) is not None:
            _speed_scale(mover, estimate(ekf.motion_unknowns[SPEED_SCALE]))
    for sensor in sensors:
        if isinstance(sensor, CompassStage | DvlStage):
            _adrift(sensor)
        if (clock := sensor.channels[0].clock) is not None:
            _clock(sensor, estimate(clock))
        if isinstance(sensor, BeaconRanges):
            _range_offset(sensor, estimate)
            _surveys(sensor, estimate)


def _is_beyond(found: Estimate, ordinary: float) -> bool:
    return abs(found.value) > max(ordinary, _SURE * found.sigma)


def _adrift(sensor: CompassStage | DvlStage) -> None:
    channel = sensor.channels[0]
    is_adrift = any(
        one.widened and one.widened.sigma > _ADRIFT * one.prior.sigma
        for one in (*channel.calibrations, *channel.wander)
        if one.prior.wanders
    )
    text = "The aids fit only if its error jumps or drifts during the dive, so it was trusted far less."
    sensor.diagnose("misfit", sensor._port, None, text * is_adrift)


def _axes(ekf: RunningFilter, compass: CompassStage) -> None:
    text = "The track fits the aids only as its mirror image: headings run anticlockwise from east, as in ENU."
    compass.diagnose("axes", "attitude", None, f"{text} They were converted." * ekf.is_mirrored)


def _deviation(compass: CompassStage, estimate: Estimator) -> None:
    terms = np.array([estimate(one) for one in compass.deviation])
    waves = np.array([harmonics(heading) for heading in np.radians(range(0, 360, 10))])
    errors, sigmas = abs(waves @ terms[:, 0]), np.sqrt(waves**2 @ terms[:, 1] ** 2)
    worst = Estimate(float(errors.max()), float(sigmas[errors.argmax()]))
    text = f"Its error varies with the heading, by up to {math.degrees(worst.value):.0f} degrees. {_CORRECTED}"
    compass.diagnose("compass_deviation", "attitude", worst.value, text * _is_beyond(worst, _DEVIATION))


def _rotation(ekf: RunningFilter, compass: CompassStage, dvl: DvlStage | None, estimate: Estimator) -> None:
    """The aids show only the sum of the compass's offset and the DVL's yaw."""
    assert ekf.heading_offset
    offset, yaw = estimate(ekf.heading_offset), estimate(ekf.dvl_yaw) if ekf.dvl_yaw else Estimate(0.0, 0.0)
    angle = wrap(offset.value + yaw.value)
    is_off = _is_beyond(Estimate(angle, max(offset.sigma, yaw.sigma)), _ANGLE)
    is_mounting = dvl is not None and abs(wrap(yaw.value)) > abs(wrap(offset.value))
    text = f"Its north is {math.degrees(angle):+.1f} degrees from that of the aids, as a magnetic compass's is."
    compass.diagnose("heading_offset", "attitude", angle, f"{text} {_CORRECTED}" * (is_off and not is_mounting))
    if dvl:
        angle += wrap(-ekf.crab - angle) / 2  # a second witness, which the compass's own offset does not touch
        text = f"It sees the vehicle travel {math.degrees(-angle):+.0f} degrees off its bow, so it is turned."
        dvl.diagnose(
            "mounting", "dvl", wrap(angle + dvl.rotation[2]), f"{text} {_CORRECTED}" * (is_off and is_mounting)
        )


def _speed_scale(mover: DvlStage | OdometryMotion, scale: Estimate) -> None:
    factor, port = math.exp(scale.value), "dvl" if isinstance(mover, DvlStage) else "odometry"
    text = f"The aids show {factor:.3f} times the distance that it does. {_CORRECTED}"
    mover.diagnose("speed_scale", port, factor, text * _is_beyond(scale, _SCALE))


def _clock(sensor: Sensor, clock: Estimate) -> None:
    sense = "early" if clock.value > 0 else "late"
    text = f"Its stamps are {abs(clock.value):.1f} s {sense} by the motion sensors' clock. {_CORRECTED}"
    sensor.diagnose("clock_offset", sensor._port, clock.value, text * _is_beyond(clock, _CLOCK))


def _range_offset(ranges: BeaconRanges, estimate: Estimator) -> None:
    unknown = ranges.channels[0].calibrations[1]
    bias = estimate(unknown)
    text = f"All its ranges are {abs(bias.value):.3g} m too {'long' if bias.value > 0 else 'short'}. {_CORRECTED}"
    is_off = unknown.widened is not None and _is_beyond(bias, _BIAS * unknown.prior.sigma)
    ranges.diagnose("range_offset", "range", -bias.value, text * is_off)


def _surveys(ranges: BeaconRanges, estimate: Estimator) -> None:
    assert ranges.field
    for name, stated in ranges.field.surveys.items():
        if ranges.field.entries[name].moves:
            continue
        entry, (north, east) = ranges.field.entries[name], map(estimate, stated)
        place, sigma = complex(north.value, east.value), math.hypot(north.sigma, east.sigma)
        if entry.survey is None and entry.block is None:
            ranges.diagnose("beacon_misplaced", name, None, "Its ranges do not fit its stated place, and are not used.")
            continue
        if entry.survey is None and entry.block is not None:
            place, sigma = (
                ranges.state.position(int(entry.block[0])),
                math.sqrt(ranges.state.P.diagonal()[entry.block].sum()),
            )
        miss = place - complex(stated[0].mean, stated[1].mean)
        ordinary = max(_MISPLACED * stated[0].prior.sigma, stated[0].ordinary)
        east_of = -1 if ranges.is_mirrored else 1
        text = (
            f"Its ranges put it {abs(miss):.3g} m from its stated place, at north {place.real:.1f}, "
            f"east {east_of * place.imag:.1f}, which was used instead."
        )
        ranges.diagnose("beacon_misplaced", name, abs(miss), text * _is_beyond(Estimate(abs(miss), sigma), ordinary))
