"""Small objectives that a few numbers describe in full, with their exact derivatives."""

from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.optimize import root
from scipy.special import expit

from optkit._support.checks import check_choice, check_count, check_positive
from optkit.protocols import Array, Point
from optkit.testing._source import Case

CONVEX_KINDS = ("quadratic", "quartic", "hyperbolic")
SMOOTH_KINDS = (*CONVEX_KINDS, "rippled")
SUM_KINDS = ("squared", "logistic")
_FORMULAS = {
    "quadratic": "z²/2",
    "quartic": "z²/2 + z⁴/4",
    "hyperbolic": "z²/20 + √(1 + z²) − 1",
    "rippled": "z²/2 + sin²(2z)",
    "squared": "(a·x − b)²",
    "logistic": "log(1 + exp(−b·a·x))",
}


@dataclass(frozen=True, repr=False)
class SmoothObjective(Case):
    """f(x) = height·Σ h(zᵢ) with z = A·(x − minimizer): a smooth function whose least value is 0.

    It is an `Objective` with `hessian_product`, and has a `start`.

    Parameters
    ----------
    kind
        h(z) is z²/2 for "quadratic"; that plus z⁴/4 for "quartic"; z²/20 + √(1 + z²) − 1 for "hyperbolic";
        and z²/2 + sin²(2z) for "rippled", the one kind that is not strongly convex.
    size, condition, height
        The number of variables, the condition number of AᵀA, and the factor by which the values are scaled.
    seed
        The seed from which the axes of A, the minimizer and the start are drawn.
    dtype
        The dtype of the start and of the gradients, "float64" or "float32".
    """

    kind: str = "quadratic"
    size: int = 1
    condition: float = 1.0
    height: float = 1.0
    seed: int = 0
    dtype: str = "float64"

    def __post_init__(self) -> None:
        check_choice("kind", self.kind, SMOOTH_KINDS)
        check_choice("dtype", self.dtype, ("float64", "float32"))
        check_count("size", self.size, required=True)
        check_positive("condition", self.condition, required=True)
        check_positive("height", self.height, required=True)

    @cached_property
    def _drawn(self) -> tuple[Array, Array, Array]:
        rng = np.random.default_rng(self.seed)
        axes = np.linalg.qr(rng.standard_normal((self.size, self.size)))[0]
        matrix = np.geomspace(1, self.condition**-0.5, self.size)[:, None] * axes
        minimizer = rng.standard_normal(self.size)
        away = rng.uniform(1, 3, self.size) * rng.choice([-1, 1], self.size)
        return matrix, minimizer, minimizer + away @ axes

    @property
    def minimizer(self) -> Array:
        """The minimizer, at which the value is 0."""
        return self._drawn[1].copy()

    @property
    def start(self) -> Array:
        """A point from which to minimize."""
        return self._drawn[2].astype(self.dtype)

    @property
    def formula(self) -> str:
        """The function as text, which the report of a failure shows."""
        matrix, minimizer = (np.round(part, 4).tolist() for part in self._drawn[:2])
        return f"f(x) = {self.height:g}·Σ({_FORMULAS[self.kind]}), with z ≈ {matrix}·(x − {minimizer})"

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        values, slopes, _ = self._terms(x)
        return self.height * float(values.sum()), (self.height * slopes @ self._drawn[0]).astype(self.dtype)

    def hessian_product(self, x: Array, vector: Array) -> Array:
        matrix = self._drawn[0]
        return (self.height * self._terms(x)[2] * (matrix @ vector) @ matrix).astype(self.dtype)

    def _terms(self, x: Array) -> tuple[Array, Array, Array]:
        matrix, minimizer, _ = self._drawn
        z = matrix @ (x - minimizer)
        square = z * z
        if self.kind == "quadratic":
            return square / 2, z, 1.0
        if self.kind == "quartic":
            return square / 2 + square**2 / 4, z + z * square, 1 + 3 * square
        if self.kind == "hyperbolic":
            radius = np.sqrt(1 + square)
            return square / 20 + square / (radius + 1), z / 10 + z / radius, 0.1 + radius**-3
        return square / 2 + np.sin(2 * z) ** 2, z + 2 * np.sin(4 * z), 1 + 8 * np.cos(4 * z)


@dataclass(frozen=True, repr=False)
class SumOfTerms(Case):
    """The mean of loss(aᵢ·x, bᵢ) + l2·‖x‖² over random rows: a strongly convex finite sum.

    It has a `start`, and the `evaluate`, `subset` and `hessian_product` of a `Problem`, so an estimator that
    needs only those can be called on it directly. The rows are sorted by target and grow in length, so an
    estimator that samples some rows more than others has a visible bias.

    Parameters
    ----------
    kind
        The loss: "squared" or "logistic".
    n_terms, size
        The numbers of terms and of variables.
    l2
        The weight of the penalty.
    seed
        The seed from which the rows and the start are drawn.
    """

    kind: str = "squared"
    n_terms: int = 8
    size: int = 1
    l2: float = 1.0
    seed: int = 0

    def __post_init__(self) -> None:
        check_choice("kind", self.kind, SUM_KINDS)
        check_count("n_terms", self.n_terms, required=True)
        check_count("size", self.size, required=True)
        check_positive("l2", self.l2, required=True)

    @cached_property
    def _rows(self) -> tuple[Array, Array]:
        rng = np.random.default_rng(self.seed)
        rows = rng.standard_normal((self.n_terms, self.size))
        targets = rows @ rng.standard_normal(self.size) + rng.standard_normal(self.n_terms)
        order = np.argsort(targets)
        rows = rows[order] * np.linspace(0.5, 1.5, self.n_terms)[:, None]
        return rows, targets[order] if self.kind == "squared" else np.sign(targets[order])

    @property
    def start(self) -> Array:
        """A point from which to minimize."""
        return 3 * np.random.default_rng([self.seed, 1]).standard_normal(self.size)

    @property
    def formula(self) -> str:
        """The function as text, which the report of a failure shows."""
        return f"f(x) = {self.l2:g}·‖x‖² + the mean of {_FORMULAS[self.kind]} over {self.n_terms} rows (a, b)"

    @property
    def smoothness(self) -> float:
        """A bound on the curvature of every single term."""
        longest = float(np.max(np.sum(self._rows[0] ** 2, axis=1)))
        return (2 if self.kind == "squared" else 0.25) * longest + 2 * self.l2

    @property
    def minimizer(self) -> Array:
        """The minimizer, as the root of the gradient."""
        return root(lambda x: self.evaluate(x).gradient, np.zeros(self.size), tol=1e-14).x

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        rows, targets = self._rows
        z = rows @ x
        if self.kind == "squared":
            values, slopes = (z - targets) ** 2, 2 * (z - targets)
        else:
            values, slopes = np.logaddexp(0, -targets * z), -targets * expit(-targets * z)
        n = len(rows)
        return float(values.sum() / n + self.l2 * (x @ x)), slopes @ rows / n + 2 * self.l2 * x

    def evaluate(self, x: Array) -> Point:
        return Point(x, *self.value_and_gradient(x))

    def hessian_product(self, x: Array, vector: Array) -> Array:
        rows = self._rows[0]
        curvatures = 2.0 if self.kind == "squared" else expit(rows @ x) * expit(-rows @ x)
        return curvatures * (rows @ vector) @ rows / len(rows) + 2 * self.l2 * vector

    def subset(self, rows: Array) -> Self:
        part = copy(self)
        vars(part).update(n_terms=len(rows), _rows=tuple(column[rows] for column in self._rows))
        return part
