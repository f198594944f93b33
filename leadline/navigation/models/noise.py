"""What is assumed of sensors where they state nothing, and of the errors that no sensor states.

Dead reckoning, the filter and the smoother all read these, so that they agree.
"""

import math
import statistics

DVL_SIGMA = 0.03  # m/s
COMPASS_SIGMA = 0.02  # rad
DEPTH_SIGMA = 0.1  # m
FIX_SIGMA = 3.0  # m
FIX_WANDER = 0.7  # sigmas of a fix
CURRENT_SIGMA, CURRENT_TIME = 0.3, 7200.0  # m/s, and its correlation time in s
ACCELERATION = 0.05  # m/s of velocity random walk in one second
MOST_ACCELERATION, FASTEST_TURN, FASTEST_DIVE = 1.0, 1.5, 3.0  # m/s^2, rad/s, m/s

DVL_YAW_SIGMA = 0.005  # rad
SPEED_SCALE_SIGMA = 0.005
TURN_SCALE_SIGMA = 0.02
TURN_DRIFT_SIGMA = 0.3  # the steady part of the turn error, as a share of the stated error of each row
RANGE_SCALE_SIGMA, SOUND_SPEED_SIGMA = 0.05, 0.01  # radios and cameras err more than the speed of sound does
COMPASS_OFFSET_SIGMA = 0.03  # rad
DEVIATION_SIGMAS = (0.03, 0.03, 0.015, 0.015)  # rad, for the terms of `harmonics`
COMPASS_WANDER_SIGMA, COMPASS_WANDER_TIME = 0.004, 300.0  # rad that the deviation curve leaves; s
SONAR_YAW_SIGMA = 0.04  # rad between the sonar's bow and the DVL's
SLIP = 0.02  # error of an odometry row, as a share of its motion

DEPTH_SILENCE = 10.0  # s after which the DVL carries the depth on
LONGEST_COAST = 600.0  # s; a longer silence is a jump of the clock or a pause, not travel
JUMP_SIGMA = 75.0  # m that the vehicle may have moved in such a silence all the same
_TOP_SPEED = 25.0  # m/s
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


class SpeedGuard:
    """Refuses a velocity that no vehicle could have reached since the last good one, such as a DVL's -32.768.

    It also learns how noisy the good ones are.
    """

    def __init__(self) -> None:
        self._last: tuple[float, tuple[float, float, float]] | None = None
        self._change: complex | None = None
        self._rows, self._jitter = 0, 0.0
        self._first: list[float] = []

    def sigma(self, claimed: float | None) -> float:
        """The claim, unless the rows so far are clearly noisier."""
        seen, sigma = math.sqrt(self._jitter), stated(claimed, DVL_SIGMA)
        return seen if seen > 1.5 * sigma and self._rows >= 5 else sigma

    def _learn(self, change: complex) -> None:
        """Second differences, of two components, have twelve times the variance of white noise."""
        if self._change is not None:
            self._rows = min(self._rows + 1, 100)
            square = abs(change - self._change) ** 2 / 12
            if self._rows > 5:
                self._jitter += (min(square, 9 * self._jitter + 1e-4) - self._jitter) / self._rows
            else:  # a median, so that a manoeuvre in the first rows does not pass for noise
                self._first.append(square)
                self._jitter = statistics.median(self._first) / math.log(2)
        self._change = change

    def allows(self, t: float, velocity: tuple[float, float, float]) -> bool:
        if math.hypot(*velocity) > _TOP_SPEED:
            return False
        if self._last and math.dist(velocity, self._last[1]) > 2.0 + 0.5 * (t - self._last[0]):
            return False
        if self._last:
            self._learn(complex(*velocity[:2]) - complex(*self._last[1][:2]))
        self._last = t, velocity
        return True


class FreezeGuard:
    """Notices a sensor that repeats one reading for far longer than it ever did before."""

    def __init__(self) -> None:
        self._reading: object = None
        self._since, self._repeats, self._changes, self._patience = 0.0, 0, 0, 10.0

    def is_frozen(self, t: float, reading: object) -> bool:
        if reading != self._reading:
            if self._repeats:  # a coarse sensor on a steady vehicle repeats itself too
                self._patience = min(max(self._patience, 10 * (t - self._since)), 120.0)
            self._reading, self._since, self._repeats, self._changes = reading, t, 0, self._changes + 1
            return False
        self._repeats += 1
        return self._repeats >= 10 and t - self._since > (self._patience if self._changes > 10 else 120.0)


def travel_time(silence: float) -> float:
    """For how long the vehicle is taken to have gone on."""
    return silence if silence <= LONGEST_COAST else 0.0
