"""From a range message to the reading that the range model takes."""

import math

import numpy as np

from leadline.navigation.beacons.ranging import Ranged
from leadline.navigation.estimators.filter import Filter
from leadline.navigation.geometry import rotation
from leadline.streams.estimates import Reply, arm_of, heard_at
from leadline.streams.messages import Range


def place_of_mover(message: Range) -> complex | None:
    if isinstance(message, Reply) and message.beacon_north is not None and message.beacon_east is not None:
        return complex(message.beacon_north, message.beacon_east)
    return None


def _level_arm(ekf: Filter, message: Range) -> list[float]:
    """Ahead, abeam and down from the vehicle at the range's own time: the mean of those at sending and at hearing."""
    arm, heard = arm_of(message), heard_at(message)
    if not any(arm):
        return [0.0, 0.0, 0.0]
    middle, ends = ekf.pose_at(message.t), [ekf.pose_at(t) for t in (2 * message.t - heard, heard)]
    arms = [rotation(end.roll, end.pitch, end.heading - middle.heading) @ arm for end in ends]
    heave = (ends[0].depth + ends[1].depth) / 2 - middle.depth
    mean: list[float] = (np.mean(arms, axis=0) + np.array([0.0, 0.0, heave])).tolist()
    return mean


def ranged(ekf: Filter, message: Range, number: int, sigma: float, depth: float | None, knows_depth: bool) -> Ranged:
    """`depth` is the beacon's. Without it the range is horizontal; unless it `knows_depth`, the vehicle is at 0."""
    (ahead, abeam, down), moved = _level_arm(ekf, message), place_of_mover(message) or 0j
    below, slant = 0.0 if depth is None else depth - down, depth is not None and knows_depth
    if isinstance(message, Reply) and message.beacon_sigma:
        sigma = math.hypot(sigma, message.beacon_sigma)
    reading = message.range, number, below, float(slant), ahead, abeam, moved.real, moved.imag, message.t - ekf.began
    height = below - slant * ekf.pose_at(message.t).depth
    return Ranged(message.t, message.beacon, message.range, sigma, height, reading, moved)
