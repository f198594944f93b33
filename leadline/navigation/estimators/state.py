"""A Gaussian whose state can grow."""

import cmath
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from leadline.navigation.arrays import Floats, Indices
from leadline.navigation.estimators import kalman
from leadline.navigation.estimators.lookup import Lookup
from leadline.navigation.jit import direct
from leadline.navigation.models import vehicle

MAX_STATES = 4000
_NOTHING = np.zeros(0)


def _floats(values: ArrayLike, dimensions: int) -> Floats:
    return np.array(values, np.float64, ndmin=dimensions, order="C")


def _indices(values: ArrayLike) -> Indices:
    return np.array(values, np.int64, ndmin=1)


class FrameChange(NamedTuple):
    """A turn about a point and then a shift, with the errors that they add to all positions and directions alike."""

    angle: float = 0.0
    about: complex = 0j
    shift: complex = 0j
    angle_sigma: float = 0.0
    shift_sigma: float = 0.0


class Witness(Protocol):
    """Is told of each operation on a state, with its arguments in full form, just before it is done."""

    def predicting(self, indices: Indices, mean: Floats, F: Floats, Q: Floats) -> None: ...

    def updating(self, indices: Indices, H: Floats, y: Floats, R: Floats, huber: float) -> None: ...

    def done(self) -> None: ...


class State:
    """The mean `x` and covariance `P`. The first five states are the vehicle's; stages add their own.

    An index stays valid until its block is removed. `x` and `P` are replaced when the state grows.
    """

    NORTH, EAST, DEPTH, HEADING = kalman.NORTH, kalman.EAST, kalman.DEPTH, kalman.HEADING
    SPEED_SCALE = kalman.SPEED_SCALE
    """The log of the factor that turns the motion sensor's distances into true ones."""

    def __init__(self, speed_scale_sigma: float = 0.0) -> None:
        self.x: Floats = np.zeros(5)
        self.P: Floats = np.zeros((5, 5))
        self.P[self.SPEED_SCALE, self.SPEED_SCALE] = speed_scale_sigma**2
        self.velocity: Indices | None = None
        """The indices of the speeds forward, starboard and down and of the turn rate, if a motion model keeps them."""
        self.known: Floats = np.zeros((1, vehicle.OWN))
        """The vehicle's quantities that are no states, as last measured."""
        self.frame_changes: list[FrameChange] = []
        self.witness: Witness | None = None
        self._points: Indices = np.array([self.NORTH])
        self._work = np.empty((5, 6))
        self._directions: list[int] = [self.HEADING]
        self._free: list[Indices] = []
        self._predict: Callable[..., None] = direct(kalman.predict)
        self._update: Callable[..., float] = direct(kalman.update)
        self._mixture_update: Callable[..., tuple[float, float, float]] = direct(kalman.mixture_update)
        self._propagate: Callable[..., complex] = direct(kalman.propagate)

    @property
    def roll(self) -> float:
        return float(self.known[0, vehicle.ROLL])

    @roll.setter
    def roll(self, angle: float) -> None:
        self.known[0, vehicle.ROLL] = angle

    @property
    def pitch(self) -> float:
        return float(self.known[0, vehicle.PITCH])

    @pitch.setter
    def pitch(self, angle: float) -> None:
        self.known[0, vehicle.PITCH] = angle

    def add(
        self,
        mean: ArrayLike,
        covariance: ArrayLike,
        *,
        indices: ArrayLike = (),
        jacobian: ArrayLike = (),
        point: bool = False,
        direction: bool = False,
    ) -> Indices:
        """Add a block and give its indices. `covariance` is a matrix or its diagonal.

        If the mean was computed from the states at `indices`, `jacobian` carries their error into the block.
        A `point` begins with a north and an east, and a `direction` ends with an angle from north: they move with
        the frame.
        """
        values = np.atleast_1d(np.asarray(mean, np.float64))
        block = self._allocate(len(values))
        sources = np.asarray(indices, np.int64)
        F = np.hstack([np.zeros((len(block), len(block))), np.reshape(jacobian, (len(block), len(sources)))])
        self.predict(np.concatenate([block, sources]), values, F, covariance)
        if point:
            self._points = np.append(self._points, block[0])
        if direction:
            self._directions.append(int(block[-1]))
        return block

    def remove(self, block: ArrayLike) -> None:
        """Marginalise a block out. Its place is used again."""
        block = _indices(block)
        if len(block) and not self.SPEED_SCALE < block.min() <= block.max() < len(self.x):
            raise ValueError("only a block that State.add gave can be removed")
        self.x[block] = self.P[block] = self.P[:, block] = 0.0
        if self.witness:
            self.witness.done()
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
        Q = _floats(noise, 1)
        arguments = _indices(indices), _floats(values, 1), _floats(jacobian, 2), np.diag(Q) if Q.ndim == 1 else Q
        if self.witness:
            self.witness.predicting(*arguments)
        self._predict(self.x, self.P, *arguments, self._work)
        if self.witness:
            self.witness.done()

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
        H, y, R = _floats(jacobian, 2), _floats(innovation, 1), _floats(noise, 1)
        if R.ndim == 2:
            root = np.linalg.cholesky(R)
            H, y, R = _floats(np.linalg.solve(root, H), 2), _floats(np.linalg.solve(root, y), 1), np.ones(len(y))
        touched = _indices(indices)
        if self.witness:
            self.variance(touched, H)  # refuses a malformed Jacobian
            self.witness.updating(touched, H, y - H @ x[touched] if linear else y, R, huber)
        largest = self._update(x, P, points, touched, H, y, R, float(huber), bool(linear), work)
        if self.witness:
            self.witness.done()
        return largest

    def propagate(self, lookup: Lookup, moved: Floats, F: Floats, Q: Floats) -> complex:
        """See `kalman.propagate`."""
        return self._propagate(self.x, self.P, lookup.slots, lookup.columns, moved, F, Q, self._work)

    def update_robustly(
        self, lookup: Lookup, residuals: Floats, jacobians: Floats, sigma: float, share: float, span: float, gate: float
    ) -> tuple[float, float, float]:
        """See `kalman.mixture_update`."""
        _, slots, columns, weights = lookup
        return self._mixture_update(
            self.x,
            self.P,
            self._points,
            slots,
            columns,
            weights,
            residuals,
            jacobians,
            sigma,
            share,
            span,
            gate,
            self._work,
        )

    def variance(self, indices: ArrayLike, jacobian: ArrayLike) -> float:
        """The variance of a predicted scalar measurement, H P H'. Add its noise to gate on it."""
        return kalman.project(self.P, _indices(indices), _floats(jacobian, 2))

    def position(self, index: int = kalman.NORTH) -> complex:
        """The point whose north is at `index`, as north + i east; by default the vehicle."""
        return complex(self.x.item(index), self.x.item(index + 1))

    def moves_with_frame(self, index: int) -> bool:
        return index in self._directions or index in self._points or index - 1 in self._points

    def in_use(self) -> list[int]:
        return sorted(set(range(len(self.x))) - {index for block in self._free for index in block.tolist()})

    def clone(self, indices: list[int]) -> Indices:
        """Add a copy of some states, which stays behind when they move on."""
        block = self.add(self.x[indices], np.zeros(len(indices)), indices=indices, jacobian=np.eye(len(indices)))
        copies = dict(zip(indices, block.tolist(), strict=True))
        self._points = np.array([*self._points, *(copies[index] for index in self._points.tolist() if index in copies)])
        self._directions += [copies[index] for index in self._directions if index in copies]
        return block

    def correct(self, correction: Floats) -> None:
        """Add to the mean as an update would, carrying the covariance along."""
        kalman.move(self.x, self.P, self._points, correction, self._work)

    def change_frame(self, change: FrameChange) -> None:
        """Move every point and direction."""
        self.frame_changes.append(change)
        turn, swing = cmath.exp(1j * change.angle), np.zeros(len(self.x))
        F, no_noise = np.array([[turn.real, -turn.imag], [turn.imag, turn.real]]), np.zeros((2, 2))
        for index in self._points.tolist():
            arm = turn * (self.position(index) - change.about)
            place = change.about + arm + change.shift
            mean = np.array([place.real, place.imag])
            self._predict(self.x, self.P, np.array([index, index + 1]), mean, F, no_noise, self._work)
            swing[index : index + 2] = -arm.imag, arm.real
        self.x[self._directions] += change.angle
        swing[self._directions] = 1.0
        self.P += change.angle_sigma**2 * np.outer(swing, swing)
        for moved in (self._points, self._points + 1):
            self.P[np.ix_(moved, moved)] += change.shift_sigma**2
        if self.witness:
            self.witness.done()

    def packed(self) -> Floats:
        sizes = len(self.frame_changes), len(self.x), len(self._points), len(self._directions)
        return np.concatenate([sizes, self.x, self._points, self._directions, self.P.ravel()])

    def unpacked(self, packed: Floats) -> "State":
        """This state as it was when it was packed, but in the present frame."""
        old, (changes, n, points, directions) = State(), packed[:4].astype(int).tolist()
        old.x, points, directions, P = np.split(packed[4:].copy(), np.cumsum([n, points, directions]))
        old._points, old._directions = points.astype(np.int64), directions.astype(int).tolist()
        old.P, old._work = P.reshape(n, n), np.empty((n, n + 1))
        for change in self.frame_changes[changes:]:
            old.change_frame(change)
        return old
