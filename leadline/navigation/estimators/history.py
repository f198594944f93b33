"""What a filter keeps of its run, so that the smoother can solve the same problem again."""

from dataclasses import dataclass

from leadline.navigation.models.motion import MotionModel
from leadline.navigation.models.vehicle import OWN, Calibration
from leadline.navigation.rows import Rows

TIME, VAR_NORTH, COV_NORTH_EAST, VAR_EAST, FRAME, DRIVER, STEPS, HAS_VELOCITY, ROLE, CHANGED = range(OWN, OWN + 10)
"""A mark is the filter's estimate at one moment: the vehicle's quantities, and then these.

FRAME counts the changes of frame so far. DRIVER is the number of the `Drive` that led here, or -1, and STEPS how many
steps that had made. CHANGED has a bit for each quantity that a stage of the user's has just predicted by itself.
"""
MARK_WIDTH = CHANGED + 1
OUTPUT, KNOT = 0, 1
"""A mark's ROLE: a row of the track, or a place where the smoother needs a pose."""


@dataclass(eq=False)
class Unknown:
    """A calibration of one sensor, and its place in the filter's state."""

    owner: str
    name: str
    prior: Calibration
    index: int


@dataclass(eq=False)
class Drive:
    """The steps that one motion model made, each after its time."""

    model: MotionModel
    number: int
    steps: Rows
    unknowns: dict[int, Unknown]
    """Those that the model reads, by their place among its values."""


class History:
    def __init__(self) -> None:
        self.marks = Rows(MARK_WIDTH)
        self.drives: list[Drive] = []
        self.jumps = Rows(("since", "until", "quantity", "variance"))
        """Process noise beyond the motion model's: a manoeuvre, a pause, or a vehicle that was lost and found."""
