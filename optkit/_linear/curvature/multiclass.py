"""Models of the Hessian under a multiclass loss. The public functions mirror those of `models`.

A row's Hessian couples the classes, so with K classes the whole Hessian has K² blocks. It is factored only if
that is cheap. Otherwise each class gets its own model, as if it were a single prediction with that class's
curvature, and conjugate directions make up for the coupling that this ignores.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from optkit._linear.curvature import models
from optkit._linear.curvature.cholesky import Cholesky
from optkit._linear.curvature.models import CentredDiagonal, ConvexityBound, RowFactor
from optkit._linear.model import Model
from optkit._linear.rows.base import HostArray, curvature_of, hessian_columns
from optkit._support.arrays import like, namespace, to_host
from optkit.losses import Loss, Softmax
from optkit.protocols import Array, Curvature, CurvatureRequest, Point

# The most steps that factoring the whole Hessian may cost. With no penalty, nothing else bounds the gap.
WHOLE_COST, WHOLE_COST_UNPENALIZED = 10.0, 200.0
# A row enters a class's block exactly if its curvature exceeds the class's least by this fraction of the
# class's mean; see `_Split`. A smaller fraction gives better blocks, but sums more rows. With this one, all
# the blocks together cost about as much as three Gram matrices.
MAJOR_SHARE, SPLIT_GRAMS = 0.5, 3
# This fraction of the total curvature of all classes is added to that of each. The curvature of a class that
# separates from the rest tends to zero, and would otherwise turn the others' rounding errors into huge steps.
LEAST_SHARE = 1e-13

Solve = Callable[[Array], Array]


def factor(model: Model, request: CurvatureRequest, share: float) -> Curvature:
    point = request.point
    if _whole_cost(model) < math.inf:
        return _whole(model, request, share)
    x = model.extend(point.x)
    by_columns, by_rows = models.factor_costs(model)
    if by_rows < by_columns:
        rows, roots = model.rows.curved_rows(model.loss, x, None)
        products, roots = rows.row_gram(), math.sqrt(model.scale) * roots
        parts = [RowFactor(model, rows, roots[k, :], products) for k in range(model.outputs)]
        passes = {"passes": 2 + len(parts), "passes_per_solve": 2 * len(parts)}
        return _centred(model, _by_class(parts), [part.bound for part in parts], None, **passes)
    split: Any = _Split(model.loss)
    first_moments = model.scale * model.rows.sums(split, x)[1]
    grams = models.gram(model, split, x, None, point.memo)
    blocks, shared = grams[:-1], grams[-1]
    for block, mass in zip(blocks, to_host(first_moments[:, -1]), strict=True):
        block += max(mass - block[-1, -1], 0) / (shared[-1, -1] or 1) * shared
    solves = [Cholesky(block, x) for block in _with_penalty(model, blocks)]
    bounds = [ConvexityBound.of(model, first_moments[k, :]) for k in range(model.outputs)]
    return _centred(model, _by_class(solves), bounds, None, passes=2)


def diagonal(model: Model, point: Point) -> Curvature:
    xp, moments = namespace(point.x), model.rows.moments(model.loss, model.extend(point.x))
    first, second = (model.scale * (moment + LEAST_SHARE * xp.sum(moment, axis=0)) for moment in moments)
    parts = [CentredDiagonal(model, first[k, :], second[k, :]) for k in range(model.outputs)]
    return _centred(model, _by_class(parts), [part.bound for part in parts], None)


def factor_costs(model: Model) -> tuple[float, ...]:
    """The time of `factor`, in steps."""
    if (whole := _whole_cost(model)) < math.inf:
        return (whole,)
    by_columns, by_rows = models.factor_costs(model)
    size = model.rows.shape[0] if by_rows < by_columns else model.size
    if model.outputs * size**2 > models.LARGEST_FACTOR**2:
        return (math.inf,)
    factoring = model.outputs * models.factoring_time(size) / models.step_time(model)
    return (2 + factoring + (by_rows if by_rows < by_columns else SPLIT_GRAMS * by_columns),)


def _whole_cost(model: Model) -> float:
    """The time to factor the whole Hessian, in steps; infinite if it is not worth it."""
    size, pairs = model.outputs * model.size, math.comb(model.outputs, 2)
    cost = pairs * models.factor_costs(model)[0] + models.factoring_time(size) / models.step_time(model)
    worthwhile = cost <= (WHOLE_COST if model.l2 else WHOLE_COST_UNPENALIZED)
    return cost if worthwhile and size <= models.LARGEST_FACTOR else math.inf


@dataclass(frozen=True)
class _Split:
    """Stands in for `loss` in the sums that give each class's block of the Hessian.

    For any one class, few rows have an uncertain prediction and so a large curvature. Only those rows enter
    the class's Gram matrix. The other rows are approximated by one more Gram matrix, which all classes share,
    scaled to match their total curvature.
    """

    loss: Loss

    def value(self, z: Array, y: Array) -> Array:
        return namespace(z).zeros_like(y)

    def derivative(self, z: Array, y: Array) -> Array:
        """The curvatures, so that `Rows.sums` gives their totals and first moments."""
        return curvature_of(self.loss, z, y)

    def curvature(self, z: Array, y: Array) -> Array:
        xp, curvatures = namespace(z), curvature_of(self.loss, z, y)
        least, mean = xp.min(curvatures, axis=1, keepdims=True), xp.mean(curvatures, axis=1, keepdims=True)
        major = xp.where(curvatures > least + MAJOR_SHARE * mean, curvatures, xp.zeros_like(z))
        return xp.concat([major, xp.sum(curvatures - major, axis=0, keepdims=True)])


@dataclass(frozen=True)
class _Couplings:
    """Stands in for `loss`, with the curvatures −∂²loss/∂zₖ∂zₗ for k < l, which determine its Hessian."""

    loss: Loss

    def curvature(self, z: Array, y: Array) -> Array:
        xp = namespace(z)
        if type(self.loss) is Softmax:  # Its couplings are pₖ·pₗ, which takes far fewer operations.
            p = self.loss._probabilities(z)
            return xp.concat([p[k, :] * p[k + 1 :, :] for k in range(z.shape[0] - 1)])
        columns = zip(range(1, z.shape[0]), hessian_columns(self.loss, z, y), strict=False)
        return xp.abs(xp.concat([column[first:, :] for first, column in columns]))


def _whole(model: Model, request: CurvatureRequest, share: float) -> Curvature:
    """Factor the whole Hessian, which is Σ (eₖ − eₗ)(eₖ − eₗ)ᵀ ⊗ Gₖₗ over the pairs of classes.

    Gₖₗ is the Gram matrix whose rows are weighted by the coupling between the classes k and l.
    """
    point, (count, size) = request.point, model.shape
    xp, x = namespace(point.x), model.extend(point.x)
    couplings: Any = _Couplings(model.loss)
    grams = models.gram(model, couplings, x, models.probe_for(model, request), point.memo)[:, :size, :size]
    hessian, own = np.empty((count, size, count, size)), np.zeros((count, size, size))
    for gram, (k, other) in zip(grams, combinations(range(count), 2), strict=True):
        hessian[k, :, other] = hessian[other, :, k] = -gram
        own[k] += gram
        own[other] += gram
    own = _with_penalty(model, own)
    bounds = [ConvexityBound.of(model, like(block[-1].copy(), x)) for block in own]
    # The loss does not change if a parameter moves equally in all classes. If that parameter has no penalty,
    # one class gets extra curvature in it, so that the matrix is not singular.
    (free,) = np.nonzero(model.ridge == 0)
    own[own[:, free, free].argmax(axis=0), free, free] *= 2
    hessian[range(count), :, range(count)] = own
    factored = Cholesky(hessian.reshape(count * size, -1), x)

    def solve(vectors: Array) -> Array:
        return xp.reshape(factored(xp.reshape(vectors, (-1,))), model.shape)

    return _centred(model, solve, bounds, models.safety_for(share))


def _by_class(solves: Sequence[Solve]) -> Solve:
    return lambda vectors: namespace(vectors).stack([own(vectors[k, :]) for k, own in enumerate(solves)])


def _with_penalty(model: Model, blocks: HostArray) -> HostArray:
    """Add the penalty's curvature and `LEAST_SHARE` to the diagonals of `blocks`, in place.

    Return the blocks without the intercept's row and column if the model has no intercept.
    """
    own = np.arange(model.size)
    blocks[:, own, own] += model.ridge + LEAST_SHARE * blocks[:, own, own].sum(axis=0)
    return blocks[:, : model.size, : model.size]


def _centred(model: Model, solve: Solve, bounds: Any, safety: float | None, **passes: float) -> Curvature:
    """Apply `solve` to the differences between the classes, and solve for their mean separately.

    The loss does not depend on the mean over the classes, so its only curvature is the penalty's. A mean that
    has no penalty, such as that of the intercepts, stays as it was at the start.
    """

    def centred(vectors: Array) -> Array:
        xp = namespace(vectors)
        mean = xp.sum(vectors, axis=0) / model.outputs
        solved = solve(vectors - mean)
        shift = model.penalize(mean) / model.l2 / (2 * model.l2) if model.l2 else 0.0
        return solved + (shift - xp.sum(solved, axis=0) / model.outputs)

    def by_class(gradient: Array) -> Any:
        return sum(bound(gradient[k, :]) for k, bound in enumerate(bounds))

    bound = by_class if model.free_intercept else bounds[0]  # Only the intercepts make the bounds differ.
    return Curvature(centred, bound if model.l2 else None, safety, **passes)
