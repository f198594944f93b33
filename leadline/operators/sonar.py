"""From the beams of a scanning sonar to lines, and to a picture."""

import cmath
import math
from collections import deque

import numpy as np

from leadline.navigation.geometry import wrap
from leadline.navigation.recent import Recent
from leadline.navigation.rows import Rows
from leadline.navigation.walls import hough
from leadline.navigation.walls.curves import Curve, hits_of
from leadline.navigation.walls.extraction import Found, LineFinder
from leadline.navigation.walls.mosaic import paint
from leadline.navigation.walls.segmentation import Segmenter
from leadline.navigation.walls.targets import Spot, TargetFinder
from leadline.operators.contract import Operator, Output, optional, takes_late
from leadline.operators.parameters import param
from leadline.streams.estimates import Pose, TrackPoint
from leadline.streams.messages import Sonar
from leadline.streams.sonar import Beam, Line, Mosaic, MountedSonar, Target

_MAX_WAITING = 10_000
_EARLY = 0.5  # s by which a beam may lie before the first pose


class BeamSegmentation(Operator):
    """Pick the echoes out of each beam: over a threshold, the local maxima, some way apart, past the ring-down.

    A saturated or thresholded echo counts at its middle. One at twice the range of a stronger is its second bounce.
    """

    threshold: float | None = param(
        None, "The least echo; by default it follows the last 400 beams", above=0, maximum=255
    )
    blanking: float | None = param(None, "Range to ignore, m; by default, as far as all bearings ring", minimum=0)
    spacing: float | None = param(None, "The least distance between echoes, m; by default 4% of the range", above=0)
    max_echoes: int = param(3, "The most echoes kept of a beam", minimum=1, maximum=20)

    beams = Output(Beam, "One for each beam, also an empty one")

    def start(self) -> None:
        self._bin_size, self._short = 0.0, 0
        self._segmenter = Segmenter(None, None, None, 1)

    @takes_late
    def on_sonar(self, sonar: Sonar) -> None:
        size = sonar.bin_size
        self._short = self._short + 1 if len(sonar.echoes) < 0.8 * self._segmenter.bins else 0
        if abs(size - self._bin_size) > 0.02 * size or self._short > 400:  # the settings have changed
            self._bin_size = size
            blank, spacing = (None if metres is None else metres / size for metres in (self.blanking, self.spacing))
            self._segmenter = Segmenter(self.threshold, blank, spacing, self.max_echoes)
        found = self._segmenter.echoes(sonar.echoes, size)
        reach = size * self._segmenter.bins
        arm = (sonar.arm_forward, sonar.arm_starboard) if isinstance(sonar, MountedSonar) else (0.0, 0.0)
        ranges, near, far, strengths = found[:, 0], found[:, 1], found[:, 2], found[:, 3]
        background = self._segmenter.background
        self.beams.emit(Beam(sonar.t, sonar.bearing, size, reach, ranges, near, far, strengths, background, *arm))

    def finish(self) -> None:
        if self._bin_size:
            self.figure("threshold", self._segmenter.threshold)


class WallExtraction(Operator):
    """Find walls by Hough voting over the last half turn of the sonar, each beam at its own pose.

    A line comes out once the head has swept past it, with the uncertainty that the thickness of its echoes implies.
    One whose echoes carry on along a circle comes out curved. Strong echoes that stand alone come out as targets.
    """

    beamwidth: float = param(0.052, "The beam's horizontal width, rad", above=0, maximum=0.5)
    incidence: float = param(
        1.2, "The most that a beam may be off a wall's normal and still return, rad", above=0, maximum=1.5
    )
    min_arc: float = param(0.42, "The least angle that a wall's echoes must fill, rad", above=0, maximum=3)

    lines = Output(Line, "In the vehicle's frame at the line's time")
    targets = Output(Target, "Small objects, such as piles, in the vehicle's frame at the target's time")

    def start(self) -> None:
        self._finder = LineFinder(self.beamwidth, self.incidence, self.min_arc)
        self._spotter = TargetFinder(self.beamwidth) if self._is_wired("targets") else None
        self._arm = 0j
        self._waiting: deque[Beam] = deque()
        self._pose: Pose | None = None
        self._poses = Recent[Pose]()
        self._last = (0.0, 0j, 0.0, 0.0)

    def on_beam(self, beam: Beam) -> None:
        self._waiting.append(beam)
        if self._pose and beam.t < self._poses.at(beam.t).t - _EARLY:
            self._waiting.pop()
            self.count("late")
        elif self._pose and beam.t <= self._pose.t:
            self._take(*self._poses.around(beam.t)[:2], self._pose)
        elif len(self._waiting) > _MAX_WAITING:
            self._waiting.popleft()
            self.count("dropped")

    def on_pose(self, pose: Pose) -> None:
        """A track without jumps: the `track` of the wall_lines stage as feedback, or dead reckoning"""
        self._take(self._pose or pose, pose, pose)
        self._pose = pose
        self._poses.add(pose.t, pose)

    def _take(self, before: Pose, after: Pose, now: Pose) -> None:
        while self._waiting and self._waiting[0].t <= now.t:
            beam = self._waiting.popleft()
            back = min((after.t - beam.t) / (after.t - before.t), 1.0) if after.t > before.t else 0.0
            position = complex(after.north, after.east)
            position += back * (complex(before.north, before.east) - position)
            heading = after.heading + back * wrap(before.heading - after.heading)
            self._last = now.t, complex(now.north, now.east), now.heading, beam.reach
            self._arm = complex(beam.arm_forward, beam.arm_starboard)
            if self._arm:
                position += self._arm * cmath.exp(1j * heading)
            echoes = list(zip(beam.ranges.tolist(), beam.near.tolist(), beam.far.tolist(), strict=True))
            for found in self._finder.add(beam.t, position, heading, beam.bearing, beam.reach, beam.bin_size, echoes):
                self._emit(found)
            if self._spotter:
                ray = beam.t, position, heading, beam.bearing
                for spot in self._spotter.add(ray, self._finder.step, echoes, beam.strengths.tolist(), beam.background):
                    self._emit_target(spot, beam.bin_size)

    def _emit_target(self, spot: Spot, bin_size: float) -> None:
        assert self._spotter
        t, position, heading, reach = self._last
        now, then = (spot.place - position) * cmath.exp(-1j * heading), self._arm + cmath.rect(spot.range, spot.bearing)
        sigmas = math.hypot(spot.sigma_along, bin_size / 2), spot.sigma_across
        reach = max(reach, spot.range)  # the range setting may have changed since
        clutter = self._spotter.clutter(spot.range, reach, self._finder.step)
        sweep = self._finder.sweep
        self.targets.emit(Target(t, now.real, now.imag, *sigmas, spot.t, *cmath.polar(then), clutter, reach, sweep))

    def _emit(self, found: Found) -> None:
        t, position, heading, reach = self._last
        point = (found.point - position) * cmath.exp(-1j * heading)
        (var_offset, cov), (_, var_normal) = found.covariance.tolist()
        times, bearings, ranges = found.echoes[:, [hough.TIME, hough.BEARING, hough.RANGE]].T.copy()
        normal = wrap(found.theta - heading)
        normals = Curve(*found[:4], found.curvature).normals(hits_of(found.echoes)) if found.curvature else found.theta
        incidences = found.echoes[:, hough.DIRECTION] - normals
        if self._arm:  # as if heard at the vehicle's origin
            hits = self._arm + ranges * np.exp(1j * bearings)
            ranges, bearings, incidences = abs(hits), np.angle(hits), incidences + np.angle(hits) - bearings
        incidences = (incidences + math.pi) % math.tau - math.pi
        self.lines.emit(
            Line(
                t,
                point.real,
                point.imag,
                normal,
                found.start,
                found.end,
                var_offset,
                cov,
                var_normal,
                reach,
                times,
                bearings,
                ranges,
                incidences,
                found.echoes[:, hough.FAR] - found.echoes[:, hough.NEAR],
                found.curvature,
                found.var_curvature,
                self._finder.sweep,
            )
        )

    def finish(self) -> None:
        self.count("dropped", len(self._waiting))
        self.count("votings", self._finder.votings)


class AcousticMosaic(Operator):
    """Lay all echoes out along a track, as one picture. The better the track, the sharper the walls."""

    pixels: int = param(500, "The picture's longer side", minimum=16, maximum=900)

    mosaic = Output(Mosaic, "At the end")

    def start(self) -> None:
        self._echoes, self._track = Rows(5), Rows(4)
        self._arm = 0j

    def on_beam(self, beam: Beam) -> None:
        self._arm = complex(beam.arm_forward, beam.arm_starboard)
        for k in range(len(beam.near)):
            self._echoes.add((beam.t, beam.bearing, beam.near.item(k), beam.far.item(k), beam.strengths.item(k)))

    @optional
    def on_pose(self, pose: Pose) -> None:
        """The track, from dead reckoning or a filter"""
        self._track.add((pose.t, pose.north, pose.east, pose.heading))

    @optional
    def on_track(self, point: TrackPoint) -> None:
        """Or from the smoother"""
        self._track.add((point.t, point.north, point.east, point.heading))

    def finish(self) -> None:
        echoes, (t, north, east, heading) = self._echoes.table(), self._track.table().T
        if not len(echoes) or not len(t):
            return
        origins = np.interp(echoes[:, 0], t, north) + 1j * np.interp(echoes[:, 0], t, east)
        headings = np.interp(echoes[:, 0], t, np.unwrap(heading))
        origins, directions = origins + self._arm * np.exp(1j * headings), headings + echoes[:, 1]
        hits = np.concatenate([origins, origins + echoes[:, 3] * np.exp(1j * directions)])
        corner, size = complex(hits.real.min(), hits.imag.min()), np.array([np.ptp(hits.real), np.ptp(hits.imag)])
        cell = max(float(size.max()) / self.pixels, 1e-6)
        image = np.zeros(np.ceil(size / cell).clip(1).astype(int))
        paint((origins - corner) / cell, directions, np.ascontiguousarray(echoes[:, 2:] / [cell, cell, 1]), image)
        bright = float(np.quantile(image[image > 0], 0.98)) if image.any() else 1.0
        pixels = (255 * np.sqrt(image / bright).clip(max=1)).astype(np.uint8)
        self.mosaic.emit(Mosaic(float(t[-1]), corner.real, corner.imag, cell, image.shape[1], pixels.ravel()))
