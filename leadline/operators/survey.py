"""The box-in: locating transponders from a boat."""

import math

import numpy as np

from leadline.navigation.arrays import Floats
from leadline.navigation.beacons.spheres import Slants, survey, with_drift
from leadline.navigation.geometry import mirrored
from leadline.navigation.models import noise
from leadline.navigation.rows import Rows
from leadline.operators.contract import Operator, Output, optional, takes_late
from leadline.operators.parameters import param
from leadline.operators.ranging import has_room
from leadline.streams.estimates import Candidate, CheckedRange, PlacedRange, SurveyedBeacon, TrackPoint, Vote, crs_of
from leadline.streams.messages import Fix

_DECISIVE = 20.0  # nats
_LEAST_INLIERS = 12
_MOST_RANGES = 3000  # of a beacon
_MOST_ERROR = 0.1  # of the range, as one sigma
_STEADY_FIX_ERROR = 0.5  # of a fix's sigma, which no number of them averages out
_GATE = 4.0  # sigmas within which a range is an inlier
_LEAST_DIP = 0.05  # of the range, for a first guess: level with the boat, the fit has no slope in depth
_LEAST_WIDTH = 0.03  # of the range, for the track to be more than a line
_FIELDS = "t", "north", "east", "depth", "range", "sigma"


class BeaconSurvey(Operator):
    """At the end, fit each beacon's place and depth, and a drifting range scale, to ranges from known places."""

    scale_sigma: float = param(0.01, "Prior error of the range scale, or of the sound speed", minimum=0, maximum=0.5)
    gradient_sigma: float = param(
        5e-8, "Prior change of that scale per metre across the site; 5e-8 is 0.08 m/s a km", minimum=0, maximum=1e-4
    )

    beacons = Output(SurveyedBeacon, "Those that are located unambiguously")
    candidates = Output(Candidate, "The others")
    ranges = Output(CheckedRange, "The verdict on each range")
    track = Output(TrackPoint, "Where the ranges were measured")

    def start(self) -> None:
        self._rows: dict[str, Rows] = {}
        self._votes: dict[str, Vote] = {}
        self._fix_sigmas, self._tracked = Rows(1), -math.inf

    @takes_late
    def on_range(self, message: PlacedRange) -> None:
        """From place_ranges"""
        if message.beacon in self._rows or has_room(self, len(self._rows)):
            row = message.t, message.north, message.east, message.depth, message.range, message.sigma or math.nan
            self._rows.setdefault(message.beacon, Rows(_FIELDS)).add(row)
            if message.t > self._tracked:
                self._tracked = message.t
                self.track.emit(TrackPoint(message.t, message.north, message.east, message.depth))

    def on_vote(self, vote: Vote) -> None:
        """Votes in three dimensions, decided or not, to start from"""
        if vote.depth is None:
            raise ValueError("the votes have no depth: set the voting node's `dimensions` to 3")
        if vote.beacon not in self._votes or vote.votes > self._votes[vote.beacon].votes:
            self._votes[vote.beacon] = vote

    @optional
    @takes_late
    def on_fix(self, fix: Fix) -> None:
        """From local_fix, for their error and to tie the result to the Earth"""
        self._fix_sigmas.add([noise.stated(fix.sigma, noise.FIX_SIGMA)])
        self._tie_to_earth(crs_of(fix))

    def _contest(self, slants: Slants, vote: Vote) -> tuple[Floats, bool]:
        """The best place and the best that is elsewhere, and whether the first wins clearly."""
        typical, range_sigma = float(np.median(slants.range)), float(np.median(slants.sigma))
        track, level = slants.centres[:, :2], float(slants.centres[:, 2].mean())
        depth = max(vote.depth or 0.0, level + _LEAST_DIP * typical)
        first = survey(slants, np.array([[vote.north, vote.east, depth]]), self.scale_sigma)
        north, east, found = first.places[0].tolist()
        image = mirrored(complex(north, east), track @ np.array([1, 1j]))
        starts = (north, east, found), (image.real, image.imag, found), (vote.rival_north, vote.rival_east, depth)
        fits = [survey(slants, np.array([start]), self.scale_sigma, first.noise_scale) for start in starts]
        best, *others = sorted(fits, key=lambda fit: fit.cost)
        sigma = math.sqrt(best.covariances[0, :2, :2].trace())
        rivals = [fit for fit in others if math.dist(fit.places[0, :2], best.places[0, :2]) > 4 * sigma][:1]
        # From a line, the beacon may lie anywhere on a ring about it, though the fixes' jitter seems to say otherwise.
        width = np.linalg.svd(track - track.mean(axis=0), compute_uv=False)[-1] / math.sqrt(len(track))
        return np.array([fit.places[0] for fit in (best, *rivals)]), bool(
            np.sum(abs(best.residuals) < 3 * best.noise_scale * slants.sigma) >= _LEAST_INLIERS
            and max(sigma, best.noise_scale * range_sigma) < _MOST_ERROR * typical
            and width > max(6 * range_sigma, _LEAST_WIDTH * typical)
            and all(fit.cost > best.cost + _DECISIVE for fit in rivals)
        )

    def _slants(self, rows: Rows, fix_sigma: float) -> Slants:
        t, north, east, depth, ranges, sigmas = rows.table()[:: len(rows) // _MOST_RANGES + 1].T
        self.count("thinned out", len(rows) - len(t))
        sigmas = np.hypot(np.nan_to_num(sigmas, nan=noise.range_sigma(None, float(np.median(ranges)))), fix_sigma / 2)
        return Slants(t, np.column_stack([north, east, depth]), np.zeros(len(t), np.int64), ranges, sigmas + 1e-6)

    def finish(self) -> None:
        fix_sigma = float(np.median(self._fix_sigmas.table())) if len(self._fix_sigmas) else 0.0
        located: dict[str, tuple[Slants, Floats]] = {}
        for name, rows in sorted(self._rows.items()):
            slants, vote = self._slants(rows, fix_sigma), self._votes.get(name)
            places, is_located = self._contest(slants, vote) if vote else (np.zeros((0, 3)), False)
            if is_located:
                located[name] = slants._replace(beacon=slants.beacon + len(located)), places[0]
                continue
            advice = "range to it from all sides, such as on a circle and across it"
            advice = advice if vote else "no vote came: see the warnings and counts of the nodes before, or " + advice
            advice = f"that takes {_LEAST_INLIERS} good ranges or more" if len(slants.t) < _LEAST_INLIERS else advice
            self.warn(f"beacon {name} was not located: {advice}")
            for rank, (north, east, _) in enumerate(places.tolist(), 1):
                self.candidates.emit(Candidate(self._tracked, name, north, east, rank))
            for t, distance in zip(slants.t.tolist(), slants.range.tolist(), strict=True):
                self.ranges.emit(CheckedRange(t, name, distance, "unlocated"))
        if located:
            self._fit_together(located, (_STEADY_FIX_ERROR * fix_sigma) ** 2)

    def _fit_together(self, located: dict[str, tuple[Slants, Floats]], steady: float) -> None:
        each, starts = zip(*located.values(), strict=True)
        slants, names = Slants(*map(np.concatenate, zip(*each, strict=True))), list(located)
        first = survey(slants, np.array(starts), self.scale_sigma)
        fit = with_drift(slants, first, self.scale_sigma, self.gradient_sigma)
        inliers = abs(fit.residuals) < _GATE * fit.noise_scale * slants.sigma
        self.count("rejected", int((~inliers).sum()))
        self.figure("range_scale", math.exp(fit.log_scale), fit.scale_sigma, "factor")
        self.figure("range_scale_drift", fit.drift)
        checked = (column.tolist() for column in (slants.t, slants.beacon, slants.range, inliers, fit.residuals))
        for t, k, distance, is_inlier, residual in zip(*checked, strict=True):
            self.ranges.emit(CheckedRange(t, names[k], distance, "inlier" if is_inlier else "outlier", residual))
        for k, name in enumerate(names):
            (north, east, depth), level = fit.places[k].tolist(), float(each[k].centres[:, 2].mean())
            depth = level + abs(depth - level)  # a level track cannot tell above from below
            (nn, ne, _), (_, ee, _), (_, _, dd) = (fit.covariances[k] + steady * np.diag([1, 1, 0.5])).tolist()
            estimate = north, east, nn, ne, ee, float(each[k].t[0]), int(inliers[slants.beacon == k].sum())
            self.beacons.emit(SurveyedBeacon(self._tracked, name, *estimate, depth=depth, var_depth=dd))
