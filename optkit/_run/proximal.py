"""How near a point is to a minimizer of f + h, where the gradient of f alone does not vanish."""

import math

from optkit._objectives.view import View
from optkit._support.arrays import norm
from optkit.protocols import Array, Point


def residual(problem: View, point: Point, step: float = 1.0) -> Array:
    """x minus the result of a proximal gradient step. It is zero exactly at a stationary point."""
    return point.x - problem.proximal_step(point.x - step * point.gradient, step)


def relative_distance(problem: View, point: Point, last: Point | None) -> float:
    """The length of a proximal gradient step relative to x, with a step size of 1 over the curvature."""
    if last is not None and (change := norm(point.gradient - last.gradient)) > 0:
        step = norm(point.x - last.x) / change
    else:
        bend = norm(problem.hessian_product(point.x, point.gradient))
        step = norm(point.gradient) / bend if bend > 0 else 1.0
    distance, size = norm(residual(problem, point, step or 1.0)), norm(point.x)
    return distance / size if size else math.inf if distance else 0.0
