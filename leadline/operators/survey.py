"""The box-in: locating transponders from a boat."""

import math

import numpy as np

from leadline.navigation import noise
from leadline.navigation.arrays import Floats
from leadline.navigation.beacons.spheres import survey
from leadline.navigation.geometry import mirrored
from leadline.navigation.rows import Rows
from leadline.operators.contract import Operator, Output, optional
from leadline.operators.parameters import param
from leadline.operators.ranging import has_room
from leadline.streams.estimates import Candidate, CheckedRange, PlacedRange, SurveyedBeacon, TrackPoint, Vote, crs_of
from leadline.streams.messages import Fix

_DECISIVE = 20.0  # nats
_LEAST_INLIERS = 12
_MOST_RANGES = 3000  # of a beacon
_LOOSEST = 0.1  # of the range, as one sigma
_STEADY_FIX_ERROR = 0.5  # of a fix's sigma, which no number of them averages out


class BeaconSurvey(Operator):
    """At the end, fit each beacon's place and depth, and one range scale, to all ranges from known positions."""

    scale_sigma: float = param(
        0.01, "Prior error of the range scale, which is that of the speed of sound", minimum=0, maximum=0.5
    )

    beacons = Output(SurveyedBeacon, "Those that are located beyond doubt")
    candidates = Output(Candidate, "The others")
    ranges = Output(CheckedRange, "The verdict on each range")
    track = Output(TrackPoint, "Where the ranges were measured")

    def start(self) -> None:
        self._rows: dict[str, Rows] = {}
        self._votes: dict[str, Vote] = {}
        self._fix_sigmas, self._tracked = Rows(1), -math.inf

    def on_range(self, message: PlacedRange) -> None:
        """From place_ranges"""
        if message.beacon in self._rows or has_room(self, len(self._rows)):
            row = message.t, message.north, message.east, message.depth, message.range, message.sigma or math.nan
            self._rows.setdefault(message.beacon, Rows(6)).add(row)
            if message.t > self._tracked:
                self._tracked = message.t
                self.track.emit(TrackPoint(*row[:4]))

    def on_vote(self, vote: Vote) -> None:
        """Votes in three dimensions, decided or not, to start from"""
        if vote.depth is None:
            raise ValueError("the votes have no depth: set the voting node's `dimensions` to 3")
        if vote.beacon not in self._votes or vote.votes > self._votes[vote.beacon].votes:
            self._votes[vote.beacon] = vote

    @optional
    def on_fix(self, fix: Fix) -> None:
        """From local_fix, for their error and to tie the result to the Earth"""
        self._fix_sigmas.add([noise.stated(fix.sigma, noise.FIX_SIGMA)])
        self._tie_to_earth(crs_of(fix))

    def _contest(self, table: Floats, vote: Vote) -> tuple[Floats, bool]:
        """The best place and the best that is elsewhere, and whether the first wins clearly."""
        given = table[:, 1:4], np.zeros(len(table), np.int64), table[:, 4], table[:, 5]
        typical = float(np.median(table[:, 4]))
        depth = max(
            vote.depth or 0.0, float(table[:, 3].mean()) + 0.05 * typical
        )  # level with the boat, the fit has no slope
        first = survey(*given, np.array([[vote.north, vote.east, depth]]), self.scale_sigma)
        image = mirrored(complex(*first.places[0, :2]), table[:, 1] + 1j * table[:, 2])
        starts = [
            first.places[0],
            [image.real, image.imag, first.places[0, 2]],
            [vote.rival_north, vote.rival_east, depth],
        ]
        fits = [survey(*given, np.array([start]), self.scale_sigma, first.factor) for start in starts]
        best, *others = sorted(fits, key=lambda fit: fit.costs[0])
        sigma = math.sqrt(best.covariances[0, :2, :2].trace())
        rivals = [fit for fit in others if math.dist(fit.places[0, :2], best.places[0, :2]) > 4 * sigma][:1]
        inliers = np.sum(abs(best.residuals) < 3 * best.factor * table[:, 5])
        sound = (
            inliers >= _LEAST_INLIERS
            and sigma < _LOOSEST * typical
            and best.factor * np.median(table[:, 5]) < _LOOSEST * typical
        )
        # From a line, the beacon may lie anywhere on a ring about it, though the fixes' jitter seems to say otherwise.
        width = np.linalg.svd(table[:, 1:3] - table[:, 1:3].mean(axis=0), compute_uv=False)[-1] / math.sqrt(len(table))
        sound = sound and width > max(6 * np.median(table[:, 5]), 0.03 * typical)
        return np.array([fit.places[0] for fit in (best, *rivals)]), bool(sound) and all(
            fit.costs[0] > best.costs[0] + _DECISIVE for fit in rivals
        )

    def finish(self) -> None:
        fix_sigma = float(np.median(self._fix_sigmas.table())) if len(self._fix_sigmas) else 0.0
        located: dict[str, tuple[Floats, Floats]] = {}
        for name, rows in sorted(self._rows.items()):
            table = rows.table()[:: len(rows) // _MOST_RANGES + 1]
            self.count("thinned out", len(rows) - len(table))
            table[:, 5] = (
                np.hypot(
                    np.nan_to_num(table[:, 5], nan=noise.range_sigma(None, float(np.median(table[:, 4])))),
                    fix_sigma / 2,
                )
                + 1e-6
            )
            places, is_sure = (
                self._contest(table, self._votes[name]) if name in self._votes else (np.zeros((0, 3)), False)
            )
            if is_sure:
                located[name] = table, places[0]
                continue
            self.warn(f"beacon {name} was not located: range to it from all sides, such as on a circle and across it")
            for rank, (north, east, _) in enumerate(places.tolist(), 1):
                self.candidates.emit(Candidate(self._tracked, name, north, east, rank))
            for t, distance in table[:, [0, 4]].tolist():
                self.ranges.emit(CheckedRange(t, name, distance, "unlocated"))
        if located:
            self._fit_together(located, (_STEADY_FIX_ERROR * fix_sigma) ** 2)

    def _fit_together(self, located: dict[str, tuple[Floats, Floats]], steady: float) -> None:
        tables, starts = zip(*located.values(), strict=True)
        table, beacon, names = (
            np.vstack(tables),
            np.repeat(range(len(tables)), [len(one) for one in tables]),
            list(located),
        )
        fit = survey(table[:, 1:4], beacon, table[:, 4], table[:, 5], np.array(starts), self.scale_sigma)
        agreeing = abs(fit.residuals) < 4 * fit.factor * table[:, 5]
        self.count("rejected", int((~agreeing).sum()))
        self.figure("range_scale", math.exp(fit.scale))
        for row, k, agrees, residual in zip(
            table.tolist(), beacon.tolist(), agreeing, fit.residuals.tolist(), strict=True
        ):
            self.ranges.emit(CheckedRange(row[0], names[k], row[4], "inlier" if agrees else "outlier", residual))
        for k, name in enumerate(names):
            (north, east, depth), P = (
                fit.places[k].tolist(),
                (fit.covariances[k] + steady * np.diag([1, 1, 0.5])).tolist(),
            )
            level = float(tables[k][:, 3].mean())
            depth = level + abs(depth - level)  # a level track cannot tell above from below
            heard = float(tables[k][0, 0]), int(agreeing[beacon == k].sum())
            self.beacons.emit(
                SurveyedBeacon(
                    self._tracked,
                    name,
                    north,
                    east,
                    P[0][0],
                    P[0][1],
                    P[1][1],
                    *heard,
                    depth=depth,
                    var_depth=P[2][2],
                )
            )
