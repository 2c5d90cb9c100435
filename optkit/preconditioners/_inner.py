"""An epoch of stochastic steps as the preconditioner of a method on exact gradients."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from numpy.random import Generator

from optkit._support.arrays import Array, dot, duplicate, identity, namespace, norm
from optkit._support.checks import check_count
from optkit._support.contracts import check_piece
from optkit.preconditioners import _differences, _fisher
from optkit.preconditioners._batch import Batch
from optkit.preconditioners._curvature import SampledHessian
from optkit.preconditioners._epoch import Epoch, Experience, spread_batches
from optkit.preconditioners._schedule import SLOW, WINDOW, Schedule, is_poor, is_slow
from optkit.protocols.objectives import Curvature, HasCurvature, HasTerms, Point
from optkit.protocols.pieces import Estimate, Metric, Preconditioner
from optkit.protocols.problem import Problem

# An epoch draws this share of the rows: more gains more, but only until the anchor is out of date.
SHARE = 0.4
# The steps in an epoch, fewer if batches are small or touch few variables. More save passes but cost time:
# each makes two calls, and epochs pay only if the fixed cost of those is below that of a pass.
LEAST_STEPS, MOST_STEPS = 48, 160
# The fixed costs of a call and of a row, in entries of the data. With a dearer call, fewer sums are sampled.
CALL, ROW = 30_000, 30
# A slow run renews its model once it is this many times as long. Each renewal restarts the direction rule.
RENEWAL = 4


class _Proposal(NamedTuple):
    """The last step, as it was prepared."""

    point: Point
    passes: float = 1.0
    promised: float | None = None  #: g·z, if an epoch proposed the step −z.
    corrected: bool = False


class _Sampler(NamedTuple):
    first_choice: Any = None
    schedule: Schedule | None = None
    experience: Experience | None = None
    last: _Proposal | None = None


class _Memory(NamedTuple):
    sampler: _Sampler
    batch: Batch | None
    calls: float  #: The time of a pass, as a multiple of the fixed cost of a call.
    due: float
    """The iterations before a model may be built. The first waits until the steps have cost as much."""
    values: tuple[float, ...] = ()
    model: Curvature | None = None


@dataclass(frozen=True)
class InnerSVRG:
    """A preconditioner that computes M⁻¹g by running one epoch of SVRG from the current iterate.

    The move made by the epoch is close to a Newton step, and costs about one pass over the data. It works on
    any finite sum, convex or not. The epoch uses momentum and chooses its own step sizes. From the noise in
    its minibatch gradients it learns the scales of the variables and the directions of highest curvature.

    It samples only where that pays. A sum whose passes are cheap gets no epochs, and one with very many rows
    for each variable gets BFGS on one minibatch. A slow run gets a model of the Hessian from all the rows.

    M changes at every step. `FlexibleLBFGS`, `PolakRibierePlus` and `SteepestDescent` can work with that.

    Parameters
    ----------
    batch_size
        The number of rows in a minibatch. The default is chosen so that an epoch draws up to 40% of the rows.
    inner_steps
        The number of steps in an epoch, by default at most 160. Far from the optimum, an epoch takes more
        steps than this, each of which is cheaper.
    first_choice
        A preconditioner to prefer. Its metric is used in place of an epoch if the objective offers
        `HasCurvature`, if the metric has the scale of the Hessian, or if the step is taken on a minibatch.
        With no setting given, it is `SampledHessian` for a smooth objective that offers `HasCurvature`.
    """

    batch_size: int | None = None
    inner_steps: int | None = None
    first_choice: Preconditioner | None = None

    def __post_init__(self) -> None:
        check_count("batch_size", self.batch_size)
        check_count("inner_steps", self.inner_steps)
        if self.first_choice is not None:
            check_piece("first_choice", self.first_choice, Preconditioner)

    @property
    def estimates_gap(self) -> bool:
        """Whether `first_choice` does."""
        return getattr(self.first_choice, "estimates_gap", False)

    def metric(self, state: _Memory | _Sampler | None, estimate: Estimate) -> Metric:
        old = state.sampler if isinstance(state, _Memory) else state or _Sampler()
        problem, point, rng = estimate.problem, estimate.point, estimate.rng
        curved = problem is not None and problem.offers(HasCurvature)
        own = SampledHessian() if curved and not (problem.kinked or self._asked) else None
        first = self.first_choice or own
        given = first.metric(old.first_choice, estimate) if first else Metric(identity)
        suffices = first is not None and (curved or given.step is not None)
        if suffices or estimate.objective is not problem or not self._can_sample(problem):
            return given._replace(state=_Sampler(given.state), restart=given.restart or old.last is not None)

        before = state if isinstance(state, _Memory) else self._opened(old, estimate)
        memory = self._reviewed(before._replace(values=(*before.values, point.value)), estimate)
        (_, schedule, experience, last), batch = memory.sampler, memory.batch
        if not (schedule and schedule.sampling and 0 < dot(point.gradient, point.gradient) < math.inf):
            sampler = _Sampler(given.state, schedule, experience, _Proposal(point))
            changed = memory.model is not before.model or (last is not None and last.promised is not None)
            metric = Metric(memory.model.solve, step=1.0) if memory.model else given
            return metric._replace(state=memory._replace(sampler=sampler), restart=metric.restart or changed)

        if batch is not None:
            move, batch = batch.epoch(problem, point)
            inner, passes, corrected = batch.solve, 1.0, last is not None
        else:
            size, steps = self._shape(problem, point.x, rng)
            epoch = Epoch(point, experience or Experience.none(point), schedule.caution)
            move, experience = epoch.run(spread_batches(problem, size, rng), steps)
            passes = epoch.evaluations * (size / problem.n_terms + (0 if self._asked else 1 / memory.calls))
            inner, corrected = experience.solve, epoch.corrected
        answer, promised = -move, -dot(point.gradient, move)
        if not 0 < promised < math.inf:
            answer, promised = inner(point.gradient), math.inf
        # A direction rule with a memory assumes a similar M at each step. That holds only between epochs that
        # kept SVRG's correction.
        restart = not (last is not None and last.corrected and corrected)
        proposal = _Proposal(point, 1 + passes, promised, corrected)
        memory = memory._replace(sampler=_Sampler(given.state, schedule, experience, proposal), batch=batch)
        return Metric(partial(_solve, inner, point.gradient, answer), memory, restart, step=1.0)

    @property
    def _asked(self) -> bool:
        return bool(self.batch_size or self.inner_steps)

    def _can_sample(self, problem: Problem) -> bool:
        terms = problem.n_terms if problem.offers(HasTerms) else 0
        return (self.batch_size or 1) <= terms <= problem.run_traits.sample_limit

    def _shape(self, problem: Problem, x: Array, rng: Generator) -> tuple[int, int]:
        """The rows in a batch, and the steps in an epoch."""
        rows, steps = SHARE * problem.n_terms, float(MOST_STEPS)
        if not self._asked:  # A step sweeps all the variables, a waste if its batch touches few of them.
            steps *= _touched(problem, x, math.ceil(rows / steps), rng) ** 0.5
        least = max(1, min(problem.run_traits.least_batch, rows // LEAST_STEPS))
        size = self.batch_size or max(int(rows / (self.inner_steps or max(steps, LEAST_STEPS))), least)
        return int(size), int(self.inner_steps or max(rows / size, LEAST_STEPS))

    def _opened(self, sampler: _Sampler, estimate: Estimate) -> _Memory:
        """Choose the first kind of step from the shape of the sum."""
        problem, point, rng = estimate.problem, estimate.point, estimate.rng
        n, d, dense = problem.n_terms, point.x.shape[0], _fisher.is_dense(problem)
        calls = n * (ROW + d * (1 if dense else _touched(problem, point.x, 1, rng))) / (CALL + d)
        batch = None if self._asked or sampler.last else Batch.drawn(problem, point, calls, rng)
        # Until a first choice is affordable, epochs stand in for it if one of them fits in a window.
        pay = WINDOW * calls >= 2 * MOST_STEPS if self.first_choice else calls >= 2 * MOST_STEPS and not dense
        sampling = self._asked or batch is not None or pay
        sampler = sampler._replace(schedule=sampler.schedule or Schedule(sampling, point.value))
        return _Memory(sampler, batch, calls, due=2 + _fisher.blocks(problem, calls) / (1 + calls))

    def _reviewed(self, memory: _Memory, estimate: Estimate) -> _Memory:
        """Judge the last step, and change the kind of step if the run has become slow."""
        (kept, schedule, experience, last), batch, calls, due, values, model = memory
        problem, point, dense = estimate.problem, estimate.point, _fisher.is_dense(estimate.problem)
        if schedule is None or last is None:
            return memory
        poor = last.promised is not None and is_poor(last.point, last.promised, point)
        if poor and experience is not None:
            experience = experience._replace(plain_steps=0)
        # Epochs get trials if they pay or, against a mere diagonal, if one of them fits in a window.
        if schedule.sampling or self._asked or calls * (1 if dense else WINDOW) >= 2 * MOST_STEPS:
            schedule = schedule.advanced(last.passes, point, poor)
        # Where a dense model is in reach, the order is plain steps, epochs if they pay, and then the model.
        early, slow = dense and model is None and not self._asked, len(values) >= due and is_slow(values)
        if early and experience is None and batch is None and calls >= 2 * MOST_STEPS:
            if len(values) > 2 and norm(point.gradient) > SLOW * norm(last.point.gradient):
                schedule, values = Schedule(True, point.value), values[-1:]
        elif (early and (poor or slow)) or (slow and not schedule.sampling):
            schedule, batch, due = schedule._replace(sampling=False), None, RENEWAL * len(values)
            if not dense and point.x.shape[0] <= min(len(values), _differences.MOST_VARIABLES):
                model = _differences.factor(problem, point)
            else:
                model = _fisher.information(problem, last.point, point, calls, estimate.rng)
        return _Memory(_Sampler(kept, schedule, experience, last), batch, calls, due, values, model)


def _touched(problem: Problem, x: Array, size: int, rng: Generator) -> float:
    """The fraction of the variables whose partial derivatives differ between two minibatches."""
    xp, batches = namespace(x), spread_batches(problem, size, rng)
    first, second = (next(batches).queued(x)[1] for _ in range(2))
    return int(xp.count_nonzero(first != second)) / int(x.shape[0])


def _solve(inner: Callable[[Array], Array], gradient: Array, answer: Array, vector: Array) -> Array:
    """Apply to `vector` a linear, positive definite M⁻¹ that maps `gradient` to `answer`.

    This M⁻¹ is a BFGS update of `inner`, the metric that the epoch's own steps used.
    """
    slope = dot(gradient, answer)
    if vector is gradient:
        return duplicate(answer)
    if not 0 < slope < math.inf:
        return inner(vector)
    share = dot(answer, vector) / slope
    rest = inner(vector - share * gradient)
    return rest + (share - dot(gradient, rest) / slope) * answer
