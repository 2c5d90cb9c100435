"""Numba kernels over some columns of a CSC matrix, given as the triple (data, indices, indptr)."""

import math
from typing import Any

import numpy as np

from optkit._linear.rows.compiling import _helper, _kernel, _max

# A centred column keeps at least this fraction of its curvature, since a smaller remainder is rounding error.
LEAST_CENTRED = 1e-12


@_helper
def _dot(matrix: Any, column: int, vector: Any) -> float:
    data, indices, indptr = matrix
    one, two = np.uint64(1), np.uint64(2)
    p, end = np.uint64(indptr[column]), np.uint64(indptr[column + 1])
    even = odd = 0.0
    while p + one < end:
        even += data[p] * vector[indices[p]]
        odd += data[p + one] * vector[indices[p + one]]
        p += two
    if p < end:
        even += data[p] * vector[indices[p]]
    return even + odd


@_helper
def _minimum(x: float, slope: float, curvature: float, weight: float) -> float:
    pull = curvature * x - slope
    return math.copysign(abs(pull) - weight, pull) / curvature if abs(pull) > weight else 0.0


@_kernel
def times(matrix: Any, columns: Any, vector: Any, out: Any) -> None:
    """Add the columns, each times its entry of `vector`, to `out`."""
    data, indices, indptr = matrix
    for j, column in enumerate(columns):
        if vector[j] != 0:
            for p in range(np.uint64(indptr[column]), np.uint64(indptr[column + 1])):
                out[indices[p]] += vector[j] * data[p]


@_kernel
def dots(matrix: Any, columns: Any, vector: Any, out: Any) -> None:
    for j, column in enumerate(columns):
        out[j] = _dot(matrix, column, vector)


@_kernel
def moments(matrix: Any, columns: Any, curvatures: Any, first: Any, second: Any) -> None:
    """Write Σ curvature·a and Σ curvature·a² for each column."""
    data, indices, indptr = matrix
    for j, column in enumerate(columns):
        total = squares = 0.0
        for p in range(np.uint64(indptr[column]), np.uint64(indptr[column + 1])):
            term = curvatures[indices[p]] * data[p]
            total += term
            squares += term * data[p]
        first[j], second[j] = total, squares


@_kernel
def sweep(matrix: Any, columns: Any, order: Any, model: Any, move: Any, pulls: Any) -> None:
    """Minimize a quadratic plus an l1 penalty over each column's variable, in this `order`.

    The quadratic is gradient·move + (Σ curvature·(a·move)² + ridge·move²) / 2, around x. `pulls` is kept
    equal to curvature·(X·move), without the intercept's part. If there is one more variable than there are
    columns, it is the intercept. It moves together with each of the others so as to stay optimal, which has
    the effect of centring the columns without making them dense.
    """
    data, indices, indptr = matrix
    x, gradient, weights, ridge, curvatures, first, second = model
    b = len(columns)
    centred = len(x) > b
    mass = second[-1] + ridge[-1]
    tilt = 0.0  # The slope along the intercept.
    if centred:
        tilt = gradient[b] + ridge[b] * move[b]
        for j in range(len(x)):
            tilt += first[j] * move[j]
        change = _minimum(x[b] + move[b], tilt, mass, weights[b]) - x[b]
        tilt += mass * (change - move[b])
        move[b] = change
    for j in order:
        column, now = columns[j], x[j] + move[j]
        slope = gradient[j] + ridge[j] * move[j] + _dot(matrix, column, pulls)
        curvature = second[j] + ridge[j]
        if centred:
            slope += first[j] * move[b]
        best = _minimum(now, slope, curvature, weights[j])
        if centred:
            intercept, mean = x[b] + move[b], first[j] / mass
            left = _max(curvature - mean * first[j], LEAST_CENTRED * curvature)
            joint = slope - mean * (tilt + math.copysign(weights[b], intercept))
            paired = _minimum(now, joint, left, weights[j])
            if weights[b] == 0 or intercept * (intercept - mean * (paired - now)) > 0:
                best = paired
                move[b] -= mean * (paired - now)
            else:
                tilt += first[j] * (best - now)
        if best != now:
            move[j], change = best - x[j], best - now
            for p in range(np.uint64(indptr[column]), np.uint64(indptr[column + 1])):
                pulls[indices[p]] += change * data[p] * curvatures[indices[p]]
