"""What every model is a function of: the vehicle's quantities by name, then the model's own unknowns.

A model is a kernel over arrays with a row for each measurement, step or particle. Its `values` have the columns named
here, and from OWN on its calibrations in the order declared. An estimator fills them from its unknowns where it has
them, and otherwise with what was last measured, so a quantity can become an unknown without any change to the models.
"""

import math
from dataclasses import dataclass

NORTH, EAST, DEPTH, HEADING, FORWARD, STARBOARD, DOWN, TURN_RATE, ROLL, PITCH = range(10)
POSE = (NORTH, EAST, DEPTH, HEADING)
VELOCITY = (FORWARD, STARBOARD, DOWN, TURN_RATE)
MOVING = len(POSE + VELOCITY)
"""How many quantities a motion model may change."""

HARMONICS = 10
"""The first of four columns: `harmonics` of the compass's heading."""
OWN = 14


def harmonics(heading: float) -> tuple[float, float, float, float]:
    """The terms of a compass's deviation curve: hard iron once a turn, soft iron twice."""
    sine, cosine = math.sin(heading), math.cos(heading)
    return sine, cosine, 2 * sine * cosine, cosine**2 - sine**2


@dataclass(frozen=True)
class Calibration:
    """An unknown of a sensor, with a prior of zero give or take `sigma`. It is estimated, and reported with its sigma.

    With the unit "factor" it is the logarithm of a factor on the whole prediction, and is reported as that factor.
    One that wanders is a Gauss-Markov process with a `correlation_time` in s, or a random walk of `drift` in 1 s:

        c' = phi c + w,  phi = exp(-dt / correlation_time),  var(w) = sigma^2 (1 - phi^2) + drift^2 dt
    """

    sigma: float
    unit: str = ""
    correlation_time: float = math.inf
    drift: float = 0.0
    usual: float | None = None
    """How large it is on most dives, where `sigma` allows for rarer ones. The smoother's prior has such a core."""

    def __post_init__(self) -> None:
        if not (0 <= self.sigma < math.inf and 0 <= self.drift < math.inf and self.correlation_time > 0):
            raise ValueError("a Calibration needs a finite sigma and drift from 0 up, and a correlation_time above 0")

    @property
    def wanders(self) -> bool:
        return self.correlation_time < math.inf or self.drift > 0

    def transition(self, dt: float) -> tuple[float, float]:
        """phi and var(w)."""
        kept = math.exp(-dt / self.correlation_time)
        return kept, self.sigma**2 * (1 - kept**2) + self.drift**2 * dt
