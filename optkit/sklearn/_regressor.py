"""The regressor."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import RegressorMixin

from optkit._linear.objective import LOSSES
from optkit.losses import Loss, Poisson
from optkit.sklearn._base import LinearEstimator, PairedScore, checked, scores_of, warm_starts


@dataclass(repr=False, eq=False)
class LinearRegressor(PairedScore, RegressorMixin, LinearEstimator):  # type: ignore[misc]
    """A linear regressor that minimizes mean(loss(xᵢ·w + b, yᵢ)) + l2·‖w‖².

    Parameters
    ----------
    loss : str or Loss, default "squared"
        "squared", which makes ridge regression; "poisson", for counts; or an `optkit.losses.Loss`.
    l2 : float, default 1e-4
        The weight of the penalty. The alpha of `Ridge` is l2·n, for n rows or their total weight.
    fit_intercept, penalize_intercept, method, max_iter, tol, options, backend, warm_start, random_state
        As in `LinearClassifier`.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        The weights.
    intercept_ : float
        The intercept.
    objective_, n_iter_, n_passes_ : float, int, float
        The final objective, the iterations and the passes over X.
    n_features_in_ : int
        The number of columns.
    feature_names_in_ : ndarray
        Their names, if X was a data frame.

    Examples
    --------
    >>> from optkit.sklearn import LinearRegressor
    >>> LinearRegressor(l2=0).fit([[0], [1], [2]], [1, 3, 5]).predict([[3]]).round(6)
    array([7.])
    """

    loss: str | Loss = "squared"

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to the rows of X, dense or sparse, and their targets. A weight of 2 counts a row twice."""
        loss = LOSSES.get(self.loss) if isinstance(self.loss, str) else self.loss
        if getattr(loss, "classifies", False) or getattr(loss, "multiclass", False):
            raise ValueError(f'loss={self.loss!r} is for classes. Use "squared", or LinearClassifier.')
        X, y, weights = checked(self, X, y, sample_weight, y_numeric=True)
        fitted = self._fit(X, [y], weights, warm_starts(self, X, 1))
        self.coef_, self.intercept_ = fitted.weights[0], fitted.intercepts[0]
        self.objective_, self.n_passes_ = float(fitted.objectives[0]), float(fitted.passes[0])
        self.n_iter_ = int(fitted.iterations[0])
        return self

    def predict(self, X: Any) -> NDArray[Any]:
        """Return X·w + b or, with the Poisson loss, the expected count exp(X·w + b)."""
        scores = scores_of(self, X)[:, 0]
        return np.exp(scores) if self.loss in ("poisson", Poisson()) else scores
