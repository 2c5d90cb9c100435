"""Minimizers of a quadratic plus an l1 penalty, the inner problem of proximal Newton.

All arrays here are NumPy arrays.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from optkit.protocols import Array, HessianBlock, Position

# The sweeps between two factorizations. More identify the zeros better, but cost as much time as they save.
SWEEPS = 8
# The most factorizations for one matrix. Only rounding makes more than a few necessary.
MOST_FACTORS = 30
# Added to a unit diagonal. Less lets rounding push x along flat directions; more hides faint curvature.
SHIFT = 1e-13
# A variable counts as having no curvature if its Newton step would exceed 1 / FLAT times the size of x.
FLAT = 1e-30
# An iterative solve ends once the violation is this share of the first: less saves passes, more saves sweeps.
# The first step from a warm start may well be the last, so it goes further.
FORCING, WARM_FORCING = 0.1, 0.03
# A gradient step is rejected if the curvature along it exceeds OVERSTEP times the assumed one, since momentum
# would then diverge. Any other step multiplies the assumed curvature by EASING. Less rejects more steps.
OVERSTEP, EASING = 1.3, 0.93


def shrink(values: Array, amounts: Array) -> Array:
    """Soft thresholding."""
    return values - np.clip(values, -amounts, amounts)


def violation(x: Array, gradient: Array, weights: Array, floor: Array) -> Array:
    """The subgradient of least norm, which is zero exactly where the optimality conditions hold."""
    return np.where(x == 0, np.minimum(shrink(gradient, weights), -floor), gradient + weights * np.sign(x))


class Iterate(NamedTuple):
    """A point, with the gradient of the quadratic there."""

    x: Array
    gradient: Array

    def fall_to(self, other: "Iterate", weights: Array) -> float:
        """How much lower the quadratic and the penalty are at `other`."""
        mean_gradient = (self.gradient + other.gradient) / 2
        return float(np.sum(mean_gradient * (self.x - other.x) + weights * (abs(self.x) - abs(other.x))))


class Quadratic(NamedTuple):
    """The data of the inner problem, apart from its Hessian."""

    start: Iterate
    weights: Array
    floor: Array  #: The least value of each variable, which is 0 or −∞.
    damping: float  #: The share of the Hessian's diagonal that is added to it.


class Solution(NamedTuple):
    x: Array
    fall: float  #: How much lower the value is than at the start.
    diagonal: Array
    matrix: Array | None = None
    finished: bool = True


def solve_exactly(model: Quadratic, hessian: Array) -> Solution:
    """Coordinate descent finds the signs, and Newton's method the best point that has them."""
    from optkit.directions import _l1_kernels as kernels

    (start, weights, floor, damping), matrix = model, hessian
    diagonal = _positive(np.diag(hessian), start, weights)
    if damping > SHIFT or np.any(diagonal != np.diag(hessian)):
        matrix = hessian.copy()
        np.fill_diagonal(matrix, (1 + damping) * diagonal)
    roots, kinked = np.sqrt(np.diag(matrix)), (weights > 0) | (floor == 0)
    now, fall = start, 0.0
    for _ in range(MOST_FACTORS):
        x, gradient = now.x.copy(), now.gradient.copy()
        kernels.sweep(matrix, weights, floor, SWEEPS, x, gradient)
        (face,) = np.nonzero((x != 0) | ~kinked)
        if len(face):
            slopes = (gradient + weights * np.sign(x))[face] / roots[face]
            kernels.unit_block(matrix, face, 1 / roots[face], block := np.zeros((len(face), len(face))))
            upper = _factor(block)
            x[face] += _descend_on_face(upper, slopes, x[face], roots[face], kinked[face])
            np.maximum(x, floor, out=x)
        found = Iterate(x, start.gradient + matrix @ (x - start.x))
        if (gain := now.fall_to(found, weights)) > 0:
            now, fall = found, fall + gain
        if gain <= SHIFT * fall or not violation(*found, weights, floor)[x == 0].any():
            break
    return Solution(now.x, fall, np.diag(hessian), hessian)


def _positive(diagonal: Array, start: Iterate, weights: Array) -> Array:
    """The diagonal, raised where a variable has next to no curvature, so that its step stays finite."""
    if not np.isfinite(diagonal).all():
        raise ValueError("the curvature overflows: X, or sample_weight, is too large. Scale it down.")
    least = (abs(start.gradient) + weights) / (1 + abs(start.x).max())
    return np.where(diagonal > FLAT * least, diagonal, np.where(least > 0, least, 1.0))


def _factor(unit: Array) -> Array:
    """U with UᵀU = `unit`, after the least shift of its diagonal that rounding allows."""
    shift, failed = SHIFT, True
    while failed:
        np.fill_diagonal(unit, 1 + shift)
        lower, failed = lapack.dpotrf(unit.T, lower=True)
        shift *= 30
    return lower.T


def _descend_on_face(upper: Array, slopes: Array, x: Array, roots: Array, penalized: Array) -> Array:
    """Return the total move of a series of Newton steps, each of which lowers the value.

    A step ends where a penalized variable reaches zero, and that variable stays zero in later steps.
    """
    from optkit.directions import _l1_kernels as kernels

    end = x.copy()
    while True:
        half = blas.dtrsv(upper.T, slopes, lower=True)
        step = -blas.dtrsv(upper.T, half, lower=True, trans=1) / roots
        reach = np.where(penalized & (end * step < 0), -end / step, math.inf)
        first = int(np.argmin(reach))
        if reach[first] >= 1:
            return end + step - x
        end += reach[first] * step
        slopes *= 1 - reach[first]
        end[first] = slopes[first] = 0.0
        kernels.leave_out(upper, first)


def solve_roughly(model: Quadratic, block: HessianBlock, position: Position, budget: float) -> Solution:
    """Descent with Nesterov's momentum, which restarts whenever the value rises.

    Each step is the block's own `descend`, or else a proximal gradient step scaled by the diagonal. The
    `budget` is measured in Hessian products.
    """
    assert block.product is not None
    assert block.diagonal is not None
    (start, weights, floor, damping), plain = model, block.diagonal()
    diagonal = (1 + damping) * _positive(plain, start, weights)
    added = diagonal - plain

    def size(at: Iterate) -> float:
        return float(np.sum(violation(*at, weights, floor) ** 2 / diagonal))

    warm = not position.last_step and np.count_nonzero(start.x) > np.count_nonzero(weights == 0)
    wanted, now, ahead = (WARM_FORCING if warm else FORCING) ** 2 * size(start), start, start
    stiffness, too_long, streak, spent = 1.0, False, 0, 0.0
    while size(now) > wanted and spent < budget:
        if block.descend is not None:
            x, gradient, products = block.descend(*ahead, weights, added, position.rng)
        else:
            x = shrink(ahead.x - ahead.gradient / (stiffness * diagonal), weights / (stiffness * diagonal))
            move = np.maximum(x, floor, out=x) - ahead.x
            change = block.product(move) + added * move
            gradient, products = ahead.gradient + change, 1
            met = float(move @ change / (move @ (diagonal * move))) if move.any() else 0.0
            too_long = met > OVERSTEP * stiffness
            stiffness = met if too_long else EASING * stiffness
        position.problem.count(products * block.passes)
        spent += products
        found = Iterate(x, gradient)
        if not too_long and now.fall_to(found, weights) > 0:
            streak += 1
            share = (streak - 1) / (streak + 2)
            now, ahead = found, Iterate(x + share * (x - now.x), gradient + share * (gradient - now.gradient))
        elif streak and not too_long:
            ahead, streak = now, 0
        elif not too_long:  # Rounding allows no more.
            break
    finished = spent < budget or size(now) <= wanted
    return Solution(now.x, max(start.fall_to(now, weights), 0.0), plain, finished=finished)
