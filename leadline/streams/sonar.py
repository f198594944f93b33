"""The messages that operators derive from a scanning sonar."""

import numpy as np
from msgspec import field

from leadline.streams.messages import Bytes, Floats, Message, Sonar


class MountedSonar(Sonar, frozen=True):
    """A beam, with the head's place on the vehicle."""

    arm_forward: float = 0.0
    arm_starboard: float = 0.0


class Beam(Message, frozen=True):
    """The echoes of one sonar beam: the range of each, its near and far edge, and its strength.

    `background` is the sonar's median level, and the arm its place on the vehicle.
    """

    bearing: float
    bin_size: float
    reach: float
    ranges: Floats
    near: Floats
    far: Floats
    strengths: Floats
    background: float = 0.0
    arm_forward: float = 0.0
    arm_starboard: float = 0.0


class Line(Message, frozen=True):
    """A stretch of wall in the vehicle's frame, and the echoes that it was fitted to.

    It passes through (forward, starboard), with its `normal` pointing away from the sonar, and runs from `start` to
    `end` measured clockwise from that point. The covariance is of its offset there and of its normal. A curved wall
    has a `curvature` in 1/m, positive where it bends round the sonar. `sweep` numbers the passes of the head.
    """

    forward: float
    starboard: float
    normal: float
    start: float
    end: float
    var_offset: float
    cov_offset_normal: float
    var_normal: float
    reach: float
    times: Floats
    bearings: Floats
    ranges: Floats
    incidences: Floats
    thicknesses: Floats
    curvature: float = 0.0
    var_curvature: float = 0.0
    sweep: int | None = None


class Target(Message, frozen=True):
    """A small object in the vehicle's frame, with its noise along and across the beam, m.

    It was heard at the time `heard`, at `range` and `bearing`. `clutter` is how many such objects a sweep finds on a
    square metre at that range.
    """

    forward: float
    starboard: float
    sigma_along: float
    sigma_across: float
    heard: float
    range: float
    bearing: float
    clutter: float
    reach: float
    sweep: int


class Sighting(Message, frozen=True):
    """A line, and the wall of its local map that it belongs to."""

    wall: int
    line: Line


class Wall(Message, frozen=True):
    """A wall. Seen from the water, its first end is on the left. `parts` are the local walls that it was made of."""

    north1: float
    east1: float
    north2: float
    east2: float
    wall: int = 0
    sightings: int = 0
    parts: Floats = field(default_factory=lambda: np.zeros(0))
    latitude1: float | None = None
    longitude1: float | None = None
    latitude2: float | None = None
    longitude2: float | None = None


class Pile(Message, frozen=True):
    """A point feature of the map, such as a jetty's pile or a mooring chain."""

    north: float
    east: float
    pile: int = 0
    sightings: int = 0
    latitude: float | None = None
    longitude: float | None = None


class LocalMap(Message, frozen=True):
    """Where a local map began, and how far it may reach."""

    number: int
    north: float
    east: float
    radius: float


class Mosaic(Message, frozen=True):
    """A picture of the world. Its rows of `width` pixels run east, and go north from the corner (north, east)."""

    north: float
    east: float
    cell: float
    width: int
    pixels: Bytes
