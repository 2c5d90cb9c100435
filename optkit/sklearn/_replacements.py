"""What the replacements for scikit-learn's estimators share: the fit, given its objective.

Each replacement is a subclass of the original that overrides `fit`. Its arguments, their defaults and their
checks are therefore those of the installed version of scikit-learn.
"""

import inspect
from collections.abc import Iterable
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from optkit._linear.objective import LinearObjective
from optkit._training.fitting import Fit, Solver, fit, split
from optkit.sklearn._base import PairedScore, complain, seed_of
from optkit.sklearn._callbacks import Listener

# Coefficients are accurate to about the square root of the relative gap. Up to this many entries of X the
# last digits take milliseconds, so the gap is closed as far as rounding allows.
SMALL_ENTRIES, LEAST_GAP, LEAST_KINKED_GAP = 250_000, 1e-14, 1e-10
# The arguments that `solve` honours, and those that concern only scikit-learn's own solvers.
HONOURED = ("fit_intercept", "tol", "max_iter", "warm_start", "random_state", "verbose", "positive")
WITHOUT_EFFECT = ("solver", "dual", "precompute", "selection", "copy_X", "n_jobs")


class Problem(NamedTuple):
    """Σ weight·loss + l2·‖w‖², a sum over the rows and not a mean."""

    y: NDArray[Any]
    weights: NDArray[Any] | None
    l2: float


def total_weight(y: NDArray[Any], weights: NDArray[Any] | None) -> float:
    return float(len(y) if weights is None else weights.sum())


def refuse(estimator: Any, name: str, reason: str) -> None:
    kind = type(estimator).__name__
    raise ValueError(f"optkit's {kind} does not support {name}={getattr(estimator, name)!r}: {reason}")


def solve(
    estimator: Any,
    X: Any,
    loss: str,
    problems: Iterable[Problem],
    l1: float = 0.0,
    starts: NDArray[Any] | None = None,
    listener: Listener | None = None,
    **settings: Any,
) -> Fit:
    """Fit each problem plus l1·‖w‖₁ under the estimator's `tol` and so on. `settings` are the objective's."""
    gap = estimator.tol if loss == "hinge" else estimator.tol**2
    least = LEAST_KINKED_GAP if loss == "hinge" else LEAST_GAP
    tolerance = least if X.size <= SMALL_ENTRIES else max(gap, least)
    seed = seed_of(getattr(estimator, "random_state", None) or 0)
    options = {"maxiter": estimator.max_iter, "gap_tol": tolerance}
    positive, verbose = getattr(estimator, "positive", False), getattr(estimator, "verbose", 0)
    solver = Solver(method="prox-newton" if l1 or positive else "cgvr", seed=seed, options=options)
    settings |= {"fit_intercept": estimator.fit_intercept, "positive": positive}

    def objective(problem: Problem) -> LinearObjective:
        y, weights, l2 = problem
        total = total_weight(y, weights)
        return LinearObjective(X, y, loss, l2 / total, weights, l1=l1 / total, **settings)

    def observe(_: int, intermediate_result: Any) -> None:
        if verbose:
            print(f"iteration {intermediate_result.nit}: objective {intermediate_result.fun:.12g}")
        if listener and listener(*split(intermediate_result.x, X.shape[1])):
            raise StopIteration

    fitted = fit(map(objective, problems), solver, starts, observe if listener or verbose else None)
    # `max_iter` may end a fit before it reaches the gap. It still counts as converged if the gradient is
    # within `tol`, which is the test of scikit-learn's lbfgs.
    smooth = loss in ("logistic", "softmax", "poisson") and not (l1 and fitted.weights.any())
    if not (smooth and fitted.slopes.max() <= estimator.tol):
        complain(estimator, fitted)
    return fitted


class Replacement(PairedScore):
    """A mixin that each replacement lists before the scikit-learn class that it replaces."""

    _honoured: ClassVar[tuple[str, ...]]  #: The arguments that `fit` deals with itself.

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Arguments that scikit-learn has added since the estimator was pickled get their defaults."""
        defaults = {name: each.default for name, each in inspect.signature(type(self)).parameters.items()}
        known = {name: value for name, value in defaults.items() if value is not inspect.Parameter.empty}
        super().__setstate__(known | state)  # type: ignore[misc]

    def _validate_params(self) -> None:
        """Also refuse all other arguments, among them any that a later scikit-learn adds."""
        super()._validate_params()  # type: ignore[misc]
        original = next(base for base in type(self).__mro__ if base.__module__.startswith("sklearn."))
        for name, parameter in inspect.signature(original).parameters.items():
            known = name in (*self._honoured, *HONOURED, *WITHOUT_EFFECT)
            if not (known or np.array_equal(getattr(self, name), parameter.default)):
                refuse(self, name, "leave it out, or use scikit-learn's own estimator")

    def __sklearn_tags__(self) -> Any:
        """Dense and sparse input on the host, whatever `solver` says."""
        tags = super().__sklearn_tags__()  # type: ignore[misc]
        tags.input_tags.sparse, tags.array_api_support = True, False
        if tags.classifier_tags:
            tags.classifier_tags.multi_class = True
        return tags
