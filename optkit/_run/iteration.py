"""What the stopping rule is told of a point: the norm of its gradient, its gap, and the run's progress."""

import math
from functools import partial

from optkit._objectives.view import View
from optkit._run.loop import Loop
from optkit._run.options import Options
from optkit._run.planner import Plan
from optkit._run.progress import Progress
from optkit._support.arrays import max_abs, namespace, norm
from optkit.protocols import HasGap, Iteration, Point


def iteration(loop: Loop, progress: Progress, options: Options, size: float | None) -> Iteration:
    """`size` is the norm of the gradient at the latest point, if that is known."""
    problem, plan, point = loop.problem, progress.plan, progress.latest
    assert plan is not None
    assert point is not None
    size = gradient_norm(problem, point, options.norm) if size is None else size
    planned = plan.direction.vector if plan.direction.step == 1 else None
    so_far = progress.start_value, progress.failed, progress.stuck
    gap = partial(_gap, loop, plan)
    return Iteration(problem, options, progress.iterations, point, size, *so_far, planned, gap)


def gradient_norm(problem: View, point: Point, order: float) -> float:
    """The norm of x − prox(x − g), or of the gradient projected on the bounds. Both vanish at a minimizer."""
    x, _, gradient = point
    if problem.bounds is not None and not math.isfinite(max_abs(gradient)):
        return math.nan
    if problem.penalized:
        gradient = x - problem.proximal_step(x - gradient, 1.0)
    elif problem.bounds is not None:
        gradient = problem.bounds.project(x, gradient)
    if order == math.inf:
        return max_abs(gradient)
    return float(namespace(x).linalg.vector_norm(gradient, ord=order))


def _gap(loop: Loop, plan: Plan, wanted: float) -> float | None:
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
