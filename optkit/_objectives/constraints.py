"""One of SciPy's constraints as lower ≤ c(x) ≤ upper, of which only values and products Jᵀw are taken."""

import math
from typing import Any

import numpy as np
from array_api_compat import device, is_torch_array
from scipy.optimize import LinearConstraint, NonlinearConstraint

from optkit._objectives.accuracy import Accuracy
from optkit._objectives.function import Function
from optkit._objectives.meter import Account, Meter
from optkit._objectives.structure import entries
from optkit._objectives.view import View
from optkit._support.arrays import duplicate, is_array, like, namespace, to_host
from optkit._support.warning import warn
from optkit.protocols import Array


class Constraint:
    """It takes flat vectors x. Its values, limits and weights are NumPy vectors."""

    def __init__(self, given: Any, name: str, problem: View) -> None:
        self._name, self._problem = name, problem
        given, self._args = _as_object(given, name)
        if np.any(given.keep_feasible):
            warn(f"keep_feasible of {name} is ignored: only bounds hold at every iterate")
        space = problem.space
        self._fun = getattr(given, "fun", None)
        self._jac = given.A if hasattr(given, "A") else given.jac
        if self._fun and self._jac == "2-point":  # SciPy's default is too coarse for the checks of success.
            traced = is_torch_array(space.deliver(space.start)) or (space.structure and space.structure.jax)
            self._jac = "autodiff" if traced and not problem.differences else "3-point"
        if not self._fun and given.A.shape[1] != space.start.shape[0]:
            raise ValueError(f"{name} has {given.A.shape[1]} columns for {space.start.shape[0]} real numbers")
        values = self.values(problem.proximal_step(space.start, 0.0))
        size = len(values)
        if np.iscomplexobj(values) or not {np.size(given.lb), np.size(given.ub)} <= {1, size}:
            raise ValueError(f"{name} must return real numbers, one for each entry of its lb and ub")
        self.limits = np.array([np.resize(side, size) for side in (given.lb, given.ub)], dtype=float)
        if not np.all(self.limits[0] <= self.limits[1]):
            raise ValueError(f"the lb of {name} exceeds its ub, so it is infeasible")
        self.names = [name if size == 1 else f"entry {k} of {name}" for k in range(size)]

    def values(self, x: Array) -> Array:
        return to_host(_vector(self._call(self._fun, x))) if self._fun else self._jac @ to_host(x)

    def pull(self, x: Array, weights: Array) -> Array:
        """Jᵀ·weights. With no Jacobian, that is the gradient of weights·c(x), taken as any function's is."""
        space, rows = self._problem.space, len(weights)
        if isinstance(self._jac, str):
            account = Account(Meter(Accuracy(self._problem.precision)), space, whole=False)
            return View(Function(self._weighted, self._jac, (weights,)), space, account).evaluate(x).gradient
        blocks = [self._call(self._jac, x) if self._fun else self._jac]
        if space.structure and space.structure.skeleton != 0 and not hasattr(blocks[0], "shape"):
            blocks = [block for *_, block in space.structure.matched(blocks[0], f"the jac of {self._name}")]
        parts = [np.zeros(0)]
        for block in blocks:
            if is_array(block) or not hasattr(block, "T"):  # Otherwise it is sparse, or an operator.
                block = np.atleast_1d(to_host(block) if is_array(block) else block)
                block = block.reshape(1 if rows == 1 else len(block), -1)
            part = block.T @ weights if block.shape[0] == rows else parts[0]
            parts += [part.real, part.imag] if np.iscomplexobj(part) else [part]
        flat = np.concatenate(parts)
        if flat.shape != x.shape:
            raise ValueError(f"the jac of {self._name} must have {rows} rows, each of the size and kind of x")
        return like(flat, x)

    def _call(self, function: Any, x: Array) -> Any:
        return function(self._problem._shaped(self._problem.space.deliver(duplicate(x))), *self._args)

    def _weighted(self, x: Any, weights: Array) -> Any:
        values = _vector(self._fun(x, *self._args))  # type: ignore[misc]
        if self._jac != "autodiff":
            return to_host(values) @ weights
        return values @ namespace(values).asarray(weights, dtype=values.dtype, device=device(values))


def _as_object(given: Any, name: str) -> tuple[Any, Any]:
    """A constraint as one of SciPy's objects, and the further arguments of its functions."""
    args = ()
    if isinstance(given, dict) and (kind := str(given.get("type")).lower()) in ("eq", "ineq"):
        args = given.get("args", ())
        upper = 0.0 if kind == "eq" else math.inf
        given = NonlinearConstraint(given.get("fun"), 0.0, upper, given.get("jac") or "2-point")
    if not (isinstance(given, LinearConstraint) or callable(getattr(given, "fun", None))):
        raise TypeError(f'{name} must be a constraint of SciPy\'s, or a dict with a "type" and a "fun"')
    return given, args


def _vector(answer: Any) -> Array:
    if isinstance(answer, float | np.ndarray):  # Much quicker, which counts with hundreds of constraints.
        return np.ravel(answer)
    parts = [part if is_array(part) else np.asarray(part) for _, part in entries(answer)]
    return namespace(parts[0]).concat([namespace(part).reshape(part, (-1,)) for part in parts])
