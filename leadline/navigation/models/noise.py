"""What is assumed of sensors where they state nothing, and of the errors that no sensor states.

Dead reckoning, the filter and the smoother all read these, so that they agree.
"""

import math

DVL_SIGMA = 0.03  # m/s
COMPASS_SIGMA = 0.02  # rad
DEPTH_SIGMA = 0.1  # m
FIX_SIGMA = 3.0  # m
FIX_WANDER, FIX_WANDER_TIME = 1.0, 120.0  # sigmas of a fix; s
USBL_SIGMA, USBL_ANGLE_SIGMA, USBL_WANDER_TIME = 1.0, 0.01, 30.0  # m, rad, s
CURRENT_SIGMA, CURRENT_TIME = 0.3, 7200.0  # m/s, and its correlation time in s
ACCELERATION = 0.05  # m/s of velocity random walk in one second
MOST_ACCELERATION, FASTEST_TURN, FASTEST_DIVE = 1.0, 1.5, 3.0  # m/s^2, rad/s, m/s

DVL_YAW_SIGMA = 0.005  # rad
SPEED_SCALE_SIGMA = 0.005  # where the motion sensor gives a map its scale
DVL_SCALE_SIGMA = 0.012  # against the earth, since a DVL must be told the speed of sound
TURN_SCALE_SIGMA = 0.02
TURN_DRIFT_SIGMA = 0.3  # the steady part of the turn error, as a share of the stated error of each row
RANGE_SCALE_SIGMA, SOUND_SPEED_SIGMA = 0.05, 0.01  # radios and cameras err more than the speed of sound does
BEACON_OFFSET = 0.7  # sigmas of a range, for what one beacon adds to all of its own
ONE_WAY_OFFSET, ONE_WAY_DRIFT = 15.0, 0.0075  # m and m/s, from a clock that is 10 ms off and 5 ppm fast
COMPASS_OFFSET_SIGMA = 0.03  # rad
DEVIATION_SIGMAS = (0.03, 0.03, 0.015, 0.015)  # rad, for the terms of `harmonics`
COMPASS_WANDER_SIGMA, COMPASS_WANDER_TIME = 0.004, 300.0  # rad that the deviation curve leaves; s
SONAR_YAW_SIGMA = 0.04  # rad between the sonar's bow and the DVL's
SLIP = 0.02  # error of an odometry row, as a share of its motion

DEPTH_SILENCE = 10.0  # s after which the DVL carries the depth on
LONGEST_COAST = 600.0  # s; a longer silence is a jump of the clock or a pause, not travel
JUMP_SIGMA = 75.0  # m that the vehicle may have moved in such a silence all the same
TOP_SPEED = 25.0  # m/s
_LEAST = 1e-6  # a stated sigma of zero would make covariances singular


def stated(sigma: float | None, otherwise: float) -> float:
    return max(sigma, _LEAST) if sigma else otherwise


def range_sigma(sigma: float | None, typical_range: float) -> float:
    """Where none is stated, this guess runs from 7 cm in a room to 1.3 m in an LBL field."""
    return stated(sigma, 0.06 * math.sqrt(typical_range))


class OdometryNoise:
    """The errors of successive odometry rows."""

    def __init__(self, slip: float = SLIP) -> None:
        self._slip = slip
        self.last: float | None = None
        self._rows = 0
        self._seconds = self._turn_sigmas = self._distance = 0.0

    @property
    def interval(self) -> float:
        """The usual time between rows."""
        return self._seconds / self._rows if self._rows else 0.0

    @property
    def speed(self) -> float:
        return self._distance / self._seconds if self._seconds else 0.0

    @property
    def patience(self) -> float:
        """How long a silence may last before the sensor counts as dead. The rate of the first rows is a guess."""
        return max(20 * self.interval, 5.0 if self._rows >= 5 else 60.0)

    def row(
        self, t: float, distance: float, turn: float, sigma: float | None, sigma_turn: float | None
    ) -> tuple[float, float, float]:
        """The row's sigma, its sigma of turn, and the turn that a bias of one stated sigma a row would add."""
        dt = 0.0 if self.last is None else max(t - self.last, 0.0)
        self.last = t
        sigma = stated(sigma, 0.03 * distance + 1e-4)
        sigma_turn = stated(sigma_turn, 0.005 * math.sqrt(min(dt, 1.0)) + 1e-4)
        if self._rows >= 5:
            dt = min(dt, 20 * self.interval)  # a pause or a jump of the clock says nothing of the rate
        if dt:
            self._rows += 1
            self._seconds += dt
            self._distance += distance
            self._turn_sigmas += sigma_turn
        drift = dt * self._turn_sigmas / self._seconds if dt else 0.0
        return math.hypot(sigma, self._slip * distance), math.hypot(sigma_turn, self._slip * turn), drift


def travel_time(silence: float) -> float:
    """For how long the vehicle is taken to have gone on."""
    return silence if silence <= LONGEST_COAST else 0.0
