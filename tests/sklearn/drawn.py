"""Drawn linear problems, their disguises, and their optima by scikit-learn's solvers."""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse
from hypothesis import strategies as st
from scipy.special import logsumexp, xlogy
from sklearn import linear_model, svm

LOSSES = {
    "squared": lambda z, y: (z[:, 0] - y) ** 2,
    "poisson": lambda z, y: np.exp(z[:, 0]) - y * z[:, 0] + xlogy(y, y) - y,
    "logistic": lambda z, y: np.logaddexp(0, (1 - 2 * y) * z[:, 0]),
    "softmax": lambda z, y: logsumexp(z - z[np.arange(len(y)), y, None], axis=1),
    "squared_hinge": lambda z, y: np.maximum(1 + (1 - 2 * y) * z[:, 0], 0) ** 2,
    "hinge": lambda z, y: np.maximum(1 + (1 - 2 * y) * z[:, 0], 0),
}
LAYOUTS = {
    "rows": np.ascontiguousarray,
    "columns": np.asfortranarray,
    "csr": scipy.sparse.csr_array,
    "csc": scipy.sparse.csc_matrix,
    "float32": np.float32,
}
# The last two are slower, and so rarer. One is factored through its rows, and one by compiled kernels.
SHAPES = 3 * [(40, 3), (4, 1), (12, 5), (150, 12), (15, 60)] + [(12, 900), (2600, 20)]


def on_grid(values):
    """Few enough digits that shifting by up to 2⁴⁰, and scaling by a power of two, are exact."""
    return np.round(values * 256) / 256


@dataclass(frozen=True)
class Problem:
    """mean(loss) + l2·‖w‖² + l1·‖w‖₁ on generated data."""

    loss: str
    shape: tuple
    design: str
    noise: float
    l2: float
    l1: float
    intercept: str
    positive: bool
    weighted: bool
    seed: int

    @cached_property
    def data(self):
        rng, (n, d) = np.random.default_rng(self.seed), self.shape
        X = on_grid(rng.standard_normal((n, d)))
        if self.design == "correlated":
            X = on_grid(X / 16 + rng.standard_normal((n, 1)))
        elif self.design == "mostly zero":
            X *= rng.random((n, d)) < 0.3
        elif self.design == "duplicates":
            X[:, -1] = X[:, 0]
        z = X @ rng.standard_normal((d, 3)) / np.sqrt(d) + 0.5 + self.noise * rng.standard_normal((n, 3))
        if self.design == "units":
            X *= 2.0 ** rng.integers(0, 14, d)
        if self.loss in ("squared", "poisson"):
            y = on_grid(z[:, 0]) if self.loss == "squared" else 1.0 * rng.poisson(np.exp(z[:, 0].clip(max=5)))
            y[0] += 1
        else:
            y = z[:, : 3 if self.loss == "softmax" else 2].argmax(axis=1)
            y[:3] = np.arange(3) % (3 if self.loss == "softmax" else 2)
        weights = rng.integers(4, size=n) if self.weighted else np.ones(n, int)
        weights[:3] = weights[:3].clip(min=1)
        return X, y, weights

    def value(self, w, b):
        """The objective, where w has a row and b an entry for each prediction."""
        X, y, weights = self.data
        kept = weights > 0
        penalized = np.append(w, b) if self.intercept == "penalized" else w.ravel()
        loss = np.average(LOSSES[self.loss](X[kept] @ w.T + b, y[kept]), weights=weights[kept])
        return loss + self.l2 * penalized @ penalized + self.l1 * abs(penalized).sum()

    def estimator(self, linear, vector_machines, total, l2, l1):
        """The estimator of this objective from the given modules, for rows of this total weight."""
        common = {"fit_intercept": self.intercept != "none"}
        strength = 2 * l2 + l1
        if self.loss == "squared" and not l1:
            return linear.Ridge(l2 * total, positive=self.positive, **common)
        if self.loss == "squared":
            return linear.ElasticNet(strength / 2, l1_ratio=l1 / strength, positive=self.positive, **common)
        if self.loss == "poisson":
            return linear.PoissonRegressor(alpha=strength, **common)
        C = 1 / (strength * total)
        if "hinge" in self.loss:
            return vector_machines.LinearSVC("l1" if l1 else "l2", self.loss, C=C, **common)
        if l1 and "penalty" in linear.LogisticRegression().get_params():  # It is gone in scikit-learn 1.10.
            common["penalty"] = "elasticnet"
        return linear.LogisticRegression(C=C, l1_ratio=l1 / strength, **common)

    @cached_property
    def reference(self):
        """scikit-learn's w and b. Where its solver stops short, their value still bounds the optimum."""
        X, y, weights = self.data
        X, y, weights = X[weights > 0], y[weights > 0], 1.0 * weights[weights > 0]
        model = self.estimator(linear_model, svm, weights.sum(), self.l2, self.l1)
        model.set_params(tol=1e-10, max_iter=min(1_000_000 // X.size, 2000))
        if self.loss == "squared" and not (self.l1 or self.l2):
            model = linear_model.LinearRegression(fit_intercept=model.fit_intercept, positive=self.positive)
        elif self.loss == "squared" and not (self.l1 or self.positive):
            model.set_params(solver="svd")
        elif self.loss in ("logistic", "softmax") and self.l1:
            model.set_params(solver="saga", max_iter=model.max_iter // 5, random_state=0)
        elif self.loss in ("logistic", "softmax"):
            model.set_params(solver="newton-cg", max_iter=50)
        elif "hinge" in self.loss:  # A large constant column stands in for a free intercept.
            model.set_params(intercept_scaling=10 if self.intercept == "free" else 1, random_state=0)
        with warnings.catch_warnings(action="ignore"):
            model.fit(X, y, weights)
        return np.atleast_2d(model.coef_), np.atleast_1d(model.intercept_)


@st.composite
def problems(draw, loss):
    shape = draw(st.sampled_from(SHAPES))
    l1 = draw(st.sampled_from([0, 0, 0.1, 1e-3])) if loss not in ("hinge", "poisson") else 0
    # Without a penalty only least squares is sure to have a minimum.
    weak = [0, 0, 1e-10] if loss == "squared" else [0] if l1 else [1e-6]
    return Problem(
        loss=loss,
        shape=shape,
        design=draw(st.sampled_from(["plain", "correlated", "mostly zero", "duplicates", "units"])),
        noise=draw(st.sampled_from([1.0, 0.1, 0.0])),
        l2=0 if l1 and loss == "squared_hinge" else draw(st.sampled_from([*weak, 1e-3, 1.0])),
        l1=l1,
        intercept=draw(st.sampled_from(["free", "penalized" if "hinge" in loss else "free", "none"])),
        positive=loss == "squared" and draw(st.sampled_from([False, False, False, True])),
        weighted=draw(st.booleans()),
        seed=draw(st.integers(0, 2**16)),
    )


@dataclass(frozen=True)
class Disguise:
    """Another way to write a problem, which has the same answer."""

    layout: str
    unit: float
    """The factor on every column."""
    shift: float
    """What is added to about half of the columns."""
    constant: float | None
    """The value of one more column."""
    target_unit: float
    target_shift: float
    repeated: bool
    """Whether rows are repeated in place of their weights."""
    reordered: bool

    def shifts(self, problem):
        return self.shift * np.resize([1, 0, -1, 0], problem.shape[1])

    def data(self, problem):
        X, y, weights = problem.data
        X = (X + self.shifts(problem)) * self.unit
        if self.constant is not None:
            X = np.column_stack([X, np.full(len(X), self.constant)])
        if problem.loss == "squared":
            y = (y + self.target_shift) * self.target_unit
        rows = np.repeat(np.arange(len(X)), weights if self.repeated else 1)
        if self.reordered:
            rows = np.random.default_rng(problem.seed).permutation(rows)
        weights = 1.0 * weights[rows] if problem.weighted and not self.repeated else None
        return LAYOUTS[self.layout](X[rows]), y[rows], weights

    def penalties(self, problem):
        return problem.l2 * self.unit**2, problem.l1 * self.unit * self.target_unit

    def undone(self, problem, w, b):
        """The w and b of the plain problem, and the rounding error that their predictions may have."""
        precision = np.finfo(w.dtype).eps
        w, b = (np.asarray(part, float) / self.target_unit for part in (np.atleast_2d(w), b))
        if self.constant is not None:
            w, b = w[:, :-1], b + self.constant * w[:, -1]
        w, shifts = w * self.unit, self.shifts(problem)
        terms = abs(w) @ (abs(shifts) + abs(problem.data[0]).max(axis=0)) + abs(b)
        return w, b + w @ shifts - self.target_shift, precision * terms.max()


@st.composite
def disguises(draw, problem):
    def choose(*values, when=True):
        return draw(st.sampled_from(values)) if when else values[0]

    layout, free, squared = choose(*LAYOUTS), problem.intercept == "free", problem.loss == "squared"
    movable = free and layout != "float32"
    return Disguise(
        layout=layout,
        unit=choose(1.0, 1.0, 2.0**-20, 2.0**20, when=problem.intercept != "penalized"),
        shift=choose(0.0, 2.0**7, 2.0**12, 2.0**18, 2.0**27, 2.0**34, when=movable),
        constant=choose(None, None, 0.0, 1.0, -3e3, 1e7, 1e13, when=free),
        target_unit=choose(1.0, 2.0**-20, 2.0**20, when=squared),
        target_shift=choose(0.0, 0.0, 2.0**10, 2.0**24, when=squared and movable),
        repeated=choose(False, True, when=problem.weighted),
        reordered=choose(False, True),
    )
