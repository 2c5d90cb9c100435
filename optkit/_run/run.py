"""A run in progress: it drives the loop, keeps the record, and makes the result."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from copy import deepcopy
from time import perf_counter
from typing import Any, NamedTuple, Self, TypeVar, cast

import numpy as np
from scipy.optimize import OptimizeResult

from optkit._abilities import Curved, Prepared, QuasiNewton, Remote, offers
from optkit._run.loop import ACCEPTED, Loop, Stage
from optkit._run.options import Options
from optkit._run.outcomes import Outcome, Stop
from optkit._run.state import State
from optkit._run.stopping import Checkpoint, gradient_norm
from optkit._support.arrays import identity, max_abs, namespace
from optkit.protocols import Array, HasTerms, Point, SearchStatus

# Without maxiter a run may take 200 steps per variable, within these limits.
LEAST_STEP_LIMIT, MOST_STEP_LIMIT = 15_000, 100_000

Answer = TypeVar("Answer")

_DEAD_ENDS = (Outcome.STALLED, Outcome.TOO_TIGHT, Outcome.PLATEAU)
_HISTORY = np.dtype(
    [("fun", float), ("grad_norm", float), ("step", float), ("nfev", int), ("passes", float), ("time", float)]
)


class Step(NamedTuple):
    """Where one step of a run ended."""

    x: Array
    fun: float
    jac: Array
    """With `fun`, the whole objective's if `exact`, and otherwise the estimator's."""
    exact: bool
    """The step ended an iteration (for a stochastic method, an epoch)."""
    nit: int
    step_size: float
    diagnostics: Mapping[str, float]
    """What the direction rule reported about the next direction; "restart" is 1 if it had to forget."""


class Run:
    """An iterator over the steps of one run, made by `Optimizer.iterate`."""

    def __init__(self, loop: Loop, state: State, options: Options) -> None:
        self._loop = loop
        self._state = state
        self._options = options
        self._outcome = Outcome.RUNNING
        self._opened = False
        self._meter = meter = state.problem.meter
        objective = meter.objective
        self._running = objective._running if offers(objective, Prepared) else nullcontext
        self._has_rounds = offers(objective, Remote) and objective._rounds is not None
        if self._has_rounds:
            self._running = self._counting_rounds
        self._began = perf_counter() - state.elapsed
        # The budgets of a resumed run count from where it resumes.
        meter.max_values = meter.values + (options.maxfun or math.inf)
        meter.deadline = perf_counter() + (math.inf if options.maxtime is None else options.maxtime)
        self._max_iterations = self._max_steps = math.inf
        if options.maxiter is None:
            allowed = min(max(200 * state.start.shape[0], LEAST_STEP_LIMIT), MOST_STEP_LIMIT)
            self._max_steps = state.steps + allowed
        else:
            self._max_iterations = state.iterations + options.maxiter

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Step:
        with self._running(), np.errstate(all="ignore"):
            step_size = self._advance()
        if step_size is None:
            raise StopIteration
        return self._describe(step_size)

    def result(self) -> OptimizeResult:
        """The best point so far, as `minimize` would report it. The run can go on afterwards."""
        return self._result(saved=True)

    def _finish(self, callback: Callable[[Step], object] | None) -> OptimizeResult:
        """Run to the end, calling `callback` after each iteration."""
        state, callers_errors = self._state, np.geterr()
        try:
            with self._running(), np.errstate(all="ignore"):
                reported = state.iterations
                while (step_size := self._advance()) is not None:
                    if callback is not None and state.iterations > reported:
                        reported = state.iterations
                        with np.errstate(**callers_errors):
                            self._report(callback, step_size)
        except KeyboardInterrupt:
            self._outcome = Outcome.INTERRUPTED
        return self._result(saved=False)

    @contextmanager
    def _counting_rounds(self) -> Iterator[None]:
        objective = self._meter.objective
        before = objective._rounds
        try:
            with objective._running():
                yield
        finally:
            self._meter.rounds += objective._rounds - before

    def _report(self, callback: Callable[[Step], object], step_size: float) -> None:
        try:
            callback(self._describe(step_size))
        except StopIteration:
            self._outcome = Outcome.CALLBACK

    def _advance(self) -> float | None:
        """Take one step and return its size, or return None if the run has ended."""
        state = self._state
        if not self._opened:
            self._open()
        if self._outcome is not Outcome.RUNNING:
            return None
        if state.iterations >= self._max_iterations or state.steps >= self._max_steps:
            self._outcome = Outcome.MAXITER
            return None
        answer = self._attempt(self._loop.step, state.stage)
        if answer is None:
            return None
        state.stage, found, stuck = answer
        state.steps += 1
        unbounded = stuck and found.status is SearchStatus.UNBOUNDED
        if state.stage.estimate.checkpoint is not None:
            state.iterations += 1
            self._record(state.stage, found.step, found.status not in ACCEPTED, stuck)
            if not unbounded:
                self._judge()
        if unbounded:
            self._outcome = Outcome.UNBOUNDED
        return float(found.step)

    def _attempt(self, work: Callable[[Any], Answer], argument: Any) -> Answer | None:
        """Do `work`, or return None if a budget runs out. On resuming, unfinished work is done afresh."""
        generator = self._state.rng.bit_generator
        draws = generator.state
        try:
            return work(argument)
        except BaseException as error:
            generator.state = draws
            if not isinstance(error, Stop):
                raise
            self._outcome = error.outcome
            return None

    def _open(self) -> None:
        """Evaluate the start, or pick up a saved run, and see whether there is anything to do."""
        state = self._state
        work = self._begin if state.stage is None else self._loop.revive
        stage = self._attempt(work, state.stage)
        self._opened = True
        if stage is None:
            return
        state.stage = stage
        if stage.estimate.checkpoint is not None:
            if state.judge.latest is None:
                self._record(stage, 0.0, failed=False, stuck=False)
            self._judge()

    def _begin(self, _: None) -> Stage:
        state, known = self._state, None
        # A method that starts on a sample skips x0, and a hard budget leaves no room for it at the end.
        if self._options.maxfun is not None or self._options.maxtime is not None:
            known = state.problem.evaluate(state.start)
            state.start_seen = True
        stage = self._loop.begin(state.start, known=known)
        state.judge.start_value = stage.estimate.point.value
        if offers(self._meter.objective, HasTerms):
            state.origin = known or stage.estimate.checkpoint
        state.start_seen = state.start_seen or stage.estimate.checkpoint is not None
        return stage

    def _record(self, stage: Stage, step_size: float, failed: bool, stuck: bool) -> None:
        state, meter, estimate = self._state, self._meter, stage.estimate
        point = estimate.checkpoint
        assert point is not None
        gradient = meter.box.project(point.x, point.gradient) if meter.box else point.gradient
        size = gradient_norm(gradient, self._options.norm)
        if meter.box and not math.isfinite(max_abs(point.gradient)):
            size = math.nan
        # The metric judges the local function's gradient, which a bare minibatch's is no guide to.
        gap = (
            stage.metric.gap
            if estimate.gap is None and estimate.point is estimate.checkpoint
            else estimate.gap
        )
        state.judge.watch(Checkpoint(point, size, gap, stage.roughness, failed, stuck))
        elapsed = perf_counter() - self._began
        state.history.append((point.value, size, step_size, meter.values, meter.passes, elapsed))

    def _judge(self) -> None:
        state, meter = self._state, self._meter
        try:
            self._outcome = outcome = state.judge.verdict(self._options)
        except Stop as stop:
            self._outcome = outcome = stop.outcome
        if outcome in _DEAD_ENDS and meter.scheme == "2-point" and not meter.careful:
            self._go_central()

    def _go_central(self) -> None:
        """Start afresh from here with central differences, the error of forward ones being what stalled."""
        state = self._state
        assert state.judge.latest is not None
        stage, self._meter.careful = None, True
        try:
            stage = self._attempt(self._loop.begin, state.judge.latest.point.x)
        finally:
            self._meter.careful = stage is not None
        if stage is not None:
            state.stage, self._outcome = stage, Outcome.RUNNING
            state.judge.forgive()

    def _see_start(self) -> None:
        """Evaluate x0, which a method that starts on a sample skips, so as to return nothing worse."""
        state, meter = self._state, self._meter
        meter.deadline, deadline = math.inf, meter.deadline
        try:
            state.origin = state.problem.evaluate(state.start)
            state.start_seen = True
        except Stop:
            pass
        finally:
            meter.deadline = deadline

    def _describe(self, step_size: float) -> Step:
        state = self._state
        assert state.stage is not None
        estimate = state.stage.estimate
        x, value, gradient = estimate.checkpoint or estimate.point
        exact = estimate.checkpoint is not None
        diagnostics = {**state.stage.direction.diagnostics, "restart": float(state.stage.fresh)}
        return Step(
            self._export(x), value, self._export(gradient), exact, state.iterations, step_size, diagnostics
        )

    def _position(self) -> Array:
        stage = self._state.stage
        return self._export(stage.estimate.point.x if stage else self._state.start)

    def _export(self, vector: Array) -> Array:
        """A copy for the caller, in the shape and dtype of x0."""
        xp = namespace(vector)
        return xp.reshape(xp.astype(vector, self._state.result_dtype, copy=True), self._meter.shape)

    def _best(self) -> Point:
        state, meter = self._state, self._meter
        success = self._outcome.status == 0
        unseen = not state.start_seen and (state.stage is not None or meter.lowest is None)
        # A cold start is not worth a pass once a convex problem is solved; a warm one may be better still.
        if unseen and not (success and offers(meter.objective, Curved) and max_abs(state.start) == 0):
            with self._running(), np.errstate(all="ignore"), suppress(KeyboardInterrupt):
                self._see_start()
        latest = state.judge.latest
        if latest is not None and (success or self._outcome is Outcome.TOO_TIGHT):
            # A run that left an optimal x0 may come back a few roundings higher.
            start, end = state.origin, latest.point
            tie = start and 0 < end.value - start.value <= meter.precision**0.5 * abs(end.value)
            return start if start and tie and self._options.gtol is None else end
        x, value, gradient = meter.lowest or (state.start, math.nan, None)
        return Point(x, value, namespace(x).full_like(x, math.nan) if gradient is None else gradient)

    def _result(self, saved: bool) -> OptimizeResult:
        """With `saved`, the result gets a copy of the state, so that the run can go on."""
        best, meter = self._best(), self._meter
        self._state.elapsed = perf_counter() - self._began
        state = deepcopy(self._state) if saved else self._state
        result = OptimizeResult(
            message=self._outcome.message,
            success=self._outcome.status == 0,
            status=self._outcome.status,
            fun=best.value,
            x=self._export(best.x),
            nit=state.iterations,
            jac=self._export(best.gradient),
            nfev=meter.values,
            njev=meter.gradients,
            history=np.array(state.history, dtype=_HISTORY).view(np.recarray),
            state=state,
        )
        if offers(self._loop.rule, QuasiNewton):
            memory = state.stage.direction.state if state.stage else None
            solve = self._state.stage.metric.solve if self._state.stage else identity
            result.hess_inv = cast(QuasiNewton, self._loop.rule)._inverse_hessian(memory, solve, state.start)
        if offers(meter.objective, HasTerms):
            result.passes = meter.passes
        if self._has_rounds:
            result.rounds = meter.rounds
        return result
