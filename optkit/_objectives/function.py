"""Objectives written as plain functions."""

import math
from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any, Self

import numpy as np

from optkit._objectives import returns
from optkit._objectives.autodiff import Differentiated
from optkit._objectives.differenced import Differenced
from optkit._objectives.differences import CentralDifferences, Differences
from optkit._objectives.meter import Account, Meter
from optkit._objectives.structure import Structure
from optkit._support.arrays import duplicate, namespace
from optkit._support.checks import check_count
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
        self._account = Account(Meter(), share=0.0, whole=False)  # Outside a run, nothing is kept.

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        """The value and the gradient at x. The functions get copies of x, which they may change."""
        account, jac = self._account, self._jac
        if isinstance(jac, Differences):
            return Differenced(self._fun, self._args, jac, account).value_and_gradient(x)
        if jac is True:
            account.charge(1, 1, 1)
            answer, gradient = returns.pair(self._fun(duplicate(x), *self._args))
            return returns.scalar(answer, account.meter), gradient
        account.charge(1, 0, 1)
        value = returns.scalar(self._fun(duplicate(x), *self._args), account.meter)
        if not math.isfinite(value):
            return value, namespace(x).full_like(x, math.nan)
        account.note(x, value)
        account.charge(0, 1)
        return value, jac(duplicate(x), *self._args)

    @property
    def hessian_product(self) -> Callable[[Array, Array], Array] | None:
        """A function of (x, vector) that gives the Hessian at x times the vector, or None without `hessp`."""
        hessp = self._hessp
        return hessp and (lambda x, vector: hessp(duplicate(x), duplicate(vector), *self._args))

    def line(self, start: Point, direction: Array) -> Line | None:
        """With finite differences, return a line whose trials compute one slope and not a whole gradient."""
        differenced = self._differenced
        return differenced and differenced.line(start, direction)

    @property
    def run_traits(self) -> Traits:
        """The traits that let `minimize(backend=...)` move the arrays in `args` to another backend."""
        return Traits(moved=self._moved)

    # One evaluation may be many calls of `fun`, so within a run a `Function` does its own counting.

    @property
    def _differenced(self) -> Differenced | None:
        if not isinstance(self._jac, Differences):
            return None
        return Differenced(self._fun, self._args, self._jac, self._account)

    def _counted(self, account: Account) -> Self:
        twin = copy(self)
        twin._account = account
        return twin

    def _on_vectors(self, structure: Structure) -> Self:
        """The same function of the flat vector, on which differences can be taken."""
        twin, jac, hessp = copy(self), self._jac, self._hessp
        twin._fun = partial(_pair_on_vector if jac is True else _value_on_vector, self._fun, structure)
        if callable(jac):
            twin._jac = lambda x, *args: structure.join(jac(structure.split(x), *args), x)
        if hessp:
            twin._hessp = lambda x, vector, *args: structure.join(
                hessp(structure.split(x), structure.split(vector), *args), x, "the Hessian product"
            )
        return twin

    def _moved(self, send: Callable[[Any], Any]) -> Self:
        twin, rows = copy(self), isinstance(self, FiniteSum)  # Its first argument stays on the host.
        twin._args = (*self._args[:rows], *map(send, self._args[rows:]))
        return twin


def _value_on_vector(fun: Callable[..., Any], structure: Structure, x: Array, *args: Any) -> Any:
    return fun(structure.split(x), *args)


def _pair_on_vector(fun: Callable[..., Any], structure: Structure, x: Array, *args: Any) -> tuple[Any, Array]:
    value, gradient = returns.pair(fun(structure.split(x), *args))
    return value, structure.join(gradient, x)


def _source_of_gradients(jac: Jacobian) -> Any:
    if jac is None or jac is False:
        return Differences(hasty=True)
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
        `fun(x, rows, *args)` returns the *mean* of the terms at `rows`, a NumPy vector of indices that
        may repeat.
    n_terms
        The number of terms.
    jac
        A function `jac(x, rows, *args)` that returns the gradient of that mean, or True if `fun` returns
        (value, gradient). It may also be "autodiff", None or the name of a difference scheme, as in
        `Function`.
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
        return Function(self._fun, self._jac, (rows, *self._args[1:]), hessp=self._hessp)
