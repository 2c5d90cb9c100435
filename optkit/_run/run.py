"""A run in progress: it drives the loop within its budgets, asks the stopping rule, and keeps the record."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.optimize import OptimizeResult

from optkit._objectives.meter import BudgetSpent
from optkit._run.iteration import gradient_norm, iteration
from optkit._run.loop import ACCEPTED, Loop
from optkit._run.options import Options
from optkit._run.planner import Memory, Plan
from optkit._run.progress import Progress
from optkit._run.result import make_result
from optkit._run.saving.file import StateFile
from optkit._run.saving.state import save
from optkit._support.arrays import Array, device_of, max_abs
from optkit.protocols.objectives import HasCurvature, HasTerms, Point
from optkit.protocols.pieces import Move, SearchResult, SearchStatus
from optkit.protocols.stopping import Ending, Verdict
from optkit.stopping._outcomes import Outcome

# Without maxiter a run may take 200 steps per variable, within these limits.
LEAST_STEP_LIMIT, MOST_STEP_LIMIT = 15_000, 100_000


class Step(NamedTuple):
    """What a run yields after each step."""

    x: Array  #: The iterate.
    fun: float  #: The value at `x`: of the whole objective if `exact`, and otherwise of the local objective.
    jac: Array  #: The gradient of the same function at `x`.
    exact: bool  #: Whether the step ended an iteration, which for a stochastic method is an epoch.
    nit: int  #: The number of iterations so far.
    step_size: float  #: The step size that the line search accepted.
    diagnostics: Mapping[str, float]
    """The numbers that the direction rule reported about the next direction.

    The entry "restart" is 1 if the rule made that direction without any state from earlier steps.
    """


class Run:
    """An iterator over the steps of one run, made by `Optimizer.iterate`."""

    def __init__(
        self, loop: Loop, progress: Progress, options: Options, file: StateFile | None = None
    ) -> None:
        self._loop, self._progress, self._options, self._file = loop, progress, options, file
        self._problem, self._meter = loop.problem, loop.problem.meter
        self._ending: Ending | None = None
        self._best: Point | None = None
        self._opened, self._gradient_norm = False, math.nan
        traits = self._problem.run_traits
        self._running = partial(self._counting, traits.rounds) if traits.rounds else traits.running
        self._began = perf_counter() - progress.elapsed
        self._impose_limits()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Step:
        with self._running(), np.errstate(all="ignore"):
            step_size = self._advance()
        if step_size is None:
            self._keep()
            raise StopIteration
        return self._describe(step_size)

    def result(self) -> OptimizeResult:
        """Return the result so far, as `minimize` would report it. The run can continue afterwards."""
        return self._result(goes_on=True)

    def _finish(self, *callbacks: Callable[[Step], object] | None) -> OptimizeResult:
        """Run to the end, calling the `callbacks` after each iteration."""
        progress, callers_errors = self._progress, np.geterr()
        observers = [callback for callback in callbacks if callback is not None]
        try:
            with self._running(), np.errstate(all="ignore"):
                reported = progress.iterations
                while (step_size := self._advance()) is not None:
                    if observers and progress.iterations > reported:
                        reported = progress.iterations
                        with np.errstate(**callers_errors):
                            self._report(observers, self._describe(step_size))
        except KeyboardInterrupt:
            self._ending, self._best = Outcome.INTERRUPTED, None
        self._keep()
        return self._result(goes_on=False)

    def _advance(self) -> float | None:
        """Take one step and return its size, or return None if the run has ended."""
        progress, steps = self._progress, self._progress.steps
        if not self._opened:
            if progress.plan or self._attempt(self._begin):
                self._judge()
            self._opened = True
        if not self._ending and (progress.iterations >= self._most_iterations or steps >= self._most_steps):
            self._ending = Outcome.MAXITER
        if self._ending or not (found := self._attempt(self._step)):
            return None
        if progress.stuck and found.status is SearchStatus.UNBOUNDED:
            self._ending = Outcome.UNBOUNDED
        else:
            if self._file:
                self._file.write_if_due(self._saved)
            self._judge()
        return float(found.step)

    def _begin(self) -> bool:
        progress, problem, known = self._progress, self._problem, None
        # A proximal step of size 0 makes a penalty finite.
        x = progress.opening = problem.proximal_step(progress.opening, 0.0)
        # A method that starts on a minibatch does not evaluate x0. That is usually made up for at the end,
        # but maxfun or maxtime would leave no room for it then.
        if self._options.maxfun is not None or self._options.maxtime is not None:
            self._meter.probing = False
            known, progress.start_seen = problem.evaluate(x), True
        plan = self._loop.begin(Move(x, lambda: known or problem.evaluate(x)), Memory(progress.steps))
        progress.start_value = plan.estimate.point.value
        inexact = problem.offers(HasTerms) or problem.differences
        progress.origin = known or plan.estimate.whole if inexact else None
        progress.start_seen = progress.start_seen or plan.estimate.whole is not None
        self._adopt(plan, 0.0)
        return True

    def _step(self) -> SearchResult:
        """The loop's next step, unless the stopping rule has asked for a restart."""
        progress, restart = self._progress, self._progress.verdict.restart
        assert progress.plan is not None
        if restart is None:
            plan, found, stuck = self._loop.step(progress.plan, progress.steps)
        else:
            plan, found, stuck = self._jump(restart, progress.steps + 1), SearchResult(1.0), False
        progress.failed, progress.stuck = found.status not in ACCEPTED, stuck
        progress.steps += 1
        progress.iterations += plan.estimate.whole is not None
        self._adopt(plan, found.step, restart is not None)
        return found

    def _refine(self) -> bool:
        """Take the gradient again, and all later ones, by central differences."""
        progress, self._meter.accuracy.central = self._progress, True
        assert progress.latest is not None
        plan = self._jump(self._problem.completed(*progress.latest[:2]), progress.steps)
        progress.stuck = False
        self._adopt(plan, None)
        return True

    def _jump(self, point: Point, steps: int) -> Plan:
        assert self._progress.plan is not None
        self._meter.probing = False
        self._problem.account.note(*point)
        return self._loop.jump(self._progress.plan, point, steps)

    def _adopt(self, plan: Plan, step_size: float | None, restarted: bool = False) -> None:
        """Make `plan` the next. If it ends an iteration, record that, unless no `step_size` led to it."""
        progress, meter, whole = self._progress, self._meter, plan.estimate.whole
        progress.plan, progress.due = plan, whole is not None
        if restarted or step_size is None:
            progress.verdict = Verdict(progress.verdict.state)
        if whole is None:
            return
        progress.latest = whole
        self._gradient_norm = size = gradient_norm(self._problem, whole, self._options.norm)
        if step_size is not None:
            elapsed = perf_counter() - self._began
            row = (whole.value, size, step_size, meter.values, meter.passes, elapsed, restarted)
            progress.history.add(row, plan.direction.diagnostics)

    def _judge(self) -> None:
        progress = self._progress
        while not self._ending and (progress.due or progress.verdict.refine):
            self._attempt(self._ask_rule if progress.due else self._refine, draws=not progress.due)

    def _ask_rule(self, criteria: Any = None) -> None:
        progress, self._meter.probing = self._progress, True
        now = iteration(self._loop, progress, self._options, self._gradient_norm if self._opened else None)
        now.criteria = criteria or now.criteria
        verdict = self._loop.pieces.verdict(progress.verdict.state, now)
        if verdict.ending:  # It stays due, so a resumed run asks again with its own tolerances.
            self._ending, self._best = verdict.ending, verdict.best
        else:
            progress.verdict, progress.due = verdict, False

    def _attempt(self, work: Callable[[], Any], draws: bool = True) -> Any:
        """Do `work`, or return None if a budget runs out. On resuming, unfinished work is done afresh."""
        generator, accuracy = self._loop.rng.bit_generator, self._meter.accuracy.__dict__
        drawn, learned = generator.state if draws else None, accuracy.copy()
        try:
            return work()
        except BaseException as error:
            generator.state = drawn or generator.state
            accuracy.update(learned)
            if not isinstance(error, BudgetSpent):
                raise
            self._ending = getattr(Outcome, error.option.upper())
            return None

    def _impose_limits(self) -> None:
        """Limits count from where a `state` is resumed, but a checkpoint file continues one run."""
        options, progress, meter = self._options, self._progress, self._meter
        spent = (meter.values, progress.iterations, progress.steps)
        values, iterations, steps = spent if options.checkpoint is None else (0, 0, 0)
        meter.max_values = values + (options.maxfun or math.inf)
        meter.deadline = perf_counter() + (math.inf if options.maxtime is None else options.maxtime)
        allowed = min(max(200 * progress.opening.shape[0], LEAST_STEP_LIMIT), MOST_STEP_LIMIT)
        self._most_iterations = math.inf if options.maxiter is None else iterations + options.maxiter
        self._most_steps = steps + allowed if options.maxiter is None else math.inf

    @contextmanager
    def _counting(self, rounds: Callable[[], int]) -> Iterator[None]:
        before = rounds()
        try:
            with self._problem.run_traits.running():
                yield
        finally:
            self._meter.rounds += rounds() - before

    def _report(self, observers: list[Callable[[Step], object]], step: Step) -> None:
        try:
            for observer in observers:
                observer(step)
        except StopIteration:
            self._ending, self._best = Outcome.CALLBACK, None

    def _see_start(self, ending: Ending) -> None:
        """Evaluate x0 if the method skipped it, so that the result is never worse than the start."""
        progress, problem, meter = self._progress, self._problem, self._meter
        if progress.start_seen or (progress.plan is None and meter.lowest is not None):
            return
        # Once a convex problem is solved, a start at zero is not worth a pass over the data. Any other start
        # may be a warm one that is better than the solution found.
        if ending.status == 0 and problem.offers(HasCurvature) and max_abs(progress.opening) == 0:
            return
        deadline, meter.deadline, meter.probing = meter.deadline, math.inf, False
        try:
            with self._running(), np.errstate(all="ignore"), suppress(BudgetSpent, KeyboardInterrupt):
                progress.origin = problem.evaluate(progress.opening)
                progress.start_seen = True
        finally:
            meter.deadline = deadline

    def _describe(self, step_size: float) -> Step:
        plan, export = self._progress.plan, self._problem.export
        assert plan is not None
        x, value, gradient = plan.estimate.whole or plan.estimate.point
        exact, diagnostics = plan.estimate.whole is not None, {**plan.direction.diagnostics}
        diagnostics["restart"] = float(plan.fresh)
        nit = self._progress.iterations
        return Step(export(x), value, export(gradient), exact, nit, step_size, diagnostics)

    def _saved(self) -> dict[str, Any]:
        self._progress.elapsed = perf_counter() - self._began
        return save(self._progress, self._loop)

    def _keep(self) -> None:
        if self._file:
            self._file.write(self._saved())

    def _result(self, goes_on: bool) -> OptimizeResult:
        self._see_start(ending := self._ending or Outcome.RUNNING)
        self._progress.elapsed = perf_counter() - self._began
        with device_of(self._progress.opening):
            return make_result(self._progress, self._loop, self._options, ending, self._best, goes_on)
