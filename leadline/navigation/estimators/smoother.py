"""The best track given a whole log: the filter's own models and measurements, solved again as robust least squares."""

import cmath
import copy
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from leadline.navigation.arrays import Floats, Indices, Mask
from leadline.navigation.estimators import channel, history
from leadline.navigation.estimators.channel import Channel
from leadline.navigation.estimators.factors import Measurements, Steps, Wander
from leadline.navigation.estimators.filter import Filter
from leadline.navigation.estimators.history import Unknown, Widened
from leadline.navigation.estimators.least_squares import Factor, Linear, Solution, blocks, priors, solve
from leadline.navigation.estimators.robust import Cauchy
from leadline.navigation.estimators.tape import Tape
from leadline.navigation.estimators.tape_factor import tape_factor
from leadline.navigation.estimators.track import Frames, Track
from leadline.navigation.models.motion import SPEED_SCALE
from leadline.navigation.models.vehicle import DEPTH, EAST, FORWARD, HEADING, NORTH, OWN, POSE, STARBOARD, Calibration

_PINNED, _VAGUE = 1e-5, 1e4  # m or rad: sigmas for what defines the frame, and for what nothing says anything about
_ANNEALING = (30.0, 3.0)  # sigmas: the scales of the Cauchy loss in the first solves
_COARSE, _FINE = 3.0, 0.02  # nats by which a step must lower the cost
_COARSE_EACH, _FINE_EACH = 8e-5, 2e-5  # nats for each unknown, in a large problem
_ROUNDS, _SETTLED = 8, 0.15  # of learning the noise, until no factor changes by more than this share
_CLOCK_ROUNDS, _CLOCK_SETTLED = 6, 0.3  # s
_HEAVY_TAILS = Cauchy(1.5)  # a prior is a starting belief, which the data may overrule
_RUNAWAY = 4.0  # sigmas of a calibration's prior
_APART = 2.0  # of the filter's sigmas
_LEAST_UPHELD = 0.6  # of the measurements that the filter accepted
_COVARIANCE = {history.VAR_NORTH: (NORTH, NORTH), history.COV_NORTH_EAST: (NORTH, EAST), history.VAR_EAST: (EAST, EAST)}


class Estimate(NamedTuple):
    value: float
    sigma: float


class Smoother:
    """The unknowns are the track's knots, then calibrations, then landmarks in the order they are added."""

    def __init__(
        self,
        ekf: Filter,
        channels: Sequence[Channel],
        taped: Tape | None,
        since: float = -math.inf,
        widened: Widened | None = None,
        mirrored: bool = False,
    ) -> None:
        """`widened` priors take the place of the filter's. If `mirrored`, so are the sensors' axes."""
        assert ekf.history
        self.ekf, self.frames, self.is_mirrored = ekf, Frames.of(ekf.state.frame_changes), mirrored
        self.priors = {
            one: one.belief if widened is None else widened.get(one, one.prior) for one in ekf.unknowns.values()
        }
        self.track = Track(ekf.history, self.frames, since, mirrored)
        self.x = self.track.initial.copy()
        self._chain = len(self.x)
        self._points = np.unique(self.track.columns[:, [NORTH, EAST]], axis=0)
        self._directions = np.unique(self.track.columns[:, HEADING])
        self.filtered = self.x.copy()
        """The filter's track, as it was."""
        if mirrored:
            self.filtered[self._points] = self.x[self._points[:, ::-1]]
        self._anchors: list[tuple[Indices, Floats]] = []

        constants = [one for one, prior in self.priors.items() if not prior.wanders and prior.sigma > 0]
        self.constants = {one: int(self._add([ekf.state.x.item(one.index)])[0]) for one in constants}
        self._pulls: dict[Unknown, float] = {}
        self.held: dict[Unknown, float] = {}
        """Calibrations that are kept at a value."""
        tables = {one: table for one in channels if len(table := self._rows_of(one))}
        self.wanders = self._add_wanders(tables)
        self._first_landmark = len(self.x)
        self.sensors = [Measurements(one, table, self.track, self, mirrored) for one, table in tables.items()]
        self.motions = [Steps(stretch, self.track, self) for stretch in self.track.stretches]
        self._taped: list[Linear] = []
        if taped and len(taped.terms):
            own = self._add(np.array(taped.initial))
            self._anchors.append((own, np.full(len(own), _VAGUE)))
            calibrations = np.array([self.constants.get(one, -1) for one in ekf.unknowns.values()])
            self._taped.append(tape_factor(taped, self.track, self.frames, own, calibrations))
        self._floats = False

    def _rows_of(self, source: Channel) -> Floats:
        assert source.kept is not None
        since = self.track.t[0] if self.track.first_mark else -math.inf
        table = source.kept.since(since, channel.TIME)
        return table[table[:, channel.TIME] >= since]

    def _add(self, values: Sequence[float] | Floats) -> Indices:
        self.x = np.append(self.x, values)
        return np.arange(len(self.x) - len(values), len(self.x))

    def _add_wanders(self, tables: dict[Channel, Floats]) -> list[Wander]:
        groups: dict[tuple[str, Calibration], tuple[dict[Unknown, None], list[Floats]]] = {}
        for source, table in tables.items():
            for one in (*source.calibrations, *source.wander):
                if (prior := self.priors[one]).wanders and (prior.sigma or prior.drift):
                    unknowns, times = groups.setdefault((one.owner, prior), ({}, []))
                    unknowns[one] = None
                    times.append(table[:, channel.TIME])
        wanders = []
        for (_, prior), (unknowns, times) in groups.items():
            wanders.append(wander := Wander(list(unknowns), prior, np.concatenate(times), len(self.x)))
            lasting = wander.prior.correlation_time == math.inf
            self._add(np.repeat([lasting * self.ekf.state.x.item(one.index) for one in unknowns], len(wander.t)))
        return wanders

    def terms(self, unknown: Unknown, t: Floats) -> tuple[Indices, Floats]:
        for wander in self.wanders:
            if unknown in wander.unknowns:
                return wander.terms(unknown, t)
        return np.full((len(t), 1), self.constants.get(unknown, -1)), np.ones((len(t), 1))

    def add_landmark(self, values: Sequence[float], direction: bool = False) -> Indices:
        """North, east, and then for a `direction` an angle from north."""
        columns = self._add(values)
        self._anchors.append((columns, np.full(len(columns), _VAGUE)))
        self._points = np.vstack([self._points, columns[:2]])
        self._directions = np.append(self._directions, columns[-1:] if direction else columns[:0])
        return columns

    def _priors(self) -> list[Factor]:
        """On the calibrations, on each velocity where its model takes over, and what holds the track in place."""
        ekf, track, x = self.ekf, self.track, self.x
        rows = [(self.constants[one], value, _PINNED) for one, value in self.held.items() if one in self.constants]
        # A term that is linear in x is the flank of a wide Gaussian.
        rows += [(self.constants[one], -pull, 1.0) for one, pull in self._pulls.items()]
        for velocity in track.columns[track.velocity_starts, len(POSE) :].tolist():
            rows += zip(velocity, [0.0] * len(velocity), ekf.velocity_sigmas, strict=True)
        free = {
            NORTH: ekf.position_is_referenced,
            EAST: ekf.position_is_referenced,
            DEPTH: ekf.depth_is_measured or ekf.depth_is_estimated,
        }
        free[HEADING] = ekf.heading_is_referenced or ekf.position_is_referenced
        for quantity in POSE:
            column = int(track.columns[-1 if self._floats and quantity != DEPTH else 0, quantity])
            if free[quantity]:
                rows.append((column, x[column], math.pi if quantity == HEADING else _VAGUE))
            else:  # where the past is cut short, the start is as uncertain as the filter had it
                sigma = math.sqrt(track.knots[0, history.VAR_NORTH]) if track.first_mark and quantity <= EAST else 0.0
                rows.append((column, x[column] if self._floats else track.knots[0, quantity], sigma + _PINNED))
        for columns, vague in self._anchors:
            rows += zip(columns.tolist(), x[columns].tolist(), vague.tolist(), strict=True)
        columns, means, widths = np.array(rows).T
        loose = [one for one in self.constants if one not in self.held]
        # A survey gives way only to a review, which has weighed the other explanations.
        # With no sensor of the motion, the track can bend to suit any calibration, so none may stray far either.
        may_stray = ekf.learns and any(steps.model.size == len(POSE) for steps in self.motions)
        may_stray |= ekf.learns and any(FORWARD in sensor.model.reads for sensor in self.sensors)
        stated = [one for one in loose if not (one.is_reported and may_stray)]
        factors = [
            priors(columns.astype(np.int64), means, widths),
            self._beliefs([one for one in loose if one not in stated]),
        ]
        factors[-1].loss = _HEAVY_TAILS
        return [*factors, self._beliefs(stated)]

    def _beliefs(self, unknowns: Sequence[Unknown]) -> Linear:
        sigmas = [self.priors[one].usual or self.priors[one].sigma for one in unknowns]
        return priors([self.constants[one] for one in unknowns], np.array([one.mean for one in unknowns]), sigmas)

    @property
    def _learners(self) -> list[Measurements | Steps | Wander]:
        return [*self.sensors, *self.motions, *self.wanders]

    def solve(self, iterations: int, tolerance: float) -> Solution:
        factors = [*self._learners, *self._taped, *self._priors()]
        vars(self).pop("solution", None)  # the last one is as large as the next
        self.solution = solve(factors, self.x, self._chain, iterations, tolerance)
        self.x = self.solution.x
        return self.solution

    def wire(self) -> None:
        for sensor in self.sensors:
            sensor.wire(self.x)

    def _gains(self) -> list[tuple[int, Unknown]]:
        """The calibrations that scale a sensor's whole prediction, each with the number of its factor."""
        found = ((k, one) for k, sensor in enumerate(self.sensors) for one in sensor.channel.calibrations)
        return [(k, one) for k, one in found if one.prior.unit == "factor" and one in self.constants]

    def _volume_pull(self, gain: Unknown, freedom: float) -> float:
        """The slope, by a gain's logarithm, of the term that the peak of the posterior leaves out.

        A larger gain lets the track follow its sensor at less cost, but makes each such track less probable, by one
        for each degree of `freedom` spent on the sensor. Without that term the gain runs away. It is right where the
        motion is noisy, and wrong where only the odometer's reading of it is. Nothing tells which, so with odometry
        as much is left out as shifts the gain by one sigma of the speed scale.
        """
        scale = self.ekf.motion_unknowns[SPEED_SCALE]
        if scale not in self.constants or all(steps.model.size > len(POSE) for steps in self.motions):
            return freedom
        variance = self.solution.posterior.covariance([self.constants[gain]])[0, 0]
        return max(freedom - scale.prior.sigma / float(variance), 0.0)

    def _learn(self, all_sensors: bool = True) -> float:
        """Gives the largest change of any noise."""
        posterior = self.solution.posterior
        if not posterior.is_definite:
            return 0.0
        # While explanations compete, the motion's own sensors keep their noise: what they fit is not in dispute.
        skipped: list[object] = [] if all_sensors else [one for one in self.sensors if not one.model.is_aid]
        skipped += [] if all_sensors else [one for one in self.motions if one.model.size > len(POSE)]
        leverages = {k: posterior.leverages(k) for k, one in enumerate(self._learners) if one not in skipped}
        for k, one in self._gains():
            self._pulls[one] = self._volume_pull(one, float(leverages[k].sum())) if k in leverages else 0.0
        changes = [self._learners[k].learn(posterior.at[k], own) for k, own in leverages.items() if self.ekf.learns]
        for wander in self.wanders if self.ekf.learns else ():
            columns = wander.numbers.ravel()
            wander.learn_correlation(self.x[columns] ** 2 + posterior.covariances(columns, columns))
        changes.append(self._follow_clocks())
        for sensor in self.sensors:
            sensor.judge()
        return max(changes, default=0.0)

    def adopt_noise(self, other: "Smoother") -> None:
        """Take over what another smoother of the same history has learnt, so that their costs compare."""
        self._pulls = other._pulls.copy()
        self._copy_noise(self._learners, other._learners)

    @staticmethod
    def _copy_noise(factors: Sequence[object], others: Sequence[object]) -> None:
        for own, learnt in zip(factors, others, strict=True):
            for name in {"noise", "turn_noise", "share", "independence", "correlation_time"} & set(vars(own)):
                setattr(own, name, copy.copy(getattr(learnt, name)))

    def reckon(self, calibrations: dict[Unknown, float]) -> None:
        """Start afresh from dead reckoning alone, with these calibrations and all others at zero."""
        self.held = {one: one.mean for one in self.constants} | calibrations
        for one, value in self.held.items():
            self.x[self.constants[one]] = value
        self.wire()
        for steps in self.motions:
            steps.forget_relocations()
        for sensor in self.sensors:
            sensor.trust(sensor.accepted & (not sensor.model.is_aid), _ANNEALING[0])
        self.solve(20, _COARSE)

    def anneal(self, scales: Sequence[float] = _ANNEALING, trust_all: bool = False, may_float: bool = True) -> None:
        """Solve under ever narrower losses, from the measurements that the filter accepted."""
        ekf = self.ekf
        # Held by its first pose, a map would swing whole with every change to the first, unaided metres.
        relative = all(sensor.model.landmark_size for sensor in self.sensors if sensor.model.is_aid)
        self._floats = (
            may_float and relative and not (ekf.heading_is_referenced or ekf.position_is_referenced or self._taped)
        )
        self.wire()
        self.held = {one: float(self.x[self.constants[one]]) for _, one in self._gains()}
        for scale in scales:
            for sensor in self.sensors:
                sensor.trust(sensor.accepted | (sensor.model.is_aid & (trust_all | self._while_lost(sensor.t))), scale)
            for _ in range(_CLOCK_ROUNDS):
                self.solve(10, _COARSE * scale)
                if self._follow_clocks() < _CLOCK_SETTLED:
                    break

    def _while_lost(self, t: Floats) -> Mask:
        """What the filter refused before it found the vehicle again says when it was lost."""
        assert self.ekf.history
        since, until = self.ekf.history.relocations.table()[:, :2].T
        return np.asarray(((t[:, None] >= since) & (t[:, None] <= until)).any(axis=1))

    def _follow_clocks(self) -> float:
        """Tie measurements anew to the poses at their corrected times. Gives the largest change of a clock."""
        timed = [sensor for sensor in self.sensors if sensor.channel.clock in self.constants]
        return max([abs(sensor.offset - sensor.wire(self.x)) for sensor in timed], default=0.0)

    def refine(self, revise: Callable[[], None] = lambda: None) -> None:
        """Judge every measurement afresh, and learn the noise. `revise` may change landmarks once the track is good."""
        ekf = self.ekf
        self.held = {}
        for number in range(_ROUNDS):
            change = self._learn()
            if number == 1:
                revise()
            self.solve(4 if number < 2 else 1, max(_COARSE, _COARSE_EACH * len(self.x)))
            if number >= 1 and change < _SETTLED:
                break
        self.held = {one: ekf.state.x.item(one.index) for one in self.constants if self._has_run_away(one)}
        if self._floats:
            self._return_to_start()
        self.solve(20, max(_FINE, _FINE_EACH * len(self.x)))

    def _has_run_away(self, one: Unknown) -> bool:
        """Only where the map is the smoother's own: against the earth, the data may overrule a prior."""
        if self.ekf.position_is_referenced:
            return False
        limit, filtered = _RUNAWAY * self.priors[one].sigma, self.ekf.state.x[one.index]
        return bool(abs(self.x[self.constants[one]] - one.mean) > limit and abs(filtered - one.mean) < limit / 2)

    def move_rigidly(self, angle: float, about: complex, shift: complex = 0j) -> None:
        """Turn the track and its map about a point, and shift them."""
        x, (north, east) = self.x, self._points.T
        places = about + shift + (x[north] + 1j * x[east] - about) * cmath.exp(1j * angle)
        x[north], x[east] = places.real, places.imag
        x[self._directions] += angle

    def _return_to_start(self) -> None:
        now, start = self.x[self.track.columns[0, : len(POSE)]], self.track.knots[0]
        place = complex(now[NORTH], now[EAST])
        self.move_rigidly(start[HEADING] - now[HEADING], place, complex(start[NORTH], start[EAST]) - place)
        self._floats = False
        self.wire()

    def continue_from(self, other: "Smoother") -> None:
        """Start from the solution of the same history under other priors, and take one step."""
        self.x[: self._chain] = other.x[: self._chain]
        self.x[self._first_landmark :] = other.x[other._first_landmark :][: len(self.x) - self._first_landmark]
        for one, column in self.constants.items():
            self.x[column] = other.x[other.constants[one]] if one in other.constants else one.mean
        for wander in self.wanders:
            for learnt in (
                one for one in other.wanders if one.unknowns == wander.unknowns and one.prior == wander.prior
            ):
                self.x[wander.numbers] = other.x[learnt.numbers]
                wander.noise, wander.correlation_time = copy.copy(learnt.noise), learnt.correlation_time
        self._pulls = other._pulls.copy()
        for steps, solved in zip(self.motions, other.motions, strict=True):
            steps.jumps = solved.jumps
        self._copy_noise([*self.sensors, *self.motions], [*other.sensors, *other.motions])
        for sensor, learnt_sensor in zip(self.sensors, other.sensors, strict=True):
            sensor.landmarks[:] = np.where(
                learnt_sensor.landmarks >= other._first_landmark,
                learnt_sensor.landmarks + self._first_landmark - other._first_landmark,
                sensor.landmarks,
            )
            sensor.wire(self.x)
            sensor.judge()
        self.solve(2, _COARSE)

    def weigh(self, rounds: int) -> float:
        """Learn how noisy the aids and the wandering errors are, and give minus the log of the evidence (Laplace)."""
        self.held = {}
        for _ in range(rounds):
            change = self._learn(all_sensors=False)
            self.solve(4, 1.0)
            if change < _SETTLED:
                break
        volume = sum(math.log(self.priors[one].usual or self.priors[one].sigma) for one in self.constants)
        volume += sum(one.log_volume(self.x) for one in self.motions) + sum(one.log_volume for one in self.wanders)
        volume += sum(one.cost_left_out(self.x) for one in self.sensors)
        volume -= sum(pull * (self.x[self.constants[one]] + pull / 2) for one, pull in self._pulls.items())
        return self.solution.cost + self.solution.posterior.log_determinant / 2 + volume

    @property
    def last_position(self) -> complex:
        return complex(*self.x[self.track.columns[-1, [NORTH, EAST]]])

    def disagrees_with_filter(self) -> bool:
        state = self.ekf.state
        apart = abs(self.last_position - state.position())
        return apart > _APART * math.sqrt(state.P[NORTH, NORTH] + state.P[EAST, EAST])

    def sideslip(self) -> float:
        """The angle off the bow at which the vehicle has travelled, on the whole."""
        columns = self.track.columns[self.track.columns[:, FORWARD] >= 0]
        return math.atan2(self.x[columns[:, STARBOARD]].sum(), self.x[columns[:, FORWARD]].sum())

    @property
    def is_sound(self) -> bool:
        """Whether the solution fits the measurements at least about as well as the filter did."""
        if not (np.isfinite(self.x).all() and self.solution.posterior.is_definite):
            return False
        for sensor in self.sensors:
            accepted, inliers = sensor.accepted & sensor.usable, sensor.inliers(self.x)
            if accepted.sum() > 1 and inliers[accepted].mean() < _LEAST_UPHELD and inliers.sum() < accepted.sum():
                return False
        return True

    def estimate(self, unknown: Unknown) -> Estimate:
        """One that wanders as it was in the end."""
        column = self.terms(unknown, self.track.t[-1:])[0][0, :1]
        if column[0] < 0 or unknown in self.held:
            state, index = self.ekf.state, unknown.index
            return Estimate(state.x.item(index), math.sqrt(max(state.P[index, index], 0.0)))
        return Estimate(float(self.x[column[0]]), math.sqrt(self.solution.posterior.covariances(column, column)[0]))

    def estimate_clock(self, clock: Unknown, sigma: float) -> Estimate:
        """What a clock that is held at zero would come out as, if it were free with this prior."""
        slopes = {k: one.clock_slopes(self.x) for k, one in enumerate(self.sensors) if one.channel.clock is clock}
        posterior = self.solution.posterior
        return Estimate(*posterior.further_unknown(slopes, sigma)) if posterior.is_definite else Estimate(0.0, sigma)

    def rows(self, smoothed: bool = True) -> Iterator[Floats]:
        """The filter's marks of its output, with a first and a last one, as smoothed or as they were, in blocks."""
        track, marks = self.track, self.track.marks
        wanted = marks[:, history.ROLE] == history.OUTPUT
        t = marks[wanted, history.TIME]
        wanted[0] |= not len(t) or t[0] > track.t[0]
        wanted[-1] |= not len(t) or t[-1] < track.t[-1]
        covariances = {
            field: self.solution.posterior.covariances(track.columns[:, a], track.columns[:, b])
            for field, (a, b) in (_COVARIANCE.items() if smoothed else ())
        }
        numbers = np.flatnonzero(wanted)
        for some in blocks(len(numbers)):
            rows = marks[numbers[some]]
            t = rows[:, history.TIME]
            if smoothed:
                rows[:, : len(POSE)] = track.lookup(t, POSE)[0].values(self.x, OWN)[:, : len(POSE)]
            for field, at_knots in covariances.items():
                rows[:, field] = np.interp(t, track.t, at_knots)
            yield rows
