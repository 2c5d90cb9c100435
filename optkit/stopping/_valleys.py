"""A way down along a valley that is too narrow for short probes, as in a regression on an uncentred column.

The Hessian is measured by differences along a basis. Where it is singular to within their error, its
eigenvectors become the next basis, each stretched until the value responds. So every round sees further.
"""

import numpy as np

from optkit._objectives.box import inside
from optkit._objectives.differences import RESOLVED
from optkit._support.arrays import like, to_host
from optkit.protocols import Array, Iteration, Point, Problem, Verdict
from optkit.stopping._escapes import fall_along
from optkit.stopping._tolerances import EXACT_FIT

# A round costs a gradient for each direction that is still in doubt. More rounds resolve narrower valleys.
ROUNDS = 6
# With more variables than this, the first round must cost no more than the run so far.
FEW = 12


def valley(now: Iteration, scale: Array, change: Array, noise: float, tilt: Array = 0.0) -> Verdict | None:
    """Look for a restart if the `change` of the gradient at a probe shows that the units differ widely.

    Variables whose `scale` is 0 stay as they are. `tilt` is the slope of the penalty, on the host.
    """
    felt = to_host(change)[(to_host(change) > 0) & (to_host(scale) > 0)]
    uneven = felt.size and felt.min() < now.problem.precision ** (1 / 4) * felt.max()
    affordable = scale.shape[0] <= max(FEW, now.nit)
    if not (uneven and affordable and abs(now.point.value) > EXACT_FIT * abs(now.start_value)):
        return None
    lower = _way_down(now.problem, now.point, scale, noise, tilt)
    return lower and Verdict(restart=lower)


def _way_down(problem: Problem, point: Point, scale: Array, noise: float, tilt: Array) -> Point | None:
    x, value, gradient = point
    radius, least = problem.precision ** (1 / 4), problem.precision ** (1 / 3)
    lengths = radius * to_host(scale).astype(float)
    basis, lower = np.diag(lengths)[lengths > 0], None
    error = noise * (1.0 if problem.differences else problem.precision)  # Of an entry of the Hessian.

    def moved(offset: Array) -> Array:
        return inside(problem, problem.proximal_step(x + like(offset, x), 0.0))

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
        basis, here = whitening @ basis, whitening @ (here + (basis * tilt).sum(axis=1))
        lower = fall_along(problem, point, like(-here @ basis, x), here @ here, noise) or lower
        # Curvature varies by about √radius over a vector, or far more if that changes f by its whole value.
        blur = max(radius**0.5, RESOLVED * error / bends.min())
        doubtful = (eigenvalues <= blur) | (bends.max() >= abs(value))
        if not doubtful.any():
            break
        basis *= np.sqrt(radius * abs(value))
    return lower
