"""What the classifier and the regressor share."""

import warnings
from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_array, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from optkit._run.optimizer import Optimizer
from optkit._training.fitting import Fit, Solver, fit, linear_scores
from optkit.losses import Loss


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

    def _fit(self, X: Any, targets: Iterable[NDArray[Any]], weights: NDArray[Any] | None, warm: bool) -> Fit:
        solver = Solver(
            method=self.method,
            max_iter=self.max_iter,
            tol=self.tol,
            seed=_seed(self.random_state),
            backend=self.backend,
            options=self.options or {},
        )
        fitted = fit(
            X,
            targets,
            solver,
            loss=self.loss,
            l2=self.l2,
            sample_weight=weights,
            fit_intercept=self.fit_intercept,
            penalize_intercept=self.penalize_intercept,
            starts=self._starts(X) if warm else None,
        )
        if complaint := fitted.complaint():
            warnings.warn(f"{type(self).__name__}: {complaint}", ConvergenceWarning, stacklevel=3)
        return fitted

    def _starts(self, X: Any) -> NDArray[Any] | None:
        """The previous fit, if it has a weight for each column of X."""
        starts = np.column_stack([np.atleast_2d(self.coef_), np.atleast_1d(self.intercept_)])
        precision = np.float32 if X.dtype == np.float32 else np.float64
        return starts.astype(precision) if starts.shape[1] == X.shape[1] + 1 else None

    def _scores(self, X: Any) -> NDArray[Any]:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse=("csr", "csc"), reset=False)
        return linear_scores(X, np.atleast_2d(self.coef_), np.atleast_1d(self.intercept_))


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


def _seed(random_state: Any) -> int:
    if isinstance(random_state, Integral):
        return int(random_state)
    return int(check_random_state(random_state).randint(np.iinfo(np.int32).max))
