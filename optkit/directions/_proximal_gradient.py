"""The proximal gradient direction for f + h, where h has a proximal step."""

from dataclasses import dataclass
from typing import ClassVar

from optkit._support.arrays import dot, norm
from optkit.linesearch import Backtracking
from optkit.protocols import Array, Direction, HasProx, HasTerms, Position


@dataclass(frozen=True)
class ProximalGradient:
    """The proximal gradient direction p = prox(x − t·g, t) − x, for any penalty with a proximal step.

    t is Barzilai and Borwein's step size, the inverse of the curvature along the last step, as in SpaRSA.
    """

    handles_prox: ClassVar[bool] = True
    suited_search: ClassVar = Backtracking()

    def direction(self, state: tuple[Array, Array, float] | None, position: Position) -> Direction:
        x, gradient, problem = position.x, position.gradient, position.problem
        if state is None:
            size = (norm(x) or 1.0) / (norm(gradient) or 1.0)
        else:
            move, change = x - state[0], gradient - state[1]
            if problem.offers(HasTerms):  # The two gradients may be those of different samples.
                change = problem.hessian_product(x, move)
            bend = dot(move, change)
            size = bend / dot(change, change) if bend > 0 else 2 * state[2]
        target = x - size * gradient
        target = problem.proximal_step(target, size) if problem.offers(HasProx) else target
        return Direction(target - x, (x, gradient, size), step=1.0)
