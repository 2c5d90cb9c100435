"""An S2MPJ problem's functions, evaluated many times faster than by its own general code.

Each function is a sum of groups g(a·x − b + Σ weight·element(x)) / scale, as the SIF format defines them.
"""

from functools import lru_cache

import numpy as np
from optiprofiler.problem_libs.s2mpj.s2mpj_tools import _import_native_problem


def _entry(problem, name, index, default):
    table = getattr(problem, name, ())
    return default if index >= len(table) or table[index] is None else table[index]


def _group(p, index):
    linear, kind = np.zeros(p.n), _entry(p, "grftype", index, "TRIVIAL")
    if hasattr(p, "A") and index < p.A.shape[0]:
        linear[: p.A.shape[1]] = p.A.toarray()[index]
    constant, scale = np.ravel(_entry(p, "gconst", index, 0.0))[0], _entry(p, "gscale", index, 0) or 1.0
    numbers = _entry(p, "grelt", index, ())
    elements = [
        (getattr(p, p.elftype[k]), k, np.array(p.elvar[k], int), weight)
        for k, weight in zip(numbers, _entry(p, "grelw", index, np.ones(len(numbers))), strict=False)
    ]

    def group(x):
        value, gradient, slope = linear @ x - constant, linear.copy(), 1.0
        for element, k, variables, weight in elements:
            own, slopes = element(p, 2, x[variables, None], k)
            value += weight * np.ravel(own)[0]
            np.add.at(gradient, variables, weight * np.ravel(slopes))
        if kind != "TRIVIAL":
            value, slope = (np.ravel(each)[0] for each in getattr(p, kind)(p, 2, value, index))
        return np.append(value, slope * gradient) / scale

    return group


def _remembered(groups, size):
    cached = lru_cache(4)(
        lambda key: np.reshape([group(np.frombuffer(key)) for group in groups], (-1, size + 1))
    )
    return lambda x: cached(np.asarray(x, float).tobytes()).copy()


def functions(name):
    """f and its gradient, and the nonlinear constraints as (values, lower, upper, Jacobian) or None."""
    p = getattr(_import_native_problem(name), name)()
    p.getglobs()
    terms = _remembered([_group(p, int(index)) for index in getattr(p, "objgrps", ())], p.n)
    quadratic = p.H.toarray() if hasattr(p, "H") else np.zeros((p.n, p.n))
    chosen = [k for k in range(p.m) if k not in getattr(p, "lincons", ())]
    rows = _remembered([_group(p, int(p.congrps[k])) for k in chosen], p.n)
    lower, upper = (
        np.where(abs(side) < 1e20, side, side * np.inf) for side in (p.clower[chosen, 0], p.cupper[chosen, 0])
    )
    return (
        lambda x: terms(x)[:, 0].sum() + x @ quadratic @ x / 2,
        lambda x: terms(x)[:, 1:].sum(axis=0) + quadratic @ x,
        (lambda x: rows(x)[:, 0], lower, upper, lambda x: rows(x)[:, 1:]) if chosen else None,
    )
