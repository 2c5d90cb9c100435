"""The first half of a step: from an estimate of the gradient to a metric, a direction and a first trial."""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from numpy.random import Generator

from optkit._objectives.rays import slope_along
from optkit._objectives.view import View
from optkit._run.answers import Pieces
from optkit._support.arrays import identity
from optkit.protocols import Approach, Direction, Estimate, FirstTrial, Metric, Move, Position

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
        """The plan as it is saved. `Planner.revive` makes the functions again."""
        direction = self.direction._replace(path=None, decrease=None)
        return self._replace(metric=None, direction=direction)  # type: ignore[arg-type]


class Memory(NamedTuple):
    """What the pieces carry into the next plan: their states, and the size and number of the steps so far."""

    steps: int
    rule: Any = None
    search: Any = None
    metric: Any = None
    last_step: float = 0.0
    curved: bool = True  #: The last direction held functions, or there was none.


@dataclass(slots=True)
class Planner:
    pieces: Pieces
    problem: View
    rng: Generator

    def estimate(self, state: Any, move: Move) -> Estimate:
        self.problem.meter.probing = False
        return self.pieces.estimate(state, self.problem, move, self.rng)

    def plan(self, estimate: Estimate, memory: Memory) -> Plan:
        if estimate.final:
            return Plan(estimate)
        metric, basis = EUCLIDEAN, None
        if self.pieces.preconditioner is not None and math.isfinite(estimate.point.value):
            metric, basis = self._precondition(memory.metric, estimate)
        state = None if metric.restart else memory.rule
        if state is not None and memory.last_step == 0:
            # No step has been taken since the rule's state was made. Not every rule can cope with that.
            with suppress(ArithmeticError):
                if not math.isnan((plan := self._aim(estimate, metric, basis, state, memory)).slope):
                    return plan
            state = None
        return self._aim(estimate, metric, basis, state, memory)

    def afresh(self, plan: Plan, steps: int) -> Plan:
        """The plan for the same step, from a direction rule that has lost its state."""
        return self._aim(plan.estimate, plan.metric, plan.basis, None, Memory(steps, search=plan.trial.state))

    def revive(self, plan: Plan) -> Plan:
        """Ask the pieces again for the functions in a restored plan."""
        metric, generator = EUCLIDEAN, self.rng.bit_generator
        if plan.basis is not None:
            state, generator.state = plan.basis
            metric = self._precondition(state, plan.estimate)[0]
        if plan.inputs is None:
            return plan._replace(metric=metric)
        generator.state, state, last_step = plan.inputs
        return plan._replace(metric=metric, direction=self._direct(plan.estimate, metric, state, last_step))

    def _precondition(self, state: Any, estimate: Estimate) -> tuple[Metric, tuple[Any, Any]]:
        basis, told = (state, self.rng.bit_generator.state), Estimate(*estimate)
        told.problem, told.rng, self.problem.meter.probing = self.problem, self.rng, True
        return self.pieces.metric(state, told), basis

    def _aim(self, estimate: Estimate, metric: Metric, basis: Any, state: Any, memory: Memory) -> Plan:
        draws = self.rng.bit_generator.state if memory.curved else None  # Reading it takes time.
        direction = self._direct(estimate, metric, state, memory.last_step)
        vector, hint = direction.vector, direction.step or metric.step
        slope = slope_along(self.problem, estimate.point, vector)
        approach = Approach(estimate, metric.solve, vector, slope, hint, memory.last_step, memory.steps)
        trial = self.pieces.first_trial(memory.search, approach)
        inputs = None
        if direction.path or direction.decrease:
            inputs = (draws or self.rng.bit_generator.state, state, memory.last_step)
        return Plan(estimate, metric, basis, direction, slope, trial, state is None, inputs)

    def _direct(self, estimate: Estimate, metric: Metric, state: Any, last_step: float) -> Direction:
        problem, point = self.problem, estimate.point
        gradient = point.gradient if estimate.gradient is None else estimate.gradient
        position = Position(point.x, gradient, metric.solve, problem, self.rng, problem.bounds)
        position.last_step, position.value, problem.meter.probing = last_step, point.value, True
        return self.pieces.direction(state, position)
