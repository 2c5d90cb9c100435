"""What the estimators share."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_array, check_random_state
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from optkit._linear.objective import LinearObjective
from optkit._linear.stores.pairing import computed
from optkit._objectives.backend import sent
from optkit._run.optimizer import Optimizer
from optkit._support.warning import warn
from optkit._training.fitting import Fit, Solver, fit

Vector = NDArray[Any]


class PairedScore:
    """A `score` that computes Dask inputs together, since separately their rows may get different orders."""

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy of a classifier, or the R² of a regressor."""
        return float(super().score(*computed(X, y, sample_weight)))  # type: ignore[misc]


@dataclass(repr=False, eq=False, kw_only=True)
class LinearEstimator(BaseEstimator):  # type: ignore[misc]
    """The parameters of both estimators. scikit-learn reads them from the signature of `__init__`."""

    l2: float = 1e-4
    fit_intercept: bool = True
    penalize_intercept: bool = False
    method: str | Optimizer = "cgvr"
    max_iter: int | None = None
    tol: float | None = None
    options: Mapping[str, Any] | None = None
    backend: str | None = None
    warm_start: bool = False
    random_state: Any = 0

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def _fit(self, X: Any, targets: Iterable[Vector], weights: Vector | None, starts: Vector | None) -> Fit:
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
        fitted = fit((LinearObjective(X, y, *settings) for y in targets), solver, starts)
        complain(self, fitted)
        return fitted


def warm_starts(estimator: Any, X: Any, rows: int) -> Vector | None:
    """The previous weights and intercepts, if `warm_start` asks for them and they have the right shape."""
    if not (estimator.warm_start and hasattr(estimator, "coef_")):
        return None
    weights = np.atleast_2d(estimator.coef_.toarray() if issparse(estimator.coef_) else estimator.coef_)
    if weights.shape != (rows, X.shape[1]):
        return None
    starts = np.column_stack([weights, np.broadcast_to(getattr(estimator, "intercept_", 0.0), rows)])
    return starts.astype(np.float32 if X.dtype == np.float32 else np.float64)


def scores_of(estimator: Any, X: Any) -> NDArray[Any]:
    check_is_fitted(estimator)
    X = validate_data(estimator, X, accept_sparse=("csr", "csc"), reset=False)
    return np.asarray(X @ np.atleast_2d(estimator.coef_).T + estimator.intercept_)


def checked(
    estimator: Any, X: Any, y: Any, sample_weight: Any, **checks: Any
) -> tuple[Any, Any, Vector | None]:
    """The arguments of `fit` as arrays. There may be a weight for each row, or one for all."""
    X, y, sample_weight = computed(X, y, sample_weight)
    X, y = validate_data(estimator, X, y, accept_sparse="csr", **checks)
    if sample_weight is None:
        return X, y, None
    rows = X.shape[0]
    weights = np.full(rows, sample_weight) if np.isscalar(sample_weight) else sample_weight
    weights = check_array(
        weights, ensure_2d=False, dtype=np.float64, ensure_non_negative=True, input_name="sample_weight"
    )
    if weights.shape != (rows,):
        raise ValueError(f"sample_weight must have shape ({rows},), for the rows of X, not {weights.shape}")
    if not weights.any():
        raise ValueError("every sample_weight is zero, which leaves no rows to fit")
    return X, y, weights


class Classes:
    """The sorted `labels` of y, each row's place among them (`codes`), and the rows' `weights`.

    `listed` marks the labels that have any sample weight, and `weighted` those that also have a class weight.
    """

    def __init__(self, y: Vector, sample_weight: Vector | None, class_weight: Any) -> None:
        check_classification_targets(y)
        self.labels, self.codes = np.unique(y, return_inverse=True)
        if len(self.labels) < 2:
            raise ValueError("y needs at least two classes, but has 1 class")
        self.weights, totals = sample_weight, np.bincount(self.codes, sample_weight)
        factors = np.ones(len(totals))
        if class_weight == "balanced":
            # Before version 1.7, compute_class_weight balances counts of rows, whatever their weights.
            factors = totals[totals > 0].mean() / np.where(totals > 0, totals, np.inf)
        elif class_weight is not None:
            factors = compute_class_weight(class_weight, classes=self.labels, y=self.labels)
        if not (np.isfinite(factors) & (factors >= 0)).all():
            raise ValueError(f"class_weight must be finite and not negative, but is {class_weight!r}")
        if not (scaled := totals * factors).any():
            raise ValueError("class_weight is zero wherever sample_weight is not, which leaves none to fit")
        if class_weight is not None:
            self.weights = factors[self.codes] * (1.0 if sample_weight is None else sample_weight)
        # If only one label has weight, as in a bootstrap that misses a rare class, the others are kept.
        self.listed = (totals > 0) | (np.count_nonzero(totals) < 2)
        self.weighted = scaled > 0 if np.count_nonzero(scaled) > 1 else self.listed


def seed_of(random_state: Any) -> int:
    if isinstance(random_state, Integral):
        return int(random_state)
    return int(check_random_state(random_state).randint(np.iinfo(np.int32).max))


def complain(estimator: Any, fitted: Fit) -> None:
    if fitted.complaint:
        warn(f"{type(estimator).__name__}: {fitted.complaint}", ConvergenceWarning)
