"""The `backend` switch, which moves a problem to the host or to a GPU before it is solved."""

from functools import partial
from typing import Any

import numpy as np

from optkit._linear.transfer import is_any_sparse, to_cupy, to_numpy
from optkit._objectives.structure import is_structure, mapped
from optkit._objectives.view import traits_of
from optkit._support.arrays import is_array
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
    if backend == "cupy":
        _check_cupy()
    send = partial(sent, backend=backend)
    if moved := traits_of(objective).moved:
        objective = moved(send)
    if is_structure(x0):
        return objective, mapped(send, x0)
    if x0 is not None:
        x0 = x0 if is_array(x0) else np.asarray(x0)
    return objective, send(x0)


def sent(value: Any, backend: str | None) -> Any:
    """An array or a sparse matrix on `backend`, which `move` has checked. Anything else stays as it is."""
    if backend is None or not (is_array(value) or is_any_sparse(value)):
        return value
    return to_numpy(value) if backend == "numpy" else to_cupy(value)


def _check_cupy() -> None:
    try:
        import cupy
    except ImportError as error:
        raise ImportError(f'backend="cupy" could not import CuPy ({error}). {_INSTALL}') from error
    if not cupy.is_available():
        raise RuntimeError(f'backend="cupy" needs a GPU, but CuPy finds no CUDA device. {_INSTALL}')
