"""Sums over data in blocks. Each block is summed where it is stored, and only the totals are sent back."""

import math
from collections.abc import Callable, Sequence
from copy import copy
from functools import partial, reduce
from itertools import pairwise
from operator import add, methodcaller
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse

from optkit._linear import validation
from optkit._linear.centring import shifted
from optkit._linear.rows.array import BLOCK_ENTRIES, ArrayRows, densified, is_sparse
from optkit._linear.rows.base import HostArray, Margins, Rows
from optkit._linear.rows.resident import as_targets, in_float64, resident_rows
from optkit._linear.stores.base import Block, Store, Task, merged, occupied
from optkit.losses import Loss
from optkit.protocols import Array

# A subset of up to this size and this fraction of the rows is copied into this process's memory. Steps on it
# then need no *rounds*, which are waits for the workers.
SAMPLE_BYTES, SAMPLE_SHARE = 32 << 20, 1 / 4
# The limit on a sample's size is at least this many rows per column, since a smaller sample is too inexact.
LEAST_ROWS_PER_COLUMN = 200


class _Reader(NamedTuple):
    """Converts a block from the form in which the caller gave it to `Rows`. It is sent with every task."""

    encoding: Any
    whole_entries: float
    centre: HostArray | None = None  #: What is subtracted from each row as it is read.

    def arrays(self, block: Block, picks: HostArray | None = None) -> tuple[Any, Any, Any]:
        """X, the targets and the weights of the whole block, or copies of those at `picks`."""
        matrix = validation.as_matrix(block.matrix)
        n, rows = matrix.shape[0], slice(None) if picks is None else picks
        y = as_targets(validation.as_vector("y", block.y, n)[rows], self.encoding)
        weights = block.weights
        if weights is not None:
            weights = in_float64(validation.as_vector("sample_weight", weights, n)[rows])
        return shifted(matrix if picks is None else matrix[picks], self.centre), y, weights

    def sweep(self, work: Callable[[Any], Any], block: Block) -> Any:
        """Call `work` on the block, as the quickest kind of `Rows` that suits it."""
        rows = resident_rows(*self.arrays(block), self.whole_entries)
        with rows.running(), np.errstate(all="ignore"):
            return work(rows if block.picks is None else rows.take(block.picks))

    def visit(self, work: Callable[[ArrayRows], Any], block: Block) -> Any:
        """Call `work` on the block, as `ArrayRows`."""
        with np.errstate(all="ignore"):
            return work(ArrayRows(*self.arrays(block, block.picks)))


class BlockRows(Rows):
    """`encoding` turns labels into targets, as in `as_targets`."""

    def __init__(self, store: Store, encoding: Any, entries: float, stored_bytes: int) -> None:
        self.store, self.entries = store, entries
        self.shape = (sum(store.heights), store.width)
        self._reader = _Reader(encoding, entries)
        self._whole = store
        self._rows: HostArray | None = None
        self._row_gram: HostArray | None = None
        # Each row is copied with its target and its weight, which take 16 bytes.
        self._fitting_rows = SAMPLE_BYTES / (stored_bytes / self.shape[0] + 16)
        # The most rows that a method should choose to sample.
        self.sample_limit = max(self._fitting_rows, LEAST_ROWS_PER_COLUMN * store.width)

    def take(self, rows: HostArray) -> Rows:
        rows = rows if self._rows is None else self._rows[rows]
        order = None if np.all(rows[:-1] <= rows[1:]) else np.argsort(rows, kind="stable")
        picks = _by_block(rows if order is None else rows[order], self._whole.heights)
        n = sum(self._whole.heights)
        if len(rows) <= min(self._fitting_rows, SAMPLE_SHARE * n):
            read = self._reader.arrays
            fetches = [Task(partial(read, picks=own), [i]) for i, own in enumerate(picks) if len(own)]
            sample = ArrayRows(*self._whole.run(merged(_stack_arrays, fetches)))
            if order is not None:
                sample = sample.take(np.argsort(order))
            return resident_rows(sample.matrix, sample.y, sample.weights)
        subset = copy(self)
        subset.store, subset._rows, subset._row_gram = self._whole.restricted(picks), rows, None
        subset.shape, subset.entries = (len(rows), self.shape[1]), self._reader.whole_entries * len(rows) / n
        return subset

    def shifted(self, centre: HostArray) -> Self:
        """Return these rows with `centre` subtracted from each."""
        twin, before = copy(self), self._reader.centre
        twin._reader = self._reader._replace(centre=centre if before is None else before + centre)
        twin._row_gram = None
        return twin

    def plain(self) -> ArrayRows:
        return ArrayRows(*self._reader.arrays(self.store.whole, self._rows))

    def sums(self, loss: Loss, x: Array) -> Any:
        return self.total(methodcaller("sums", loss, x), x.size)

    def margins(self, loss: Loss, x: Array, direction: Array, known: Array | None) -> Margins:
        raise TypeError("data in blocks keeps no vector with an entry per row")

    def hessian_product(self, loss: Loss, x: Array, vector: Array, probe: Array | None = None) -> Array:
        return self.total(methodcaller("hessian_product", loss, x, vector, probe), x.size)

    def moments(self, loss: Loss, x: Array) -> Any:
        return self.total(methodcaller("moments", loss, x), 2 * x.size)

    def gram(self, loss: Loss, x: Array, probe: Array | None, known: Array | None = None) -> Array:
        return self.total(methodcaller("gram", loss, x, probe), x.size * x.shape[-1])

    def curved_rows(self, loss: Loss, x: Array, probe: Array | None) -> tuple[Self, Array]:
        return self, np.sqrt(self._each(_join, lambda _: methodcaller("curvatures", loss, x, probe)))

    def row_gram(self) -> HostArray:
        """XXᵀ, computed as Σ SSᵀ. Each S is a range of columns, joined from its pieces in the blocks."""
        if self._row_gram is None:
            (n, d), blocks = self.shape, occupied(self.store)
            count = min(math.ceil(self.entries / max(BLOCK_ENTRIES, n * n)) or 1, d)
            slabs = []
            for columns in pairwise(d * i // count for i in range(count + 1)):
                cut = partial(_columns, slice(*columns), self._reader.centre)
                slabs.append(Task(_slab_gram, [Task(cut, [i]) for i, _ in blocks]))
            self._row_gram = self.store.run(merged(_add, slabs, n * n))
        return self._row_gram

    def times(self, vector: Array) -> Array:
        return self._each(_join, lambda _: methodcaller("times", vector))

    def transposed_times(self, coefficients: Array) -> Array:
        method = partial(methodcaller, "transposed_times")
        return self._each(_add, lambda rows: method(coefficients[..., rows]), self.shape[1])

    def find_non_finite(self) -> Any:
        return self._each(_first, lambda rows: partial(_non_finite, rows.start))

    def total(self, work: Callable[[Rows], Any], numbers: int) -> Any:
        """Return the sum of `work(rows)` over the blocks. Each result has about `numbers` entries."""
        sweep = partial(self._reader.sweep, work)
        return self.store.run(merged(_add, [Task(sweep, [i]) for i, _ in occupied(self.store)], numbers))

    def _each(self, merge: Callable[..., Any], work_for: Callable[[slice], Any], numbers: int = 1) -> Any:
        """Merge results from each block's `ArrayRows`. `work_for` gives the work for a block's slice."""
        tasks = [Task(partial(self._reader.visit, work_for(rows)), [i]) for i, rows in occupied(self.store)]
        return self.store.run(merged(merge, tasks, numbers))


def _by_block(rows: HostArray, heights: Sequence[int]) -> list[HostArray]:
    """Split increasing row numbers by block, and count each from the start of its block."""
    starts = np.cumsum([0, *heights[:-1]])
    parts = np.split(rows.astype(np.int64, copy=False), np.searchsorted(rows, starts[1:]))
    dtype = np.int32 if max(heights) < 2**31 else np.int64
    return [(part - start).astype(dtype) for part, start in zip(parts, starts, strict=True)]


def _add(*parts: Any) -> Any:
    if isinstance(parts[0], tuple):
        return tuple(_add(*alike) for alike in zip(*parts, strict=True))
    with np.errstate(all="ignore"):
        return reduce(add, parts)


def stacked(*parts: Any) -> Any:
    if any(map(is_sparse, parts)):
        return scipy.sparse.vstack([scipy.sparse.csr_array(part) for part in parts], format="csr")
    return None if parts[0] is None else np.concatenate(parts)


def _join(*parts: HostArray) -> HostArray:
    return np.concatenate(parts, axis=-1)


def _stack_arrays(*parts: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(stacked(*alike) for alike in zip(*parts, strict=True))


def _first(*found: Any) -> Any:
    return next(filter(None, found), None)


def _non_finite(first: int, rows: ArrayRows) -> tuple[int, int, float] | None:
    found = rows.find_non_finite()
    return found and (first + found[0], found[1], found[2])


def _columns(columns: slice, centre: HostArray | None, block: Block) -> Any:
    piece = validation.as_matrix(block.matrix)[:, columns]
    piece = piece.copy() if block.picks is None else piece[block.picks]
    return piece if centre is None else shifted(piece, centre[columns])


def _slab_gram(*pieces: Any) -> HostArray:
    slab = stacked(*pieces).astype(float, copy=False)
    with np.errstate(all="ignore"):
        return np.asarray(densified(slab @ slab.T))
