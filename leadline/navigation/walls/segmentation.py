"""Picking the echoes that matter out of a beam (Ribas, section 2.2)."""

import numpy as np
from numpy.typing import NDArray

from leadline.navigation.arrays import Floats
from leadline.navigation.jit import kernel

_MEMORY = 400  # beams over which the threshold adapts
_BACKGROUND_QUANTILE = 0.88
_TOP = 0.85  # an echo's range is the middle of what lies above this share of its peak, so a plateau has one too
_LEAST_THRESHOLD = 8.0  # of 255
_LEAST_OF_PEAK, _MOST_OF_PEAK = 0.3, 0.8  # the shares of the usual peak within which the background sets the threshold
_ABOVE_MEDIAN, _NOISE_PEAK = 2.5, 0.9  # in open water that peak is noise: so many medians, up to this share of it
_LEAST_BLANK, _MOST_BLANK = 40, 5  # the ring-down lasts one part in so many of the beam
_SMOOTHING = 125  # the window's half width is one part in so many of the beam
_SPACING, _LEAST_SPACING = 0.04, 3.0  # between two objects: of the beam, and in bins

MIDDLE, NEAR, FAR, STRENGTH = range(4)
"""An echo."""
_BEAMS, _USUAL_PEAK, _MEDIAN = range(3)


@kernel("void(Array(u1, 1, 'A', readonly=True), i8, f8[::1])", allocates=False)
def _smooth(echoes: NDArray[np.uint8], half: int, smooth: Floats) -> None:
    """A triangular window, kept up by its second differences. A short beam ends in silence."""
    n, total, slope, weight, gain = len(smooth), 0, 0, 0, 0
    for i in range(-half, n):
        if half + 2 <= i < min(n, len(echoes)) - half:  # away from the ends, nothing needs checking
            slope += int(echoes[i + half]) - 2 * int(echoes[i - 1]) + int(echoes[i - half - 2])
            total, weight = total + slope, weight + gain
            smooth[i] = total / weight
            continue
        for at, factor in ((i + half, 1), (i - 1, -2), (i - half - 2, 1)):
            if 0 <= at < n:
                slope, gain = slope + factor * (echoes[at] if at < len(echoes) else 0), gain + factor
        total, weight = total + slope, weight + gain
        if i >= 0:
            smooth[i] = total / weight


@kernel("f8(f8[::1], i8, f8[::1], f8[::1], f8[::1])", allocates=False, reorders=True)
def _adapt(smooth: Floats, blank: int, histogram: Floats, profile: Floats, levels: Floats) -> float:
    """Learn from a beam, and give the threshold."""
    levels[_BEAMS] = min(levels[_BEAMS] + 1, _MEMORY)
    rate, peak, total = 1 / levels[_BEAMS], 0.0, 0.0
    for level in range(256):
        histogram[level] *= 1 - rate
        total += histogram[level]
    for i in range(len(smooth)):
        profile[i] += rate * (smooth[i] - profile[i])
    silent = 0  # counted apart: adding to one bin again and again would stall the processor
    for value in smooth[blank:]:
        if value < 1:
            silent += 1
        else:
            histogram[int(value)] += rate
        peak = max(peak, value)
    histogram[0] += rate * silent
    total += rate * (len(smooth) - blank)
    levels[_USUAL_PEAK] += rate * (peak - levels[_USUAL_PEAK])
    below, background, median = 0.0, 0, 0
    while background < 255 and below + histogram[background] < _BACKGROUND_QUANTILE * total:
        below += histogram[background]
        background += 1
        if below < total / 2:
            median = background
    usual, levels[_MEDIAN] = levels[_USUAL_PEAK], median + 0.5
    above_noise = max(min(background + 1.0, _MOST_OF_PEAK * usual), min(_ABOVE_MEDIAN * median, _NOISE_PEAK * usual))
    return max(above_noise, _LEAST_OF_PEAK * usual, _LEAST_THRESHOLD)


@kernel("i8(f8[::1], f8)", allocates=False)
def _ring_down(profile: Floats, threshold: float) -> int:
    """The bins at the start that are loud at every bearing."""
    end = len(profile) // _LEAST_BLANK + 1
    while end < len(profile) // _MOST_BLANK and profile[end] > threshold / 2:
        end += 1
    return end


@kernel("UniTuple(i8, 2)(f8[::1], i8, i8, f8)", allocates=False, inline=True)
def _extent(smooth: Floats, peak: int, blank: int, level: float) -> tuple[int, int]:
    """The first and last bin of the run about a peak that reaches `level`."""
    first = last = peak
    while first > blank and smooth[first - 1] >= level:
        first -= 1
    while last < len(smooth) - 1 and smooth[last + 1] >= level:
        last += 1
    return first, last


@kernel("i8(f8[::1], i8, f8, f8, f8, f8[:,::1])", allocates=False)
def _peaks(smooth: Floats, blank: int, threshold: float, spacing: float, bin_size: float, found: Floats) -> int:
    """Fill the rows of `found` with echoes, the strongest first."""
    count, n = 0, len(smooth)
    while count < len(found):
        best, peak = -1, -1.0
        for i, value in enumerate(smooth[blank:]):
            if value > peak:
                best, peak = blank + i, value
        if peak < threshold:
            break
        first, last = _extent(smooth, best, blank, _TOP * peak)
        near, far = _extent(smooth, best, blank, min(max(threshold, peak / 2), _TOP * peak))
        middle = (first + last + 1) / 2
        keep = first > blank and last < n - 1  # the middle of an echo that is cut off is unknown
        for other in range(count):
            if abs(middle - found[other, MIDDLE]) < spacing or abs(middle - 2 * found[other, MIDDLE]) < spacing / 2:
                keep = False  # the same object, or its second bounce
        low, high = max(min(near, int(middle - spacing)), 0), min(max(far, int(middle + spacing)), n - 1)
        while low > 0 and 0 < smooth[low - 1] <= smooth[low]:  # its flanks are no maxima
            low -= 1
        while high < n - 1 and 0 < smooth[high + 1] <= smooth[high]:
            high += 1
        smooth[low : high + 1] = 0.0
        if keep:
            found[count, MIDDLE], found[count, NEAR] = middle, near
            found[count, FAR], found[count, STRENGTH] = far + 1, peak
            count += 1
    for row in range(count):
        for column in (MIDDLE, NEAR, FAR):
            found[row, column] *= bin_size
    return count


class Segmenter:
    """For one setting of the sonar. Lengths are in bins; None lets the data decide."""

    def __init__(self, threshold: float | None, blank: float | None, spacing: float | None, most: int) -> None:
        self._threshold, self._blank, self._spacing = threshold, blank, spacing
        self._histogram, self._levels, self._profile = np.zeros(256), np.zeros(3), np.zeros(0)
        self._found, self._smooth = np.zeros((most, 4)), np.zeros(0)
        self.threshold = 255.0

    @property
    def bins(self) -> int:
        """The longest beam so far: some sonars leave the silence at the end out."""
        return len(self._profile)

    @property
    def background(self) -> float:
        """The median level."""
        return self._levels.item(_MEDIAN)

    def echoes(self, beam: NDArray[np.uint8], bin_size: float = 1.0) -> Floats:
        """A row for each echo: its middle, near edge and far edge, in the unit of `bin_size`, and its strength."""
        if len(beam) > len(self._profile):
            self._profile, self._smooth = np.pad(self._profile, (0, len(beam) - self.bins)), np.empty(len(beam))
        bins, smooth = len(self._profile), self._smooth
        _smooth(np.asarray(beam, np.uint8), bins // _SMOOTHING, smooth)
        blank = _ring_down(self._profile, self.threshold) if self._blank is None else min(round(self._blank), bins)
        learnt = _adapt(smooth, blank, self._histogram, self._profile, self._levels)
        self.threshold = self._threshold or learnt
        spacing = max(_SPACING * bins, _LEAST_SPACING) if self._spacing is None else self._spacing
        return self._found[: _peaks(smooth, blank, self.threshold, spacing, bin_size, self._found)].copy()
