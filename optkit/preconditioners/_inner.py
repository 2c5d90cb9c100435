"""An epoch of stochastic steps as the preconditioner of a method on exact gradients."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from numpy.random import Generator

from optkit._support.arrays import dot, duplicate, identity, namespace
from optkit._support.checks import check_count
from optkit._support.contracts import check_piece
from optkit.preconditioners._epoch import Epoch, Experience, spread_batches
from optkit.preconditioners._schedule import Schedule
from optkit.protocols import Array, Estimate, HasCurvature, HasTerms, Metric, Point, Preconditioner, Problem

# An epoch draws this share of the rows: more gains more, but only until the anchor is out of date.
SHARE = 0.4
# The steps in an epoch. It takes fewer than the most if its minibatches would be too small, or would touch
# few of the variables. More steps save passes and cost time.
LEAST_STEPS, MOST_STEPS = 48, 160
# The smallest minibatch: a smaller one is noisier, and hardly faster.
LEAST_BATCH = 16
# A run begins with epochs if it has MANY_TERMS terms, or if terms × variables reaches MUCH_WORK. On a smaller
# problem, Python's overhead for one epoch takes as long as dozens of passes.
MANY_TERMS, MUCH_WORK = 4096, 1e7


class _Proposal(NamedTuple):
    """The last step, as it was prepared."""

    point: Point
    passes: float = 1.0
    promised: float | None = None
    """g·z, if an epoch proposed the step −z."""
    corrected: bool = False


class _Sampler(NamedTuple):
    first_choice: Any = None
    schedule: Schedule | None = None
    experience: Experience | None = None
    last: _Proposal | None = None


@dataclass(frozen=True)
class InnerSVRG:
    """A preconditioner that computes M⁻¹g by running one epoch of SVRG from the current iterate.

    The move made by the epoch is close to a Newton step, and costs about one pass over the data. It works on
    any finite sum, convex or not. The epoch uses momentum and chooses its own step sizes. From the noise in
    its minibatch gradients it learns the scales of the variables and the directions of highest curvature.

    If the sum has few terms, or if epochs gain less per pass than steps without them, it stops sampling and
    supplies only the scales that it has learned. Its memory is a fixed number of vectors of the size of x.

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

    def metric(self, state: _Sampler | None, estimate: Estimate) -> Metric:
        state, problem, point = state or _Sampler(), estimate.problem, estimate.point
        given, suffices = Metric(identity), False
        if self.first_choice is not None:
            given = self.first_choice.metric(state.first_choice, estimate)
            suffices = given.step is not None or problem is None or problem.offers(HasCurvature)
        if suffices or estimate.objective is not problem or not self._can_sample(problem):
            restart = given.restart or state.last is not None
            return given._replace(state=_Sampler(given.state), restart=restart)

        schedule, experience, last = self._review(state, problem, point)
        if not (schedule.sampling and 0 < dot(point.gradient, point.gradient) < math.inf):
            following = _Sampler(given.state, schedule, experience, _Proposal(point))
            if experience is None:
                return given._replace(state=following)
            return Metric(experience.sketch.solve, following, last is not None and last.promised is not None)

        size, steps = self._shape(problem, point.x, estimate.rng)
        epoch = Epoch(point, experience or Experience.none(point), schedule.caution)
        answer = -epoch.run(spread_batches(problem, size, estimate.rng), steps)
        experience, promised = epoch.experience, dot(point.gradient, answer)
        if not 0 < promised < math.inf:
            answer, promised = experience.step * experience.sketch.solve(point.gradient), math.inf
        proposal = _Proposal(point, 1 + epoch.evaluations * size / problem.n_terms, promised, epoch.corrected)
        # A direction rule with a memory assumes a similar M at each step. That holds only between epochs that
        # kept SVRG's correction.
        restart = not (last is not None and last.corrected and epoch.corrected)
        following = _Sampler(given.state, schedule, experience, proposal)
        return Metric(partial(_solve, experience, point.gradient, answer), following, restart, step=1.0)

    def _can_sample(self, problem: Problem) -> bool:
        if not problem.offers(HasTerms) or problem.run_traits.sample_limit < problem.n_terms:
            return False
        return SHARE * problem.n_terms >= (self.batch_size or LEAST_BATCH)

    def _shape(self, problem: Problem, x: Array, rng: Generator) -> tuple[int, int]:
        """The rows in a batch, and the steps in an epoch."""
        rows, steps = SHARE * problem.n_terms, float(MOST_STEPS)
        if not (self.batch_size or self.inner_steps):
            # A step sweeps all the variables, which is mostly waste if its batch touches few of them.
            steps *= _touched(problem, x, max(int(rows / steps), 1), rng) ** 0.5
        least = max(LEAST_BATCH, min(problem.run_traits.least_batch, rows // LEAST_STEPS))
        size = self.batch_size or max(int(rows / (self.inner_steps or max(steps, LEAST_STEPS))), least)
        return int(size), int(self.inner_steps or max(rows / size, LEAST_STEPS))

    def _review(
        self, state: _Sampler, problem: Problem, point: Point
    ) -> tuple[Schedule, Experience | None, _Proposal | None]:
        """Update the schedule and the experience with the outcome of the last step."""
        _, schedule, experience, last = state
        if schedule is None or last is None:
            terms, asked = problem.n_terms, bool(self.batch_size or self.inner_steps)
            large = terms >= MANY_TERMS or terms * point.x.shape[0] >= MUCH_WORK
            return Schedule.at(point, asked or large), None, None
        if last.promised is not None and experience is not None:
            judged = schedule.after_epoch(last.point, last.promised, point)
            if judged.caution < schedule.caution:
                experience = experience._replace(plain_steps=0)
            schedule = judged
        return schedule.advanced(last.passes, point), experience, last


def _touched(problem: Problem, x: Array, size: int, rng: Generator) -> float:
    """The fraction of the variables whose partial derivatives differ between two minibatches."""
    xp, batches = namespace(x), spread_batches(problem, size, rng)
    first, second = (next(batches).value_and_gradient(x)[1] for _ in range(2))
    return int(xp.count_nonzero(first != second)) / int(x.shape[0])


def _solve(experience: Experience, gradient: Array, answer: Array, vector: Array) -> Array:
    """Apply to `vector` a linear, positive definite M⁻¹ that maps `gradient` to `answer`.

    This M⁻¹ is a BFGS update of the metric that the epoch's own steps used.
    """
    slope = dot(gradient, answer)
    if vector is gradient:
        return duplicate(answer)
    if not 0 < slope < math.inf:
        return experience.step * experience.sketch.solve(vector)
    share = dot(answer, vector) / slope
    rest = experience.step * experience.sketch.solve(vector - share * gradient)
    return rest + (share - dot(gradient, rest) / slope) * answer
