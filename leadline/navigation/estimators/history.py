"""What a filter keeps of its run, so that the smoother can solve the same problem again."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from leadline.navigation.models.motion import MotionModel
from leadline.navigation.models.vehicle import OWN, Calibration
from leadline.navigation.rows import Rows

TIME, VAR_NORTH, COV_NORTH_EAST, VAR_EAST, FRAME, DRIVER, STEPS, HAS_VELOCITY, ROLE, CHANGED = range(OWN, OWN + 10)
"""A mark is the filter's estimate at one moment: the vehicle's quantities, and then these.

FRAME counts the changes of frame so far. DRIVER is the number of the `Drive` that led here, or -1, and STEPS how many
steps that had made. CHANGED has a bit for each quantity that a stage of the user's has just predicted by itself.
"""
MARK_WIDTH = CHANGED + 1
JUMP = ("since", "until", "quantity", "variance")
OUTPUT, KNOT = 0, 1
"""A mark's ROLE: a row of the track, or a place where the smoother needs a pose."""


@dataclass(eq=False)
class Unknown:
    """A calibration of one sensor, and its place in the filter's state."""

    owner: str
    name: str
    prior: Calibration
    index: int
    mean: float = 0.0
    widened: Calibration | None = None
    """The prior that has taken the stated one's place, since the data contradict that."""
    is_reported: bool = True
    ordinary: float = 0.0
    """Up to this size it is no fault, whatever its prior says."""

    @property
    def belief(self) -> Calibration:
        return self.widened or self.prior


Widened = dict[Unknown, Calibration]


@dataclass
class Suspects:
    """The calibrations of one sensor that a fault may make large, each with a prior that allows for that."""

    usual: Widened = field(default_factory=dict)
    """Tried first, all at once."""
    others: Sequence[Widened] = ()
    """Tried one group at a time."""
    rare: Sequence[Widened] = ()
    """The same, for faults that are far less common and that can mimic the others."""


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
        self.jumps = Rows(JUMP)
        """Process noise beyond the motion model's: a manoeuvre or a pause."""
        self.relocations = Rows(JUMP)
        """The same for a vehicle that was lost and found, which a better explanation may do without."""
