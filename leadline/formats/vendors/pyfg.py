"""PyFactorGraph's text files, with x, y and z as north, east and depth.

Their vertices are the reference, so only their times are used, and in three dimensions each vehicle's first tilt and z.
"""

import cmath
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from leadline.devices.parser import LineParser
from leadline.errors import LogError
from leadline.formats.vendors.files import through
from leadline.streams.ledger import Ledger
from leadline.streams.messages import Depth, Event, Floats, Odometry, Range

MAX_POSES = 5_000_000
_NANOSECONDS = 1e14  # no stamp in seconds is as large
_POSE = re.compile(r"([A-Za-z])(\d{1,9})")
_DIAGONAL = (0, 6, 11, 15, 18, 20)  # of a 6 x 6 covariance's upper triangle, by rows: translation, then rotation
_UNIT_TOLERANCE = 0.01  # of a quaternion's length, far more than rounding


def recognises(start: bytes) -> bool:
    return re.search(rb"^(\xef\xbb\xbf)?VERTEX_SE(2|3:QUAT) +[\d.]+ +[A-Za-z]\d", start, re.MULTILINE) is not None


class _Step(NamedTuple):
    """An edge from one pose to the next, in three dimensions."""

    translation: Floats
    quaternion: Floats
    variances: Floats


@dataclass
class _Leveller:
    """Splits a vehicle's steps in three dimensions into level odometry and depth."""

    world_R_body: Floats
    depth: float

    def __post_init__(self) -> None:
        self._heading = math.atan2(self.world_R_body[1, 0], self.world_R_body[0, 0])

    def advance(self, step: _Step) -> tuple[dict[str, float], dict[str, float]]:
        """The fields of an Odometry and of a Depth."""
        R, axis, w = self.world_R_body, step.quaternion[:3], step.quaternion[3]
        north, east, down = (R @ step.translation).tolist()
        motion = complex(north, east) * cmath.rect(1, -self._heading)
        # The part of the rotation about the vertical, since yaw has no meaning with the bow straight up.
        turn = 2 * math.atan2(math.copysign(1, w) * float(R[2] @ axis), abs(w))
        moves, turns = np.sqrt(R**2 @ step.variances[:3]).tolist(), math.sqrt(R[2] ** 2 @ step.variances[3:])
        self.world_R_body = R @ _rotation(step.quaternion)
        self._heading += turn
        self.depth += down
        level = {"forward": motion.real, "starboard": motion.imag, "turn": turn}
        return level | {"sigma": max(moves[:2]), "sigma_turn": turns}, {"depth": self.depth, "sigma": moves[2]}


class Pyfg(LineParser):
    """The first vehicle has `odometry`, `range` and perhaps `depth`. A vehicle B has `odometry_B`, and so on.

    Ranges from one vehicle to another are `range_between`, with that other's letter as their beacon.
    Messages come at the end, since only then is it known which names are vehicles.
    """

    def __init__(self, ledger: Ledger, options: Any = None) -> None:
        super().__init__(ledger, options)
        self._times: dict[str, float] = {}
        self._landmarks: set[str] = set()
        self._starts: dict[str, tuple[int, _Leveller]] = {}
        self._steps: list[tuple[str, dict[str, float] | _Step]] = []
        self._ranges: list[tuple[str, str, float, float]] = []
        self._names: dict[str, str] = {}
        self.__dict__["topics"] = {"range_between": Range}

    def _line(self, line: bytes) -> None:
        kind, *cells = line.decode("utf-8-sig").split()
        if kind in ("VERTEX_SE2", "VERTEX_SE3:QUAT"):
            self._vertex(cells, kind != "VERTEX_SE2")
        elif kind == "EDGE_SE2" and _follows(cells[1], cells[2]):
            forward, starboard, turn, xx, _, _, yy, _, turns = map(float, cells[3:])
            motion = {"forward": forward, "starboard": starboard, "turn": turn}
            self._steps.append((cells[2], motion | {"sigma": math.sqrt(max(xx, yy)), "sigma_turn": math.sqrt(turns)}))
        elif kind == "EDGE_SE3:QUAT" and _follows(cells[1], cells[2]):
            translation, quaternion = _transform(cells[3:10])
            variances = np.array(cells[10:], float).reshape(21)[list(_DIAGONAL)]
            if not ((variances >= 0) & (variances < math.inf)).all():
                raise ValueError
            self._steps.append((cells[2], _Step(translation, quaternion, variances)))
        elif kind == "EDGE_RANGE":
            _, one, other, distance, variance = cells
            self._ranges.append((one, other, float(distance), math.sqrt(float(variance))))
        elif kind.startswith(("VERTEX_XY", "VERTEX_SE2:", "VERTEX_SE3:QUAT:", "EDGE_", "#")):
            if kind in ("VERTEX_XY", "VERTEX_XYZ"):
                self._landmarks.update(cells[:1])
            self._unused()
        else:
            raise ValueError

    def _vertex(self, cells: list[str], is_spatial: bool) -> None:
        if not (pose := _POSE.fullmatch(cells[1])):
            raise ValueError
        if len(self._times) >= MAX_POSES:
            raise LogError(f"a factor graph may hold {MAX_POSES} poses at most: split it")
        stamp, letter, number = float(cells[0]), pose[1], int(pose[2])
        if is_spatial and (letter not in self._starts or number < self._starts[letter][0]):
            place, quaternion = _transform(cells[2:])
            self._starts[letter] = number, _Leveller(_rotation(quaternion), float(place[2]))
        self._times[cells[1]] = stamp / 1e9 if abs(stamp) > _NANOSECONDS else stamp
        self._names[letter] = letter

    def finish(self) -> list[Event]:
        super().finish()
        if self._names and "A" not in self._names:
            self._names[first := min(self._names)] = "A"
            if len(self._names) > 1:
                self._ledger.warn(f"there is no vehicle A, so {first} goes by that name")
        for letter in self._names:
            for topic, kind in (("odometry", Odometry), ("range", Range), ("depth", Depth)):
                self.__dict__["topics"][self._topic(topic, letter)] = kind
        self._emit_steps()
        for one, other, distance, sigma in self._ranges:
            self._emit_range(*((one, other) if one in self._times else (other, one)), distance, sigma)
        return self._taken()

    def _topic(self, kind: str, pose: str) -> str:
        return kind if self._names[pose[0]] == "A" else f"{kind}_{pose[0]}"

    def _emit_steps(self) -> None:
        for letter, (number, start) in self._starts.items():
            if (first := f"{letter}{number}") in self._times:
                self._emit(self._topic("depth", first), self._times[first], depth=start.depth)
            self._ledger.warn("depths are summed from the odometry in three dimensions, so they drift")
        for pose, step in sorted(self._steps, key=lambda row: int(row[0][1:])):
            if pose not in self._times or (isinstance(step, _Step) and pose[0] not in self._starts):
                self._damaged()
                continue
            if isinstance(step, _Step):
                step, depth = self._starts[pose[0]][1].advance(step)
                self._emit(self._topic("depth", pose), self._times[pose], **depth)
            self._emit(self._topic("odometry", pose), self._times[pose], **step)

    def _emit_range(self, pose: str, beacon: str, distance: float, sigma: float) -> None:
        if pose not in self._times:
            self._unused() if {pose, beacon} <= self._landmarks else self._damaged()
            return
        topic, vehicle = self._topic("range", pose), self._names[pose[0]] if len(self._names) > 1 else None
        # By its letter, so that a pose whose vertex was lost does not pass for a beacon.
        if beacon[0] in self._names and _POSE.fullmatch(beacon) and beacon not in self._landmarks:
            if beacon[0] == pose[0]:
                self._unused()
                return
            topic, beacon = "range_between", self._names[beacon[0]]
        self._emit(topic, self._times[pose], beacon=beacon, range=distance, sigma=sigma, vehicle=vehicle)


def _follows(before: str, after: str) -> bool:
    return after == f"{before[0]}{int(before[1:]) + 1}"


def _transform(cells: list[str]) -> tuple[Floats, Floats]:
    """x, y, z, and the quaternion with its scalar last."""
    values = np.array(cells, float).reshape(7)
    length = math.hypot(*values[3:])
    if not np.isfinite(values).all() or abs(length - 1) > _UNIT_TOLERANCE:
        raise ValueError
    return values[:3], values[3:] / length


def _rotation(quaternion: Floats) -> Floats:
    x, y, z, w = quaternion.tolist()
    cross = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    matrix: Floats = np.eye(3) + 2 * w * cross + 2 * cross @ cross
    return matrix


def read(path: Path, options: Any, ledger: Ledger) -> Iterator[Event]:
    try:
        # The edges come one kind after another, which is no step of the clock.
        yield from sorted(through(Pyfg, path, options, ledger), key=lambda event: event[1].t)
    except LogError as error:
        raise LogError(f"{path}: {error}") from None
