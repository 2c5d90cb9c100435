"""Estimators with no variance reduction."""

import math
from dataclasses import dataclass

from numpy.random import Generator

from optkit.gradients._sampling import Sampled, batch_rows, draw_batch
from optkit.protocols import Estimate, Move, Problem


@dataclass(frozen=True)
class FullGradient:
    """Every step is taken on the whole objective."""

    def estimate(self, state: None, problem: Problem, move: Move, rng: Generator) -> Estimate:
        point = move.point()
        return Estimate(problem, point, None, point)


@dataclass(frozen=True)
class Minibatch(Sampled):
    """Every step is taken on a new minibatch.

    The whole objective is evaluated once in each epoch, to report progress and to test for convergence.

    Parameters
    ----------
    batch_size
        The number of rows in a minibatch. The default is √n, for a sum of n terms.
    inner_steps
        The number of steps in an epoch. The default is enough steps to draw n rows.
    """

    def estimate(self, state: int | None, problem: Problem, move: Move, rng: Generator) -> Estimate:
        n, steps = problem.n_terms, state or 0
        epoch = self.inner_steps or math.ceil(n / batch_rows(n, self.batch_size))
        whole = problem.evaluate(move.x) if steps % epoch == 0 else None
        batch = draw_batch(problem, self.batch_size, rng)
        return Estimate(batch, batch.evaluate(move.x), steps + 1, whole)
