"""Building an evidence octree from pings, along a known track."""

import math
from collections import deque

import numpy as np

from leadline.formats.octree_file import to_bytes
from leadline.navigation.recent import Recent
from leadline.navigation.terrain.matching import Ping
from leadline.navigation.terrain.octree import Forest, Octree
from leadline.navigation.terrain.surface import Surface
from leadline.operators.contract import Component, Operator, Output, optional, takes_late
from leadline.operators.history import PoseHistory
from leadline.operators.parameters import param
from leadline.operators.terrain.common import relief, usable_beams, without_spikes
from leadline.streams.estimates import OctreeFile, Pose, Relief, crs_of
from leadline.streams.messages import Attitude, Depth, Fix, Multibeam

_MAX_WAITING = 20_000
_MOST_VOXELS = 5000  # along one beam


class MapMaker(Component):
    resolution: float | None = param(
        None, "A voxel's side, m; by default about the gap between soundings", minimum=0.01, maximum=1000
    )
    beamwidth: float = param(0.0175, "The full width of a beam's cone, rad", minimum=0, maximum=0.5)
    lossy: bool = param(True, "Keep only occupied, free or unknown in the file, which gives the same ranges")

    map = Output(OctreeFile, "At the end")

    def _new_tree(self, ping: Ping, origin: np.ndarray, crs: str) -> Octree:
        gaps = abs(np.diff(ping.footprints))
        wanted = float(
            np.clip(np.median(gaps) if len(gaps) else 0.0, 0.02 * np.median(ping.ranges), 0.05 * np.median(ping.ranges))
        )
        resolution = self.resolution or 2.0 ** math.ceil(math.log2(max(wanted, 0.01)))
        self.figure("resolution", resolution)
        return Octree(Forest(resolution, origin, crs))

    def _cleaned(self, ping: Ping, resolution: float) -> Ping:
        near = ping.ranges < _MOST_VOXELS * resolution
        kept = without_spikes(ping._replace(directions=ping.directions[near], ranges=ping.ranges[near]), resolution)
        self.count("false beams", len(ping.ranges) - len(kept.ranges))
        return kept

    def _write(self, t: float, tree: Octree) -> Relief:
        packed = tree.compacted(self.lossy)
        self.figure("map_megabytes", packed.forest.nbytes / 1e6)
        self.map.emit(OctreeFile(t, to_bytes(packed)))
        surface = Surface(packed)
        return relief(t, surface, *surface.bounds)


class OctreeMapping(MapMaker, Operator):
    """Insert each ping into a 3D evidence octree, as cones of free space with occupied caps.

    Pings wait for the pose after them. Those from before the frame last changed, as at a first fix, are dropped.
    """

    max_angle: float = param(1.2, "Beams further than this from the vertical are left out, rad", above=0, maximum=3.15)
    crs: str | None = param(None, "The coordinate system of the fixes' north and east, such as EPSG:32619")

    relief = Output(Relief, "The seabed, at the end")

    def start(self) -> None:
        self._poses, self._attitudes = PoseHistory(600.0), Recent[Attitude]()
        self._waiting: deque[tuple[Multibeam, Attitude]] = deque()
        self._tree: Octree | None = None
        self._has_depth = False
        self._frame, self._inserted, self._crs, self._t = 0, 0, self.crs or "", 0.0

    @takes_late
    def on_attitude(self, attitude: Attitude) -> None:
        """For roll and pitch"""
        self._attitudes.add(attitude.t, attitude)

    @optional
    @takes_late
    def on_fix(self, fix: Fix) -> None:
        """From local_fix, to tie the map to the Earth"""
        self._crs = self._crs or crs_of(fix)

    @optional
    @takes_late
    def on_depth(self, depth: Depth) -> None:
        """Only to know that the poses' depth is measured"""
        self._has_depth = True

    @takes_late
    def on_ping(self, ping: Multibeam) -> None:
        self._waiting.append((ping, self._attitudes.at(ping.t) if self._attitudes else Attitude(ping.t, 0.0)))
        self._release(False)

    def on_pose(self, pose: Pose) -> None:
        self._poses.add(pose)
        self._release(False)

    def _release(self, ending: bool) -> None:
        # A pose of the ping's own time may be followed by a fix of that time, so only a later one will do.
        while self._waiting and (
            ending or self._poses.reaches(self._waiting[0][0].t + 1e-6) or len(self._waiting) > _MAX_WAITING
        ):
            ping, attitude = self._waiting.popleft()
            pose, later = self._poses.at(ping.t, 1.0), self._poses.at(ping.t + 1e-6, 1.0)
            if pose is None or later is None or pose.frame != later.frame:
                self.count("dropped")
                continue
            beams = usable_beams(
                ping, Attitude(ping.t, pose.heading, attitude.roll, attitude.pitch), pose.depth, self.max_angle, 4096
            )
            if len(beams.ranges):
                self._insert(beams, pose)
            else:
                self.count("rejected")

    def _insert(self, ping: Ping, pose: Pose) -> None:
        origin = np.array([pose.north + ping.arm.real, pose.east + ping.arm.imag, ping.depth])
        if self._tree is None or pose.frame != self._frame:
            if self._inserted:
                self.count("dropped", self._inserted)
                self.warn(f"the frame changed at t={ping.t:.1f}, so the pings before are not in the map")
            self._tree, self._frame, self._inserted = self._new_tree(ping, origin, ""), pose.frame, 0
        ping = self._cleaned(ping, self._tree.resolution)
        self._tree.insert(origin, origin + ping.ranges[:, None] * ping.directions, self.beamwidth)
        self._inserted, self._t = self._inserted + 1, ping.t

    def finish(self) -> None:
        self._release(True)
        if self._tree is None:
            self.warn("no ping could be placed, so there is no map")
            return
        if not self._has_depth:
            self.warn("no depth was measured, so the map's depths count from where the vehicle started")
        self._tree.forest.crs = self._crs
        self.relief.emit(self._write(self._t, self._tree))
