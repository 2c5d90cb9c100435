"""Numba kernels for sweeps over dual coordinates. `optkit._linear.dual.ascent` explains the method.

`table` holds two numbers for each row, its multiplier u and a *mark*. For the logistic loss, the mark is the
margin at which the loss's slope corresponds to u. For the Poisson loss it is the prediction at which it does.
For the other losses it is the value of `odometer` until which the row sleeps.

`pairs` holds two numbers for each column and for the intercept, the weight and its *response*, which is how
far a unit of pull moves the weight. For sparse data it is C-ordered, so that the two share a cache line. For
dense data it is F-ordered, which suits vector instructions.
"""

import math
from functools import cache
from typing import Any

import numpy as np

from optkit._linear.rows.compiling import _by_format, _helper, _kernel, _max, _min, _prefetch, _unsigned
from optkit._linear.rows.formats import AHEAD, BLOCK, CACHE_LINE, _prefetch_column, _prefetch_entry
from optkit._linear.rows.loss_terms import _exp_of_minus
from optkit.losses import LARGEST_EXPONENT

QUADRATIC, LOGISTIC, POISSON = range(3)


def _read_sparse(matrix: Any, i: Any, near: Any, far: Any, pairs: Any) -> Any:
    """Return a·w, Σ a²·response and the number of entries of row i.

    `near` and `far` are rows that the sweep will visit soon and later. They are used only for prefetching.
    """
    data, indices, indptr = matrix
    one, two = _unsigned(1), _unsigned(2)
    p, end = _unsigned(indptr[i]), _unsigned(indptr[i + one])
    _prefetch(indptr, far * indptr.itemsize)
    shift, length, z0, q0, z1, q1 = _unsigned(indptr[_unsigned(near)]) - p, end - p, 0.0, 0.0, 0.0, 0.0
    while p + one < end:
        _prefetch_entry(matrix, p + shift)
        _prefetch_column(indices, p, end, pairs)
        _prefetch_column(indices, p + one, end, pairs)
        j0, j1 = indices[p], indices[p + one]
        a0, a1 = np.float64(data[p]), np.float64(data[p + one])
        z0, q0 = z0 + a0 * pairs[j0, 0], q0 + a0 * a0 * pairs[j0, 1]
        z1, q1 = z1 + a1 * pairs[j1, 0], q1 + a1 * a1 * pairs[j1, 1]
        p += two
    if p < end:
        j0, a0 = indices[p], np.float64(data[p])
        z0, q0 = z0 + a0 * pairs[j0, 0], q0 + a0 * a0 * pairs[j0, 1]
    return z0 + z1, q0 + q1, np.int64(length)


def _read_dense(matrix: Any, i: Any, near: Any, far: Any, pairs: Any) -> Any:
    for offset in (0, CACHE_LINE):
        _prefetch(matrix, near * matrix.strides[0] + offset)
    z = q = 0.0
    for j in range(matrix.shape[1]):
        a = np.float64(matrix[i, j])
        z, q = z + a * pairs[j, 0], q + a * a * pairs[j, 1]
    return z, q, matrix.shape[1]


def _pull_sparse(matrix: Any, i: Any, pull: float, pairs: Any) -> None:
    data, indices, indptr = matrix
    for p in range(_unsigned(indptr[i]), _unsigned(indptr[i + _unsigned(1)])):
        j = indices[p]
        pairs[j, 0] += pull * data[p] * pairs[j, 1]


def _pull_dense(matrix: Any, i: Any, pull: float, pairs: Any) -> None:
    for j in range(matrix.shape[1]):
        pairs[j, 0] += pull * matrix[i, j] * pairs[j, 1]


_read = _by_format(_read_sparse, _read_dense, _read_dense)
_pull = _by_format(_pull_sparse, _pull_dense, _pull_dense)


@_helper
def _sigmoid_of_minus(t: float) -> float:
    tail = _exp_of_minus(abs(t))
    return (tail if t > 0 else 1.0) / (1 + tail)  # type: ignore[no-any-return]


@_helper
def _logistic(slope: float, mark: float, following: float, margin: float, q: float) -> Any:
    """Solve t = margin + q·(σ(−t) − slope) by Newton's method from `mark`, where σ(−t) is `following`.

    Return σ(−t), t, and the row's gap before the update. A long step that would cross the inflection at t = 0
    stops there, since from there the iteration converges monotonically. The last step is short, so σ is
    updated along its tangent, and most rows need no exponential.
    """
    t, curvature, step = mark, 0.0, 0.0
    for _ in range(1000):
        curvature = following * (1 - following)
        step = (margin + q * (following - slope) - t) / (1 + q * curvature)
        if not abs(step) >= 1:
            break
        t, step = 0.0 if t * (t + step) < 0 else t + step, 0.0
        following = _sigmoid_of_minus(t)
    following -= curvature * step
    return following, t + step, abs((following - slope) * (margin - mark)) * (1 + q * curvature) / 2


@_helper
def _poisson(mean: float, mark: float, z: float, q: float) -> tuple[float, float, float]:
    """Solve t = z − q·(exp(t) − mean) by Newton's method, as `_logistic` does.

    Return exp(t), t, and the row's gap before the update.
    """
    t = start = mark if mean else _min(z, LARGEST_EXPONENT)
    following = step = 0.0
    for _ in range(1000):
        following = _exp_of_minus(-t)
        step = (z - q * (following - mean) - t) / (1 + q * following)
        if not abs(step) >= 1:
            break
        t, step = t + _min(step, 1.0), 0.0
    stiffness, following = 1 + q * following, following * (1 + step)
    return following, t + step, abs((following - mean) * (z - start)) * stiffness / 2


@_helper
def _quadratic(u: float, error: float, q: float, soft: float, low: float, high: float) -> Any:
    """Maximize u·error − soft·u²/2 − q·(change of u)²/2 over [low, high].

    Return the new u, how far the error may change before u leaves its bound, and the row's previous gap.
    """
    excess = error - soft * u
    free = u + excess / (q + soft)
    following = _min(_max(free, low), high)
    best = _min(_max(error / soft, low), high) if soft else high if error > 0 else low
    gap = (best - u) * (error - soft * (best + u) / 2)
    return following, abs(excess) if following == u and free != u else 0.0, gap


@cache
def sweep_for(kind: int) -> Any:
    """The sweep for one kind of loss. The branches for the others are not compiled."""

    def sweep(
        matrix: Any, terms: Any, order: Any, table: Any, pairs: Any, odometer: float, slopes: Any
    ) -> Any:
        """Maximize the dual over the multiplier of each row of `order` in turn. `slopes` is scratch space.

        Return the sum of the rows' gaps, each measured just before its update, the sum of the squared
        lengths of the moves of w, the number of multipliers that changed, and the number of entries read.
        """
        (_, soft, least, most), y, weights = terms
        gaps = travel = 0.0
        movers = entries = 0
        last, b = len(order) - 1, len(pairs) - 1
        for k in range(len(order)):
            # The sigmoids of a block are computed together, so that they compile to vector instructions.
            if kind == LOGISTIC and k % BLOCK == 0:
                for m in range(BLOCK):
                    slopes[m] = table[_unsigned(order[_min(k + m, last)]), 1]
                for m in range(BLOCK):
                    slopes[m] = _sigmoid_of_minus(slopes[m])
            i, far = _unsigned(order[k]), order[_min(k + BLOCK + AHEAD, last)]
            _prefetch(table, far * table.strides[0])
            _prefetch(y, far * y.itemsize)
            z, q, length = _read(matrix, i, order[_min(k + AHEAD // 2, last)], far, pairs)
            weight, target, u = weights[i] if len(weights) else 1.0, np.float64(y[i]), table[i, 0]
            z, q = z + pairs[b, 0], weight * (q + pairs[b, 1])
            if kind == LOGISTIC:
                slope, table[i, 1], gap = _logistic(target * u, table[i, 1], slopes[k % BLOCK], target * z, q)
                following = target * slope
            elif kind == POISSON:
                mean, table[i, 1], gap = _poisson(target - u, table[i, 1], z, q)
                following = target - mean
            else:
                low, high = (least, most) if target > 0 else (-most, -least)
                following, slack, gap = _quadratic(u, target - z, q, soft, low, high)
                table[i, 1] = odometer + slack / math.sqrt(q / weight) if slack else 0.0
            gaps, entries = gaps + weight * gap, entries + length + 1
            if following != u:
                table[i, 0], pull = following, weight * (following - u)
                _pull(matrix, i, pull, pairs)
                pairs[b, 0] += pull * pairs[b, 1]
                travel, movers = travel + pull * (following - u) * q, movers + 1
        return gaps, travel, movers, entries

    return _kernel(sweep, kind)


@_kernel
def list_awake(starts: Any, length: int, table: Any, weights: Any, odometer: float, out: Any) -> int:
    """List in `out` the rows that are awake and have a positive weight, and return their number.

    The rows are taken from runs of `length` consecutive rows, which begin at `starts`.
    """
    count = 0
    for start in starts:
        for i in range(start, _min(start + length, len(table))):
            out[count] = i
            awake = odometer == math.inf or table[i, 1] <= odometer
            count += awake and (not len(weights) or weights[i] > 0)
    return count


@_kernel
def spread(columns: Any, strength: float, copies: int, pairs: Any) -> None:
    """Fill `pairs` with the weights that minimize the damped Lagrangian, and with their responses.

    The responses are multiplied by the number of `copies` of w that are swept in parallel.
    """
    used, ridge, root, least, pulls, centre, _ = columns
    for k in range(len(used)):
        j, damping = _unsigned(used[k]), strength * root[k] + least[k]
        response = 1 / (ridge[k] + damping)
        pairs[j, 0], pairs[j, 1] = response * (pulls[k] + damping * centre[k]), copies * response


@_kernel
def merge(columns: Any, strength: float, follow: float, copies: Any) -> tuple[float, float, float]:
    """Set x to the mean of the copies' weights, update `pulls` to match, and move the centre towards x.

    The centre moves a fraction `follow` of the way. The *force* is damping·(x − centre) before that move,
    which is the gradient of the proximal term. Return its squared norm, the squared norm of its part that is
    proportional to `strength`, and twice the penalty. The two `copies` may be the same array.
    """
    used, ridge, root, least, pulls, centre, x = columns
    held = adjustable = penalty = 0.0
    for k in range(len(used)):
        j = _unsigned(used[k])
        x[k] = (copies[0][j, 0] + copies[1][j, 0]) / 2
        offset = x[k] - centre[k]
        scaled = strength * root[k] * offset
        force = scaled + least[k] * offset
        pulls[k] = ridge[k] * x[k] + force
        centre[k] += follow * offset
        held, adjustable = held + force * force, adjustable + scaled * scaled
        penalty += ridge[k] * x[k] * x[k]
    return held, adjustable, penalty
