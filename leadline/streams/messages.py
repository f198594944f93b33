"""The base of all messages, and one type for each sensor topic.

Units are SI and radians. The world is north, east, depth; the body is forward, starboard, down.
The bounds in the annotations are enforced wherever a message enters from a file or a socket.
"""

from typing import Annotated, Any, Literal

import numpy as np
from msgspec import Meta, Struct
from numpy.typing import NDArray

Time = Annotated[float, Meta(ge=-1e12, le=1e12)]
Metres = Annotated[float, Meta(ge=-1e8, le=1e8)]
Speed = Annotated[float, Meta(ge=-1e3, le=1e3)]
Angle = Annotated[float, Meta(ge=-1e6, le=1e6)]
Positive = Annotated[float, Meta(gt=0, le=1e6)]
Sigma = Annotated[float, Meta(ge=0, le=1e6)]
Name = Annotated[str, Meta(min_length=1, max_length=128)]
Floats = NDArray[np.float64]
Bytes = NDArray[np.uint8]


class Message(Struct, frozen=True, gc=False):
    """Anything that flows through a graph. `t` is the time of the event in seconds, not of its arrival."""

    t: Time


Event = tuple[str, Message]
"""A message and the name of its topic."""


class Tick(Message, frozen=True):
    """A time and nothing else, to drive a simulator."""


class Untyped(Message, frozen=True):
    """A message of a topic whose type is not known here, kept so that recording and converting lose nothing."""

    fields: dict[str, Any]


MAX_LATENESS = 30.0
"""By how much a live message may come after later ones, and still be used, s."""

RESTART = "leadline/restart"
"""The topic of a Tick that says: the stream began on a false clock, so start every node afresh."""


class Odometry(Message, frozen=True):
    """Motion since the previous row, in the previous pose's frame: translate, then turn."""

    forward: Metres
    starboard: Metres
    turn: Angle
    sigma: Sigma | None = None
    sigma_turn: Sigma | None = None


class Dvl(Message, frozen=True):
    """Velocity in the body frame, over the bottom or through the water."""

    forward: Speed
    starboard: Speed
    down: Speed
    sigma: Sigma | None = None
    valid: bool = True
    reference: Literal["bottom", "water"] = "bottom"


class Attitude(Message, frozen=True):
    """Heading clockwise from north, with roll and pitch. `sigma` is the heading's."""

    heading: Angle
    roll: Angle = 0.0
    pitch: Angle = 0.0
    turn_rate: Angle | None = None
    sigma: Sigma | None = None


class Depth(Message, frozen=True):
    """Depth below the surface."""

    depth: Metres
    sigma: Sigma | None = None


class _Qualified(Message, frozen=True, kw_only=True):
    """By keyword only, so that they come after the fields of every subclass."""

    valid: bool = True
    depth: Metres | None = None


class Fix(_Qualified, frozen=True):
    """An absolute position: north and east in metres, or latitude and longitude in degrees, and perhaps its depth."""

    north: Metres | None = None
    east: Metres | None = None
    latitude: Annotated[float, Meta(ge=-90, le=90)] | None = None
    longitude: Annotated[float, Meta(ge=-180, le=360)] | None = None
    sigma: Sigma | None = None

    def __post_init__(self) -> None:
        if (self.north is None or self.east is None) and (self.latitude is None or self.longitude is None):
            raise ValueError("a fix needs north and east, or latitude and longitude")


class BeaconFix(Fix, frozen=True, kw_only=True):
    """Where a beacon that moves, such as a boat, a buoy or another vehicle, was at `t`."""

    beacon: Name


class Range(Message, frozen=True):
    """The straight-line distance to a named beacon."""

    beacon: Name
    range: Positive
    sigma: Sigma | None = None
    vehicle: Name | None = None


class Tof(Message, frozen=True):
    """Two-way travel time to a beacon, turnaround included. `t` is when the reply came."""

    beacon: Name
    tof: Positive
    sigma: Sigma | None = None


class Sonar(Message, frozen=True):
    """One beam of a scanning sonar, clockwise from the bow. Bin i is centred at (i + 0.5) * bin_size."""

    bearing: Angle
    bin_size: Positive
    echoes: Bytes


class Multibeam(Message, frozen=True):
    """One ping: angles from straight down, starboard positive, and ranges with nan for no return."""

    angles: Floats
    ranges: Floats
    sigma: Sigma | None = None
    tilts: Floats | None = None

    def __post_init__(self) -> None:
        for directions in (self.angles, self.tilts):
            if directions is not None and len(directions) != len(self.ranges):
                raise ValueError("angles, ranges and tilts must be equally long")
            if directions is not None and not np.isfinite(directions).all():
                raise ValueError("angles and tilts must be finite")


TOPICS: dict[str, type[Message]] = {
    "odometry": Odometry,
    "attitude": Attitude,
    "depth": Depth,
    "dvl": Dvl,
    "fix": Fix,
    "usbl": Fix,
    "beacon_fix": BeaconFix,
    "range": Range,
    "tof": Tof,
    "sonar": Sonar,
    "multibeam": Multibeam,
}
