"""Numba kernels for sweeps over rows.

`matrix` is a dense array or a CSR triple (data, indices, indptr). A kernel covers positions lo to hi of
`rows`, or rows lo to hi of the matrix itself if `rows` is empty. If `weights` is empty, every weight is 1.
Vectors over the columns end with an entry for the intercept. `work` has two rows of scratch space, whose
length is that of a block. `terms` holds the address of the loss's kernel, its width, y and `weights`.
"""

import math
from typing import Any

from optkit._linear.rows.compiling import _call, _exact_helper, _kernel, _min, _unsigned
from optkit._linear.rows.formats import _add, _add_row, _dots, _fetch, _row


@_kernel
def sums(
    matrix: Any, rows: Any, lo: int, hi: int, terms: Any, x: Any, known: Any, work: Any, out: Any
) -> float:
    """Add the gradient to `out` and return the loss, at the `known` predictions or else at x."""
    z, scratch = work[0], work[1]
    total = lost = 0.0
    for first in range(lo, hi, len(z)):
        last = _min(first + len(z), hi)
        if len(known):
            for k in range(last - first):
                z[k] = known[_unsigned(first + k)]
        else:
            _dots(matrix, rows, first, last, x, z)
        loss = _call(terms[0], (terms, rows, first, last, False, z, scratch))
        total, lost = _compensated(total, lost, loss)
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
        last = _min(first + len(z), hi)
        for k in range(last - first):
            z[k] = start[_unsigned(first + k)] + step * rate[_unsigned(first + k)]
        loss = _call(terms[0], (terms, rows, first, last, False, z, scratch))
        total, lost = _compensated(total, lost, loss)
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
def gather(matrix: Any, rows: Any, lo: int, hi: int, curvatures: Any, out: Any) -> None:
    """Write √curvature·a to `out`, which holds zeros, for each row of positive curvature."""
    count = 0
    for k in range(lo, hi):
        _fetch(matrix, rows, k)
        if curvatures[k - lo] > 0:
            root = math.sqrt(curvatures[k - lo])
            _add_row(matrix, _row(rows, k), root, False, out[count])
            out[count, -1] = root
            count += 1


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
