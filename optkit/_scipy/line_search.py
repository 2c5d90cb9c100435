"""The line search with SciPy's signature."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from optkit._objectives import returns
from optkit._objectives.function import Function
from optkit._objectives.lines import PlainLine
from optkit._objectives.space import Space, as_start
from optkit._objectives.view import View
from optkit._support.arrays import dot, like, namespace
from optkit._support.checks import check_count, check_positive
from optkit._support.warning import warn
from optkit.linesearch import StrongWolfe
from optkit.linesearch._bracket import close_in
from optkit.linesearch._trials import Trial, wolfe_status
from optkit.protocols import Array, Point, Ray, SearchStatus

try:
    from scipy.optimize._linesearch import LineSearchWarning
except ImportError:  # Programs filter on this class, but SciPy does not promise to keep it.
    LineSearchWarning = RuntimeWarning

# SciPy allows this many trials for narrowing a bracket, beyond its `maxiter` for finding one.
ZOOM_TRIALS = 10


def line_search(
    f: Callable[..., Any],
    myfprime: Callable[..., Array],
    xk: Array,
    pk: Array,
    gfk: Array | None = None,
    old_fval: float | None = None,
    old_old_fval: float | None = None,
    args: tuple[Any, ...] = (),
    c1: float = 1e-4,
    c2: float = 0.9,
    amax: float | None = None,
    extra_condition: Callable[[float, Array, float, Array], bool] | None = None,
    maxiter: int = 40,
) -> tuple[float | None, int, int, float | None, float, Array | None]:
    """Find a step that meets the strong Wolfe conditions, as `scipy.optimize.line_search` does.

    Parameters
    ----------
    f, myfprime, args
        `f(x, *args)` and its gradient.
    xk, pk
        The start and the direction.
    gfk, old_fval
        The gradient and the value at `xk`, if known.
    old_old_fval
        The value at the point before `xk`, from which the first trial is predicted.
    c1, c2
        The constants of the Wolfe conditions.
    amax
        The longest step.
    extra_condition
        `extra_condition(alpha, x, f, g)` must also be true of the step.
    maxiter
        Limits the search to `maxiter` + 10 trials.

    Returns
    -------
    alpha : float or None
        The step. If there is none, SciPy's LineSearchWarning, a RuntimeWarning, says why.
    fc, gc : int
        The calls of `f` and `myfprime`.
    new_fval : float or None
        The value after the step.
    old_fval : float
        The value at `xk`.
    new_slope : array or None
        The gradient after the step. SciPy, too, returns the whole gradient under this name.

    Examples
    --------
    >>> import numpy as np, optkit
    >>> x = np.array([4.0, 5.0])
    >>> optkit.line_search(lambda x: x @ x, lambda x: 2 * x, x, -2 * x)[0]
    0.5
    """
    check_positive("amax", None if amax == math.inf else amax)
    check_count("maxiter", maxiter, least=0, required=True)
    wolfe = StrongWolfe(c1, c2, int(maxiter) + ZOOM_TRIALS)
    xk = as_start(xk)
    space = Space.of(xk)
    problem = View.of(Function(f, myfprime, tuple(args)), space)
    meter, x, direction = problem.meter, space.start, namespace(xk).reshape(like(pk, xk), (-1,))
    if direction.shape != x.shape:
        raise ValueError(f"pk has {direction.shape[0]} entries, but xk has shape {space.shape}")
    if gfk is None:
        meter.gradients += 1
        gfk = myfprime(xk, *args)
    if old_fval is None:
        meter.values += 1
        old_fval = f(xk, *args)
    start = Point(x, returns.scalar(old_fval, problem.accuracy), returns.flat_gradient(gfk, x, space.shape))
    line, slope = PlainLine(problem, start, direction), dot(start.gradient, direction)
    # Nocedal and Wright's equation 3.60: expect the last decrease again.
    first = 2.02 * (start.value - old_old_fval) / slope if old_old_fval is not None and slope else 1.0
    noise = problem.noise(start.value)
    ray = Ray(line, start.value, slope, first if 0 < first < 1 else 1.0, amax or math.inf, noise)

    def reached(step: float) -> Point:
        x, value, gradient = line.point(step)
        return Point(space.shaped(x), value, space.shaped(gradient))

    def accept(ray: Ray, trial: Trial) -> SearchStatus | None:
        status = wolfe_status(ray, trial, c1, c2)
        welcome = status and (extra_condition is None or extra_condition(trial.step, *reached(trial.step)))
        return status if welcome else None

    with np.errstate(all="ignore"):
        step, status = close_in(ray, accept, c1, wolfe.max_trials)
    if status not in (SearchStatus.SUCCESS, SearchStatus.WITHIN_NOISE):
        warn(f"The line search algorithm did not converge: {status.value}.", LineSearchWarning)
        return None, meter.values, meter.gradients, None, start.value, None
    _, value, gradient = reached(step)
    return step, meter.values, meter.gradients, value, start.value, gradient
