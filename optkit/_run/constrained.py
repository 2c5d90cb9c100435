"""A run under constraints: the method of multipliers (Birgin and Martínez, 2014) around any optimizer.

The pieces minimize the augmented Lagrangian in stages, each a restart with new multipliers and penalties. The
run ends when the stopping rule does so where every constraint holds, and is active if it has a multiplier.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from optkit._objectives.accuracy import NOISE_ULPS, irregular
from optkit._objectives.box import inside
from optkit._objectives.lagrangian import Lagrangian, Penalty
from optkit._run.planner import Plan
from optkit._run.run import Run, Step
from optkit._support.arrays import like, namespace, norm
from optkit.protocols import Array, Ending, Point, SearchResult, SearchStatus, Verdict
from optkit.stopping._outcomes import Outcome

# The first penalty, in the units of f and c, and its growth: more makes the stages fewer and harder. It grows
# unless a stage cuts the error to the share PROGRESS. After MOST_STALLS stages above STALL, the run gives up.
GROWTH, PROGRESS, STALL, MOST_STALLS = 10.0, 0.25, 0.9, 8
# A stage ends once its gradient is this share of the change that new multipliers would make to it. With no
# progress it is stricter, since a needless growth of the penalty slows all later steps.
LOOSE, STRICT = 0.1, 1e-3
# A steep penalty can make any point look like a minimizer, so a doubtful end is tried again with less of it.
EASING, EASINGS = 1e-3, 2
# The default ctol is this share of a constraint's slope, but at most MOST_CTOL. Less takes more stages.
TIGHT, MOST_CTOL = 1e-9, 1e-7

INFEASIBLE = Ending("infeasible", "The constraints are infeasible near x. The worst is {}, off by {:.3g}.", 2)
VIOLATED = Ending("stalled", "No further progress, and {} is off by {:.3g}. Check its jac, or raise ctol.", 2)


class Stage(NamedTuple):
    multipliers: Array
    penalties: Array
    scales: Array  # The unit of each constraint, in which no violation exceeds 1 at x.
    tolerances: Array
    x: Array
    error: float = math.inf
    stalls: int = 0
    easings: int = 0


class ConstrainedRun(Run):
    _problem: Lagrangian

    def __init__(self, opening: Any, constraints: Any, ctol: float | None, saved: Any) -> None:
        def augmented(view: Any) -> Lagrangian:
            self._terms = Penalty(constraints, view)
            if self._stage and len(self._stage.scales) == len(self._terms.names):
                self._terms.set(*self._stage[:2])
            return Lagrangian(view, self._terms)

        self._stage: Any = Stage(**saved["stage"]) if saved and saved.get("stage") else None
        self._ctol, run = ctol, opening(augmented)
        super().__init__(run._loop, run._progress, run._options, run._file)

    def _begin(self) -> bool:
        x, value, gradient = self._problem.plain(self._problem.proximal_step(self._progress.opening, 0.0))
        (scales, tolerances), force = self._measure(x), norm(gradient * self._sizes(x)) or abs(value) or 1.0
        scales[scales == 0] = 1.0
        self._stage = Stage(0 * scales, GROWTH * force / scales**2, scales, tolerances, x)
        self._terms.set(*self._stage[:2])
        return super()._begin()

    def _step(self) -> SearchResult:
        progress, verdict, found = self._progress, self._progress.verdict, super()._step()
        progress.due &= not (verdict.restart and verdict.state is None)  # A stage takes at least one step.
        strayed = found.status is SearchStatus.UNBOUNDED and self._has_strayed(progress.position)
        return SearchResult(found.step, SearchStatus.EXHAUSTED) if strayed else found

    def _ask_rule(self) -> None:
        stage, point, precision = self._stage, self._progress.latest, self._problem.precision
        assert point is not None
        if self._has_strayed(point.x):  # The penalty is too weak to hold f back, so the stage starts again.
            again = stage._replace(penalties=GROWTH * stage.penalties, stalls=stage.stalls + 1)
            return self._go_on(again, Outcome.UNBOUNDED, forget=True)
        (_, weights, violations, errors), slope = self._terms.at(point.x), self._slope(point)
        error, change = np.max(errors / stage.scales), norm((weights - stage.multipliers) * stage.scales)
        growth, share = (1.0, LOOSE) if error <= PROGRESS * stage.error else (GROWTH, STRICT)
        if np.all(errors <= stage.tolerances) or not slope <= share * change:
            super()._ask_rule()
            if not (self._ending and math.isfinite(point.value + slope)):
                return None
        (scales, tolerances), force = self._measure(point.x), norm(weights * stage.scales) or math.inf
        sure = slope <= precision ** (1 / 3) * force or self._ending is Outcome.GRADIENT
        if (met := bool(self._ending and all(errors <= tolerances))) and (sure or stage.easings == EASINGS):
            return None
        scales = np.maximum(scales, stage.scales / GROWTH)
        penalties = (EASING if met else growth) * stage.penalties * (stage.scales / scales) ** 2
        stalls = stage.stalls + 1 if error > STALL * stage.error and not met else 0
        record = (math.inf if met else float(np.max(errors / scales)), stalls, stage.easings + met)
        k = int(np.argmax(shares := violations * (violations > tolerances) / stage.scales))
        failure = INFEASIBLE if slope <= STRICT * force and shares[k] > precision**0.5 else VIOLATED
        failure = failure._replace(message=failure.message.format(self._terms.names[k], violations[k]))
        return self._go_on(Stage(weights, penalties, scales, tolerances, point.x, *record), failure, met)

    def _go_on(self, stage: Stage, failure: Ending, forget: bool) -> None:
        """Begin `stage`, unless too many have stalled. Only the first line can run out of budget."""
        x, progress = self._problem.plain(like(stage.x, self._problem.start)).x, self._progress
        self._ending, self._best = failure if stage.stalls > MOST_STALLS else None, None
        if progress.plan and not self._ending:
            self._terms.set(*stage[:2])
            self._stage, progress.latest = stage, (point := self._problem.evaluate(x))
            self._meter.lowest, progress.verdict, progress.due = point, Verdict(restart=point), False
            progress.plan = Plan(progress.plan.estimate) if forget else progress.plan

    def _has_strayed(self, x: Array) -> bool:
        return bool(np.any(self._terms.at(x).violations > GROWTH * self._stage.scales))

    def _sizes(self, x: Array) -> Array:
        return namespace(x).maximum(abs(x), like(self._problem.space.typical, x))

    def _slope(self, point: Point) -> float:
        """The length of the gradient for relative changes of x, without what a bound or a kink holds."""
        problem, (x, _, gradient), sizes = self._problem, point, self._sizes(point.x)
        if problem.penalized:
            step = problem.precision ** (1 / 3) * norm(sizes) / (norm(gradient) or 1.0)
            gradient = (x - problem.proximal_step(x - step * gradient, step)) / step
        elif problem.bounds:
            gradient = namespace(x).where(problem.bounds.holds(x, gradient), 0 * x, gradient)
        return norm(gradient * sizes)

    def _measure(self, x: Array) -> tuple[Array, Array]:
        """Each constraint's scale and tolerance, from its distance to a limit and a few values near x."""
        problem, values, rng = self._problem, self._terms.values, np.random.default_rng(0)
        radius, here = problem.precision ** (1 / 4), values(x)
        near = [values(inside(problem, x + irregular(rng, radius * self._sizes(x)))) for _ in range(4)]
        slopes = np.sqrt(np.mean(np.nan_to_num((near - here) ** 2, posinf=0.0), axis=0)) / radius
        rounding = NOISE_ULPS * problem.precision * np.maximum(slopes, abs(here))
        usual = np.maximum(np.minimum(TIGHT * slopes, MOST_CTOL), rounding)
        away = np.nan_to_num(abs(here - self._terms.limits).min(axis=0), posinf=0.0)
        return np.maximum(slopes, away), usual if self._ctol is None else 0 * slopes + self._ctol

    def _adopt(self, plan: Plan, step_size: float | None, restarted: bool = False) -> None:
        added, _, violations, _ = self._terms.at((plan.estimate.whole or plan.estimate.point).x)
        shown = {**plan.direction.diagnostics, "maxcv": violations.max(), "penalty": added.value}
        plan = plan._replace(direction=plan.direction._replace(diagnostics=shown))
        super()._adopt(plan, step_size, restarted)

    def _describe(self, step_size: float) -> Step:
        step, export, progress = super()._describe(step_size), self._problem.export, self._progress
        point = progress.latest if step.exact else progress.plan.estimate.point  # type: ignore[union-attr]
        x, value, gradient = self._problem.without_penalty(point)  # type: ignore[arg-type]
        return step._replace(x=export(x), fun=value, jac=export(gradient))

    def _saved(self) -> dict[str, Any]:
        return super()._saved() | {"stage": self._stage and self._stage._asdict()}

    def _result(self, goes_on: bool) -> Any:
        x, best = self._progress.opening, self._best
        with self._running(), np.errstate(all="ignore"):
            point = best or self._progress.latest or self._meter.lowest or Point(x, math.nan, x * math.nan)
            terms, self._best = self._terms.at(point.x), self._problem.without_penalty(point)
        result, self._best = super()._result(goes_on), best
        result.pop("hess_inv", None)  # It is the Lagrangian's.
        result.history.fun -= getattr(result.history, "penalty", 0.0)
        result.state._data["stage"] = self._stage and self._stage._asdict()
        result.multipliers, result.maxcv = 0.0 - terms.weights, float(terms.violations.max())
        return result
