"""The covariance of fitted parameters."""

import math
from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning

from optkit._objectives.function import Function
from optkit._objectives.normal_equations import spectrum
from optkit._objectives.space import Space
from optkit._objectives.squares import reciprocal
from optkit._objectives.view import View, traits_of
from optkit._support.arrays import epsilon, is_array, is_complex, like, namespace, to_host
from optkit._support.warning import warn
from optkit.protocols import Array, HasTerms, Linearization


def covariance(objective: Any, x: Any, *, bounds: Any = None, absolute_sigma: bool = False) -> Array:
    """The covariance of the parameters at a minimizer.

    Parameters
    ----------
    objective
        For `Residuals` the covariance is (JᵀJ)⁻¹ times the variance of the residuals. Any other objective or
        function is a negative log-likelihood, and gives the inverse of its Hessian. The mean in a
        `FiniteSum` or a `LinearObjective` is first multiplied by its number of terms.
    x, bounds
        The minimizer, and the bounds that were given to `minimize`.
    absolute_sigma
        Take the variance of the residuals to be 1, instead of estimating it.

    Returns
    -------
    array
        A matrix over the flattened x, in which a complex array has its real and then its imaginary parts. A
        parameter on a bound, or one that the data does not determine, gets infinite entries and a warning.
    """
    source = objective if hasattr(objective, "value_and_gradient") else Function(objective)
    problem = View.of(source, Space.of(x, bounds, traits_of(source)))
    x, xp, names = problem.start, namespace(problem.start), labels((), problem.start)
    lower, upper = problem.bounds or (-math.inf, math.inf)
    free = xp.astype((lower < x) & (x < upper), x.dtype)
    with np.errstate(all="ignore"):
        value = problem.value(x)
        if not math.isfinite(value) or problem.penalized:
            raise ValueError("a covariance needs an objective that is smooth and finite at x")
        problem.accuracy.central = True
        if problem.squares:
            return reported(of_fit(problem.linearized(x), free, None if absolute_sigma else value), names)
        terms = problem.n_terms if problem.offers(HasTerms) else 1
        hessian = _hessian(problem, value, xp.minimum(x - lower, upper - x) / 2, 1 / terms)
        return reported(inverted(terms * hessian, free, 10 * problem.precision**0.5), names)


@np.errstate(all="ignore")
def of_fit(model: Linearization, free: Array, cost: float | None) -> Array:
    """(JᵀJ)⁻¹ for the variables that are `free`, scaled by the residuals' variance if `cost` is given."""
    xp, error = namespace(free), model.precision
    units = free * reciprocal(model.lengths)
    if is_array(model.normal) and math.isfinite(float(xp.sum(model.lengths))):
        matrix = _inverse(*spectrum(model, units), units, min(1e4 * error**2, 0.1))
    else:
        normal = xp.stack([model.product(like(unit, free)) for unit in np.eye(free.shape[0])])
        matrix = inverted(normal, free, max(free.shape[0] * epsilon(free), 16 * error**2))
    if cost is not None:  # In a nearly exact fit, much of the cost may be the gap that is left.
        gradient = model.jacobian.T @ model.residuals
        gap = min(float(gradient @ xp.where(xp.isinf(matrix), 0.0, matrix) @ gradient), cost)
        matrix = scaled(matrix, 2 * cost - gap, model.residuals.shape[0], free)
    return matrix


def inverted(matrix: Array, free: Array, error: float) -> Array:
    """The inverse of each matrix, whose eigenvalues for a unit diagonal count as zero below `error`."""
    xp = namespace(matrix)
    matrix = xp.where(xp.isfinite(matrix), matrix, 0.0)
    units = free * reciprocal(xp.abs(xp.linalg.diagonal(matrix)) ** 0.5)
    values, vectors = xp.linalg.eigh(matrix * units[..., None] * units[..., None, :])
    return _inverse(xp.where(values > error, values, 0.0), vectors, units, error)


def scaled(matrix: Array, squares: Any, points: Any, free: Array) -> Array:
    """Each matrix times its residuals' variance, which is unknown if no degree of freedom is left."""
    xp = namespace(matrix)
    spare = points - xp.sum(free, axis=-1)[..., None, None]
    return xp.where((spare > 0) & xp.isfinite(matrix), matrix * squares / spare, math.inf)


def _inverse(values: Array, vectors: Array, units: Array, error: float) -> Array:
    xp = namespace(units)
    halves = vectors * units[..., None] * reciprocal(values)[..., None, :] ** 0.5
    # A variable is determined if the eigenvectors that are kept span it.
    lost = xp.sum(vectors**2 * xp.sign(values)[..., None, :], axis=-1) < 1 - max(error, 100 * epsilon(units))
    return xp.where(lost[..., None] | lost[..., None, :], math.inf, halves @ xp.matrix_transpose(halves))


def labels(names: Sequence[str], x: Array) -> list[str]:
    """A name for each real variable of the vector x, whose first entries have `names`."""
    own = [names[i] if i < len(names) else f"x[{i}]" for i in range(x.shape[-1])]
    return [f"{part} {name}" for part in ("Re", "Im") for name in own] if is_complex(x) else own


def reported(matrix: Array, names: Sequence[str]) -> Array:
    if named := ", ".join(compress(names, np.isinf(to_host(matrix).diagonal()))):
        message = f"Covariance of the parameters could not be estimated for {named}: each lies on a "
        warn(message + "bound, or the data does not determine it. Its error is infinite.", OptimizeWarning)
    return matrix


def _hessian(problem: View, value: float, room: Array, unit: float) -> Array:
    """Central differences of gradients, with steps that raise the value well above its rounding error."""
    x, xp = problem.start, namespace(room)
    wanted = problem.precision**0.5 * max(abs(value), unit)
    axes = zip(np.eye(x.shape[0]), to_host(x).tolist(), to_host(room).tolist(), strict=True)
    moves = [_move(problem, value, wanted, axis, at, limit) for axis, at, limit in axes]
    steps = xp.sum(xp.stack(moves), axis=0)

    def gradient(y: Array) -> Array:
        if not problem.differences:
            return problem.evaluate(y).gradient
        return like([problem.value(y + move) - problem.value(y - move) for move in moves], x) / (2 * steps)

    hessian = xp.stack([gradient(x + move) - gradient(x - move) for move in moves]) / (2 * steps[:, None])
    return (hessian + hessian.T) / 2


def _move(problem: View, value: float, wanted: float, axis: Array, at: float, limit: float) -> Array:
    """A move along `axis`, no longer than `limit`, over which the second difference is about `wanted`."""
    x = problem.start
    step, factor = 1e-4 * (abs(at) or 1.0), 1.0
    for _ in range(12):
        step = min(factor * step, limit)
        move = like(step * axis, x)
        rise = abs(problem.value(x + move) + problem.value(x - move) - 2 * value) if step else wanted
        factor = (wanted / max(rise, 1e-6 * wanted)) ** 0.5 if rise < math.inf else 0.01
        if 0.3 < factor < 3:
            break
    return move
