"""What a quantity was a little while ago, for measurements that come late."""

from bisect import bisect_right
from typing import Generic, TypeVar

_KEPT = 40.0  # s
_MOST, _AT_A_TIME = 50_000, 512  # values

Value = TypeVar("Value")


class Recent(Generic[Value]):
    def __init__(self) -> None:
        self._times: list[float] = []
        self._values: list[Value] = []

    def __bool__(self) -> bool:
        return bool(self._times)

    def add(self, t: float, value: Value) -> None:
        times = self._times
        if times and t < times[-1]:
            self._values.insert(place := bisect_right(times, t), value)
            times.insert(place, t)
        else:
            self._values.append(value)
            times.append(t)
        if len(times) % _AT_A_TIME == 0:
            stale = max(bisect_right(times, times[-1] - _KEPT) - 1, len(times) - _MOST, 0)
            del times[:stale], self._values[:stale]

    def at(self, t: float) -> Value:
        """The last value by then, or else the first."""
        return self._values[max(bisect_right(self._times, t) - 1, 0)]

    def around(self, t: float) -> tuple[Value, Value, float]:
        """The values on either side of a time, and how far it lies from the first to the second."""
        after = bisect_right(self._times, t)
        a, b = max(after - 1, 0), min(after, len(self._times) - 1)
        span = self._times[b] - self._times[a]
        return self._values[a], self._values[b], (t - self._times[a]) / span if span else 0.0


def place_at(places: Recent[complex], t: float) -> complex:
    a, b, share = places.around(t)
    return a + share * (b - a)
