"""What the replacements for scikit-learn's estimators share: the fit, given its objective.

Each replacement is a subclass of the original that overrides `fit`. Its arguments, their defaults and their
checks are therefore those of the installed version of scikit-learn.
"""

import inspect
from collections.abc import Iterable, Iterator
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray
from sklearn.exceptions import ConvergenceWarning

from optkit._support.warning import warn
from optkit._training.fitting import Fit, Solver, fit
from optkit.sklearn._base import PairedScore, previous_fit, seed_of

# Coefficients are accurate to about the square root of the relative gap. Up to this many entries of X the
# last digits take milliseconds, so the gap is closed as far as rounding allows.
SMALL_ENTRIES, LEAST_GAP = 250_000, 1e-14
# The arguments that `solve` honours, and those that concern only scikit-learn's own solvers.
HONOURED = ("fit_intercept", "tol", "max_iter", "warm_start", "random_state", "verbose")
WITHOUT_EFFECT = ("solver", "dual", "precompute", "selection", "copy_X", "n_jobs")


class Problem(NamedTuple):
    """Σ weight·loss + l2·‖w‖² + l1·‖w‖₁, a sum over the rows and not a mean."""

    y: NDArray[Any]
    weights: NDArray[Any] | None
    l2: float
    l1: float = 0.0


def total_weight(y: NDArray[Any], weights: NDArray[Any] | None) -> float:
    return float(len(y) if weights is None else weights.sum())


def refuse(estimator: Any, name: str, reason: str) -> None:
    kind = type(estimator).__name__
    raise ValueError(f"optkit's {kind} does not support {name}={getattr(estimator, name)!r}: {reason}")


def solve(estimator: Any, X: Any, loss: str, problems: Iterable[Problem], **settings: Any) -> Fit:
    """Fit each problem under the estimator's `tol`, `max_iter` and so on. `settings` are those of `fit`."""
    *arrays, failures = zip(*_fits(estimator, X, loss, problems, settings), strict=True)
    fitted = Fit._make([*map(np.concatenate, arrays), [failure for (failure,) in failures]])
    if complaint := fitted.complaint():
        warn(f"{type(estimator).__name__}: {complaint}", ConvergenceWarning)
    return fitted


def _fits(estimator: Any, X: Any, loss: str, problems: Iterable[Problem], settings: Any) -> Iterator[Fit]:
    gap = estimator.tol if loss == "hinge" else estimator.tol**2
    tolerance = LEAST_GAP if X.size <= SMALL_ENTRIES else max(gap, LEAST_GAP)
    seed = seed_of(getattr(estimator, "random_state", None) or 0)
    options = {"maxiter": estimator.max_iter, "gap_tol": tolerance}
    starts = settings.pop("starts", None)
    for number, (y, weights, l2, l1) in enumerate(problems):
        total = total_weight(y, weights)
        fitted = fit(
            X,
            [y],
            Solver(method="prox-newton" if l1 else "cgvr", seed=seed, options=options),
            loss=loss,
            l2=l2 / total,
            l1=l1 / total,
            sample_weight=weights,
            fit_intercept=estimator.fit_intercept,
            starts=None if starts is None else starts[number:],
            observer=_print_progress if getattr(estimator, "verbose", 0) else None,
            **settings,
        )
        # `max_iter` may end a fit before it reaches the gap. It still counts as converged if the gradient is
        # within `tol`, which is the test of scikit-learn's lbfgs.
        close = loss in ("logistic", "softmax", "poisson") and not l1 and fitted.slopes[0] <= estimator.tol
        yield fitted._replace(failures=[None]) if close else fitted


def warm_starts(estimator: Any, X: Any, rows: int) -> NDArray[Any] | None:
    """The previous fit, if `warm_start` asks for it and it has the right shape."""
    starts = previous_fit(estimator, X) if estimator.warm_start and hasattr(estimator, "coef_") else None
    return starts if starts is not None and len(starts) == rows else None


def _print_progress(problem: int, iteration: int, objective: float) -> None:
    print(f"iteration {iteration}: objective {objective:.12g}")


class Replacement(PairedScore):
    """A mixin that each replacement lists before the scikit-learn class that it replaces."""

    _honoured: ClassVar[tuple[str, ...]]
    """The arguments that `fit` deals with itself."""

    def _validate_params(self) -> None:
        """Also refuse all other arguments, among them any that a later scikit-learn adds."""
        super()._validate_params()  # type: ignore[misc]
        original = next(base for base in type(self).__mro__ if base.__module__.startswith("sklearn."))
        for name, parameter in inspect.signature(original).parameters.items():
            known = name in (*self._honoured, *HONOURED, *WITHOUT_EFFECT)
            if not (known or np.array_equal(getattr(self, name), parameter.default)):
                refuse(self, name, "leave it out, or use scikit-learn's own estimator")
        if getattr(self, "_skl_callbacks", None):
            raise ValueError(f"optkit's {type(self).__name__} does not support set_callbacks")

    def __sklearn_tags__(self) -> Any:
        """Dense and sparse input on the host, whatever `solver` says."""
        tags = super().__sklearn_tags__()  # type: ignore[misc]
        tags.input_tags.sparse, tags.array_api_support = True, False
        if tags.classifier_tags:
            tags.classifier_tags.multi_class = True
        return tags
