"""The `backend` switch, which moves a problem to the host or to a GPU before it is solved."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from optkit._linear.rows.device_csr import DeviceCsr, is_device_sparse
from optkit._objectives.structure import is_structure, mapped
from optkit._objectives.view import traits_of
from optkit._support.arrays import is_array, to_host
from optkit._support.checks import check_choice
from optkit.protocols import Array

_INSTALL = (
    'Install the build for your CUDA version, with pip install "optkit[cuda12]" or "optkit[cuda13]", on a '
    'machine with an NVIDIA GPU and its driver; or pass backend="numpy" to run on the CPU.'
)


def move(objective: Any, x0: Array | None, backend: str | None) -> tuple[Any, Array | None]:
    """The objective and the start on `backend`. The caller's own are left as they are."""
    if backend is None:
        return objective, x0
    check_choice("backend", backend, ("numpy", "cupy"))
    send = _to_numpy if backend == "numpy" else _sender_to_cupy()

    def send_arrays(value: Any) -> Any:
        return send(value) if is_array(value) or _is_any_sparse(value) else value

    if moved := traits_of(objective).moved:
        objective = moved(send_arrays)
    if is_structure(x0):
        return objective, mapped(send_arrays, x0)
    if x0 is not None:
        x0 = x0 if is_array(x0) else np.asarray(x0)
    return objective, send_arrays(x0)


def _is_any_sparse(value: Any) -> bool:
    return scipy.sparse.issparse(value) or isinstance(value, DeviceCsr) or is_device_sparse(value)


def _to_numpy(values: Any) -> Any:
    if is_device_sparse(values):
        values = DeviceCsr.of(values)
    if isinstance(values, DeviceCsr):
        arrays = tuple(to_host(array) for array in (values.data, values.indices, values.indptr))
        return scipy.sparse.csr_array(arrays, shape=values.shape)
    return values if isinstance(values, np.ndarray) or scipy.sparse.issparse(values) else to_host(values)


def _sender_to_cupy() -> Callable[[Any], Any]:
    try:
        import cupy
        import cupyx.scipy.sparse
    except ImportError as error:
        raise ImportError(
            f'backend="cupy" needs CuPy, which could not be imported ({error}). {_INSTALL}'
        ) from error
    if not cupy.is_available():
        raise RuntimeError(f'backend="cupy" needs a GPU, but CuPy finds no CUDA device. {_INSTALL}')

    def send(values: Any) -> Any:
        if isinstance(values, cupy.ndarray) or cupyx.scipy.sparse.issparse(values):
            return values
        if getattr(values, "is_cuda", False) and not is_device_sparse(values):
            return cupy.from_dlpack(values.detach())
        values = _to_numpy(values)
        if values.dtype.kind not in "biufc":
            return values  # Text or objects: a function's own business, or an error that the run will name.
        if not scipy.sparse.issparse(values):
            return cupy.asarray(values.astype(values.dtype.newbyteorder("="), copy=False))
        # CuPy's sparse matrices hold no integers.
        dtype = np.promote_types(values.dtype, np.float32)
        return cupyx.scipy.sparse.csr_matrix(values.tocsr().astype(dtype, copy=False))

    return send
