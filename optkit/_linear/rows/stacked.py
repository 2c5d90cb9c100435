"""The sweeps of `CompiledRows` for a stack of vectors, one for each class.

The arguments are those of the kernels of the same names in `kernels`, with a leading axis on `vectors`,
`factors` and `out`. Each entry of X is read once for the whole stack: by BLAS if X is dense, and otherwise
by a kernel that keeps a column's numbers for all classes side by side.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from optkit._linear.rows.base import HostArray, slices
from optkit._linear.rows.compiling import _kernel, _max, _min, _unsigned
from optkit._linear.rows.formats import _row
from optkit._linear.rows.loss_terms import _exp_of_minus, _log, _log1p

# The number of entries of a dense X passed to BLAS at a time. Fewer fit a faster cache, but take more calls.
PIECE_ENTRIES = 1 << 17
# The softmax is computed for this many rows at a time, which stay in the fastest cache for all classes.
SOFTMAX_ROWS = 128


def times(matrix: Any, rows: HostArray, lo: int, hi: int, vectors: HostArray, out: HostArray) -> None:
    if isinstance(matrix, tuple):
        by_column = _side_by_side(vectors)
        by_row = np.empty((hi - lo, by_column.shape[1]))
        _sparse_times(matrix, rows, lo, hi, by_column, by_row)
        out[...] = by_row.T[: len(out)]
    else:
        for place, block in _dense_blocks(matrix, rows, lo, hi):
            np.matmul(vectors[:, :-1], block.T, out=out[:, place])
    out += vectors[:, -1:]


def add_rows(
    matrix: Any, rows: HostArray, lo: int, hi: int, factors: HostArray, square: bool, out: HostArray
) -> None:
    if isinstance(matrix, tuple):
        by_row = _side_by_side(factors)
        by_column = np.zeros((out.shape[1], by_row.shape[1]))
        _sparse_add(matrix, rows, lo, hi, by_row, square, by_column)
        out += by_column.T[: len(out)]
    else:
        for place, block in _dense_blocks(matrix, rows, lo, hi):
            out[:, :-1] += factors[:, place] @ (block * block if square else block)
    out[:, -1] += factors.sum(axis=1)


def softmax(z: HostArray, y: HostArray, weights: HostArray) -> tuple[float, HostArray]:
    """The weighted sum of `losses.Softmax` and its weighted derivatives. The arrays must be contiguous."""
    values, derivatives, work = np.empty(len(y)), np.empty(z.shape), np.empty((3, SOFTMAX_ROWS))
    _softmax(z, y, weights, work, values, derivatives)
    return float(values.sum()), derivatives


def _dense_blocks(matrix: HostArray, rows: HostArray, lo: int, hi: int) -> Iterator[tuple[slice, HostArray]]:
    """Yield the rows at positions lo to hi in float64 blocks, each with its slice counted from lo.

    A block is copied only if it must be gathered or converted.
    """
    for some in slices(lo, hi, PIECE_ENTRIES // matrix.shape[1]):
        block = matrix[rows[some] if len(rows) else some]
        as_it_is = block.dtype == np.float64 and block.itemsize in block.strides
        yield slice(some.start - lo, some.stop - lo), block if as_it_is else block.astype(np.float64)


def _side_by_side(vectors: HostArray) -> HostArray:
    """The transpose, padded with zeros, since the kernels hold four classes at a time in registers."""
    padded = np.zeros((vectors.shape[1], -(-len(vectors) // 4) * 4))
    padded[:, : len(vectors)] = vectors.T
    return padded


@_kernel
def _sparse_times(matrix: Any, rows: Any, lo: int, hi: int, by_column: Any, out: Any) -> None:
    data, indices, indptr = matrix
    for place in range(hi - lo):
        i = _row(rows, lo + place)
        for first in range(0, out.shape[1], 4):
            k0, k1 = _unsigned(first), _unsigned(first + 1)
            k2, k3 = _unsigned(first + 2), _unsigned(first + 3)
            z0 = z1 = z2 = z3 = 0.0
            for p in range(_unsigned(indptr[i]), _unsigned(indptr[i + _unsigned(1)])):
                j, entry = indices[p], np.float64(data[p])
                z0, z1 = z0 + entry * by_column[j, k0], z1 + entry * by_column[j, k1]
                z2, z3 = z2 + entry * by_column[j, k2], z3 + entry * by_column[j, k3]
            out[place, k0], out[place, k1], out[place, k2], out[place, k3] = z0, z1, z2, z3


@_kernel
def _sparse_add(matrix: Any, rows: Any, lo: int, hi: int, by_row: Any, square: bool, out: Any) -> None:
    data, indices, indptr = matrix
    for place in range(hi - lo):
        i = _row(rows, lo + place)
        for first in range(0, out.shape[1], 4):
            k0, k1 = _unsigned(first), _unsigned(first + 1)
            k2, k3 = _unsigned(first + 2), _unsigned(first + 3)
            f0, f1, f2, f3 = by_row[place, k0], by_row[place, k1], by_row[place, k2], by_row[place, k3]
            for p in range(_unsigned(indptr[i]), _unsigned(indptr[i + _unsigned(1)])):
                j, entry = indices[p], np.float64(data[p])
                entry = entry * entry if square else entry
                out[j, k0] += entry * f0
                out[j, k1] += entry * f1
                out[j, k2] += entry * f2
                out[j, k3] += entry * f3


@_kernel
def _softmax(z: Any, y: Any, weights: Any, work: Any, values: Any, out: Any) -> None:
    classes, n = z.shape
    top, others, own = work[0], work[1], work[2]
    for first in range(0, n, SOFTMAX_ROWS):
        start, count = _unsigned(first), _unsigned(_min(SOFTMAX_ROWS, n - first))
        for i in range(count):
            top[i], others[i] = z[0, start + i], 0.0
            own[i] = z[_unsigned(y[start + i]), start + i]
        for k in range(1, classes):
            for i in range(count):
                top[i] = _max(top[i], z[k, start + i])
        for k in range(classes):
            for i in range(count):
                power = _exp_of_minus(top[i] - z[k, start + i])
                out[k, start + i] = power
                others[i] += 0.0 if y[start + i] == k else power
        for i in range(count):
            shortfall = top[i] - own[i]
            total = others[i] + _exp_of_minus(shortfall)
            # This is the sum without its largest term, which is 1, so that a tiny loss keeps its precision.
            own[i] = others[i] if shortfall == 0 else total - 1
            values[start + i], top[i] = shortfall, weights[start + i] / total
        for i in range(count):
            logarithm = _log1p(own[i]) if own[i] <= 1 else _log(1 + own[i])
            values[start + i] = weights[start + i] * (values[start + i] + logarithm)
        for k in range(classes):
            for i in range(count):
                out[k, start + i] = top[i] * (-others[i] if y[start + i] == k else out[k, start + i])
