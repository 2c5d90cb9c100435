"""Compiled operations on a block of rows, for each way of storing X. `kernels` describes the arguments.

Each format supplies `_fetch`, `_dots`, `_add` and `_add_row`. The kernels serve all formats through these.
"""

from typing import Any

import numpy as np

from optkit._linear.rows.compiling import _by_format, _helper, _min, _prefetch, _unsigned

# The rows in a block. They are few enough to stay in the fastest cache between predicting and summing.
BLOCK = 64
# Memory is prefetched this many rows ahead. More hides more latency, until the requests queue up.
AHEAD = 16
CACHE_LINE = 64
# A vector of more bytes than this does not stay in a core's own cache, so its entries are prefetched too.
CORE_CACHE = 1 << 20


@_helper
def _row(rows: Any, k: int) -> Any:
    return _unsigned(rows[_unsigned(k)] if len(rows) else k)


@_helper
def _row_ahead(rows: Any, k: int) -> Any:
    return rows[_min(k + AHEAD, len(rows) - 1)] if len(rows) else k + AHEAD


@_helper
def _prefetch_entry(matrix: Any, p: Any) -> None:
    data, indices, _ = matrix
    _prefetch(data, np.int64(p) * data.itemsize)
    _prefetch(indices, np.int64(p) * indices.itemsize)


@_helper
def _prefetch_column(indices: Any, p: Any, end: Any, vector: Any) -> None:
    """Prefetch the element of `vector` for the column of a stored entry some way after entry p.

    `end` is the end of the row that holds entry p. It is used to keep the look-ahead within `indices`.
    """
    if vector.nbytes > CORE_CACHE:
        lead = _min(_unsigned(4 * AHEAD), _unsigned(len(indices)) - end)
        _prefetch(vector, np.int64(indices[p + lead]) * vector.strides[0])


def _fetch_by_rows(matrix: Any, rows: Any, k: int) -> None:
    """Prefetch the start of a row that comes some way after position k."""
    start = _row_ahead(rows, k) * matrix.strides[0]
    for offset in range(0, _min(matrix.strides[0], 8 * CACHE_LINE) + CACHE_LINE - 1, CACHE_LINE):
        _prefetch(matrix, start + offset)


def _fetch_by_columns(matrix: Any, rows: Any, k: int) -> None:
    """Do nothing, since the entries of a row are not adjacent in memory."""


def _fetch_sparse(matrix: Any, rows: Any, k: int) -> Any:
    """Prefetch the start of a row some way after position k, and return the index of its first entry."""
    indptr = matrix[2]
    _prefetch(indptr, _row_ahead(rows, k + AHEAD) * indptr.itemsize)
    first = _unsigned(indptr[_unsigned(_min(_row_ahead(rows, k), len(indptr) - 1))])
    _prefetch_entry(matrix, first)
    _prefetch_entry(matrix, first + _unsigned(CACHE_LINE // 8))
    return first


def _dots_by_rows(matrix: Any, rows: Any, lo: int, hi: int, vector: Any, out: Any) -> None:
    # Four rows at a time share each load of the vector. The last row repeats to fill the last four.
    d, last = matrix.shape[1], hi - 1
    for k in range(lo, hi, 4):
        for near in range(k, k + 4):
            _fetch(matrix, rows, near)
        k1, k2, k3 = _min(k + 1, last), _min(k + 2, last), _min(k + 3, last)
        i0, i1, i2, i3 = _row(rows, k), _row(rows, k1), _row(rows, k2), _row(rows, k3)
        z0 = z1 = z2 = z3 = 0.0
        for j in range(d):
            z0 += matrix[i0, j] * vector[j]
            z1 += matrix[i1, j] * vector[j]
            z2 += matrix[i2, j] * vector[j]
            z3 += matrix[i3, j] * vector[j]
        b = vector[d]
        out[k3 - lo], out[k2 - lo], out[k1 - lo], out[k - lo] = z3 + b, z2 + b, z1 + b, z0 + b


def _add_by_rows(matrix: Any, rows: Any, lo: int, hi: int, factors: Any, out: Any) -> None:
    d, even = matrix.shape[1], hi - (hi - lo) % 4
    for k in range(lo, even, 4):
        i0, i1, i2, i3 = _row(rows, k), _row(rows, k + 1), _row(rows, k + 2), _row(rows, k + 3)
        r0, r1, r2, r3 = factors[k - lo], factors[k - lo + 1], factors[k - lo + 2], factors[k - lo + 3]
        for j in range(d):
            out[j] += r0 * matrix[i0, j] + r1 * matrix[i1, j] + r2 * matrix[i2, j] + r3 * matrix[i3, j]
    for k in range(even, hi):
        _add_row(matrix, _row(rows, k), factors[k - lo], False, out)


def _dots_by_columns(matrix: Any, rows: Any, lo: int, hi: int, vector: Any, out: Any) -> None:
    d = matrix.shape[1]
    for k in range(hi - lo):
        out[k] = vector[d]
    for j in range(d):
        factor = vector[j]
        for k in range(hi - lo):
            out[k] += factor * matrix[_row(rows, lo + k), j]


def _add_by_columns(matrix: Any, rows: Any, lo: int, hi: int, factors: Any, out: Any) -> None:
    for j in range(matrix.shape[1]):
        total = 0.0
        for k in range(hi - lo):
            total += factors[k] * matrix[_row(rows, lo + k), j]
        out[j] += total


def _dots_sparse(matrix: Any, rows: Any, lo: int, hi: int, vector: Any, out: Any) -> None:
    data, indices, indptr = matrix
    for k in range(lo, hi):
        i, one, two = _row(rows, k), _unsigned(1), _unsigned(2)
        p, end = _unsigned(indptr[i]), _unsigned(indptr[i + one])
        shift = _fetch(matrix, rows, k) - p
        z0, z1 = vector[-1], 0.0
        while p + one < end:
            _prefetch_entry(matrix, p + shift)
            _prefetch_column(indices, p, end, vector)
            _prefetch_column(indices, p + one, end, vector)
            z0 += data[p] * vector[indices[p]]
            z1 += data[p + one] * vector[indices[p + one]]
            p += two
        if p < end:
            z0 += data[p] * vector[indices[p]]
        out[k - lo] = z0 + z1


def _add_sparse(matrix: Any, rows: Any, lo: int, hi: int, factors: Any, out: Any) -> None:
    for k in range(lo, hi):
        _fetch(matrix, rows, k)
        if factors[k - lo] != 0:
            _add_row(matrix, _row(rows, k), factors[k - lo], False, out)


def _add_row_dense(matrix: Any, i: Any, factor: float, square: bool, out: Any) -> None:
    for j in range(matrix.shape[1]):
        entry = np.float64(matrix[i, j])
        out[j] += factor * (entry * entry if square else entry)


def _add_row_sparse(matrix: Any, i: Any, factor: float, square: bool, out: Any) -> None:
    data, indices, indptr = matrix
    end = _unsigned(indptr[i + _unsigned(1)])
    for p in range(_unsigned(indptr[i]), end):
        _prefetch_column(indices, p, end, out)
        entry = np.float64(data[p])
        out[indices[p]] += factor * (entry * entry if square else entry)


_fetch = _by_format(_fetch_sparse, _fetch_by_rows, _fetch_by_columns)
_dots = _by_format(_dots_sparse, _dots_by_rows, _dots_by_columns)
_add = _by_format(_add_sparse, _add_by_rows, _add_by_columns)
_add_row = _by_format(_add_row_sparse, _add_row_dense, _add_row_dense)
