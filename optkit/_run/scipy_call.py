"""A run in SciPy's conventions. `Optimizer` imports this module, as SciPy can call it as a method."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any, cast

from scipy.optimize import OptimizeResult

from optkit._objectives.backend import move
from optkit._objectives.differences import Differences
from optkit._objectives.function import Function, Jacobian
from optkit._objectives.structure import mapped
from optkit._objectives.workers import parallel_map
from optkit._run import observers
from optkit._support.arrays import duplicate, is_array, like, namespace
from optkit._support.checks import check_choice
from optkit._support.contracts import offers
from optkit._support.warning import warn
from optkit.directions import DaiYuan, FletcherReeves, HagerZhang, HestenesStiefel, PolakRibierePlus
from optkit.protocols import Array, DirectionRule, Objective
from optkit.stopping._outcomes import Outcome

_BETAS: dict[str, DirectionRule] = {
    "pr+": PolakRibierePlus(),
    "fr": FletcherReeves(),
    "hs": HestenesStiefel(),
    "dy": DaiYuan(),
    "hz": HagerZhang(),
}
_DIFFERENCE_OPTIONS = ("eps", "finite_diff_rel_step", "workers")
_OWN_OPTIONS = ("disp", "iprint", "return_all", "beta", "state", *_DIFFERENCE_OPTIONS)


def run(
    optimizer: Any,
    fun: Any,
    x0: Array | None,
    args: Any = (),
    *,
    jac: Jacobian = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., object] | None = None,
    options: Mapping[str, Any] | None = None,
    backend: str | None = None,
) -> OptimizeResult:
    """`optkit.minimize`, once its method is an `Optimizer`."""
    if has_constraints(constraints):
        raise ValueError(
            "optkit's own methods keep bounds but no other constraints. Leave out the method, or choose "
            "SLSQP, trust-constr, COBYLA or COBYQA, and scipy.optimize.minimize solves the problem."
        )
    # As in SciPy, None stands for the default; a seed of None is a fresh one.
    settings = {name: value for name, value in (options or {}).items() if value is not None or name == "seed"}
    own = {name: settings.pop(name, None) for name in _OWN_OPTIONS}
    optimizer = _with_beta(optimizer, own["beta"])
    optimizer._check_options(settings, also=_OWN_OPTIONS)

    watching: list[observers.Observer] = []
    visited: list[Array] = []
    if own["return_all"]:
        watching.append(lambda step: visited.append(mapped(duplicate, step.x)))
    verbose = own["disp"] or (own["disp"] is None and (own["iprint"] or 0) > 0)
    with ExitStack() as stack:
        objective, x0 = move(_objective(fun, args, jac, _products(hess, hessp), own, stack), x0, backend)
        run = optimizer._open(objective, x0, bounds, own["state"], settings, tol)
        if own["return_all"]:
            visited.append(run._problem.export(run._progress.position))
        if verbose:
            watching.append(stack.enter_context(observers.progress_bar()))
        if callback is not None:
            watching.append(observers.in_scipys_convention(callback))
        result = run._finish(observers.together(watching))
    if (hess is not None or hessp is not None) and ("nhev" not in result or objective is fun):
        message = (
            f"Method {type(optimizer.direction).__name__} does not use Hessian information here. hess and "
            "hessp serve pieces that ask for Hessian products, and methods of scipy.optimize.minimize."
        )
        warn(message, RuntimeWarning)
    if own["return_all"]:
        result.allvecs = visited
    if verbose:
        observers.report(result)
    return result


def has_constraints(constraints: Any) -> bool:
    return constraints is not None and not (isinstance(constraints, list | tuple | dict) and not constraints)


def uninterrupted(result: OptimizeResult) -> OptimizeResult:
    """Raise KeyboardInterrupt if the run was interrupted, and otherwise return the result.

    SciPy's callers know no status for Ctrl-C, and would take it for an ordinary failure and carry on.
    """
    if result.status == Outcome.INTERRUPTED.status:
        raise KeyboardInterrupt
    return result


def _with_beta(method: Any, beta: object) -> Any:
    if beta is None:
        return method
    if not hasattr(method.direction, "beta"):
        raise ValueError(
            f"the option 'beta' is for conjugate gradients, not {type(method.direction).__name__}"
        )
    check_choice("beta", str(beta).lower(), _BETAS)
    return method.replace(direction=_BETAS[str(beta).lower()], host_vectors=method.host_vectors)


def _products(hess: Any, hessp: Any) -> Callable[..., Array] | None:
    """Return a function for Hessian products. As in SciPy, `hess` takes precedence over `hessp`.

    `hess` is called only once at each x.
    """
    if not callable(hess):
        return hessp if callable(hessp) else None
    last: list[Any] = []

    def product(x: Array, vector: Array, *args: Any) -> Array:
        if not is_array(x):
            raise TypeError(
                "hess needs x as one array. For a structure, give hessp, which returns one like it."
            )
        xp = namespace(x)
        if not (last and bool(xp.all(last[0] == x))):
            last[:] = duplicate(x), hess(x, *args)
        matrix = last[1] if hasattr(last[1], "shape") else like(last[1], x)
        return matrix @ xp.reshape(vector, (-1,))

    return product


def _objective(
    fun: Any,
    args: Any,
    jac: Jacobian,
    hessp: Callable[..., Array] | None,
    own: Mapping[str, Any],
    stack: ExitStack,
) -> Objective:
    step, relative_step, workers = (own[name] for name in _DIFFERENCE_OPTIONS)
    tuned = any(own[name] is not None for name in _DIFFERENCE_OPTIONS)
    if offers(fun, Objective):
        if jac is not None or tuned or not (isinstance(args, tuple) and not args):
            raise ValueError(
                f"a {type(fun).__name__} supplies its own gradient, so it takes none of args, jac, "
                f"{', '.join(_DIFFERENCE_OPTIONS)}"
            )
        return cast(Objective, fun)
    if tuned and (jac is None or jac is False or isinstance(jac, str)) and jac != "autodiff":
        # As in SciPy, `eps` is the step of forward differences, and is ignored if `jac` names a scheme.
        forward = step is not None and not jac
        scheme = jac or ("2-point" if forward else "3-point")
        adaptive = not jac and relative_step is None
        spread = stack.enter_context(parallel_map(workers, (fun, args)))
        jac = Differences(scheme, step if forward else None, relative_step, spread, adaptive=adaptive)
    return Function(fun, jac, args, hessp=hessp)
