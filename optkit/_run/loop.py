"""The loop that every method shares: estimate, precondition, aim, search."""

import math
from functools import partial
from typing import Any, NamedTuple

from numpy.random import Generator

from optkit._abilities import Approach, FirstTrial, Paced, unsaved
from optkit._objectives.lines import BoundedLine, line_of, position_on
from optkit._run.roughness import Logbook
from optkit._run.view import View
from optkit._support.arrays import dot, identity
from optkit._support.contracts import check_answer, check_shape
from optkit.protocols import (
    Array,
    Direction,
    DirectionRule,
    Estimate,
    GradientEstimator,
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

# Rounding errors of a value, in units of its precision: more lets slopes overrule a real rise.
NOISE_ULPS = 16

ACCEPTED = (SearchStatus.SUCCESS, SearchStatus.WITHIN_NOISE, SearchStatus.MAX_STEP)
_EUCLIDEAN = Metric(identity)


class Stage(NamedTuple):
    """Everything that the next step needs. The pieces' states are inside their answers."""

    estimate: Estimate
    metric: Metric
    direction: Direction
    slope: float
    trial: FirstTrial
    fresh: bool
    """The direction owes nothing to earlier steps."""
    roughness: float = 0.0
    """The relative noise of values, where a search has met more than rounding explains."""


class Loop(NamedTuple):
    """The pieces of one run, with its problem and its random numbers."""

    estimator: GradientEstimator
    preconditioner: Preconditioner | None
    rule: DirectionRule
    pace: Paced
    line_search: LineSearch
    retry: bool
    problem: View
    rng: Generator

    def begin(self, x: Array, pace_state: Any = None, known: Point | None = None) -> Stage:
        move = Move(x, partial(self.problem.evaluate, x) if known is None else lambda: known)
        estimate = self._estimate(None, move)
        return self._aim(estimate, self._measure(None, estimate), None, pace_state, 0.0)

    def revive(self, stage: Stage) -> Stage:
        """Give a saved stage back the metric that it was saved without."""
        if stage.metric.solve is not unsaved:
            return stage
        return stage._replace(metric=self._measure(None, stage.estimate))

    def step(self, stage: Stage) -> tuple[Stage, SearchResult, bool]:
        """Take one step. Return the next stage, the search's result, and whether the run is stuck."""
        found, move, roughness = self._search(stage, stage.roughness)
        if move.failed and self.retry:
            if roughness > stage.roughness:
                found, move, roughness = self._search(stage, roughness)
            if move.failed and found.step == 0 and not stage.fresh:
                stage = self._aim(stage.estimate, stage.metric, None, stage.trial.state, 0.0)
                found, move, roughness = self._search(stage, roughness)

        estimate = self._estimate(stage.estimate.state, move)
        metric = self._measure(stage.metric.state, estimate)
        forget = estimate.restart or metric.restart or (move.failed and self.retry)
        rule_state = None if forget else stage.direction.state
        following = self._aim(estimate, metric, rule_state, stage.trial.state, found.step, roughness)
        if following.trial.retreat is not None:
            following = self.begin(following.trial.retreat.x, following.trial.state)

        hopeless = move.failed and (found.step == 0 or found.status is SearchStatus.UNBOUNDED)
        return following, found, hopeless and estimate.objective is stage.estimate.objective

    def _estimate(self, state: Any, move: Move) -> Estimate:
        estimate = self.estimator.estimate(state, self.problem, move, self.rng)
        check_answer(self.estimator, "estimate", estimate, Estimate)
        return estimate

    def _measure(self, state: Any, estimate: Estimate) -> Metric:
        if self.preconditioner is None or not math.isfinite(estimate.point.value):
            return _EUCLIDEAN
        metric = self.preconditioner.metric(state, estimate)
        check_answer(self.preconditioner, "metric", metric, Metric)
        return metric

    def _aim(
        self,
        estimate: Estimate,
        metric: Metric,
        state: Any,
        pace_state: Any,
        last: float,
        roughness: float = 0.0,
    ) -> Stage:
        point = estimate.point
        gradient = point.gradient if estimate.gradient is None else estimate.gradient
        position = Position(point.x, gradient, metric.solve, self.problem, self.rng, self.problem.meter.box)
        direction = self.rule.direction(state, position)
        check_answer(self.rule, "direction", direction, Direction)
        check_shape(self.rule, "the direction", direction.vector, gradient)
        slope = dot(point.gradient, direction.vector)
        approach = Approach(
            estimate, metric.solve, direction.vector, slope, direction.step or metric.step, last
        )
        trial = self.pace.first_trial(pace_state, approach)
        return Stage(estimate, metric, direction, slope, trial, state is None, roughness)

    def _search(self, stage: Stage, roughness: float) -> tuple[SearchResult, Move, float]:
        objective, start, vector = stage.estimate.objective, stage.estimate.point, stage.direction.vector
        meter = self.problem.meter
        bounded = meter.box and BoundedLine(objective, start, vector, meter.box)
        line = bounded or line_of(objective, start, vector)
        log = Logbook(line, start, vector, stage.slope)
        noise = max(NOISE_ULPS * meter.precision, roughness) * abs(start.value)
        longest = bounded.max_step if bounded else math.inf
        found = self.line_search.search(
            Ray(log.phi, start.value, stage.slope, stage.trial.step, longest, noise)
        )
        check_answer(self.line_search, "search", found, SearchResult)
        step, failed = float(found.step), found.status not in ACCEPTED
        move = Move(position_on(line, start, vector, step), partial(line.point, step), failed, stage.metric)
        return found, move, log.roughness(roughness, noise) if failed else roughness
