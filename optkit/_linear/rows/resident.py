"""The `Rows` for data that is all in one memory, the host's or a device's."""

import math
from typing import Any

import numpy as np

from optkit._linear.rows.array import ArrayRows
from optkit._linear.rows.base import Rows
from optkit._linear.rows.device_csr import DeviceCsr, DeviceCsrRows
from optkit._linear.rows.small import SmallRows
from optkit._support.arrays import is_cupy, namespace
from optkit.protocols import Array

# Below this many entries, array code finishes sooner than the kernels load.
COMPILED_ENTRIES = 50_000


def resident_rows(matrix: Any, y: Array, weights: Array | None, whole_entries: float = 0) -> Rows:
    """Return the quickest `Rows` for `matrix`. If it is one block of X, `whole_entries` is the size of X."""
    rows = (DeviceCsrRows if isinstance(matrix, DeviceCsr) else ArrayRows)(matrix, y, weights)
    if is_cupy(y):
        from optkit._linear.cuda.rows import cupy_rows

        return cupy_rows(rows)
    if namespace(y) is not np:
        return rows
    compiles = matrix.dtype.isnative and (matrix.dtype.kind != "f" or matrix.dtype.itemsize in (4, 8))
    if compiles and max(rows.entries, whole_entries) >= COMPILED_ENTRIES:
        from optkit._linear.rows.compiled import CompiledRows

        return CompiledRows(matrix, y, weights)
    return SmallRows(matrix, y, weights) if math.prod(rows.shape) < COMPILED_ENTRIES else rows


def as_targets(y: Array, encoding: Any) -> Array:
    """Return y in the form that the losses take.

    If `encoding` is None, that is y in float64. If it is a tuple of labels, it is each label's index in the
    tuple. Otherwise it is +1 where y equals `encoding`, and −1 elsewhere.
    """
    if encoding is None:
        return in_float64(y)
    xp = namespace(y)
    if isinstance(encoding, tuple):
        y = xp.astype(y, xp.int8) if y.dtype == xp.bool else y
        places = xp.searchsorted(xp.asarray(encoding, dtype=y.dtype, device=y.device), y)
        return xp.astype(places, xp.int32)
    signs = xp.astype(y if y.dtype == xp.bool else y == encoding, xp.int8)
    signs *= 2
    signs -= 1
    return signs


def in_float64(values: Array) -> Array:
    xp = namespace(values)
    return xp.astype(values, xp.float64, copy=False)
