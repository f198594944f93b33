"""Between a filter and a smoother of its past: a fresh start for the smoother, and the filter's restart from it."""

import cmath
import math
from collections.abc import Sequence

import numpy as np

from leadline.navigation.estimators import channel, history
from leadline.navigation.estimators.filter import PastPose
from leadline.navigation.estimators.history import Unknown
from leadline.navigation.estimators.robust import Cauchy
from leadline.navigation.estimators.smoother import Smoother
from leadline.navigation.models.vehicle import DEPTH, EAST, FORWARD, HEADING, MOVING, NORTH, OWN, PITCH, ROLL, STARBOARD

_ANGLES = 36  # that are tried for the whole track
_BROAD_LOSS = Cauchy(10.0)
_REMEMBERED = 120.0  # s of the track that the filter gets as its past
_WIDENED = 1.5  # times its prior, from which a learnt wander is handed to the filter


def align(smoother: Smoother, offset: Unknown | None, yaw: Unknown | None, guess: dict[Unknown, float] | None) -> None:
    """Start from dead reckoning, laid over the filter's track and turned as suits the aids best.

    The filter's own track has been bent towards them, which hides the very errors that are looked for. A `guess`
    is of a clock's offset.
    """
    track, aids = smoother.track, [one for one in smoother.sensors if one.model.is_aid]
    times = np.concatenate([one.t[one.accepted] for one in aids] + [track.t[:1]])
    anchor = complex(track.positions(smoother.filtered, times).mean())
    kept = {one: float(smoother.x[smoother.constants[one]]) for one in (offset, yaw) if one in smoother.constants}
    smoother.reckon(guess or ({} if smoother.is_mirrored else kept))
    smoother.move_rigidly(
        0.0, 0j, anchor - complex(track.positions(smoother.x, times + sum((guess or {}).values())).mean())
    )
    may_turn = offset is None or smoother.priors[offset].sigma > 1
    costs = []
    for _ in range(_ANGLES if may_turn else 0):
        costs.append(sum(float(_BROAD_LOSS(one.squares(smoother.x))[0].sum()) for one in aids))
        smoother.move_rigidly(math.tau / _ANGLES, anchor)
    if costs:
        angle = math.remainder(int(np.argmin(costs)) * math.tau / _ANGLES, math.tau)
        smoother.move_rigidly(angle - math.tau, anchor)
        if offset in smoother.constants:
            smoother.x[smoother.constants[offset]] = math.remainder(
                smoother.x[smoother.constants[offset]] + angle, math.tau
            )


def turn_velocity(smoother: Smoother, angle: float, offset: Unknown, yaw: Unknown) -> None:
    """Take an angle from the compass's offset and give it to the DVL's yaw. The track stays where it is."""
    x, columns = smoother.x, smoother.track.columns
    forward, starboard = np.unique(columns[columns[:, FORWARD] >= 0][:, [FORWARD, STARBOARD]], axis=0).T
    velocity = (x[forward] + 1j * x[starboard]) * cmath.exp(1j * angle)
    x[forward], x[starboard] = velocity.real, velocity.imag
    x[np.unique(columns[:, HEADING])] -= angle
    x[smoother.constants[offset]] = math.remainder(x[smoother.constants[offset]] - angle, math.tau)
    x[smoother.constants[yaw]] += angle


def restart_filter(smoother: Smoother, landmarks: Sequence[tuple[int, int]]) -> None:
    """Give the filter the smoother's last pose, calibrations and priors, and its history the smoother's verdicts.

    `landmarks` pairs the filter's indices with the smoother's columns.
    """
    ekf, track, state = smoother.ekf, smoother.track, smoother.ekf.state
    links = [(index, int(track.columns[-1, k])) for k in range(MOVING) if (index := ekf.index_of(k)) is not None]
    for one in ekf.unknowns.values():
        one.widened = smoother.priors[one] if smoother.priors[one] != one.prior else None
        links.append((one.index, int(smoother.terms(one, track.t[-1:])[0][0, 0])))
        if links[-1][1] < 0 and not one.belief.sigma:
            state.x[one.index], state.P[one.index], state.P[:, one.index] = one.mean, 0.0, 0.0
    for wander in smoother.wanders:
        for one in wander.unknowns:
            one.widened = wander.learnt if wander.size > _WIDENED or not one.prior.sigma else None
    exact = {one.index for one in ekf.unknowns.values() if not one.widened and not state.P[one.index, one.index]}
    indices, columns = np.array([link for link in (*links, *landmarks) if link[1] >= 0 and link[0] not in exact]).T
    ekf.recoveries += smoother.disagrees_with_filter()
    state.x[indices], state.P[indices], state.P[:, indices] = smoother.x[columns], 0.0, 0.0
    covariance = smoother.solution.posterior.covariance(columns)
    state.P[np.ix_(indices, indices)] = (covariance + covariance.T) / 2

    marks = track.marks.copy()
    t = marks[:, history.TIME]
    marks[:, :MOVING] = track.lookup(t, range(MOVING))[0].values(smoother.x, OWN)[:, :MOVING]
    marks[:, history.FRAME] = len(state.frame_changes)
    assert ekf.history
    ekf.history.marks.overwrite(track.first_mark, marks)
    if not any(steps.has_relocations for steps in smoother.motions):
        former = ekf.history.relocations.table()
        former[former[:, 0] >= (track.t[0] if track.first_mark else -math.inf), -1] = 0.0
        ekf.history.relocations.overwrite(0, former)
    state.pitch = float(marks[-1, PITCH])
    for sensor in smoother.sensors:
        kept = sensor.channel.kept
        assert kept is not None
        table = kept.table()
        own = np.flatnonzero(table[:, channel.TIME] >= track.t[0]) if track.first_mark else slice(None)
        table[own, channel.BELIEF] = sensor.inliers(smoother.x)
        if smoother.is_mirrored and sensor.model.reflect:
            sensor.model.reflect(table[:, channel.READING :])
        kept.overwrite(0, table)
        if sensor.model.is_aid:
            sensor.channel.noise.reset(sensor.noise.factor)

    recent = marks[t >= t[-1] - _REMEMBERED]
    velocities = track.velocities(smoother.x, recent[:, history.TIME]).tolist()
    poses = recent[:, [history.TIME, HEADING, DEPTH, ROLL, PITCH]].tolist()
    path = (recent[:, NORTH] + 1j * recent[:, EAST]).tolist()
    ekf.remember([PastPose(t, h, d, r, p, v) for (t, h, d, r, p), v in zip(poses, velocities, strict=True)], path)
