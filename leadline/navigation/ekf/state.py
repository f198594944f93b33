"""A Gaussian whose state can grow."""

import cmath
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from leadline.navigation.arrays import Floats, Indices
from leadline.navigation.ekf import kernels
from leadline.navigation.jit import direct

MAX_STATES = 4000
_ARRAY = np.ndarray
_NOTHING = np.zeros(0)


def _floats(values: ArrayLike, dimensions: int) -> Floats:
    return np.array(values, np.float64, ndmin=dimensions, order="C")


def _indices(values: ArrayLike) -> Indices:
    return np.array(values, np.int64, ndmin=1)


class State:
    """The mean `x` and covariance `P`. The first five states are the vehicle's; stages add their own.

    An index stays valid until its block is removed. `x` and `P` are replaced when the state grows.
    """

    NORTH, EAST, DEPTH, HEADING = kernels.NORTH, kernels.EAST, kernels.DEPTH, kernels.HEADING
    SPEED_SCALE = kernels.SPEED_SCALE
    """The log of the factor that turns the motion sensor's distances into true ones."""

    def __init__(self, speed_scale_sigma: float = 0.0) -> None:
        self.x: Floats = np.zeros(5)
        self.P: Floats = np.zeros((5, 5))
        self.P[self.SPEED_SCALE, self.SPEED_SCALE] = speed_scale_sigma**2
        self.velocity: Indices | None = None
        """The indices of the speeds forward, starboard and down and of the turn rate, if a motion model keeps them."""
        self.roll = self.pitch = 0.0
        """As last measured."""
        self._points: Indices = np.array([self.NORTH])
        self._work = np.empty((5, 6))
        self._directions: list[int] = [self.HEADING]
        self._frame_changes: list[Callable[[State], None]] = []
        """So that a copy made earlier can be brought into the present frame."""
        self._free: list[Indices] = []
        self._predict: Callable[..., None] = direct(kernels.predict)
        self._update: Callable[..., float] = direct(kernels.update)

    def add(
        self,
        mean: ArrayLike,
        covariance: ArrayLike,
        *,
        indices: ArrayLike = (),
        jacobian: ArrayLike = (),
        point: bool = False,
    ) -> Indices:
        """Add a block and give its indices. `covariance` is a matrix or its diagonal.

        If the mean was computed from the states at `indices`, `jacobian` carries their error into the block.
        A `point` is a north and an east in the world: it moves with the frame.
        """
        values = np.atleast_1d(np.asarray(mean, np.float64))
        block = self._allocate(len(values))
        sources = np.asarray(indices, np.int64)
        F = np.hstack([np.zeros((len(block), len(block))), np.reshape(jacobian, (len(block), len(sources)))])
        self.predict(np.concatenate([block, sources]), values, F, covariance)
        if point:
            self._points = np.append(self._points, block[0])
        return block

    def remove(self, block: ArrayLike) -> None:
        """Marginalise a block out. Its place is used again."""
        block = _indices(block)
        if len(block) and not self.SPEED_SCALE < block.min() <= block.max() < len(self.x):
            raise ValueError("only a block that State.add gave can be removed")
        self.x[block] = self.P[block] = self.P[:, block] = 0.0
        gone = set(block.tolist())
        self._points = np.array([index for index in self._points.tolist() if index not in gone])
        self._directions = [index for index in self._directions if index not in gone]
        self._free.append(block)

    def _allocate(self, size: int) -> Indices:
        for position, block in enumerate(self._free):
            if len(block) == size:
                return self._free.pop(position)
        n = len(self.x)
        if n + size > MAX_STATES:
            raise ValueError(f"the filter holds {MAX_STATES} states at most")
        self.x, self.P = np.pad(self.x, (0, size)), np.pad(self.P, (0, size))
        self._work = np.empty((n + size, n + size + 1))
        return np.arange(n, n + size)

    def predict(self, indices: ArrayLike, mean: ArrayLike | None, jacobian: ArrayLike, noise: ArrayLike) -> None:
        """Replace the first states of `indices` by a function of all of them, whose value is `mean`, plus noise.

        For a linear function, `mean` may be None. `noise` is a matrix or its diagonal.
        """
        values = _NOTHING if mean is None else mean
        if type(indices) is type(values) is type(jacobian) is type(noise) is _ARRAY:
            try:
                return self._predict(self.x, self.P, indices, values, jacobian, noise, self._work)
            except TypeError:  # arrays of another shape or type than the kernel's
                pass
        Q = _floats(noise, 1)
        Q = np.diag(Q) if Q.ndim == 1 else Q
        return self._predict(self.x, self.P, _indices(indices), _floats(values, 1), _floats(jacobian, 2), Q, self._work)

    def update(
        self,
        indices: ArrayLike,
        jacobian: ArrayLike,
        innovation: ArrayLike,
        noise: ArrayLike,
        huber: float = math.inf,
        linear: bool = False,
    ) -> float:
        """Take in a measurement. `innovation` is measured minus predicted, or if `linear` the measurement itself.

        `noise` is a matrix or its diagonal. Gives the largest innovation in sigmas. One beyond `huber` sigmas pulls
        no harder than one at it.
        """
        x, P, points, work = self.x, self.P, self._points, self._work
        if type(indices) is type(jacobian) is type(innovation) is type(noise) is _ARRAY:
            try:
                return self._update(x, P, points, indices, jacobian, innovation, noise, huber, linear, work)
            except TypeError:
                pass
        H, y, R = _floats(jacobian, 2), _floats(innovation, 1), _floats(noise, 1)
        if R.ndim == 2:
            root = np.linalg.cholesky(R)
            H, y, R = _floats(np.linalg.solve(root, H), 2), _floats(np.linalg.solve(root, y), 1), np.ones(len(y))
        return self._update(x, P, points, _indices(indices), H, y, R, float(huber), bool(linear), work)

    def variance(self, indices: ArrayLike, jacobian: ArrayLike) -> float:
        """The variance of a predicted scalar measurement, H P H'. Add its noise to gate on it."""
        return kernels.project(self.P, _indices(indices), _floats(jacobian, 2))

    def _point(self, index: int = kernels.NORTH) -> complex:
        return complex(self.x[index], self.x[index + 1])

    def _add_direction(self, index: int) -> None:
        """Mark a state as an angle from north, which turns with the frame."""
        self._directions.append(index)

    def _in_use(self) -> list[int]:
        return sorted(set(range(len(self.x))) - {index for block in self._free for index in block.tolist()})

    def _clone(self, indices: list[int]) -> Indices:
        """A copy of some states that stays behind when they move on."""
        block = self.add(self.x[indices], np.zeros(len(indices)), indices=indices, jacobian=np.eye(len(indices)))
        copies = dict(zip(indices, block.tolist(), strict=True))
        self._points = np.array([*self._points, *(copies[index] for index in self._points.tolist() if index in copies)])
        self._directions += [copies[index] for index in self._directions if index in copies]
        return block

    def _packed(self) -> Floats:
        sizes = len(self._frame_changes), len(self.x), len(self._points), len(self._directions)
        return np.concatenate([sizes, self.x, self._points, self._directions, self.P.ravel()])

    def _unpacked(self, packed: Floats) -> "State":
        """This state as it was when it was packed, but in the present frame."""
        old, (changes, n, points, directions) = State(), packed[:4].astype(int).tolist()
        old.x, points, directions, P = np.split(packed[4:].copy(), np.cumsum([n, points, directions]))
        old._points, old._directions = points.astype(np.int64), directions.astype(int).tolist()
        old.P, old._work = P.reshape(n, n), np.empty((n, n + 1))
        for change in self._frame_changes[changes:]:
            change(old)
        return old

    def _move(self, correction: Floats) -> None:
        kernels.move(self.x, self.P, self._points, correction, self._work)

    def _shift_frame(self, shift: complex, sigma: float) -> None:
        """Move every point, and make their common position uncertain."""
        self._frame_changes.append(lambda other: other._shift_frame(shift, sigma))
        for axis, amount in enumerate((shift.real, shift.imag)):
            moved = self._points + axis
            self.x[moved] += amount
            self.P[np.ix_(moved, moved)] += sigma**2

    def _turn_frame(self, angle: float, about: complex, sigma: float) -> None:
        """Turn every point and the heading, and make their common direction uncertain."""
        self._frame_changes.append(lambda other: other._turn_frame(angle, about, sigma))
        turn = cmath.exp(1j * angle)
        direction = np.zeros(len(self.x))
        direction[self._directions] = 1.0
        for index in self._points.tolist():
            arm = turn * (self._point(index) - about)
            place = about + arm
            F = [[turn.real, -turn.imag], [turn.imag, turn.real]]
            self.predict([index, index + 1], [place.real, place.imag], F, [0.0, 0.0])
            direction[index : index + 2] = -arm.imag, arm.real
        self.x[self._directions] += angle
        self.P += sigma**2 * np.outer(direction, direction)
