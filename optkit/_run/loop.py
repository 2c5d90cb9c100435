"""The loop that every method shares: estimate the gradient, precondition, choose a direction, search."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from numpy.random import Generator

from optkit._objectives.lines import BoundedLine, line_of, position_on, with_slope_raised
from optkit._objectives.view import View
from optkit._run.answers import check_answer
from optkit._run.roughness import Logbook
from optkit._run.scouted import ScoutedLine
from optkit._support.arrays import dot, identity, max_abs
from optkit._support.contracts import check_shape, offers
from optkit.protocols import (
    Approach,
    Array,
    Direction,
    DirectionRule,
    Estimate,
    FirstTrial,
    GradientEstimator,
    HasFirstTrial,
    HasInverseHessian,
    LineSearch,
    Metric,
    Move,
    Point,
    Position,
    Preconditioner,
    Ray,
    SearchResult,
    SearchStatus,
)

# The rounding error of a value, in units of its precision. With a larger number, a line search may take a
# real rise for noise and follow the slopes.
NOISE_ULPS = 16
# A search's report that the function is unbounded is believed once x is this large. Before that, its first
# trial may just have been too short.
BOUNDLESS = 1e30

ACCEPTED = (SearchStatus.SUCCESS, SearchStatus.WITHIN_NOISE, SearchStatus.MAX_STEP)
_EUCLIDEAN = Metric(identity)


class Plan(NamedTuple):
    """Everything that the next step needs. The pieces' states are inside their answers."""

    estimate: Estimate
    metric: Metric
    basis: tuple[Any, Any] | None
    """The states of the preconditioner and the random generator from which `metric` can be rebuilt."""
    direction: Direction
    slope: float
    trial: FirstTrial
    fresh: bool
    """The direction rule was called with no state, so the direction does not depend on earlier steps."""
    roughness: float = 0.0
    """The relative noise of values, where a search has met more than rounding explains."""


class Loop(NamedTuple):
    """The pieces of one run, with its problem and its random numbers."""

    estimator: GradientEstimator
    preconditioner: Preconditioner | None
    rule: DirectionRule
    pace: HasFirstTrial
    line_search: LineSearch
    retry: bool
    problem: View
    rng: Generator

    @property
    def kinds(self) -> list[str]:
        return [type(piece).__name__ for piece in (self.estimator, self.rule, self.preconditioner, self.pace)]

    @property
    def modules(self) -> set[str]:
        """Where the pieces and the objective are defined."""
        pieces = (self.estimator, self.rule, self.preconditioner, self.line_search, self.problem.source)
        return {type(piece).__module__ for piece in pieces if piece is not None}

    def begin(self, x: Array, steps: int, pace_state: Any = None, known: Point | None = None) -> Plan:
        move = Move(x, partial(self.problem.evaluate, x) if known is None else lambda: known)
        estimate = self._estimate(None, move)
        return self._aim(estimate, *self._measure(None, estimate), None, pace_state, 0.0, steps)

    def revive(self, stage: Plan) -> Plan:
        """Rebuild the metric of a restored plan. A metric holds a function, so it is not saved."""
        state, self.rng.bit_generator.state = stage.basis or (None, self.rng.bit_generator.state)
        return stage._replace(metric=self._measure(state, stage.estimate)[0])

    def step(self, stage: Plan, steps: int) -> tuple[Plan, SearchResult, bool]:
        """Take one more step. Return the next stage, the search's result, and whether the run is stuck."""
        found, move, roughness = self._search(stage, stage.roughness)
        # If a search fails under forward differences, the gradient is probably at fault. The search is not
        # retried, since the run first turns to a more accurate gradient.
        coarse = move.failed and self.problem.coarse
        if move.failed and self.retry and not coarse:
            if roughness > stage.roughness:
                found, move, roughness = self._search(stage, roughness)
            if move.failed and found.step == 0 and not stage.fresh:
                stage = self._aim(*stage[:3], None, stage.trial.state, 0.0, steps)
                found, move, roughness = self._search(stage, roughness)

        estimate = self._estimate(stage.estimate.state, move)
        metric, basis = self._measure(stage.metric.state, estimate)
        forget = estimate.restart or metric.restart or (move.failed and self.retry)
        rule_state, pace_state = None if forget else stage.direction.state, stage.trial.state
        if coarse:
            rule_state = self._lasting(stage)
        following = self._aim(
            estimate, metric, basis, rule_state, pace_state, found.step, steps + 1, roughness
        )
        if following.trial.retreat is not None:
            following = self.begin(following.trial.retreat.x, steps + 1, following.trial.state)

        endless = found.status is SearchStatus.UNBOUNDED
        hopeless = max_abs(move.x) > BOUNDLESS if endless else move.failed and (found.step == 0 or coarse)
        return following, found, hopeless and estimate.objective is stage.estimate.objective

    def jump(self, stage: Plan, point: Point, steps: int) -> Plan:
        """Go on from a point that no search found, or from the same x with a better gradient."""
        estimate = self._estimate(None, Move(point.x, lambda: point))
        return self._aim(estimate, *self._measure(None, estimate), self._lasting(stage), None, 0.0, steps)

    def _lasting(self, stage: Plan) -> Any:
        """The rule's state to keep after a failed step or a jump. Only a model of the Hessian is kept."""
        return stage.direction.state if offers(self.rule, HasInverseHessian) else None

    def _estimate(self, state: Any, move: Move) -> Estimate:
        estimate = self.estimator.estimate(state, self.problem, move, self.rng)
        check_answer(self.estimator, "estimate", estimate, Estimate)
        return estimate

    def _measure(self, state: Any, estimate: Estimate) -> tuple[Metric, tuple[Any, Any] | None]:
        if self.preconditioner is None or not math.isfinite(estimate.point.value):
            return _EUCLIDEAN, None
        basis = (state, self.rng.bit_generator.state)
        told = Estimate(*estimate)
        told.problem, told.rng = self.problem, self.rng
        metric = self.preconditioner.metric(state, told)
        check_answer(self.preconditioner, "metric", metric, Metric)
        return metric, basis

    def _aim(
        self,
        estimate: Estimate,
        metric: Metric,
        basis: tuple[Any, Any] | None,
        state: Any,
        pace_state: Any,
        last: float,
        steps: int,
        roughness: float = 0.0,
    ) -> Plan:
        point = estimate.point
        gradient = point.gradient if estimate.gradient is None else estimate.gradient
        position = Position(point.x, gradient, metric.solve, self.problem, self.rng, self.problem.space.box)
        position.last_step, position.value = last, point.value
        direction = self.rule.direction(state, position)
        check_answer(self.rule, "direction", direction, Direction)
        check_shape(self.rule, "the direction", direction.vector, gradient)
        slope = dot(point.gradient, direction.vector)
        if self.problem.penalized:
            slope += self.problem.penalty(point.x + direction.vector) - self.problem.penalty(point.x)
        approach = Approach(
            estimate, metric.solve, direction.vector, slope, direction.step or metric.step, last, steps
        )
        trial = self.pace.first_trial(pace_state, approach)
        check_answer(self.pace, "first_trial", trial, FirstTrial)
        return Plan(estimate, metric, basis, direction, slope, trial, state is None, roughness)

    def _search(self, stage: Plan, roughness: float) -> tuple[SearchResult, Move, float]:
        objective, start, vector = stage.estimate.objective, stage.estimate.point, stage.direction.vector
        box = self.problem.space.box
        bounded = box and BoundedLine(objective, start, vector, box)
        line = bounded or line_of(objective, start, vector)
        scouted = self.problem.differenced and objective is self.problem and not self.problem.penalized
        cheap = ScoutedLine(self.problem, line, start, vector) if scouted else None
        trials: Callable[[float], tuple[float, float]] = cheap or line
        longest = bounded.max_step if bounded else math.inf
        if self.problem.penalized:
            trials, longest = (
                with_slope_raised(line, stage.slope - dot(start.gradient, vector)),
                min(longest, 1.0),
            )
        log = Logbook(trials, start, vector, stage.slope)
        noise = max(NOISE_ULPS * self.problem.meter.precision, roughness) * abs(start.value)
        if cheap:
            noise = max(noise, cheap.blur(stage.slope))
        ray = Ray(log.phi, start.value, stage.slope, stage.trial.step, longest, noise)
        ray.state, ray.value_at = stage.trial.state, cheap.value if cheap else None
        found = self.line_search.search(ray)
        check_answer(self.line_search, "search", found, SearchResult)
        step, failed = float(found.step), found.status not in ACCEPTED
        reached = partial((cheap or line).point, step)
        move = Move(position_on(line, start, vector, step), reached, failed, stage.metric)
        return found, move, log.roughness(roughness, noise) if failed else roughness
