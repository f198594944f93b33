"""What the sonar's charts share: the way from what it saw to the filter's state."""

import cmath
from collections.abc import Sequence

import numpy as np

from leadline.navigation.arrays import Floats
from leadline.navigation.estimators.channel import Channel, Innovation
from leadline.navigation.estimators.state import State
from leadline.navigation.models import motion
from leadline.navigation.models.vehicle import HARMONICS, harmonics
from leadline.navigation.walls.segments import Segment

_FURTHEST_MATCH, _WIDEST_MATCH = 0.15, 0.25  # of the sonar's reach, and rad: as sigmas

Motion = tuple[list[int], Floats]
"""Some states, and how their errors shift the north, east and heading that a past sighting is taken from."""
NO_MOTION: Motion = [], np.zeros((3, 0))


def motion_since(channel: Channel, age: float, is_measured: bool, has_gyro: bool) -> Motion:
    """A line is carried forward to the present by the filter's own motion, and so shares that motion's errors."""
    ekf, state = channel.ekf, channel.ekf.state
    if state.velocity is None or not ekf.velocity_is_state:
        return NO_MOTION
    forward, starboard, _, rate = state.velocity.tolist()
    turn = age * state.x.item(rate)
    columns: dict[int, tuple[float, float, float]] = {}
    if not is_measured:
        back = -age * float(np.sinc(turn / 2 / np.pi)) * cmath.exp(1j * (state.x.item(State.HEADING) - turn / 2))
        columns |= {forward: (back.real, back.imag, 0.0), starboard: (-back.imag, back.real, 0.0)}
    if motion.DEVIATION in ekf.motion_unknowns and not has_gyro:
        now = state.known[0, HARMONICS:].tolist()
        then = harmonics(float(np.arctan2(now[0], now[1])) - turn)
        columns |= {ekf.motion_unknowns[motion.DEVIATION + k].index: (0.0, 0.0, now[k] - then[k]) for k in range(4)}
    elif not has_gyro:
        columns[rate] = 0.0, 0.0, -age
    return list(columns), np.array(list(columns.values())).reshape(-1, 3).T


def with_motion(innovation: Innovation, moved: Motion) -> Innovation:
    indices, H, y = innovation
    if not moved[0]:
        return innovation
    by_pose = H @ (indices[:, None] == np.array([State.NORTH, State.EAST, State.HEADING]))
    return Innovation(np.append(indices, moved[0]), np.hstack([H, by_pose @ moved[1]]), y)


class Viewpoint:
    """Where the filter has the sonar now."""

    def __init__(self, channel: Channel) -> None:
        self._state, self._model, self._yaw = channel.ekf.state, channel.model, channel.calibrations[0].index

    def heading(self) -> float:
        return self._state.x.item(State.HEADING) + self._state.x.item(self._yaw) + self._model.rotation[2]

    def eye(self) -> complex:
        forward, starboard, _ = self._model.lever_arm
        return self._state.position() + complex(forward, starboard) * cmath.exp(1j * self._state.x.item(State.HEADING))

    def place(self, seen: complex) -> complex:
        return self.eye() + cmath.exp(1j * self.heading()) * seen

    def in_world(self, segment: Segment) -> Segment:
        return segment._replace(point=self.place(segment.point), theta=segment.theta + self.heading())

    def jacobian(self, place: complex, moved: Motion = NO_MOTION) -> tuple[list[int], Floats]:
        """Some states, and the derivatives by them of a seen place's north and east and of a seen direction."""
        arm = place - self._state.position()
        J = np.array([[1, 0, -arm.imag, -arm.imag], [0, 1, arm.real, arm.real], [0, 0, 1, 1]])
        return [State.NORTH, State.EAST, State.HEADING, self._yaw, *moved[0]], np.hstack([J, J[:, :3] @ moved[1]])


def most_redundant(places: Sequence[complex], sightings: Sequence[int]) -> int:
    """The landmark that a loop would miss least: seldom seen, and close to another."""
    apart = abs(np.subtract.outer(places, places)) + np.diag(np.full(len(places), np.inf))
    return int(np.argmin(apart.min(axis=1) * np.sqrt(sightings)))


def is_within_reach(predicted: Floats, length: float, reach: float) -> bool:
    """Whether a wall is predicted well enough to be told from its neighbours, and for a linear update to hold.

    `predicted` is the covariance of its distances at some points, of which the first and last are `length` apart.
    """
    turn = (predicted[0, 0] - 2 * predicted[0, -1] + predicted[-1, -1]) / length**2
    return bool(predicted.mean() <= (_FURTHEST_MATCH * reach) ** 2 and turn <= _WIDEST_MATCH**2)
