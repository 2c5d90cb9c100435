"""Models of a linear objective's Hessian, Σ c·aaᵀ + 2·l2·I, and the bounds on the gap that they give.

Here a is a row of X, and c is its *curvature*, the weighted second derivative of its loss.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from optkit._linear.curvature.cholesky import Cholesky, Solver
from optkit._linear.model import Model
from optkit._linear.rows.base import HostArray
from optkit._support.arrays import dot, floats, inner, like, namespace, to_host
from optkit.losses import Hinge, Loss, Squared, SquaredHinge
from optkit.protocols import Array, Curvature, CurvatureRequest, Point

# The side of the largest matrix that is factored. Such a matrix takes 300 MB.
LARGEST_FACTOR = 6000
# Rough nanoseconds for a step's overhead, to read or scatter an entry, and for a multiplication in BLAS.
STEP_TIME, SWEEP_TIME, BLAS_TIME = 4e5, 0.5, 0.04
# If summing aaᵀ over all rows is expensive, the sum is *thinned*, which means estimated from this many rows
# for each column. A Newton step then divides the gap by about this number.
THINNED_ROWS = 12
# Newton's decrement is multiplied by this to bound the gap, since the objective is not quite quadratic.
SAFETY = 2.5
# A sample of a fraction s of the rows overstates a curvature by a factor of at most 1/s, and by a factor of k
# with a probability below 1/k. The safety factor of a sample's bound is 1/s, up to this limit.
SAMPLE_SAFETY = 30.0
# The bound allows for the intercept's curvature to have fallen to this fraction of its measured value.
FADING = 1e-3
# Curvature that vanishes within this many Newton steps comes from outlying rows that are ceasing to affect
# the fit. It makes the optimum look nearer than it is. The point so many steps ahead is called the *probe*.
# The curvature of an exponential tail takes many steps to vanish, and that of a hinge takes one.
TAIL_PROBE, KINK_PROBE = 300.0, 4.0
# The stand-in for a missing penalty in a rows × rows factor, relative to the trace. More slows the steps
# along directions of little curvature, and less lets rounding add weights that no row needs.
FAINT_RIDGE = 1e-10
# The most decrease that a step may promise, as a multiple of the value. More takes more trials.
MOST_PROMISE = 1e9


def factor(model: Model, request: CurvatureRequest, share: float) -> Curvature:
    """Factor the Hessian, leaving out the curvature that vanishes along `request.heading`.

    `share` is the fraction of all the rows that `model` holds.
    """
    point, kept = request.point, 1.0 if request.exact else _kept(model)
    x, probe, safety = model.extend(point.x), probe_for(model, request), safety_for(share if kept == 1 else 0)
    by_columns, by_rows = _costs(model, kept)
    solve: Solver
    if by_rows < by_columns:
        rows, roots = model.rows.curved_rows(model.loss, x, probe)
        products = rows.row_gram() if roots.shape[0] else np.zeros((0, 0))
        solve = RowFactor(model, rows, math.sqrt(model.scale) * roots, products)
        if not model.l2:
            return Curvature(solve, None, None, passes=3, passes_per_solve=2)
        bound, found = solve.bound, Curvature(solve, solve.bound, safety, passes=3, passes_per_solve=2)
    else:
        whole: Any = model.rows
        summed = model if kept == 1 else model._replace(rows=whole.thinned(kept))
        hessian = gram(summed, model.loss, x, probe, point.memo)[: model.size, : model.size]
        hessian.flat[:: model.size + 1] += model.ridge
        bound = ConvexityBound.of(model, like(hessian[-1].copy(), x))
        solve = Cholesky(hessian, x)
        product = partial(model.hessian_product, x, probe=probe)
        refined = solve.refine(product, None if model.l2 else whole.shape[1])
        found = Curvature(solve, bound, safety, passes=1 + refined, cost=by_columns)
    if not isinstance(model.loss, Squared):
        return _trusted(found, point)
    # The Hessian is the same at every point, so Newton's decrement is a bound too. Under a weak penalty, the
    # gradient's rounding errors alone keep the bound from strong convexity too large.
    return replace(found, bound=lambda g: min(bound(g), safety * abs(dot(g, solve(g))) / 2))


def probe_for(model: Model, request: CurvatureRequest) -> Array | None:
    if request.heading is None or isinstance(model.loss, Squared):
        return None
    steps = KINK_PROBE if isinstance(model.loss, Hinge | SquaredHinge) else TAIL_PROBE
    return model.extend(request.point.x + steps * request.heading)


def safety_for(share: float) -> float:
    return max(SAFETY, 1 / max(share, 1 / SAMPLE_SAFETY))


def gram(model: Model, loss: Loss, x: Array, probe: Array | None, known: Array | None) -> HostArray:
    """Return `Rows.gram` as a mean, with a safeguard for a model that has no penalty.

    There a small part of the curvature that the probe leaves out is kept, to limit the length of a step.
    """
    total = model.rows.gram(loss, x, probe, known)
    if probe is not None and not model.l2:
        total += model.rows.gram(loss, x, None, known) / TAIL_PROBE**2
    total *= model.scale
    return total


def diagonal(model: Model, point: Point) -> Curvature:
    first, second = model.rows.moments(model.loss, model.extend(point.x))
    solve = CentredDiagonal(model, model.scale * first, model.scale * second)
    return _trusted(Curvature(solve, solve.bound if model.l2 else None, safety=None), point)


def _trusted(curvature: Curvature, point: Point) -> Curvature:
    """Correct a model whose free intercept is so far out that the loss is a straight line in it.

    It says nothing of the distance to the optimum. So it loses its bounds, and moves that by its own size.
    """
    coupling = curvature.bound.coupling if isinstance(curvature.bound, ConvexityBound) else None
    if coupling is None:
        return curvature
    mass, slope, intercept = map(abs, floats(coupling[-1], point.gradient[-1], point.x[-1]))
    far = slope * intercept > FADING * min(abs(point.value), 1.0) and mass * intercept < FADING * slope
    if far or (not mass and point.value > 1):  # The optimum of a loss for classes is at most 1.
        curvature = replace(curvature, bound=ConvexityBound(0.0, None), safety=curvature.safety and math.inf)

    def solve(vector: Array) -> Array:
        concat, last = namespace(vector).concat, vector[-1:]
        return concat([curvature.solve(concat([vector[:-1], 0 * last]))[:-1], last * (intercept / slope)])

    return replace(curvature, solve=solve) if far else curvature


def restrained(curvature: Curvature, point: Point) -> Curvature:
    """Shorten the steps of a model that promises far more than the whole value.

    That happens far out on a tail of the loss, where it is a straight line, and no search could shorten them.
    """
    promise, most = inner(point.gradient, curvature.solve(point.gradient)), MOST_PROMISE * abs(point.value)
    if not 0 < most < promise < math.inf:
        return curvature
    return replace(curvature, solve=lambda vector: most / promise * curvature.solve(vector))


def gap_bound(
    model: Model, point: Point, wanted: float, diagonal: Callable[[Model, Point], Curvature]
) -> tuple[float, float]:
    """Return the bound on the gap from strong convexity, and the number of passes that it took.

    An unpenalized intercept costs one pass, which is made only if the bound is likely to be below `wanted`.
    """
    plain = ConvexityBound(model.l2, None)(point.gradient)
    if not model.free_intercept:
        return plain, 0
    bound = diagonal(model, point).bound if plain <= wanted / (2 * SAFETY) else None
    return (bound(point.gradient), 1) if bound else (math.inf, 0)


def step_time(model: Model) -> float:
    """Estimate the time of one step in nanoseconds. Several outputs share each read of X."""
    (n, d), entries = model.rows.shape, model.rows.entries
    return STEP_TIME + (2 * SWEEP_TIME * (entries + 10 * n) + 20 * d) * max(1, model.outputs / 4)


def factoring_time(size: int) -> float:
    return BLAS_TIME * size**3 / 2 + 5 * size**2


def factor_costs(model: Model) -> tuple[float, float]:
    """Estimate the time, in steps, to build a columns × columns factor and a rows × rows factor."""
    return _costs(model, _kept(model))


def _is_underdetermined(model: Model) -> bool:
    return not model.l2 and isinstance(model.loss, Squared) and model.rows.shape[0] < model.size


def _kept(model: Model) -> float:
    """Return the fraction of the rows to sum in the Hessian. It is 1 unless thinning saves enough time."""
    if isinstance(model.loss, Squared):  # One step with its whole Hessian is exact.
        return 1.0
    share = THINNED_ROWS * model.size / model.rows.shape[0]
    thins = hasattr(model.rows, "thinned") and model.l2 and not model.outputs and share < 1 / 2
    return share if thins and _costs(model, 1.0)[0] > _costs(model, share)[0] + 2 else 1.0


def _costs(model: Model, kept: float) -> tuple[float, float]:
    (n, d), entries = model.rows.shape, model.rows.entries
    step = step_time(model)

    def cost(size: int, vectors: int) -> float:
        products = min(BLAS_TIME * vectors * size**2, SWEEP_TIME * entries**2 / vectors) / 2
        return (kept * products + factoring_time(size)) / step if size <= LARGEST_FACTOR else math.inf

    # The rows × rows factor divides by l2 and is less accurate, so it is not used if the other is cheap.
    by_rows = cost(n, d) if (n < d and model.l2) or _is_underdetermined(model) else math.inf
    return cost(d, n), math.inf if cost(d, n) <= 10 else by_rows


@dataclass(frozen=True)
class ConvexityBound:
    """The bound f − f* ≤ ‖g‖² / (4·l2), which follows from strong convexity.

    An unpenalized intercept is first eliminated, as if the objective were quadratic.
    """

    l2: float
    coupling: Array | None
    """The intercept's row of the Hessian if the intercept is unpenalized, and otherwise None."""

    @classmethod
    def of(cls, model: Model, coupling: Array) -> Self:
        return cls(model.l2, coupling if model.free_intercept else None)

    def __call__(self, gradient: Array, /) -> float:
        if not self.l2:
            return math.inf
        if self.coupling is None:
            return inner(gradient, gradient) / (4 * self.l2)
        slope, mass = float(gradient[-1]), float(self.coupling[-1]) or self.l2
        weights = gradient[:-1] - (slope / mass) * self.coupling[:-1]
        return SAFETY * dot(weights, weights) / (4 * self.l2) + slope * slope / FADING / mass


class RowFactor(Solver):
    """Solves with the Hessian through a rows × rows factor, by Woodbury's identity on A = diag(roots)·X.

    The intercept is eliminated by its Schur complement. Without a penalty the model has a faint one. Its
    steps are combinations of the rows, so they lead from zero to the weights of least norm.
    """

    def __init__(self, model: Model, rows: Any, roots: Array, products: HostArray) -> None:
        self._rows, self._roots = rows, roots
        host_roots = to_host(roots)
        kernel = host_roots[:, None] * products * host_roots
        self._ridge = 2 * model.l2 or FAINT_RIDGE * float(kernel.trace()) or 1.0
        self._fit_intercept = model.fit_intercept
        kernel[np.diag_indices(len(kernel))] += self._ridge
        self._factor = Cholesky(kernel, roots)
        self._coupling = self._factor(roots)
        self.bound = ConvexityBound.of(model, rows.transposed_times(roots * roots))
        self._schur = 2 * model.intercept_l2 + self._ridge * dot(roots, self._coupling) or self._ridge

    def _solve(self, vector: Array) -> Array:
        xp = namespace(vector)
        weights = vector[:-1] if self._fit_intercept else vector
        image = self._roots * self._rows.times(xp.concat([weights, xp.zeros_like(vector[:1])]))
        dual = self._factor(image)
        intercept = (vector[-1:] - self._coupling @ image) / self._schur
        if self._fit_intercept:
            dual = dual + self._ridge * intercept * self._coupling
        solved = (weights - self._rows.transposed_times(self._roots * dual)[:-1]) / self._ridge
        return xp.concat([solved, intercept]) if self._fit_intercept else solved


class CentredDiagonal:
    """Solves with the model diag(variances) + mass·mmᵀ of the Hessian.

    The mass is the sum of the rows' curvatures, and m is the mean row, weighted by them. In most data, m is
    the direction of greatest curvature.
    """

    def __init__(self, model: Model, first: Array, second: Array) -> None:
        xp = namespace(first)
        self._fit_intercept = model.fit_intercept
        self._mass = float(first[-1])
        self._mean = first[:-1] / (self._mass or 1.0)
        variances = xp.abs(second[:-1] - first[:-1] * self._mean) + 1e-14 * second[:-1] + 2 * model.l2
        if _is_underdetermined(model):  # Only steps that treat all columns alike keep the least norm.
            variances = xp.full_like(variances, float(xp.mean(variances)))
        self._variances = xp.where(variances > 0, variances, xp.ones_like(variances))
        self._intercept_mass = self._mass + 2 * model.intercept_l2 or 1.0
        self.bound = ConvexityBound.of(model, first)
        # The coefficient of mmᵀ that remains after the intercept is eliminated.
        left = self._mass * (1 - self._mass / self._intercept_mass) if model.fit_intercept else self._mass
        self._leaning = self._mean / self._variances
        self._gain = left / (1 + left * dot(self._mean, self._leaning))

    def __call__(self, vector: Array) -> Array:
        weights = vector
        if self._fit_intercept:
            weights = vector[:-1] - (self._mass / self._intercept_mass) * vector[-1] * self._mean
        solved = weights / self._variances - self._gain * (self._leaning @ weights) * self._leaning
        if not self._fit_intercept:
            return solved
        intercept = (vector[-1:] - self._mass * (self._mean @ solved)) / self._intercept_mass
        return namespace(vector).concat([solved, intercept])
