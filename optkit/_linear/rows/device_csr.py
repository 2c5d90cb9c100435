"""CSR matrices on a device. The array API has no sparse type, so this module calls CuPy and PyTorch."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Iterator
from copy import copy
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, Self

from optkit._linear.rows.array import BLOCK_ENTRIES, ArrayRows
from optkit._linear.rows.base import HostArray, slices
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

    def columns(self, columns: Array) -> Self:
        """Copy `columns`, which are in increasing order."""
        xp = namespace(columns)
        indices = xp.astype(self.indices, columns.dtype, copy=False)
        places = xp.clip(xp.searchsorted(columns, indices), 0, columns.shape[0] - 1)
        (kept,) = xp.nonzero(xp.take(columns, places) == indices)
        indptr = xp.searchsorted(kept, xp.astype(self.indptr, kept.dtype))
        indices, indptr = (xp.astype(part, self.indptr.dtype) for part in (xp.take(places, kept), indptr))
        return type(self)(xp.take(self.data, kept), indices, indptr, columns.shape[0])

    def with_data(self, data: Array) -> Self:
        """Return a matrix with the same sparsity pattern and other values, without waiting for the device."""
        return type(self)(data, self.indices, self.indptr, self.shape[1])

    def astype(self, dtype: Any) -> Self:
        return self.with_data(namespace(self.data).astype(self.data, dtype))

    def toarray(self) -> Array:
        return _dense(self.factor)

    def __matmul__(self, dense: Array) -> Array:
        return self.native @ dense

    @property
    @abstractmethod
    def native(self) -> Any:
        """The library's own CSR matrix."""

    @property
    def factor(self) -> Any:
        """The library's own matrix, in a format that it can transpose and multiply by another."""
        return self.native

    @property
    def T(self) -> Any:
        return self.native.T


class CupyCsr(DeviceCsr):
    @cached_property
    def native(self) -> Any:
        from cupyx.scipy.sparse import csr_matrix

        matrix = csr_matrix((self.data, self.indices, self.indptr), shape=self.shape)
        matrix.has_canonical_format = True  # Otherwise CuPy would wait for the device to check it.
        return matrix

    def with_data(self, data: Array) -> Self:
        twin = super().with_data(data)
        twin.native = copy(self.native)  # CuPy's constructor waits for the device.
        twin.native.data = data
        return twin


class _TorchCsr(DeviceCsr):
    @property
    def native(self) -> Any:
        parts = self.indptr, self.indices, self.data
        return sys.modules["torch"].sparse_csr_tensor(*parts, self.shape, check_invariants=False)

    @property
    def factor(self) -> Any:
        return self.native.to_sparse_coo()  # Products of two CSR tensors need MKL, which some builds lack.

    @property
    def T(self) -> Any:
        return _TorchTransposed(self)


class _TorchTransposed(NamedTuple):
    matrix: DeviceCsr

    def __matmul__(self, dense: Array) -> Array:
        matrix = self.matrix
        if dense.ndim == 2:
            return matrix.native.t() @ dense
        # PyTorch's own product sorts the entries by column first, which takes far longer than the sums.
        terms = matrix.data * dense.repeat_interleave(matrix.indptr.diff(), output_size=matrix.nnz)
        return dense.new_zeros(matrix.shape[1]).index_add_(0, matrix.indices, terms)


def _dense(matrix: Any) -> Array:
    return matrix.to_dense() if hasattr(matrix, "to_dense") else matrix.toarray()


class DeviceCsrRows(ArrayRows):
    """The matrix is always multiplied in blocks, to limit the library's working memory."""

    def row_gram(self) -> HostArray:
        xp, blocks = self._xp, [block for _, block in self._blocks()]
        factors = [block.factor for block in blocks]
        bands = [xp.concat([_dense(own @ other.T) for other in factors], axis=1) for own in factors]
        return to_host(xp.concat(bands))

    @cached_property
    def _pieces(self) -> list[tuple[slice, DeviceCsr]]:
        whole, (n, d) = self.matrix, self.shape
        if self.entries <= BLOCK_ENTRIES:
            return [(slice(0, n), whole)]
        runs, pieces = list(slices(0, n, n * BLOCK_ENTRIES / self.entries)), []
        offsets = [*to_host(whole.indptr[: -1 : runs[0].stop]).tolist(), whole.nnz]
        for rows, (first, last) in zip(runs, pairwise(offsets), strict=True):
            indptr = whole.indptr[rows.start : rows.stop + 1] - first
            pieces.append((rows, type(whole)(whole.data[first:last], whole.indices[first:last], indptr, d)))
        return pieces

    def _views(self, split: bool) -> Iterator[tuple[slice, DeviceCsr]]:
        return iter(self._pieces)

    def _square(self, block: DeviceCsr) -> DeviceCsr:
        return block.with_data(block.data * block.data)

    def _block_gram(self, block: DeviceCsr, curvatures: Array) -> Array:
        xp = self._xp
        places = xp.arange(block.nnz, dtype=block.indptr.dtype, device=block.data.device)
        factors = xp.take(curvatures, xp.searchsorted(block.indptr[1:], places, side="right"))
        return _dense(block.factor.T @ block.with_data(block.data * factors).factor)
