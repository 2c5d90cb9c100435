"""A gradient estimator whose steps come from the objective's own ascent on its dual problem."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from numpy.random import Generator

from optkit.protocols import Array, DualRequest, Estimate, GradientEstimator, HasDual, Move, Point, Problem

# The most passes in a round, which is the ascent between two iterates. Each of those takes one more pass.
# It is also about the number of steps, each with a new Hessian, that the fallback estimator needs.
ROUND = 16
# The cost of a Hessian, in steps, is capped at this, since the fallback does without a more expensive one.
# With a kink the cap is `ROUND` times as high, as is the number of steps of smoothing without a Hessian.
DEAREST = 40.0
# The least gap that is reported, as a fraction of the value, since the lower bound has rounding errors.
RESOLUTION = 1e-12


class _Rounds(NamedTuple):
    multipliers: Any = None
    wanted: float = 0.0  #: The estimate of the relative gap at which the next round ends.
    floor: float = -math.inf
    lowest: Point | None = None
    record: tuple[tuple[float, float], ...] = ((0.0, 1.0),)
    """Pairs of the passes so far and the least relative gap so far, at the start and after each round."""


class _HandedOver(NamedTuple):
    state: Any


@dataclass(frozen=True)
class DualAscent:
    """A gradient estimator that finds each step by ascent on the dual, if the objective has `HasDual`.

    The objective runs the ascent itself, in *rounds* of up to 16 passes over the data. Each round gives a
    point and a lower bound on the optimum. The estimator moves x to that point and evaluates it. The run
    stops once the value is close enough to the bound. If the gap shrinks so slowly that steps with a factored
    Hessian would finish sooner, the fallback `estimator` takes over for the rest of the run. It is also used
    with bounds, and for objectives without `HasDual`.
    """

    estimator: GradientEstimator

    @property
    def needs(self) -> tuple[type, ...]:
        return tuple(getattr(self.estimator, "needs", ()))

    def estimate(self, state: Any, problem: Problem, move: Move, rng: Generator) -> Estimate:
        if isinstance(state, _HandedOver):
            return self._hand_over(state.state, problem, move, rng)
        if not (hasattr(problem, "offers") and problem.offers(HasDual)) or problem.bounds is not None:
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
    allowed = 0 if state.lowest is None else ROUND  # The first iterate is the start.
    request = DualRequest(x, state.multipliers, state.wanted, allowed, rng, problem.count)
    dual = problem.source.dual_ascent(request)
    if dual is None:
        return None
    point, floor = problem.evaluate(dual.x), max(state.floor, dual.floor)
    if not math.isfinite(point.value):
        return None
    target = problem.run_traits.gap_tol
    lowest = point if state.lowest is None or point.value < state.lowest.value else state.lowest
    # An earlier point, such as a warm start, may already meet the tolerance.
    if lowest.value - floor <= target * abs(floor):
        point = lowest
    gap = max(point.value - floor, RESOLUTION * abs(point.value))
    relative = gap / abs(point.value) if gap else 0.0
    # The next round's goal is this round's estimate, scaled by the factor by which the true gap must still
    # shrink. If the run continues although the default tolerance is met, the goal is 100 times smaller.
    wanted = dual.gap * (target / relative / 2 if relative > target else 0.01) if allowed else target
    passes, least = state.record[-1]
    record = (*state.record, (passes + dual.passes, min(least, relative)))
    following = _Rounds(dual.state, wanted, floor, lowest, record)
    return Estimate(problem, point, following, whole=point, gap=gap, final=True)


def _is_worthwhile(record: tuple[tuple[float, float], ...], problem: Problem) -> bool:
    """Whether ascent, at its rate in the later half of the rounds, would finish before the fallback."""
    (passes, gap), traits = record[-1], problem.run_traits
    cost = min(traits.curvature_cost, DEAREST * (ROUND if problem.kinked else 1))
    if gap <= 2 * RESOLUTION:
        return False
    if passes <= cost:
        return True
    earlier_passes, earlier_gap = record[(len(record) - 1) // 2]
    pace = math.log(earlier_gap / gap) / (passes - earlier_passes)
    return max(math.log(gap / traits.gap_tol), 1.0) < pace * ROUND * (1 + cost)
