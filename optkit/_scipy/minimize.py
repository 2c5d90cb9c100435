"""The front end with SciPy's signature."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from scipy.optimize import OptimizeResult

from optkit import methods
from optkit._objectives.function import Jacobian
from optkit._objectives.structure import size_of
from optkit._objectives.view import traits_of
from optkit._run import scipy_call
from optkit._run.optimizer import Optimizer
from optkit._run.saving.file import saved_data
from optkit._run.saving.settings import changes, settings_of
from optkit._run.saving.state import data_of
from optkit._scipy.handoff import SCIPY_METHODS, is_for_scipy, solve_in_scipy
from optkit._support.checks import suggest
from optkit._support.contracts import offers
from optkit.preconditioners import SampledHessian
from optkit.protocols import Array, HasCurvature, HasL1, HasProx, HasResiduals, HasSmoothing, HasTerms

# Up to this many variables the default is dense BFGS, which needs fewer evaluations but n² work per step.
MOST_FOR_BFGS = 200


def minimize(
    fun: Any,
    x0: Array | None = None,
    args: Any = (),
    method: str | Optimizer | Callable[..., Any] | None = None,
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
        `fun(x, *args)` returns a scalar. It may also be an objective, such as a `FiniteSum`.
    x0
        The start: an array of any shape, or a dict, list or nested structure of arrays. The function, its
        gradient, callbacks and the result use that structure. An objective that knows its size needs none.
    args
        Further arguments of `fun` and `jac`.
    method
        An `Optimizer`, or one of `methods.names()` in any letter case. The default depends on the problem. It
        is a proximal method if there is an l1 penalty, Levenberg-Marquardt for `Residuals`, L-BFGS-B if there
        are bounds, CGVR for a linear model, and QNVR for any other finite sum. Otherwise it is BFGS for up to
        200 variables, and L-BFGS for more.
        SciPy's other methods, and a custom method written for SciPy, are handed to `scipy.optimize.minimize`.
    jac
        How to get the gradient. Pass a function `jac(x, *args)` that returns it, or True if `fun` returns
        (value, gradient). "autodiff" takes it from PyTorch or JAX. "2-point", "3-point" and "cs" use forward,
        central and complex-step differences. None uses forward differences until their error matters, and
        central ones from then on.
    hess, hessp
        `hess(x, *args)` returns the Hessian, and `hessp(x, vector, *args)` its product with a vector. They
        are used by pieces that ask for Hessian products. As in SciPy, a run warns if it does not use them.
    bounds
        A `scipy.optimize.Bounds`, or a (min, max) pair for each variable with None for no bound. Nothing is
        evaluated outside them, and a start outside them is clipped. They may have the structure of `x0`.
    constraints
        As in SciPy, to which the call is handed if SciPy can take it. Otherwise, or with the method "auglag",
        an augmented Lagrangian runs around the default method, or around any of optkit's that is given.
    tol
        Sets `gtol`, and for the method "L-BFGS-B" also `ftol`. With no tolerance, a run succeeds once x is
        shown to be close to a minimizer, whatever the units of `fun`.
    callback
        Called after each iteration with x or, if its sole parameter is named `intermediate_result`, with a
        result that has `x`, `fun`, `jac` and `nit`. It may raise StopIteration.
    options
        SciPy's (`maxiter`, `maxfun`, `gtol`, `ftol`, `disp`, `maxcor`, ...), and `maxtime`, `seed`, `state`,
        `checkpoint` and the settings of the method's pieces. docs/reference/options.md lists them all.
    backend
        "numpy" or "cupy" moves the problem to that array library before it is solved. By default the run uses
        the library of the arrays that it is given.

    Returns
    -------
    scipy.optimize.OptimizeResult
        The result has SciPy's fields, and `library`, which is "optkit" or "scipy". From optkit's own methods
        it also has the `reason` for which the run ended, a `history`, and a `state` from which to resume it.

    Examples
    --------
    >>> import optkit
    >>> from scipy.optimize import rosen
    >>> optkit.minimize(rosen, [-1.2, 1.0], bounds=[(None, 0.5), (None, None)]).x.round(6)
    array([0.5 , 0.25])
    """
    arguments: dict[str, Any] = {"args": args, "jac": jac, "hess": hess, "hessp": hessp, "bounds": bounds}
    arguments |= {"constraints": constraints, "tol": tol, "callback": callback, "backend": backend}
    if is_for_scipy(method, fun, x0, arguments | {"options": options, "method": method}):
        return solve_in_scipy(fun, x0, method=method, options=options, **arguments)
    given = {name: value for name, value in (options or {}).items() if value is not None}
    if method is None or (isinstance(method, str) and method.lower() == "auglag"):
        method = _default_method(fun, x0, bounds, given)
        method = _under_constraints(method, fun) if scipy_call.has_constraints(constraints) else method
    return scipy_call.run(_optimizer(method), fun, x0, options, **arguments)


def _default_method(fun: Any, x0: Array | None, bounds: Any, settings: Mapping[str, Any]) -> str:
    """The method that suits the problem or, for a run that is resumed, the one that it began with."""
    if "state" not in settings:
        return _method_for(fun, x0, bounds, settings)
    saved = data_of(settings["state"])
    usual = _method_for(fun, saved["start"], saved["bounds"] or bounds, settings)

    def distance(name: str) -> tuple[int, bool]:
        return len(changes(saved["settings"], settings_of(methods.get(name)))), name != usual

    def kinds(method: Optimizer) -> list[str]:
        return [type(method.gradient).__name__, type(method.direction).__name__]

    alike = [name for name in methods.names() if kinds(methods.get(name)) == saved["pieces"][:2]]
    return min(alike, key=distance, default=usual)


def _method_for(fun: Any, x0: Array | None, bounds: Any, settings: Mapping[str, Any]) -> str:
    if offers(fun, HasProx):  # A checkpoint may come from "prox-gradient", the default of earlier releases.
        older = "ProximalGradient" in (saved_data(None, settings.get("checkpoint")) or {}).get("pieces", ())
        return "prox-newton" if offers(fun, HasL1) else "prox-gradient" if older else "panoc"
    if offers(fun, HasResiduals):
        return "levenberg-marquardt"
    if bounds is not None:
        return "L-BFGS-B"
    if offers(fun, HasTerms):
        structured = offers(fun, HasCurvature) or offers(fun, HasSmoothing)
        remote, conjugate = traits_of(fun).sample_limit < fun.n_terms, {"beta", "cycles"} & settings.keys()
        return "cgvr" if structured or remote or conjugate else "qnvr"
    size = math.inf if x0 is None else size_of(x0)
    dense = "hess_inv0" in settings or (size <= MOST_FOR_BFGS and not {"maxcor", "memory"} & settings.keys())
    return "BFGS" if dense else "L-BFGS"


def _under_constraints(name: str, fun: Any) -> Optimizer:
    """The objective's own Hessian lacks the penalty's, so it can only precondition quasi-Newton steps."""
    if name in ("cgvr", "L-BFGS") and offers(fun, HasCurvature):
        return methods.get("L-BFGS").replace(preconditioner=SampledHessian(), host_vectors=True)
    substitutes = {"prox-newton": "panoc", "levenberg-marquardt": "L-BFGS-B"}
    return methods.get(substitutes.get(name, name)).replace(fallback=False)


def _optimizer(method: object) -> Optimizer:
    if isinstance(method, Optimizer):
        return method
    if not isinstance(method, str):
        raise ValueError(f"method must be a name, an Optimizer or a function for SciPy, not {method!r:.80}")
    if method.lower() not in map(str.lower, names := methods.names()):
        raise ValueError(f"unknown method {method!r}.{suggest(method, (*names, 'auglag', *SCIPY_METHODS))}")
    return methods.get(method)
