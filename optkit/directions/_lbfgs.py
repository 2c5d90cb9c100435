"""Limited-memory BFGS."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator

from optkit._objectives.box import Box
from optkit._support.arrays import identity, like, namespace, norm, to_host
from optkit._support.checks import check_count
from optkit.directions._bounded import bounded_step
from optkit.directions._pairs import Pairs
from optkit.linesearch._first_trial import BLIND_SHARE
from optkit.protocols import Array, Direction, Position

# Until it has met curvature, a bounded step grows by this factor: more reaches far bounds in fewer steps.
GROWTH = 4.0


class _State(NamedTuple):
    pairs: Pairs
    x: Array
    gradient: Array
    projection: Array | None


@dataclass(frozen=True)
class LBFGS:
    """p = −H·g, where H meets the secant equation H·y = s of the latest step (Liu and Nocedal, 1989).

    With bounds, p minimizes the same quadratic model over the variables that they leave free.

    Parameters
    ----------
    memory
        The number of pairs (s, y) kept; SciPy's `maxcor`.
    """

    memory: int = 10

    keeps_bounds: ClassVar = True

    def __post_init__(self) -> None:
        check_count("memory", self.memory)

    def direction(self, state: _State | None, position: Position) -> Direction:
        x, gradient = position.x, position.gradient
        if state is None:
            pairs, projection = Pairs.empty(int(self.memory), x), None
        else:
            s, y, before = x - state.x, gradient - state.gradient, state.projection
            if position.bounds is not None:
                # The gradient of a variable that stays on its bound says nothing of the others' curvature.
                parked = (s == 0) & ((x == position.bounds[0]) | (x == position.bounds[1]))
                y, before = namespace(x).where(parked, s, y), None
            pairs, projection = state.pairs.added(s, y, position.precondition(y), gradient, before)
        following = _State(pairs, x, gradient, projection)
        if position.bounds is None:
            vector = pairs.descent(position.precondition(gradient), projection)
            return Direction(vector, following, 1.0 if pairs.seen else None)
        box = Box(*position.bounds)
        scale = pairs.gamma if pairs.seen else _blind_scale(state, x, gradient, box)
        return Direction(bounded_step(pairs, x, gradient, box, scale), following, 1.0)

    def inverse_hessian(self, state: _State | None, precondition: Callable[[Array], Array], x: Array) -> Any:
        """H, as an operator."""
        return InverseHessian(state.pairs if state else Pairs.empty(1, x), precondition)


def _blind_scale(state: _State | None, x: Array, gradient: Array, box: Box) -> float:
    xp = namespace(x)
    size = norm(xp.where(box.holds(x, gradient), xp.zeros_like(x), gradient))
    length = GROWTH * norm(x - state.x) if state else BLIND_SHARE * norm(x)
    return (length or 1.0) / size if 1e-300 < size < math.inf else 1.0


def unsaved(vector: Array) -> Array:
    """Stands in a pickled result for a user's preconditioner, which may not survive pickling."""
    raise RuntimeError("a saved result does not keep its preconditioner; resume it to get that back")


class InverseHessian(LinearOperator):  # type: ignore[misc]
    """The `hess_inv` of an L-BFGS result: an operator on NumPy vectors."""

    def __init__(self, pairs: Pairs, precondition: Callable[[Array], Array]) -> None:
        super().__init__(np.float64, (pairs.rows.shape[1],) * 2)
        self._pairs = pairs
        self._precondition = precondition

    def __getstate__(self) -> dict[str, Any]:
        # A user's preconditioner may not survive pickling, and the result must.
        return {**vars(self), "_precondition": identity if self._precondition is identity else unsaved}

    def _matvec(self, vector: Array) -> Array:
        vector = like(np.ravel(vector), self._pairs.rows)
        return -to_host(self._pairs.descent(self._precondition(vector), self._pairs.project(vector)))

    def _adjoint(self) -> "InverseHessian":
        return self

    def todense(self) -> Array:
        """The n × n matrix."""
        return self @ np.eye(self.shape[0])
