"""The result of a run."""

import math
from copy import deepcopy
from typing import cast

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from optkit._objectives.view import View
from optkit._run.loop import Loop
from optkit._run.options import Options
from optkit._run.progress import Progress
from optkit._run.saving.state import State, save
from optkit._support.arrays import identity, is_array, namespace
from optkit._support.contracts import offers
from optkit._support.warning import warn
from optkit.protocols import Array, Ending, HasInverseHessian, HasTerms, Point
from optkit.stopping._outcomes import Outcome


class Result(OptimizeResult):  # type: ignore[misc]
    """SciPy's `OptimizeResult`, which prints its long fields as one labelled line each."""

    __module__ = "optkit"

    def __repr__(self) -> str:
        shown = OptimizeResult(self)
        if isinstance(history := self.get("history"), np.recarray):
            shown.history = f"<{len(history)} rows of {', '.join(history.dtype.names or ())}>"
        if "allvecs" in self:
            shown.allvecs = f"<{len(self.allvecs)} iterates>"
        if "hess_inv" in self:
            shown.hess_inv = f"<{type(self.hess_inv).__name__} of shape {tuple(np.shape(self.hess_inv))}>"
        return repr(shown)


def make_result(
    progress: Progress, loop: Loop, options: Options, ending: Ending, best: Point | None, goes_on: bool
) -> OptimizeResult:
    """Build the result. If the run `goes_on`, the result gets copies of whatever the run may still change."""
    data = save(progress, loop)
    problem, plan, rule = loop.problem, progress.plan, loop.pieces.rule
    meter, export = problem.meter, problem.space.export
    best, box = best or _best(progress, problem, options, ending), problem.space.box
    if box and problem.differences:  # No difference can be taken between equal bounds.
        xp = namespace(best.x)
        unknown = xp.full_like(best.x, math.nan)
        best = best._replace(gradient=xp.where(box.lower == box.upper, unknown, best.gradient))
    if ending.status == 0 or ending.reason == Outcome.STALLED.reason:
        _review(problem, best.x)
    result = Result(
        message=ending.message,
        success=ending.status == 0,
        status=ending.status,
        reason=ending.reason,
        library="optkit",
        fun=best.value,
        x=export(best.x),
        nit=progress.iterations,
        jac=export(best.gradient),
        nfev=meter.values,
        njev=meter.gradients,
        history=progress.history.table().view(np.recarray),
        state=State(deepcopy(data) if goes_on else data),
    )
    if offers(rule, HasInverseHessian):
        memory, solve = (plan.direction.state, plan.metric.solve) if plan else (None, identity)
        memory = deepcopy(memory) if goes_on else memory
        inverse = cast(HasInverseHessian, rule).inverse_hessian(memory, solve, progress.opening)
        result.hess_inv = problem.space.deliver(inverse) if is_array(inverse) else inverse
    if meter.products:
        result.nhev = meter.products
    if problem.offers(HasTerms):
        result.passes = meter.passes
    if problem.run_traits.rounds:
        result.rounds = meter.rounds
    return result


def _review(problem: View, x: Array) -> None:
    """Pass on the objective's warning about the solution, if it has one."""
    traits, space, xp = problem.run_traits, problem.space, namespace(x)
    if traits.review is not None:
        with traits.running(), np.errstate(all="ignore"):
            returned = xp.astype(xp.astype(x, space.result_dtype), x.dtype)
            complaint = traits.review(space.shaped(x), space.shaped(returned))
        if complaint:
            warn(complaint, OptimizeWarning)


def _best(progress: Progress, problem: View, options: Options, ending: Ending) -> Point:
    latest, meter = progress.latest, problem.meter
    if latest is not None and ending.status == 0:
        # A run that left an optimal x0 may come back with a value that is higher by a few rounding errors.
        start, end = progress.origin, latest
        tie = start and 0 < end.value - start.value <= problem.precision**0.5 * abs(end.value)
        return start if start and tie and options.gtol is None else end
    x, value, gradient = meter.lowest or (progress.opening, math.nan, None)
    return Point(x, value, namespace(x).full_like(x, math.nan) if gradient is None else gradient)
