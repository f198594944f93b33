"""Dead reckoning as a node."""

import math

from leadline.navigation.dead_reckoning import Increment, Reckoner
from leadline.navigation.geometry import wrap
from leadline.operators.contract import Operator, Output, optional, takes_late
from leadline.operators.parameters import param
from leadline.operators.screening import FROZEN_COMPASS, LONGEST_STEADY_HEADING, Screen
from leadline.streams.estimates import Pose, Step
from leadline.streams.messages import Attitude, Depth, Dvl, Odometry

_LONG_OUTAGE = 30.0  # s
_MOVED = 5.0  # sigmas


class DeadReckoning(Operator):
    """Integrate odometry, or DVL velocities with attitude and depth, from (0, 0).

    Odometry drives while it speaks, and the DVL otherwise. Without a bottom lock the last velocity is held.
    """

    is_needed: bool = param(True, "Whether to warn if no motion sensor speaks")

    pose = Output(Pose, "One for each motion message")
    step = Output(Step, "The same as increments, for the smoother")

    def start(self) -> None:
        self._reckoner = Reckoner()
        self._dvl, self._odometry = Screen(self, "dvl"), Screen(self, "odometry")
        self._compass = Screen(self, "attitude", LONGEST_STEADY_HEADING)
        self._last_row: float | None = None
        self._began, self._noise_alone, self._has_moved = math.inf, 0.0, False
        self._time, self._turn_rate = -math.inf, 0.0
        self._newest: dict[str, float] = {}
        self._has_attitude = self._needs_attitude = False

    @optional
    @takes_late
    def on_odometry(self, row: Odometry) -> None:
        if self._in_order(row.t) and self._odometry.allows_odometry(row, self._last_row):
            self._last_row = row.t
            motion = complex(row.forward, row.starboard)
            self._emit(row.t, self._reckoner.odometry(row.t, motion, wrap(row.turn), row.sigma, row.sigma_turn))

    @optional
    @takes_late
    def on_attitude(self, attitude: Attitude) -> None:
        self._has_attitude = True
        self._turn_rate = attitude.turn_rate or 0.0
        if abs(attitude.heading) > 4 * math.pi:
            self.warn("headings exceed two turns: Leadline takes radians, so convert them if they are degrees")
        if self._compass.is_copy(attitude):
            return
        if self._compass.is_frozen(attitude.t, (attitude.heading,)):
            self.warn(FROZEN_COMPASS)
        elif (t := self._present("attitude", attitude.t)) is not None:
            heading = attitude.heading
            self._emit(t, self._reckoner.attitude(t, attitude.roll, attitude.pitch, heading, attitude.sigma))

    @optional
    @takes_late
    def on_depth(self, depth: Depth) -> None:
        if depth.depth < -3:
            self.warn("depths lie above the surface: depth is positive downwards")
        self._reckoner.set_depth(depth.t, depth.depth)

    @optional
    @takes_late
    def on_dvl(self, dvl: Dvl) -> None:
        if (t := self._present("dvl", dvl.t)) is not None and not self._dvl.is_copy(dvl):
            velocity = (dvl.forward, dvl.starboard, dvl.down) if self._dvl.allows(dvl) else None
            sigma = self._dvl.speeds[dvl.reference].sigma(dvl.sigma)
            increment = self._reckoner.dvl(t, velocity, sigma, dvl.reference == "bottom")
            self._has_moved |= dvl.reference == "water" and bool(dvl.forward)  # its noise holds the unknown current
            self._needs_attitude |= increment is not None
            self._emit(t, increment)

    def finish(self) -> None:
        if self._time == -math.inf and self.is_needed:
            self.warn("there was neither odometry nor DVL, so the vehicle's motion is unknown but for its aids")
        elif self._needs_attitude and not self._has_attitude:
            self.warn("there was DVL but no attitude, so the track stays at heading 0")

        if not self._has_moved and self._time - self._began > _LONG_OUTAGE:
            self.warn("the vehicle never moved by more than its sensors' noise, and most aids need travel")

    def _present(self, port: str, t: float) -> float | None:
        """The time for which a reading is to hold. One that is late is still its sensor's best word on the present."""
        if t < self._newest.get(port, -math.inf):
            self.count("late")
            return None
        self._newest[port] = t
        return max(self._time, *self._newest.values())

    def _in_order(self, t: float) -> bool:
        if t < self._time:
            self.count("late")
        return t >= self._time

    def _emit(self, t: float, increment: Increment | None) -> None:
        if increment is None:
            return
        self._time, now = t, self._reckoner
        if now.blind_for(t) > _LONG_OUTAGE:
            self.warn(f"the DVL gave no velocity for over {_LONG_OUTAGE:.0f} s; the last one was held")
        if not self._has_moved:
            self._began, self._noise_alone = min(self._began, t), self._noise_alone + increment.sigma**2
            self._has_moved = abs(now.position) > _MOVED * math.sqrt(self._noise_alone) or (
                increment.sigma < abs(increment.motion) / _MOVED
            )
        nn, ne, ee, var_heading = now.covariance()
        heading = now.heading % math.tau
        self.pose.emit(
            Pose(t, now.position.real, now.position.imag, now.depth, heading, nn, ne, ee, False, var_heading)
        )
        motion, turn, sigma, sigma_turn, drift, compass = increment
        self.step.emit(
            Step(
                t,
                motion.real,
                motion.imag,
                turn,
                sigma,
                sigma_turn,
                drift,
                heading,
                now.depth,
                compass,
                self._turn_rate,
            )
        )
