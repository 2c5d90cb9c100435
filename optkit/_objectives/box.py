"""Bounds on the variables."""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.optimize import Bounds

from optkit._support.arrays import is_array, like, max_abs, namespace, to_host
from optkit.protocols import Array, Point, Problem


class Box(NamedTuple):
    """lower ≤ x ≤ upper, as flat vectors on the backend of x."""

    lower: Array
    upper: Array

    @classmethod
    def of(cls, bounds: Any, start: Array, result_dtype: Any) -> Self | None:
        """Check SciPy's pairs or `Bounds`, and make a box of them. Return None if no bound is finite."""
        if bounds is None:
            return None
        lower, upper = _sides(bounds, tuple(start.shape))
        wrong = np.flatnonzero(~(lower <= upper) | (lower == math.inf) | (upper == -math.inf))
        if wrong.size:
            i = wrong[0]
            raise ValueError(
                f"the bounds ({lower[i]}, {upper[i]}) of variable {i} admit no value: a lower bound must not "
                "exceed its upper bound, and a missing one is None or infinite"
            )
        if not (np.isfinite(lower).any() or np.isfinite(upper).any()):
            return None
        if result_dtype == namespace(start).float32:
            lower, upper = _rounded_inwards(lower, upper)
        return cls(like(lower, start), like(upper, start))

    def clip(self, x: Array) -> Array:
        xp = namespace(x)
        return xp.minimum(xp.maximum(x, self.lower), self.upper)

    def holds(self, x: Array, gradient: Array, margin: Array | float = 0.0) -> Array:
        """Which variables are within `margin` of a bound against which the gradient presses them."""
        return ((x - self.lower <= margin) & (gradient >= 0)) | ((self.upper - x <= margin) & (gradient <= 0))

    def tamed(self, x: Array, gradient: Array) -> Array:
        """Replace infinite partial derivatives that press on a bound by large finite ones.

        The other variables can then still move.
        """
        if math.isfinite(max_abs(gradient)):
            return gradient
        xp = namespace(x)
        steep = float(xp.finfo(x.dtype).max) ** (1 / 3)  # Its square is still finite.
        return xp.where(xp.isinf(gradient) & self.holds(x, gradient), steep * xp.sign(gradient), gradient)

    def project(self, x: Array, gradient: Array) -> Array:
        """The projected gradient x − clip(x − gradient), without the cancellation of that formula."""
        xp = namespace(x)
        return xp.minimum(xp.maximum(gradient, x - self.upper), x - self.lower)

    def ahead(self, x: Array, direction: Array) -> tuple[Array, Array]:
        """For each variable, the bound that it moves towards, and the step at which it gets there."""
        xp = namespace(x)
        walls = xp.where(direction > 0, self.upper, self.lower)
        return walls, xp.where(direction == 0, math.inf, (walls - x) / direction)


def inside(problem: Problem, x: Array) -> Array:
    return x if problem.bounds is None else Box(*problem.bounds).clip(x)


def free_sizes(problem: Problem, point: Point, margin: float = 0.0) -> Array:
    """Each variable's size, at most its bounds' width. It is 0 if held within this relative `margin`."""
    xp, (x, _, gradient), sizes = namespace(point.x), point, problem.sizes(point.x)
    if problem.bounds is None:
        return sizes
    box = Box(*problem.bounds)
    sizes = xp.minimum(sizes, box.upper - box.lower)
    return xp.where(box.holds(x, gradient, margin * sizes) & (gradient != 0), xp.zeros_like(x), sizes)


def _sides(bounds: Any, shape: tuple[int, ...]) -> tuple[Array, Array]:
    size = math.prod(shape)
    if isinstance(bounds, Bounds):
        sides = [bounds.lb, bounds.ub]
    else:
        try:
            pairs = [(low, high) for low, high in (to_host(bounds) if is_array(bounds) else bounds)]
        except (TypeError, ValueError):
            raise ValueError(
                "bounds must be a scipy.optimize.Bounds, or a sequence of one (min, max) pair per variable"
            ) from None
        lows = [-math.inf if low is None else _number(low) for low, _ in pairs]
        sides = [lows, [math.inf if high is None else _number(high) for _, high in pairs]]
    lower, upper = (_on_host(side).astype(float).ravel() for side in sides)
    for side in (lower, upper):
        if side.size not in (1, size):
            raise ValueError(f"there are {side.size} bounds for the {size} variables of x0")
    return np.resize(lower, size), np.resize(upper, size)


def _number(value: Any) -> Any:
    return value if isinstance(value, float | int) else _on_host(value).item()


def _on_host(values: Any) -> Array:
    """Numbers, or an array from any device: a reduction in CuPy gives a 0-d array, not a number."""
    return to_host(values) if is_array(values) else np.asarray(values)


def _rounded_inwards(lower: Array, upper: Array) -> tuple[Array, Array]:
    with np.errstate(over="ignore"):
        low, high = lower.astype(np.float32), upper.astype(np.float32)
        inner_low = np.where(low < lower, np.nextafter(low, np.inf), low)
        inner_high = np.where(high > upper, np.nextafter(high, -np.inf), high)
    empty = inner_low > inner_high  # No float32 lies between the bounds, so the nearest must do.
    return np.where(empty, low, inner_low), np.where(empty, low, inner_high)
