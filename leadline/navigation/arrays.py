"""Names for the array types that the mathematics passes around."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Points = NDArray[Any]  # complex128; numpy's stubs take `north + 1j * east` for floats
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]
