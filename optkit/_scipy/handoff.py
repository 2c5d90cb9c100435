"""The calls that `minimize` hands to SciPy: its other methods, custom methods, and constraints."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from array_api_compat import is_torch_array

# Bound now, so that a program may put `optkit.minimize` in SciPy's place.
from scipy.optimize import OptimizeResult, minimize

from optkit._run.optimizer import Optimizer
from optkit._run.scipy_call import has_constraints

SCIPY_METHODS = (
    *("Nelder-Mead", "Powell", "Newton-CG", "TNC", "COBYLA", "COBYQA", "SLSQP", "dogleg"),
    *("trust-constr", "trust-ncg", "trust-exact", "trust-krylov"),
)
_SHARED_METHODS = ("CG", "BFGS", "L-BFGS-B")
_OUR_OPTIONS = ("state", "checkpoint", "maxtime", "seed", "gap_tol", "ctol")
_SCHEMES = ("2-point", "3-point", "cs")


def is_for_scipy(method: object, fun: object, x0: Any, call: Mapping[str, Any]) -> bool:
    """Whether optkit lacks the method, or the call has constraints and SciPy can take it as it is."""
    if _is_among(method, SCIPY_METHODS) or (callable(method) and not isinstance(method, Optimizer)):
        return True
    shared = has_constraints(call["constraints"]) and (method is None or _is_among(method, _SHARED_METHODS))
    return shared and not (_obstacle(fun, x0, call) or is_torch_array(x0) or np.iscomplexobj(x0))


def solve_in_scipy(fun: Callable[..., Any], x0: Any, **arguments: Any) -> OptimizeResult:
    """Pass the call to SciPy, after checking that it uses nothing that only optkit understands."""
    if obstacle := _obstacle(fun, x0, arguments):
        raise ValueError(f"{arguments['method']!r} is handed to scipy.optimize.minimize, which {obstacle}")
    del arguments["backend"]
    result = minimize(fun, x0, **arguments)
    if isinstance(result, dict):  # A custom method may return anything.
        result.setdefault("library", "scipy")
    return result


def _obstacle(fun: object, x0: Any, arguments: Mapping[str, Any]) -> str | None:
    jac, backend, options = arguments["jac"], arguments["backend"], arguments["options"] or {}
    if hasattr(fun, "value_and_gradient") and not callable(fun):
        return f"takes no {type(fun).__name__}. Pass its value_and_gradient, with jac=True."
    if not _is_one_array(x0):
        return "needs x0 as one vector of numbers."
    if backend not in (None, "numpy"):
        return f"runs on NumPy alone. Leave out backend={backend!r}."
    if not (jac is None or callable(jac) or isinstance(jac, int | np.bool_) or _is_among(jac, _SCHEMES)):
        return f"does not know jac={jac!r:.80}. Pass a function, True, None or one of {', '.join(_SCHEMES)}."
    ours = [name for name in _OUR_OPTIONS if options.get(name) is not None]
    if ours and not callable(arguments["method"]):
        return f"has no option {ours[0]!r}. Leave it out."
    return None


def _is_among(name: object, names: tuple[str, ...]) -> bool:
    return isinstance(name, str) and name.lower() in map(str.lower, names)


def _is_one_array(x0: Any) -> bool:
    try:
        return x0 is not None and np.asarray(x0, dtype=complex).ndim <= 1
    except (TypeError, ValueError, RuntimeError):
        return False
