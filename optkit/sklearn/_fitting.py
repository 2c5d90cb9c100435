"""One fit of an estimator: where it starts, and what is kept of its result."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.exceptions import ConvergenceWarning

from optkit._linear.centring import spread_rows
from optkit._linear.objective import LinearObjective
from optkit._scipy.minimize import minimize
from optkit._support.arrays import max_abs, to_host
from optkit._support.warning import warn
from optkit._training.fitting import Fit, Solver, _failure

# A warm start is dropped if its objective is this many times that of zero. The margin allows for comparing
# them on a sample of the rows.
MISLEADING = 3.0


def fit_one(
    objective: LinearObjective,
    solver: Solver,
    starts: NDArray[Any] | None,
    number: int,
    callback: Callable[..., None] | None = None,
) -> Fit:
    """Minimize `objective`, which is the problem of this `number`.

    `starts` has a row for each prediction of all the problems: its weights, then an intercept.
    """
    model, start = objective._model, None
    if starts is not None and (start := starts[np.s_[:] if model.outputs else number, : model.size]).any():
        sample = objective.subset(spread_rows(objective.n_terms, None))
        with np.errstate(all="ignore"):
            warm, cold = (sample.value_and_gradient(x)[0] for x in (start, np.zeros_like(start)))
        start = start if warm <= MISLEADING * cold else np.zeros_like(start)
    options = solver.run_options()
    result = minimize(
        objective, start, method=solver.method, callback=callback, options=options, backend=solver.backend
    )
    failure = None if callback and result.reason == "callback" else _failure(result)
    numbers = (np.array([number]) for number in (result.fun, result.nit, result.passes, max_abs(result.jac)))
    return Fit._make([*split(result.x, model.rows.shape[1]), *numbers, [failure]])


def split(x: Any, width: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """The weights and the intercepts, which are 0 if x has none."""
    x = np.atleast_2d(to_host(x))
    return x[:, :width], x[:, width:].sum(axis=1)


def joined(estimator: Any, fits: Iterable[Fit]) -> Fit:
    """The fits as one, with a warning if any failed."""
    *arrays, failures = zip(*fits, strict=True)
    fitted = Fit._make([*map(np.concatenate, arrays), [failure for (failure,) in failures]])
    if complaint := fitted.complaint():
        warn(f"{type(estimator).__name__}: {complaint}", ConvergenceWarning)
    return fitted
