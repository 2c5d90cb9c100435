"""A model of a slow sum's Hessian, from the covariance of the gradients of random blocks of its rows.

For a likelihood that is the empirical Fisher information (Berndt, Hall, Hall and Hausman, 1974), and for any
loss it has the columns' units and correlations. Every row is in a block, so none of high leverage is missed.
"""

import math

import numpy as np
from numpy.random import Generator

from optkit._support.arrays import dot, epsilon, like, max_abs, namespace, to_host
from optkit.preconditioners._differences import MOST_VARIABLES, inverse
from optkit.protocols import Curvature, Point, Problem

# The blocks for each variable: more make a better model, with more calls.
BLOCKS = 3


def is_dense(problem: Problem) -> bool:
    """Whether the model is a whole matrix, and not a diagonal."""
    return bool(problem.start.shape[0] <= min(MOST_VARIABLES, problem.n_terms / BLOCKS))


def blocks(problem: Problem, calls: float) -> float:
    """A diagonal gets as many as can be called in the time of a pass, and enough for its worst entry."""
    d: int = problem.start.shape[0]
    return BLOCKS * d if is_dense(problem) else max(calls, BLOCKS * math.log2(2 * d))


def information(problem: Problem, before: Point, point: Point, calls: float, rng: Generator) -> Curvature:
    """Return c·covariance + λ·I, where c gives the model the curvature of the step from `before`.

    A penalty is the same in every block, so λ stands in for it: the curvature where the covariance is least.
    """
    (x, _, gradient), n, dense = point, problem.n_terms, is_dense(problem)
    size, s, y = math.ceil(n / blocks(problem, calls)), to_host(x - before.x), gradient - before.gradient
    rows = np.sort(np.resize(rng.permutation(n), (math.ceil(n / size), size)))  # A jitted sum sees one shape.
    noises = (problem.subset(block).queued(x)[1] - gradient for block in rows)
    noise = to_host(namespace(x).stack(list(noises)) if dense else sum(u * u for u in noises)).astype(float)
    matrix, unit = (noise.T @ noise, np.eye(len(s))) if dense else (noise, 1.0)
    matrix *= abs(s @ to_host(y)) / (s @ (matrix @ s if dense else matrix * s))
    flat, block = inverse(matrix, x)(like(rng.standard_normal(len(s)), x)), problem.subset(rows[0])
    flat, length = flat / max_abs(flat), epsilon(x) ** (1 / 3) * (max_abs(x) or 1.0)
    change = block.queued(x + length * flat)[1] - block.queued(x)[1]
    ridge = abs(dot(flat, change)) / length / dot(flat, flat)
    return Curvature(inverse(matrix + ridge * unit, x), safety=None)
