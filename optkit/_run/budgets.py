"""The limits on one run's iterations, evaluations and time."""

import math
from time import perf_counter
from typing import NamedTuple, Self

from optkit._run.options import Options
from optkit._run.progress import Progress

# Without maxiter a run may take 200 steps per variable, within these limits.
LEAST_STEP_LIMIT, MOST_STEP_LIMIT = 15_000, 100_000


class Limits(NamedTuple):
    """The limits that are checked between steps. Those that can interrupt a step are in `Budget`."""

    iterations: float
    steps: float

    @classmethod
    def impose(cls, options: Options, progress: Progress) -> Self:
        """Set the problem's budget from the options, and return the other limits.

        A run that resumes from a `state` counts all limits from there. One that resumes from a checkpoint
        file continues the same run, so only its time limit starts again.
        """
        problem = progress.problem
        values, iterations, steps = problem.meter.values, progress.iterations, progress.steps
        if options.checkpoint is not None:
            values = iterations = steps = 0
        budget = problem.account.budget
        budget.max_values = values + (options.maxfun or math.inf)
        budget.deadline = perf_counter() + (math.inf if options.maxtime is None else options.maxtime)
        if options.maxiter is not None:
            return cls(iterations + options.maxiter, math.inf)
        allowed = min(max(200 * problem.space.start.shape[0], LEAST_STEP_LIMIT), MOST_STEP_LIMIT)
        return cls(math.inf, steps + allowed)

    def reached(self, progress: Progress) -> bool:
        return progress.iterations >= self.iterations or progress.steps >= self.steps
