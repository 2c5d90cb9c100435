"""Whether a point that forward differences have reached is a minimizer, found out from values alone.

Two samples of each variable give an accurate gradient and the Hessian's diagonal, and one more for each pair
of variables gives the rest of the Hessian. Where these show a clear bowl, Newton's method removes the error
that forward differences left in x. Anything less clear is left to central differences and the `Audit`.
"""

from typing import NamedTuple

import numpy as np

from optkit._objectives.differenced import Differenced
from optkit._objectives.differences import offsets_within
from optkit._support.arrays import like, to_host
from optkit.protocols import Array, Point

# With more variables, the samples for the Hessian cost more than the audit that they would save.
MOST_VARIABLES = 50
# The samples lie this power of the precision away: nearer blurs the Hessian, and further biases the gradient.
REACH = 0.3
# A second difference of fewer roundings than this does not measure a curvature.
RESOLVED = 100.0
# With a unit diagonal, smaller eigenvalues of the Hessian may be mostly the error of its samples.
LEAST_EIGENVALUE = 1e-3
# The Hessian is trusted for steps up to this share of each variable's size, and for this many of them.
FARTHEST, MOST_STEPS = 1e-2, 3
# Forward differences may disagree with the samples by an error in x of this many tolerances.
DISAGREEMENT = 10.0
# Steps that have stopped shrinking are accepted at this many tolerances.
LOOSEST = 100.0
# One more sample, this many times nearer, tests the Hessian: nearer finds narrower features.
NEARER = 30.0
# Values may err by this many times the second difference of a forward step.
CANCELLATION = 2.0


class Finding(NamedTuple):
    proven: bool = False
    """`point`, or else the point surveyed, is a minimizer."""
    point: Point | None = None
    """Where Newton's method led, if it took a step."""


def survey(function: Differenced, point: Point, size: Array, tolerance: float, rounding: float) -> Finding:
    """Prove that a minimizer lies within `tolerance` of each variable's `size`, or that it is no lower."""
    if size.size > MOST_VARIABLES:
        return Finding()
    stencil = _Stencil(function, point)
    offsets, rises = stencil.along_axes(2)
    secants = rises / offsets
    curvature = 2 * (secants[1] - secants[0]) / (offsets[1] - offsets[0])
    slopes = secants[0] - curvature * offsets[0] / 2
    rough, size = to_host(point.gradient)[stencil.movable], size[stencil.movable]

    # A bound holds a variable if the value rises away from it at once, and not merely by its curvature.
    rise = slopes * offsets[0]
    held = stencil.on_bound() & (rise > RESOLVED * rounding) & (rise > np.abs(rises[0] - rise))
    free = np.flatnonzero(~held)
    if not (np.isfinite(rises).all() and (curvature * offsets[0] ** 2 > RESOLVED * rounding)[free].all()):
        return Finding()
    if free.size == 0:
        return Finding(proven=True)
    if (np.abs(slopes) > FARTHEST * size * curvature)[free].any():
        return Finding()
    # Forward differences are a second opinion, which a kink, noise or too long a reach would contradict. The
    # terms of a value may be far larger than it is, and the curvature shows how large.
    forward = stencil.forward_offsets()
    error = rounding + CANCELLATION * np.max((curvature * forward**2)[free])
    discord = np.abs(rough - curvature * forward / 2 - slopes) - error / np.abs(forward)
    if (discord > DISAGREEMENT * tolerance * size * curvature)[free].any():
        return Finding()

    units = 1 / np.sqrt(curvature[free])
    hessian = stencil.mixed(free, offsets[0], rises[0]) * np.outer(units, units) + np.eye(free.size)
    if not np.isfinite(hessian).all():
        return Finding()
    # A feature far narrower than the reach would pass all that, but not this sample near the centre.
    near = offsets[0, free] / NEARER
    bend = (near / units) @ hessian @ (near / units) / 2
    if not abs(stencil.rise(free, near) - slopes[free] @ near - bend) <= abs(bend) / 2 + error:
        return Finding()
    eigenvalues, axes = np.linalg.eigh(hessian)
    blur = rounding * units / np.abs(offsets[0, free])  # Of the scaled slopes.
    least = max(LEAST_EIGENVALUE, np.linalg.norm(blur * units / offsets[0, free]))
    if eigenvalues[0] < -least:
        return Finding()
    strict = np.minimum(size, size ** (1 / 3))  # A large variable may be a position, and not a magnitude.
    soft, moved, last = eigenvalues < least, None, np.inf
    for remaining in range(MOST_STEPS, -1, -1):
        along = (units * slopes[free]) @ axes
        along[soft & (np.abs(along) <= np.linalg.norm(blur * axes.T, axis=1))] = 0.0
        shares = along / np.maximum(eigenvalues, least / 10)
        step = -units * (axes @ shares)
        length = np.max(np.abs(step) / strict[free])
        lost = shares @ along / 2 <= (rounding if moved else rounding / RESOLVED)
        settled = last / 2 < length <= LOOSEST * tolerance  # Rounding is all that is left.
        last = length
        if not along[soft].any() and (length <= tolerance or lost or settled):
            return Finding(True, moved)
        if not (
            remaining and (np.abs(step) <= FARTHEST * size[free]).all() and stencil.move(free, step, error)
        ):
            break
        near, rises = stencil.along_axes(1)
        slopes = rises[0] / near[0] - curvature * near[0] / 2
        moved = stencil.point_with(slopes)
        if not np.isfinite(slopes).all() or (slopes * near[0] <= 0)[held].any():
            return Finding()
    return Finding(False, moved)


class _Stencil:
    """Samples around a point, within the bounds. Its vectors cover the variables that are not fixed."""

    def __init__(self, function: Differenced, point: Point) -> None:
        self._function, self._model = function, point.x
        self._x, self._value = to_host(point.x), point.value
        lower, upper = (np.broadcast_to(side, self._x.shape) for side in function.limits)
        self.movable = movable = np.flatnonzero(lower < upper)
        self._lower, self._upper = lower[movable], upper[movable]
        self._reach = function.precision(point.x) ** REACH * function.lengths(self._x)[movable]

    def on_bound(self) -> Array:
        x = self._x[self.movable]
        return (x == self._lower) | (x == self._upper)

    def forward_offsets(self) -> Array:
        return self._offsets(self._function.forward_steps(self._model)[self.movable], 1)[0]

    def along_axes(self, count: int) -> tuple[Array, Array]:
        """Rows of offsets, one for each variable, and the rise of the value at each."""
        x = self._x[self.movable]
        moved = np.clip(x + self._offsets(self._reach, 2)[:count], self._lower, self._upper).astype(x.dtype)
        rises = self._rises(np.tile(self.movable, count), moved.ravel())
        return moved - x.astype(float), rises.reshape(moved.shape)

    def mixed(self, which: Array, offsets: Array, rises: Array) -> Array:
        """The Hessian of these variables, less its diagonal, given one row of `along_axes`."""
        rows, columns = np.triu_indices(which.size, 1)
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
        self._function.account.charge(gradients=1)
        return True

    def point_with(self, slopes: Array) -> Point:
        gradient = np.zeros(self._x.size)
        gradient[self.movable] = slopes
        return Point(like(self._x, self._model), self._value, like(gradient, self._model))

    def _reached(self, which: Array, step: Array) -> tuple[Array, float]:
        x, indices = self._x.copy(), self.movable[which]
        x[indices] = np.clip(x[indices] + step, self._lower[which], self._upper[which])
        return x, self._function.value(self._function.shaped(like(x, self._model)))

    def _offsets(self, steps: Array, count: int) -> Array:
        x = self._x[self.movable]
        return offsets_within(steps, x - self._lower, self._upper - x, count)

    def _rises(self, indices: Array, coordinates: Array) -> Array:
        centre = self._function.shaped(like(self._x, self._model))
        return self._function.sample(centre, indices, coordinates) - self._value
