"""Models of the Hessian of any objective, from differences of its gradient."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from optkit._support.arrays import epsilon, like, to_host
from optkit.protocols import Array, Curvature, Objective, Point

# The most variables whose Hessian is decomposed; the time grows with their cube.
MOST_VARIABLES = 1000
# Gradient evaluations in a typical step.
STEP_COST = 3
# The least eigenvalue, relative to the largest: less trusts flat directions more than differences allow.
FLOOR = 1e-7


@dataclass(frozen=True)
class _Root:
    """M⁻¹ = root·rootᵀ."""

    root: Array

    def __call__(self, vector: Array) -> Array:
        return self.root @ (vector @ self.root)


@dataclass(frozen=True)
class Divide:
    diagonal: Array

    def __call__(self, vector: Array) -> Array:
        return vector / self.diagonal


def cost_in_steps(point: Point) -> float:
    """The cost of `factor`, measured in steps."""
    size: int = point.x.shape[0]
    return size / STEP_COST if size <= MOST_VARIABLES else math.inf


def hessian_rows(objective: Objective, point: Point) -> Iterator[Array]:
    """The Hessian's rows, on the host, at one gradient each. Entries that are not finite become 0."""
    x = to_host(point.x)
    steps = epsilon(point.x) ** (1 / 3) * np.maximum(np.abs(x), 1e-2 * (np.median(np.abs(x)) or 1.0))
    for i, step in enumerate(steps):
        moved = x.copy()
        moved[i] += step
        gradient = objective.value_and_gradient(like(moved, point.x))[1]
        row = to_host(gradient - point.gradient) / (moved[i] - x[i])
        yield np.where(np.isfinite(row), row, 0.0)


def factor(objective: Objective, point: Point) -> Curvature:
    """Build a positive definite model of the Hessian from differences of gradients.

    Every eigenvalue is raised to at least the magnitude of the most negative one. The model gives no gap.
    """
    hessian = np.array(list(hessian_rows(objective, point)), dtype=float)
    return Curvature(inverse((hessian + hessian.T) / 2, point.x), safety=None)


def inverse(matrix: Array, x: Array) -> Callable[[Array], Array]:
    """Invert a symmetric matrix on the host, or a diagonal given as a vector, for vectors like `x`."""
    matrix = np.where(np.isfinite(matrix), matrix, 0.0)
    diagonal = np.abs(np.diag(matrix) if matrix.ndim == 2 else matrix)
    diagonal = np.where(diagonal > 0, diagonal, diagonal.max() or 1.0)
    if matrix.ndim == 1:
        return Divide(like(diagonal, x))
    scale = 1 / np.sqrt(diagonal)
    values, vectors = np.linalg.eigh(scale[:, None] * matrix * scale)
    floor = max(FLOOR * values[-1], -values[0]) or 1.0
    return _Root(like(scale[:, None] * vectors / np.sqrt(np.maximum(values, floor)), x))
