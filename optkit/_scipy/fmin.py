"""SciPy's older calls of its three gradient methods, with their arguments and return values.

Their tolerances mean what they mean in SciPy, defaults included. If an argument that only tunes the method is
left at SciPy's default, optkit uses its own default instead, which suits its version of the method.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from optkit._run.observers import report
from optkit._run.scipy_call import uninterrupted
from optkit._scipy.minimize import minimize
from optkit.protocols import Array

_EPSILON = float(np.finfo(float).eps)
_STEP = math.sqrt(_EPSILON)


def fmin_l_bfgs_b(
    func: Callable[..., Any],
    x0: Array,
    fprime: Callable[..., Array] | None = None,
    args: Any = (),
    approx_grad: bool | int = 0,
    bounds: Any = None,
    m: int = 10,
    factr: float = 1e7,
    pgtol: float = 1e-5,
    epsilon: Any = 1e-8,
    iprint: int | None = -1,
    maxfun: int = 15000,
    maxiter: int = 15000,
    disp: int | None = None,
    callback: Callable[..., object] | None = None,
    maxls: int = 20,
) -> tuple[Array, float, dict[str, Any]]:
    """Minimize a function within bounds by L-BFGS-B, as `scipy.optimize.fmin_l_bfgs_b` does.

    Parameters
    ----------
    func, fprime, args
        `func(x, *args)` returns the value and the gradient, or only the value if `fprime` gives the gradient.
    x0
        The start. It is flattened and converted to float64.
    approx_grad
        Take the gradient by finite differences. `func` then returns only the value.
    bounds
        A (min, max) pair for each variable, with None for no bound.
    m, epsilon, maxls
        The number of curvature pairs kept, the absolute step of finite differences, and the most trials in
        one line search. If one is left at SciPy's default, the default of `minimize` is used instead.
    factr
        Succeed when a step reduces the value by at most factr·eps·max(|f|, 1), eps being that of float64.
    pgtol
        Succeed when no entry of the projected gradient is larger than this.
    iprint, disp
        A positive `disp`, or else a positive `iprint`, shows progress and prints a summary.
    maxfun, maxiter
        The maximum numbers of evaluations and of iterations.
    callback
        As in `minimize`.

    Returns
    -------
    x : ndarray
        The minimizer, or after a failure the lowest point that a step reached or tried.
    f : float
        The value there.
    d : dict
        `warnflag` is 0 for a success, 1 if a limit was reached and 2 otherwise. `task` gives the reason in
        words. `grad` is the gradient at x, and `funcalls` and `nit` count evaluations and iterations.

    Examples
    --------
    >>> import optkit
    >>> from scipy.optimize import rosen, rosen_der
    >>> x, f, d = optkit.fmin_l_bfgs_b(rosen, [-1.2, 1.0], rosen_der, bounds=[(None, 0.5), (None, None)])
    >>> x.round(4), d["warnflag"]
    (array([0.5 , 0.25]), 0)
    """
    jac = None if approx_grad else True if fprime is None else fprime
    options = _chosen(maxcor=(m, 10), eps=(epsilon, 1e-8), maxls=(maxls, 20))
    options["ftol"] = factr * _EPSILON
    options.update(gtol=pgtol, maxfun=maxfun, maxiter=maxiter, iprint=iprint, disp=disp)
    start = np.asarray(x0, dtype=float)
    result = _solve(func, start, args, "L-BFGS-B", jac, bounds=bounds, callback=callback, options=options)
    details = {"grad": result.jac, "task": result.message, "funcalls": result.nfev, "nit": result.nit}
    return result.x, result.fun, details | {"warnflag": min(result.status, 2)}


def fmin_bfgs(
    f: Callable[..., Any],
    x0: Array,
    fprime: Callable[..., Array] | None = None,
    args: Any = (),
    gtol: float = 1e-5,
    norm: float = math.inf,
    epsilon: Any = _STEP,
    maxiter: int | None = None,
    full_output: bool | int = 0,
    disp: bool | int = 1,
    retall: bool | int = 0,
    callback: Callable[..., object] | None = None,
    xrtol: float = 0,
    c1: float = 1e-4,
    c2: float = 0.9,
    hess_inv0: Array | None = None,
) -> Any:
    """Minimize a function by BFGS, as `scipy.optimize.fmin_bfgs` does.

    Parameters
    ----------
    f, fprime, args
        `f(x, *args)` and its gradient. Without `fprime`, the gradient is taken by finite differences.
    x0
        The start. It is flattened.
    gtol, norm
        Succeed when the gradient's norm, of the order `norm`, is at most `gtol`.
    epsilon
        The absolute step of finite differences. At SciPy's default, optkit chooses one for each variable.
    maxiter
        The maximum number of iterations.
    full_output, retall
        Whether to return more than x, as described under Returns.
    disp
        Print a summary, and warn of a failure.
    callback
        As in `minimize`.
    xrtol
        Also succeed when a step's length is at most xrtol·(xrtol + ‖x‖).
    c1, c2
        The constants of the Wolfe conditions. If both are left at SciPy's defaults, optkit uses its own
        smaller `c2`, which asks for a flatter slope.
    hess_inv0
        The initial approximation to the inverse Hessian.

    Returns
    -------
    ndarray or tuple
        x alone or, with `full_output`, (x, value, gradient, inverse Hessian, calls of `f`, gradients,
        warnflag). The flag is 0 for a success, 1 if `maxiter` was reached, 3 for NaN and 2 for anything else.
        `retall` adds a list of the iterates.
    """
    options = _chosen(eps=(epsilon, _STEP)) | ({} if (c1, c2) == (1e-4, 0.9) else {"c1": c1, "c2": c2})
    options.update(gtol=gtol, norm=norm, maxiter=maxiter, return_all=retall, xrtol=xrtol, hess_inv0=hess_inv0)
    result = _solve(f, x0, args, "BFGS", fprime, callback=callback, options=options)
    return _answer(result, ("fun", "jac", "hess_inv", "nfev", "njev") if full_output else (), disp)


def fmin_cg(
    f: Callable[..., Any],
    x0: Array,
    fprime: Callable[..., Array] | None = None,
    args: Any = (),
    gtol: float = 1e-5,
    norm: float = math.inf,
    epsilon: Any = _STEP,
    maxiter: int | None = None,
    full_output: bool | int = 0,
    disp: bool | int = 1,
    retall: bool | int = 0,
    callback: Callable[..., object] | None = None,
    c1: float = 1e-4,
    c2: float = 0.4,
) -> Any:
    """Minimize a function by conjugate gradients, as `scipy.optimize.fmin_cg` does.

    The parameters are those of `fmin_bfgs`.

    Returns
    -------
    ndarray or tuple
        x alone or, with `full_output`, (x, value, calls of `f`, gradients, warnflag). `retall` adds iterates.
    """
    options = _chosen(eps=(epsilon, _STEP))
    options.update(gtol=gtol, norm=norm, maxiter=maxiter, return_all=retall, c1=c1, c2=c2)
    result = _solve(f, x0, args, "CG", fprime, callback=callback, options=options)
    return _answer(result, ("fun", "nfev", "njev") if full_output else (), disp)


def _chosen(**settings: tuple[Any, float]) -> dict[str, Any]:
    """Of the pairs (value, SciPy's default), the values that the caller has changed."""
    return {name: value for name, (value, usual) in settings.items() if np.ndim(value) or value != usual}


def _solve(fun: Any, x0: Array, args: Any, method: str, jac: Any, **rest: Any) -> OptimizeResult:
    args = tuple(args) if isinstance(args, list) or getattr(args, "ndim", 0) > 0 else args
    return uninterrupted(minimize(fun, np.ravel(x0), args, method, jac, **rest))


def _answer(result: OptimizeResult, fields: tuple[str, ...], disp: bool | int) -> Any:
    if disp:
        report(result)
    answer = [result.x, *(result[field] for field in fields)]
    if fields:
        answer.append(result.status if result.status <= 3 else 2)
    if "allvecs" in result:
        answer.append(result.allvecs)
    return tuple(answer) if len(answer) > 1 else result.x
