"""A run under constraints: the method of multipliers (Birgin and Martínez, 2014) around any optimizer.

The pieces minimize the augmented Lagrangian. Between two of their iterations, the run may begin a new stage
with other multipliers and penalties. It is one run throughout, so budgets and saved states cover all of it,
and the direction rule keeps what it has learned. It succeeds when the stopping rule accepts a point at which
every constraint holds, and is active unless its multiplier is zero. Those are the KKT conditions.
"""

import math
from collections.abc import Callable
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from optkit._objectives.accuracy import irregular
from optkit._objectives.box import inside
from optkit._objectives.constraints import Constraints
from optkit._objectives.lagrangian import Lagrangian, Penalty, Terms
from optkit._objectives.view import View
from optkit._run.planner import Memory, Plan
from optkit._run.result import make_result
from optkit._run.run import Run, Step
from optkit._run.saving.file import StateFile
from optkit._run.saving.state import data_of
from optkit._support.arrays import device_of, like, namespace, norm
from optkit._support.checks import check_positive
from optkit.protocols import Array, Ending, Move, Point, SearchResult, SearchStatus, Verdict
from optkit.stopping._outcomes import FAILED, Outcome

# The first penalty, in units of f and c, and its growth. More of either makes the stages harder and fewer.
FIRST_PENALTY = GROWTH = 10.0
# The penalty grows unless a stage cuts the error to this share. It has stalled if the error keeps that share.
PROGRESS, STALL = 0.25, 0.9
# A stage ends once its gradient is this share of the change that new multipliers would make to it. With no
# progress it must be stricter, since a needless growth of the penalty slows all later steps.
LOOSE, STRICT = 0.1, 1e-3
# Stalled stages in a row before the run gives up. With fewer, a weak penalty passes for infeasibility.
MOST_STALLS = 8
# The default ctol is this share of a constraint's slope, but at most MOST_VIOLATION. Less takes more stages.
TIGHT, MOST_VIOLATION = 1e-9, 1e-7


class Stage(NamedTuple):
    """A saved state holds these fields under "stage"."""

    multipliers: Array
    penalties: Array
    scales: Array
    """The unit of each constraint, in which no violation exceeds 1 at `x`."""
    tolerances: Array
    x: Array
    error: float = math.inf
    stalls: int = 0


def open_constrained(opening: Callable[..., Run], constraints: Any, ctol: Any, state: Any, path: Any) -> Run:
    check_positive("ctol", ctol, or_zero=True)
    saved = data_of(state) if state is not None else path and StateFile(path).read(np.zeros(0))
    stage = Stage(**saved["stage"]) if saved and saved.get("stage") else None

    def augmented(view: View) -> View:
        found = Constraints(constraints, view)
        fits = stage and len(stage.scales) == len(found.lower)  # Otherwise NaN shows it is another objective.
        return Lagrangian(view, Penalty(found, *(stage[:2] if stage and fits else (math.nan, 1.0))))

    return ConstrainedRun(opening(augmented), stage, ctol)


class ConstrainedRun(Run):
    _problem: Lagrangian

    def __init__(self, run: Run, stage: Any, ctol: float | None) -> None:
        super().__init__(run._loop, run._progress, run._options, run._file)
        self._stage, self._ctol, self._added = stage, ctol, self._problem.added

    def _begin(self) -> bool:
        x, limits = self._problem.proximal_step(self._progress.opening, 0.0), self._added.constraints
        (_, value, gradient), (slopes, tolerances) = self._problem.plain(x), self._measure(x)
        away = np.abs(limits.values(x) - [limits.lower, limits.upper]).min(axis=0)
        scales = np.maximum(slopes, np.where(np.isfinite(away), away, 0.0))
        scales, force = (
            np.where(scales > 0, scales, 1.0),
            norm(gradient * self._sizes(x)) or abs(value) or 1.0,
        )
        self._enter(Stage(0 * scales, FIRST_PENALTY * force / scales**2, scales, tolerances, x))
        return super()._begin()

    def _step(self) -> SearchResult:
        found = super()._step()
        strayed = found.status is SearchStatus.UNBOUNDED and self._has_strayed(self._progress.position)
        return SearchResult(found.step, SearchStatus.EXHAUSTED) if strayed else found

    def _ask_rule(self) -> None:
        stage, point = self._stage, self._progress.latest
        assert point is not None
        terms = self._added.at(point.x)
        if self._has_strayed(point.x):  # The penalty is too weak to hold f back, so the stage starts again.
            again = stage._replace(penalties=GROWTH * stage.penalties, stalls=stage.stalls + 1)
            return self._go_on(again, None, Outcome.UNBOUNDED)
        error = float(np.max(terms.errors / stage.scales))
        growth, share = (1.0, LOOSE) if error <= PROGRESS * stage.error else (GROWTH, STRICT)
        change = norm((terms.weights - stage.multipliers) * stage.scales)
        if np.all(terms.errors <= stage.tolerances) or not self._slope(point) <= share * change:
            super()._ask_rule()
            if not (self._ending and math.isfinite(point.value + self._slope(point))):
                return None
        slopes, tolerances = self._measure(point.x)
        if self._ending and np.all(terms.errors <= tolerances):
            return None
        scales = np.max([slopes, terms.violations, stage.scales / GROWTH], axis=0)
        penalties = growth * stage.penalties * (stage.scales / scales) ** 2
        stalls, error = (
            (stage.stalls + 1) * (error > STALL * stage.error),
            float(np.max(terms.errors / scales)),
        )
        following = Stage(terms.weights, penalties, scales, tolerances, point.x, error, stalls)
        assert self._progress.plan is not None
        return self._go_on(following, self._progress.plan.direction.state, self._failure(terms, tolerances))

    def _go_on(self, stage: Stage, rule_state: Any, failure: Ending) -> None:
        """Begin `stage`, unless too many have stalled. If a budget runs out first, nothing has changed."""
        progress, meter, before = self._progress, self._meter, (self._stage, self._meter.lowest)
        self._ending, self._best = failure if stage.stalls > MOST_STALLS else None, None
        if self._ending:
            return
        try:
            self._enter(stage)
            meter.lowest, meter.probing = None, False
            point = self._problem.evaluate(like(stage.x, progress.opening))
            plan = self._loop.begin(Move(point.x, lambda: point), Memory(progress.steps, rule_state))
        except BaseException:
            self._enter(before[0])
            meter.lowest = before[1]
            raise
        self._adopt(plan, None)
        progress.latest, progress.verdict, progress.due, progress.stuck = point, Verdict(), False, False

    def _enter(self, stage: Stage) -> None:
        self._stage, self._added.multipliers, self._added.penalties = stage, *stage[:2]

    def _has_strayed(self, x: Array) -> bool:
        return bool(np.any(self._added.at(x).violations > GROWTH * self._stage.scales))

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
        """Each constraint's slope for relative changes of x, from a few values nearby, and its tolerance."""
        problem, values, rng = self._problem, self._added.constraints.values, np.random.default_rng(0)
        radius, here = problem.precision ** (1 / 4), values(x)
        rises = [
            values(inside(problem, x + irregular(rng, radius * self._sizes(x)))) - here for _ in range(4)
        ]
        slopes = np.sqrt(np.mean(np.nan_to_num(rises, posinf=0.0, neginf=0.0) ** 2, axis=0)) / radius
        rounding = 16 * problem.precision * np.maximum(slopes, abs(here))
        usual = np.maximum(np.minimum(TIGHT * slopes, MOST_VIOLATION), rounding)
        return slopes, usual if self._ctol is None else np.full_like(usual, self._ctol)

    def _failure(self, terms: Terms, tolerances: Array) -> Ending:
        shares = terms.violations * (terms.violations > tolerances) / self._stage.scales
        worst = int(np.argmax(shares))
        if shares[worst] <= self._problem.precision**0.5:
            return Ending(
                "too_tight", "The constraints nearly hold, but not within ctol. Raise ctol.", FAILED
            )
        message = (
            "The constraints are infeasible, at least near x: no penalty lowers their violation. The worst is "
            f"{self._added.constraints.name(worst)}, which is off by {terms.violations[worst]:.3g}. Relax "
            "them, check their jac, or start elsewhere."
        )
        return Ending("infeasible", message, FAILED)

    def _adopt(self, plan: Plan, step_size: float | None, restarted: bool = False) -> None:
        terms = self._added.at((plan.estimate.whole or plan.estimate.point).x)
        shown = {**plan.direction.diagnostics, "maxcv": terms.violations.max(), "penalty": terms.value}
        super()._adopt(
            plan._replace(direction=plan.direction._replace(diagnostics=shown)), step_size, restarted
        )

    def _describe(self, step_size: float) -> Step:
        plan = self._progress.plan
        assert plan is not None
        _, value, gradient = self._problem.without_penalty(plan.estimate.whole or plan.estimate.point)
        return super()._describe(step_size)._replace(fun=value, jac=self._problem.export(gradient))

    def _saved(self) -> dict[str, Any]:
        return super()._saved() | {"stage": self._stage and self._stage._asdict()}

    def _result(self, goes_on: bool) -> OptimizeResult:
        progress, ending = self._progress, self._ending or Outcome.RUNNING
        progress.elapsed, x = perf_counter() - self._began, progress.opening
        with device_of(x), np.errstate(all="ignore"):
            point = self._best or progress.latest or self._meter.lowest or Point(x, math.nan, x * math.nan)
            terms, best = self._added.at(point.x), self._problem.without_penalty(point)
            result = make_result(progress, self._loop, self._options, ending, best, goes_on)
        result.pop("hess_inv", None)  # It is the Lagrangian's.
        result.history.fun -= getattr(result.history, "penalty", 0.0)
        result.state._data["stage"] = self._stage and self._stage._asdict()
        result.multipliers, result.maxcv = 0.0 - terms.weights, float(terms.violations.max())
        return result
