"""The smoother as a node, and the filter that follows dead reckoning's steps where there are no raw sensors."""

import dataclasses
import math
from collections.abc import Iterator

from leadline.navigation.models import noise
from leadline.navigation.rows import Rows
from leadline.operators.contract import Operator, Output, Standalone, optional, takes_late
from leadline.operators.ekf.fixes import FixStage
from leadline.operators.ekf.instruments import CompassStage, DepthStage
from leadline.operators.ekf.motion import ConstantVelocity, OdometryMotion
from leadline.operators.ekf.node import Ekf
from leadline.operators.parameters import param
from leadline.streams.estimates import (
    Beacon,
    Calibrated,
    Checked,
    CheckedFix,
    CheckedRange,
    Current,
    Pose,
    SampledResidual,
    SmoothedPoint,
    Step,
)
from leadline.streams.messages import Attitude, Depth, Fix, Message, Odometry, Range
from leadline.streams.sonar import Pile, Sighting, Wall

_POSE = ("t", "north", "east", "depth", "heading", "var_north", "cov_north_east", "var_east", "latitude", "longitude")
_FIGURES_OF_0_1 = {"range_bias": ("range_offset", 0.0), "surface_offset": ("surface_within_echo", 0.5)}


def as_sensors(step: Step) -> Iterator[Odometry | Attitude]:
    """A step as what a filter's stages take. A compass's turn is left loose, since the heading comes as well."""
    if step.compass:
        loose = noise.COMPASS_SIGMA + abs(step.turn)
        yield Odometry(step.t, step.forward, step.starboard, step.turn, step.sigma, loose)
        yield Attitude(step.t, step.heading)
    else:
        yield Odometry(step.t, step.forward, step.starboard, step.turn, step.sigma, step.sigma_turn)


class Smoother(Operator):
    """The best track and map given the whole log, from every measurement that a filter took. Wire its `pose` alone.

    The filter's own models are solved again by robust sparse least squares, with the sensors' calibration and how
    noisy each really is. The other inputs serve older graph files: with poses that come from no `ekf`, it smooths
    `step` with `fix`, and otherwise repeats the poses.
    """

    beacon_depth: float | None = param(None, "Not used: the filter's holds", minimum=-1e4, maximum=1e5)
    speed_scale_sigma: float = param(
        noise.SPEED_SCALE_SIGMA, "For `step` alone: prior error of its scale", above=0, maximum=0.5
    )

    is_linked: bool = dataclasses.field(default=False, metadata={"structural": True})

    track = Output(SmoothedPoint, "At the end, one for each of the filter's poses, from the log's start to its end")
    beacons = Output(Beacon, "At the end, the beacons that the filter holds")
    ranges = Output(CheckedRange, "At the end, the verdict on each range")
    walls = Output(Wall, "At the end")
    piles = Output(Pile, "At the end, the sonar's point features")
    residuals = Output(Checked, "At the end, the verdict on each measurement of every other aid")
    samples = Output(SampledResidual, "At the end, up to 2,000 residuals of each motion sensor, and of the sonar")
    fixes = Output(CheckedFix, "At the end, the verdict on each fix")
    current = Output(Current, "At the end, where a sensor gave the speed through the water")

    def start(self) -> None:
        self._poses, self._has_track = Rows(_POSE), False
        self._along_steps: Standalone | None = None

    def on_pose(self, pose: Pose) -> None:
        """The filter's"""
        degrees = (
            (math.nan, math.nan) if pose.latitude is None or pose.longitude is None else (pose.latitude, pose.longitude)
        )
        self._poses.add(
            (
                pose.t,
                pose.north,
                pose.east,
                pose.depth,
                pose.heading,
                pose.var_north,
                pose.cov_north_east,
                pose.var_east,
                *degrees,
            )
        )

    @optional
    def on_smoothing(self, message: Message) -> None:
        """The filter's `smoothing`. It is wired by itself"""
        if isinstance(message, SmoothedPoint):
            self._has_track = True
            self.track.emit(message)
        elif isinstance(message, CheckedRange):
            self.count("rejected", message.verdict == "outlier")
            self.ranges.emit(message)
        elif isinstance(message, Calibrated):
            name, offset = _FIGURES_OF_0_1.get(message.name, (message.name, 0.0))
            self.figure(name, message.value + offset)
        elif isinstance(message, SampledResidual):
            self.samples.emit(message)
        elif isinstance(message, Checked):
            self.residuals.emit(message)
        elif isinstance(message, CheckedFix):
            self.fixes.emit(message)
        elif isinstance(message, Current):
            self.current.emit(message)
        elif isinstance(message, Beacon):
            self.beacons.emit(message)
        elif isinstance(message, Wall):
            self.walls.emit(message)
        elif isinstance(message, Pile):
            self.piles.emit(message)

    def _filter(self) -> Standalone:
        if self._along_steps is None:
            stages = OdometryMotion(slip=0.0), ConstantVelocity(), CompassStage(), DepthStage(), FixStage()
            named = dict(zip(("step", "coast", "compass", "depth", "fix"), stages, strict=True))
            ekf = Ekf(speed_scale_sigma=self.speed_scale_sigma, stages=named)
            self._along_steps = Standalone(ekf, {"smoothing": self.on_smoothing}, ledger=self._ledger)
        return self._along_steps

    @optional
    def on_step(self, step: Step) -> None:
        if not self.is_linked:
            for message in (*as_sensors(step), Depth(step.t, step.depth)):
                self._filter().send(message)

    @optional
    @takes_late
    def on_fix(self, fix: Fix) -> None:
        if not self.is_linked:
            self._filter().send(fix)

    @optional
    @takes_late
    def on_range(self, message: Range) -> None: ...

    @optional
    def on_verdicts(self, checked: CheckedRange) -> None: ...

    @optional
    def on_placed(self, beacon: Beacon) -> None: ...

    @optional
    def on_beacons(self, beacon: Beacon) -> None: ...

    @optional
    def on_sightings(self, sighting: Sighting) -> None: ...

    @optional
    def on_walls(self, wall: Wall) -> None: ...

    def finish(self) -> None:
        if self._along_steps:
            self._along_steps.operator.finish()
        for row in [] if self._has_track else self._poses.table().tolist():
            fields = {name: value for name, value in zip(_POSE, row, strict=True) if not math.isnan(value)}
            self.track.emit(SmoothedPoint(**fields))
