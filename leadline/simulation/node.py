"""The simulator as a node."""

from collections import deque

from leadline.errors import suggest
from leadline.operators.contract import Operator, Output, optional
from leadline.operators.parameters import param
from leadline.operators.terrain.common import MapUser
from leadline.simulation.scenarios import SCENARIOS, straight_across
from leadline.streams.estimates import Beacon, HeadingCommand, Pose, TrackPoint
from leadline.streams.messages import (
    Attitude,
    BeaconFix,
    Depth,
    Dvl,
    Fix,
    Message,
    Multibeam,
    Odometry,
    Range,
    Sonar,
    Tof,
)
from leadline.streams.sonar import Wall

MAX_DURATION = 7 * 86400.0


class Simulator(MapUser, Operator):
    """A simulated dive that starts at t = 0 and runs up to the time of each `clock` message.

    Given a `map`, it flies straight across that with a multibeam, whatever the scenario.
    """

    scenario: str = param("lbl", f"One of {', '.join(SCENARIOS)}")
    false_ranges: float = param(0.3, "The share of ranges that are noise", minimum=0, maximum=1)
    delays: dict[str, float] | None = param(None, "By how many seconds some outputs come late", minimum=0, maximum=3600)

    odometry = Output(Odometry)
    attitude = Output(Attitude)
    depth = Output(Depth)
    dvl = Output(Dvl)
    range = Output(Range)
    tof = Output(Tof)
    sonar = Output(Sonar)
    fix = Output(Fix)
    usbl = Output(Fix)
    beacon_fix = Output(BeaconFix)
    pose_a = Output(Pose, "Of a fleet's first vehicle, by its own dead reckoning")
    pose_b = Output(Pose)
    multibeam = Output(Multibeam)
    truth = Output(TrackPoint, "The true track")
    beacons = Output(Beacon, "The true beacons")
    walls = Output(Wall, "The true walls")

    def check(self) -> None:
        super().check()
        if unknown := set(self.delays or ()) - set(self._outputs()):
            raise ValueError(f"there is no output '{min(unknown)}' to delay: {suggest(min(unknown), self._outputs())}")
        if self.scenario not in SCENARIOS:
            raise ValueError(f"unknown scenario '{self.scenario}': {suggest(self.scenario, SCENARIOS)}")

    def start(self) -> None:
        self._held: dict[str, deque[Message]] = {topic: deque() for topic in self.delays or ()}
        if self.map is None:
            self._dive = SCENARIOS[self.scenario](self.random, self.false_ranges)
        else:
            self._dive = straight_across(self.random, self._open_map(), MAX_DURATION)

    def on_clock(self, message: Message) -> None:
        """Tick as fast as the fastest sensor, so that nodes downstream see the topics in time order"""
        if message.t > MAX_DURATION:
            raise ValueError(f"a dive starts at t=0 and lasts {MAX_DURATION:.0f} s at most: start the clock at 0")
        for topic, simulated in self._dive.until(message.t):
            if topic in self._held:
                self._held[topic].append(simulated)
            else:
                getattr(self, topic).emit(simulated)
        for topic, delay in (self.delays or {}).items():
            while self._held[topic] and self._held[topic][0].t + delay <= message.t:
                getattr(self, topic).emit(self._held[topic].popleft())

    @optional
    def on_command(self, command: HeadingCommand) -> None:
        """Steers the vehicle; wire it as feedback"""
        self._dive.vehicle.commanded = command.heading if command.active else None
