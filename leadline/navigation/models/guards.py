"""Telling readings that no working sensor gives, from the sensor's own past alone."""

import math
import statistics
from collections.abc import Sequence

from leadline.navigation.models import noise

_LIVELY = 10  # changes, after which a sensor is known to be noisy
_USUAL_TOP_SPEED, _MOST_CHANGE = 4.0, 6.0  # m/s: for a first reading to be believed, and between any two
_LEAST_CHANGE, _CHANGE_SIGMAS = 0.5, 8.0  # m/s and sigmas by which two readings may always differ
_UNDER_WAY, _LEAST_JITTER = 0.3, 1e-3  # m/s
_NOISE_ROWS, _FIRST_ROWS = 100, 5


class SpeedGuard:
    """Refuses a velocity that the vehicle cannot have reached, and sentinels such as -32.768, 9.999 or a sudden zero.

    It also learns how noisy the good ones are.
    """

    def __init__(self) -> None:
        self._last: tuple[float, Sequence[float]] | None = None
        self._rival: Sequence[float] | None = None
        self._change: complex | None = None
        self._accepted = self._changes = self._rows = self._jitters = 0
        self._has_sideslip = False
        self._jitter = 0.0
        self._first: list[float] = []

    def sigma(self, claimed: float | None) -> float:
        """The claim, unless the rows so far are clearly noisier."""
        seen, sigma = math.sqrt(self._jitter), noise.stated(claimed, noise.DVL_SIGMA)
        return seen if seen > 1.5 * sigma and self._rows >= _FIRST_ROWS else sigma

    @property
    def is_forward_only(self) -> bool:
        """Whether the speed is as lively as a measured one, and yet there has never been any sideways."""
        return not self._has_sideslip and self._jitters >= _FIRST_ROWS

    def _learn(self, change: complex) -> None:
        """Second differences, of two components, have twelve times the variance of white noise."""
        if self._change is not None:
            self._rows = min(self._rows + 1, _NOISE_ROWS)
            self._jitters += abs(change - self._change) > _LEAST_JITTER
            square = abs(change - self._change) ** 2 / 12
            if self._rows > _FIRST_ROWS:
                self._jitter += (min(square, 9 * self._jitter + 1e-4) - self._jitter) / self._rows
            else:  # a median, so that a manoeuvre in the first rows does not pass for noise
                self._first.append(square)
                self._jitter = statistics.median(self._first) / math.log(2)
        self._change, self._changes = change, self._changes + bool(change)

    def _is_sentinel(self, velocity: Sequence[float]) -> bool:
        forward, starboard, down = velocity
        if forward != starboard:
            return math.hypot(*velocity) > noise.TOP_SPEED
        was_under_way = self._last is not None and math.hypot(*self._last[1][:2]) > _UNDER_WAY
        return (
            was_under_way and self._changes > 1 if forward == 0 else forward == down or abs(forward) > _USUAL_TOP_SPEED
        )

    def allows(self, t: float, velocity: Sequence[float]) -> bool:
        if self._is_sentinel(velocity):
            return False
        slack = _LEAST_CHANGE + _CHANGE_SIGMAS * math.sqrt(self._jitter)
        if self._last is None:
            fits = math.hypot(*velocity) <= _USUAL_TOP_SPEED
        else:
            reach = min(slack + noise.MOST_ACCELERATION * abs(t - self._last[0]), _MOST_CHANGE)
            fits = math.dist(velocity, self._last[1]) <= reach
        # One wild first value must not be the reference: two that agree outvote it.
        if not fits and not (self._accepted <= 1 and self._rival and math.dist(velocity, self._rival) <= slack):
            self._rival = velocity
            return False
        if self._last and fits:
            self._learn(complex(*velocity[:2]) - complex(*self._last[1][:2]))
        self._has_sideslip |= velocity[1] != 0
        self._last, self._rival, self._accepted = (t, velocity), None, self._accepted + 1
        return True


class FreezeGuard:
    """Notices a sensor that repeats one reading for far longer than it ever did before."""

    _LEAST_REPEATS, _NATURAL = 4, 5.0  # rows; and s up to which a run of them says how the sensor is sampled
    _COARSE = 0.2  # of the changes are by the sensor's resolution, in one that may well repeat itself
    _EPISODE_ROWS, _EPISODE_TIME = 5, 5.0  # s

    def __init__(self, longest_steady: float = math.inf) -> None:
        """A coarse or noiseless sensor counts as frozen after `longest_steady` s."""
        self._longest_steady = longest_steady
        self._reading: Sequence[float] | None = None
        self._since, self._resolution = 0.0, math.inf
        self._repeats = self._usual_repeats = self._changes = self._least_changes = self._refused = self._counted = 0
        self.frozen = 0
        """Rows refused in episodes too long to be chance."""

    def is_frozen(self, t: float, reading: Sequence[float], has_moved: bool | None = None) -> bool:
        """`has_moved` says, where it is known, whether the quantity has changed since this reading first came."""
        if reading != self._reading:
            self._note_change(t, reading)
            return False
        self._repeats += 1
        if has_moved is not None:
            frozen = has_moved
        elif self._changes > _LIVELY and self._least_changes < self._COARSE * self._changes and any(reading):
            frozen = self._repeats > max(self._LEAST_REPEATS, 3 * self._usual_repeats)
        else:
            frozen = self._repeats >= _LIVELY and t - self._since > self._longest_steady
        self._refused += frozen
        is_usual = self._repeats <= 3 * self._usual_repeats
        if frozen and not is_usual and self._refused >= self._EPISODE_ROWS and t - self._since >= self._EPISODE_TIME:
            self.frozen, self._counted = self.frozen + self._repeats - self._counted, self._repeats
        return frozen

    def _note_change(self, t: float, reading: Sequence[float]) -> None:
        if self._reading is not None:
            step = abs(reading[0] - self._reading[0]) or math.inf
            if step < 0.9 * self._resolution:
                self._resolution, self._least_changes = step, 0
            self._least_changes += step < 2.5 * self._resolution
            if self._repeats > self._usual_repeats and t - self._since <= self._NATURAL:
                self._usual_repeats = self._repeats
        self._reading, self._since, self._changes = reading, t, self._changes + 1
        self._repeats = self._refused = self._counted = 0
