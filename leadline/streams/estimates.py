"""The messages that operators derive from sensor messages."""

from typing import ClassVar, Literal

from leadline.streams.messages import Fix, Floats, Message, Multibeam, Name, Range, Sonar, Tof
from leadline.streams.sonar import MountedSonar

UNKNOWN = 1e12
"""The variance of a position of which nothing is known."""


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
    latitude: float | None = None
    longitude: float | None = None
    true_heading: float | None = None
    velocity_north: float | None = None
    velocity_east: float | None = None


class TrackPoint(Message, frozen=True):
    """A point of a track that states no uncertainty, such as the truth."""

    north: float
    east: float
    depth: float = 0.0
    heading: float = 0.0
    latitude: float | None = None
    longitude: float | None = None


class SmoothedPoint(TrackPoint, frozen=True):
    """A point of the best track given the whole log, with the covariance of its horizontal position."""

    roll: float = 0.0
    pitch: float = 0.0
    var_north: float = 0.0
    cov_north_east: float = 0.0
    var_east: float = 0.0


class Calibrated(Message, frozen=True):
    """One calibration of one sensor, as estimated."""

    sensor: Name
    name: Name
    value: float
    sigma: float
    unit: str


class Checked(Message, frozen=True):
    """The verdict on a measurement. `residual` is measured minus predicted, and `sigma` the noise it was given."""

    sensor: Name
    verdict: Literal["inlier", "outlier", "unused"]
    residual: Floats
    sigma: float


class SampledResidual(Checked, frozen=True):
    """One of an even sample of a sensor's residuals from the smoothed track. Outliers are sampled apart."""


class CheckedFix(Message, frozen=True):
    """The verdict on a fix, and how far it lies from the smoothed track. `sigma` is the one that it came with."""

    sensor: Name
    north: float
    east: float
    verdict: Literal["inlier", "outlier", "frozen", "unused"]
    residual_north: float | None
    residual_east: float | None
    sigma: float


class Current(Message, frozen=True):
    """The water's velocity over the ground, m/s."""

    north: float
    east: float
    sigma_north: float
    sigma_east: float


class ProjectedFix(Fix, frozen=True):
    """A fix whose north and east were made from degrees, with the coordinate system that they are in."""

    crs: str = ""
    convergence: float = 0.0
    """The true heading of that system's north."""


def convergence_of(fix: Fix) -> float:
    return fix.convergence if isinstance(fix, ProjectedFix) else 0.0


def crs_of(fix: Fix) -> str:
    return fix.crs if isinstance(fix, ProjectedFix) else ""


class Step(Message, frozen=True):
    """One increment of dead reckoning, whichever sensors gave it, in the previous pose's frame.

    `drift` is the size of turn that a gyro's bias may have added. `compass` says that a compass gave the heading,
    and `turn_rate` is its gyro's, if it has one.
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
    turn_rate: float = 0.0


class Posed(Message, frozen=True):
    """A message with the vehicle's pose at its time."""

    message: Message
    pose: Pose


class Batch(Message, frozen=True):
    """The messages of one time window. `t` is the time of the last."""

    start: float
    messages: tuple[Message, ...]


class Reply(Range, frozen=True):
    """A range from a travel time. `t` is the middle of the flight, for which it holds, and `heard` its end.

    A plain range becomes one too, to carry a lever arm or the place of a beacon that moves.
    """

    heard: float = 0.0
    arm_forward: float = 0.0
    arm_starboard: float = 0.0
    arm_down: float = 0.0
    """The transducer's place on the vehicle."""
    one_way: bool = False
    beacon_north: float | None = None
    beacon_east: float | None = None
    beacon_depth: float | None = None
    beacon_sigma: float | None = None
    """Where a beacon that moves was then."""


class MountedTof(Tof, frozen=True):
    """A travel time, with the transducer's place on the vehicle."""

    arm_forward: float = 0.0
    arm_starboard: float = 0.0
    arm_down: float = 0.0


class MountedMultibeam(Multibeam, frozen=True):
    """A ping, with the head's place on the vehicle."""

    arm_forward: float = 0.0
    arm_starboard: float = 0.0
    arm_down: float = 0.0


MOUNTED: dict[type[Message], type[Message]] = {
    Range: Reply,
    Tof: MountedTof,
    Multibeam: MountedMultibeam,
    Sonar: MountedSonar,
}
"""What a sensor's message is read as, where it comes with the field `arm_forward`."""


def arm_of(message: Message) -> tuple[float, float, float]:
    if isinstance(message, Reply | MountedTof | MountedMultibeam):
        return message.arm_forward, message.arm_starboard, message.arm_down
    if isinstance(message, MountedSonar):
        return message.arm_forward, message.arm_starboard, 0.0
    return 0.0, 0.0, 0.0


def as_reply(message: Range) -> Reply:
    if isinstance(message, Reply):
        return message
    return Reply(message.t, message.beacon, message.range, message.sigma, message.vehicle, message.t)


def heard_at(message: Range) -> float:
    return message.heard if isinstance(message, Reply) else message.t


class RangeSample(Message, frozen=True):
    """A range beside the true distance."""

    beacon: Name
    range: float
    true_range: float


class PlacedRange(Range, frozen=True):
    """A range with the position it was measured from, its horizontal part, and the heading variance by then."""

    north: float = 0.0
    east: float = 0.0
    horizontal: float = 0.0
    horizontal_sigma: float = 1.0
    var_heading: float = 0.0
    depth: float = 0.0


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
    depth: float | None = None
    rival_depth: float | None = None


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
    latitude: float | None = None
    longitude: float | None = None


class RelativeBeacon(Beacon, frozen=True):
    """A beacon of a map that may be the world's mirror image."""

    handedness: Literal["undetermined"] = "undetermined"


class SurveyedBeacon(Beacon, frozen=True):
    """A beacon located in depth too."""

    depth: float = 0.0
    var_depth: float = 0.0


class Ambiguity(Message, frozen=True):
    """The two best places for a beacon as the run goes on. Once it is `resolved`, they are the same."""

    beacon: Name
    north: float
    east: float
    rival_north: float
    rival_east: float
    resolved: bool


class Hypothesis(Message, frozen=True):
    """One of the places where the vehicle may be, and its probability."""

    north: float
    east: float
    weight: float


class Candidate(Message, frozen=True):
    """One of the places where an ambiguous beacon may be. Rank 1 fits best."""

    beacon: Name
    north: float
    east: float
    rank: int
    latitude: float | None = None
    longitude: float | None = None


class Relief(Message, frozen=True):
    """Depths of the seabed, nan where unknown. Rows of `width` run east, and go north from the point (north, east)."""

    north: float
    east: float
    north_spacing: float
    east_spacing: float
    width: int
    depths: Floats


class Cloud(Message, frozen=True):
    """Equally likely particles. `yaw` is each one's correction to the compass."""

    north: Floats
    east: Floats
    depth: Floats
    yaw: Floats


class HeadingCommand(Message, frozen=True):
    """Steer this heading for about `length` metres; or if not `active`, go back to the mission's course."""

    active: bool
    heading: float | None = None
    length: float | None = None


class ActionScores(Message, frozen=True):
    """How much each heading promised, nan if it was unsafe, and the one that was chosen."""

    headings: Floats
    scores: Floats
    chosen: float | None = None


class Diagnosis(Message, frozen=True):
    """A fault of an input, as a live run publishes it. With no `text`, it is withdrawn."""

    code: str
    about: str
    value: float | None = None
    text: str = ""


class File(Message, frozen=True):
    """As an output of a graph, it is written whole as <name><suffix>, and not as CSV."""

    suffix: ClassVar[str] = ".bin"
    data: bytes


class OctreeFile(File, frozen=True):
    suffix: ClassVar[str] = ".octree"
