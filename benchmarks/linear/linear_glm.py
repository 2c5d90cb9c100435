"""The suites "glm", "glm-wide" and "glm-relatives" of `linear.py`: softmax and Poisson regression."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from scipy.linalg import cho_factor, cho_solve
from scipy.special import logsumexp, xlogy

from benchmarks.common import datasets
from benchmarks.linear.linear_peers import THREADS, Solver
from benchmarks.linear.linear_task import Peer, Task
from optkit.io import read_libsvm


class _Proven(Task):
    def optimum(self) -> float:
        """The value at `_best`, which the task's own gradient and strong convexity must prove optimal."""
        value, gradient = self._value_and_gradient(self._best())
        if np.vdot(gradient, gradient) / (4 * self.l2) > self.gap / 100 * value:
            raise RuntimeError("strong convexity does not prove the reference optimal")
        return value

    def _best(self) -> Any:
        return self.fit(gap_tol=self.gap / 1e4).x


class Softmax(_Proven):
    """The classes are numbered from 0."""

    def __init__(self, X: Any, y: Any, l2: float | None = None) -> None:
        super().__init__(X, y, "softmax", l2)

    def peers(self) -> dict[str, Peer]:
        solvers = ["newton-cg", "lbfgs"] + ["newton-cholesky"] * (self.X.shape[1] < 200)
        return {f"scikit-learn {name}": partial(multinomial, name) for name in solvers} | {"Cyanure": cyanure}

    def _value_and_gradient(self, x: Any) -> tuple[float, Any]:
        scores, own = self.A @ x.T, (np.arange(len(self.y)), self.y)
        totals = logsumexp(scores, axis=1)
        errors = np.exp(scores - totals[:, None])
        errors[own] -= 1
        value = np.mean(totals - scores[own]) + self.l2 * np.vdot(x, x)
        return float(value), (self.A.T @ errors).T / len(self.y) + 2 * self.l2 * x


class Poisson(_Proven):
    def __init__(self, X: Any, y: Any, l2: float | None = None) -> None:
        super().__init__(X, y, "poisson", l2)

    def peers(self) -> dict[str, Peer]:
        first = {"glum irls-ls": partial(glum, "irls-ls")} if self.X.shape[1] < 5000 else {}
        peers: dict[str, Peer] = {**first, "scikit-learn lbfgs": partial(poisson_regressor, "lbfgs")}
        peers |= {f"glum {name}": partial(glum, name) for name in ("lbfgs", "irls-ls", "irls-cd")}
        return peers | {"scikit-learn newton-cholesky": partial(poisson_regressor, "newton-cholesky")}

    def _best(self) -> Any:
        """optkit's answer, polished by Newton steps with the Hessian there."""
        x, A = self.fit().x, scipy.sparse.csr_matrix(self.A)
        hessian = (A.T @ A.multiply(np.exp(A @ x)[:, None] / len(self.y))).toarray(order="F")
        hessian[np.diag_indices(len(x))] += 2 * self.l2
        factor = cho_factor(hessian, overwrite_a=True)
        for _ in range(10):
            x = x - cho_solve(factor, self._value_and_gradient(x)[1], check_finite=False)
        return x

    def _value_and_gradient(self, x: Any) -> tuple[float, Any]:
        z, y = self.A @ x, self.y
        value = np.mean(np.exp(z) - y * z + xlogy(y, y) - y) + self.l2 * x @ x
        return float(value), self.A.T @ (np.exp(z) - y) / len(y) + 2 * self.l2 * x


def multinomial(solver: str, task: Task) -> Solver:
    from sklearn.linear_model import LogisticRegression

    A, model = task.A, partial(LogisticRegression, C=task.C, fit_intercept=False, max_iter=20_000)
    return lambda tolerance: model(solver=solver, tol=tolerance).fit(A, task.y).coef_


def cyanure(task: Task) -> Solver:
    from cyanure.estimators import Classifier

    A, common = task.A, {"fit_intercept": False, "verbose": False, "n_threads": THREADS, "safe": False}
    model = partial(Classifier, "multiclass-logistic", "l2", lambda_1=2 * task.l2, **common)
    return lambda tolerance: model(tol=tolerance).fit(A, task.y).coef_.T


def poisson_regressor(solver: str, task: Task) -> Solver:
    from sklearn.linear_model import PoissonRegressor

    A, model = task.A, partial(PoissonRegressor, alpha=2 * task.l2, fit_intercept=False, max_iter=20_000)
    return lambda tolerance: model(solver=solver, tol=tolerance).fit(A, task.y).coef_


def glum(solver: str, task: Task) -> Solver:
    from glum import GeneralizedLinearRegressor

    A = task.A.tocsc() if scipy.sparse.issparse(task.A) else np.asfortranarray(task.A)
    settings = {"family": "poisson", "alpha": 2 * task.l2, "l1_ratio": 0, "fit_intercept": False}
    model = partial(GeneralizedLinearRegressor, solver=solver, max_iter=20_000, **settings)
    return lambda tolerance: model(gradient_tol=tolerance).fit(A, task.y).coef_


def digits(scale: float = 1) -> tuple[Any, Any]:
    """scikit-learn's 1,797 images of 8 × 8 pixels from 0 to 16, over `scale`."""
    from sklearn.datasets import load_digits

    X, y = load_digits(return_X_y=True)
    return X / scale, y


def minutes_late(*categories: str) -> tuple[Any, Any]:
    """The flights, and the minutes by which each was late: 0 if it was not."""
    X, delays = datasets.flight_delays(categories or datasets.FLIGHT_CATEGORIES)
    return X, np.maximum(delays, 0)


def lateness(*categories: str) -> tuple[Any, Any]:
    """The flights, in five classes by their delay."""
    X, delays = datasets.flight_delays(categories)
    return X, np.digitize(delays, [-15, 0, 15, 60])


def dna() -> tuple[Any, Any]:
    X, y = read_libsvm(Path(os.environ["OPTKIT_DATA"]) / "dna.scale.bz2")
    return X, np.unique(y, return_inverse=True)[1]


SUITE: dict[str, Callable[[], Task]] = {
    "digits, softmax": lambda: Softmax(*digits()),
    "digits over 16, softmax": lambda: Softmax(*digits(16)),
    "5,000 fashion images, softmax": lambda: Softmax(*datasets.fashion_classes(5000)),
    "flights without planes, poisson": lambda: Poisson(
        *minutes_late("carrier", "origin", "dest", "hour", "date"), l2=1e-5
    ),
}
WIDE: dict[str, Callable[[], Task]] = {"flights, poisson": lambda: Poisson(*minutes_late(), l2=1e-5)}
RELATIVES: dict[str, Callable[[], Task]] = {
    "dna, softmax": lambda: Softmax(*dna()),
    "flights by month, softmax": lambda: Softmax(*lateness("carrier", "origin", "month", "hour")),
    "flights by month, poisson": lambda: Poisson(
        *minutes_late("carrier", "origin", "month", "hour"), l2=1e-4
    ),
}
