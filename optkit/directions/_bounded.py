"""The L-BFGS step within bounds.

Like L-BFGS-B (Byrd, Lu, Nocedal and Zhu, 1995), it guesses which variables end on a bound, minimizes the
quadratic model over the rest, and projects the answer (Morales and Nocedal, 2011). It makes the guess
differently. The first guess comes from a scaled gradient step, not from the generalized Cauchy point.
Variables that the minimizer pushes out of the box are then held on their bounds too, and the model is solved
again. All operations act on whole vectors. If no bound is in the way, the step is exactly that of L-BFGS.
"""

import numpy as np

from optkit._objectives.box import Box
from optkit._support.arrays import dot, like, namespace, to_host
from optkit.directions._pairs import Pairs
from optkit.directions._secants import Secants
from optkit.protocols import Array

# The most solves of the model in one step: more finds the active bounds in fewer evaluations.
MOST_SOLVES = 4


def bounded_step(model: Pairs | Secants, x: Array, gradient: Array, box: Box, scale: Array | float) -> Array:
    """Return a step that ends inside the box, and that descends unless x is stationary.

    The first guess at the step is −scale·gradient.
    """
    xp = namespace(x)
    below, above = box.lower - x, box.upper - x

    def clipped(step: Array) -> Array:
        return xp.minimum(xp.maximum(step, below), above)

    best = step = clipped(-scale * gradient)
    if not model.seen:
        return best
    held = ((step == below) & (gradient >= 0)) | ((step == above) & (gradient <= 0))
    for _ in range(MOST_SOLVES):
        try:
            if isinstance(model, Secants):
                wanted = _rescaled_minimizer(model, gradient, held, step)
            else:
                wanted = _minimizer(model, gradient, held, step)
        except np.linalg.LinAlgError:
            break
        step = clipped(wanted)
        if dot(gradient, step) < 0:
            best = step
        outside = step != wanted
        if not _any(outside):
            break
        held = held | outside
    return best


def _minimizer(pairs: Pairs, gradient: Array, held: Array, step: Array) -> Array:
    """The model's minimizer among the steps that agree with `step` on the `held` variables.

    It is −H·v, where v is the gradient on the free variables and is unknown on the held ones. With
    H = γ(I − WᵀNW), eliminating that part of v leaves a small system for z = NWv.
    """
    xp, rows, gamma = namespace(step), pairs.rows, pairs.gamma
    indices = xp.nonzero(held)[0]
    if indices.shape[0] == 0:
        return pairs.descent(gradient, pairs.project(gradient))
    columns = xp.take(rows, indices, axis=1)
    middle = pairs.middle()
    system = np.eye(rows.shape[0]) - middle @ to_host(columns @ columns.T)
    z = np.linalg.solve(system, middle @ pairs.project(xp.where(held, step / -gamma, gradient)))
    return xp.where(held, step, gamma * (like(z, step) @ rows - gradient))


def _rescaled_minimizer(model: Secants, gradient: Array, held: Array, step: Array) -> Array:
    """`_minimizer` for a `Secants` model, which has so few variables that H can be formed as a matrix."""
    xp = namespace(step)
    if not _any(held):
        return model.descent(gradient)
    inverse, weights = model.matrix(), xp.astype(held, step.dtype)
    free = gradient - weights * gradient
    # The rows and columns of the free variables are those of the identity.
    system = to_host(inverse * weights * weights[:, None]) + np.diag(1 - to_host(weights))
    pull = np.linalg.solve(system, to_host(weights * (step + inverse @ free)))
    return xp.where(held, step, inverse @ (like(pull, step) - free))


def _any(mask: Array) -> bool:
    return bool(mask.any() if type(mask) is np.ndarray else namespace(mask).any(mask))  # The method is quick.
