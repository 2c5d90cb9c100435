"""A run under constraints: the method of multipliers (Birgin and Martínez, 2014) around any optimizer.

The pieces minimize the augmented Lagrangian in stages, each a restart with new multipliers and penalties. The
run ends when the stopping rule does so where every constraint holds, and is active if it has a multiplier.
"""

import math
from typing import Any, cast

import numpy as np

from optkit._objectives.accuracy import irregular
from optkit._objectives.box import inside
from optkit._objectives.lagrangian import Lagrangian, Penalty, Stage, Terms
from optkit._run.planner import Plan
from optkit._run.run import Run, Step
from optkit._support.arrays import like, max_abs, namespace, norm
from optkit.protocols import Array, Criteria, Ending, Point, Verdict
from optkit.stopping._outcomes import Outcome

# The first penalty, in the units of f and c, and its growth: more makes the stages fewer and harder. It grows
# unless a stage cuts the error to the share PROGRESS. After MOST_STALLS stages above STALL, the run gives up.
FIRST, GROWTH, PROGRESS, STALL, MOST_STALLS = 30.0, 10.0, 0.25, 0.9, 8
# A stage ends once its gradient is this share of the change that new multipliers would make to it. With no
# progress it is stricter, since a needless growth of the penalty slows all later steps.
LOOSE, STRICT = 0.1, 0.01
# A penalty far steeper than f slows the steps and makes any point look like a minimizer, so it is eased.
EASING, EASINGS = 1e-3, 3
# The constraints are measured again once x has moved by this share: less takes more of their values.
MOVED = 0.01

INFEASIBLE = Ending("infeasible", "The constraints are infeasible near x. The worst is {}, off by {:.3g}.", 2)
VIOLATED = Ending("stalled", "No progress: {} is off by {:.3g}. If it can be met, check jac and ctol.", 2)


class ConstrainedRun(Run):
    _problem: Lagrangian

    def __init__(self, opening: Any, constraints: Any, ctol: float | None, saved: Any) -> None:
        stage = saved and saved.get("stage")
        run = opening(lambda view: Lagrangian(view, Penalty(constraints, view, ctol, stage)))
        super().__init__(run._loop, run._progress, run._options, run._file)
        self._terms = self._problem.terms

    def _begin(self) -> bool:
        x = self._problem.proximal_step(self._progress.opening, 0.0)
        suited, (scales, tolerances) = self._suited(x, 0.0), self._terms.measure(x)
        scales[scales == 0] = 1.0
        self._terms.at(x, Stage(0 * scales, suited / scales**2, scales, tolerances, x))
        return super()._begin()

    def _suited(self, x: Array, aside: float = MOVED) -> float:
        """The ρ·scale² that suits a typical variable's slope, taken `aside` from an x where f may be flat."""
        problem, sizes = self._problem, self._terms.sizes(x)
        near = inside(problem, x + irregular(np.random.default_rng(0), aside * sizes))
        _, value, gradient = problem.plain(problem.proximal_step(near, 0.0) if aside else x)
        return FIRST * (norm(gradient * sizes) / math.sqrt(x.shape[0]) or abs(value) or 1.0)

    def _ask_rule(self, criteria: Any = None) -> None:
        stage, point = self._terms.stage, cast(Point, self._progress.latest)
        terms, slope, sizes = self._terms.at(point.x), self._slope(point), self._terms.sizes(point.x)
        if np.any(terms.violations > GROWTH * stage.scales):  # The penalty is too weak to hold f back.
            again = stage._replace(penalties=GROWTH * stage.penalties, stalls=stage.stalls + 1)
            return self._go_on(again, Outcome.UNBOUNDED, forget=True)
        felt = (terms.weights != 0) | (terms.distances < MOVED * stage.scales)
        gentler = EASING * np.max(felt * stage.penalties * stage.scales**2)
        pull = norm((point.gradient - terms.added.gradient) * sizes)
        if gentler > FIRST * pull and not (stage.easings or stage.stalls):
            return self._ease(point.x, 0 * terms.weights, self._suited(point.x))
        error, change = norm(terms.errors / stage.scales), (terms.weights - stage.multipliers) * stage.scales
        moved = max_abs((point.x - like(stage.x, point.x)) / sizes)
        # The rule's checks serve a stage that may be the last. In any other, it only tells of being stuck.
        last = all(terms.errors <= stage.tolerances) or (stage.stalls and error > STALL * stage.error)
        last = last or (stage.easings and stage.error == math.inf)
        share = LOOSE if error <= PROGRESS * stage.error else STRICT
        if last or not (moved and slope <= share * norm(change)):
            super()._ask_rule(criteria if last else Criteria(gtol=-math.inf))
            if not (self._ending and math.isfinite(point.value + slope)):
                return None
        scales, tolerances = self._terms.measure(point.x) if self._ending or moved > MOVED else stage[2:4]
        if not (self._ending and all(terms.errors <= np.minimum(tolerances, stage.tolerances))):
            return self._follow(point, terms, np.maximum(scales, stage.scales / GROWTH), tolerances)
        if not gentler or self._ending is Outcome.GRADIENT or stage.easings == EASINGS:
            return None
        suited, force = self._suited(point.x), norm(terms.weights * stage.scales)
        sure = gentler <= suited and slope <= self._problem.precision ** (1 / 3) * max(force, suited / FIRST)
        return None if sure else self._ease(point.x, terms.weights, suited)

    def _follow(self, point: Point, terms: Terms, scales: Array, tolerances: Array) -> None:
        """Begin the stage that follows one at whose end the constraints are not met."""
        stage, ending, added = self._terms.stage, self._ending, terms.added
        shares = terms.violations * (terms.violations > tolerances) / stage.scales
        k, error = int(np.argmax(shares)), norm(terms.errors / stage.scales)
        solved = not ending or ending.status == 0 or ending is Outcome.TOO_TIGHT
        failure = INFEASIBLE if solved and shares[k] > self._problem.precision**0.5 else VIOLATED
        # Until the penalty outweighs f, and no move lowers it, a violation may only mean that it is too weak.
        outweighs = added.value > abs(point.value - added.value)
        firm = outweighs and self._slope(added) <= STRICT * norm(terms.weights * stage.scales)
        stalls = 0 if error <= STALL * stage.error else stage.stalls + 1 if firm or failure is VIOLATED else 1
        growth = (1.0 if error <= PROGRESS * stage.error else GROWTH) * (stage.scales / scales) ** 2
        new = Stage(terms.weights, growth * stage.penalties, scales, tolerances, point.x, stalls=stalls)
        failure = failure._replace(message=failure.message.format(self._terms.names[k], terms.violations[k]))
        self._go_on(new._replace(error=norm(terms.errors / scales), easings=stage.easings), failure)

    def _ease(self, x: Array, multipliers: Array, suited: float) -> None:
        _, penalties, scales, tolerances, *_, easings = self._terms.stage
        eased = np.fmin(EASING * penalties, suited / scales**2)
        self._go_on(Stage(multipliers, eased, scales, tolerances, x, easings=easings + 1), VIOLATED, True)

    def _go_on(self, stage: Stage, failure: Ending, forget: bool = False) -> None:
        """Begin `stage`, unless too many have stalled. Only the first line evaluates f."""
        progress, x = self._progress, self._problem.plain(like(stage.x, self._problem.start)).x
        self._ending, self._best = failure if stage.stalls > MOST_STALLS else None, None
        if progress.plan and not self._ending:
            self._terms.at(x, stage)
            progress.latest = self._meter.lowest = point = self._problem.evaluate(x)
            progress.verdict, progress.due = Verdict(restart=point), False
            progress.plan = Plan(progress.plan.estimate) if forget else progress.plan

    def _slope(self, point: Point) -> float:
        """The length of the gradient for relative changes of x, without what a bound or a kink holds."""
        x, _, gradient = point
        problem, sizes = self._problem, self._terms.sizes(x)
        if problem.penalized:
            step = problem.precision ** (1 / 3) * norm(sizes) / (norm(gradient) or 1.0)
            gradient = (x - problem.proximal_step(x - step * gradient, step)) / step
        elif problem.bounds:
            gradient = namespace(x).where(problem.bounds.holds(x, gradient), 0 * x, gradient)
        return norm(gradient * sizes)

    def _adopt(self, plan: Plan, step_size: float | None, restarted: bool = False) -> None:
        terms = self._terms.at((plan.estimate.whole or plan.estimate.point).x)
        shown = {**plan.direction.diagnostics, "maxcv": terms.violations.max(), "penalty": terms.added.value}
        plan = plan._replace(direction=plan.direction._replace(diagnostics=shown))
        super()._adopt(plan, step_size, restarted)

    def _describe(self, step_size: float) -> Step:
        step = super()._describe(step_size)
        export, progress = self._problem.export, self._progress
        point = progress.latest if step.exact else progress.plan.estimate.point  # type: ignore[union-attr]
        x, value, gradient = self._problem.without_penalty(point)  # type: ignore[arg-type]
        return step._replace(x=export(x), fun=value, jac=export(gradient))

    def _saved(self) -> dict[str, Any]:
        return super()._saved() | {"stage": self._terms.stage._asdict()}

    def _result(self, goes_on: bool) -> Any:
        x, best = self._progress.opening, self._best
        with self._running(), np.errstate(all="ignore"):
            point = best or self._progress.latest or self._meter.lowest or Point(x, math.nan, x * math.nan)
            terms = self._terms.at(point.x)
            self._best = self._problem.without_penalty(point)  # The result is made from it.
        result = super()._result(goes_on)
        self._best = best
        result.pop("hess_inv", None)  # It is the Lagrangian's.
        result.history.fun -= getattr(result.history, "penalty", 0.0)
        result.state._data["stage"] = self._terms.stage._asdict()
        result.multipliers = 0.0 - terms.weights
        result.maxcv = float(terms.violations.max())
        return result
