"""Navigating by a given map."""

import cmath
import math
from collections.abc import Iterator

import numpy as np

from leadline.navigation.estimators.integrity import Rival
from leadline.navigation.estimators.particles import MAX_PARTICLES, modes_of
from leadline.navigation.geometry import major_sigma
from leadline.navigation.models import noise
from leadline.navigation.terrain import patch_test
from leadline.navigation.terrain.calibrator import Calibrator
from leadline.navigation.terrain.localiser import SCALE, TIDE, YAW, Localiser, Tuning
from leadline.navigation.terrain.matching import Ping
from leadline.operators.contract import Output, optional, takes_late
from leadline.operators.parameters import param
from leadline.operators.terrain.common import MapUser, relief
from leadline.operators.terrain.particles import PingFilter
from leadline.streams.estimates import Cloud, Pose, ProjectedFix, convergence_of, crs_of
from leadline.streams.messages import Fix, Message, Multibeam

_SEARCH_BEAMS = 32
_CLOUD, _SHOWN_CELLS = 48, 120
_RANGE_SIGMA = 0.15  # m, of a usual multibeam
_MAP_SHIFT = 0.05  # cells
_ODD_TIDE, _ODD_HEADING = 3.0, 0.1  # sigmas of its prior; rad
_SONAR = (("sonar_roll", "rad"), ("sonar_pitch", "rad"), ("refraction", "share"), ("range_scale_error", "share"))
_UNPROVEN_MARGIN = 2.0  # times the sigma of a cloud that the map has not borne out
_GATE = 4.0  # sigmas
_OFF_THE_MAP = 0.05  # of the beams
_UNPROVEN = "the seabed never bore out one position: it may be too flat here, the fix too far off, or `vertical` wrong"
_NO_DATA = "pings fell where the map has no data; check that the fixes are in its frame"


class TerrainFilter(PingFilter, MapUser):
    """Find the vehicle on a map of the seabed with a particle filter, from a multibeam or a DVL's four ranges.

    It estimates the tide and the compass's error. It claims convergence only once the map has borne one position
    out, and searches again more widely if it stops doing so.
    """

    particles: int = param(800, "How many, once the cloud has drawn together", minimum=20, maximum=MAX_PARTICLES // 8)
    search_factor: int = param(8, "How many times as many it searches with", minimum=1, maximum=8)
    tide_sigma: float = param(1.0, "Prior error of depth against the map's datum, m", minimum=0, maximum=100)
    start_sigma: float = param(35.0, "With no fix: the error of starting at the map's (0, 0), m", above=0, maximum=1e5)
    max_sigma: float = param(1.0, "Converged needs a cloud this tight, m, or a quarter of the map's cell", above=0)
    map_position_sigma: float | None = param(
        None, "How far the map's features may be misplaced, m; by default a twentieth of a cell", minimum=0, maximum=1e4
    )
    needs_map: bool = param(True, "If false and there is no map, it does nothing")

    fixes = Output(Fix, "For an EKF: each from the pings of one short leg alone. With a `guide`, wide ones come first")
    cloud = Output(Cloud, "A small sample after each ping that is used, for action_selector")
    rough_fixes = Output(Fix, "Those given, in the map's frame; and its last estimate, if `fixes` had none")

    def start(self) -> None:
        super().start()
        self._guide: Pose | None = None
        self._shown: tuple[complex, Message] | None = None
        self._is_idle = self.map is None and not self.needs_map
        if self._is_idle:
            return
        self._terrain = self._open_map()
        self._tie_to_earth(self._terrain.crs)
        cell = self._terrain.resolution
        shift = _MAP_SHIFT * cell if self.map_position_sigma is None else self.map_position_sigma
        self._bias = self._map_bias = math.hypot(self._terrain.bias * cell, shift)
        self._integrity.max_sigma = max(self.max_sigma, cell / 4) + self._bias
        map_sigma = self.map_sigma or math.hypot(_RANGE_SIGMA, self._terrain.roughness * cell)
        priors = self.tide_sigma, self.heading_sigma, self.speed_scale_sigma
        patch = self.patch or 4 * max(cell, 2.5)
        self._tuning = Tuning(self.particles, self.search_factor, cell, patch, map_sigma, *priors)
        self._calibrator = Calibrator(self._tuning)
        self._launch = 0j, 0.0, 0j
        """The last fix or the start, its sigma, and the dead reckoning by then."""
        self._prior: tuple[complex, float] | None = None
        """Where the search began, less the dead reckoning by then, and how wide it was."""
        self._modes, self._rival, self._reached_map, self._has_fixed = 0, Rival(), False, False

    def _ignores(self, port: str) -> bool:
        return self.map is None and not self.needs_map and port != "ping"

    def _search(self, centre: complex, sigma: float) -> None:
        self._prior, self._modes = (centre - self._reckoned, sigma), 0
        self._told_sigma = sigma
        self._filter = Localiser(self._tuning, self.random, centre, sigma)
        self._calibrator.seed(self._filter)

    @optional
    @takes_late
    def on_fix(self, fix: Fix) -> None:
        """In the map's frame, or in degrees if the map has a coordinate system"""
        if self._is_idle:
            return
        place, sigma = self._on_map(fix), noise.stated(fix.sigma, noise.FIX_SIGMA)
        self._t = max(self._t, fix.t)
        self._emit_rough(fix.t, place, sigma)
        place += self._travel_since(fix.t)
        if self._filter is None or not self._frame:
            self._frame, self._corners, self._launch = 1, [], (place, sigma, self._reckoned)
            self._search(place, sigma)
            return
        particles, spread = self._filter.particles, self._filter.particles.spread()
        if abs(place - spread.mean) > _GATE * math.hypot(sigma, spread.sigma):
            self.count("rejected")
            if self._rival.wins(fix.t, place - spread.mean, _GATE * sigma, by_count=not self._filter.proven):
                self._recover("fixes that agreed with each other contradicted it", place, sigma)
        elif sigma < spread.sigma / 5:
            self._search(place, sigma)
        else:
            self._rival.agree()
            self._launch = place, sigma, self._reckoned
            self._prior = place - self._reckoned, sigma
            particles.weigh(np.asarray(abs(particles.positions - place) ** 2 / (2 * sigma**2)))
            self._filter.resample()

    def _emit_rough(self, t: float, place: complex, sigma: float) -> None:
        fix = ProjectedFix(t, place.real, place.imag, sigma=sigma, crs=self._terrain.crs, convergence=-self._grid_north)
        self.rough_fixes.emit(fix)

    def _on_map(self, fix: Fix) -> complex:
        if fix.north is not None and fix.east is not None:
            self._grid_north = -convergence_of(fix)
            if self._terrain.crs and not crs_of(fix):
                self._grid_north = -convergence_of(self._earth_tied.fix(fix.t, complex(fix.north, fix.east), None))
            return complex(fix.north, fix.east)
        if not self._terrain.crs:
            raise ValueError("a fix in degrees needs a map with a coordinate system: set the parameter `crs`")
        assert fix.latitude is not None and fix.longitude is not None
        self._grid_north = -self._earth_tied.convergence(fix.latitude, fix.longitude)
        return self._earth_tied.to_frame(fix.latitude, fix.longitude)

    @takes_late
    def on_ping(self, ping: Multibeam) -> None:
        if self._is_idle:
            self.count("dropped")
            self.warn("there are pings but no map, so the seabed is not used: give one with --set map=FILE")
        else:
            self._take(ping)

    @optional
    def on_guide(self, pose: Pose) -> None:
        """From a filter with other aids and the same fixes: where to search on reaching the map, and when lost"""
        self._guide = pose if self._frame else None

    def _guided(self) -> tuple[complex, float] | None:
        if (pose := self._guide) is None:
            return None
        sigma = major_sigma(pose.var_north, pose.cov_north_east, pose.var_east)
        return complex(pose.north, pose.east), math.hypot(2 * sigma, 2 * self._terrain.resolution)

    def _begin_without_fix(self) -> None:
        low, high = self._terrain.bounds
        if low.real <= 0 <= high.real and low.imag <= 0 <= high.imag:
            self.warn(f"no fix came before the first ping, so the search began within {self.start_sigma:g} m of (0, 0)")
            self._search(self._reckoned, self.start_sigma)
        else:
            self.warn("no fix came before the first ping, so the whole map is searched, which may take long or fail")
            self._search((low + high) / 2, abs(high - low) / 4)

    def _use(self, ping: Ping) -> None:
        if self._filter is None:
            self._begin_without_fix()
            assert self._prior is not None
            self._launch = self._prior[0] + self._reckoned, self._prior[1], self._reckoned
        assert self._filter is not None and self._prior is not None
        if (travelled := self._is_due(self._terrain.resolution)) is None:
            return
        self._calibrate(self._filter, ping)
        ping = self._calibrator.corrected(ping)
        if self._filter.coverage < _OFF_THE_MAP and (guided := self._guided()):
            self._search(*guided)
        localiser, cast = self._filter, self._terrain.cast
        stride = max(min(len(localiser.particles) // self.particles, len(ping.ranges) // _SEARCH_BEAMS), 1)
        weighed = ping._replace(directions=ping.directions[::stride], ranges=ping.ranges[::stride])
        localiser.weigh(cast, weighed)
        self._reached_map |= localiser.coverage >= _OFF_THE_MAP
        if localiser.coverage < _OFF_THE_MAP:
            self.count("off the map")
            if self._guide is None:
                self.warn(_NO_DATA)
        localiser.resample()
        localiser.verify(cast, ping, travelled)
        self._modes = len(modes_of(localiser.particles.positions, localiser.particles.weights))
        self.cloud.emit(self._cloud(localiser, _CLOUD, ping.depth))
        if self._modes == 1 and (fix := localiser.leg_fix(cast, weighed)):
            self._has_fixed = True
            self._emit_fix(ping.t, fix[0], math.hypot(fix[1], self._bias))
        elif self._guide is not None and not self._has_fixed and not self._calibrator.objects:
            self._fix_by_cloud(ping.t, localiser)
        if localiser.is_lost:
            start, sigma = self._prior
            if guided := self._guided():
                start, sigma = guided[0] - self._reckoned, max(sigma, guided[1])
            low, high = self._terrain.bounds
            sigma = min(max(2 * sigma, self.start_sigma), abs(high - low) / 2)
            self._recover("the map stopped fitting", start + self._reckoned, sigma)
        elif localiser.proven:
            self._prior = localiser.particles.spread().mean - self._reckoned, 0.0

    def _emit_fix(self, t: float, place: complex, sigma: float) -> None:
        local = Fix(t, place.real, place.imag, sigma=sigma)
        self.fixes.emit(self._earth_tied.fix(t, place, sigma) if self._terrain.crs else local)

    def _fix_by_cloud(self, t: float, localiser: Localiser) -> None:
        """Until a leg gives a fix, the whole cloud is one, with all its modes, whenever it has shrunk by half.

        It holds the guide's dead reckoning and the earlier fixes. Being so much tighter, it is news all the same.
        """
        spread = localiser.particles.spread()
        sigma = math.hypot(_UNPROVEN_MARGIN * spread.sigma, self._tuning.resolution, self._bias)
        if sigma < self._told_sigma / 2 and localiser.fits:
            self._told_sigma = sigma
            self._emit_fix(t, spread.mean, sigma)

    def _move(self, t: float, displacement: complex, sigma: float, turn: float, dt: float) -> None:
        super()._move(t, displacement, sigma, turn, dt)
        if not self._is_idle:
            self._calibrator.swath.move(displacement * cmath.exp(1j * self._grid_north), self._heading)

    def _calibrate(self, localiser: Localiser, ping: Ping) -> None:
        calibrator, (start, sigma, reckoned) = self._calibrator, self._launch
        if localiser.coverage < _OFF_THE_MAP:
            return
        calibrator.swath.add(ping)
        travel = (self._reckoned - reckoned) * cmath.exp(1j * self._grid_north)
        sigma = math.hypot(sigma, noise.COMPASS_OFFSET_SIGMA * abs(travel), self._tuning.resolution)
        if fit := calibrator.review(self._terrain.cast, localiser, start, sigma, travel):
            self._recoveries += 1
            self.count("restarts after a patch test")
            if (jump := abs(fit.place - localiser.particles.spread().mean)) > self._tuning.patch:
                self.warn(f"the filter was lost at t={self._t:.1f}: a patch test found the vehicle {jump:.0f} m away")
            self._search(fit.place, 2 * fit.place_sigma)
        if calibrator.last:
            self._bias = math.hypot(self._map_bias, calibrator.last.place_sigma)
            self._integrity.max_sigma = max(self.max_sigma, self._tuning.resolution / 4) + self._bias
        if localiser.proven and not calibrator.objects:
            self._diagnose(localiser)

    def _diagnose(self, localiser: Localiser) -> None:
        (tide, _), (yaw, _) = map(localiser.particles.moments, (TIDE, YAW))
        text = f"The map fits only with {tide:+.2f} m added to its depths, more than a tide. That was taken out."
        self.diagnose("depth_offset", "depth", tide, text * (abs(tide) > _ODD_TIDE * max(self.tide_sigma, 1.0)))
        offset = float(self._calibrator.values[patch_test.YAW]) and yaw
        text = f"Its north is {math.degrees(offset):+.1f} degrees from the map's. That was estimated and taken out."
        self.diagnose("heading_offset", "attitude", offset, text * (abs(offset) > _ODD_HEADING))

    def _recover(self, why: str, centre: complex, sigma: float) -> None:
        self._recoveries, self._rival = self._recoveries + 1, Rival()
        self.count("restarts")
        self.warn(f"the filter was lost at t={self._t:.1f}: {why}. It searched again within {sigma:.0f} m")
        self._search(centre, sigma)

    def _vote(self, localiser: Localiser) -> bool:
        return localiser.proven and not (self._rival.count or self._calibrator.objects)

    def _beliefs(self) -> Iterator[Message]:
        if self._filter and self._pinged:
            yield from super()._beliefs()
            centre, reach = self._filter.particles.spread().mean, _SHOWN_CELLS * self._terrain.resolution
            if self._shown is None or abs(centre - self._shown[0]) > reach / 3:
                corner = reach * (1 + 1j)
                self._shown = centre, relief(self._t, self._terrain, centre - corner, centre + corner)
            yield self._shown[1]

    def finish(self) -> None:
        super().finish()
        if self._filter and self._corners and self._prior:
            spread = self._filter.particles.spread().widened(self._bias**2)
            # The estimate holds the given fixes, so it is news only if it is far tighter.
            if not self._has_fixed and self._modes == 1 and spread.sigma < (self._prior[1] or math.inf) / 2:
                self._emit_rough(self._t, spread.mean, spread.sigma)
            (tide, var_tide), (scale, _) = map(self._filter.particles.moments, (TIDE, SCALE))
            self.figure("tide", -tide, math.sqrt(var_tide + self._filter.tide_variance), "m")
            self.figure("speed_scale", math.exp(scale))  # the ekf beside it lists that calibration
            if fit := self._calibrator.last:
                for index, (name, unit) in enumerate(_SONAR, patch_test.ROLL):
                    self.figure(name, fit.values[index], fit.sigmas[index], unit)
            self.figure("modes", self._modes)
            margin = 25 * self._terrain.resolution * (1 + 1j)
            self.relief.emit(relief(self._t, self._terrain, self._corners[0] - margin, self._corners[1] + margin))
            if self._pinged and self._guide and not self._reached_map:
                self.warn(_NO_DATA)
            elif self._pinged and not self._filter.proven and not (self._guide and self._has_fixed):
                self.warn(_UNPROVEN)
