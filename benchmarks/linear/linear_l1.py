"""The suite "l1" of `linear.py`: mean(loss) + l1·‖(w, b)‖₁, at two strengths on each data set."""

import os
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import scipy.sparse
from scipy.special import expit, xlogy

import optkit
from benchmarks.common import datasets
from benchmarks.linear import linear_peers
from benchmarks.linear.linear_peers import THREADS, Solver
from benchmarks.linear.linear_task import Peer, Task


class L1Task(Task):
    """The loss is "logistic" or "squared". The strength is `share` of the least at which x = 0, or 1/n."""

    def __init__(self, X: Any, y: Any, loss: str, share: float | None = None) -> None:
        super().__init__(X, y, loss, l2=0.0)
        self.largest_l1 = float(abs(self._gradient(np.zeros(len(y)))[1]).max())
        self.l1 = 1 / len(y) if share is None else share * self.largest_l1

    @property
    def C(self) -> float:
        return 1 / (self.l1 * len(self.y))

    def objective(self) -> optkit.LinearObjective:
        return optkit.LinearObjective(self.X, self.y, self.loss, 0, penalize_intercept=True, l1=self.l1)

    def value(self, x: Any) -> float:
        z = self.X @ x[:-1] + x[-1]
        values = (z - self.y) ** 2 if self.loss == "squared" else np.logaddexp(0, -self.y * z)
        return float(values.mean() + self.l1 * abs(x).sum())

    def fit(self, **options: Any) -> Any:
        return optkit.minimize(self.objective(), options=options)

    def optimum(self) -> float:
        x = self.fit(gap_tol=1e-18).x
        slopes, gradient = self._gradient(self.X @ x[:-1] + x[-1])
        dual = slopes * min(1, self.l1 / abs(gradient).max())
        if self.loss == "squared":
            lower = -np.mean(dual * self.y + dual**2 / 4)
        else:
            lower = -np.mean(xlogy(abs(dual), abs(dual)) + xlogy(1 - abs(dual), 1 - abs(dual)))
        if self.value(x) - lower > self.gap / 100 * lower:
            raise RuntimeError("duality does not prove the reference optimal")
        return self.value(x)

    def peers(self) -> dict[str, Peer]:
        """glum and the Gram matrix need few columns."""
        narrow = self.X.shape[1] < 5000
        if self.loss == "squared":
            first = {"scikit-learn, Gram": partial(scikit_learn, gram=True)} if narrow else {}
            return {**first, "skglm": skglm, "celer": celer, "scikit-learn": scikit_learn}
        liblinear = partial(linear_peers.liblinear, 6)
        return {
            **({"glum": glum} if narrow else {}),
            "LIBLINEAR -s 6": liblinear,
            "Cyanure": cyanure,
            "skglm": skglm,
        }

    def _gradient(self, z: Any) -> tuple[Any, Any]:
        slopes = 2 * (z - self.y) if self.loss == "squared" else -self.y * expit(-self.y * z)
        return slopes, np.append(self.X.T @ slopes, slopes.sum()) / len(z)


def _by_columns(task: L1Task) -> Any:
    """The layout that coordinate descent wants. The peers are not charged for it."""
    return task.A.tocsc() if scipy.sparse.issparse(task.A) else np.asfortranarray(task.A)


def _alpha(task: L1Task) -> float:
    """The peers' squared loss is half of ours."""
    return task.l1 / 2 if task.loss == "squared" else task.l1


def scikit_learn(task: L1Task, gram: bool = False) -> Solver:
    from sklearn.linear_model import Lasso

    A, common = _by_columns(task), {"fit_intercept": False, "copy_X": False, "max_iter": 100_000}
    return lambda tol: Lasso(_alpha(task), precompute=gram, tol=tol, **common).fit(A, task.y).coef_


def skglm(task: L1Task) -> Solver:
    from skglm import Lasso, SparseLogisticRegression

    A, kind = _by_columns(task), Lasso if task.loss == "squared" else SparseLogisticRegression

    def solve(tolerance: float) -> Any:
        return (
            kind(_alpha(task), tol=tolerance, fit_intercept=False, max_iter=200).fit(A, task.y).coef_.ravel()
        )

    kind(_alpha(task), fit_intercept=False, tol=1e-3).fit(A[:200].copy(), task.y[:200])  # It compiles.
    return solve


def celer(task: L1Task) -> Solver:
    from celer import Lasso

    A = _by_columns(task)
    return lambda tol: Lasso(_alpha(task), tol=tol, fit_intercept=False).fit(A, task.y).coef_


def glum(task: L1Task) -> Solver:
    from glum import GeneralizedLinearRegressor

    A, y = _by_columns(task), 1.0 * (task.y > 0)
    common = {"family": "binomial", "alpha": task.l1, "l1_ratio": 1, "fit_intercept": False}
    return lambda tol: GeneralizedLinearRegressor(gradient_tol=tol, **common).fit(A, y).coef_


def cyanure(task: L1Task) -> Solver:
    from cyanure.estimators import Classifier

    A, common = task.A, {"fit_intercept": False, "verbose": False, "n_threads": THREADS, "safe": False}
    return lambda tol: (
        Classifier("logistic", "l1", lambda_1=task.l1, tol=tol, **common).fit(A, task.y).coef_.ravel()
    )


@cache
def _libsvm(name: str, scaling: str = "none") -> tuple[Any, Any]:
    return datasets.real(os.environ["OPTKIT_DATA"], name, scaling)


def _rows(
    name: str, load: Callable[[], tuple[Any, Any]], loss: str, few: float, many: float | None
) -> dict[str, Callable[[], Task]]:
    model = "lasso" if loss == "squared" else "l1 logistic"
    return {
        f"{name}, {model}, {'C = 1' if share is None else f'share {share:g}'}": (
            lambda share=share: L1Task(*load(), loss, share)
        )
        for share in (few, many)
    }


SUITE = {
    **_rows("reviews", datasets.reviews, "logistic", 0.1, None),
    **_rows("a9a", partial(_libsvm, "a9a"), "logistic", 0.02, None),
    **_rows("covtype", partial(_libsvm, "covtype.binary", "maxabs"), "logistic", 0.1, None),
    **_rows("fashion", datasets.fashion, "squared", 0.01, 0.0001),
    **_rows("reviews", datasets.reviews, "squared", 0.02, 0.001),
}
RELATIVES = {
    **_rows("w8a", partial(_libsvm, "w8a"), "logistic", 0.01, None),
    **_rows("ijcnn1", partial(_libsvm, "ijcnn1"), "squared", 0.01, 0.0001),
    **_rows("word pairs", partial(datasets.reviews, ngrams=2, min_df=3), "logistic", 0.05, None),
}
"""Data on which nothing was tuned."""
