"""Copies of arrays and sparse matrices between the host and a device."""

from typing import Any

import numpy as np
import scipy.sparse

from optkit._linear.rows.device_csr import DeviceCsr, is_device_sparse
from optkit._support.arrays import to_host
from optkit.protocols import Array

# The most bytes in one upload. CuPy first copies all of them to pinned memory on the host, and keeps that.
UPLOAD_BYTES = 32 << 20


def is_any_sparse(value: Any) -> bool:
    return scipy.sparse.issparse(value) or isinstance(value, DeviceCsr) or is_device_sparse(value)


def to_numpy(values: Any) -> Any:
    """A NumPy array or a SciPy matrix. It shares the memory of a tensor that is on the CPU."""
    if is_device_sparse(values):
        values = DeviceCsr.of(values)
    if isinstance(values, DeviceCsr):
        arrays = tuple(to_host(array) for array in (values.data, values.indices, values.indptr))
        return scipy.sparse.csr_array(arrays, shape=values.shape)
    return values if isinstance(values, np.ndarray) or scipy.sparse.issparse(values) else to_host(values)


def to_cupy(values: Any) -> Any:
    """A CuPy array or sparse matrix: on the current device, unless it is on a GPU already."""
    import cupy
    import cupyx.scipy.sparse

    if isinstance(values, cupy.ndarray) or cupyx.scipy.sparse.issparse(values):
        return values
    if getattr(values, "is_cuda", False) and not is_device_sparse(values):
        return cupy.from_dlpack(values.detach())
    values = to_numpy(values)
    if values.dtype.kind not in "biufc":
        # Text and objects stay as they are. The user's function handles them, or the run raises.
        return values
    if not scipy.sparse.issparse(values):
        return _upload(cupy, values, values.dtype.newbyteorder("="))
    matrix = values.tocsr()
    # CuPy's sparse matrices hold no integers.
    data = _upload(cupy, matrix.data, np.promote_types(matrix.dtype, np.float32))
    indices, indptr = (_upload(cupy, part, part.dtype) for part in (matrix.indices, matrix.indptr))
    return cupyx.scipy.sparse.csr_matrix((data, indices, indptr), shape=matrix.shape)


def _upload(cupy: Any, values: Array, dtype: Any) -> Array:
    """A contiguous array on the device, filled a block at a time so that the host makes no whole copy."""
    if values.size * dtype.itemsize <= UPLOAD_BYTES:
        return cupy.asarray(values.astype(dtype, copy=False))
    if values.flags.f_contiguous and not values.flags.c_contiguous:
        return _upload(cupy, values.T, dtype).T
    there = cupy.empty(values.shape, dtype)
    height = max(1, UPLOAD_BYTES // (dtype.itemsize * values[0].size))
    for first in range(0, len(values), height):
        there[first : first + height].set(np.ascontiguousarray(values[first : first + height], dtype))
    return there
