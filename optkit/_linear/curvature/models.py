"""Models of a linear objective's Hessian, Σ c·aaᵀ + 2·l2·I, and the gaps that they bound."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from optkit._abilities import Inverse, Tally
from optkit._linear.curvature.cholesky import Cholesky
from optkit._linear.model import Model
from optkit._linear.rows.base import FewRows
from optkit._support.arrays import dot, like, namespace, to_host
from optkit.losses import Hinge, Squared, SquaredHinge
from optkit.protocols import Array, Point

# The largest matrix that is factored: 300 MB.
LARGEST_FACTOR = 6000
# Rough nanoseconds for one step's overhead, one entry swept, one product in BLAS, and one outside it.
STEP_TIME, SWEEP_TIME, BLAS_TIME, SCATTER_TIME = 4e5, 0.6, 0.04, 0.2
# Newton's decrement is multiplied by this to bound the gap, since the objective is not quite quadratic.
SAFETY = 2.5
# A sample of a share s of the rows overstates curvature at most 1/s times, and k times with a chance
# below 1/k. Its bound allows for up to this factor.
SAMPLE_SAFETY = 30.0
# The intercept's curvature may have fallen to this share since it was measured.
FADING = 1e-3
# Curvature that is gone within this many Newton steps belongs to outlying rows that are leaving the fit.
# It makes the optimum look nearer than it is. An exponential tail takes many steps to vanish; a kink, one.
TAIL_PROBE, KINK_PROBE = 300.0, 4.0


@dataclass(frozen=True)
class LinearCurvature:
    """See `optkit._abilities.Curvature`. `share` is the share of all rows that `model` holds."""

    model: Model
    share: float
    tally: Tally

    @property
    def factor_cost(self) -> float:
        return min(self._costs())

    def factor(self, point: Point, heading: Array | None) -> Inverse:
        model = self.model
        x, probe = model.extend(point.x), None
        if heading is not None and not isinstance(model.loss, Squared):
            steps = KINK_PROBE if isinstance(model.loss, Hinge | SquaredHinge) else TAIL_PROBE
            probe = model.extend(point.x + steps * heading)
        safety = max(SAFETY, min(1 / self.share, SAMPLE_SAFETY))
        by_columns, by_rows = self._costs()
        self.tally.charge(sweeps=1)
        if by_rows < by_columns:
            rows, roots = model.rows.curved_rows(model.loss, x, probe)
            self.tally.charge(sweeps=2)
            return _RowFactor(model, rows, math.sqrt(model.scale) * roots, safety, self.tally)
        known = getattr(point, "predictions", None)
        hessian = model.rows.gram(model.loss, x, probe, known)[: model.size, : model.size]
        hessian *= model.scale
        hessian[np.diag_indices(model.size)] += 2 * to_host(model.penalize(namespace(x).ones_like(point.x)))
        bound = _ConvexityBound.of(model, like(hessian[-1].copy(), x))
        solve = Cholesky(hessian, x)
        if model.l2 > 0:  # Without a penalty, a direction that looks flat usually is.
            solve.refine(partial(self._product, x, probe))
        return _ColumnFactor(solve, safety, bound)

    def _product(self, x: Array, probe: Array | None, vector: Array) -> Array:
        self.tally.charge(sweeps=1)
        return self.model.hessian_product(x, vector, probe)

    def diagonal(self, point: Point) -> Inverse:
        self.tally.charge(sweeps=1)
        first, second = self.model.rows.moments(self.model.loss, self.model.extend(point.x))
        return _CentredDiagonal(self.model, self.model.scale * first, self.model.scale * second)

    def is_within(self, point: Point, gap: float) -> bool:
        model, gradient = self.model, point.gradient
        if not model.fit_intercept or model.intercept_l2:
            return _ConvexityBound(model.l2, None)(gradient) <= gap
        if _ConvexityBound(model.l2, None)(gradient) > gap / (2 * SAFETY):
            return False
        bound = self.diagonal(point).bound(gradient)
        return bound is not None and bound <= gap

    def _costs(self) -> tuple[float, float]:
        """The time, in steps, to factor through the columns and through the rows."""
        (n, d), entries = self.model.rows.shape, self.model.rows.entries
        step = STEP_TIME + 2 * SWEEP_TIME * (entries + 10 * n) + 20 * d

        def cost(size: int, vectors: int) -> float:
            products = min(BLAS_TIME * vectors * size**2 / 2, SCATTER_TIME * entries**2 / vectors)
            return (
                (products + BLAS_TIME * size**3 / 2 + 5 * size**2) / step
                if size <= LARGEST_FACTOR
                else math.inf
            )

        # The route through the rows divides by l2, and loses the digits that the other keeps.
        by_rows = cost(n, d) if n < d and self.model.l2 > 0 else math.inf
        return cost(d, n), math.inf if cost(d, n) <= 10 else by_rows


class _ConvexityBound(NamedTuple):
    """f − f* ≤ ‖g‖² / (4·l2), by strong convexity. A free intercept is eliminated as in a quadratic."""

    l2: float
    coupling: Array | None
    """The Hessian's row for a free intercept."""

    @classmethod
    def of(cls, model: Model, coupling: Array) -> Self:
        return cls(model.l2, coupling if model.fit_intercept and not model.intercept_l2 else None)

    def __call__(self, gradient: Array, /) -> float:
        if not self.l2:
            return math.inf
        if self.coupling is None:
            return dot(gradient, gradient) / (4 * self.l2)
        slope, mass = float(gradient[-1]), float(self.coupling[-1]) or self.l2
        weights = gradient[:-1] - (slope / mass) * self.coupling[:-1]
        return SAFETY * dot(weights, weights) / (4 * self.l2) + slope * slope / (FADING * mass)


@dataclass(frozen=True)
class _ColumnFactor:
    solve: Cholesky
    safety: float
    convexity: _ConvexityBound

    def bound(self, gradient: Array) -> float:
        return self.convexity(gradient)

    def __call__(self, vector: Array) -> Array:
        return self.solve(vector)

    def gap(self, gradient: Array) -> float:
        return self.safety * abs(dot(gradient, self.solve(gradient))) / 2


class _RowFactor:
    """Woodbury's identity on A = diag(roots)·X, with the intercept eliminated by its Schur complement."""

    def __init__(self, model: Model, rows: FewRows, roots: Array, safety: float, tally: Tally) -> None:
        self._rows, self._roots, self._safety, self._tally = rows, roots, safety, tally
        self._ridge, self._fit_intercept = 2 * model.l2, model.fit_intercept
        host_roots = to_host(roots)
        kernel = host_roots[:, None] * rows.row_gram() * host_roots if len(host_roots) else np.zeros((0, 0))
        kernel[np.diag_indices(len(kernel))] += self._ridge
        self._solve = Cholesky(kernel, roots)
        self._coupling = self._solve(roots)
        self._convexity = _ConvexityBound.of(model, rows.transposed_times(roots * roots))
        self._schur = 2 * model.intercept_l2 + self._ridge * dot(roots, self._coupling) or self._ridge

    def __call__(self, vector: Array) -> Array:
        self._tally.charge(sweeps=2)
        xp = namespace(vector)
        weights = vector[:-1] if self._fit_intercept else vector
        image = self._roots * self._rows.times(xp.concat([weights, xp.zeros_like(vector[:1])]))
        dual = self._solve(image)
        intercept = (vector[-1:] - self._coupling @ image) / self._schur
        if self._fit_intercept:
            dual = dual + self._ridge * intercept * self._coupling
        solved = (weights - self._rows.transposed_times(self._roots * dual)[:-1]) / self._ridge
        return xp.concat([solved, intercept]) if self._fit_intercept else solved

    def gap(self, gradient: Array) -> float:
        decrement = dot(gradient, self(gradient))
        return self._safety * decrement / 2 if decrement >= 0 else math.inf

    def bound(self, gradient: Array) -> float:
        return self._convexity(gradient)


class _CentredDiagonal:
    """diag(variances) + mass·mmᵀ, where m, the mean row, is the stiffest direction of most data."""

    def __init__(self, model: Model, first: Array, second: Array) -> None:
        xp = namespace(first)
        self._fit_intercept = model.fit_intercept
        self._mass = float(first[-1])
        self._mean = first[:-1] / (self._mass or 1.0)
        variances = xp.abs(second[:-1] - first[:-1] * self._mean) + 1e-14 * second[:-1] + 2 * model.l2
        self._variances = xp.where(variances > 0, variances, xp.ones_like(variances))
        self._intercept_mass = self._mass + 2 * model.intercept_l2 or 1.0
        self._bound = _ConvexityBound.of(model, first)
        # What is left of the mean's term once the intercept has taken its share.
        left = self._mass * (1 - self._mass / self._intercept_mass) if model.fit_intercept else self._mass
        self._leaning = self._mean / self._variances
        self._gain = left / (1 + left * dot(self._mean, self._leaning))

    def __call__(self, vector: Array) -> Array:
        weights = self._eliminate(vector) if self._fit_intercept else vector
        solved = weights / self._variances - self._gain * (self._leaning @ weights) * self._leaning
        if not self._fit_intercept:
            return solved
        intercept = (vector[-1:] - self._mass * (self._mean @ solved)) / self._intercept_mass
        return namespace(vector).concat([solved, intercept])

    def bound(self, gradient: Array) -> float | None:
        return self._bound(gradient) if self._bound.l2 else None

    gap = bound

    def _eliminate(self, vector: Array) -> Array:
        return vector[:-1] - (self._mass / self._intercept_mass) * vector[-1] * self._mean
