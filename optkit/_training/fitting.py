"""Fitting a linear model to each of several targets."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from optkit import methods
from optkit._linear.centring import spread_rows
from optkit._linear.objective import LinearObjective
from optkit._objectives.backend import move
from optkit._run.optimizer import Optimizer
from optkit._run.scipy_call import uninterrupted
from optkit._scipy.minimize import minimize
from optkit._support.arrays import max_abs, to_host
from optkit._support.checks import check_count, check_positive
from optkit.stopping._outcomes import Outcome

# A warm start is dropped if its objective is this many times that of zero, as judged on a sample of the rows.
MISLEADING = 3.0

Observer = Callable[[int, Any], None]
"""Called after each iteration with the problem's number and, by that name, SciPy's `intermediate_result`."""


@dataclass(frozen=True, kw_only=True)
class Solver:
    """How each problem is minimized. `tol` bounds the gap if the method estimates one, else the gradient."""

    method: str | Optimizer = "cgvr"
    max_iter: int | None = None
    tol: float | None = None
    seed: int = 0
    backend: str | None = None
    options: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.method, str | Optimizer):
            raise TypeError(f"method must be a name or an optkit.Optimizer, not {self.method!r}")
        check_count("max_iter", self.max_iter)
        check_positive("tol", self.tol, or_zero=True)
        move(None, None, self.backend)  # A missing GPU should show before any data is read.

    def minimize(self, objective: LinearObjective, start: Any, callback: Callable[..., None] | None) -> Any:
        optimizer = methods.get(self.method) if isinstance(self.method, str) else self.method
        tolerance = "gap_tol" if estimates_gap(optimizer) else "gtol"
        own = {"maxiter": self.max_iter, tolerance: self.tol, "seed": self.seed}
        options = {**{name: value for name, value in own.items() if value is not None}, **self.options}
        how: dict[str, Any] = {"method": self.method, "options": options, "backend": self.backend}
        return uninterrupted(minimize(objective, start, callback=callback, **how))


def estimates_gap(optimizer: Optimizer) -> bool:
    """Whether one of its pieces estimates the gap of a linear model, so that it stops on `gap_tol`."""
    return any(getattr(piece, "estimates_gap", False) for _, piece in optimizer._pieces())


class Fit(NamedTuple):
    """One entry for each problem, and a row of weights for each of its predictions.

    Unlike a result of `minimize`, it does not refer to the data.
    """

    weights: NDArray[Any]
    intercepts: NDArray[Any]
    objectives: NDArray[np.float64]
    iterations: NDArray[np.intp]
    passes: NDArray[np.float64]
    slopes: NDArray[np.float64]  #: The largest entry of the gradient, which leaves out an l1 penalty.
    complaint: str | None  #: What to tell the user if any run did not converge.


def fit(
    objectives: Iterable[LinearObjective],
    solver: Solver,
    starts: NDArray[Any] | None = None,
    observer: Observer | None = None,
) -> Fit:
    """Minimize each objective. `starts` has a row of weights and an intercept for each prediction."""

    def run(number: int, objective: LinearObjective) -> tuple[Any, ...]:
        start = None if starts is None else _warm_start(objective, starts, number)
        result = solver.minimize(objective, start, observer and partial(observer, number))
        failure = None if observer and result.reason == "callback" else _failure(result)
        figures = result.fun, result.nit, result.passes, max_abs(result.jac)
        return *split(result.x, objective._model.rows.shape[1]), *figures, failure

    weights, intercepts, *figures, outcomes = zip(*map(run, count(), objectives), strict=True)
    failures = list(filter(None, outcomes))
    where = f" for {len(failures)} of {len(outcomes)} classes" if len(outcomes) > 1 else ""
    complaint = f"the fit did not converge{where}: {failures[0]}" if failures else None
    arrays = np.concatenate(weights), np.concatenate(intercepts), *map(np.array, figures)
    return Fit._make([*arrays, complaint])


def _warm_start(objective: LinearObjective, starts: NDArray[Any], number: int) -> NDArray[Any]:
    start = starts[np.s_[:] if objective._model.outputs else number, : objective._model.size]
    if not start.any():
        return start
    sample = objective.subset(spread_rows(objective.n_terms, None))
    with np.errstate(all="ignore"):
        warm, cold = (sample.value_and_gradient(x)[0] for x in (start, np.zeros_like(start)))
    return start if warm <= MISLEADING * cold else np.zeros_like(start)


def split(x: Any, width: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """The weights and the intercepts, which are 0 if x has none."""
    x = np.atleast_2d(to_host(x))
    return x[:, :width], x[:, width:].sum(axis=1)


def _failure(result: Any) -> str | None:
    """Why a run did not converge, in terms of training. Raises where there is no model worth keeping."""
    if result.success:
        return None
    if result.status == Outcome.NOT_FINITE.status:
        remedy = "Scale the features and the targets, or take a smaller step size if the method has one."
        raise ValueError(f"the objective became NaN or infinite. {remedy}")
    if result.status == Outcome.MAXITER.status:
        remedy = "Raise the limit, scale the features or raise l2."
        return f"it reached its limit after {result.nit} iterations. {remedy}"
    remedy = "Scale the features, raise l2, loosen the tolerance or try another method."
    return f"it made no further progress after {result.nit} iterations. {remedy}"
