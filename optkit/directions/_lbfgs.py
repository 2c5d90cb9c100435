"""Limited-memory BFGS."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from optkit._objectives.box import Box
from optkit._support.arrays import identity, like, namespace, norm, to_host
from optkit._support.checks import check_count
from optkit.directions._bounded import bounded_step
from optkit.directions._inverse import InverseHessian
from optkit.directions._pairs import Pairs
from optkit.directions._secants import Secants, squared_units
from optkit.linesearch import StrongWolfe
from optkit.linesearch._first_trial import BLIND_SHARE
from optkit.protocols import Array, Direction, Position

# With bounds, each step is this many times as long as the last until a curvature pair has been stored. A
# larger factor reaches distant bounds in fewer steps.
GROWTH = 4.0
# Up to this many variables, rescaling and the long memory save evaluations for little time in each step.
FEW = 64
LONG_MEMORY, SHORT_MEMORY = 30, 10
# The units that the starting point suggests are used only if they differ by more than this factor. Smaller
# differences are better learned from the steps.
GLARING = 1e4


class _Memory(NamedTuple):
    model: Pairs | Secants
    x: Array
    gradient: Array
    projection: Array | None = None
    steps: tuple[Array, ...] = ()
    changes: tuple[Array, ...] = ()
    """The y's for `hess_inv`, as `steps` holds the s's. They are kept if the model stores altered pairs."""


@dataclass(frozen=True)
class LBFGS:
    """The limited-memory BFGS direction p = −H·g (Liu and Nocedal, 1989).

    H approximates the inverse Hessian. It is built from the last few pairs (s, y), and meets the secant
    equation H·y = s of the latest. With bounds, p minimizes the same quadratic model over the free variables.

    Parameters
    ----------
    memory
        The number of pairs (s, y) kept, SciPy's `maxcor`. None keeps 30 for up to 64 variables, or else 10.
    rescale
        If true, and there are at most 64 variables, the initial matrix is a diagonal of their scales, which
        are learned from the steps. This saves evaluations when the variables differ in scale.
    """

    memory: int | None = 10
    rescale: bool = False

    keeps_bounds: ClassVar = True
    suited_search: ClassVar = StrongWolfe(c2=0.7)

    def __post_init__(self) -> None:
        check_count("memory", self.memory)

    def direction(self, state: _Memory | None, position: Position) -> Direction:
        x, gradient, precondition = position.x, position.gradient, position.precondition
        following = self._empty(position) if state is None else self._updated(state, position)
        model = following.model
        if position.bounds is not None:
            box = Box(*position.bounds)
            scale = model.diagonal if isinstance(model, Secants) else model.gamma
            if not model.seen:
                scale = scale * _blind_scale(state, x, scale * gradient, box)
            return Direction(bounded_step(model, x, gradient, box, scale), following, 1.0)
        if isinstance(model, Secants):
            vector = model.descent(gradient, precondition)
        else:
            vector = model.descent(precondition(gradient), following.projection)
        return Direction(vector, following, 1.0 if model.seen else None)

    def inverse_hessian(self, state: _Memory | None, precondition: Callable[[Array], Array], x: Array) -> Any:
        """Return H as an `InverseHessian`."""
        model, _, _, _, steps, changes = state or _Memory(Secants.empty(namespace(x).ones_like(x)), x, x)
        first: Any = model.gamma
        if isinstance(model, Secants):
            first = first * to_host(model.diagonal)
        elif not steps:
            steps, changes = _oldest_first(model)
        if precondition is not identity:
            first = lambda vector: model.gamma * to_host(precondition(like(vector, x)))  # noqa: E731
        return InverseHessian(x.shape[0], steps, changes, first)

    def _memory(self, x: Array) -> int:
        return int(self.memory or (LONG_MEMORY if x.shape[0] <= FEW else SHORT_MEMORY))

    def _empty(self, position: Position) -> _Memory:
        x = position.x
        if self.rescale and x.shape[0] <= FEW:
            xp, units = namespace(x), squared_units(x, position.gradient)
            glaring = position.precondition is identity and float(xp.max(units) / xp.min(units)) > GLARING**2
            return _Memory(Secants.empty(units if glaring else xp.ones_like(x)), x, position.gradient)
        return _Memory(Pairs.empty(self._memory(x), x), x, position.gradient)

    def _updated(self, state: _Memory, position: Position) -> _Memory:
        x, gradient, precondition = position.x, position.gradient, position.precondition
        model, last_x, last_gradient, projection, steps, changes = state
        s, y = x - last_x, gradient - last_gradient
        if position.bounds is not None:
            # The gradient of a variable that stays on its bound says nothing of the others' curvature.
            parked = (s == 0) & ((x == position.bounds[0]) | (x == position.bounds[1]))
            y, projection = namespace(x).where(parked, s, y), None
        if isinstance(model, Secants):
            model = model.added(s, y, precondition, self._memory(x))
        else:
            model, projection = model.added(s, y, precondition(y), gradient, projection)
            if precondition is identity:
                return _Memory(model, x, gradient, projection)
        if model.seen > state.model.seen:
            steps, changes = (*steps, s)[-self._memory(x) :], (*changes, y)[-self._memory(x) :]
        return _Memory(model, x, gradient, projection, steps, changes)


def _oldest_first(pairs: Pairs) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    """The s's and the y's in the ring buffer, oldest first, as views of its rows."""
    memory = pairs.rows.shape[0] // 2
    slots = [number % memory for number in range(max(pairs.seen - memory, 0), pairs.seen)]
    return tuple(pairs.rows[2 * k, :] for k in slots), tuple(pairs.rows[2 * k + 1, :] for k in slots)


def _blind_scale(state: _Memory | None, x: Array, gradient: Array, box: Box) -> float:
    xp = namespace(x)
    size = norm(xp.where(box.holds(x, gradient), xp.zeros_like(x), gradient))
    length = GROWTH * norm(x - state.x) if state else BLIND_SHARE * norm(x)
    return (length or 1.0) / size if 1e-300 < size < math.inf else 1.0
