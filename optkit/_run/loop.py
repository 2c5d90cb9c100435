"""The loop that every method shares: search along the planned direction, estimate, and plan the next step."""

import math
from dataclasses import dataclass
from functools import partial

from optkit._objectives.rays import Fault, Trials
from optkit._run.planner import Memory, Plan, Planner
from optkit._support.arrays import max_abs, norm
from optkit.protocols import Move, Point, SearchResult, SearchStatus

# A search's "unbounded" is believed once x is this large. Before that, its trials may just have been short.
BOUNDLESS = 1e30

ACCEPTED = (SearchStatus.SUCCESS, SearchStatus.WITHIN_NOISE, SearchStatus.MAX_STEP)


@dataclass(slots=True)
class Loop(Planner):
    retry: bool
    settings: dict[str, str]
    """The method's settings as they were when the run was opened, to be saved with it."""

    def begin(self, move: Move, memory: Memory) -> Plan:
        """Plan a step from a point that no search led to."""
        return self.plan(self.estimate(None, move), memory)

    def jump(self, plan: Plan, point: Point, steps: int) -> Plan:
        """Go on from a point that the stopping rule chose, or from the same x with a better gradient."""
        metric = plan.metric.state if point.x is plan.estimate.point.x else None
        return self.begin(Move(point.x, lambda: point), Memory(steps, plan.direction.state, metric=metric))

    def step(self, plan: Plan, steps: int) -> tuple[Plan, SearchResult, bool]:
        """Take a step. Return the next plan, the search's result, and whether the pieces are stuck."""
        found, move, fault = self._search(plan)
        if self.retry and fault is Fault.NOISE:
            found, move, fault = self._search(plan)
        forget = self.retry and move.failed and fault is not Fault.GRADIENT
        if forget and found.step == 0 and not plan.fresh:
            found, move, fault = self._search(plan := self.afresh(plan, steps))
            forget = move.failed

        estimate = self.estimate(plan.estimate.state, move)
        rule = None if forget or estimate.restart else plan.direction.state
        search = plan.trial.state if found.state is None else found.state
        following = self.plan(
            estimate, Memory(steps + 1, rule, search, plan.metric.state, found.step, plan.inputs is not None)
        )
        self.pieces.trusted = True
        if (retreat := following.trial.retreat) is not None:
            back = Move(retreat.x, partial(self.problem.evaluate, retreat.x))
            following = self.begin(back, Memory(steps + 1, search=following.trial.state))

        if not move.failed or estimate.objective is not plan.estimate.objective:
            return following, found, False
        if found.status is SearchStatus.UNBOUNDED:
            return following, found, max_abs(move.x) > BOUNDLESS
        return following, found, fault is Fault.GRADIENT or not (found.step or _is_shorter(following, plan))

    def _search(self, plan: Plan) -> tuple[SearchResult, Move, Fault | None]:
        if plan.estimate.final:
            return SearchResult(1.0), Move(plan.estimate.point.x, lambda: plan.estimate.point), None
        self.problem.meter.probing = False
        trials = Trials(self.problem, plan.estimate, plan.direction, plan.slope)
        found = self.pieces.search(trials.ray(plan.trial))
        fault = None if found.status in ACCEPTED else trials.fault()
        return found, Move(*trials.end(float(found.step)), fault is not None, plan.metric), fault


def _is_shorter(following: Plan, rejected: Plan) -> bool:
    """Whether the pieces answer a rejected step with a shorter one, as a trust region does."""
    if following.estimate.final or following.metric.solve is not rejected.metric.solve:
        return False
    lengths = [plan.trial.step * norm(plan.direction.vector) for plan in (following, rejected)]
    return lengths[0] < lengths[1] and not math.isclose(*lengths)
