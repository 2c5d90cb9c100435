"""A check of a gradient against differences of its function."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from optkit._objectives.accuracy import Accuracy
from optkit._objectives.differences import WIDEST, Differences
from optkit._objectives.function import Function
from optkit._objectives.meter import Meter
from optkit._objectives.space import Space, as_start
from optkit._objectives.view import View
from optkit._support.arrays import epsilon, namespace, to_host
from optkit._support.checks import check_positive
from optkit.protocols import Array

# A second difference, with steps this many times the usual, shows how far the first can be trusted.
STRETCH = 4.0


@dataclass(frozen=True, eq=False)
class GradientCheck:
    """What `check_gradient` found. It is true if the check passed, and prints as a sentence."""

    passed: bool
    relative_error: float
    """The largest relative error of any entry, after allowing for the error of the differences."""
    worst: tuple[int, ...]  #: The index of that entry.
    gradient: Array
    differences: Array

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        given, found = self.gradient[self.worst], self.differences[self.worst]
        return (
            f"The gradient {'agrees' if self.passed else 'disagrees'} with differences. The worst entry is "
            f"{list(self.worst)}: {given:.8g} against {found:.8g}, "
            f"a relative error of {self.relative_error:.2g}."
        )


def check_gradient(
    fun: Callable[..., Any],
    jac: Callable[..., Array] | bool,
    x: Array,
    args: Any = (),
    *,
    bounds: Any = None,
    rtol: float | None = None,
) -> GradientCheck:
    """Compare each entry of a gradient with central differences, by relative error.

    The result does not depend on the units of the function or of the variables. Choose a point away from a
    minimum, because at a minimum the true gradient is zero, and so are most wrong ones.

    Parameters
    ----------
    fun, jac, args, bounds
        As in `minimize`; `jac` is a function, or True.
    x
        The point at which to check the gradient.
    rtol
        The relative error allowed; by default 6e-6, or 5e-3 in float32.

    Examples
    --------
    >>> import optkit
    >>> check = optkit.check_gradient(lambda x: x @ x, lambda x: x * [2, -2], [1.0, 1.0])
    >>> check.passed, check.worst
    (False, (1,))
    """
    if not (jac is True or callable(jac)):
        raise TypeError(f"jac must be the gradient to check, as a function or True, not {jac!r:.80}")
    check_positive("rtol", rtol)
    x = as_start(x)
    space, meter = Space.of(x, bounds), Meter(Accuracy(epsilon(x)))
    if space.box and bool(namespace(x).any(space.shaped(space.start) != x)):
        raise ValueError("x lies outside the bounds")

    def evaluate(function: Function) -> tuple[float, Array]:
        value, gradient = View.of(function, space, meter).value_and_gradient(space.start)
        return value, to_host(gradient).astype(float)

    value, given = evaluate(Function(fun, jac, args))
    if not math.isfinite(value):
        raise ValueError(f"the function is {value} at x; check the gradient where it is finite")
    plain = (lambda *arguments: fun(*arguments)[0]) if jac is True else fun
    found, other = (evaluate(Function(plain, Differences(stretch=by), args))[1] for by in (1.0, STRETCH))
    with np.errstate(all="ignore"):
        longest = meter.accuracy.precision**WIDEST * np.maximum(np.abs(to_host(space.start)), 1.0)
        doubt = 2 * np.abs(found - other) + 4 * meter.accuracy.precision * abs(value) / longest
        excess = np.maximum(np.abs(given - found) - doubt, 0.0)
        errors = np.where(excess == 0, 0.0, excess / np.maximum(np.abs(given), np.abs(found)))
    errors = np.where(np.isnan(errors), math.inf, errors)
    errors[np.broadcast_to(space.limits[0] == space.limits[1], errors.shape)] = 0.0  # Fixed variables.
    worst = tuple(int(index) for index in np.unravel_index(np.argmax(errors), space.shape))
    error = float(errors.max())
    passed = error <= (rtol or meter.accuracy.precision ** (1 / 3))
    return GradientCheck(passed, error, worst, given.reshape(space.shape), found.reshape(space.shape))
