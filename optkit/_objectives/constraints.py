"""SciPy's constraints as lower ≤ c(x) ≤ upper, of which only values and products Jᵀw are taken."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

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


class _Constraint(NamedTuple):
    name: str
    lower: Any
    upper: Any
    fun: Any
    """None for a linear constraint, whose `jac` is its matrix."""
    jac: Any
    args: Any = ()


class Constraints:
    """All the constraints of a call. Their values, limits and weights are NumPy vectors."""

    def __init__(self, given: Any, problem: View) -> None:
        self._space, self._shaped, structure = problem.space, problem._shaped, problem.space.structure
        traced = is_torch_array(self._space.deliver(problem.start)) or (structure and structure.jax)
        usual = "autodiff" if traced and not problem.differences else "3-point"
        listed = given if isinstance(given, list | tuple) else [given]
        self._all = [_read(each, f"constraints[{k}]", usual) for k, each in enumerate(listed)]
        parts = self._parts(problem.proximal_step(problem.start, 0.0))
        self._ends = np.cumsum([0, *map(len, parts)])
        self.lower, self.upper = np.hstack(list(map(_limits, self._all, parts)))

    def values(self, x: Array) -> Array:
        return np.concatenate(self._parts(x), dtype=float)

    def pull(self, x: Array, weights: Array) -> Array:
        """Jᵀ·weights, as a vector like x. A constraint whose weights are all zero is not differentiated."""
        pairs = zip(self._all, np.split(weights, self._ends[1:-1]), strict=True)
        return sum((self._pull(each, x, own) for each, own in pairs if own.any()), namespace(x).zeros_like(x))

    def name(self, index: int) -> str:
        k = int(np.searchsorted(self._ends, index, "right")) - 1
        several = self._ends[k + 1] - self._ends[k] > 1
        return f"entry {index - self._ends[k]} of " * int(several) + self._all[k].name

    def _given(self, function: Any, each: _Constraint, x: Array) -> Any:
        return function(self._shaped(self._space.deliver(duplicate(x))), *each.args)

    def _parts(self, x: Array) -> list[Array]:
        for name, *_, fun, matrix, _ in self._all:
            if fun is None and matrix.shape[1] != x.shape[0]:
                raise ValueError(f"{name} has {matrix.shape[1]} columns for {x.shape[0]} real variables")
        return [
            to_host(_vector(self._given(each.fun, each, x))) if each.fun else each.jac @ to_host(x)
            for each in self._all
        ]

    def _pull(self, each: _Constraint, x: Array, weights: Array) -> Array:
        space, structure = self._space, self._space.structure
        if isinstance(each.jac, str):  # The gradient of weights·c(x), taken as that of any function is.
            weighted = Function(partial(_weighted, each, weights), each.jac)
            account = Account(Meter(Accuracy(structure.precision if structure else 0.0)), space, whole=False)
            return View(weighted, space, account).value_and_gradient(x)[1]
        found = self._given(each.jac, each, x) if each.fun else each.jac
        nested = structure and not (isinstance(structure.skeleton, int) or hasattr(found, "shape"))
        blocks = [block for *_, block in structure.matched(found, "jac")] if structure and nested else [found]
        parts = [_product(block, weights) for block in blocks]
        flat = np.hstack([np.append(p.real, p.imag) if np.iscomplexobj(p) else p for p in parts])
        if flat.shape != x.shape:
            raise ValueError(f"the jac of {each.name} must have the shape {(len(weights), x.shape[0])}")
        return like(flat, x)


def _read(given: Any, name: str, usual: str) -> _Constraint:
    """`usual` takes the place of SciPy's default, forward differences, which are too coarse for the checks."""
    if np.any(getattr(given, "keep_feasible", False)):
        warn(f"keep_feasible of {name} is ignored: only bounds hold at every iterate")
    if isinstance(given, LinearConstraint):
        return _Constraint(name, given.lb, given.ub, None, given.A)
    if isinstance(given, NonlinearConstraint):
        found = _Constraint(name, given.lb, given.ub, given.fun, given.jac)
    elif isinstance(given, Mapping) and (kind := str(given.get("type")).lower()) in ("eq", "ineq"):
        upper = 0.0 if kind == "eq" else math.inf
        found = _Constraint(name, 0.0, upper, given.get("fun"), given.get("jac"), given.get("args", ()))
    else:
        raise TypeError(
            f'{name} must be a LinearConstraint, a NonlinearConstraint, or a dict whose "type" is "eq" or "ineq"'
        )
    if not (callable(found.fun) and (callable(found.jac) or isinstance(found.jac, str | None))):
        raise TypeError(f'{name} needs a function as "fun", and a function, a name or None as "jac"')
    return found._replace(jac=usual) if found.jac in (None, "2-point") else found


def _limits(each: _Constraint, values: Array) -> Array:
    sides = [np.ravel(_on_host(side)) for side in (each.lower, each.upper)]
    if np.iscomplexobj(values) or not {len(side) for side in sides} <= {1, len(values)}:
        raise ValueError(f"{each.name} must return real numbers, one for each entry of its lb and ub")
    lower, upper = limits = np.array([np.resize(side, len(values)) for side in sides], dtype=float)
    if not np.all((lower <= upper) & (lower < math.inf) & (upper > -math.inf)):
        raise ValueError(f"the lb and ub of {each.name} admit no value, so it is infeasible")
    return limits


def _on_host(values: Any) -> Array:
    return to_host(values) if is_array(values) else np.asarray(values)


def _vector(answer: Any) -> Array:
    parts = [part if is_array(part) else np.asarray(part, float) for _, part in entries(answer)]
    xp = namespace(parts[0])
    return xp.concat([xp.reshape(part, (-1,)) for part in parts])


def _weighted(each: _Constraint, weights: Array, x: Any) -> Any:
    values = _vector(each.fun(x, *each.args))
    if each.jac != "autodiff":
        return to_host(values) @ weights
    return values @ namespace(values).asarray(weights, dtype=values.dtype, device=device(values))


def _product(block: Any, weights: Array) -> Array:
    """blockᵀ·weights for a dense, sparse or implicit Jacobian. It is empty if the rows do not match."""
    dense, rows = is_array(block) or not hasattr(block, "T"), len(weights)
    block = np.atleast_1d(_on_host(block)) if dense else block
    if block.shape[0] != rows and not (dense and rows == 1):
        return np.zeros(0)
    return (block.reshape(rows, -1) if dense else block).T @ weights
