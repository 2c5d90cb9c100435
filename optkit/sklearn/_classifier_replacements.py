"""Replacements for scikit-learn's `LogisticRegression` and `LinearSVC`."""

from typing import Any, Self

import numpy as np
from sklearn import linear_model, svm

from optkit._support.warning import warn
from optkit._training.classes import class_log_probabilities, class_targets
from optkit.sklearn._base import Classes, Vector, checked, warm_starts
from optkit.sklearn._callbacks import Listener, with_set_callbacks
from optkit.sklearn._replacements import Problem, Replacement, refuse, solve


class LogisticRegression(Replacement, linear_model.LogisticRegression):  # type: ignore[misc]
    """Logistic regression, multinomial for three or more classes, with scikit-learn's interface.

    It minimizes C·Σ weight·loss + l1_ratio·‖w‖₁ + (1 − l1_ratio)/2·‖w‖². The intercept has no penalty.
    The parameters and attributes are those of `sklearn.linear_model.LogisticRegression`. `solver`, `dual`
    and `n_jobs` have no effect.

    Examples
    --------
    >>> from optkit.sklearn import LogisticRegression
    >>> LogisticRegression(C=10).fit([[0], [1], [2]], ["a", "b", "c"]).predict_proba([[0]]).round(2)
    array([[0.78, 0.21, 0.01]])
    """

    _honoured = ("C", "alpha", "l1_ratio", "penalty", "class_weight", "intercept_scaling", "multi_class")

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to the rows of X, dense or sparse, and their labels. A weight of 2 counts a row twice."""
        self._validate_params()
        X, targets, weights = checked(self, X, y, sample_weight)
        classes = Classes(targets, weights, self.class_weight)
        labels, (l2, l1) = classes.labels, self._penalties()
        scaled = getattr(self, "intercept_scaling", 1) not in (1, "deprecated")
        if self.solver == "liblinear" and self.fit_intercept and scaled:
            refuse(self, "intercept_scaling", "the intercept has no penalty, whatever the solver")
        # scikit-learn has this parameter before version 1.8.
        if getattr(self, "multi_class", None) == ("ovr" if len(labels) > 2 else "multinomial"):
            refuse(self, "multi_class", "leave it out, or use OneVsRestClassifier")
        loss, rows = ("softmax", len(labels)) if len(labels) > 2 else ("logistic", 1)
        problem, starts = Problem(classes.codes, classes.weights, l2), warm_starts(self, X, rows)

        def work(listener: Listener | None) -> None:
            fitted = solve(self, X, loss, [problem], l1, starts, listener)
            self.classes_, self.coef_, self.intercept_ = labels, fitted.weights, fitted.intercepts
            self.n_iter_, self.solver_ = fitted.iterations.astype(np.int32), "optkit"

        with_set_callbacks(self, work, X, y, weights, classes_=labels)
        return self

    if hasattr(linear_model.LogisticRegression, "set_callbacks"):  # From scikit-learn 1.9.

        def set_callbacks(self, *callbacks: Any) -> Any:
            """Set scikit-learn's callbacks, which are called whatever the `solver`."""
            return super(linear_model.LogisticRegression, self).set_callbacks(*callbacks)

    def predict_proba(self, X: Any) -> Vector:
        """The probability of each of `classes_`, for each row."""
        return np.asarray(np.exp(self.predict_log_proba(X)))

    def predict_log_proba(self, X: Any) -> Vector:
        """The logarithm of `predict_proba`, finite even where that underflows."""
        scores = self.decision_function(X)
        return class_log_probabilities(scores.reshape(len(scores), -1), "softmax")

    def _penalties(self) -> tuple[float, float]:
        """l2 and l1. Where the older `penalty` is given it decides, as in scikit-learn."""
        penalty, given = getattr(self, "penalty", "deprecated"), self.l1_ratio
        if penalty == "elasticnet" and given is None:
            raise ValueError('penalty="elasticnet" needs an l1_ratio')
        ratio = {"l2": 0.0, "l1": 1.0}.get(penalty, given or 0.0)
        if given and given != ratio:
            warn(f"penalty={penalty!r} overrides l1_ratio={given}")
        # From scikit-learn 1.10, alpha = 1/C replaces C.
        alpha, C = getattr(self, "alpha", 1.0), getattr(self, "C", "deprecated")
        if C != "deprecated" and alpha != 1:
            raise ValueError(f"give either alpha or C, not alpha={alpha} and C={C}")
        strength = 0.0 if penalty is None else alpha if C == "deprecated" else 1 / float(C)
        return strength * (1 - ratio) / 2, strength * ratio


class LinearSVC(Replacement, svm.LinearSVC):  # type: ignore[misc]
    """A linear support vector classifier, each class against the rest, with scikit-learn's interface.

    It minimizes C·Σ weight·loss + ‖v‖²/2, or + ‖v‖₁, where v is w followed by b / `intercept_scaling`.
    The parameters and attributes are those of `sklearn.svm.LinearSVC`. `dual` has no effect, and
    ``multi_class="crammer_singer"`` is refused.

    Examples
    --------
    >>> from optkit.sklearn import LinearSVC
    >>> LinearSVC().fit([[-2], [-1], [1], [2]], [0, 0, 1, 1]).coef_.round(3)
    array([[0.8]])
    """

    _honoured = ("C", "penalty", "loss", "class_weight", "intercept_scaling")

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to the rows of X, dense or sparse, and their labels. A weight of 2 counts a row twice."""
        self._validate_params()
        if self.penalty == "l1" and self.loss == "hinge":
            refuse(self, "loss", 'penalty="l1" needs loss="squared_hinge"')
        X, y, weights = checked(self, X, y, sample_weight)
        classes = Classes(y, weights, self.class_weight)
        # Dividing X by `scaling` multiplies the weights by it, so that one penalty applies to them and to b.
        scaling = self.intercept_scaling if self.fit_intercept else 1
        X = X if scaling == 1 else X.astype(np.float64, copy=False) / scaling
        l2, l1 = (0.5 / scaling**2, 0.0) if self.penalty == "l2" else (0.0, 1 / scaling)

        def problem(signs: Vector) -> Problem:
            # LIBLINEAR leaves "the rest" without class weights, unless it is a single class.
            own = classes.weights
            if own is not None and len(classes.labels) > 2:
                own = np.where(signs > 0, own, 1.0 if weights is None else weights)
            return Problem(signs, own, l2 / self.C)

        problems = map(problem, class_targets(classes.codes, np.arange(len(classes.labels)), self.loss))
        starts = np.zeros((len(classes.labels), X.shape[1] + 1))  # These make the result float64.
        fitted = solve(self, X, self.loss, problems, l1 / self.C, starts, penalize_intercept=True)
        self.classes_, self.coef_ = classes.labels, fitted.weights / scaling
        self.intercept_ = fitted.intercepts if self.fit_intercept else 0.0
        self.n_iter_ = int(fitted.iterations.max())
        return self
