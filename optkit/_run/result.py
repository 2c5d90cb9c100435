"""The result of a run."""

import math
from copy import deepcopy
from functools import partial
from typing import cast

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from optkit._objectives.view import View
from optkit._run.loop import Loop
from optkit._run.options import Options
from optkit._run.outcomes import Outcome
from optkit._run.progress import HISTORY, Progress
from optkit._run.state import State, save
from optkit._support.arrays import identity, is_array, namespace
from optkit._support.contracts import offers
from optkit._support.warning import warn
from optkit.protocols import Array, HasInverseHessian, HasTerms, Point


def make_result(
    progress: Progress, loop: Loop, options: Options, outcome: Outcome, goes_on: bool
) -> OptimizeResult:
    """Build the result. If the run `goes_on`, the result gets copies of whatever the run may still change."""
    data = partial(save, progress, loop)
    problem, stage = progress.problem, progress.stage
    meter, export = problem.meter, problem.space.export
    best, box = _best(progress, options, outcome), problem.space.box
    if box and problem.differenced:  # No difference can be taken between equal bounds.
        xp = namespace(best.x)
        unknown = xp.full_like(best.x, math.nan)
        best = best._replace(gradient=xp.where(box.lower == box.upper, unknown, best.gradient))
    if outcome.status == 0 or outcome is Outcome.STALLED:
        _review(problem, best.x)
    result = OptimizeResult(
        message=outcome.message,
        success=outcome.status == 0,
        status=outcome.status,
        reason=outcome.name.lower(),
        library="optkit",
        fun=best.value,
        x=export(best.x),
        nit=progress.iterations,
        jac=export(best.gradient),
        nfev=meter.values,
        njev=meter.gradients,
        history=np.array(progress.history, dtype=HISTORY).view(np.recarray),
        state=State(deepcopy(data()) if goes_on else data),
    )
    if offers(loop.rule, HasInverseHessian):
        memory, solve = (stage.direction.state, stage.metric.solve) if stage else (None, identity)
        memory = deepcopy(memory) if goes_on else memory
        inverse = cast(HasInverseHessian, loop.rule).inverse_hessian(memory, solve, progress.opening)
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


def _best(progress: Progress, options: Options, outcome: Outcome) -> Point:
    latest, meter = progress.judge.latest, progress.problem.meter
    if latest is not None and (outcome.status == 0 or outcome is Outcome.TOO_TIGHT):
        # A run that left an optimal x0 may come back with a value that is higher by a few rounding errors.
        start, end = progress.origin, latest.point
        tie = start and 0 < end.value - start.value <= meter.precision**0.5 * abs(end.value)
        return start if start and tie and options.gtol is None else end
    x, value, gradient = meter.lowest or (progress.opening, math.nan, None)
    return Point(x, value, namespace(x).full_like(x, math.nan) if gradient is None else gradient)
