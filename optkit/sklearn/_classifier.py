"""The classifier."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import ClassifierMixin
from sklearn.utils.metaestimators import available_if

from optkit._training.classes import class_log_probabilities, class_targets, is_multiclass, predicted_classes
from optkit._training.fitting import Fit
from optkit.losses import Logistic, Loss, Softmax
from optkit.sklearn._base import Classes, LinearEstimator, PairedScore, checked, scores_of, warm_starts

# The intercept of a class whose class_weight is zero. Its probability is 0, and its scores are finite.
NEVER = -1e30


def _has_probabilities(classifier: "LinearClassifier") -> bool:
    if classifier.loss not in ("logistic", Logistic(), "softmax", Softmax()):
        raise AttributeError(f'probabilities need loss="logistic" or "softmax", not {classifier.loss!r}')
    return True


@dataclass(repr=False, eq=False)
class LinearClassifier(PairedScore, ClassifierMixin, LinearEstimator):  # type: ignore[misc]
    """A linear classifier that minimizes mean(loss(xᵢ·w + b, ±1)) + l2·‖w‖².

    With more than two classes, each is fitted against the rest, unless the loss is softmax.

    Parameters
    ----------
    loss : str or Loss, default "logistic"
        "logistic", "softmax", "hinge", "squared_hinge", "squared", or an `optkit.losses.Loss`.
    l2 : float, default 1e-4
        The weight of the penalty. scikit-learn's C is 1 / (2·l2·n), for n rows or their total weight.
    fit_intercept : bool, default True
        Whether to fit the intercept b.
    penalize_intercept : bool, default False
        Whether the penalty includes b², as in LIBLINEAR.
    class_weight : dict or "balanced", optional
        A factor on the weights of each label's rows. "balanced" gives every class the same total.
    method : str or Optimizer, default "cgvr"
        The method, as in `optkit.minimize`.
    max_iter : int, optional
        The maximum number of iterations, which for a stochastic method are epochs.
    tol : float, optional
        For CGVR, the relative gap to the optimum at which to stop. For a method that does not estimate the
        gap, the fit stops when no entry of the gradient is larger than this. None keeps the default rule.
    options : dict, optional
        Further options of `optkit.minimize`, such as ``step_size``.
    backend : {"numpy", "cupy"}, optional
        Where to fit. The coefficients and predictions are NumPy arrays either way.
    warm_start : bool, default False
        Whether to start from the last fit, if its features and classes match and it is not far worse than 0.
    random_state : int, RandomState or None, default 0
        Seeds the sampling of rows. None draws a seed from NumPy's global generator.

    Attributes
    ----------
    classes_ : ndarray
        The sorted labels. A label whose rows all have a `sample_weight` of zero is left out.
    coef_ : ndarray of shape (1, n_features) for two classes, else (n_classes, n_features)
        The weights. With two classes, the second is the positive one. Softmax has a row for each class.
    intercept_ : ndarray
        The intercept for each row of `coef_`.
    objective_, n_iter_, n_passes_ : ndarray
        The final objective, the iterations and the passes over X for each problem that was solved.
    n_features_in_ : int
        The number of columns.
    feature_names_in_ : ndarray
        Their names, if X was a data frame.

    Examples
    --------
    >>> from optkit.sklearn import LinearClassifier
    >>> LinearClassifier().fit([[0], [1], [4], [5]], ["low", "low", "high", "high"]).predict([[6]]).tolist()
    ['high']
    """

    loss: str | Loss = "logistic"
    class_weight: Mapping[Any, float] | Literal["balanced"] | None = field(default=None, kw_only=True)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to the rows of X, dense or sparse, and their labels. A weight of 2 counts a row twice."""
        X, y, weights = checked(self, X, y, sample_weight)
        classes = Classes(y, weights, self.class_weight)
        labels = classes.labels[classes.weighted]
        fitted = self._fit(X, class_targets(y, labels, self.loss), classes.weights, self._starts(X, labels))
        self.classes_: NDArray[Any] = classes.labels[classes.listed]
        self.coef_, self.intercept_ = _padded(fitted, classes.weighted[classes.listed])
        self.objective_, self.n_iter_, self.n_passes_ = fitted.objectives, fitted.iterations, fitted.passes
        return self

    def decision_function(self, X: Any) -> NDArray[Any]:
        """Return the scores X·w + b.

        With two classes the result is a vector, in which a positive score predicts the second class.
        Otherwise it has a column for each class.
        """
        scores = scores_of(self, X)
        if scores.shape[1] == 2:
            return np.asarray(scores[:, 1] - scores[:, 0])
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> NDArray[Any]:
        """The label with the highest score, for each row."""
        classes = predicted_classes(scores_of(self, X))
        return self.classes_[classes]

    @available_if(_has_probabilities)  # type: ignore[untyped-decorator]
    def predict_proba(self, X: Any) -> NDArray[Any]:
        """The probability of each of `classes_`, for each row. Only for the logistic and softmax losses."""
        return np.asarray(np.exp(self.predict_log_proba(X)))

    @available_if(_has_probabilities)  # type: ignore[untyped-decorator]
    def predict_log_proba(self, X: Any) -> NDArray[Any]:
        """The logarithm of `predict_proba`, finite even where that underflows."""
        return class_log_probabilities(scores_of(self, X), self.loss)

    def _starts(self, X: Any, labels: NDArray[Any]) -> NDArray[Any] | None:
        """The previous fit, if it had a row for each of the same labels, or one for the same two."""
        starts = warm_starts(self, X, 1 if len(labels) == 2 and not is_multiclass(self.loss) else len(labels))
        fitting = starts is not None and (starts[:, -1] > NEVER / 2).all()
        return starts if fitting and np.array_equal(labels, getattr(self, "classes_", labels)) else None


def _padded(fitted: Fit, present: NDArray[np.bool_]) -> tuple[NDArray[Any], NDArray[Any]]:
    """The weights and intercepts, with rows for the classes that were not `present` in the fit."""
    if present.all():
        return fitted.weights, fitted.intercepts
    rows = np.column_stack([fitted.weights, fitted.intercepts])
    padded = np.zeros((len(present), rows.shape[1]), rows.dtype)
    padded[present] = np.vstack([-rows, rows]) if len(rows) == 1 else rows
    padded[~present, -1] = NEVER
    return padded[:, :-1], padded[:, -1]
