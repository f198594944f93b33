"""Stages for the sensors that measure the vehicle's own motion: DVL, compass, gyro and depth."""

import math
from collections.abc import Iterator, Sequence
from typing import ClassVar

import numpy as np

from leadline.navigation.estimators.channel import Channel
from leadline.navigation.estimators.factors import Measurements
from leadline.navigation.estimators.filter import ANY_ANGLE
from leadline.navigation.estimators.history import Suspects
from leadline.navigation.estimators.smoother import Smoother
from leadline.navigation.estimators.state import FrameChange, State
from leadline.navigation.geometry import angles_of, rotation, wrap
from leadline.navigation.models import instruments, motion, noise, vehicle
from leadline.navigation.models.vehicle import Calibration, harmonics
from leadline.operators.contract import Output, takes_late
from leadline.operators.ekf.sensor import Sensor, SensorInSmoother, SensorState
from leadline.operators.parameters import param
from leadline.operators.screening import FROZEN_COMPASS, LONGEST_STEADY_HEADING
from leadline.streams.estimates import Current
from leadline.streams.messages import Attitude, Depth, Dvl

_ANY_HEADING, _ANY_DEPTH = 3.0, 1e4  # rad and m, as sigmas
_CURRENT_EVERY = 60.0  # s
_ANY_DEVIATION = 0.3  # rad, as a sigma
_ADRIFT_COMPASS = Calibration(0.3, "rad", 600.0)
_ADRIFT_DVL, _ADRIFT_TIME = 0.15, 200.0  # m/s; s


class _Direct(Sensor):
    """A sensor that reads some of the state outright.

    A reading far from the prediction is either false or a manoeuvre that the motion model did not expect. It is a
    manoeuvre if the next one misses the same way, and the vehicle could have got there since the last good one.
    """

    outliers: float = param(
        0.01, "The share of false readings to expect; with 0, errors are Gaussian", minimum=0, maximum=0.9
    )
    gate: float = param(
        6.0, "The filter refuses an innovation beyond this many sigmas, unless it is a manoeuvre", above=0
    )

    fastest_change: ClassVar[float]
    """Of the reading, in one second."""

    def start(self) -> None:
        self._miss: list[float] | None = None
        self._accepted_at, self._accepted = -math.inf, 0

    def measure(self, t: float, reading: Sequence[float], sigma: float, channel: Channel) -> None:
        verdict = channel.update(t, reading, sigma)
        if verdict.belief <= 0.5:
            miss, before, size = verdict.residual, self._miss, math.hypot(*verdict.residual)
            self._miss = miss
            agrees = before and float(np.dot(miss, before)) > 0.7 * size * math.hypot(*before)
            # One wild first value must not be the reference: two that agree outvote it.
            if agrees and (self._accepted <= 1 or size <= self.fastest_change * (t - self._accepted_at)):
                quantities = [SensorState.__slots__.index(name) for name in self.reads[: len(miss)]]
                self.ekf.inflate(quantities, [size**2] * len(miss), self._accepted_at)
                verdict = channel.update(t, reading, sigma, keep=False)
        if verdict.belief > 0.5:
            self._miss, self._accepted_at, self._accepted = None, t, self._accepted + 1
        self.tell(t, verdict)


class DvlStage(_Direct):
    """Measure the velocity of `constant_velocity`, and estimate the DVL's yaw, and from water track the current."""

    current_sigma: float = param(noise.CURRENT_SIGMA, "Prior error of the current, m/s", minimum=0, maximum=10)
    current_time: float = param(noise.CURRENT_TIME, "The correlation time of the current, s", above=0)

    current = Output(Current, "The filter's, once a minute while it has the speed through the water")

    reads, _unit = ("forward", "starboard", "down", "heading"), "m/s"
    residual_size, fastest_change, noise_scales = 3, noise.MOST_ACCELERATION, (0.5, 30.0)
    linearise, reflect = staticmethod(instruments.dvl), staticmethod(instruments.reflect_dvl)
    outliers_are_a_fault = True
    dvl_yaw = Calibration(noise.DVL_YAW_SIGMA, "rad")

    def start(self) -> None:
        super().start()
        self._first_sigma, self._current_due = 0.0, -math.inf
        self._tracks: dict[str, Channel] = {}

    @takes_late
    def on_dvl(self, dvl: Dvl) -> None:
        if self._screen.is_copy(dvl) or not self._screen.allows(dvl) or not self.is_current(dvl):
            return
        ekf, hand = self.ekf, -1 if self.ekf.is_mirrored else 1
        ekf.travel += complex(dvl.forward, dvl.starboard)
        # A propeller or a speed log knows nothing of sideslip, which is the current's doing.
        is_forward_only = self._screen.speeds[dvl.reference].is_forward_only
        reference = "water" if is_forward_only else dvl.reference
        if reference not in self._tracks:
            current = Calibration(self.current_sigma, "m/s", self.current_time)
            more = {"current_north": current, "current_east": current} if reference == "water" else {}
            self._tracks[reference] = self.open_channel(3, None, **more)
            ekf.dvl_yaw = ekf.dvl_yaw or self.channels[0].calibrations[0]
        sigma = noise.stated(dvl.sigma, self.sigma or noise.DVL_SIGMA)
        self._first_sigma = self._first_sigma or sigma
        down = math.nan if is_forward_only and not dvl.down and ekf.depth_is_measured else hand * dvl.down
        self.measure(dvl.t, (dvl.forward, hand * dvl.starboard, down), sigma, self._tracks[reference])
        if reference == "water" and dvl.t >= self._current_due:
            self._current_due, indices = (
                dvl.t + _CURRENT_EVERY,
                [one.index for one in self._tracks["water"].calibrations[1:]],
            )
            self.current.emit(
                Current(dvl.t, *ekf.state.x[indices].tolist(), *np.sqrt(ekf.state.P[indices, indices]).tolist())
            )

    def in_smoother(self, measurements: Measurements, smoother: Smoother) -> SensorInSmoother:
        is_water = measurements.channel is self._tracks.get("water")
        return (_SmoothedCurrent if is_water else SensorInSmoother)(measurements, smoother)

    def suspects(self) -> Suspects:
        adrift = Calibration(_ADRIFT_DVL / self._first_sigma, "sigmas", _ADRIFT_TIME)
        return Suspects(rare=[{one: adrift for channel in self.channels for one in channel.wander[:2]}])


class _SmoothedCurrent(SensorInSmoother):
    def messages(self) -> Iterator[Current]:
        smoother, unknowns = self.smoother, self.measurements.channel.calibrations[1:]
        for wander in (one for one in smoother.wanders if one.unknowns == unknowns):
            sigmas = [np.sqrt(smoother.solution.posterior.covariances(own, own)) for own in wander.numbers]
            for row in np.column_stack([wander.t, *smoother.x[wander.numbers], *sigmas]).tolist():
                yield Current(*row)


class CompassStage(_Direct):
    """Measure the heading, and estimate the compass's offset and its deviation curve. Passes on roll and pitch."""

    offset_sigma: float = param(
        noise.COMPASS_OFFSET_SIGMA, "Prior error common to all headings, rad", minimum=0, maximum=1
    )
    deviation_sigma: float = param(
        noise.DEVIATION_SIGMAS[0], "Prior size of the error that varies with heading, rad", minimum=0, maximum=1
    )

    reads, _unit = ("heading",), "rad"
    fastest_change, noise_scales = noise.FASTEST_TURN, (0.1, 10.0)
    linearise, reflect = staticmethod(instruments.compass), staticmethod(instruments.reflect_compass)
    longest_steady = LONGEST_STEADY_HEADING

    def start(self) -> None:
        super().start()
        self.heading_offset = Calibration(self.offset_sigma, "rad")
        self.heading_wander = Calibration(noise.COMPASS_WANDER_SIGMA, "rad", noise.COMPASS_WANDER_TIME)
        for term, sigma in zip(("sin", "cos", "sin2", "cos2"), noise.DEVIATION_SIGMAS, strict=True):
            setattr(
                self, f"deviation_{term}", Calibration(self.deviation_sigma * sigma / noise.DEVIATION_SIGMAS[0], "rad")
            )
        self._leads = False

    @takes_late
    def on_attitude(self, attitude: Attitude) -> None:
        if self._screen.is_copy(attitude) or not self.is_current(attitude):
            return
        ekf, (roll, pitch, heading) = self.ekf, (attitude.roll, attitude.pitch, attitude.heading)
        if any(self.rotation):
            roll, pitch, heading = angles_of(rotation(roll, pitch, heading) @ rotation(*self.rotation).T)
        ekf.state.roll, ekf.state.pitch = roll, -pitch if ekf.is_mirrored else pitch
        is_frozen = self._screen.is_frozen(attitude.t, (attitude.heading,))
        ekf.compass_is_frozen = is_frozen and not ekf.has_gyro
        if is_frozen:
            self.warn(FROZEN_COMPASS)
            return
        if not self.channels:
            self._meet(heading)
        if self._leads:
            ekf.compass_heading = heading
        sigma = noise.stated(attitude.sigma, self.sigma or noise.COMPASS_SIGMA)
        reading = math.pi / 2 - attitude.heading if ekf.is_mirrored else attitude.heading
        self.measure(attitude.t, (reading - ekf.convergence, ekf.convergence), sigma, self.channels[0])

    def _meet(self, heading: float) -> None:
        ekf, (self._offset, self._wander, *self.deviation) = self.ekf, self.open_channel(2).calibrations
        if ekf.compass_heading is None:
            self._leads, ekf.heading_offset = True, self._offset
            ekf.motion_unknowns |= dict(enumerate(self.deviation, motion.DEVIATION))
            ekf.state.known[0, vehicle.HARMONICS :] = harmonics(heading)
        if not ekf.heading_is_referenced:
            angle = wrap(heading - ekf.convergence - ekf.state.x[State.HEADING])
            if ekf.position_is_referenced and ekf.driver and not ekf.measures_motion:  # the fixes alone made the track
                ekf.state.x[State.HEADING] += angle
                speed = abs(ekf.velocity) ** 2
                ekf.inflate(
                    [vehicle.HEADING, vehicle.FORWARD, vehicle.STARBOARD], [_ANY_HEADING**2, speed, speed], ekf.time
                )
            else:
                about = ekf.state.position() if ekf.position_is_referenced else 0j
                ekf.change_frame(FrameChange(angle, about, angle_sigma=_ANY_HEADING), announced=ekf.driver is not None)
            ekf.heading_is_referenced = True

    def suspects(self) -> Suspects:
        deviation = dict.fromkeys(self.deviation, Calibration(_ANY_DEVIATION, "rad"))
        usual = {self._offset: Calibration(ANY_ANGLE, "rad")} if self.ekf.position_is_referenced else {}
        return Suspects(usual, rare=[deviation, {self._wander: _ADRIFT_COMPASS}])

    def in_smoother(self, measurements: Measurements, smoother: Smoother) -> SensorInSmoother:
        """Headings from before the first fix were not yet corrected for the north of its grid."""
        headings, corrected_by = measurements.readings.T
        headings += corrected_by - self.ekf.convergence
        return super().in_smoother(measurements, smoother)

    def finish(self) -> None:
        if self.channels:
            terms = self.state.x[[one.index for one in self.deviation]]
            curve = [np.dot(harmonics(heading), terms) for heading in np.radians(range(0, 360, 5))]
            self.figure("largest_compass_deviation", max(map(abs, curve)))


class GyroStage(_Direct):
    """Measure the turn rate of `constant_velocity` with the attitude's `turn_rate`, and estimate the gyro's bias."""

    sigma: float = param(0.01, "Noise of one reading, rad/s", above=0)
    bias_sigma: float = param(0.02, "Prior error of the bias, rad/s", minimum=0, maximum=1)
    bias_drift: float = param(3e-5, "How far the bias wanders in one second, rad/s", minimum=0, maximum=1)

    reads, _unit = ("turn_rate",), "rad/s"
    fastest_change = noise.FASTEST_TURN
    linearise, reflect = staticmethod(instruments.gyro), staticmethod(instruments.reflect_gyro)
    longest_steady = LONGEST_STEADY_HEADING

    def start(self) -> None:
        super().start()
        self.gyro_bias = Calibration(self.bias_sigma, "rad/s", drift=self.bias_drift)

    @takes_late
    def on_attitude(self, attitude: Attitude) -> None:
        if attitude.turn_rate is None or self._screen.is_copy(attitude) or not self.is_current(attitude):
            return
        if self._screen.is_frozen(attitude.t, (attitude.heading, attitude.turn_rate)):
            return
        self.ekf.has_gyro = True
        rate = -attitude.turn_rate if self.ekf.is_mirrored else attitude.turn_rate
        self.measure(attitude.t, (rate,), self.sigma, self.channels[0] if self.channels else self.open_channel(1))


class DepthStage(_Direct):
    """Measure the depth."""

    reads, _unit = ("depth",), "m"
    fastest_change, noise_scales = noise.FASTEST_DIVE, (0.3, 30.0)
    linearise = staticmethod(instruments.depth)

    @takes_late
    def on_depth(self, depth: Depth) -> None:
        if self._screen.is_copy(depth) or not self.is_current(depth) or self._screen.is_frozen(depth.t, (depth.depth,)):
            return
        ekf, sigma = self.ekf, noise.stated(depth.sigma, self.sigma or noise.DEPTH_SIGMA)
        channel = self.channels[0] if self.channels else self.open_channel(1)
        if ekf.depth_is_measured:
            self.measure(depth.t, (depth.depth,), sigma, channel)
        else:
            ekf.depth_is_measured, self._accepted_at = True, depth.t
            ekf.state.predict([State.DEPTH], [depth.depth], [[0.0]], [_ANY_DEPTH**2])
            channel.update(depth.t, (depth.depth,), sigma, share=1.0)
