"""The smoother's starting point, made from the filter's track."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from leadline.navigation.arrays import Floats, Indices, Mask, Points
from leadline.navigation.smoothing import Steps, Track

_UNNOTICED = 20.0  # s for which the filter may have been lost without knowing


class Filtered(NamedTuple):
    t: Floats
    positions: Points
    headings: Floats
    converged: Mask
    frame: Floats
    recoveries: Floats


def starting_track(
    steps: Steps, filtered: Filtered, landmarks: Sequence[tuple[float, complex]], speed_scale_sigma: float
) -> tuple[Track, list[complex]]:
    """The filter's poses at the steps' times, and landmarks that it placed at given times, all in its last frame."""
    rows = (np.searchsorted(filtered.t, steps.t, "right") - 1).clip(0)
    positions = filtered.positions[rows]
    turns = (np.diff(filtered.headings[rows]) - steps.turn[1:] + math.pi) % math.tau - math.pi + steps.turn[1:]
    headings = filtered.headings[rows[0]] + np.append(0.0, np.cumsum(turns))
    placed_at = np.array([t for t, _ in landmarks])
    places = np.array([place for _, place in landmarks], np.complex128)
    for row in np.flatnonzero(np.diff(filtered.frame[rows])) + 1:
        angle = headings[row] - steps.turn[row] - headings[row - 1]
        headings[:row] += angle
        origin, target = positions[row - 1], positions[row] - steps.motion[row] * np.exp(1j * headings[row - 1])
        positions[:row] = target + np.exp(1j * angle) * (positions[:row] - origin)
        earlier = placed_at < steps.t[row]
        places[earlier] = target + np.exp(1j * angle) * (places[earlier] - origin)
    found = np.flatnonzero(np.diff(filtered.recoveries[rows])) + 1
    return Track(
        _loosened(steps, positions, headings, filtered.converged[rows], found), positions, headings, speed_scale_sigma
    ), places.tolist()


def _loosened(steps: Steps, positions: Points, headings: Floats, converged: Mask, found: Indices) -> Steps:
    """Where the filter lost the vehicle and found it elsewhere, dead reckoning failed shortly before."""
    jumps = abs(np.diff(positions) - steps.motion[1:] * np.exp(1j * headings[:-1]))
    sigma, sigma_turn = steps.sigma.copy(), steps.sigma_turn.copy()
    last_converged = np.maximum.accumulate(np.where(converged, np.arange(len(converged)), -1))
    for row in found:
        lost = row - last_converged[row - 1]
        span = slice(max(min(row - 3 * lost, int(np.searchsorted(steps.t, steps.t[row] - _UNNOTICED))), 1), row + 1)
        root = math.sqrt(span.stop - span.start)
        sigma[span] = np.maximum(sigma[span], jumps[row - 1] / root)
        sigma_turn[span] = np.maximum(sigma_turn[span], abs(headings[row] - headings[row - 1] - steps.turn[row]) / root)
    return steps._replace(sigma=sigma, sigma_turn=sigma_turn)
