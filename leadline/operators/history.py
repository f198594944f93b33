"""The recent past of a pose stream."""

from bisect import bisect_left

from msgspec.structs import replace

from leadline.navigation.geometry import wrap
from leadline.streams.estimates import Pose

_MAX_POSES = 100_000


class PoseHistory:
    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self._poses: list[Pose] = []
        self._times: list[float] = []

    def add(self, pose: Pose) -> bool:
        """False for a pose older than the last."""
        if self._times and pose.t < self._times[-1]:
            return False
        self._poses.append(pose)
        self._times.append(pose.t)
        if len(self._times) % 1024 == 0:
            stale = max(bisect_left(self._times, pose.t - self.seconds) - 1, len(self._times) - _MAX_POSES, 0)
            del self._poses[:stale], self._times[:stale]
        return True

    def reaches(self, t: float) -> bool:
        return bool(self._times) and self._times[-1] >= t

    def at(self, t: float, tolerance: float) -> Pose | None:
        """The pose at t, interpolated. Up to `tolerance` seconds beyond either end, the pose at that end."""
        if not self._times or not self._times[0] - tolerance <= t <= self._times[-1] + tolerance:
            return None
        after = bisect_left(self._times, t)
        if after in (0, len(self._times)) or self._times[after] == t:
            return replace(self._poses[min(after, len(self._times) - 1)], t=t)
        a, b = self._poses[after - 1 : after + 1]
        if a.frame != b.frame:
            return replace(b, t=t)
        share = (t - a.t) / (b.t - a.t)
        return replace(
            b,
            t=t,
            north=a.north + share * (b.north - a.north),
            east=a.east + share * (b.east - a.east),
            depth=a.depth + share * (b.depth - a.depth),
            heading=a.heading + share * wrap(b.heading - a.heading),
        )
