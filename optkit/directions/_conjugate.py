"""Nonlinear conjugate gradients: p ← −M⁻¹g + β·p. The variants differ only in β."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from optkit._support.arrays import dot
from optkit._support.checks import check_count
from optkit._support.contracts import check_call
from optkit.protocols import Array, Direction, Position

# How far below zero the β of Hager and Zhang may go: less restarts more often.
TRUNCATION = 0.4


class Turn(NamedTuple):
    """The input of a β rule."""

    gradient: Array  #: The gradient at the current iterate.
    scaled: Array  #: The preconditioned gradient M⁻¹·gradient, or with no preconditioner the gradient itself.
    last_gradient: Array  #: The gradient at the last iterate.
    last_scaled: Array  #: The preconditioned gradient there.
    last_direction: Array  #: The direction of the last step.


_Memory = tuple[Array, Array, Array, int]
"""The last gradient, scaled gradient and direction, and the number of directions since a restart."""


def _conjugate(beta_rule: Callable[[Turn], float], state: _Memory | None, position: Position) -> Direction:
    gradient = position.gradient
    scaled = position.precondition(gradient)
    beta = 0.0
    if state is not None:
        try:
            beta = float(beta_rule(Turn(gradient, scaled, *state[:3])))
        except ZeroDivisionError:
            beta = math.nan
        beta = beta if math.isfinite(beta) else 0.0
    if state is None or not beta:
        vector, age = -scaled, 1
    else:
        vector, age = beta * state[2], state[3] + 1
        vector -= scaled
    return Direction(vector, (gradient, scaled, vector, age), None, {"beta": beta})


@dataclass(frozen=True)
class ConjugateGradient:
    """Nonlinear conjugate gradients, p ← −M⁻¹g + β·p, with your own formula for β.

    `beta_rule` is a function from a `Turn` to β. If β is not finite, the method restarts with β = 0.
    """

    beta_rule: Callable[[Turn], float]

    def __post_init__(self) -> None:
        check_call("ConjugateGradient's beta_rule", self.beta_rule, ["turn"])

    def direction(self, state: _Memory | None, position: Position) -> Direction:
        return _conjugate(self.beta_rule, state, position)


class _NamedRule:
    def beta(self, turn: Turn) -> float:
        raise NotImplementedError

    def direction(self, state: _Memory | None, position: Position) -> Direction:
        return _conjugate(self.beta, state, position)


@dataclass(frozen=True)
class FletcherReeves(_NamedRule):
    """Conjugate gradients with β = ‖g‖² / ‖g_last‖².

    If the steps meet the strong Wolfe conditions with c2 < 1/2, every direction is a descent direction.
    """

    def beta(self, turn: Turn) -> float:
        return dot(turn.gradient, turn.scaled) / dot(turn.last_gradient, turn.last_scaled)


@dataclass(frozen=True)
class PolakRibierePlus(_NamedRule):
    """Conjugate gradients with β = max(0, g·(g − g_last) / ‖g_last‖²).

    After a step that makes little progress, β is near zero, so the method restarts by itself. If `cycles` is
    given, a restart is also forced after `cycles` × n steps without one, for n variables. This speeds up
    convergence to a minimum whose Hessian is singular.
    """

    cycles: int | None = None

    def __post_init__(self) -> None:
        check_count("cycles", self.cycles)

    def direction(self, state: _Memory | None, position: Position) -> Direction:
        stale = state and self.cycles and state[3] >= self.cycles * position.x.shape[0]
        return _conjugate(self.beta, None if stale else state, position)

    def beta(self, turn: Turn) -> float:
        change = turn.gradient - turn.last_gradient
        return max(0.0, dot(turn.scaled, change) / dot(turn.last_gradient, turn.last_scaled))


@dataclass(frozen=True)
class HestenesStiefel(_NamedRule):
    """Conjugate gradients with β = g·y / p·y, where y = g − g_last and p is the last direction.

    The new direction meets the conjugacy condition, that it is orthogonal to y, whatever the step size.
    """

    def beta(self, turn: Turn) -> float:
        change = turn.gradient - turn.last_gradient
        return dot(turn.scaled, change) / dot(turn.last_direction, change)


@dataclass(frozen=True)
class DaiYuan(_NamedRule):
    """Conjugate gradients with β = ‖g‖² / p·y, where y = g − g_last and p is the last direction.

    If the steps meet the Wolfe conditions, every direction is a descent direction.
    """

    def beta(self, turn: Turn) -> float:
        return dot(turn.gradient, turn.scaled) / dot(turn.last_direction, turn.gradient - turn.last_gradient)


@dataclass(frozen=True)
class HagerZhang(_NamedRule):
    """Conjugate gradients with β = (y − theta·p·‖y‖² / p·y)·g / p·y.

    Here y = g − g_last, and p is the last direction. Whatever the step size, the slope of the new direction
    is at most −(1 − 1/(4·theta))·‖g‖² (Hager and Zhang, 2005). As in their 2013 paper, β is kept above
    0.4·p·g_last / ‖p‖², a limit that does not depend on the scale of the objective.

    `theta` must be above 1/4. The 2005 paper uses 2. The 2013 paper uses 1, as do Dai and Kou (2013).
    """

    theta: float = 2.0

    def __post_init__(self) -> None:
        if not 0.25 < self.theta < math.inf:
            raise ValueError(f"theta must be a finite number above 1/4, not {self.theta!r}")

    def beta(self, turn: Turn) -> float:
        last, change = turn.last_direction, turn.gradient - turn.last_gradient
        curvature = dot(last, change)
        spread = dot(change, turn.scaled - turn.last_scaled) / curvature
        beta = (dot(turn.scaled, change) - self.theta * spread * dot(last, turn.gradient)) / curvature
        if beta >= 0:
            return beta
        # pᵀMp is not available, so the lower limit on β estimates the scale of M from the last gradient.
        metric = dot(turn.last_gradient, turn.last_scaled) / dot(turn.last_scaled, turn.last_scaled)
        return max(beta, TRUNCATION * dot(last, turn.last_gradient) / (metric * dot(last, last)))
