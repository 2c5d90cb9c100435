"""What the stopping rule is told of a point: the norm of its gradient, and its gap."""

import math

from optkit._objectives.view import View
from optkit._run.loop import Loop
from optkit._run.planner import Plan
from optkit._support.arrays import max_abs, namespace, norm
from optkit.protocols import HasGap, Point


def gradient_norm(problem: View, point: Point, order: float) -> float:
    """The norm of x − prox(x − g), or of the gradient projected on the bounds. Both vanish at a minimizer."""
    x, _, gradient = point
    if problem.bounds is not None and not math.isfinite(max_abs(gradient)):
        return math.nan
    if problem.penalized:
        gradient = x - problem.proximal_step(x - gradient, 1.0)
    elif problem.bounds is not None:
        gradient = problem.bounds.project(x, gradient)
    return (
        max_abs(gradient)
        if order == math.inf
        else float(namespace(x).linalg.vector_norm(gradient, ord=order))
    )


def gap(loop: Loop, plan: Plan, wanted: float) -> float | None:
    """The first of: the estimator's gap, the direction rule's, the metric's, and the objective's own bound.

    The rule and the metric see the local objective, so they are heard only where its point is the whole
    objective's. The objective's bound counts only if it is within `wanted`, as it may be far too large.
    """
    problem, pieces, estimate, point = loop.problem, loop.pieces, plan.estimate, plan.estimate.whole
    assert point is not None
    owner, found = pieces.estimator, estimate.gap
    if found is None and estimate.point is point:
        owner, found = pieces.rule, plan.direction.diagnostics.get("gap")
        if found is None:
            owner, found = pieces.preconditioner, plan.metric.gap
    if found is None and problem.offers(HasGap) and (bound := problem.gap_bound(point, wanted)) <= wanted:
        owner, found = problem.source, bound
    if found is None or not found < 0:
        return found
    # A gap is a difference of terms such as f and g·x, which may be far larger than itself.
    if -found > max(problem.noise(abs(point.value) + norm(point.gradient) * norm(point.x)), wanted):
        raise ValueError(f"{type(owner).__name__} reported a gap of {found:g}, but f − f* is never negative")
    return 0.0
