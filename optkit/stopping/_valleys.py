"""A way down along a valley that is too narrow for short probes, as in a regression on an uncentred column.

The Hessian is measured by differences along a basis. Where it is singular to within their error, its
eigenvectors become the next basis, each stretched until the value responds. So every round sees further.
"""

import numpy as np

from optkit._objectives.box import inside
from optkit._objectives.differences import RESOLVED
from optkit._support.arrays import like, to_host
from optkit.protocols import Array, Point, Problem
from optkit.stopping._escapes import fall_along

# Each round costs a gradient for each variable. More rounds resolve narrower valleys.
ROUNDS = 6


def way_along_valley(problem: Problem, point: Point, scale: Array, noise: float) -> Point | None:
    """A clearly lower point, if Newton's step leads to one. Variables whose `scale` is 0 stay as they are."""
    x, value, gradient = point
    radius, least = problem.precision ** (1 / 4), problem.precision ** (1 / 3)
    lengths = radius * to_host(scale).astype(float)
    basis, lower = np.diag(lengths)[lengths > 0], None
    error = noise * (1.0 if problem.differences else problem.precision)  # Of an entry of the Hessian.

    def moved(offset: Array) -> Array:
        return inside(problem, x + like(offset, x))

    def slopes(offset: Array) -> Array:
        """The change of value over each vector of the basis, to first order, at x + offset."""
        if problem.differences:
            rises = (problem.value(moved(offset + v)) - problem.value(moved(offset - v)) for v in basis)
            return np.fromiter(rises, float) / 2
        return basis @ to_host(problem.evaluate(moved(offset)).gradient if offset.any() else gradient)

    for _ in range(ROUNDS):
        here = slopes(0 * lengths)
        hessian = np.array([slopes(vector) - here for vector in basis])
        bends = np.maximum(np.abs(hessian.diagonal()), error)
        scaled = (hessian + hessian.T) / 2 / np.sqrt(np.outer(bends, bends))
        if not np.isfinite(scaled).all():
            break
        eigenvalues, axes = np.linalg.eigh(scaled)
        whitening = (axes / np.sqrt(np.outer(bends, np.maximum(np.abs(eigenvalues), least)))).T
        basis, here = whitening @ basis, whitening @ here
        lower = fall_along(problem, point, like(-here @ basis, x), here @ here, noise) or lower
        # The function may be far from quadratic over a vector that changes it by more than its value.
        if eigenvalues[0] > max(least, RESOLVED * error / bends.min()) and bends.max() < abs(value):
            break
        basis *= np.sqrt(radius * abs(value))
    return lower
