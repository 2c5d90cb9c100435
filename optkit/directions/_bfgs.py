"""BFGS with a dense inverse Hessian.

BFGS corrects an H that is too large within a step or two, but one that is too small only slowly. So it
departs from the textbook in two ways: the first H follows the units of the variables, where the start shows
them, and H is scaled up before any update that finds it too small (Al-Baali, 1998).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from optkit._support.arrays import dot, duplicate, epsilon, identity, is_array, like, namespace, to_host
from optkit.directions._pairs import trusted
from optkit.protocols import Array, Direction, Position

# Sizes whose logarithms scatter less than this say little about units: more trusts the start less.
SAME_SIZE = 1.0


class _State(NamedTuple):
    inverse: Array | None
    x: Array
    gradient: Array


@dataclass(frozen=True)
class BFGS:
    """p = −H·g, where the n × n matrix H is updated to meet the secant equation H·y = s of each step.

    Parameters
    ----------
    initial
        The first H, symmetric and positive definite; SciPy's `hess_inv0`.
    """

    initial: Any = field(default=None, hash=False)

    def __post_init__(self) -> None:
        if self.initial is None:
            return
        matrix = to_host(self.initial) if is_array(self.initial) else np.asarray(self.initial, dtype=float)
        square = matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1] and np.isfinite(matrix).all()
        if not (square and _is_positive_definite(matrix)):
            raise ValueError("hess_inv0 must be a square matrix, symmetric and positive definite")

    def direction(self, state: _State | None, position: Position) -> Direction:
        x, gradient = position.x, position.gradient
        inverse = self._first(x) if state is None else _update(state, position)
        if inverse is None:
            return Direction(-_first_metric(position, x, gradient)(gradient), _State(None, x, gradient))
        return Direction(-(inverse @ gradient), _State(inverse, x, gradient), step=1.0)

    def _first(self, x: Array) -> Array | None:
        if self.initial is None:
            return None
        inverse = like(self.initial, x)
        if inverse.shape[0] != x.shape[0]:
            raise ValueError(
                f"hess_inv0 has shape {tuple(inverse.shape)}, but there are {x.shape[0]} variables"
            )
        return inverse

    def inverse_hessian(self, state: _State | None, precondition: Callable[[Array], Array], x: Array) -> Any:
        """H, as a matrix."""
        if state is None or state.inverse is None:
            return _matrix_of(precondition, x)
        return duplicate(state.inverse)


def _is_positive_definite(matrix: Array) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return bool(np.abs(matrix - matrix.T).max() <= 1e-5 * np.abs(matrix).max())


def _matrix_of(precondition: Callable[[Array], Array], x: Array) -> Array:
    xp = namespace(x)
    unit = xp.eye(x.shape[0], dtype=x.dtype, device=x.device)
    return (
        unit if precondition is identity else xp.stack([precondition(unit[i, :]) for i in range(x.shape[0])])
    )


def _first_metric(position: Position, x: Array, gradient: Array) -> Callable[[Array], Array]:
    """The preconditioner if there is one, and otherwise the squares of the variables' apparent units.

    A variable in small units is large and has a small partial derivative. So sizes are believed to the
    power, between 0 and 1, by which the partial derivatives fall as they rise.
    """
    if position.precondition is not identity:
        return position.precondition
    sizes, slopes = (np.log(np.abs(to_host(vector)), dtype=float) for vector in (x, gradient))
    known = np.isfinite(sizes) & np.isfinite(slopes)
    if known.sum() < 2:
        return identity
    sizes = np.where(known, sizes - sizes[known].mean(), 0.0)
    power = -(sizes[known] @ slopes[known]) / (sizes @ sizes + SAME_SIZE)
    if not power > 0:
        return identity
    limit = -math.log(epsilon(x))
    squares = like(np.exp(np.clip(2 * min(power, 1.0) * sizes, -limit, limit)), x)
    return lambda vector: squares * vector


def _update(state: _State, position: Position) -> Array | None:
    s, y, inverse = position.x - state.x, position.gradient - state.gradient, state.inverse
    sy = dot(s, y)
    if not trusted(sy, dot(s, s), dot(y, y), epsilon(s)):
        return inverse
    if inverse is None:
        inverse = _matrix_of(_first_metric(position, state.x, state.gradient), s)
        inverse = inverse * (sy / dot(y, inverse @ y))
    pulled = inverse @ y
    spread = dot(y, pulled)
    if 0 < spread < sy:
        inverse, pulled, spread = inverse * (sy / spread), pulled * (sy / spread), sy
    half = (0.5 * (1 + spread / sy) * s - pulled) / sy
    outer = s[:, None] * half
    return inverse + (outer + outer.T)
