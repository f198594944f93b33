"""The two-pass data sketch (Newman and Leonard, section III-A), for one beacon's ranges as they come."""

import math
from collections import deque
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from leadline.navigation.arrays import Floats
from leadline.navigation.jit import kernel

Item = TypeVar("Item")
_BEND = 0.15  # the share of the range's change by which it may leave a straight line


@kernel("i8(f8[::1], f8[::1], f8, f8)", allocates=False)
def support(times: Floats, changes: Floats, tolerance: float, max_speed: float) -> int:
    """The most samples on one line through the origin. The paper's median assumes that the range stands still."""
    most = 0
    for j in range(len(times)):
        slope = min(max(changes[j] / times[j], -max_speed), max_speed) if times[j] else 0.0
        count = 0
        for k in range(len(times)):
            count += abs(changes[k] - slope * times[k]) <= tolerance + _BEND * abs(slope * times[k])
        most = max(most, count)
    return most


class Sample(NamedTuple):
    t: float
    range: float
    sigma: float


class Sketcher(Generic[Item]):
    def __init__(self, window: int, sigmas: float, max_speed: float, max_wait: float) -> None:
        self._half, self._sigmas, self._max_speed, self._max_wait = window // 2, sigmas, max_speed, max_wait
        self._before: deque[Sample] = deque(maxlen=window - 1)
        self._fresh: deque[tuple[Sample, Item]] = deque()
        self._unsupported: deque[tuple[Sample, Item]] = deque()
        self._last: Sample | None = None

    def add(self, sample: Sample, item: Item) -> None:
        self._fresh.append((sample, item))

    @property
    def due(self) -> float:
        """When the oldest range must be judged."""
        return queue[0][0].t + self._max_wait if (queue := self._unsupported or self._fresh) else math.inf

    def judge(self, now: float) -> list[tuple[Item, bool]]:
        """The verdicts that can be given by now, in order."""
        verdicts: list[tuple[Item, bool]] = []
        fresh, unsupported = self._fresh, self._unsupported
        while fresh:
            needed = max(self._half, 2 * self._half - len(self._before))
            if len(fresh) <= needed and now < fresh[0][0].t + self._max_wait:
                break
            sample, item = fresh.popleft()
            around = [*self._before, *(one for one, _ in fresh)][-2 * self._half :]
            self._before.append(sample)
            if self._is_supported(sample, around):
                verdicts += [(held, self._lies_between(one, sample)) for one, held in unsupported]
                verdicts.append((item, True))
                unsupported.clear()
                self._last = sample
            else:
                unsupported.append((sample, item))
        while unsupported and (now >= unsupported[0][0].t + self._max_wait or len(unsupported) > 20 * self._half):
            verdicts.append((unsupported.popleft()[1], False))
        return verdicts

    def _is_supported(self, sample: Sample, around: list[Sample]) -> bool:
        if len(around) < 3:
            return False
        times, changes, _ = (np.array(around) - sample).T.copy()
        tolerance = self._sigmas * sample.sigma
        # Where the ranges dwarf their noise, false ones seldom line up by chance, and fewer neighbours will do.
        needed = len(around) * (0.35 if tolerance < 0.02 * sample.range else 0.5)
        return support(times, changes, tolerance, self._max_speed) >= max(needed, 3)

    def _lies_between(self, sample: Sample, after: Sample) -> bool:
        if (before := self._last) is None or after.t <= before.t:
            return False
        change = (after.range - before.range) * (sample.t - before.t) / (after.t - before.t)
        slack = _BEND * min(abs(change), abs(after.range - before.range - change))
        return abs(sample.range - before.range - change) <= self._sigmas * sample.sigma + 2 * slack
