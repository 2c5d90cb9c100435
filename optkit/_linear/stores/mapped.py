"""Blocks of a file that is mapped into memory, read one at a time."""

import math
import mmap
from collections.abc import Sequence
from contextlib import suppress
from copy import copy
from typing import Any, Self

import numpy as np
import scipy.sparse
from numpy.lib.array_utils import byte_bounds

from optkit._linear import validation
from optkit._linear.rows.array import is_sparse, stored
from optkit._linear.rows.base import HostArray
from optkit._linear.stores.base import Block, Task
from optkit._support.arrays import to_host

# The entries in a block. More takes more memory, and fewer starts the kernels' threads more often.
STREAMED_ENTRIES = 1 << 22
# The work on a row needs about as much memory as this many entries.
ROW_ENTRIES = 4


def is_worth_streaming(matrix: Any) -> bool:
    """Whether a dense or CSR matrix is a view of a `numpy.memmap`, and larger than one block."""
    values = stored(matrix)
    return _mapping(values) is not None and values.size + ROW_ENTRIES * matrix.shape[0] > STREAMED_ENTRIES


class MappedStore:
    """See `Store`. Blocks are views, whose pages are given back to the system once they have been read."""

    rounds = None

    def __init__(self, matrix: Any, y: Any, weights: Any, entries: float = math.inf) -> None:
        n, self.width = matrix.shape
        self.dtype = matrix.dtype
        y = to_host(validation.as_vector("y", y, n))
        if weights is not None:
            weights = to_host(validation.as_vector("sample_weight", weights, n))
        self.whole = Block(matrix, y, weights)
        self._bounds = _bounds(matrix, int(min(entries, STREAMED_ENTRIES)))
        self._picks: Sequence[HostArray | None] = [None] * (len(self._bounds) - 1)
        self.heights: Sequence[int] = np.diff(self._bounds).tolist()

    def run(self, task: Task) -> Any:
        inputs = [self.run(part) if isinstance(part, Task) else self._block(part) for part in task.inputs]
        try:
            return task.function(*inputs)
        finally:
            for block in inputs:
                if isinstance(block, Block):
                    _release(block)

    def restricted(self, picks: Sequence[HostArray]) -> Self:
        twin = copy(self)
        twin._picks, twin.heights = picks, [len(own) for own in picks]
        return twin

    def _block(self, number: int) -> Block:
        rows = slice(*self._bounds[number : number + 2])
        matrix, y, weights, _ = self.whole
        matrix = _csr_view(matrix, rows) if is_sparse(matrix) else matrix[rows]
        return Block(matrix, y[rows], None if weights is None else weights[rows], self._picks[number])


def _bounds(matrix: Any, entries: int) -> list[int]:
    """The first row of each block, and then n."""
    n, d = matrix.shape
    if not is_sparse(matrix):
        return [*range(0, n, max(entries // (d + ROW_ENTRIES), 1)), n]
    indptr, bounds = matrix.indptr, [0]
    if indptr[0] != 0:
        validation.check_structure(matrix)
    while (first := bounds[-1]) < n:
        starts = indptr[first : first + entries // ROW_ENTRIES + 1]
        fitting = np.searchsorted(starts - starts[0], entries, side="right") - 1
        bounds.append(first + max(int(fitting), 1))
    return bounds


def _csr_view(matrix: Any, rows: slice) -> Any:
    """Return a view of some rows of a CSR matrix.

    SciPy's slicing would copy them, and so would its constructor if given a small view of a large array.
    """
    indptr = matrix.indptr[rows.start : rows.stop + 1]
    own = slice(indptr[0], indptr[-1])
    view = scipy.sparse.csr_array((0, 0), dtype=matrix.dtype)
    view.resize(len(indptr) - 1, matrix.shape[1])
    view.data, view.indices, view.indptr = matrix.data[own], matrix.indices[own], indptr - indptr[0]
    return view


def _mapping(array: Any) -> Any:
    """The `numpy.memmap` that owns the memory of `array`, if one does."""
    while isinstance(array, np.ndarray):
        if isinstance(array, np.memmap) and isinstance(array.base, mmap.mmap):
            return array
        array = array.base
    return None


def _release(block: Block) -> None:
    """Release a block's pages from this process. They stay in the system's cache while there is room."""
    matrix = block.matrix
    parts = [matrix.data, matrix.indices] if is_sparse(matrix) else [matrix]
    for array in (*parts, block.y, block.weights):
        owner = _mapping(array)
        # Changes to a copy-on-write mapping live in its pages alone, and would be lost.
        if owner is not None and owner.mode != "c" and array.size and hasattr(mmap, "MADV_DONTNEED"):
            origin = np.frombuffer(owner.base, np.uint8).ctypes.data
            low, high = (address - origin for address in byte_bounds(array))
            low -= low % mmap.PAGESIZE
            with suppress(OSError):  # The call is only a hint, and fails for locked pages.
                owner.base.madvise(mmap.MADV_DONTNEED, low, high - low)
