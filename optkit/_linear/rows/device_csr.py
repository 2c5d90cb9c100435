"""CSR matrices on a device. The array API has no sparse type, so this module calls CuPy and PyTorch."""

import sys
from abc import ABC, abstractmethod
from copy import copy
from functools import cached_property
from typing import Any, Self

from optkit._support.arrays import device_of, namespace, to_host
from optkit.protocols import Array


def is_device_sparse(candidate: object) -> bool:
    """Whether `candidate` is a sparse matrix of CuPy's or a sparse tensor of PyTorch's."""
    cupy_sparse, torch = sys.modules.get("cupyx.scipy.sparse"), sys.modules.get("torch")
    if torch and isinstance(candidate, torch.Tensor):
        return bool(candidate.layout != torch.strided)
    return bool(cupy_sparse and cupy_sparse.issparse(candidate))


class DeviceCsr(ABC):
    """A CSR matrix as its three arrays, which are never changed. A library supplies only the products."""

    def __init__(self, data: Array, indices: Array, indptr: Array, width: int) -> None:
        self.data, self.indices, self.indptr = data, indices, indptr
        self.shape = (indptr.shape[0] - 1, width)
        self.nnz, self.dtype = data.shape[0], data.dtype

    @staticmethod
    def of(matrix: Any) -> "DeviceCsr":
        """A view of anything that `is_device_sparse`, converted to CSR if it has another format."""
        if hasattr(matrix, "to_sparse_csr"):
            matrix = matrix.detach().to_sparse_csr()
            return _TorchCsr(matrix.values(), matrix.col_indices(), matrix.crow_indices(), matrix.shape[1])
        with device_of(matrix.data):
            matrix = matrix.tocsr()
            # The products need the canonical format, and CuPy would convert the user's matrix in place.
            if not matrix.has_canonical_format:
                matrix = matrix.copy()
                matrix.sum_duplicates()
        return CupyCsr(matrix.data, matrix.indices, matrix.indptr, matrix.shape[1])

    def tocsr(self) -> Self:
        return self

    def __getitem__(self, rows: Array) -> Self:
        """Copy `rows`. This waits for the device once, and its work depends only on the size of the copy."""
        xp, device = namespace(self.data), self.data.device
        starts = xp.take(self.indptr, rows)
        indptr = xp.cumulative_sum(xp.take(self.indptr, rows + 1) - starts, include_initial=True)
        places = xp.arange(int(indptr[-1]), device=device)
        places = places + xp.take(starts - indptr[:-1], xp.searchsorted(indptr[1:], places, side="right"))
        indices, indptr = xp.take(self.indices, places), xp.astype(indptr, self.indptr.dtype)
        return type(self)(xp.take(self.data, places), indices, indptr, self.shape[1])

    def split(self, height: int) -> list[tuple[slice, Self]]:
        """Return views of consecutive blocks of rows, each with the slice of the rows that it holds."""
        n, width = self.shape
        if height >= n:
            return [(slice(0, n), self)]
        offsets = [*to_host(self.indptr[:-1][::height]).tolist(), self.nnz]
        blocks = []
        for i, first in enumerate(range(0, n, height)):
            rows, stored = slice(first, min(first + height, n)), slice(offsets[i], offsets[i + 1])
            indptr = self.indptr[first : rows.stop + 1] - offsets[i]
            blocks.append((rows, type(self)(self.data[stored], self.indices[stored], indptr, width)))
        return blocks

    @property
    def T(self) -> "_Transposed":
        return _Transposed(self)

    def toarray(self) -> Array:
        return self._dense(self._factor())

    def gram(self, weights: Array) -> Array:
        """Xᵀ·diag(weights)·X, as a dense array."""
        scaled = self.with_data(self.data * namespace(weights).take(weights, self._row_numbers()))
        return self._dense(self._factor().T @ scaled._factor())

    def times_transposed(self, other: Self) -> Array:
        """X·otherᵀ, as a dense array."""
        return self._dense(self._factor() @ other._factor().T)

    def _row_numbers(self) -> Array:
        xp = namespace(self.data)
        places = xp.arange(self.nnz, dtype=self.indptr.dtype, device=self.data.device)
        return xp.searchsorted(self.indptr[1:], places, side="right")

    @abstractmethod
    def with_data(self, data: Array) -> Self:
        """Return a matrix with the same sparsity pattern and other values, without waiting for the device."""

    @abstractmethod
    def __matmul__(self, dense: Array) -> Array: ...

    @abstractmethod
    def transposed_times(self, dense: Array) -> Array: ...

    @abstractmethod
    def _factor(self) -> Any:
        """The library's own matrix, in a format that it can transpose and multiply by another."""

    @abstractmethod
    def _dense(self, matrix: Any) -> Array: ...


class _Transposed:
    def __init__(self, matrix: DeviceCsr) -> None:
        self._matrix = matrix

    def __matmul__(self, dense: Array) -> Array:
        return self._matrix.transposed_times(dense)


class CupyCsr(DeviceCsr):
    @cached_property
    def _matrix(self) -> Any:
        from cupyx.scipy.sparse import csr_matrix

        matrix = csr_matrix((self.data, self.indices, self.indptr), shape=self.shape)
        matrix.has_canonical_format = True  # Otherwise CuPy would wait for the device to check it.
        return matrix

    def _factor(self) -> Any:
        return self._matrix

    def with_data(self, data: Array) -> Self:
        twin = type(self)(data, self.indices, self.indptr, self.shape[1])
        twin._matrix = copy(self._matrix)  # CuPy's constructor waits for the device.
        twin._matrix.data = data
        return twin

    def __matmul__(self, dense: Array) -> Array:
        return self._matrix @ dense

    def transposed_times(self, dense: Array) -> Array:
        return self._matrix.T @ dense

    def _dense(self, matrix: Any) -> Array:
        return matrix.toarray()


class _TorchCsr(DeviceCsr):
    def native(self) -> Any:
        import torch

        return torch.sparse_csr_tensor(
            self.indptr, self.indices, self.data, self.shape, check_invariants=False
        )

    def with_data(self, data: Array) -> Self:
        return type(self)(data, self.indices, self.indptr, self.shape[1])

    def __matmul__(self, dense: Array) -> Array:
        return self.native() @ dense

    def transposed_times(self, dense: Array) -> Array:
        if dense.ndim == 2:
            return self.native().t() @ dense
        # PyTorch's own product sorts the entries by column first, which takes far longer than the sums.
        terms = self.data * dense.repeat_interleave(self.indptr.diff(), output_size=self.nnz)
        return dense.new_zeros(self.shape[1]).index_add_(0, self.indices, terms)

    def _factor(self) -> Any:
        return self.native().to_sparse_coo()  # Products of two CSR tensors need MKL, which some builds lack.

    def _dense(self, matrix: Any) -> Array:
        return matrix.to_dense()
