"""Replacements for scikit-learn's `Ridge`, `Lasso`, `ElasticNet` and `PoissonRegressor`."""

from typing import Any, Self

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from sklearn import linear_model
from sklearn.metrics import d2_tweedie_score

from optkit._linear.stores.pairing import computed
from optkit.sklearn._base import checked, scores_of, warm_starts
from optkit.sklearn._replacements import Problem, Replacement, solve, total_weight


class Ridge(Replacement, linear_model.Ridge):  # type: ignore[misc]
    """Least squares with an l2 penalty, with scikit-learn's interface.

    It minimizes Σ weight·(xᵢ·w + b − yᵢ)² + alpha·‖w‖² for each target. The parameters and attributes are
    those of `sklearn.linear_model.Ridge`. `solver` and `copy_X` have no effect.

    Examples
    --------
    >>> from optkit.sklearn import Ridge
    >>> Ridge(alpha=2).fit([[0], [1], [2]], [1, 3, 5]).coef_.round(6)
    array([1.])
    """

    _honoured = ("alpha",)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to the rows of X, dense or sparse, and a vector of targets or a column for each."""
        X, y, targets, weights = _prepare(self, X, y, sample_weight)
        alphas = np.ravel(self.alpha).astype(float)
        if len(alphas) not in (1, len(targets)):
            raise ValueError(f"alpha has {len(alphas)} penalties, but y has {len(targets)} targets")
        if not (np.isfinite(alphas) & (alphas >= 0)).all():
            raise ValueError(f"alpha must be finite and not negative, but is {self.alpha!r}")
        pairs = zip(targets, np.broadcast_to(alphas, len(targets)), strict=True)
        fitted = solve(self, X, "squared", (Problem(target, weights, alpha) for target, alpha in pairs))
        _store(self, y, fitted.weights, fitted.intercepts)
        self.n_iter_, self.solver_ = fitted.iterations, "optkit"
        return self


class _SparseRegression(Replacement):
    alpha: float
    l1_ratio: float
    fit_intercept: bool
    positive: bool
    _honoured = ("alpha", "l1_ratio")

    def fit(self, X: Any, y: Any, sample_weight: Any = None, check_input: bool = True) -> Self:
        """Fit to the rows of X, dense or sparse, and a vector of targets or a column for each.

        The input is checked whatever `check_input` says.
        """
        X, y, targets, weights = _prepare(self, X, y, sample_weight)
        strength = self.alpha * total_weight(y, weights)
        l2, l1 = strength * (1 - self.l1_ratio), 2 * strength * self.l1_ratio
        problems = (Problem(target, weights, l2) for target in targets)
        fitted = solve(self, X, "squared", problems, l1, warm_starts(self, X, len(targets)))
        _store(self, y, fitted.weights, fitted.intercepts)
        own = 0 if len(targets) == 1 else slice(None)
        fits = zip(targets, fitted.weights, fitted.intercepts, strict=True)
        gaps = [self._gap(X, weights, *fit) for fit in fits]
        self.n_iter_, self.dual_gap_ = fitted.iterations.tolist()[own], np.array(gaps)[own]
        return self

    def _gap(self, X: Any, weights: NDArray[Any] | None, y: NDArray[Any], w: NDArray[Any], b: float) -> float:
        """The duality gap, with the residuals as the dual point, scaled down if needed to be feasible."""
        l1, l2 = self.alpha * self.l1_ratio, self.alpha * (1 - self.l1_ratio)
        shares = (np.ones(len(y)) if weights is None else weights) / total_weight(y, weights)
        residuals = y.astype(float) - X @ w - b
        mean = shares @ residuals if self.fit_intercept else 0.0
        pulls = X.T @ (shares * (residuals - mean)).astype(w.dtype)
        sizes = pulls if self.positive else abs(pulls)
        scale = 1.0 if l2 or sizes.max() <= l1 else l1 / sizes.max()
        excess = np.maximum(sizes - l1, 0)
        in_loss = shares @ (residuals - scale * (residuals - mean)) ** 2 / 2
        in_l2 = (l2 * w @ w + excess @ excess / l2) / 2 if l2 else 0
        in_penalty = l1 * abs(w).sum() - scale * pulls @ w + in_l2
        return max(float(in_loss + in_penalty), 0.0)


class ElasticNet(_SparseRegression, linear_model.ElasticNet):  # type: ignore[misc]
    """Least squares with l1 and l2 penalties, with scikit-learn's interface.

    It minimizes mean((xᵢ·w + b − yᵢ)²)/2 + alpha·l1_ratio·‖w‖₁ + alpha·(1 − l1_ratio)/2·‖w‖² for each
    target. The parameters and attributes are those of `sklearn.linear_model.ElasticNet`. `precompute`,
    `selection` and `copy_X` have no effect.
    """


class Lasso(_SparseRegression, linear_model.Lasso):  # type: ignore[misc]
    """Least squares with an l1 penalty, with scikit-learn's interface.

    It minimizes mean((xᵢ·w + b − yᵢ)²)/2 + alpha·‖w‖₁ for each target. The parameters and attributes are
    those of `sklearn.linear_model.Lasso`. `precompute`, `selection` and `copy_X` have no effect.

    Examples
    --------
    >>> from optkit.sklearn import Lasso
    >>> Lasso(alpha=1 / 3).fit([[0, 1], [1, 0], [2, 1]], [1, 3, 5]).coef_.round(6)
    array([1.5, 0. ])
    """


class PoissonRegressor(Replacement, linear_model.PoissonRegressor):  # type: ignore[misc]
    """Regression of counts or rates with the mean exp(x·w + b), with scikit-learn's interface.

    It minimizes half the mean Poisson deviance + alpha/2·‖w‖². The parameters and attributes are those of
    `sklearn.linear_model.PoissonRegressor`. `solver` has no effect.

    Examples
    --------
    >>> from optkit.sklearn import PoissonRegressor
    >>> PoissonRegressor(alpha=0).fit([[0], [1], [2]], [1, 2, 4]).predict([[3]]).round(6)
    array([8.])
    """

    _honoured = ("alpha", "l1_ratio")

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to the rows of X, dense or sparse, and their counts. A weight of 2 counts a row twice."""
        X, y, _, weights = _prepare(self, X, y, sample_weight, multi_output=False)
        strength, ratio = self.alpha * total_weight(y, weights), getattr(self, "l1_ratio", 0.0)  # From 1.10.
        problem = Problem(y, weights, strength * (1 - ratio) / 2)
        fitted = solve(self, X, "poisson", [problem], strength * ratio, warm_starts(self, X, 1))
        _store(self, y, fitted.weights, fitted.intercepts)
        self.n_iter_, self.solver_ = int(fitted.iterations[0]), "optkit"
        return self

    def predict(self, X: Any) -> NDArray[Any]:
        """The expected count, exp(X·w + b)."""
        return np.asarray(np.exp(scores_of(self, X)[:, 0]))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """D², the share of the Poisson deviance that the model explains."""
        X, y, sample_weight = computed(X, y, sample_weight)
        return float(d2_tweedie_score(y, self.predict(X), sample_weight=sample_weight, power=1))


def _prepare(
    estimator: Any, X: Any, y: Any, sample_weight: Any, multi_output: bool = True
) -> tuple[Any, NDArray[Any], NDArray[Any], NDArray[Any] | None]:
    """X, y, a row for each of its targets, and the weights."""
    estimator._validate_params()
    X, y, weights = checked(estimator, X, y, sample_weight, y_numeric=True, multi_output=multi_output)
    y = y.toarray() if scipy.sparse.issparse(y) else y
    return X, y, y.reshape(len(y), -1).T, weights


def _store(estimator: Any, y: NDArray[Any], weights: NDArray[Any], intercepts: NDArray[Any]) -> None:
    """Set `coef_` and `intercept_` in scikit-learn's shapes.

    If y is a single column, `coef_` is a vector, but `intercept_` is still an array.
    """
    estimator.coef_ = weights[0] if len(weights) == 1 else weights
    estimator.intercept_ = (intercepts[0] if y.ndim == 1 else intercepts) if estimator.fit_intercept else 0.0
