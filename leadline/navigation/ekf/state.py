"""A Gaussian whose state can grow."""

import cmath
import math

import numpy as np
from numpy.typing import ArrayLike

from leadline.navigation.arrays import Floats, Indices
from leadline.navigation.ekf import kernels
from leadline.navigation.jit import direct

MAX_STATES = 4000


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
        self._points: Indices = np.array([self.NORTH])
        self._free: list[Indices] = []
        self._propagate, self._update = direct(kernels.propagate), direct(kernels.update)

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

    def remove(self, block: Indices) -> None:
        """Marginalise a block out. Its place is used again."""
        self.x[block] = self.P[block] = self.P[:, block] = 0.0
        self._points = self._points[self._points != block[0]]
        self._free.append(block)

    def _allocate(self, size: int) -> Indices:
        for position, block in enumerate(self._free):
            if len(block) == size:
                return self._free.pop(position)
        n = len(self.x)
        if n + size > MAX_STATES:
            raise ValueError(f"the filter holds {MAX_STATES} states at most")
        self.x, self.P = np.pad(self.x, (0, size)), np.pad(self.P, (0, size))
        return np.arange(n, n + size)

    def predict(self, indices: ArrayLike, mean: ArrayLike, jacobian: ArrayLike, noise: ArrayLike) -> None:
        """Replace the first len(mean) states of `indices` by a function of all of them, plus noise."""
        touched = self._checked(indices)
        values = np.atleast_1d(np.asarray(mean, np.float64))
        Q = np.array(noise, np.float64, ndmin=1, order="C")
        F = np.array(jacobian, np.float64, ndmin=2, order="C")
        Q = np.diag(Q) if Q.ndim == 1 else Q
        if F.shape != (len(values), len(touched)) or Q.shape != (len(values),) * 2:
            raise ValueError(f"expected a {len(values)} x {len(touched)} Jacobian and noise for {len(values)} states")
        self.x[touched[: len(values)]] = values
        self._propagate(self.P, touched, F, Q)

    def update(
        self, indices: ArrayLike, jacobian: ArrayLike, innovation: ArrayLike, noise: ArrayLike, huber: float = math.inf
    ) -> float:
        """Take in a measurement. `innovation` is measured minus predicted; `noise` is a matrix or its diagonal.

        Gives the largest innovation in sigmas. One beyond `huber` sigmas pulls no harder than one at it.
        """
        touched = self._checked(indices)
        H = np.array(jacobian, np.float64, ndmin=2, order="C")
        y, R = np.array(innovation, np.float64, ndmin=1), np.array(noise, np.float64, ndmin=1)
        if H.shape != (len(y), len(touched)) or R.shape not in ((len(y),), (len(y), len(y))):
            raise ValueError(f"expected a {len(y)} x {len(touched)} Jacobian and noise for {len(y)} measurements")
        if not math.isfinite(H.sum() + y.sum() + R.sum()):
            raise ValueError("the Jacobian, innovation and noise must be finite")
        if R.ndim == 2:
            root = np.linalg.cholesky(R)
            H, y, R = np.ascontiguousarray(np.linalg.solve(root, H)), np.linalg.solve(root, y), np.ones(len(y))
        return self._update(self.x, self.P, self._points, touched, H, y, R, huber)

    def _checked(self, indices: ArrayLike) -> Indices:
        """The kernels check no bounds."""
        touched = np.array(indices, np.int64, ndmin=1)
        listed = touched.tolist()
        if touched.ndim != 1 or min(listed) < 0 or max(listed) >= len(self.x):
            raise ValueError(f"indices must be a flat list of numbers from 0 to {len(self.x) - 1}")
        return touched

    def variance(self, indices: ArrayLike, jacobian: ArrayLike) -> float:
        """The variance of a predicted scalar measurement, H P H'. Add its noise to gate on it."""
        touched, h = self._checked(indices), np.array(jacobian, np.float64, ndmin=1)
        if h.shape != touched.shape:
            raise ValueError(f"expected a Jacobian of {len(touched)} numbers")
        return kernels.project(self.P, touched, h)

    def _propagate_unchecked(self, indices: Indices, F: Floats, Q: Floats) -> None:
        self._propagate(self.P, indices, F, Q)

    def _update_unchecked(self, indices: Indices, H: Floats, y: Floats, R: Floats, huber: float = math.inf) -> float:
        """`update` for built-in stages, whose arrays are already right."""
        return self._update(self.x, self.P, self._points, indices, H, y, R, huber)

    def _point(self, index: int = kernels.NORTH) -> complex:
        return complex(self.x[index], self.x[index + 1])

    def _move(self, correction: Floats) -> None:
        kernels.move(self.x, self.P, self._points, correction)

    def _shift_frame(self, shift: complex, sigma: float) -> None:
        """Move every point, and make their common position uncertain."""
        for axis, amount in enumerate((shift.real, shift.imag)):
            moved = self._points + axis
            self.x[moved] += amount
            self.P[np.ix_(moved, moved)] += sigma**2

    def _turn_frame(self, angle: float, about: complex, sigma: float) -> None:
        """Turn every point and the heading, and make their common direction uncertain."""
        turn = cmath.exp(1j * angle)
        direction = np.zeros(len(self.x))
        direction[self.HEADING] = 1.0
        for index in self._points.tolist():
            arm = turn * (self._point(index) - about)
            place = about + arm
            F = [[turn.real, -turn.imag], [turn.imag, turn.real]]
            self.predict([index, index + 1], [place.real, place.imag], F, [0.0, 0.0])
            direction[index : index + 2] = -arm.imag, arm.real
        self.x[self.HEADING] += angle
        self.P += sigma**2 * np.outer(direction, direction)
