"""Mapping and navigating at once, with a map for each particle."""

import math
from collections import deque

import numpy as np

from leadline.navigation import noise
from leadline.navigation.arrays import Floats
from leadline.navigation.rows import Rows
from leadline.navigation.terrain.localiser import Localiser, Tuning
from leadline.navigation.terrain.matching import Ping
from leadline.navigation.terrain.octree import Octree
from leadline.operators.contract import Output, optional
from leadline.operators.parameters import param
from leadline.operators.terrain.mapping import MapMaker
from leadline.operators.terrain.particles import PingFilter
from leadline.streams.estimates import TrackPoint, crs_of
from leadline.streams.messages import Fix, Multibeam

_LAG = 20  # pings before one enters the maps: matching the ground just mapped would only hold the track back


class TerrainSlam(PingFilter, MapMaker):
    """A particle filter in which each particle builds its own octree, and is weighed where it crosses its own path.

    The trees share storage, so resampling copies none. The first fix before any ping gives the frame.
    """

    particles: int = param(100, "How many, each with a map", minimum=2, maximum=2000)
    ping_spacing: float = param(0.7, "The least travel between pings that are used, in voxels", minimum=0)
    max_sigma: float = param(3.0, "Converged needs a cloud this tight, over mapped ground, m", above=0)

    track = Output(TrackPoint, "At the end, the path of the best particle")

    def start(self) -> None:
        super().start()
        self._trees: list[Octree] = []
        self._offset, self._crs, self._fix_sigma = 0j, "", 0.0
        self._pending: deque[tuple[Ping, Floats]] = deque()
        self._times, self._history = Rows(2), Rows(5)
        """For each ping, its time and heading; and for each particle, its pose and which took its place."""

    @optional
    def on_fix(self, fix: Fix) -> None:
        """From local_fix"""
        if self._filter or self._frame or fix.north is None or fix.east is None:
            self.count("later fixes, not used")
        else:
            self._offset, self._crs, self._frame = complex(fix.north, fix.east) - self._reckoned, crs_of(fix), 1
            self._tie_to_earth(self._crs)
            self._fix_sigma = noise.stated(fix.sigma, noise.FIX_SIGMA)

    def on_ping(self, ping: Multibeam) -> None:
        self._take(ping)

    def _begin(self, ping: Ping) -> Localiser:
        start = self._reckoned + self._offset
        tree = self._new_tree(ping, np.array([start.real, start.imag, ping.depth]), self._crs)
        self._trees, cell = [tree.copy() for _ in range(self.particles)], tree.resolution
        map_sigma = self.map_sigma or math.hypot(ping.sigma, tree.roughness * cell)
        # A compass's offset and a DVL's scale only turn and stretch the whole map, so no particles are spent on them.
        tuning = Tuning(self.particles, 1, cell, self.patch or 4 * cell, map_sigma, 0.05, self.heading_sigma, 0.0)
        localiser = Localiser(tuning, self.random, lambda count: np.full(count, start), wide=False)
        localiser.particles.states[:] = 0.0
        return localiser

    def _use(self, ping: Ping) -> None:
        localiser = self._filter = self._filter or self._begin(ping)
        forest = self._trees[0].forest
        if self._is_due(forest.resolution) is None:
            return
        localiser.weigh(lambda poses, beams: forest.cast(self._trees, poses, beams), ping)
        poses = localiser.poses(ping.depth)
        self._pending.append((self._cleaned(ping, forest.resolution), poses.copy()))
        if len(self._pending) > _LAG:
            self._insert(*self._pending.popleft(), range(len(poses)))  # before copying, so that copies share it
        parents = localiser.resample(roughening=0.0)
        self._times.add((ping.t, self._attitude.heading if self._attitude else 0.0))
        self._history.add_table(np.column_stack([poses, np.arange(len(poses)) if parents is None else parents]))
        if parents is not None:
            old, self._trees = self._trees, [self._trees[parent].copy() for parent in parents.tolist()]
            for tree in old:
                tree.release()
            for _, waiting in self._pending:
                waiting[:] = waiting[parents]

    def _insert(self, ping: Ping, poses: Floats, particles: range) -> None:
        footprints, depths = ping.footprints, ping.ranges * ping.directions[:, 2]
        for particle in particles:
            origin, turned = poses[particle, :3], footprints * np.exp(1j * poses[particle, 3])
            self._trees[particle].insert(
                origin, origin + np.column_stack([turned.real, turned.imag, depths]), self.beamwidth
            )

    def _frame_sigma(self) -> float:
        return math.hypot(self._fix_sigma, 1.5 * noise.COMPASS_OFFSET_SIGMA * abs(self._reckoned))

    def _is_converged(self, sigma: float) -> bool:
        localiser = self._filter
        return localiser is not None and localiser.coverage > 0.2 and localiser.fits and sigma <= self.max_sigma

    def finish(self) -> None:
        super().finish()
        if self._filter is None:
            return
        best = particle = int(np.argmax(self._filter.particles.weights))
        path, history = [], self._history.table().reshape(-1, self.particles, 5)
        for (t, heading), poses in zip(self._times.table()[::-1].tolist(), history[::-1], strict=True):
            particle = int(poses[particle, 4])
            north, east, depth, yaw, _ = poses[particle].tolist()
            path.append(TrackPoint(t, north, east, depth, (heading + yaw) % math.tau))
        for point in reversed(path):
            self.track.emit(point)
        for ping, poses in self._pending:
            self._insert(ping, poses, range(best, best + 1))
        self.figure("shared_megabytes", self._trees[0].forest.pools[:, 2] @ [32e-6, 64e-6])
        self.relief.emit(self._write(self._t, self._trees[best]))
