"""The augmented Lagrangian f + λ·v + ρ·v² / 2, where v = c − clip(c + λ/ρ, lower, upper).

Its gradient is ∇f + Jᵀw with the weights w = λ + ρv, so at its minimizer they are the next multipliers λ.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from optkit._objectives.accuracy import NOISE_ULPS, irregular
from optkit._objectives.box import inside
from optkit._objectives.constraints import Constraint
from optkit._objectives.view import View
from optkit._support.arrays import like, namespace
from optkit.protocols import Array, HasCurvature, HasL1, HasProx, HasTerms, Point

# The default ctol is this share of a constraint's slope, but at most MOST_CTOL. Less takes more stages.
TIGHT, MOST_CTOL = 1e-9, 1e-7
# The values that measure slopes, for each doubling of the constraints: with fewer, some penalty is too steep.
PROBES = 4
# The penalty is infinite this many scales from a limit, so that no search follows f to infinity out there.
WALL = 1e15


class Stage(NamedTuple):
    multipliers: Array = math.nan
    penalties: Array = 1.0
    scales: Array = 1.0  # The unit of each constraint, in which no violation exceeds 1 at x.
    tolerances: Array = 0.0
    x: Array = None
    error: float = math.inf
    stalls: int = 0
    easings: int = 0


class Terms(NamedTuple):
    added: Point
    weights: Array
    violations: Array
    errors: Array  # How far each constraint is from holding, and from being active if it has a weight.
    distances: Array  # To the nearer limit, from either side.


class Penalty:
    """What all the constraints add to f. It is NaN until a stage gives it multipliers λ and penalties ρ."""

    def __init__(self, given: Any, problem: View, ctol: float | None, saved: Any) -> None:
        if problem.kinked:
            raise ValueError('constraints need a smooth loss: use "squared_hinge" or losses.Hinge(0.01)')
        listed = given if isinstance(given, list | tuple) else [given]
        self._all = [Constraint(each, f"constraints[{k}]", problem) for k, each in enumerate(listed)]
        self._problem, self._ctol = problem, ctol
        self._ends = np.cumsum([len(each.names) for each in self._all])
        self.names = [name for each in self._all for name in each.names]
        self.limits = np.hstack([each.limits for each in self._all])
        self.stage = Stage(**saved) if saved and np.size(saved["scales"]) == len(self.names) else Stage()
        self._last: Terms | None = None

    def values(self, x: Array) -> Array:
        return np.concatenate([each.values(x) for each in self._all], dtype=float)

    def sizes(self, x: Array) -> Array:
        return namespace(x).maximum(abs(x), like(self._problem.space.typical, x))

    def measure(self, x: Array) -> tuple[Array, Array]:
        """Each constraint's scale and tolerance, from its distance to a limit and some values near x."""
        problem, here = self._problem, self.values(x)
        # A variable that began at 0 may be in any units, so tolerances go by the least size that it can have.
        slopes, least = (self._slopes(x, here, sizes) for sizes in (self.sizes(x), problem.sizes(x)))
        rounding = NOISE_ULPS * problem.precision * np.maximum(least, abs(here))
        usual = np.maximum(np.minimum(TIGHT * least, MOST_CTOL), rounding)
        away = np.nan_to_num(abs(here - self.limits).min(axis=0), posinf=0.0)
        return np.maximum(slopes, away), usual if self._ctol is None else 0 * slopes + self._ctol

    def _slopes(self, x: Array, here: Array, sizes: Array) -> Array:
        rng, radius = np.random.default_rng(0), self._problem.precision ** (1 / 4)
        moves = (irregular(rng, radius * sizes) for _ in range(PROBES * len(here).bit_length()))
        near = [self.values(inside(self._problem, x + move)) for move in moves]
        return np.sqrt(np.mean(np.nan_to_num((near - here) ** 2, posinf=0.0), axis=0)) / radius

    def at(self, x: Array, new: Stage | None = None) -> Terms:
        """A `new` stage begins only once x is evaluated, so that an interrupt leaves the old one whole."""
        if self._last and self._last.added.x is x and not new:
            return self._last
        values, (multipliers, penalties, scales, *_) = self.values(x), new or self.stage
        shifted = values + multipliers / penalties
        nearest = np.clip(shifted, *self.limits)
        v = values - nearest
        w = penalties * (shifted - nearest)
        violations = abs(values - np.clip(values, *self.limits))
        value = math.inf if np.any(violations > WALL * scales) else (multipliers + penalties * v / 2) @ v
        pairs = zip(self._all, np.split(w, self._ends), strict=False) if math.isfinite(value) else ()
        pull = sum((each.pull(x, own) for each, own in pairs if own.any()), 0 * x)
        distances = np.fmin(*abs(values - self.limits))
        errors, self.stage = np.where(w == 0, violations, abs(v)), new or self.stage
        self._last = Terms(Point(x, float(value), pull), w, violations, errors, distances)
        return self._last


class Lagrangian(View):
    """A view plus the penalty. A subset has all of the penalty, so a finite sum stays one."""

    def __init__(self, view: View, terms: Penalty) -> None:
        super().__init__(view.source, view.space, view.account, view.origin)
        self._plain = View(view.source, view.space, view.account._replace(whole=False))
        self.terms = terms
        # Differences are central, since the checks that make up for forward ones would see f alone.
        self.accuracy.central, self.differences = True, None
        self._value, self.squares, self._has_line = None, None, False  # These would leave out the penalty.
        self._last = Point(None, math.nan, None)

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
        _, value, gradient = self.plain(x)
        added = self.terms.at(x).added
        return value + added.value, self._noted(x, value + added.value, gradient + added.gradient)

    queued = value_and_gradient  # The penalty is computed on the host, so there is no wait to spare.

    def _derive(self, method: str, argument: Any, share: float) -> View:
        return Lagrangian(super()._derive(method, argument, share), self.terms)
