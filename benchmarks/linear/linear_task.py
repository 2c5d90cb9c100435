"""A linear model to fit: its objective by code that no solver shares, optkit's fit, and the peers."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse
from scipy.special import expit

import optkit
from benchmarks.linear import linear_peers

Peer = Callable[[Any], Callable[[float], Any]]
"""task ↦ (tolerance ↦ x). The first call prepares the peer's input, and is not timed."""


class Task:
    """mean(loss) + l2·‖(w, b)‖² on one data set. By default l2 = 1/(2n), which is scikit-learn's C = 1.

    A subclass for another model overrides `value`, `fit`, `optimum` and `peers`.
    """

    def __init__(self, X: Any, y: Any, loss: str, l2: float | None = None) -> None:
        self.X, self.y, self.loss = X, y, loss
        self.l2 = 1 / (2 * len(y)) if l2 is None else l2
        self.gap = 1e-4 if loss == "hinge" else 1e-6

    @cached_property
    def A(self) -> Any:
        """X with a column of ones, as the peers get it."""
        X, ones = self.X, np.ones((len(self.y), 1))
        if scipy.sparse.issparse(X):
            return scipy.sparse.csr_matrix(scipy.sparse.hstack([X, ones]))
        return np.hstack([X, ones])

    @property
    def C(self) -> float:
        return 1 / (2 * self.l2 * len(self.y))

    def value(self, x: Any) -> float:
        return self._value_and_gradient(x)[0]

    def fit(self, **options: Any) -> Any:
        """optkit's result. All of this is timed."""
        objective = optkit.LinearObjective(self.X, self.y, self.loss, self.l2, penalize_intercept=True)
        return optkit.minimize(objective, options=options)

    def optimum(self) -> float:
        """The least value, to a hundredth of `gap`. The race also checks that no peer gets below it."""
        start = self.fit(gap_tol=self.gap / 100 if self.loss == "hinge" else 1e-11).x
        if self.loss == "hinge":
            return self.value(start)
        # By strong convexity, f − f* ≤ ‖g‖² / (4·l2).
        enough = math.sqrt(4 * self.l2 * self.gap / 100 * self.value(start))
        options = {"ftol": 0, "gtol": enough / math.sqrt(len(start)), "maxcor": 20, "maxiter": 300}
        found = scipy.optimize.minimize(
            self._value_and_gradient, start, jac=True, method="L-BFGS-B", options=options
        )
        if np.linalg.norm(found.jac) > enough:
            raise RuntimeError("strong convexity does not prove the reference optimal")
        return float(found.fun)

    def peers(self) -> dict[str, Peer]:
        """By name. Calibration is quickest if the fastest come first."""
        kinds = {"logistic": (0, 7), "squared_hinge": (2, 1), "hinge": (3,)}[self.loss]
        peers: dict[str, Peer] = {f"LIBLINEAR -s {k}": partial(linear_peers.liblinear, k) for k in kinds}
        if self.loss != "hinge":
            peers["Cyanure"] = linear_peers.cyanure
        peers["Snap ML"] = linear_peers.snap
        if self.loss == "logistic":
            solvers = ["newton-cholesky", "lbfgs"] if self.X.shape[1] < 5000 else ["lbfgs"]
            peers |= {f"scikit-learn {name}": partial(linear_peers.scikit_learn, name) for name in solvers}
        return peers

    def _value_and_gradient(self, x: Any) -> tuple[float, Any]:
        margins = self.y * (self.X @ x[:-1] + x[-1])
        shortfall = np.maximum(1 - margins, 0)
        if self.loss == "logistic":
            values, slopes = np.logaddexp(0, -margins), expit(-margins)
        elif self.loss == "hinge":
            values, slopes = shortfall, margins < 1
        else:
            values, slopes = shortfall**2, 2 * shortfall
        pulls = self.y * slopes / len(self.y)
        gradient = 2 * self.l2 * x - np.append(self.X.T @ pulls, pulls.sum())
        return float(values.mean() + self.l2 * x @ x), gradient
