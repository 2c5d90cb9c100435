"""Steps proposed by an objective's own ascent on its dual."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from numpy.random import Generator

from optkit._support.arrays import dot, identity
from optkit.protocols import (
    Array,
    Curvature,
    CurvatureRequest,
    DualRequest,
    Estimate,
    GradientEstimator,
    HasDual,
    Move,
    Point,
    Problem,
)

# The most passes between two checkpoints, each of which takes one more. It is also about the number of
# steps, each with a new Hessian, that the fallback needs.
ROUND = 16
# The cost of a Hessian, in steps, counts as no more than this, since the fallback then does without. A kink
# multiplies it by `ROUND`: smoothing without a Hessian takes that many more steps.
DEAREST = 40.0
# A lower bound is not trusted to a smaller share of the value than this.
RESOLUTION = 1e-12


class _Rounds(NamedTuple):
    multipliers: Any = None
    wanted: float = 0.0
    """The estimate of the relative gap at which the next round ends."""
    floor: float = -math.inf
    lowest: Point | None = None
    record: tuple[tuple[float, float], ...] = ((0.0, 1.0),)
    """The passes made and the least relative gap, at the start and after each round."""


class _HandedOver(NamedTuple):
    state: Any


@dataclass(frozen=True)
class DualAscent:
    """Lets an objective with `HasDual` find each step by ascent on its dual, where the objective offers to.

    A round of ascent ends in a point and a lower bound on the optimum. The step leads to that point, the
    objective is evaluated there, and the run stops once the value is close to the bound. If the gap closes
    so slowly that steps with a factored Hessian would finish sooner, `estimator` takes over for good.

    Parameters
    ----------
    estimator
        The estimator for all other objectives, and the fallback.
    """

    estimator: GradientEstimator

    @property
    def needs(self) -> tuple[type, ...]:
        return tuple(getattr(self.estimator, "needs", ()))

    def estimate(self, state: Any, problem: Problem, move: Move, rng: Generator) -> Estimate:
        if isinstance(state, _HandedOver):
            return self._hand_over(state.state, problem, move, rng)
        if not (hasattr(problem, "offers") and problem.offers(HasDual)):
            return self._hand_over(None, problem, move, rng)
        state = state or _Rounds(wanted=problem.run_traits.gap_tol)
        if _is_worthwhile(state.record, problem) and (estimate := _round(state, problem, move.x, rng)):
            return estimate
        if state.lowest is None:
            return self._hand_over(None, problem, move, rng)
        move = Move(state.lowest.x, partial(problem.evaluate, state.lowest.x))
        return self._hand_over(None, problem, move, rng)._replace(restart=True)

    def _hand_over(self, state: Any, problem: Problem, move: Move, rng: Generator) -> Estimate:
        estimate = self.estimator.estimate(state, problem, move, rng)
        return estimate._replace(state=_HandedOver(estimate.state))


def _round(state: _Rounds, problem: Problem, x: Array, rng: Generator) -> Estimate | None:
    allowed = 0 if state.lowest is None else ROUND  # The first checkpoint is at the start.
    request = DualRequest(x, state.multipliers, state.wanted, allowed, rng, problem.count)
    dual = problem.source.dual_ascent(request)
    if dual is None:
        return None
    point, floor = problem.evaluate(dual.x), max(state.floor, dual.floor)
    if not math.isfinite(point.value):
        return None
    target = problem.run_traits.gap_tol
    lowest = point if state.lowest is None or point.value < state.lowest.value else state.lowest
    if lowest.value - floor <= target * abs(floor):  # An earlier point, such as a warm start, may do.
        point = lowest
    gap = max(point.value - floor, RESOLUTION * abs(point.value))
    relative = gap / abs(point.value) if gap else 0.0
    # The true gap calibrates the estimate. A run that goes on past the default wants two more digits.
    wanted = dual.gap * (target / relative / 2 if relative > target else 0.01) if allowed else target
    passes, least = state.record[-1]
    record = (*state.record, (passes + dual.passes, min(least, relative)))
    bowl = _Bowl(dual.x)
    following = _Rounds(dual.state, wanted, floor, lowest, record)
    return Estimate(bowl, Point(x, *bowl.value_and_gradient(x)), following, point, restart=True, gap=gap)


def _is_worthwhile(record: tuple[tuple[float, float], ...], problem: Problem) -> bool:
    """Whether the pace of the later half of the rounds reaches the goal sooner than the fallback would."""
    (passes, gap), traits = record[-1], problem.run_traits
    cost = min(traits.curvature_cost, DEAREST * (ROUND if problem.kinked else 1))
    if gap <= 2 * RESOLUTION:
        return False
    if passes <= cost:
        return True
    earlier_passes, earlier_gap = record[(len(record) - 1) // 2]
    pace = math.log(earlier_gap / gap) / (passes - earlier_passes)
    return max(math.log(gap / traits.gap_tol), 1.0) < pace * ROUND * (1 + cost)


@dataclass(frozen=True, eq=False)
class _Bowl:
    """The function that a step is taken on: a round quadratic whose bottom is the point proposed."""

    bottom: Array

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        offset = x - self.bottom
        return dot(offset, offset) / 2, offset

    def curvature_model(self, request: CurvatureRequest) -> Curvature:
        return Curvature(identity, passes=0)
