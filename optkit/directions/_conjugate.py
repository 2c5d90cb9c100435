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
    """What a β rule is told. `scaled` is M⁻¹·gradient: the gradient itself without a preconditioner."""

    gradient: Array
    scaled: Array
    last_gradient: Array
    last_scaled: Array
    last_direction: Array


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
    """Conjugate gradients with your own β. A β that is not finite restarts along the gradient.

    Parameters
    ----------
    beta_rule
        A function from a `Turn` to β.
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
    """β = ‖g‖² / ‖g_last‖². Under strong Wolfe steps with c2 < 1/2, every direction descends."""

    def beta(self, turn: Turn) -> float:
        return dot(turn.gradient, turn.scaled) / dot(turn.last_gradient, turn.last_scaled)


@dataclass(frozen=True)
class PolakRibierePlus(_NamedRule):
    """β = max(0, g·(g − g_last) / ‖g_last‖²), which restarts by itself after a poor step.

    Parameters
    ----------
    cycles
        Also restart after this many times n steps without one, which speeds up the approach to a singular
        minimum. By default, never.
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
    """β = g·y / p·y, with y = g − g_last and p the last direction. It is conjugate after any step."""

    def beta(self, turn: Turn) -> float:
        change = turn.gradient - turn.last_gradient
        return dot(turn.scaled, change) / dot(turn.last_direction, change)


@dataclass(frozen=True)
class DaiYuan(_NamedRule):
    """β = ‖g‖² / p·y, with y = g − g_last and p the last direction. It descends after any Wolfe step."""

    def beta(self, turn: Turn) -> float:
        return dot(turn.gradient, turn.scaled) / dot(turn.last_direction, turn.gradient - turn.last_gradient)


@dataclass(frozen=True)
class HagerZhang(_NamedRule):
    """β = (y − theta·p·‖y‖² / p·y)·g / p·y, with y = g − g_last and p the last direction.

    Whatever the step, the slope of the new direction is at most −(1 − 1/(4·theta))·‖g‖² (Hager and Zhang,
    2005). As in their 2013 paper, β is kept above 0.4·p·g_last / ‖p‖², which has no units.

    Parameters
    ----------
    theta
        Above 1/4. The 2005 paper has 2; 1 is the choice of the later one, and of Dai and Kou (2013).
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
        # pᵀMp is not at hand, so the floor takes M's scale from the last gradient.
        metric = dot(turn.last_gradient, turn.last_scaled) / dot(turn.last_scaled, turn.last_scaled)
        return max(beta, TRUNCATION * dot(last, turn.last_gradient) / (metric * dot(last, last)))
