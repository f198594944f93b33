"""The stage that maps beacons and navigates by their ranges."""

import cmath
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from leadline.navigation.beacons.field import ORDINARY, BeaconField, Entry
from leadline.navigation.beacons.ranging import RangeNoise
from leadline.navigation.beacons.smoothing import Stay, Stays
from leadline.navigation.estimators.factors import Measurements
from leadline.navigation.estimators.history import Suspects
from leadline.navigation.estimators.smoother import Smoother
from leadline.navigation.geometry import rigid_fit
from leadline.navigation.models import instruments, noise, vehicle
from leadline.navigation.models.vehicle import Calibration
from leadline.operators.contract import Output, optional, takes_late
from leadline.operators.ekf.range_readings import place_of_mover, ranged
from leadline.operators.ekf.sensor import Sensor, SensorInSmoother
from leadline.operators.ekf.smoothed_beacons import SmoothedBeacons
from leadline.operators.parameters import param
from leadline.operators.ranging import depth_of, has_room
from leadline.operators.tracking.beacon_file import BeaconFile
from leadline.streams.estimates import Ambiguity, Beacon, Candidate, CheckedRange, Reply, Vote, arm_of
from leadline.streams.messages import Range

_ALARMING = 8.0  # nats
_OUT_OF_PLANE = 2.0  # range sigmas by which beacons must leave one plane, to tell above from below
_STEADY_FIX = 0.7  # sigmas of a moving beacon's fixes, which no number of them averages out
_ODD_SCALE = 0.15
_PROVEN, _UNEASY = 15, 2.0  # ranges; nats
_FAR_OFF = 0.3  # of the usual range, as the sigma of a common offset or of a misplaced beacon
_GROSS = 0.1  # of the usual range
_MOST_SUSPECTED, _SHOW_OFFSET = 3, 3  # beacons: that are tried, and that tell a common offset from their own places
_SEARCH_EVERY, _STARTS = 10, 6  # ranges of a beacon that has no votes, and places on their circle


class BeaconRanges(Sensor):
    """Add beacons to the state once they are located, and update with their ranges, past-stamped ones too.

    It estimates the range scale, weighs each range by how likely it is to be true, looks for the vehicle when
    several beacons disagree at once, and locates a beacon again when it alone does.
    """

    beacon_depth: float | dict[str, float] | None = param(
        None, "Depth of the beacons, or of each by name; without it ranges are horizontal, m", minimum=-1e4, maximum=1e5
    )
    scale_sigma: float = param(noise.RANGE_SCALE_SIGMA, "Prior error of the range scale", minimum=0, maximum=0.5)
    log_odds: float = param(
        12.0, "By how much a located beacon must beat its best rival; a candidate needs twice as much", minimum=0
    )
    patience: int = param(30, "Disagreeing ranges after which a beacon counts as moved or misplaced", minimum=5)
    surveyed: str | None = param(None, "A CSV file of the beacons whose places are known, in the frame of the fixes")
    depth_sigma: float = param(
        0.0, "Prior error of each beacon's depth, which is then estimated, m", minimum=0, maximum=1e4
    )
    offset_sigma: float | None = param(
        None,
        "Prior size of each beacon's own range offset, m; by default estimated only where its place is known",
        minimum=0,
        maximum=1e4,
    )

    beacons = Output(Beacon, "The map, at the end")
    candidates = Output(Candidate, "The places of beacons that are still ambiguous, at the end")
    placed = Output(Beacon, "Each beacon when it is located, and as it last stood when it is given up or the run ends")
    ambiguities = Output(Ambiguity, "After each vote on a beacon that is not yet located")
    ranges = Output(CheckedRange, "The verdict on each range")

    reads, landmark_size, _unit = ("north", "east", "depth"), 4, "m"
    noise_name, noise_scales = "range_noise_factor", (0.1, RangeNoise.MOST_OPTIMISTIC)
    linearise = staticmethod(instruments.ranging)

    def start(self) -> None:
        self.range_noise = RangeNoise()
        self.field: BeaconField | None = None
        self.survey = BeaconFile(Path(self.surveyed)) if self.surveyed else None
        self.is_mirrored = False
        """Whether `survey` is the mirror image of the user's file."""
        self._numbers: dict[str, int] = {}
        self._former_stays: list[tuple[Stay, int]] = []
        """Of beacons that were given up, each with the number of frame changes by then."""
        self._vote, self._vote_until = True, -math.inf
        self.is_far_fetched = False

    def _open_field(self, first: Range, sigma: float) -> BeaconField:
        one_way = isinstance(first, Reply) and first.one_way
        self.range_scale = Calibration(self.scale_sigma, "factor", usual=min(noise.SOUND_SPEED_SIGMA, self.scale_sigma))
        self.range_bias = Calibration(noise.ONE_WAY_OFFSET if one_way else sigma, "m")
        self.range_drift = Calibration(noise.ONE_WAY_DRIFT * one_way, "m/s")
        if any(arm_of(first)[:2]):
            vars(self)["reads"] = (*self.reads, "heading")
        if self.survey and not self.ekf.depth_is_measured and self.survey.out_of_plane() > _OUT_OF_PLANE * sigma:
            depths = [depth for depth in self.survey.depths if math.isfinite(depth)]
            spread = max(depths) - min(depths) + self.range_noise.typical / 10
            self.state.predict([vehicle.DEPTH], [sum(depths) / len(depths)], [[0.0]], [spread**2])
            self.ekf.depth_is_estimated = True
        channel = self.open_channel(instruments.ELAPSED + 1)
        channel.calibrations[1].ordinary = ORDINARY * sigma
        return BeaconField(channel, self.range_noise, self.patience)

    def _enter(self, field: BeaconField, message: Range, sigma: float) -> None:
        """What is known beforehand of a beacon that is not in the state yet."""
        name, owner = message.beacon, self.channels[0].name
        self._numbers.setdefault(name, len(self._numbers))
        entry = field.entries.setdefault(name, Entry())
        if isinstance(message, Reply) and message.beacon_sigma and place_of_mover(message) is not None:
            entry.survey, entry.moves = (0j, _STEADY_FIX * message.beacon_sigma), True
        elif self.survey and name not in field.surveys:
            entry.survey = self.survey.place_of(name, self.ekf.crs)
        offset = noise.BEACON_OFFSET * sigma * bool(entry.survey) if self.offset_sigma is None else self.offset_sigma
        priors = ("depth_error", self.depth_sigma * (not entry.moves)), ("range_offset", offset)
        sink, own = (
            self.ekf.unknown(owner, f"{what} {name}", Calibration(size, "m")) if size else None for what, size in priors
        )
        entry.own = sink, own

    def _depth_of(self, message: Range) -> float | None:
        if place_of_mover(message) is not None:  # one that states no depth is at the surface
            return (message.beacon_depth if isinstance(message, Reply) else None) or 0.0
        depth = self.survey.depth_of(message.beacon) if self.survey else None
        return depth_of(self.beacon_depth, message.beacon) if depth is None else depth

    @takes_late
    def on_range(self, message: Range) -> None:
        name, ekf = message.beacon, self.ekf
        if self._screen.is_copy(message) or not self.is_current(message):
            return
        if name not in self._numbers and not has_room(self, len(self._numbers)):
            return
        if self._screen.is_frozen(message.t, (message.range,), name):
            return
        self.range_noise.add(message.range, bool(message.sigma or self.sigma))
        sigma = noise.range_sigma(message.sigma or self.sigma, self.range_noise.typical)
        field = self.field = self.field or self._open_field(message, sigma)
        if name not in field.entries or field.entries[name].block is None:
            self._enter(field, message, sigma)
        if field.entries[name].moves and place_of_mover(message) is None:
            self.count("dropped")
            return
        knows_depth = ekf.depth_is_measured or ekf.depth_is_estimated or ekf.has_velocity_sensor
        verdict = field.add(ranged(ekf, message, self._numbers[name], sigma, self._depth_of(message), knows_depth))
        if verdict is None:
            self.count("held until located")
            self.ranges.emit(CheckedRange(message.t, name, message.range, "unlocated"))
            if name in field.surveys and self._screen.rows % _SEARCH_EVERY == 0:
                circle = [cmath.rect(message.range, k * math.tau / _STARTS) for k in range(_STARTS)]
                self._propose(field, name, [self.state.position() + arm for arm in circle], 2 * self.log_odds)
            return
        word: Any = "inlier" if verdict.inlier else "outlier"
        self.ranges.emit(CheckedRange(message.t, name, message.range, word, verdict.residual[0]))
        self.tell(message.t, verdict)
        if not verdict.inlier:
            self._troubleshoot(field, name)
        self._form_vote(field)

    @optional
    def on_beacon(self, vote: Vote) -> None:
        """Votes that passed the ratio test"""
        self._consider(vote, self.log_odds)

    @optional
    def on_candidates(self, vote: Vote) -> None:
        """Votes that did not; the filter's better track may settle them sooner"""
        self._consider(vote, 2 * self.log_odds)

    def _consider(self, vote: Vote, odds: float) -> None:
        field, past = self.field, self.ekf.keep_past_positions()
        if (
            field is None
            or (entry := field.entries.get(vote.beacon)) is None
            or entry.block is not None
            or entry.survey
        ):
            return
        turn, shift = 1 + 0j, 0j
        if len(vote.track_t):
            known = vote.track_t >= past.begins
            if known.sum() < 2:
                self.count("late")
                return
            ours = np.array([past.at(t).position(self.state) for t in vote.track_t[known].tolist()])
            turn, shift = rigid_fit((vote.track_north + 1j * vote.track_east)[known], ours)
        peaks = complex(vote.north, vote.east), complex(vote.rival_north, vote.rival_east)
        self._propose(field, vote.beacon, [turn * peak + shift for peak in peaks], odds)

    def _propose(self, field: BeaconField, name: str, starts: list[complex], odds: float) -> None:
        entry, resolved = field.entries[name], field.propose(name, starts, odds)
        if places := [self._place_of(entry)] if resolved else entry.candidates:
            best, rival = places[0], places[-1]
            self.ambiguities.emit(Ambiguity(self.time, name, best.real, best.imag, rival.real, rival.imag, resolved))
        if resolved:
            self._map_changed(field)
            self.placed.emit(self._beacon(name, entry))
            if entry.former is not None:
                moved = abs(self._place_of(entry) - entry.former)
                self.warn(f"beacon {name} was located again at t={self.time:.1f}, {moved:.3g} m from where it was")

    def _place_of(self, entry: Entry) -> complex:
        assert entry.block is not None
        return self.state.position(int(entry.block[0]))

    def _stay(self, name: str, entry: Entry) -> Stay:
        assert self.field
        survey = self.field.surveys[name] if entry.survey else None
        return Stay(self._numbers[name], entry.since, self._place_of(entry), survey)

    def _troubleshoot(self, field: BeaconField, name: str) -> None:
        if (jump := field.recover()) is not None:
            self.count("recoveries")
            self.warn(f"the filter was lost, and found the vehicle {jump:.3g} m away at t={self.time:.1f}")
        elif field.has_failed(name):
            self.placed.emit(self._beacon(name, field.entries[name]))
            self._former_stays.append((self._stay(name, field.entries[name]), len(self.state.frame_changes)))
            since = field.give_up(name)
            self._map_changed(field)
            self.count("beacons given up")
            self.warn(f"beacon {name} stopped agreeing at t={since:.1f}: it has moved, or was misplaced")

    def _map_changed(self, field: BeaconField) -> None:
        mapped = [entry.block for entry in field.entries.values() if entry.block is not None and not field.surveys]
        self.ekf.set_landmarks(self, [index for block in mapped for index in block.tolist()])

    def _form_vote(self, field: BeaconField) -> None:
        """Two beacons that agree pin the vehicle down, unless more disagree."""
        agreements = [entry.agreement for entry in field.entries.values() if entry.block is not None]
        doubted = sum(one.is_doubted for one in agreements)
        times = sorted(
            one.agreed_at
            for one in agreements
            if not one.is_doubted and self.time - one.agreed_at <= self.timeout + self._delay
        )
        self._vote = len(times) >= 2 and len(times) > doubted and field.run_of_misses < _ALARMING
        self._vote &= not field.is_slipping()
        # Until a survey has been borne out, the beacon that is refused may be the sound one.
        self._vote &= not any(
            entry.survey and entry.agreement.agreed < _PROVEN and entry.agreement.statistic > _UNEASY
            for entry in self._watched().values()
        )
        self.is_far_fetched = self._needs_gross_errors(field)
        self._vote &= not self.is_far_fetched
        if self._vote:
            self._vote_until = times[-2] + self.timeout
        else:
            self._vote_until = (
                self.time + self.timeout if doubted >= min(2, len(agreements)) or len(times) >= 2 else -math.inf
            )

    def _needs_gross_errors(self, field: BeaconField) -> bool:
        """Gross errors at two beacons can make almost any place fit, as when their names are exchanged."""
        x, gross, count = self.state.x, _GROSS * self.range_noise.typical, 0
        for name, stated in field.surveys.items():
            entry = field.entries[name]
            errors = [abs(x.item(one.index) - one.mean) for one in (*stated, entry.own[1]) if one]
            count += not entry.moves and max(errors) > gross
        if count > 1:
            self.warn("the ranges fit only with gross errors at several beacons: check their names and places")
        return count > 1

    def agrees(self) -> bool | None:
        return self._vote if self.time <= self._vote_until else None

    def _watched(self) -> dict[str, Entry]:
        entries = self.field.entries.items() if self.field else ()
        return {name: entry for name, entry in entries if entry.block is not None}

    def added_variance(self) -> float:
        """A beacon that is refused does not move the estimate, but one that steadily misfits does."""
        return max([entry.watch.steadiness.variance for entry in self._watched().values()], default=0.0)

    def troubles(self) -> Iterator[tuple[str, float]]:
        """One beacon alone that is refused after long agreement has multipath, or has moved: no review will help."""
        watched = self._watched()
        are_many = 2 * sum(entry.agreement.is_doubted for entry in watched.values()) > len(watched)
        for name, entry in watched.items():
            for why, since in entry.watch.troubles():
                is_unproven = entry.agreement.agreed < _PROVEN or self.time - since > self.timeout
                if (entry.survey and is_unproven) or are_many or why != "refused":
                    yield f"{name} {why}", since
        yield from super().troubles()

    def suspects(self) -> Suspects:
        assert self.field
        far_off = Calibration(_FAR_OFF * self.range_noise.typical, "m")
        surveyed = {name: entry for name, entry in self._watched().items() if entry.survey and not entry.moves}
        worst = sorted(surveyed, key=lambda name: -surveyed[name].agreement.statistic - surveyed[name].watch.variance)
        misplaced = [dict.fromkeys(self.field.surveys[name], far_off) for name in worst[:_MOST_SUSPECTED]]
        usual, bias = super().suspects().usual, self.channels[0].calibrations[1]
        usual[bias] = far_off
        if not self.field.surveys and len(self._watched()) < _SHOW_OFFSET:
            del usual[bias]
        return Suspects(usual, misplaced)

    def restarted(self) -> None:
        super().restarted()
        if self.field:
            self.field.start_afresh()

    def _beacon(self, name: str, entry: Entry) -> Beacon:
        assert entry.block is not None
        place, ((nn, ne), (_, ee)) = self._place_of(entry), self.state.P[np.ix_(entry.block, entry.block)].tolist()
        since = max(entry.since, self.ekf.began)
        return Beacon(self.time, name, place.real, place.imag, nn, ne, ee, since, entry.agreement.agreed)

    def _beliefs(self) -> Iterator[Beacon | Candidate]:
        for name, entry in sorted(self.field.entries.items()) if self.field else ():
            if entry.block is not None and not entry.moves:
                yield self._beacon(name, entry)
            for rank, place in enumerate(entry.candidates, 1):
                yield Candidate(self.time, name, place.real, place.imag, rank)

    def unsmoothed(self) -> Iterator[Beacon]:
        return (belief for belief in self._beliefs() if isinstance(belief, Beacon))

    def finish(self) -> None:
        if (field := self.field) is None:
            return
        for belief in self._beliefs():
            if isinstance(belief, Beacon):
                self.placed.emit(belief)
                self.beacons.emit(belief)
            else:
                self.candidates.emit(belief)
        if unlocated := sorted(
            name for name, entry in field.entries.items() if entry.block is None and not entry.survey
        ):
            names = ", ".join(unlocated[:12]) + (", ..." if len(unlocated) > 12 else "")
            self.warn(f"not located: {names}. A beacon needs good ranges from a track that is not one straight line")
        if field.located():
            if abs(self.state.x[self.channels[0].calibrations[0].index]) > _ODD_SCALE:
                self.warn(
                    "ranges and motion differ in scale by over 15%: check their units, and that ranges are one-way"
                )
            self.figure(self.noise_name, field.noise.factor)
        self._warn_of_setup(field)

    def _warn_of_setup(self, field: BeaconField) -> None:
        ekf, known = self.ekf, [entry for entry in field.entries.values() if entry.survey]
        has_depths = self.beacon_depth is not None or (
            self.survey and len(set(filter(math.isfinite, self.survey.depths))) > 1
        )
        if has_depths and not (ekf.depth_is_measured or ekf.depth_is_estimated):
            self.warn(
                "no depth was measured, and beacons in one plane cannot tell above from below, "
                "so the vehicle was taken to start at depth 0"
            )
        if self.beacon_depth is None and ekf.depth_is_measured and len(known) < len(field.entries):
            self.warn("ranges were taken as horizontal; set beacon_depth if the beacons are not at the vehicle's depth")
        if known and not field.surveys:
            self.warn(
                "beacons with known places were not used, since nothing placed the vehicle among them: "
                "give a fix or `start`, or use the graph beacon-tracking"
            )
        if self.survey and ekf.crs and not self.survey.degrees:
            self.warn("the beacon file has no latitude and longitude, so it was taken to be in the frame of the fixes")

    def in_smoother(self, measurements: Measurements, smoother: Smoother) -> SensorInSmoother:
        assert self.field
        stays = [self._stay(name, entry) for name, entry in self.field.entries.items() if entry.block is not None]
        for stay, frame in self._former_stays:
            turn, shift = cmath.exp(1j * smoother.frames.angles[frame]), complex(smoother.frames.shifts[frame])
            stays.append(stay if stay.survey else stay._replace(position=turn * stay.position + shift))
        return SmoothedBeacons(self, self.field, list(self._numbers), Stays(measurements, smoother, stays))
