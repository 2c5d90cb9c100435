"""What the stopping rule is told of a point: the norm of its gradient, and its gap."""

import math

from optkit._objectives.view import View
from optkit._run.loop import Plan
from optkit._support.arrays import max_abs, namespace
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


def gap(problem: View, plan: Plan, wanted: float) -> float | None:
    """The first of: the estimator's gap, the direction rule's, the metric's, and the objective's own bound.

    The rule and the metric see the local objective, so they are heard only where its point is the whole
    objective's. The objective's bound counts only if it is within `wanted`, as it may be far too large.
    """
    estimate, found = plan.estimate, plan.estimate.gap
    if found is None and estimate.point is estimate.whole:
        found = plan.direction.diagnostics.get("gap", plan.metric.gap)
    if found is None and estimate.whole and problem.offers(HasGap):
        bound = problem.gap_bound(estimate.whole, wanted)
        return bound if bound <= wanted else None
    return found
