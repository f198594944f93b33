"""Picking the echoes that matter out of a beam (Ribas, section 2.2)."""

import numpy as np
from numpy.typing import NDArray

from leadline.navigation.arrays import Floats
from leadline.navigation.jit import kernel

_MEMORY = 400  # beams over which the threshold adapts
_BACKGROUND_QUANTILE = 0.88
_TOP = 0.85  # an echo's range is the middle of what lies above this share of its peak, so a plateau has one too


@kernel("void(Array(u1, 1, 'A', readonly=True), i8, f8[::1])", allocates=False)
def _smooth(echoes: NDArray[np.uint8], half: int, smooth: Floats) -> None:
    """A triangular window, kept up by its second differences. A short beam ends in silence."""
    n, total, slope, weight, gain = len(smooth), 0, 0, 0, 0
    for i in range(-half, n):
        for at, factor in ((i + half, 1), (i - 1, -2), (i - half - 2, 1)):
            if 0 <= at < n:
                slope, gain = slope + factor * (echoes[at] if at < len(echoes) else 0), gain + factor
        total, weight = total + slope, weight + gain
        if i >= 0:
            smooth[i] = total / weight


@kernel("f8(f8[::1], i8, f8[::1], f8[::1], f8[::1])", allocates=False)
def _adapt(smooth: Floats, blank: int, histogram: Floats, profile: Floats, levels: Floats) -> float:
    """Learn from a beam, and give the threshold. `levels` holds the number of beams and their usual peak."""
    levels[0] = min(levels[0] + 1, _MEMORY)
    rate, peak, total = 1 / levels[0], 0.0, 0.0
    for level in range(256):
        histogram[level] *= 1 - rate
        total += histogram[level]
    for i in range(len(smooth)):
        profile[i] += rate * (smooth[i] - profile[i])
        if i >= blank:
            histogram[int(smooth[i])] += rate
            total += rate
            peak = max(peak, smooth[i])
    levels[1] += rate * (peak - levels[1])
    below, background, median = 0.0, 0, 0
    while background < 255 and below + histogram[background] < _BACKGROUND_QUANTILE * total:
        below += histogram[background]
        background += 1
        if below < total / 2:
            median = background
    # In open water the usual peak is itself noise, so the threshold also keeps well above the median.
    return max(min(background + 1.0, 0.8 * levels[1]), 0.3 * levels[1], min(2.5 * median, 0.9 * levels[1]), 8.0)


@kernel("i8(f8[::1], f8)", allocates=False)
def _ring_down(profile: Floats, threshold: float) -> int:
    """The bins at the start that are loud at every bearing."""
    end = len(profile) // 40 + 1
    while end < len(profile) // 5 and profile[end] > threshold / 2:
        end += 1
    return end


@kernel("i8(f8[::1], i8, f8, f8, f8, f8[:,::1])", allocates=False)
def _peaks(smooth: Floats, blank: int, threshold: float, spacing: float, bin_size: float, found: Floats) -> int:
    """Fill the rows of `found` with range, near edge, far edge and strength; strongest first."""
    count, n = 0, len(smooth)
    while count < len(found):
        best = -1
        for i in range(blank, n):
            if smooth[i] >= threshold and (best < 0 or smooth[i] > smooth[best]):
                best = i
        if best < 0:
            break
        peak = smooth[best]
        near = far = first = last = best
        while first > blank and smooth[first - 1] >= _TOP * peak:
            first -= 1
        while last < n - 1 and smooth[last + 1] >= _TOP * peak:
            last += 1
        while near > blank and smooth[near - 1] >= min(max(threshold, peak / 2), _TOP * peak):
            near -= 1
        while far < n - 1 and smooth[far + 1] >= min(max(threshold, peak / 2), _TOP * peak):
            far += 1
        middle = (first + last + 1) / 2
        keep = first > blank and last < n - 1  # the middle of an echo that is cut off is unknown
        for other in range(count):
            if abs(middle - found[other, 0]) < spacing or abs(middle - 2 * found[other, 0]) < spacing / 2:
                keep = False  # the same object, or its second bounce
        low, high = max(min(near, int(middle - spacing)), 0), min(max(far, int(middle + spacing)), n - 1)
        while low > 0 and 0 < smooth[low - 1] <= smooth[low]:  # its flanks are no maxima
            low -= 1
        while high < n - 1 and 0 < smooth[high + 1] <= smooth[high]:
            high += 1
        for i in range(low, high + 1):
            smooth[i] = 0.0
        if keep:
            found[count, 0], found[count, 1], found[count, 2], found[count, 3] = middle, near, far + 1, peak
            count += 1
    for row in range(count):
        for column in range(3):
            found[row, column] *= bin_size
    return count


class Segmenter:
    """For one setting of the sonar. Lengths are in bins; None lets the data decide."""

    def __init__(self, threshold: float | None, blank: float | None, spacing: float | None, most: int) -> None:
        self._threshold, self._blank, self._spacing = threshold, blank, spacing
        self._histogram, self._levels, self._profile = np.zeros(256), np.zeros(2), np.zeros(0)
        self._found, self._smooth = np.zeros((most, 4)), np.zeros(0)
        self.threshold = 255.0

    @property
    def bins(self) -> int:
        """The longest beam so far: some sonars leave the silence at the end out."""
        return len(self._profile)

    def echoes(self, beam: NDArray[np.uint8], bin_size: float = 1.0) -> Floats:
        """A row for each echo: its middle, near edge and far edge, in the unit of `bin_size`, and its strength."""
        if len(beam) > len(self._profile):
            self._profile, self._smooth = np.pad(self._profile, (0, len(beam) - self.bins)), np.empty(len(beam))
        bins, smooth = len(self._profile), self._smooth
        _smooth(np.asarray(beam, np.uint8), bins // 125, smooth)
        blank = _ring_down(self._profile, self.threshold) if self._blank is None else min(round(self._blank), bins)
        learnt = _adapt(smooth, blank, self._histogram, self._profile, self._levels)
        self.threshold = self._threshold or learnt
        spacing = max(0.04 * bins, 3.0) if self._spacing is None else self._spacing
        return self._found[: _peaks(smooth, blank, self.threshold, spacing, bin_size, self._found)].copy()
