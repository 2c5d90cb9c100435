"""The front end with the signature of `scipy.optimize.least_squares`."""

import math
from collections import namedtuple
from functools import partial
from typing import Any, cast

import numpy as np
from scipy.optimize import Bounds, OptimizeResult

from optkit import methods
from optkit._objectives.box import _on_host
from optkit._objectives.differences import Differences
from optkit._objectives.residuals import Residuals
from optkit._objectives.space import Space
from optkit._objectives.structure import is_structure
from optkit._objectives.workers import parallel_map
from optkit._run import observers, scipy_call
from optkit._run.optimizer import Optimizer
from optkit._run.run import Step
from optkit._support.arrays import is_array, max_abs, namespace
from optkit._support.checks import check_choice, check_count

# SciPy's default tolerance, its default bounds, and its status for our reasons. The others have 2 or −3.
USUAL, UNBOUNDED = 1e-8, (-math.inf, math.inf)
STATUS = {"maxfun": 0, "maxiter": 0, "exact_fit": 1, "stationary": 1, "short_step": 3, "callback": -2}
Progress = namedtuple("Progress", "x fun cost nit nfev")


def least_squares(
    fun: Any, x0: Any, jac: Any = "2-point", bounds: Any = UNBOUNDED, method: str | Optimizer = "trf",
    ftol: float | None = USUAL, xtol: float | None = USUAL, gtol: float | None = USUAL, x_scale: Any = None,
    loss: Any = "linear", f_scale: float = 1.0, diff_step: Any = None, tr_solver: str | None = None,
    tr_options: Any = None, jac_sparsity: Any = None, max_nfev: int | None = None, verbose: int = 0,
    args: Any = (), kwargs: Any = None, callback: Any = None, workers: Any = None,
) -> OptimizeResult:  # fmt: skip
    """Minimize ½‖fun(x)‖², with the arguments and the result of `scipy.optimize.least_squares`.

    Each of SciPy's methods stands for "levenberg-marquardt". The manual lists the differences.
    """
    if not isinstance(method, Optimizer):
        check_choice("method", method, ("trf", "dogbox", "lm", "levenberg-marquardt"))
        method = methods.get("levenberg-marquardt")
    check_choice("tr_solver", tr_solver or "exact", ("exact", "lsmr"))
    check_count("max_nfev", max_nfev)
    if not is_structure(x0) and namespace(x0 := x0 if is_array(x0) else np.asarray(x0)) is np:
        x0 = x0.astype(np.result_type(x0, float))
    gap = max(ftol or 0.0, (gtol or 0.0) ** 2)  # Tolerances that are looser than SciPy's end a run sooner.
    options: Any = {"gap_tol": None if 1e-12 < gap <= USUAL else gap, "xrtol": (xtol or 0) > USUAL and xtol}
    options |= {} if x_scale is None or str(x_scale) == "jac" else {"x_scale": x_scale}
    fun, jac = (partial(each, **kwargs) if kwargs and callable(each) else each for each in (fun, jac))
    tell: Any = callback and observers.in_scipys_convention(callback)

    def observe(step: Step) -> None:
        limit, squares.most_trials = squares.most_trials, math.inf  # A check may have displaced x's values.
        (residuals, cost), squares.most_trials = squares.at(Space.of(step.x).start), limit
        tell(Progress._make((step.x, residuals, cost, step.nit, squares.trials)))

    with parallel_map(workers, (fun, args)) as spread, np.errstate(all="ignore"):
        jac = Differences(jac, None, diff_step, spread) if isinstance(jac, str) and jac != "autodiff" else jac
        objective = Residuals(fun, jac, tuple(args), jac_sparsity=jac_sparsity, loss=loss, f_scale=f_scale)
        run = method.iterate(objective, x0, bounds=as_bounds(bounds), **options)
        problem, box, squares = run._problem, run._problem.bounds, cast(Any, run._problem.squares)
        if box and max_abs(Space.of(x0).start - problem.start) > problem.precision * max_abs(problem.start):
            raise ValueError("Initial guess is outside of provided bounds. Start within them.")
        if not math.isfinite(problem.value(problem.start)):
            raise ValueError("Residuals are not finite in the initial point. Check the data and the start.")
        squares.most_trials = max_nfev or 1000 * problem.start.shape[0]
        found = scipy_call.uninterrupted(run._finish(tell and observe))
        x, nfev, squares.most_trials = Space.of(found.x).start, squares.trials, math.inf
        model, (residuals, cost), xp = problem.linearized(x), squares.at(x), namespace(x)
    if verbose:
        observers.report(found)
    gradient, (lower, upper) = model.jacobian.T @ model.residuals, box or UNBOUNDED
    result = OptimizeResult(
        {name: found[name] for name in ("x", "success", "message", "reason", "nit", "njev")},
        status=STATUS.get(found.reason, 2 if found.success else -3), cost=cost, fun=residuals, nfev=nfev,
        active_mask=xp.astype(x >= upper, xp.int32) - xp.astype(x <= lower, xp.int32), jac=model.jacobian,
        grad=problem.export(gradient), optimality=max_abs(box.project(x, gradient) if box else gradient),
    )  # fmt: skip
    vars(result)["model"] = model._replace(residuals_at=abs)  # For `curve_fit`; no closure, so it pickles.
    return result


def as_bounds(bounds: Any) -> Bounds:
    if not isinstance(bounds, Bounds) and len(bounds) != 2:
        raise ValueError("bounds must be a scipy.optimize.Bounds, or a pair (lower, upper)")
    return bounds if isinstance(bounds, Bounds) else Bounds(*map(_on_host, bounds))
