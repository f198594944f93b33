"""Every built-in message type."""

from leadline.streams.estimates import (
    Batch, Beacon, Candidate, CheckedRange, PlacedRange, Pose, Posed, Step, TrackPoint, Vote, VoteMap,
)
from leadline.streams.messages import (
    Attitude, Bytes, Depth, Dvl, Fix, Floats, Message, Multibeam, Odometry, Range, Sonar, Tick, Tof,
)

__all__ = [
    "Attitude", "Batch", "Beacon", "Bytes", "Candidate", "CheckedRange", "Depth", "Dvl", "Fix", "Floats", "Message", "Multibeam",
    "Odometry", "PlacedRange", "Pose", "Posed", "Range", "Sonar", "Step", "Tick", "Tof", "TrackPoint", "Vote", "VoteMap",
]
