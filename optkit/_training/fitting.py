"""Fitting a linear model to each of several targets, and scoring rows with the weights."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from optkit import methods
from optkit._linear.centring import spread_rows
from optkit._linear.objective import LinearObjective
from optkit._objectives.backend import move, sent
from optkit._run.optimizer import Optimizer
from optkit._run.scipy_call import uninterrupted
from optkit._scipy.minimize import minimize
from optkit._support.arrays import max_abs, to_host
from optkit._support.checks import check_count, check_positive
from optkit.stopping._outcomes import Outcome

# A warm start is dropped if its objective is this many times that of zero. The margin allows for comparing
# them on a sample of the rows.
MISLEADING = 3.0

Observer = Callable[[int, int, float], None]
"""A function that is called after each iteration with the problem's number, the iteration and the value."""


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

    def run_options(self) -> dict[str, Any]:
        optimizer = methods.get(self.method) if isinstance(self.method, str) else self.method
        tolerance = "gap_tol" if estimates_gap(optimizer) else "gtol"
        own = {"maxiter": self.max_iter, tolerance: self.tol, "seed": self.seed}
        return {**{name: value for name, value in own.items() if value is not None}, **self.options}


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
    slopes: NDArray[np.float64]
    """The largest entry of the gradient, which leaves out an l1 penalty."""
    failures: list[str | None]
    """Why the run did not converge, or None if it did."""

    @staticmethod
    def joined(fits: Iterable["Fit"]) -> "Fit":
        *arrays, failures = zip(*fits, strict=True)
        return Fit._make([*map(np.concatenate, arrays), [failure for (failure,) in failures]])

    def complaint(self) -> str | None:
        """What to tell the user if any run did not converge."""
        failures = [failure for failure in self.failures if failure]
        if not failures:
            return None
        where = f" for {len(failures)} of {len(self.failures)} classes" if len(self.failures) > 1 else ""
        return f"the fit did not converge{where}: {failures[0]}"


def fit(
    X: Any, targets: Iterable[NDArray[Any]], solver: Solver, observer: Observer | None, **model: Any
) -> Fit:
    """Minimize a `LinearObjective` for each target. `model` holds its loss and penalties."""
    X = sent(X, solver.backend)  # Once, for all the targets.
    return Fit.joined(
        fit_one(
            LinearObjective(X, y, **model),
            solver,
            None,
            number,
            observer and partial(_report, observer, number),
        )
        for number, y in enumerate(targets)
    )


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


def linear_scores(X: Any, weights: NDArray[Any], intercepts: NDArray[Any]) -> NDArray[Any]:
    """X·w + b, with a column for each row of `weights`."""
    return np.asarray(X @ weights.T + intercepts)


def _report(observer: Observer, problem: int, intermediate_result: Any) -> None:
    observer(problem, intermediate_result.nit, intermediate_result.fun)


def _failure(result: Any) -> str | None:
    """Why a run did not converge, in terms of training. Raises where there is no model worth keeping."""
    if uninterrupted(result).success:
        return None
    if result.status == Outcome.NOT_FINITE.status:
        raise ValueError(
            "the objective became NaN or infinite. Scale the features and the targets, "
            "or take a smaller step size if the method has one."
        )
    if result.status == Outcome.MAXITER.status:
        return (
            f"it reached its limit after {result.nit} iterations. "
            "Raise the limit, scale the features or raise l2."
        )
    return (
        f"it made no further progress after {result.nit} iterations. "
        "Scale the features, raise l2, loosen the tolerance or try another method."
    )
