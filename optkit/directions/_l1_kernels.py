"""Numba kernels for a quadratic with an l1 penalty whose Hessian is a dense matrix."""

import math
from typing import Any

import numpy as np

from optkit._support.jit import cached_kernel

_kernel = cached_kernel(nogil=True, error_model="numpy", fastmath={"contract"})


@_kernel
def sweep(matrix: Any, weights: Any, floor: Any, count: int, x: Any, gradient: Any) -> None:
    """Minimize over each variable in turn, `count` times over. x and `gradient` are updated in place."""
    for _ in range(count):
        for j in range(len(x)):
            pull = matrix[j, j] * x[j] - gradient[j]
            excess = abs(pull) - weights[j]
            best = math.copysign(excess, pull) / matrix[j, j] if excess > 0 and pull > floor[j] else 0.0
            change = best - x[j]
            if change != 0:
                x[j] = best
                for i in range(len(x)):
                    gradient[i] += change * matrix[j, i]


@_kernel
def leave_out(upper: Any, j: int) -> None:
    """Given UᵀU = A, make U the factor of A with row and column j replaced by those of the identity."""
    for k in range(j + 1, len(upper)):  # Givens rotations fold row j into the rows below it.
        length = math.hypot(upper[k, k], upper[j, k])
        cosine, sine = upper[k, k] / length, upper[j, k] / length
        for i in range(np.uint64(k), np.uint64(len(upper))):
            own, spare = upper[k, i], upper[j, i]
            upper[k, i], upper[j, i] = cosine * own + sine * spare, cosine * spare - sine * own
    for k in range(len(upper)):
        upper[j, k] = upper[k, j] = 0.0
    upper[j, j] = 1.0


@_kernel
def unit_block(matrix: Any, kept: Any, scales: Any, out: Any) -> None:
    """Write the upper triangle of the rows and columns at `kept`, each times its entry of `scales`."""
    for j in range(len(kept)):
        for i in range(j, len(kept)):
            out[j, i] = matrix[kept[j], kept[i]] * scales[j] * scales[i]
