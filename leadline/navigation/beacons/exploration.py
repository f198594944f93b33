"""The way to go that best tells a beacon's two candidate places apart (Olson, section VII)."""

import numpy as np

from leadline.navigation.arrays import Floats, Points


def gradients(vehicle: complex, firsts: Points, seconds: Points) -> Points:
    """For each beacon, the gradient of | |first - vehicle| - |second - vehicle| | by the vehicle's position."""
    to_first, to_second = firsts - vehicle, seconds - vehicle
    sign = np.where(abs(to_first) >= abs(to_second), 1.0, -1.0)
    return np.asarray(sign * (to_second / (abs(to_second) + 1e-12) - to_first / (abs(to_first) + 1e-12)))


def promise(vehicle: complex, firsts: Points, seconds: Points, headings: Floats, length: float) -> Floats:
    """For each heading, how much the differences of range grow over a leg, summed over the beacons.

    The gradient is taken half way along. On the line between two mirror images it is then as good to either side.
    """
    ways = np.exp(1j * headings)
    return np.array(
        [length * float((gradients(vehicle + length / 2 * way, firsts, seconds) / way).real.sum()) for way in ways]
    )
