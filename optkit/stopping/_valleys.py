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

# A round costs a gradient for each direction that is still in doubt. More rounds resolve narrower valleys.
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

    doubtful = np.ones(len(basis), bool)
    for _ in range(ROUNDS):
        here = slopes(0 * lengths)
        hessian = radius * abs(value) * np.eye(len(basis))  # What it is along the vectors that are resolved.
        hessian[doubtful] = [slopes(vector) - here for vector in basis[doubtful]]
        hessian[~doubtful] = hessian.T[~doubtful]
        bends = np.maximum(np.abs(hessian.diagonal()), error)
        scaled = (hessian + hessian.T) / 2 / np.sqrt(np.outer(bends, bends))
        if not np.isfinite(scaled).all():
            break
        eigenvalues, axes = np.linalg.eigh(scaled)
        whitening = (axes / np.sqrt(np.outer(bends, np.maximum(np.abs(eigenvalues), least)))).T
        basis, here = whitening @ basis, whitening @ here
        lower = fall_along(problem, point, like(-here @ basis, x), here @ here, noise) or lower
        # Curvature varies by about √radius over a vector, or far more if that changes f by its whole value.
        blur = max(radius**0.5, RESOLVED * error / bends.min())
        doubtful = (eigenvalues <= blur) | (bends.max() >= abs(value))
        if not doubtful.any():
            break
        basis *= np.sqrt(radius * abs(value))
    return lower
