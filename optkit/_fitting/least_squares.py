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
from optkit._objectives.squares import Squares
from optkit._objectives.structure import is_structure
from optkit._objectives.view import View
from optkit._objectives.workers import parallel_map
from optkit._run import observers, scipy_call
from optkit._run.optimizer import Optimizer
from optkit._run.run import Step
from optkit._support.arrays import Array, is_array, max_abs, namespace
from optkit._support.checks import check_choice, check_count

# SciPy's default tolerance and bounds.
USUAL, UNBOUNDED = 1e-8, (-math.inf, math.inf)
# SciPy's status for our reasons. Any other success has 2, and any other failure −3.
STATUS = {"maxfun": 0, "maxiter": 0, "exact_fit": 1, "stationary": 1, "short_step": 3, "callback": -2}
Progress = namedtuple("Progress", "x fun cost nit nfev")


def least_squares(
    fun: Any,
    x0: Any,
    jac: Any = "2-point",
    bounds: Any = UNBOUNDED,
    method: str | Optimizer = "trf",
    ftol: float | None = USUAL,
    xtol: float | None = USUAL,
    gtol: float | None = USUAL,
    x_scale: Any = None,
    loss: Any = "linear",
    f_scale: float = 1.0,
    diff_step: Any = None,
    tr_solver: str | None = None,
    tr_options: Any = None,
    jac_sparsity: Any = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    args: Any = (),
    kwargs: Any = None,
    callback: Any = None,
    workers: Any = None,
) -> OptimizeResult:
    """Minimize ½‖fun(x)‖², with the arguments and the result of `scipy.optimize.least_squares`.

    Parameters
    ----------
    fun, x0, args, kwargs
        `fun(x, *args, **kwargs)` returns the residuals, and the run starts from `x0`.
    jac, jac_sparsity, loss, f_scale
        The Jacobian, its pattern and a robust loss, as in `Residuals`.
    bounds
        A pair (lower, upper), or a `scipy.optimize.Bounds`.
    method, tr_solver, tr_options
        An `Optimizer`, or a name, which always stands for "levenberg-marquardt". The others have no effect.
    ftol, xtol, gtol
        Tolerances on the relative gap, the step and the gradient. By default `GaussNewtonGap` decides.
    x_scale
        The unit of each variable. By default it follows the Jacobian.
    diff_step, workers
        The relative step of differences, and a number of processes or a `map` that evaluates them.
    max_nfev
        The most calls of `fun` outside differences. The default is 1,000 for each variable.
    verbose, callback
        Whether to print a summary at the end, and a function to call after each iteration.

    Returns
    -------
    OptimizeResult
        SciPy's fields, such as `x`, `cost` and `fun`. The manual lists the differences.
    """
    if not isinstance(method, Optimizer):
        check_choice("method", method, ("trf", "dogbox", "lm", "levenberg-marquardt"))
        method = methods.get("levenberg-marquardt")
    check_choice("tr_solver", tr_solver or "exact", ("exact", "lsmr"))
    check_count("max_nfev", max_nfev)
    if not is_structure(x0):
        x0 = x0 if is_array(x0) else np.asarray(x0)
        x0 = x0.astype(np.result_type(x0, float)) if namespace(x0) is np else x0
    options = _options(ftol or 0.0, xtol or 0.0, gtol or 0.0, x_scale)
    fun, jac = (partial(each, **kwargs) if kwargs and callable(each) else each for each in (fun, jac))
    tell: Any = callback and observers.in_scipys_convention(callback)
    with parallel_map(workers, (fun, args)) as spread, np.errstate(all="ignore"):
        jac = Differences(jac, None, diff_step, spread) if isinstance(jac, str) and jac != "autodiff" else jac
        objective = Residuals(fun, jac, tuple(args), jac_sparsity=jac_sparsity, loss=loss, f_scale=f_scale)
        box = as_bounds(bounds)
        run = method.iterate(objective, x0, bounds=None if is_default(box) else box, **options)
        problem = run._problem
        _check_start(problem, Space.of(x0).start)
        squares = cast(Squares, problem.squares)
        squares.most_trials = max_nfev or 1000 * problem.start.shape[0]
        found = scipy_call.uninterrupted(run._finish(tell and partial(_observe, tell, squares)))
        squares.most_trials = math.inf
        result = _result(found, problem, squares)
    if verbose:
        observers.report(found)
    return result


def as_bounds(bounds: Any) -> Bounds:
    if not isinstance(bounds, Bounds) and len(bounds) != 2:
        raise ValueError("bounds must be a scipy.optimize.Bounds, or a pair (lower, upper)")
    return bounds if isinstance(bounds, Bounds) else Bounds(*map(_on_host, bounds))


def is_default(box: Bounds) -> bool:
    return np.array_equal([box.lb, box.ub], [[-math.inf], [math.inf]])


def _options(ftol: float, xtol: float, gtol: float, x_scale: Any) -> dict[str, Any]:
    gap = max(ftol, gtol**2)  # Tolerances that are looser than SciPy's end a run sooner.
    options = {"gap_tol": None if 1e-12 < gap <= USUAL else gap, "xrtol": xtol > USUAL and xtol}
    return options if x_scale is None or str(x_scale) == "jac" else options | {"x_scale": x_scale}


def _check_start(problem: View, given: Array) -> None:
    if problem.bounds and max_abs(given - problem.start) > problem.precision * max_abs(problem.start):
        raise ValueError("Initial guess is outside of provided bounds. Start within them.")
    if not math.isfinite(problem.value(problem.start)):
        raise ValueError("Residuals are not finite in the initial point. Check the data and the start.")


def _observe(tell: Any, squares: Squares, step: Step) -> None:
    limit = squares.most_trials
    squares.most_trials = math.inf  # A check may have displaced x's values.
    residuals, cost = squares.at(Space.of(step.x).start)
    squares.most_trials = limit
    tell(Progress(step.x, residuals, cost, step.nit, squares.trials))


def _result(found: Any, problem: View, squares: Squares) -> OptimizeResult:
    nfev = squares.trials  # The evaluations below do not count.
    x = Space.of(found.x).start
    model = problem.linearized(x)
    residuals, cost = squares.at(x)
    gradient = model.jacobian.T @ model.residuals
    xp, box = namespace(x), problem.bounds
    lower, upper = box or UNBOUNDED
    result = OptimizeResult(
        {name: found[name] for name in ("x", "success", "message", "reason", "nit", "njev")},
        status=STATUS.get(found.reason, 2 if found.success else -3),
        cost=cost,
        fun=residuals,
        nfev=nfev,
        active_mask=xp.astype(x >= upper, xp.int32) - xp.astype(x <= lower, xp.int32),
        jac=model.jacobian,
        grad=problem.export(gradient),
        optimality=max_abs(box.project(x, gradient) if box else gradient),
    )
    vars(result)["model"] = model._replace(residuals_at=abs)  # For `curve_fit`; no closure, so it pickles.
    return result
