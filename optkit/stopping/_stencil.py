"""Samples of a function's values around a point, from which a quadratic model is built."""

import numpy as np

from optkit._objectives.differences import offsets_within
from optkit._support.arrays import like, to_host
from optkit.protocols import Array, Point, Problem

# The samples' relative distance is the precision to this power. Nearer samples put more rounding error in the
# Hessian, and further ones bias the gradient.
REACH = 0.3


class Stencil:
    """Samples around a point, within the bounds. Its vectors cover the variables that are not fixed."""

    def __init__(self, problem: Problem, point: Point) -> None:
        assert problem.differences is not None
        self._problem, self._differences, self._model = problem, problem.differences, point.x
        self._x, self._value = to_host(point.x), point.value
        sides = map(to_host, problem.bounds) if problem.bounds else (-np.inf, np.inf)
        lower, upper = (np.full(self._x.shape, side) for side in sides)
        self.movable = movable = np.flatnonzero(lower < upper)
        self._lower, self._upper = lower[movable], upper[movable]
        self._reach = problem.precision**REACH * self._differences.lengths(self._x)[movable]

    def on_bound(self) -> Array:
        x = self._x[self.movable]
        return (x == self._lower) | (x == self._upper)

    def forward_offsets(self) -> Array:
        return self._offsets(self._differences.forward_steps(self._model)[self.movable], 1)[0]

    def forward_point(self) -> Point:
        x = self._x[self.movable]
        moved = (x + self.forward_offsets()).astype(x.dtype)
        return self.point_with(self._rises(self.movable, moved) / (moved - x))

    def parabolas(self, curvature: Array | None = None) -> tuple[Array, Array, Array, Array]:
        """For each variable: its first offset, the rises of the value, the slope and the curvature.

        A variable takes two samples, or one if its `curvature` is known.
        """
        x, count = self._x[self.movable], 2 if curvature is None else 1
        moved = np.clip(x + self._offsets(self._reach, 2)[:count], self._lower, self._upper).astype(x.dtype)
        rises = self._rises(np.tile(self.movable, count), moved.ravel()).reshape(moved.shape)
        offsets = moved - x.astype(float)
        secants = rises / offsets
        if curvature is None:
            curvature = 2 * (secants[1] - secants[0]) / (offsets[1] - offsets[0])
        return offsets[0], rises, secants[0] - curvature * offsets[0] / 2, curvature

    def mixed(self, which: Array, offsets: Array, rises: Array) -> Array:
        """The Hessian of these variables, with a zero diagonal, given the first samples of `parabolas`."""
        rows, columns = np.nonzero(which[:, None] < which)
        pairs = np.column_stack([which[rows], which[columns]])
        indices = self.movable[pairs]
        moved = np.clip(self._x[indices] + offsets[pairs], self._lower[pairs], self._upper[pairs])
        upper = np.zeros((which.size, which.size))
        excess = self._rises(indices, moved) - rises[pairs].sum(axis=1)
        upper[rows, columns] = excess / offsets[pairs].prod(axis=1)
        return upper + upper.T

    def rise(self, which: Array, step: Array) -> float:
        """The rise of the value over a step in these variables."""
        return self._reached(which, step)[1] - self._value

    def move(self, which: Array, step: Array, rounding: float) -> bool:
        """Take a step in these variables, unless it leads higher."""
        x, value = self._reached(which, step)
        if not value <= self._value + rounding:
            return False
        self._x, self._value = x, value
        return True

    def point_with(self, slopes: Array) -> Point:
        gradient = np.zeros(self._x.size)
        gradient[self.movable] = slopes
        return Point(like(self._x, self._model), self._value, like(gradient, self._model))

    def _reached(self, which: Array, step: Array) -> tuple[Array, float]:
        x, indices = self._x.copy(), self.movable[which]
        x[indices] = np.clip(x[indices] + step, self._lower[which], self._upper[which])
        return x, self._problem.value(like(x, self._model))

    def _offsets(self, steps: Array, count: int) -> Array:
        x = self._x[self.movable]
        return offsets_within(steps, x - self._lower, self._upper - x, count)

    def _rises(self, indices: Array, coordinates: Array) -> Array:
        return self._differences.sample(like(self._x, self._model), indices, coordinates) - self._value
