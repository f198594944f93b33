"""Mapping and navigating at once, with a map for each particle."""

import math
from collections import deque

import numpy as np

from leadline.navigation.arrays import Floats, Indices
from leadline.navigation.estimators.particles import Spread
from leadline.navigation.models import noise
from leadline.navigation.models.vehicle import harmonics
from leadline.navigation.rows import Rows
from leadline.navigation.terrain.localiser import Localiser, Tuning
from leadline.navigation.terrain.matching import Ping
from leadline.navigation.terrain.octree import Octree
from leadline.operators.contract import Output, optional, takes_late
from leadline.operators.parameters import param
from leadline.operators.terrain.mapping import MapMaker
from leadline.operators.terrain.particles import PingFilter
from leadline.streams.estimates import UNKNOWN, SmoothedPoint, crs_of
from leadline.streams.messages import Attitude, Fix, Multibeam

_LAG = 20  # pings before one enters the maps: matching the ground just mapped would only hold the track back
_TIDE_SIGMA = 0.05  # m; the map's datum is the vehicle's own
_LEAST_COVERAGE = 0.2  # of the beams, on mapped ground
_COMPASS_SIGMAS = np.array([noise.COMPASS_OFFSET_SIGMA, *noise.DEVIATION_SIGMAS])
_RECKONED = "t", "north", "east", "depth", "heading", "roll", "pitch", "frame_sigma"
_PARTICLE = "north", "east", "tide", "yaw", "parent"


class TerrainSlam(PingFilter, MapMaker):
    """A particle filter in which each particle builds its own octree, and is weighed where it crosses its own path.

    The trees share storage, so resampling copies none. The first fix before any ping gives the frame.
    """

    particles: int = param(100, "How many, each with a map", minimum=2, maximum=2000)
    ping_spacing: float = param(0.7, "The least travel between pings that are used, in voxels", minimum=0)
    max_sigma: float = param(3.0, "Converged needs a cloud this tight, over mapped ground, m", above=0)

    track = Output(SmoothedPoint, "At the end, the path of the best particle, over the whole log")

    def start(self) -> None:
        super().start()
        self._integrity.max_sigma = self.max_sigma
        self._trees: list[Octree] = []
        self._offset, self._crs, self._fix_sigma = 0j, "", 0.0
        self._drifts = np.zeros(len(_COMPASS_SIGMAS), np.complex128)
        """How far one sigma of each of the compass's errors has moved the vehicle, and its map with it."""
        self._pending: deque[tuple[Ping, Floats]] = deque()
        self._reckoning, self._history = Rows(_RECKONED), Rows(_PARTICLE)
        self._spreads = Rows(("t", "north", "east", "var_north", "cov_north_east", "var_east"))
        """For each ping that is used. Places here and in the history are relative to dead reckoning."""

    @optional
    @takes_late
    def on_fix(self, fix: Fix) -> None:
        """From local_fix"""
        if self._filter or self._frame or fix.north is None or fix.east is None:
            self.count("later fixes, not used")
        else:
            self._offset, self._crs, self._frame = complex(fix.north, fix.east) - self._reckoned, crs_of(fix), 1
            self._offset += self._travel_since(fix.t)
            self._tie_to_earth(self._crs)
            self._fix_sigma = noise.stated(fix.sigma, noise.FIX_SIGMA)

    @takes_late
    def on_ping(self, ping: Multibeam) -> None:
        self._take(ping)

    def _move(self, t: float, displacement: complex, sigma: float, turn: float, dt: float) -> None:
        super()._move(t, displacement, sigma, turn, dt)
        at, attitude = self._reckoned, self._attitude or Attitude(t, 0.0)
        self._drifts += displacement * _COMPASS_SIGMAS * (1.0, *harmonics(attitude.heading))
        pose = at.real, at.imag, self._present_depth(), attitude.heading, attitude.roll, attitude.pitch
        self._reckoning.add((self._t, *pose, self._frame_sigma()))

    def _remember(self, poses: Floats, spread: Spread, parents: Indices | None) -> None:
        """`poses` are at depth zero, and `parents` say which of them each particle was then copied from."""
        at, mean = self._reckoned, spread.mean - self._reckoned
        parents = np.arange(len(poses)) if parents is None else parents
        self._history.add_table(np.column_stack([poses - [at.real, at.imag, 0, 0], parents]))
        self._spreads.add((self._t, mean.real, mean.imag, *spread[1:]))

    def _begin(self, ping: Ping) -> Localiser:
        start = self._reckoned + self._offset
        tree = self._new_tree(ping, np.array([start.real, start.imag, ping.depth]), self._crs)
        self._trees, cell = [tree.copy() for _ in range(self.particles)], tree.resolution
        map_sigma = self.map_sigma or math.hypot(ping.sigma, tree.roughness * cell)
        # A compass's offset and a DVL's scale only turn and stretch the whole map, so no particles are spent on them.
        priors = _TIDE_SIGMA, self.heading_sigma, 0.0
        tuning = Tuning(self.particles, 1, cell, self.patch or 4 * cell, map_sigma, *priors)
        localiser = Localiser(tuning, self.random, start, 0.0)
        localiser.particles.states[:] = 0.0
        return localiser

    def _use(self, ping: Ping) -> None:
        localiser = self._filter = self._filter or self._begin(ping)
        forest = self._trees[0].forest
        if self._is_due(forest.resolution) is None:
            return
        localiser.weigh(lambda poses, beams: forest.cast(self._trees, poses, beams), ping)
        poses, spread = localiser.poses(0.0), localiser.particles.spread()
        self._pending.append((self._cleaned(ping, forest.resolution), localiser.poses(ping.depth)))
        if len(self._pending) > _LAG:
            self._insert(*self._pending.popleft(), range(len(poses)))  # before copying, so that copies share it
        parents = localiser.resample(roughening=0.0)
        self._remember(poses, spread, parents)
        if parents is not None:
            old, self._trees = self._trees, [self._trees[parent].copy() for parent in parents.tolist()]
            for tree in old:
                tree.release()
            for _, waiting in self._pending:
                waiting[:] = waiting[parents]

    def _insert(self, ping: Ping, poses: Floats, particles: range) -> None:
        footprints, depths = ping.footprints, ping.ranges * ping.directions[:, 2]
        for particle in particles:
            origin, yaw = poses[particle, :3], poses[particle, 3]
            arm = ping.arm * np.exp(1j * yaw)
            origin = origin + np.array([arm.real, arm.imag, 0.0])
            turned = footprints * np.exp(1j * yaw)
            hits = origin + np.column_stack([turned.real, turned.imag, depths])
            self._trees[particle].insert(origin, hits, self.beamwidth)

    def _frame_sigma(self) -> float:
        return math.hypot(self._fix_sigma, *abs(self._drifts))

    def _vote(self, localiser: Localiser) -> bool:
        return localiser.coverage > _LEAST_COVERAGE and localiser.fits

    def _corrections(self, particle: int, times: Floats) -> Floats:
        """What a particle's ancestors add to dead reckoning (north, east, depth, heading), and their covariance.

        That is the filter's second moment about the ancestor: those that survive are too few to have a spread.
        """
        path = []
        for generation in self._history.table().reshape(-1, self.particles, len(_PARTICLE))[::-1]:
            particle = int(generation[particle, _PARTICLE.index("parent")])
            path.append(generation[particle])
        (north, east, tide, yaw, _), cloud = np.transpose(path[::-1]), self._spreads.columns()
        n, e = north - cloud["north"], east - cloud["east"]
        moments = cloud["var_north"] + n * n, cloud["cov_north_east"] + n * e, cloud["var_east"] + e * e
        return np.array([np.interp(times, cloud["t"], one) for one in (north, east, tide, yaw, *moments)])

    def _emit_track(self, best: int | None) -> None:
        table = self._reckoning.table()
        t, north, east, depth, heading, roll, pitch, frame_sigma = table[np.diff(table[:, 0], append=math.inf) > 0].T
        unaided = np.array([self._offset.real, self._offset.imag, 0, 0, UNKNOWN, 0, UNKNOWN])
        by_north, by_east, tide, yaw, nn, ne, ee = unaided if best is None else self._corrections(best, t)
        common = np.maximum(frame_sigma, self._fix_sigma) ** 2  # the fix may have come later
        poses = np.column_stack([t, north + by_north, east + by_east, depth + tide, (heading + yaw) % math.tau])
        others = np.column_stack(np.broadcast_arrays(roll, pitch, nn + common, ne, ee + common))
        for (when, n, e, d, h), rest in zip(poses.tolist(), others.tolist(), strict=True):
            self.track.emit(SmoothedPoint(when, n, e, d, h, None, None, *rest))

    def finish(self) -> None:
        super().finish()
        if self._filter is None:
            self._emit_track(None)
            return
        best = int(np.argmax(self._filter.particles.weights))
        self._remember(self._filter.poses(0.0), self._filter.particles.spread(), None)
        self._emit_track(best)
        self.figure("speed_scale", 1.0)
        for ping, poses in self._pending:
            self._insert(ping, poses, range(best, best + 1))
        self.figure("shared_megabytes", self._trees[0].forest.pools[:, 2] @ [32e-6, 64e-6])
        self.relief.emit(self._write(self._t, self._trees[best]))
