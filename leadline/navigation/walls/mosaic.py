"""Echoes laid out along a track, as a picture."""

import math

from leadline.navigation.arrays import Floats, Points
from leadline.navigation.jit import kernel


@kernel("void(c16[::1], f8[::1], f8[:,::1], f8[:,::1])", allocates=False)
def paint(origins: Points, directions: Floats, echoes: Floats, image: Floats) -> None:
    """Add each echo's strength from its near edge to its far one. Lengths are in pixels; rows run north."""
    for i in range(len(origins)):
        c, s, near, far = math.cos(directions[i]), math.sin(directions[i]), echoes[i, 0], echoes[i, 1]
        steps = int(far - near) + 1
        for step in range(steps):
            distance = near + (step + 0.5) * (far - near) / steps
            row, column = math.floor(origins[i].real + distance * c), math.floor(origins[i].imag + distance * s)
            if 0 <= row < image.shape[0] and 0 <= column < image.shape[1]:
                image[row, column] += echoes[i, 2]
