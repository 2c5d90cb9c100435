"""The augmented Lagrangian f + λ·v + ρ·v² / 2, where v = c − clip(c + λ/ρ, lower, upper).

Its gradient is ∇f + Jᵀw with the weights w = λ + ρv, so at its minimizer they are the next multipliers λ.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from optkit._objectives.constraints import Constraint
from optkit._objectives.view import View
from optkit.protocols import Array, HasCurvature, HasL1, HasProx, HasTerms, Point


class Terms(NamedTuple):
    added: Point
    weights: Array
    violations: Array
    errors: Array  # How far each constraint is from holding, and from being active if it has a weight.


class Penalty:
    """What all the constraints add to f. It is NaN until it is given multipliers λ and penalties ρ."""

    def __init__(self, given: Any, problem: View) -> None:
        listed = given if isinstance(given, list | tuple) else [given]
        self._all = [Constraint(each, f"constraints[{k}]", problem) for k, each in enumerate(listed)]
        self._ends = np.cumsum([len(each.names) for each in self._all])
        self.names = [name for each in self._all for name in each.names]
        self.limits = np.hstack([each.limits for each in self._all])
        self.set(math.nan, 1.0)

    def set(self, multipliers: Array, penalties: Array) -> None:
        self._stage, self._last = (multipliers, penalties), list[Terms]()

    def values(self, x: Array) -> Array:
        return np.concatenate([each.values(x) for each in self._all], dtype=float)

    def at(self, x: Array) -> Terms:
        if not (self._last and self._last[0].added.x is x):
            (multipliers, penalties), values = self._stage, self.values(x)
            nearest = np.clip(shifted := values + multipliers / penalties, *self.limits)
            v, w = values - nearest, penalties * (shifted - nearest)
            value, excess = (multipliers + penalties * v / 2) @ v, abs(values - np.clip(values, *self.limits))
            pairs = zip(self._all, np.split(w, self._ends), strict=False) if math.isfinite(value) else ()
            pull = sum((each.pull(x, own) for each, own in pairs if own.any()), 0 * x)
            self._last = [Terms(Point(x, float(value), pull), w, excess, np.where(w == 0, excess, abs(v)))]
        return self._last[0]


class Lagrangian(View):
    """A view plus the penalty. A subset has all of the penalty, so a finite sum stays one."""

    def __init__(self, view: View, terms: Penalty) -> None:
        super().__init__(view.source, view.space, view.account, view.origin)
        self._plain, self.terms = View(view.source, view.space, view.account._replace(whole=False)), terms
        # Differences are central, since the checks that make up for forward ones would see f alone.
        self.accuracy.central, self.differences, self._has_line = True, None, False
        self._value, self.squares, self._last = None, None, Point(None, math.nan, None)

    def offers(self, protocol: type) -> bool:
        """Whatever else the objective offers, such as its gap or its dual, is true of f alone."""
        return protocol in (HasTerms, HasProx, HasL1, HasCurvature) and super().offers(protocol)

    def curvature_model(self, request: Any) -> Any:
        return replace(super().curvature_model(request), safety=None, bound=None)  # It only preconditions.

    def plain(self, x: Array) -> Point:
        """f at x. The last point is kept, since new multipliers do not change it."""
        self._last = self._last if self._last.x is x else self._plain.evaluate(x)
        return self._last

    def without_penalty(self, point: Point) -> Point:
        x, value, gradient = self.terms.at(point.x).added
        return self._last if self._last.x is x else Point(x, point.value - value, point.gradient - gradient)

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        (_, value, gradient), added = self.plain(x), self.terms.at(x).added
        return value + added.value, self._noted(x, value + added.value, gradient + added.gradient)

    def _derive(self, method: str, argument: Any, share: float) -> View:
        return Lagrangian(super()._derive(method, argument, share), self.terms)
