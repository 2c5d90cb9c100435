"""Random subsets of a sum's terms. Indices are drawn on the host, so all backends run alike."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from optkit._support.checks import check_count
from optkit.protocols import HasTerms, Problem


@dataclass(frozen=True)
class Sampled:
    """The settings that every estimator which draws minibatches has."""

    batch_size: int | None = None
    inner_steps: int | None = None

    needs: ClassVar = (HasTerms,)

    def __post_init__(self) -> None:
        check_count("batch_size", self.batch_size)
        check_count("inner_steps", self.inner_steps)


def batch_rows(n_terms: int, batch_size: int | None) -> int:
    """The size of a minibatch: the paper's √n unless one is given."""
    return min(n_terms, int(batch_size or math.isqrt(n_terms)))


def draw_batch(problem: Problem, batch_size: int | None, rng: np.random.Generator) -> Problem:
    """Draw a minibatch uniformly, without replacement."""
    n = problem.n_terms
    return problem.subset(np.sort(rng.choice(n, batch_rows(n, batch_size), replace=False, shuffle=False)))


def draw_spread(problem: Problem, size: int, rng: np.random.Generator) -> Problem:
    """Divide the rows into `size` consecutive ranges of equal length, and draw one row from each.

    Every row is equally likely, sorted data is covered evenly, the indices ascend, and no n-vector is made.
    """
    n = problem.n_terms
    positions = rng.random(size)
    positions += np.arange(size)
    positions *= n / size
    rows = positions.astype(np.int64)
    rows[-1] = min(rows[-1], n - 1)
    return problem.subset(rows)
