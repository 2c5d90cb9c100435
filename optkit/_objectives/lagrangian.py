"""The augmented Lagrangian of Powell, Hestenes and Rockafellar, as the pieces see it.

With multipliers λ and penalties ρ it is f + λ·v + ρ·v² / 2, where v = c − clip(c + λ/ρ, lower, upper). Its
gradient is ∇f + Jᵀw with w = λ + ρv, so at its minimizer w holds the next multipliers.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from optkit._objectives.constraints import Constraints
from optkit._objectives.view import View
from optkit.protocols import Array, HasProx, HasSmoothing, HasTerms, Point


class Terms(NamedTuple):
    """What the constraints add at `x`."""

    x: Array
    value: float
    gradient: Array
    weights: Array
    violations: Array
    errors: Array
    """How far each constraint is from holding, and from being active if its weight is not zero."""


@dataclass
class Penalty:
    constraints: Constraints
    multipliers: Any
    penalties: Any
    _last: tuple[Any, Any, Terms] | None = None

    def at(self, x: Array) -> Terms:
        multipliers, penalties, limits = self.multipliers, self.penalties, self.constraints
        if (last := self._last) and last[0] is multipliers and last[1] is penalties and last[2].x is x:
            return last[2]
        shifted = (values := limits.values(x)) + multipliers / penalties
        nearest = np.clip(shifted, limits.lower, limits.upper)
        v, weights = values - nearest, penalties * (shifted - nearest)
        value = float((multipliers + penalties * v / 2) @ v)
        gradient = limits.pull(x, weights) if math.isfinite(value) else x * math.nan
        violations = np.abs(values - np.clip(values, limits.lower, limits.upper))
        terms = Terms(x, value, gradient, weights, violations, np.where(weights == 0, violations, np.abs(v)))
        self._last = multipliers, penalties, terms
        return terms


class Lagrangian(View):
    """A view plus the penalty. A subset has all of the penalty, so a finite sum stays one."""

    def __init__(self, view: View, added: Penalty) -> None:
        super().__init__(view.source, view.space, view.account, view.origin)
        self._plain = View(view.source, view.space, view.account._replace(whole=False))
        self.added, self.differences, self._last = added, None, Point(None, math.nan, None)
        self.accuracy.central = True  # The checks that make up for forward differences would see f alone.

    def offers(self, protocol: type) -> bool:
        """What else the objective offers, such as its curvature or its gap, is true of f alone."""
        return protocol in (HasTerms, HasProx, HasSmoothing) and super().offers(protocol)

    def plain(self, x: Array) -> Point:
        """f at x. The last point is kept, since new multipliers do not change it."""
        self._last = self._last if self._last.x is x else self._plain.evaluate(x)
        return self._last

    def without_penalty(self, point: Point) -> Point:
        """f at a point of the Lagrangian, with no new evaluation of it."""
        terms = self.added.at(point.x)
        difference = Point(point.x, point.value - terms.value, point.gradient - terms.gradient)
        return self._last if self._last.x is point.x else difference

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        (_, value, gradient), terms = self.plain(x), self.added.at(x)
        return value + terms.value, self._noted(x, value + terms.value, gradient + terms.gradient)

    def value(self, x: Array) -> float:
        return self.value_and_gradient(x)[0]

    def _derive(self, method: str, argument: Any, share: float) -> View:
        return Lagrangian(super()._derive(method, argument, share), self.added)
