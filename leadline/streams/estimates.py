"""The messages that operators derive from sensor messages."""

from typing import Literal

from leadline.streams.messages import TOPICS, Floats, Message, Name, Range, Tick


class Pose(Message, frozen=True):
    """Where the vehicle is, with the covariance of its horizontal position.

    `map_sigma` is the one-sigma error relative to the map. `frame` goes up when a first fix or compass reading
    moves the whole map, and `recoveries` when a lost vehicle is found, so that a jump can be told from motion.
    """

    north: float
    east: float
    depth: float = 0.0
    heading: float = 0.0
    var_north: float = 0.0
    cov_north_east: float = 0.0
    var_east: float = 0.0
    converged: bool = False
    var_heading: float = 0.0
    map_sigma: float | None = None
    frame: int = 0
    recoveries: int = 0


class TrackPoint(Message, frozen=True):
    """A point of a track that states no uncertainty: a smoothed one, or the truth."""

    north: float
    east: float
    depth: float = 0.0
    heading: float = 0.0


class Step(Message, frozen=True):
    """One increment of dead reckoning, whichever sensors gave it, in the previous pose's frame.

    `drift` is the size of turn that a gyro's bias may have added. `compass` says that a compass gave the heading.
    """

    forward: float
    starboard: float
    turn: float
    sigma: float
    sigma_turn: float
    drift: float
    heading: float
    depth: float
    compass: bool


class Posed(Message, frozen=True):
    """A message with the vehicle's pose at its time."""

    message: Message
    pose: Pose


class Batch(Message, frozen=True):
    """The messages of one time window. `t` is the time of the last."""

    start: float
    messages: tuple[Message, ...]


class PlacedRange(Range, frozen=True):
    """A range with the position it was measured from, its horizontal part, and the heading variance by then."""

    north: float = 0.0
    east: float = 0.0
    horizontal: float = 0.0
    horizontal_sigma: float = 1.0
    var_heading: float = 0.0


class CheckedRange(Message, frozen=True):
    """The verdict on a range. `residual` is measured minus predicted; there is none for an unlocated beacon."""

    beacon: Name
    range: float
    verdict: Literal["inlier", "outlier", "unlocated"]
    residual: float | None = None


class Vote(Message, frozen=True):
    """The two best places for a beacon, in the frame of the track that the ranges were measured from."""

    beacon: Name
    north: float
    east: float
    votes: int
    rival_north: float
    rival_east: float
    rival_votes: int
    track_t: Floats
    track_north: Floats
    track_east: Floats


class VoteMap(Message, frozen=True):
    """The strongest cells of a beacon's accumulator: when it first passed the ratio test, or else at the end."""

    beacon: Name
    decided: bool
    cell: float
    north: Floats
    east: Floats
    votes: Floats
    track_north: Floats
    track_east: Floats


class Beacon(Message, frozen=True):
    """A located beacon. It holds for the ranges from `since` on, and `ranges` of them agree with it."""

    beacon: Name
    north: float
    east: float
    var_north: float = 0.0
    cov_north_east: float = 0.0
    var_east: float = 0.0
    since: float = 0.0
    ranges: int = 0


class Candidate(Message, frozen=True):
    """One of the places where an ambiguous beacon may be. Rank 1 fits best."""

    beacon: Name
    north: float
    east: float
    rank: int


MESSAGE_TYPES: dict[str, type[Message]] = {
    kind.__name__: kind
    for kind in (*TOPICS.values(), Tick, *list(globals().values()))
    if isinstance(kind, type) and issubclass(kind, Message) and kind is not Message
}
