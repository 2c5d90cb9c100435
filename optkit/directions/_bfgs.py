"""BFGS with full memory.

The textbook method chooses the initial matrix H₀ once. This one chooses it again at every step, as `Secants`
describes. At the first step, H₀ is scaled to the units of the variables, if the starting point suggests any.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np

from optkit._support.arrays import identity, is_array, like, namespace, to_host
from optkit.directions._secants import Secants, squared_units
from optkit.linesearch import StrongWolfe
from optkit.protocols import Array, Direction, Position

# The pairs are compressed once they outnumber the variables by this many. A larger number saves
# factorizations, and a smaller one saves memory.
SPARE_ROWS = 50


class _Memory(NamedTuple):
    model: Secants
    x: Array
    gradient: Array


@dataclass(frozen=True)
class BFGS:
    """The BFGS direction p = −H·g, where H approximates the inverse Hessian.

    After each step, H is updated to meet that step's secant equation H·y = s. Unlike `LBFGS`, it keeps the
    updates from all earlier steps. `initial`, which SciPy calls `hess_inv0`, is the first H. It must be
    symmetric and positive definite.
    """

    initial: Any = field(default=None, hash=False)

    suited_search: ClassVar = StrongWolfe(c2=0.7)

    def __post_init__(self) -> None:
        if self.initial is None:
            return
        matrix = to_host(self.initial) if is_array(self.initial) else np.asarray(self.initial, dtype=float)
        square = matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1] and np.isfinite(matrix).all()
        if not (square and _is_positive_definite(matrix)):
            raise ValueError(
                "The 'hess_inv0' matrix isn't positive definite. It must be square and symmetric."
            )

    def direction(self, state: _Memory | None, position: Position) -> Direction:
        x, gradient = position.x, position.gradient
        first = self._first(position.precondition, x)
        if state is None:
            units = squared_units(x, gradient) if first is identity else namespace(x).ones_like(x)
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
        """Return H as a dense matrix."""
        model = state.model if state and state.model.seen else Secants.empty(namespace(x).ones_like(x))
        inverse = model.matrix(self._first(precondition, x))
        return (inverse + inverse.T) / 2

    def _first(self, precondition: Callable[[Array], Array], x: Array) -> Callable[[Array], Array]:
        """Return the function that multiplies a vector by H₀, up to a scalar factor."""
        if self.initial is None:
            return precondition
        inverse = like(self.initial, x)
        if inverse.shape[0] != x.shape[0]:
            raise ValueError(f"hess_inv0 has shape {tuple(inverse.shape)}, but x has {x.shape[0]} variables")
        return lambda vector: inverse @ vector


def _is_positive_definite(matrix: Array) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return bool(np.abs(matrix - matrix.T).max() <= 1e-5 * np.abs(matrix).max())
