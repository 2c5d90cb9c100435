"""Fitting a linear model to each of several targets, and scoring rows with the weights."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from optkit import methods
from optkit._linear.objective import LinearObjective
from optkit._objectives.backend import move, sent
from optkit._run.optimizer import Optimizer
from optkit._run.scipy_call import uninterrupted
from optkit._scipy.minimize import minimize
from optkit._support.arrays import max_abs, to_host
from optkit._support.checks import check_count, check_positive
from optkit._training.classes import is_multiclass
from optkit.losses import Loss
from optkit.stopping._outcomes import Outcome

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

    def complaint(self) -> str | None:
        """What to tell the user if any run did not converge."""
        failures = [failure for failure in self.failures if failure]
        if not failures:
            return None
        where = f" for {len(failures)} of {len(self.failures)} classes" if len(self.failures) > 1 else ""
        return f"the fit did not converge{where}: {failures[0]}"


def fit(
    X: Any,
    targets: Iterable[NDArray[Any]],
    solver: Solver,
    *,
    loss: str | Loss,
    l2: float,
    l1: float = 0.0,
    sample_weight: NDArray[Any] | None = None,
    fit_intercept: bool = True,
    penalize_intercept: bool = False,
    starts: NDArray[Any] | None = None,
    observer: Observer | None = None,
) -> Fit:
    """Minimize a `LinearObjective` for each target.

    `starts` has a row for each row of the fit's weights: those weights, then an intercept.
    """
    options, width = solver.run_options(), X.shape[1]
    X = sent(X, solver.backend)  # Once, for all the targets.
    runs = []
    for problem, y in enumerate(targets):
        objective = LinearObjective(X, y, loss, l2, sample_weight, fit_intercept, penalize_intercept, l1)
        own = slice(None) if is_multiclass(loss) else problem
        result = minimize(
            objective,
            None if starts is None else starts[own, : width + bool(fit_intercept)],
            method=solver.method,
            callback=observer and partial(_report, observer, problem),
            options=options,
            backend=solver.backend,
        )
        failure, x = _failure(result), np.atleast_2d(to_host(result.x))
        intercept = x[:, width] if fit_intercept else np.zeros(len(x), x.dtype)
        runs.append(
            (x[:, :width], intercept, result.fun, result.nit, result.passes, max_abs(result.jac), failure)
        )
    weights, intercepts, objectives, iterations, passes, slopes, failures = zip(*runs, strict=True)
    return Fit(
        np.concatenate(weights),
        np.concatenate(intercepts),
        np.array(objectives),
        np.array(iterations),
        np.array(passes),
        np.array(slopes),
        list(failures),
    )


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
