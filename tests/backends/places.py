"""Every place where the data can be, each as a context that gives a `Place`."""

from collections.abc import Callable
from contextlib import contextmanager
from itertools import count, pairwise
from typing import NamedTuple

import numpy as np
import pytest
import scipy.sparse

from tests.backends import cupy_double


class Place(NamedTuple):
    dense: Callable
    sparse: Callable | None
    holds: Callable = lambda array: type(array) is np.ndarray
    """Whether an array is where results belong."""

    def put(self, values):
        if not scipy.sparse.issparse(values):
            return self.dense(np.asarray(values))
        if self.sparse is None:
            pytest.skip("this backend has no sparse arrays")
        return self.sparse(values)


@contextmanager
def numpy(request):
    yield Place(np.array, scipy.sparse.csr_array)


@contextmanager
def strict(request):
    xp = pytest.importorskip("array_api_strict")
    device = xp.Device("device1")
    # Here the run's vectors are on the device too, as they are on any with many variables.
    request.getfixturevalue("monkeypatch").setattr("optkit._linear.inputs.MOST_HOST_VARIABLES", 0)
    yield Place(lambda values: xp.asarray(values, device=device), None, lambda array: array.device == device)


@contextmanager
def torch(request):
    xp = pytest.importorskip("torch")
    xp.set_num_threads(1)  # On arrays this small its threads only wait for one another.
    # Tensors are treated as on a GPU. Otherwise NumPy would view them, and PyTorch would do nothing.
    request.getfixturevalue("monkeypatch").setattr(
        "optkit._linear.inputs.shares_host_memory", lambda _: False
    )

    def sparse(matrix):
        parts = map(xp.tensor, (matrix.indptr, matrix.indices, matrix.data))
        return xp.sparse_csr_tensor(*parts, matrix.shape, check_invariants=False)

    yield Place(xp.tensor, sparse, xp.is_tensor)


def _cupy():
    import cupy
    from cupyx.scipy.sparse import csr_matrix

    return Place(cupy.asarray, csr_matrix, lambda array: isinstance(array, cupy.ndarray))


@contextmanager
def double(request):
    with cupy_double.installed():
        yield _cupy()


@contextmanager
def gpu(request):
    if not pytest.importorskip("cupy").is_available():
        pytest.skip("CuPy finds no GPU")
    yield _cupy()


def mapped(path, values, mode="r"):
    np.save(path, values)
    return np.load(path, mmap_mode=mode)


@contextmanager
def memmap(request):
    request.getfixturevalue("monkeypatch").setattr("optkit._linear.stores.mapped.STREAMED_ENTRIES", 800)
    folder, numbers = request.getfixturevalue("tmp_path"), count()

    def dense(values):
        return mapped(folder / f"{next(numbers)}.npy", values)

    def sparse(matrix):
        parts = tuple(map(dense, (matrix.data, matrix.indices, matrix.indptr)))
        return scipy.sparse.csr_array(parts, shape=matrix.shape)

    yield Place(dense, sparse)


def in_chunks(values, cuts=None):
    """A Dask array in uneven chunks of rows, one of them empty, that differ between matrices and vectors."""
    da, n = pytest.importorskip("dask.array"), values.shape[0]
    cuts = cuts or ([0, n // 7, n // 7, n // 2, n] if values.ndim == 2 else [0, n // 3, n])
    name = f"test-{next(_names)}"
    blocks = [values[np.arange(first, last)] for first, last in pairwise(cuts)]
    graph = {(name, i, *[0] * (values.ndim - 1)): block for i, block in enumerate(blocks)}
    chunks = (tuple(np.diff(cuts).tolist()), *((size,) for size in values.shape[1:]))
    return da.Array(graph, name, chunks, meta=values[:0])


_names = count()


@contextmanager
def dask(request):
    with pytest.importorskip("dask").config.set(scheduler="synchronous"):
        yield Place(in_chunks, in_chunks)


DEVICES = [numpy, strict, torch, double, gpu]
STORES = [memmap, dask]
