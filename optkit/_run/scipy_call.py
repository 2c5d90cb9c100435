"""The arguments and options that `minimize` shares with SciPy, turned into a run of an `Optimizer`."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple, cast

from scipy.optimize import OptimizeResult

from optkit._objectives.backend import move
from optkit._objectives.differences import Differences
from optkit._objectives.function import Function, Jacobian
from optkit._objectives.structure import mapped
from optkit._objectives.workers import parallel_map
from optkit._run import observers
from optkit._run.constrained import ConstrainedRun
from optkit._run.run import Run
from optkit._run.saving.file import saved_data
from optkit._support.arrays import duplicate, is_array, like, namespace
from optkit._support.checks import check_choice, check_positive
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
OWN_OPTIONS = ("disp", "iprint", "return_all", "beta", "state", *_DIFFERENCE_OPTIONS)


class Arguments(NamedTuple):
    args: Any = ()
    jac: Jacobian = None
    hess: Any = None
    hessp: Any = None
    bounds: Any = None
    constraints: Any = ()
    tol: float | None = None
    backend: str | None = None


def run(
    optimizer: Any,
    fun: Any,
    x0: Any,
    options: Mapping[str, Any] | None,
    callback: Any = None,
    **arguments: Any,
) -> OptimizeResult:
    """`solve`, with a callback in SciPy's conventions, and None for an option's default."""
    settings = {name: value for name, value in (options or {}).items() if value is not None or name == "seed"}
    observer = None if callback is None else observers.in_scipys_convention(callback)
    return solve(optimizer, fun, x0, Arguments(**arguments), settings, observer)


def solve(
    optimizer: Any,
    fun: Any,
    x0: Any,
    call: Arguments,
    options: dict[str, Any],
    observer: observers.Observer | None,
) -> OptimizeResult:
    disp, iprint, return_all = (options.pop(name, None) for name in OWN_OPTIONS[:3])
    verbose, visited = disp or (disp is None and (iprint or 0) > 0), []
    watching: list[observers.Observer] = []
    with ExitStack() as stack:
        run = start(optimizer, fun, x0, call, options, stack)
        if return_all:
            visited.append(run._problem.export(run._progress.position))
            watching.append(lambda step: visited.append(mapped(duplicate, step.x)))
        if verbose:
            watching.append(stack.enter_context(observers.progress_bar()))
        result = run._finish(*watching, observer)
    unused = offers(fun, Objective) or ("nhev" not in result and (result.nit or not _products(call)))
    if (call.hess is not None or call.hessp is not None) and unused:
        message = (
            f"Method {type(optimizer.direction).__name__} does not use Hessian information here. hess and "
            "hessp serve pieces that ask for Hessian products, and methods of scipy.optimize.minimize."
        )
        warn(message, RuntimeWarning)
    if return_all:
        result.allvecs = visited
    if verbose:
        observers.report(result)
    return result


def start(
    optimizer: Any, fun: Any, x0: Any, call: Arguments, options: dict[str, Any], stack: ExitStack
) -> Run:
    """Open the run. Its workers live as long as `stack`."""
    if "beta" in options and "beta" not in optimizer._setting_names():
        optimizer = _with_beta(optimizer, options.pop("beta"))
    state, steps = options.pop("state", None), {}
    for name in _DIFFERENCE_OPTIONS:
        owners = [type(piece).__name__ for _, piece in optimizer._pieces() if hasattr(piece, name)]
        if not (name in options and (owners or name in optimizer._setting_names())):
            steps[name] = options.pop(name, None)
        elif _takes_differences(fun, call.jac) or name not in optimizer._setting_names():
            raise ValueError(
                f"the option {name!r} is ambiguous: it is a setting of finite differences, and of "
                f"{owners[0] if owners else 'a piece'}. Give the piece its own when you make it."
            )
    ctol = options.pop("ctol", call.tol) if has_constraints(call.constraints) else None
    optimizer._check_options(options, also=OWN_OPTIONS)
    objective, x0 = move(_objective(fun, call, steps, stack), x0, call.backend)
    opening = partial(optimizer._open, objective, x0, call.bounds, state, options, call.tol)
    if has_constraints(call.constraints):
        check_positive("ctol", ctol, or_zero=True)
        return ConstrainedRun(opening, call.constraints, ctol, saved_data(state, options.get("checkpoint")))
    return cast(Run, opening())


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
        rule = type(method.direction).__name__
        raise ValueError(f"the option 'beta' is for conjugate gradients, not {rule}")
    check_choice("beta", str(beta).lower(), _BETAS)
    return method.replace(direction=_BETAS[str(beta).lower()], host_vectors=method.host_vectors)


def _products(call: Arguments) -> Callable[..., Array] | None:
    """Return a function for Hessian products. As in SciPy, `hess` takes precedence over `hessp`.

    `hess` is called only once at each x.
    """
    hess, hessp = call.hess, call.hessp
    if not callable(hess):
        return hessp if callable(hessp) else None
    last: list[Any] = []

    def product(x: Array, vector: Array, *args: Any) -> Array:
        if not is_array(x):
            raise TypeError("hess needs x as one array. For a structure, give hessp, which returns one.")
        xp = namespace(x)
        if not (last and bool(xp.all(last[0] == x))):
            last[:] = duplicate(x), hess(x, *args)
        matrix = last[1] if hasattr(last[1], "shape") else like(last[1], x)
        return matrix @ xp.reshape(vector, (-1,))

    return product


def _takes_differences(fun: Any, jac: Jacobian) -> bool:
    named = isinstance(jac, str) and jac != "autodiff"
    return (jac is None or jac is False or named) and not offers(fun, Objective)


def _objective(fun: Any, call: Arguments, steps: Mapping[str, Any], stack: ExitStack) -> Objective:
    args, jac, (step, relative_step, workers) = call.args, call.jac, map(steps.get, _DIFFERENCE_OPTIONS)
    tuned = any(value is not None for value in steps.values())
    if offers(fun, Objective):
        if jac is not None or tuned or not (isinstance(args, tuple) and not args):
            unused = ", ".join(("args", "jac", *_DIFFERENCE_OPTIONS))
            raise ValueError(f"a {type(fun).__name__} supplies its own gradient, and takes none of {unused}")
        return cast(Objective, fun)
    if tuned and _takes_differences(fun, jac):
        # As in SciPy, `eps` is the step of forward differences, and is ignored if `jac` names a scheme.
        forward = step is not None and not jac
        scheme: Any = jac or ("2-point" if forward else "3-point")
        adaptive = not jac and relative_step is None
        spread = stack.enter_context(parallel_map(workers, (fun, args)))
        jac = Differences(scheme, step if forward else None, relative_step, spread, adaptive=adaptive)
    return Function(fun, jac, args, hessp=_products(call))
