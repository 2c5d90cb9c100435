"""A run in progress: it drives the loop, and keeps the record."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from scipy.optimize import OptimizeResult

from optkit._objectives.meter import BudgetSpent
from optkit._run.budgets import Limits
from optkit._run.loop import ACCEPTED, Loop, Plan
from optkit._run.options import Options
from optkit._run.outcomes import Outcome
from optkit._run.probing import measured_error
from optkit._run.progress import Progress
from optkit._run.proximal import residual
from optkit._run.result import make_result
from optkit._run.state import save
from optkit._run.state_file import StateFile
from optkit._run.stopping import gradient_norm
from optkit._run.trend import Checkpoint
from optkit._support.arrays import device_of, max_abs
from optkit.protocols import Array, HasCurvature, HasTerms, SearchResult, SearchStatus

Answer = TypeVar("Answer")

_DEAD_ENDS = (Outcome.STALLED, Outcome.TOO_TIGHT, Outcome.PLATEAU)


class Step(NamedTuple):
    """The iterate `x` after one step of a run, with its value `fun` and its gradient `jac`."""

    x: Array
    fun: float
    jac: Array
    """The gradient at `x`.

    If `exact` is true, `fun` and `jac` are those of the whole objective. Otherwise they are those of the
    function that the gradient estimator supplied, such as a minibatch.
    """
    exact: bool
    """Whether the step ended an iteration, which for a stochastic method is an epoch."""
    nit: int
    step_size: float
    diagnostics: Mapping[str, float]
    """The numbers that the direction rule reported about the next direction.

    The entry "restart" is 1 if the rule made that direction without any state from earlier steps.
    """


class Run:
    """An iterator over the steps of one run, made by `Optimizer.iterate`."""

    def __init__(
        self, loop: Loop, progress: Progress, options: Options, file: StateFile | None = None
    ) -> None:
        self._file = file
        self._loop, self._progress, self._options = loop, progress, options
        self._problem, self._meter = loop.problem, loop.problem.meter
        self._outcome = Outcome.RUNNING
        self._opened = False
        traits = self._problem.run_traits
        self._running = partial(self._counting, traits.rounds) if traits.rounds else traits.running
        self._began = perf_counter() - progress.elapsed
        self._limits = Limits.impose(options, progress)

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

    def _finish(self, callback: Callable[[Step], object] | None) -> OptimizeResult:
        """Run to the end, calling `callback` after each iteration."""
        progress, callers_errors = self._progress, np.geterr()
        try:
            with self._running(), np.errstate(all="ignore"):
                reported = progress.iterations
                while (step_size := self._advance()) is not None:
                    if callback is not None and progress.iterations > reported:
                        reported = progress.iterations
                        with np.errstate(**callers_errors):
                            self._report(callback, step_size)
        except KeyboardInterrupt:
            self._outcome = Outcome.INTERRUPTED
        self._keep()
        return self._result(goes_on=False)

    @contextmanager
    def _counting(self, rounds: Callable[[], int]) -> Iterator[None]:
        before = rounds()
        try:
            with self._problem.run_traits.running():
                yield
        finally:
            self._meter.rounds += rounds() - before

    def _report(self, callback: Callable[[Step], object], step_size: float) -> None:
        try:
            callback(self._describe(step_size))
        except StopIteration:
            self._outcome = Outcome.CALLBACK

    def _advance(self) -> float | None:
        """Take one step and return its size, or return None if the run has ended."""
        progress = self._progress
        if not self._opened:
            self._open()
        if self._outcome is not Outcome.RUNNING:
            return None
        if self._limits.reached(progress):
            self._outcome = Outcome.MAXITER
            return None
        answer = self._attempt(self._step, progress.stage)
        if answer is None:
            return None
        progress.stage, found, stuck = answer
        progress.steps += 1
        unbounded = stuck and found.status is SearchStatus.UNBOUNDED
        exact = progress.stage.estimate.checkpoint is not None
        if exact:
            progress.iterations += 1
            self._record(progress.stage, found.step, found.status not in ACCEPTED, stuck)
        if unbounded:
            self._outcome = Outcome.UNBOUNDED
        else:
            if self._file:  # Saved before the stopping tests, which a resumed run makes first.
                self._file.write_if_due(self._saved)
            if exact:
                self._judge()
        return float(found.step)

    def _step(self, stage: Plan) -> tuple[Plan, SearchResult, bool]:
        """The loop's next step, unless the stopping tests have found a better point."""
        onward, steps = self._progress.judge.onward, self._progress.steps
        if onward is None:
            return self._loop.step(stage, steps)
        return self._loop.jump(stage, onward, steps + 1), SearchResult(1.0), False

    def _attempt(self, work: Callable[..., Answer], *arguments: Any) -> Answer | None:
        """Do `work`, or return None if a budget runs out. On resuming, unfinished work is done afresh."""
        generator = self._progress.rng.bit_generator
        draws = generator.state
        try:
            return work(*arguments)
        except BaseException as error:
            generator.state = draws
            if not isinstance(error, BudgetSpent):
                raise
            self._outcome = Outcome[error.option.upper()]
            return None

    def _open(self) -> None:
        """Evaluate the start, or pick up a saved run, and see whether there is anything to do."""
        progress = self._progress
        stage = progress.stage or self._attempt(self._begin)
        self._opened = True
        if stage is None:
            return
        progress.stage = stage
        if stage.estimate.checkpoint is not None:
            if progress.judge.latest is None:
                self._record(stage, 0.0, failed=False, stuck=False)
            self._judge()

    def _begin(self) -> Plan:
        progress, known = self._progress, None
        if self._problem.penalized:  # A proximal step of size 0 makes the penalty finite.
            progress.opening = self._problem.proximal_step(progress.opening, 0.0)
        # A method that starts on a minibatch does not evaluate x0. That is usually made up for at the end,
        # but maxfun or maxtime would leave no room for it then.
        if self._options.maxfun is not None or self._options.maxtime is not None:
            known = progress.problem.evaluate(progress.opening)
            progress.start_seen = True
        stage = self._loop.begin(progress.opening, progress.steps, known=known)
        progress.judge.start_value = stage.estimate.point.value
        if self._problem.offers(HasTerms):
            progress.origin = known or stage.estimate.checkpoint
        progress.start_seen = progress.start_seen or stage.estimate.checkpoint is not None
        return stage

    def _record(self, stage: Plan, step_size: float, failed: bool, stuck: bool) -> None:
        progress, meter, now = self._progress, self._meter, self._checkpoint(stage, failed, stuck)
        progress.judge.watch(now)
        elapsed = perf_counter() - self._began
        progress.history.append((now.point.value, now.size, step_size, meter.values, meter.passes, elapsed))

    def _checkpoint(self, stage: Plan, failed: bool, stuck: bool) -> Checkpoint:
        estimate = stage.estimate
        point = estimate.checkpoint
        assert point is not None
        box = self._problem.space.box
        gradient = box.project(point.x, point.gradient) if box else point.gradient
        if self._problem.penalized:
            gradient = residual(self._problem, point)
        size = gradient_norm(gradient, self._options.norm)
        if box and not math.isfinite(max_abs(point.gradient)):
            size = math.nan
        # The metric estimates the gap from the local objective's gradient. That estimate is valid only where
        # the local point is the checkpoint, which rules out an uncorrected minibatch.
        gap = estimate.gap
        if gap is None and estimate.point is estimate.checkpoint:
            gap = stage.direction.diagnostics.get("gap", stage.metric.gap)
        return Checkpoint(point, size, gap, stage.roughness, failed, stuck)

    def _judge(self) -> None:
        stage = self._progress.stage
        planned = stage.direction.vector if stage and stage.direction.step == 1 else None
        try:
            self._outcome = self._progress.judge.verdict(self._options, planned)
        except BudgetSpent as spent:
            self._outcome = Outcome[spent.option.upper()]
        if self._outcome in _DEAD_ENDS and self._problem.coarse and self._go_central():
            self._judge()

    def _go_central(self) -> bool:
        """Take the gradient again, and all later ones, by central differences. False if a budget ran out."""
        progress, problem, meter = self._progress, self._problem, self._meter
        before, latest = progress.stage, progress.judge.latest
        assert before is not None
        assert latest is not None

        def sharpen() -> Plan:
            x, value, _ = latest.point
            if self._options.gtol is None or latest.size > self._options.gtol:  # Noise may be what stalled.
                meter.noise = measured_error(problem, latest.point)
            return self._loop.jump(before, problem.completed(x, value), progress.steps)

        stage, meter.careful = None, True
        try:
            stage = self._attempt(sharpen)
        finally:
            if stage is None:
                meter.careful, meter.noise = False, 0.0
        if stage is None:
            return False
        progress.stage, self._outcome = stage, Outcome.RUNNING
        exact = stage.estimate.checkpoint is not None
        progress.judge.forgive(self._checkpoint(stage, latest.failed, False) if exact else latest)
        return exact

    def _see_start(self) -> None:
        """Evaluate x0 if the method skipped it, so that the result is never worse than the start."""
        progress, problem = self._progress, self._problem
        if progress.start_seen or (progress.stage is None and self._meter.lowest is not None):
            return
        # Once a convex problem is solved, a start at zero is not worth a pass over the data. Any other start
        # may be a warm one that is better than the solution found.
        if self._outcome.status == 0 and problem.offers(HasCurvature) and max_abs(progress.opening) == 0:
            return
        budget = problem.account.budget
        budget.deadline, deadline = math.inf, budget.deadline
        try:
            with self._running(), np.errstate(all="ignore"), suppress(BudgetSpent, KeyboardInterrupt):
                progress.origin = problem.evaluate(progress.opening)
                progress.start_seen = True
        finally:
            budget.deadline = deadline

    def _describe(self, step_size: float) -> Step:
        progress = self._progress
        assert progress.stage is not None
        estimate = progress.stage.estimate
        x, value, gradient = estimate.checkpoint or estimate.point
        exact = estimate.checkpoint is not None
        diagnostics = {**progress.stage.direction.diagnostics, "restart": float(progress.stage.fresh)}
        export = self._problem.space.export
        return Step(export(x), value, export(gradient), exact, progress.iterations, step_size, diagnostics)

    def _position(self) -> Array:
        return self._problem.space.export(self._progress.position)

    def _saved(self) -> dict[str, Any]:
        self._progress.elapsed = perf_counter() - self._began
        return save(self._progress, self._loop)

    def _keep(self) -> None:
        if self._file:
            self._file.write(self._saved())

    def _result(self, goes_on: bool) -> OptimizeResult:
        self._see_start()
        self._progress.elapsed = perf_counter() - self._began
        with device_of(self._progress.opening):
            return make_result(self._progress, self._loop, self._options, self._outcome, goes_on)
