"""The front end with SciPy's signature."""

import math
import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any, cast

import numpy as np
from scipy.optimize import OptimizeResult

from optkit import methods
from optkit._abilities import offers
from optkit._objectives.backend import move
from optkit._objectives.differences import Differences
from optkit._objectives.function import Function, Jacobian
from optkit._objectives.workers import parallel_map
from optkit._run import observers as _observers
from optkit._run.optimizer import Optimizer
from optkit._run.state import State
from optkit._support.arrays import duplicate, is_array
from optkit._support.checks import check_choice
from optkit.directions import DaiYuan, FletcherReeves, HagerZhang, HestenesStiefel, PolakRibierePlus
from optkit.protocols import Array, DirectionRule, HasTerms, Objective

# Up to this many variables the default is dense BFGS, which needs fewer evaluations but n² work per step.
MOST_FOR_BFGS = 200

_BETAS: dict[str, DirectionRule] = {
    "pr+": PolakRibierePlus(),
    "fr": FletcherReeves(),
    "hs": HestenesStiefel(),
    "dy": DaiYuan(),
    "hz": HagerZhang(),
}
_DIFFERENCE_OPTIONS = ("eps", "finite_diff_rel_step", "workers")
_OWN_OPTIONS = ("disp", "iprint", "return_all", "beta", "state", *_DIFFERENCE_OPTIONS)
_SCIPY_ONLY = (
    *("nelder-mead", "powell", "newton-cg", "tnc", "cobyla", "cobyqa", "slsqp", "dogleg"),
    *("trust-constr", "trust-ncg", "trust-exact", "trust-krylov"),
)


def minimize(
    fun: Any,
    x0: Array | None = None,
    args: Any = (),
    method: str | Optimizer | None = None,
    jac: Jacobian = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., object] | None = None,
    options: Mapping[str, Any] | None = None,
    *,
    backend: str | None = None,
) -> OptimizeResult:
    """Minimize a function or an objective, as `scipy.optimize.minimize` does.

    Parameters
    ----------
    fun
        `fun(x, *args)` returns a scalar. Or an objective, such as a `LinearObjective` or a `FiniteSum`.
    x0
        The start, of any shape. It may be left out where the objective knows its size.
    args
        Further arguments of `fun` and `jac`.
    method
        An `Optimizer`, or one of `methods.names()` in any letter case. By default: L-BFGS-B with bounds,
        CGVR for a finite sum, BFGS up to 200 variables, and L-BFGS beyond.
    jac
        `jac(x, *args)` returns the gradient; True if `fun` returns (value, gradient); "2-point", "3-point"
        or "cs" for forward, central or complex-step differences. None is "3-point".
    hess, hessp
        No method uses them. As in SciPy, giving one warns.
    bounds
        A `scipy.optimize.Bounds`, or a (min, max) pair for each variable with None for no bound. Nothing is
        evaluated outside them, and a start outside them is clipped.
    constraints
        Not offered: any constraint is an error.
    tol
        Sets `gtol`, and for the method "L-BFGS-B" also `ftol`. With no tolerance, a run succeeds once x is
        shown to be close to a minimizer, whatever the units of `fun`.
    callback
        Called after each iteration with x or, if its sole parameter is named `intermediate_result`, with a
        result that has `x`, `fun`, `jac` and `nit`. It may raise StopIteration.
    options
        SciPy's (`maxiter`, `maxfun`, `gtol`, `ftol`, `disp`, `maxcor`, ...), and `maxtime`, `seed`, `state`
        and the settings of the method's pieces. docs/options.md lists them all.
    backend
        "numpy" or "cupy" moves the problem there first. By default the run follows its arrays.

    Returns
    -------
    scipy.optimize.OptimizeResult
        With SciPy's fields, a `history`, and a `state` from which the run can be resumed.

    Examples
    --------
    >>> import optkit
    >>> from scipy.optimize import rosen
    >>> optkit.minimize(rosen, [-1.2, 1.0], bounds=[(None, 0.5), (None, None)]).x.round(6)
    array([0.5 , 0.25])
    """
    if constraints is not None and not (isinstance(constraints, list | tuple | dict) and not constraints):
        raise ValueError(
            "optkit offers bounds but no other constraints. Use scipy.optimize.minimize for them."
        )
    if hess is not None or hessp is not None:
        message = "optkit's methods do not use hess or hessp. scipy.optimize.minimize has methods that do."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    # As in SciPy, None stands for the default; a seed of None is a fresh one.
    settings = {name: value for name, value in (options or {}).items() if value is not None or name == "seed"}
    own = {name: settings.pop(name, None) for name in _OWN_OPTIONS}
    method = _default_method(fun, x0, bounds, own["state"], settings) if method is None else method
    optimizer = _optimizer(method, own["beta"])
    optimizer._check_options(settings, also=_OWN_OPTIONS)
    if tol is not None:
        names = ("gtol", "ftol") if isinstance(method, str) and method.upper() == "L-BFGS-B" else ("gtol",)
        settings = dict.fromkeys(names, tol) | settings

    observers: list[_observers.Observer] = []
    visited: list[Array] = []
    if own["return_all"]:
        observers.append(lambda step: visited.append(duplicate(step.x)))
    verbose = own["disp"] or (own["disp"] is None and (own["iprint"] or 0) > 0)
    with ExitStack() as stack:
        objective, x0 = move(_objective(fun, args, jac, own, stack), x0, backend)
        run = optimizer.iterate(objective, x0, bounds=bounds, state=own["state"], **settings)
        if own["return_all"]:
            visited.append(run._position())
        if verbose:
            observers.append(stack.enter_context(_observers.progress_bar()))
        if callback is not None:
            observers.append(_observers.in_scipys_convention(callback))
        result = run._finish(_observers.together(observers))
    if own["return_all"]:
        result.allvecs = visited
    if verbose:
        print(_observers.summary(result))
    return result


def _default_method(
    fun: Any, x0: Array | None, bounds: Any, state: object, settings: Mapping[str, Any]
) -> str:
    if isinstance(state, State):
        x0, bounds = state.start, state.problem.meter.box
    if bounds is not None:
        return "L-BFGS-B"
    if offers(fun, HasTerms):
        return "cgvr"
    size = math.inf if x0 is None else math.prod(x0.shape if is_array(x0) else np.shape(x0))
    dense = "hess_inv0" in settings or (size <= MOST_FOR_BFGS and not {"maxcor", "memory"} & settings.keys())
    return "BFGS" if dense else "L-BFGS"


def _optimizer(method: object, beta: object) -> Optimizer:
    if isinstance(method, str) and method.lower() not in _SCIPY_ONLY:
        method = methods.get(method)
    if not isinstance(method, Optimizer):
        raise ValueError(
            f"optkit does not offer the method {method!r}. Use scipy.optimize.minimize for it, or choose an "
            f"Optimizer or one of: {', '.join(methods.names())}."
        )
    if beta is None:
        return method
    if not hasattr(method.direction, "beta"):
        raise ValueError(
            f"the option 'beta' is for conjugate gradients, not {type(method.direction).__name__}"
        )
    check_choice("beta", str(beta).lower(), _BETAS)
    return method.replace(direction=_BETAS[str(beta).lower()])


def _objective(fun: Any, args: Any, jac: Jacobian, own: Mapping[str, Any], stack: ExitStack) -> Objective:
    step, relative_step, workers = (own[name] for name in _DIFFERENCE_OPTIONS)
    tuned = any(own[name] is not None for name in _DIFFERENCE_OPTIONS)
    if offers(fun, Objective):
        if jac is not None or tuned or not (isinstance(args, tuple) and not args):
            raise ValueError(
                f"a {type(fun).__name__} supplies its own gradient, so it takes none of args, jac, "
                f"{', '.join(_DIFFERENCE_OPTIONS)}"
            )
        return cast(Objective, fun)
    if tuned and (jac is None or jac is False or isinstance(jac, str)):
        # As in SciPy, `eps` is the step of forward differences, and yields to a scheme that is named.
        forward = step is not None and not jac
        scheme = jac or ("2-point" if forward else "3-point")
        spread = stack.enter_context(parallel_map(workers, (fun, args)))
        jac = Differences(scheme, step if forward else None, relative_step, spread)
    return Function(fun, jac, args)
