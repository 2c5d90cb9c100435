"""Objectives written as plain functions."""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from optkit._objectives import returns
from optkit._objectives.accuracy import Accuracy
from optkit._objectives.autodiff import Differentiated
from optkit._objectives.differenced import Differenced
from optkit._objectives.differences import CentralDifferences, Differences
from optkit._objectives.meter import Account, Meter
from optkit._objectives.space import Space
from optkit._objectives.structure import mapped
from optkit._support.arrays import duplicate, is_array, is_complex, namespace
from optkit._support.checks import check_count
from optkit._support.contracts import withdraw_shortcuts
from optkit.protocols import Array, Line, Point, Traits

Jacobian = Callable[..., Array] | CentralDifferences | Differences | str | bool | None


class Function:
    """An objective made from a plain function `fun(x, *args)`.

    Parameters
    ----------
    fun
        The function to minimize, which returns a scalar.
    jac
        How to get the gradient. Pass a function `jac(x, *args)` that returns it, or True if `fun` returns
        (value, gradient). "autodiff" takes it from PyTorch or JAX. "2-point", "3-point" and "cs" use forward,
        central and complex-step differences. None means central differences, except that a run starts with
        forward ones and keeps them until their error matters.
    args
        Further arguments of every function here.
    hessp
        `hessp(x, vector, *args)` returns the Hessian at x times the vector, for pieces that ask for that.
    """

    _hessp: Callable[..., Array] | None = None
    _autodiff = False
    _account: Account | None = None

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        withdraw_shortcuts(cls, Function, ("value_only", "line", "hessian_product", "_queued"))

    def __init__(
        self,
        fun: Callable[..., Any],
        jac: Jacobian = None,
        args: tuple[Any, ...] = (),
        *,
        hessp: Callable[..., Array] | None = None,
    ) -> None:
        if hessp is not None and not callable(hessp):
            raise TypeError(f"hessp must be callable, not {type(hessp).__name__}")
        self._hessp = hessp
        if not callable(fun):
            raise TypeError(f"fun must be callable, not {type(fun).__name__}")
        self._autodiff = isinstance(jac, str) and jac == "autodiff"
        self._fun = Differentiated(fun) if self._autodiff else fun
        self._jac: Any = True if self._autodiff else _source_of_gradients(jac)
        self._args = args if isinstance(args, tuple) else (args,)

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        """The value and the gradient at x. The functions get copies of x, which they may change."""
        if self._jac is True:
            answer, gradient = returns.pair(self._fun(_copy(x), *self._args))
            return float(answer) if type(answer) is np.float64 else returns.number(answer), gradient
        value = returns.number(self._fun(_copy(x), *self._args))
        if isinstance(self._jac, Differences):
            return value, self._by_differences(x, value)
        if not math.isfinite(value):
            return value, mapped(lambda part: namespace(part).full_like(part, math.nan), x)
        return value, self._jac(_copy(x), *self._args)

    def _queued(self, x: Array) -> tuple[Any, Array]:
        """`value_and_gradient` with the value as `fun` gave it, since reading it would wait for a device."""
        paired = self._jac is True
        return returns.pair(self._fun(_copy(x), *self._args)) if paired else self.value_and_gradient(x)

    @property
    def value_only(self) -> Callable[[Array], Any] | None:
        """`fun` as a function of x alone, or None if it also returns the gradient."""
        return None if self._jac is True else _bound(self._fun, self._args)

    @property
    def gradient_only(self) -> Any:
        """`jac` as a function of x alone, or else the scheme of differences."""
        return _bound(self._jac, self._args) if callable(self._jac) else self._jac

    @property
    def hessian_product(self) -> Callable[[Array, Array], Array] | None:
        """A function of (x, vector) that gives the Hessian at x times the vector, or None without `hessp`."""
        hessp = self._hessp
        return hessp and (lambda x, vector: hessp(_copy(x), _copy(vector), *self._args))

    def line(self, start: Point, direction: Array) -> Line | None:
        """With finite differences, return a line whose trials compute one slope and not a whole gradient."""
        if not isinstance(self._jac, Differences):
            return None
        return self._differenced(_bound(self._fun, self._args)).line(start, direction)

    @property
    def run_traits(self) -> Traits:
        """The traits that let `minimize(backend=...)` move the arrays in `args` to another backend."""
        return Traits(moved=self._moved, keeps_lists=self._autodiff)

    # A run takes differences itself, through `value_only`. The next two methods serve other callers, among
    # them a subclass's `value_and_gradient`, whose samples are charged to the run's `_account`.

    def _differenced(self, fun: Callable[[Array], Any]) -> Differenced:
        account = self._account or Account(Meter(Accuracy()), whole=False)
        return Differenced(fun, replace(self._jac, adaptive=False), account)

    def _by_differences(self, x: Array, value: float) -> Array:
        fun, space = _bound(self._fun, self._args), self._account and self._account.space
        space = space or (Space.of(x) if is_complex(x) or not is_array(x) else None)
        split = space.structure.split if space and space.structure else None
        function = self._differenced((lambda vector: fun(split(vector))) if split else fun)
        value = returns.scalar(value, function.accuracy)
        if space and space.structure:
            return space.structure.split(function.gradient(space.structure.join(x, space.start), value))
        return function.gradient(x, value)

    def _moved(self, send: Callable[[Any], Any]) -> Self:
        twin, rows = copy(self), isinstance(self, FiniteSum)  # Its first argument stays on the host.
        twin._args = (*self._args[:rows], *map(send, self._args[rows:]))
        return twin


def _copy(x: Any) -> Any:
    return x.copy() if type(x) is np.ndarray else mapped(duplicate, x)


def _bound(fun: Callable[..., Any], args: tuple[Any, ...]) -> Callable[[Array], Any]:
    return partial(_call, fun, args) if args else fun


def _call(fun: Callable[..., Any], args: tuple[Any, ...], x: Array) -> Any:
    return fun(x, *args)


def _source_of_gradients(jac: Jacobian) -> Any:
    if jac is None or jac is False:
        return Differences(adaptive=True)
    if isinstance(jac, str):
        return Differences(jac)
    if isinstance(jac, CentralDifferences):
        return Differences(step=jac.step)
    if jac is True or callable(jac) or isinstance(jac, Differences):
        return jac
    raise TypeError(
        f'jac must be a function, True, None, "autodiff", "2-point", "3-point" or "cs", not {jac!r:.80}'
    )


class FiniteSum(Function):
    """The mean of `n_terms` terms, of which stochastic methods evaluate a few at a time.

    Parameters
    ----------
    fun
        `fun(x, rows, *args)` returns the *mean* of the terms at `rows`, NumPy indices that may repeat.
    n_terms
        The number of terms.
    jac
        A function `jac(x, rows, *args)` that returns the gradient of that mean, or True if `fun` returns
        (value, gradient). As in `Function`, it may also be "autodiff", None or a difference scheme's name.
    args
        Further arguments of every function here.
    hessp
        `hessp(x, vector, rows, *args)` returns the Hessian of that mean times the vector.

    Examples
    --------
    >>> import numpy as np, optkit
    >>> data = np.arange(1000.0)
    >>> spread = optkit.FiniteSum(lambda x, rows: np.mean((data[rows] - x[0]) ** 2), len(data))
    >>> optkit.minimize(spread, [0.0]).x.round(3)
    array([499.5])
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        n_terms: int,
        jac: Jacobian = None,
        args: tuple[Any, ...] = (),
        *,
        hessp: Callable[..., Array] | None = None,
    ) -> None:
        check_count("n_terms", n_terms)
        self.n_terms = int(n_terms)
        # Sampling methods subtract gradients that are nearly equal, which needs accurate ones throughout.
        super().__init__(fun, "3-point" if jac is None or jac is False else jac, args, hessp=hessp)
        self._args = (np.arange(self.n_terms), *self._args)

    def subset(self, rows: Array) -> Function:
        """The mean of the terms at `rows`."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), n_terms=len(rows), _args=(self._args[0][rows], *self._args[1:]))
        return twin
