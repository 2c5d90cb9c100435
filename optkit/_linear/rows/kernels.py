"""Numba kernels for sweeps over rows.

They stay in one file because Numba's disk cache notices a change only in the file of the cached function.
`stacked.py` and `dual/kernels.py` compile helpers from here into their own kernels, so after changing one of
those helpers, delete their caches too.

`matrix` is a dense array or a CSR triple (data, indices, indptr). A kernel covers positions lo to hi of
`rows`, or rows lo to hi of the matrix itself if `rows` is empty. If `weights` is empty, every weight is 1.
Vectors over the columns end with an entry for the intercept. Each storage format supplies four operations,
`_fetch`, `_dots`, `_add` and `_add_row`. Everything else is written once for all formats.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic, overload

from optkit._support.jit import cached_kernel
from optkit.losses import LARGEST_EXPONENT

SQUARED, LOGISTIC, SQUARED_HINGE, HINGE, POISSON = range(5)

# The rows in a block. They are few enough to stay in the fastest cache between predicting and summing.
BLOCK = 64
# Memory is prefetched this many rows ahead. More hides more latency, until the requests queue up.
AHEAD = 16
CACHE_LINE = 64
# A vector of more bytes than this does not stay in a core's own cache, so its entries are prefetched too.
CORE_CACHE = 1 << 20

# Sums may be reordered, but NaN and infinity keep their meaning.
_SUMS: dict[str, Any] = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}
_EXACT: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy"}
_INNER: dict[str, Any] = {
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "_nrt": False,
    "forceinline": True,
}

_kernel = cached_kernel(nogil=True, no_cfunc_wrapper=True, **_SUMS)
_helper: Callable[[Any], Any] = njit(**_SUMS, **_INNER)
_exact_helper: Callable[[Any], Any] = njit(**_EXACT, **_INNER)
_unsigned = np.uint64  # An unsigned index needs no test for being negative.


@intrinsic  # type: ignore[untyped-decorator]
def _prefetch(context: Any, array: Any, offset: Any) -> Any:
    """Prefetch the cache line `offset` bytes into `array`. An address out of range is ignored."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.gep(builder.bitcast(data, pointer), [arguments[1]])
        kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        prefetch = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        builder.call(prefetch, [address, word(0), word(3), word(1)])

    return types.void(array, types.int64), generate


@_helper
def _row(rows: Any, k: int) -> Any:
    return _unsigned(rows[_unsigned(k)] if len(rows) else k)


@_helper
def _row_ahead(rows: Any, k: int) -> Any:
    return rows[min(k + AHEAD, len(rows) - 1)] if len(rows) else k + AHEAD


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
        lead = min(_unsigned(4 * AHEAD), _unsigned(len(indices)) - end)
        _prefetch(vector, np.int64(indices[p + lead]) * vector.strides[0])


# Storage formats.


def _fetch_by_rows(matrix: Any, rows: Any, k: int) -> None:
    """Prefetch the start of a row that comes some way after position k."""
    start = _row_ahead(rows, k) * matrix.strides[0]
    for offset in range(0, min(matrix.strides[0], 8 * CACHE_LINE) + CACHE_LINE - 1, CACHE_LINE):
        _prefetch(matrix, start + offset)


def _fetch_by_columns(matrix: Any, rows: Any, k: int) -> None:
    """Do nothing, since the entries of a row are not adjacent in memory."""


def _fetch_sparse(matrix: Any, rows: Any, k: int) -> Any:
    """Prefetch the start of a row some way after position k, and return the index of its first entry."""
    indptr = matrix[2]
    _prefetch(indptr, _row_ahead(rows, k + AHEAD) * indptr.itemsize)
    first = _unsigned(indptr[_unsigned(min(_row_ahead(rows, k), len(indptr) - 1))])
    _prefetch_entry(matrix, first)
    _prefetch_entry(matrix, first + _unsigned(CACHE_LINE // 8))
    return first


def _dots_by_rows(matrix: Any, rows: Any, lo: int, hi: int, vector: Any, out: Any) -> None:
    # Four rows at a time share each load of the vector. The last row repeats to fill the last four.
    d, last = matrix.shape[1], hi - 1
    for k in range(lo, hi, 4):
        for near in range(k, k + 4):
            _fetch(matrix, rows, near)
        k1, k2, k3 = min(k + 1, last), min(k + 2, last), min(k + 3, last)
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
        i0, r0 = _row(rows, k), factors[k - lo]
        for j in range(d):
            out[j] += r0 * matrix[i0, j]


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
    data, indices, indptr = matrix
    for k in range(lo, hi):
        factor, i = factors[k - lo], _row(rows, k)
        _fetch(matrix, rows, k)
        if factor != 0:
            end = _unsigned(indptr[i + _unsigned(1)])
            for p in range(_unsigned(indptr[i]), end):
                _prefetch_column(indices, p, end, out)
                out[indices[p]] += factor * data[p]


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


def _by_format(sparse: Any, by_rows: Any, by_columns: Any) -> Any:
    """Return a function that Numba compiles as one of the three, by the type of its first argument."""

    def operation(*arguments: Any) -> None:
        raise TypeError("only a kernel can call this")

    def choose(*arguments: Any) -> Any:
        matrix = arguments[0]
        return (
            sparse if isinstance(matrix, types.BaseTuple) else by_rows if matrix.layout == "C" else by_columns
        )

    overload(operation, jit_options={**_SUMS, **_INNER}, strict=False)(choose)
    return operation


_fetch = _by_format(_fetch_sparse, _fetch_by_rows, _fetch_by_columns)
_dots = _by_format(_dots_sparse, _dots_by_rows, _dots_by_columns)
_add = _by_format(_add_sparse, _add_by_rows, _add_by_columns)
_add_row = _by_format(_add_row_sparse, _add_row_dense, _add_row_dense)


# Losses. The C library's exp and log take one number at a time; these compile to vector instructions.

_LN2_HIGH = 0.6931471803691238  # Ends in zero bits, so its product with an exponent is exact.
_LN2_LOW = 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52  # Adding it rounds to a whole number, which then fills the lowest bits.
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
_EXP_TAIL_SERIES = _EXP_SERIES[:-2]
_ATANH_SERIES = tuple(2 / (2 * k + 1) for k in range(9, -1, -1))


@_exact_helper
def _exp_of_minus(t: float) -> float:
    """exp(−t) for t ≥ −709, computed as 2ᵏ·exp(r) with |r| ≤ ln(2)/2. It is 0 if it would be subnormal."""
    shifted = -t / math.log(2) + _ROUNDER
    k = shifted - _ROUNDER
    r = (-t - k * _LN2_HIGH) - k * _LN2_LOW
    series = 0.0
    for coefficient in _EXP_SERIES:
        series = series * r + coefficient
    power = np.int64((np.float64(shifted).view(np.int64) + 1023) << 52).view(np.float64)
    return 0.0 if t > 708 else series * power


@_exact_helper
def _log1p(e: float) -> float:
    """ln(1 + e) for 0 ≤ e ≤ 1, as 2·atanh(s) with |s| < 0.172."""
    halve = e > math.sqrt(2) - 1
    s = (e - 1 if halve else e) / (e + 3 if halve else e + 2)
    series = 0.0
    for coefficient in _ATANH_SERIES:
        series = series * (s * s) + coefficient
    return s * series + (math.log(2) if halve else 0.0)


@_exact_helper
def _log(v: float) -> float:
    """ln(v) for a positive v that is not subnormal, from its exponent and its significand."""
    bits = np.float64(v).view(np.int64)
    significand = np.int64(bits & (1 << 52) - 1 | 1023 << 52).view(np.float64)
    return ((bits >> 52) - 1023) * math.log(2) + _log1p(significand - 1)  # type: ignore[no-any-return]


@_exact_helper
def _poisson(z: float, y: float) -> tuple[float, float]:
    """The derivative and the value of `losses.Poisson`."""
    excess = z - LARGEST_EXPONENT if z > LARGEST_EXPONENT else 0.0
    mean, log_ratio = _exp_of_minus(-min(z, LARGEST_EXPONENT)), z - _log(y)
    series = 0.0  # A series gives exp(u) − 1 − u, since those terms would cancel near the minimum.
    for coefficient in _EXP_TAIL_SERIES:
        series = series * log_ratio + coefficient
    near = abs(log_ratio) < 0.3 and y > 0
    value = y * log_ratio * log_ratio * series if near else mean - y - y * log_ratio
    return mean * (1 + excess) - y, value + mean * excess * (1 + excess / 2)


@_exact_helper
def _apply_loss(kind: int, width: float, count: int, z: Any, y: Any) -> None:
    """Replace each z by the loss's derivative there, and each y by its value."""
    if kind == LOGISTIC:
        for k in range(count):
            margin, tail = y[k] * z[k], _exp_of_minus(abs(z[k]))
            z[k] = -y[k] * (tail if margin > 0 else 1.0) / (1 + tail)
            y[k] = _log1p(tail) - (0.0 if margin > 0 else margin)
    elif kind == POISSON:
        for k in range(count):
            z[k], y[k] = _poisson(z[k], y[k])
    elif kind == HINGE:
        for k in range(count):
            shortfall = 1 - y[k] * z[k]
            pull = 1.0 if shortfall > width else shortfall / width if shortfall > 0 else 0.0
            z[k], y[k] = -y[k] * pull, pull * (shortfall - width * pull / 2)
    else:
        for k in range(count):
            error = 0.0 if kind == SQUARED_HINGE and y[k] * z[k] > 1 else z[k] - y[k]
            z[k], y[k] = 2 * error, error * error


@_helper
def _block_loss(terms: Any, rows: Any, lo: int, hi: int, z: Any, scratch: Any) -> float:
    """Replace the predictions z by the weighted derivatives, and return the weighted sum of the loss.

    The sum is NaN if any prediction is not finite.
    """
    kind, width, y, weights = terms
    total = 0.0
    for k in range(hi - lo):
        scratch[k] = y[_row(rows, lo + k)]
        total += 0.0 * z[k]
    _apply_loss(kind, width, hi - lo, z, scratch)
    if len(weights):
        for k in range(hi - lo):
            weight = weights[_row(rows, lo + k)]
            z[k] *= weight
            scratch[k] *= weight
    for k in range(hi - lo):
        total += scratch[k]
    return total


# Kernels. `work` has two rows of scratch space, whose length is that of a block.


@_kernel
def sums(
    matrix: Any, rows: Any, lo: int, hi: int, terms: Any, x: Any, known: Any, work: Any, out: Any
) -> float:
    """Add the gradient to `out` and return the loss, at the `known` predictions or else at x."""
    z, scratch = work[0], work[1]
    total = lost = 0.0
    for first in range(lo, hi, len(z)):
        last = min(first + len(z), hi)
        if len(known):
            for k in range(last - first):
                z[k] = known[_unsigned(first + k)]
        else:
            _dots(matrix, rows, first, last, x, z)
        total, lost = _compensated(total, lost, _block_loss(terms, rows, first, last, z, scratch))
        _add(matrix, rows, first, last, z, out)
        intercept = 0.0
        for k in range(last - first):
            intercept += z[k]
        out[-1] += intercept
    return total


@_kernel
def trial(rows: Any, lo: int, hi: int, terms: Any, start: Any, rate: Any, step: float, work: Any) -> Any:
    """The loss and its slope at the predictions start + step·rate."""
    z, scratch = work[0], work[1]
    total = lost = slope = 0.0
    for first in range(lo, hi, len(z)):
        last = min(first + len(z), hi)
        for k in range(last - first):
            z[k] = start[_unsigned(first + k)] + step * rate[_unsigned(first + k)]
        total, lost = _compensated(total, lost, _block_loss(terms, rows, first, last, z, scratch))
        for k in range(last - first):
            slope += z[k] * rate[_unsigned(first + k)]
    return total, slope


@_exact_helper
def _compensated(total: float, lost: float, term: float) -> tuple[float, float]:
    """One step of Kahan's summation, which keeps a sum's error at a few units however many rows it has."""
    corrected = term - lost
    following = total + corrected
    return following, (following - total) - corrected


@_kernel
def curvatures(rows: Any, lo: int, hi: int, terms: Any, z: Any, out: Any) -> None:
    """Write the weighted second derivatives at the predictions z."""
    kind, width, y, weights = terms
    if kind == LOGISTIC:
        for k in range(hi - lo):
            tail = _exp_of_minus(abs(z[k]))
            out[k] = tail / ((1 + tail) * (1 + tail))
    elif kind == POISSON:
        for k in range(hi - lo):
            out[k] = _exp_of_minus(-min(z[k], LARGEST_EXPONENT))
    else:
        for k in range(hi - lo):
            shortfall = 1 - y[_row(rows, lo + k)] * z[k]
            if kind == HINGE:
                out[k] = 1 / width if 0 < shortfall <= width else 0.0
            else:
                out[k] = 2.0 if kind == SQUARED or shortfall > 0 else 0.0
    if len(weights):
        for k in range(hi - lo):
            out[k] *= weights[_row(rows, lo + k)]


@_kernel
def times(matrix: Any, rows: Any, lo: int, hi: int, vector: Any, out: Any) -> None:
    _dots(matrix, rows, lo, hi, vector, out)


@_kernel
def add_rows(matrix: Any, rows: Any, lo: int, hi: int, factors: Any, square: bool, out: Any) -> None:
    """Add Σ factor·a to `out`, or Σ factor·a² entry by entry."""
    for k in range(lo, hi):
        _fetch(matrix, rows, k)
        if factors[k - lo] != 0:
            _add_row(matrix, _row(rows, k), factors[k - lo], square, out)
            out[-1] += factors[k - lo]


@_kernel
def gather(matrix: Any, rows: Any, lo: int, hi: int, curvatures: Any, out: Any) -> int:
    """Write √curvature·a to `out` for each row of positive curvature, and return the number of those rows.

    `out` must be filled with zeros.
    """
    count = 0
    for k in range(lo, hi):
        _fetch(matrix, rows, k)
        if curvatures[k - lo] > 0:
            root = math.sqrt(curvatures[k - lo])
            _add_row(matrix, _row(rows, k), root, False, out[count])
            out[count, -1] = root
            count += 1
    return count


@_kernel
def half_gram(matrix: Any, rows: Any, lo: int, hi: int, curvatures: Any, out: Any) -> None:
    """Add to `out` a matrix T such that T + Tᵀ = Σ curvature·aaᵀ over CSR rows.

    The entries of a row may be in any order, and may have duplicates.
    """
    data, indices, indptr = matrix
    one, two, three = _unsigned(1), _unsigned(2), _unsigned(3)
    d, mass = _unsigned(len(out) - 1), 0.0
    for k in range(lo, hi):
        curvature, i = curvatures[k - lo], _row(rows, k)
        _fetch(matrix, rows, k)
        if curvature == 0:
            continue
        mass += curvature
        p, end = _unsigned(indptr[i]), _unsigned(indptr[i + one])
        # Three entries at a time are multiplied by all later ones. That makes fewer short loops, whose ends
        # the processor mispredicts.
        while p + two < end:
            j0, j1, j2 = indices[p], indices[p + one], indices[p + two]
            a0, a1, a2 = data[p], data[p + one], data[p + two]
            f0, f1, f2 = curvature * a0, curvature * a1, curvature * a2
            for j, factor, entry in ((j0, f0, a0), (j1, f1, a1), (j2, f2, a2)):
                out[j, j] += 0.5 * factor * entry
                out[j, d] += factor
            out[j0, j1] += f0 * a1
            out[j0, j2] += f0 * a2
            out[j1, j2] += f1 * a2
            p += three
            for q in range(p, end):
                j, entry = indices[q], data[q]
                out[j0, j] += f0 * entry
                out[j1, j] += f1 * entry
                out[j2, j] += f2 * entry
        for q in range(p, end):
            j, factor = indices[q], curvature * data[q]
            out[j, j] += 0.5 * factor * data[q]
            out[j, d] += factor
            if q + one < end:
                out[j, indices[q + one]] += factor * data[q + one]
    out[d, d] += 0.5 * mass
