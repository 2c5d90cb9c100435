"""The loop that every method shares: estimate the gradient, precondition, choose a direction, search."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from numpy.random import Generator

from optkit._objectives.rays import Fault, Trials, slope_along
from optkit._objectives.view import View
from optkit._run.answers import Pieces
from optkit._support.arrays import identity, max_abs, norm
from optkit.protocols import (
    Approach,
    Direction,
    Estimate,
    FirstTrial,
    Metric,
    Move,
    Point,
    Position,
    SearchResult,
    SearchStatus,
)

# A search's report that the function is unbounded is believed once x is this large. Before that, its first
# trial may just have been too short.
BOUNDLESS = 1e30

ACCEPTED = (SearchStatus.SUCCESS, SearchStatus.WITHIN_NOISE, SearchStatus.MAX_STEP)
EUCLIDEAN = Metric(identity)


class Plan(NamedTuple):
    """The pieces' answers for the next step, with their states inside."""

    estimate: Estimate
    metric: Metric = EUCLIDEAN
    basis: tuple[Any, Any] | None = None
    """The states of the preconditioner and the random generator from which `metric` can be rebuilt."""
    direction: Direction = Direction(None)
    slope: float = math.nan
    trial: FirstTrial = FirstTrial(1.0)
    fresh: bool = True
    """The direction rule was called with no state, so the direction does not depend on earlier steps."""
    inputs: tuple[Any, Any, float] | None = None
    """For a direction that holds functions: the generator's state, the rule's state and the last step."""

    def without_functions(self) -> "Plan":
        """The plan as it is saved. `Loop.revive` makes the functions again."""
        return self._replace(metric=None, direction=self.direction._replace(path=None, decrease=None))  # type: ignore[arg-type]


@dataclass(slots=True)
class Loop:
    pieces: Pieces
    retry: bool
    problem: View
    rng: Generator
    settings: dict[str, str]
    """The method's settings as they were when the run was opened, to be saved with it."""

    def begin(self, move: Move, steps: int, rule_state: Any = None, search_state: Any = None) -> Plan:
        """Plan a step from a point that no search led to."""
        return self._plan(self._estimate(None, move), None, rule_state, search_state, 0.0, steps)

    def jump(self, plan: Plan, point: Point, steps: int) -> Plan:
        """Go on from a point that the stopping rule chose, or from the same x with a better gradient."""
        return self.begin(Move(point.x, lambda: point), steps, plan.direction.state)

    def step(self, plan: Plan, steps: int) -> tuple[Plan, SearchResult, bool]:
        """Take a step. Return the next plan, the search's result, and whether the pieces are stuck."""
        found, move, fault = self._search(plan)
        if self.retry and fault is Fault.NOISE:
            found, move, fault = self._search(plan)
        forget = self.retry and fault is not None and fault is not Fault.GRADIENT
        if forget and found.step == 0 and not plan.fresh:
            plan = self._aim(plan.estimate, plan.metric, plan.basis, None, plan.trial.state, 0.0, steps)
            found, move, fault = self._search(plan)
            forget = move.failed

        estimate = self._estimate(plan.estimate.state, move)
        rule_state = None if forget or estimate.restart else plan.direction.state
        search_state = plan.trial.state if found.state is None else found.state
        following = self._plan(estimate, plan.metric.state, rule_state, search_state, found.step, steps + 1)
        if (retreat := following.trial.retreat) is not None:
            move = Move(retreat.x, partial(self.problem.evaluate, retreat.x))
            following = self.begin(move, steps + 1, search_state=following.trial.state)

        if found.status is SearchStatus.UNBOUNDED:
            blocked = max_abs(move.x) > BOUNDLESS
        else:
            blocked = fault is Fault.GRADIENT or (
                move.failed and found.step == 0 and not _is_shorter(following, plan)
            )
        return following, found, blocked and estimate.objective is plan.estimate.objective

    def revive(self, plan: Plan) -> Plan:
        """Ask the pieces again for the functions in a restored plan."""
        metric, generator = EUCLIDEAN, self.rng.bit_generator
        if plan.basis is not None:
            state, generator.state = plan.basis
            metric = self._precondition(state, plan.estimate)[0]
        if plan.inputs is None:
            return plan._replace(metric=metric)
        generator.state, state, last = plan.inputs
        return plan._replace(metric=metric, direction=self._direct(plan.estimate, metric, state, last))

    def _estimate(self, state: Any, move: Move) -> Estimate:
        self.problem.meter.probing = False
        estimate = self.pieces.estimate(state, self.problem, move, self.rng)
        self.problem.meter.probing = True
        return estimate

    def _plan(
        self,
        estimate: Estimate,
        metric_state: Any,
        rule_state: Any,
        search_state: Any,
        last: float,
        steps: int,
    ) -> Plan:
        if estimate.final:
            return Plan(estimate)
        metric, basis = self._precondition(metric_state, estimate)
        rule_state = None if metric.restart else rule_state
        if rule_state is not None and last == 0:
            # No step has been taken since the rule's state was made. Not every rule can cope with that.
            with suppress(ArithmeticError):
                plan = self._aim(estimate, metric, basis, rule_state, search_state, last, steps)
                if not math.isnan(plan.slope):
                    return plan
            rule_state = None
        return self._aim(estimate, metric, basis, rule_state, search_state, last, steps)

    def _precondition(self, state: Any, estimate: Estimate) -> tuple[Metric, tuple[Any, Any] | None]:
        if self.pieces.preconditioner is None or not math.isfinite(estimate.point.value):
            return EUCLIDEAN, None
        basis, told = (state, self.rng.bit_generator.state), Estimate(*estimate)
        told.problem, told.rng = self.problem, self.rng
        return self.pieces.metric(state, told), basis

    def _aim(
        self,
        estimate: Estimate,
        metric: Metric,
        basis: Any,
        state: Any,
        search_state: Any,
        last: float,
        steps: int,
    ) -> Plan:
        draws, direction = self.rng.bit_generator.state, self._direct(estimate, metric, state, last)
        slope, hint = (
            slope_along(self.problem, estimate.point, direction.vector),
            direction.step or metric.step,
        )
        approach = Approach(estimate, metric.solve, direction.vector, slope, hint, last, steps)
        trial = self.pieces.first_trial(search_state, approach)
        inputs = (draws, state, last) if direction.path or direction.decrease else None
        return Plan(estimate, metric, basis, direction, slope, trial, state is None, inputs)

    def _direct(self, estimate: Estimate, metric: Metric, state: Any, last: float) -> Direction:
        problem, point = self.problem, estimate.point
        problem.meter.probing = True
        gradient = point.gradient if estimate.gradient is None else estimate.gradient
        position = Position(point.x, gradient, metric.solve, problem, self.rng, problem.bounds)
        position.last_step, position.value = last, point.value
        return self.pieces.direction(state, position)

    def _search(self, plan: Plan) -> tuple[SearchResult, Move, Fault | None]:
        if plan.estimate.final:
            return SearchResult(1.0), Move(plan.estimate.point.x, lambda: plan.estimate.point), None
        self.problem.meter.probing = False
        trials = Trials(self.problem, plan.estimate, plan.direction, plan.slope)
        found = self.pieces.search(trials.ray(plan.trial))
        failed = found.status not in ACCEPTED
        return (
            found,
            Move(*trials.end(float(found.step)), failed, plan.metric),
            trials.fault() if failed else None,
        )


def _is_shorter(following: Plan, rejected: Plan) -> bool:
    """Whether the pieces answer a rejected step with a shorter one, as a trust region does."""
    if following.estimate.final or following.metric.solve is not rejected.metric.solve:
        return False
    lengths = [plan.trial.step * norm(plan.direction.vector) for plan in (following, rejected)]
    return lengths[0] < lengths[1] and not math.isclose(*lengths)
