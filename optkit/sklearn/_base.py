"""What the estimators share."""

from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_array, check_random_state
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.validation import check_is_fitted, validate_data

from optkit._linear.objective import LinearObjective
from optkit._linear.stores.pairing import computed
from optkit._objectives.backend import sent
from optkit._run.optimizer import Optimizer
from optkit._support.warning import warn
from optkit._training.fitting import Fit, Solver, fit_one, linear_scores
from optkit.losses import Loss


class PairedScore:
    """A `score` that computes Dask inputs together, since separately their rows may get different orders."""

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy of a classifier, or the R² of a regressor."""
        return float(super().score(*computed(X, y, sample_weight)))  # type: ignore[misc]


class LinearEstimator(BaseEstimator):  # type: ignore[misc]
    """Subclasses set the parameters, since scikit-learn reads them from the signature of `__init__`."""

    loss: str | Loss
    l2: float
    fit_intercept: bool
    penalize_intercept: bool
    method: str | Optimizer
    max_iter: int | None
    tol: float | None
    options: Mapping[str, Any] | None
    backend: str | None
    warm_start: bool
    random_state: Any

    coef_: NDArray[Any]
    intercept_: Any

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def _fit(
        self,
        X: Any,
        targets: Iterable[NDArray[Any]],
        weights: NDArray[Any] | None,
        starts: NDArray[Any] | None,
    ) -> Fit:
        solver = Solver(
            method=self.method,
            max_iter=self.max_iter,
            tol=self.tol,
            seed=seed_of(self.random_state),
            backend=self.backend,
            options=self.options or {},
        )
        X = sent(X, self.backend)  # Once, for all the targets.
        settings = (self.loss, self.l2, weights, self.fit_intercept, self.penalize_intercept)
        fits = (
            fit_one(LinearObjective(X, y, *settings), solver, starts, number)
            for number, y in enumerate(targets)
        )
        return joined(self, fits)


def previous_fit(estimator: Any, X: Any) -> NDArray[Any] | None:
    """The fitted weights, each row followed by its intercept, or None if X has another number of columns."""
    weights = np.atleast_2d(estimator.coef_.toarray() if issparse(estimator.coef_) else estimator.coef_)
    starts = np.column_stack([weights, np.broadcast_to(getattr(estimator, "intercept_", 0.0), len(weights))])
    precision = np.float32 if X.dtype == np.float32 else np.float64
    return starts.astype(precision) if weights.shape[1] == X.shape[1] else None


def scores_of(estimator: Any, X: Any) -> NDArray[Any]:
    check_is_fitted(estimator)
    X = validate_data(estimator, X, accept_sparse=("csr", "csc"), reset=False)
    return linear_scores(X, np.atleast_2d(estimator.coef_), np.atleast_1d(estimator.intercept_))


def class_factors(
    class_weight: Any, labels: NDArray[Any], classes: NDArray[Any], weights: NDArray[Any] | None
) -> NDArray[Any] | None:
    """The factor of each label, if there are any. `classes` gives each row's place among the labels."""
    if class_weight is None:
        return None
    if class_weight == "balanced":
        # Before version 1.7, compute_class_weight balances counts of rows, whatever their weights.
        totals = np.bincount(classes, weights)
        factors = totals[totals > 0].mean() / np.where(totals > 0, totals, np.inf)
    else:
        factors = compute_class_weight(class_weight, classes=labels, y=labels)
    if not (np.isfinite(factors) & (factors >= 0)).all():
        raise ValueError(f"class_weight must be finite and not negative, but is {class_weight!r}")
    return np.asarray(factors)


def weighted_labels(y: NDArray[Any], weights: NDArray[Any] | None) -> NDArray[Any]:
    """The sorted labels that have any weight, or all if only one has, as in a bootstrap of a rare class."""
    labels = np.unique(y if weights is None else y[weights > 0])
    if not len(labels):
        raise ValueError(
            "class_weight is zero for every row that has a sample_weight, which leaves none to fit"
        )
    if len(labels := labels if len(labels) > 1 else np.unique(y)) < 2:
        raise ValueError("y needs at least two classes, but has 1 class")
    return labels


def checked_weights(sample_weight: Any, rows: int) -> NDArray[np.float64] | None:
    """A weight for each row, given one for each or one for all."""
    if sample_weight is None:
        return None
    if np.isscalar(sample_weight):
        sample_weight = np.full(rows, sample_weight)
    weights: NDArray[np.float64] = check_array(
        sample_weight, ensure_2d=False, dtype=np.float64, ensure_non_negative=True, input_name="sample_weight"
    )
    if weights.shape != (rows,):
        raise ValueError(
            f"X has {rows} rows, so sample_weight must have shape ({rows},), not {weights.shape}"
        )
    if not weights.any():
        raise ValueError("every sample_weight is zero, which leaves no rows to fit")
    return weights


def seed_of(random_state: Any) -> int:
    if isinstance(random_state, Integral):
        return int(random_state)
    return int(check_random_state(random_state).randint(np.iinfo(np.int32).max))


def joined(estimator: Any, fits: Iterable[Fit]) -> Fit:
    """The fits as one, with a warning if any failed."""
    if complaint := (fitted := Fit.joined(fits)).complaint():
        warn(f"{type(estimator).__name__}: {complaint}", ConvergenceWarning)
    return fitted
