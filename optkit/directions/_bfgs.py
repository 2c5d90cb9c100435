"""BFGS with all its pairs.

It departs from the textbook, which chooses its first matrix H₀ once, in choosing it again at every step: see
`Secants`. The very first H₀ follows the units of the variables, where the start shows them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from optkit._support.arrays import epsilon, identity, is_array, like, namespace, to_host
from optkit.directions._secants import Secants
from optkit.protocols import Array, Direction, Position

# Sizes whose logarithms scatter less than this say little about units: more trusts the start less.
SAME_SIZE = 1.0
# Pairs are compressed once there are this many more than variables: more spares factorizations, fewer memory.
SPARE_ROWS = 50


class _Memory(NamedTuple):
    model: Secants
    x: Array
    gradient: Array


@dataclass(frozen=True)
class BFGS:
    """p = −H·g, where H is updated to meet the secant equation H·y = s of each step, and forgets none.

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

    def direction(self, state: _Memory | None, position: Position) -> Direction:
        x, gradient = position.x, position.gradient
        first = self._first(position.precondition, x)
        if state is None:
            units = _squared_units(x, gradient) if first is identity else namespace(x).ones_like(x)
            model = Secants.empty(units)
        else:
            model = state.model.added(x - state.x, gradient - state.gradient, first)
        if self.initial is not None and model.gamma < 1:  # BFGS soon corrects an H that is too large.
            model = model._replace(gamma=1.0)
        if model.t.shape[0] > x.shape[0] + SPARE_ROWS:
            model = model.compressed()
        step = 1.0 if model.seen or self.initial is not None else None
        return Direction(model.descent(gradient, first), _Memory(model, x, gradient), step)

    def inverse_hessian(self, state: _Memory | None, precondition: Callable[[Array], Array], x: Array) -> Any:
        """H, as a matrix."""
        xp, size, first = namespace(x), x.shape[0], self._first(precondition, x)
        unit = xp.eye(size, dtype=x.dtype, device=x.device)
        model = state.model if state and state.model.seen else Secants.empty(xp.ones_like(x))
        turn = unit - model.t.T @ model.y
        scaled = (
            turn * model.diagonal if first is identity else xp.stack([first(turn[i, :]) for i in range(size)])
        )
        inverse = model.gamma * (scaled @ turn.T) + model.t.T @ model.t
        return (inverse + inverse.T) / 2

    def _first(self, precondition: Callable[[Array], Array], x: Array) -> Callable[[Array], Array]:
        """The product with H₀, but for its size."""
        if self.initial is None:
            return precondition
        inverse = like(self.initial, x)
        if inverse.shape[0] != x.shape[0]:
            raise ValueError(
                f"hess_inv0 has shape {tuple(inverse.shape)}, but there are {x.shape[0]} variables"
            )
        return lambda vector: inverse @ vector


def _is_positive_definite(matrix: Array) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return bool(np.abs(matrix - matrix.T).max() <= 1e-5 * np.abs(matrix).max())


def _squared_units(x: Array, gradient: Array) -> Array:
    """The squares of the variables' apparent units.

    A variable in small units is large and has a small partial derivative. So sizes are believed to the
    power, between 0 and 1, by which the partial derivatives fall as they rise.
    """
    sizes, slopes = (np.log(np.abs(to_host(vector)), dtype=float) for vector in (x, gradient))
    known = np.isfinite(sizes + slopes)
    if known.sum() < 2:
        return namespace(x).ones_like(x)
    sizes = np.where(known, sizes - sizes[known].mean(), 0.0)
    power = -(sizes[known] @ slopes[known]) / (sizes @ sizes + SAME_SIZE)
    limit = -math.log(epsilon(x))
    return like(np.exp(np.clip(2 * min(max(power, 0.0), 1.0) * sizes, -limit, limit)), x)
