"""Sums over rows by compiled kernels, for NumPy arrays and SciPy's CSR matrices.

Rows are split into chunks that depend on the data's shape alone, and the chunks' sums are added in order,
so the thread count does not change a result. A subset is a list of row numbers: X is never copied.
"""

import math
from collections.abc import Callable
from copy import copy
from functools import cached_property, reduce
from itertools import pairwise
from operator import iadd
from typing import Any, Self

import numpy as np

from optkit._linear.rows import formats, kernels, loss_terms, stacked
from optkit._linear.rows.array import ArrayRows, is_sparse
from optkit._linear.rows.base import HostArray, Margins, Rows, curvature_of, curvature_times, slices
from optkit._support.threads import map_in_order
from optkit.losses import Loss, Softmax
from optkit.protocols import Array

# Work is measured in entries of X, and a row's loss and bookkeeping count as `ROW_WORK` entries. More chunks
# can use more threads, but each has an overhead, so there are about √(work / CHUNK_WORK) of them.
CHUNK_WORK, ROW_WORK = 80_000, 15
# A chunk does at least this much work per entry of its result, since each result must be zeroed and added.
WORK_PER_OUTPUT = 8
# The rows in a block that is passed to BLAS, or in a block of a matrix that is not stored by rows.
TALL_BLOCK = 1024
# BLAS forms the Gram matrix of sparse rows that are this dense, and have `ROW_WORK` entries on average.
GRAM_DENSITY = 0.25

# Under a multiclass loss, curvatures are held for this many predictions at a time. Fewer takes more calls.
GRAM_SLAB_ENTRIES = 1 << 18


def _frozen(array: HostArray) -> HostArray:
    """A read-only view. Numba compiles anew for writable arrays, so kernels are given only these."""
    view = np.asarray(array).view()
    view.flags.writeable = False
    return view


def _unsigned(indices: HostArray) -> HostArray:
    return _frozen(np.ascontiguousarray(indices).view(f"u{indices.itemsize}"))


def _thinned(curvatures: HostArray, first: int, kept: float) -> HostArray:
    """Return the curvatures of an importance sample of about a fraction `kept` of the rows, and 0 elsewhere.

    A row is kept with a probability in proportion to its curvature, and its curvature is divided by that
    probability. Multiples of the golden ratio stand in for random numbers, so that the same point always
    gives the same model.
    """
    if np.count_nonzero(curvatures) <= kept * len(curvatures):
        return curvatures
    level = curvatures.mean() / kept
    draws = np.arange(first + 1, first + len(curvatures) + 1) * ((math.sqrt(5) - 1) / 2) % 1
    return np.where(draws * level < curvatures, np.maximum(curvatures, level), 0.0)


_NO_ROWS = _frozen(np.empty(0, dtype=np.int64))
_NOTHING = _frozen(np.empty(0))


class CompiledRows(Rows):
    def __init__(self, matrix: Any, y: HostArray, weights: HostArray | None) -> None:
        self._plain = ArrayRows(matrix, y, weights)
        self.shape, self.entries = self._plain.shape, self._plain.entries
        self._rows, self._kept = _NO_ROWS, 1.0
        self.y = _frozen(np.ascontiguousarray(y))
        self.weights = _NOTHING if weights is None else _frozen(np.ascontiguousarray(weights))
        self._block = formats.BLOCK if is_sparse(matrix) or matrix.flags.c_contiguous else TALL_BLOCK
        if is_sparse(matrix):
            data = _frozen(np.ascontiguousarray(matrix.data))
            self.matrix: Any = (data, _unsigned(matrix.indices), _unsigned(matrix.indptr))
        else:
            self.matrix = _frozen(matrix)

    def take(self, rows: HostArray) -> Self:
        subset = copy(self)
        subset._rows = _frozen(np.ascontiguousarray(self._rows[rows] if len(self._rows) else rows, np.int64))
        subset.shape = (len(rows), self.shape[1])
        subset.entries = self.entries * len(rows) / self.shape[0]
        return subset

    def plain(self) -> ArrayRows:
        return self._plain.take(self._rows) if len(self._rows) else self._plain

    def thinned(self, kept: float) -> Self:
        """Return the same rows, with a `gram` that is estimated from at most about this fraction of them."""
        twin = copy(self)
        twin._kept = kept
        return twin

    def sums(self, loss: Loss, x: HostArray, known: HostArray | None = None) -> Any:
        terms, x, given = self._terms(loss), _frozen(x), _NOTHING if known is None else _frozen(known)

        def chunk(lo: int, hi: int) -> tuple[float, HostArray]:
            if terms is not None:
                out, work = np.zeros(len(x)), np.empty((2, self._block))
                return kernels.sums(self.matrix, self._rows, lo, hi, terms, x, given, work, out), out
            z = given[..., lo:hi] if len(given) else self._times(lo, hi, x)
            value, derivatives = self._own_loss(loss, lo, hi, z)
            return value + float(np.sum(0 * z)), self._add(lo, hi, derivatives)

        return self._total(chunk, outputs=x.size)

    def margins(self, loss: Loss, x: HostArray, direction: HostArray, known: HostArray | None) -> Margins:
        terms, rate = self._terms(loss), np.empty((*x.shape[:-1], self.shape[0]))
        start = np.empty_like(rate) if known is None else known

        def prepare(lo: int, hi: int) -> None:
            if known is None:
                self._times(lo, hi, x, start[..., lo:hi])
            self._times(lo, hi, direction, rate[..., lo:hi])

        def trial(step: float) -> Any:
            def chunk(lo: int, hi: int) -> Any:
                if terms is not None:
                    work = np.empty((2, TALL_BLOCK))
                    return kernels.trial(self._rows, lo, hi, terms, start, rate, float(step), work)
                z = step * rate[..., lo:hi]
                z += start[..., lo:hi]
                value, derivatives = self._own_loss(loss, lo, hi, z)
                return value, float(np.vdot(derivatives, rate[..., lo:hi]))

            return self._total(chunk, work=ROW_WORK / 3 * rate.size)

        def at(step: float) -> Any:
            return (z := start + step * rate), *self.sums(loss, x, z)

        self._map(prepare, outputs=x.size if x.ndim == 2 else 0)
        return Margins(trial, at)

    def hessian_product(self, loss: Loss, x: Array, vector: Array, probe: Array | None = None) -> Array:
        def chunk(lo: int, hi: int) -> HostArray:
            z, rate = self._times(lo, hi, x), self._times(lo, hi, vector)
            if x.ndim == 1:
                return self._add(lo, hi, self._curvatures(loss, lo, hi, z, probe) * rate)
            products = curvature_times(loss, z, self._of(self.y, lo, hi), rate)
            return self._add(lo, hi, self.weigh(products, lo, hi))

        return self._total(chunk, outputs=x.size)

    def moments(self, loss: Loss, x: Array) -> Any:
        def chunk(lo: int, hi: int) -> tuple[HostArray, HostArray]:
            curvatures = self._curvatures(loss, lo, hi, self._times(lo, hi, x))
            return self._add(lo, hi, curvatures), self._add(lo, hi, curvatures, square=True)

        return self._total(chunk, outputs=x.size)

    def gram(self, loss: Loss, x: Array, probe: Array | None, known: Array | None = None) -> Array:
        (n, d), size = self.shape, x.shape[-1]
        sparse = isinstance(self.matrix, tuple) and self.entries < max(GRAM_DENSITY * d, ROW_WORK) * n

        def chunk(lo: int, hi: int, out: HostArray | None = None) -> HostArray:
            z = self._times(lo, hi, x) if known is None else known[..., lo:hi]
            curvatures = self._curvatures(loss, lo, hi, z, probe)
            curvatures = curvatures if self._kept == 1 else _thinned(curvatures, lo, self._kept)
            out = np.zeros((*curvatures.shape[:-1], size, size)) if out is None else out
            if x.ndim == 1:
                self._add_gram(sparse, lo, hi, curvatures, out)
            else:
                # The classes are divided among the threads. The last goes first, since it may sum every row.
                each: Any = map_in_order if self._work > 6 * CHUNK_WORK else map
                classes = range(len(out))[::-1]
                list(each(lambda k: self._add_gram(sparse, lo, hi, curvatures[k], out[k]), classes))
            return out

        total: Any = None
        if x.ndim == 2:
            for slab in slices(0, n, GRAM_SLAB_ENTRIES // len(x)):
                total = chunk(slab.start, slab.stop, total)
        else:
            # Each chunk holds a d × d sum, so the chunks are few enough for those to stay far smaller than X.
            least = 2 if self._work > 4 * size**2 else 1
            total = self._total(chunk, work=2 * self._work, outputs=4 * size**2, least=least)
        return total + total.mT if sparse else total

    def _add_gram(self, sparse: bool, lo: int, hi: int, curvatures: HostArray, out: HostArray) -> None:
        """Add Σ curvature·aaᵀ to `out`. If `sparse`, add instead a matrix T for which T + Tᵀ is that sum."""
        if sparse:
            kernels.half_gram(self.matrix, self._rows, lo, hi, curvatures, out)
            return
        (curved,) = np.nonzero(curvatures > 0)
        for some in slices(0, len(curved), max(TALL_BLOCK, len(out))):
            first, last = int(curved[some.start]), int(curved[some.stop - 1]) + 1
            block = np.zeros((some.stop - some.start, len(out)))
            kernels.gather(self.matrix, self._rows, lo + first, lo + last, curvatures[first:], block)
            out += block.T @ block

    @property
    def reads_rows_quickly(self) -> bool:
        """Whether this is the whole matrix and not a subset, and each row is contiguous in memory."""
        return not len(self._rows) and (isinstance(self.matrix, tuple) or self.matrix.flags.c_contiguous)

    @cached_property
    def summed(self) -> "CompiledRows | None":
        """A copy that stores each entry once, or None if a sample of the rows shows that these already do.

        A CSR matrix that is built from lists of tokens stores a 1 for each occurrence.
        """
        plain, n = self._plain, self.shape[0]
        if not is_sparse(plain.matrix):
            return None
        sample = plain.matrix[np.arange(0, n, math.isqrt(n))]
        stored = sample.nnz
        sample.sum_duplicates()
        if sample.nnz == stored:
            return None
        matrix = plain.matrix.copy()
        matrix.data = matrix.data.astype(float, copy=False)
        matrix.sum_duplicates()
        return CompiledRows(matrix, plain.y, plain.weights)

    def weigh(self, values: HostArray, lo: int = 0, hi: int | None = None) -> HostArray:
        return values * self._of(self.weights, lo, hi) if len(self.weights) else values

    def times(self, vector: HostArray) -> HostArray:
        return np.concatenate(self._map(lambda lo, hi: self._times(lo, hi, vector)))

    def transposed_times(self, coefficients: HostArray, square: bool = False) -> Array:
        size = self.shape[1] + 1
        return self._total(lambda lo, hi: self._add(lo, hi, coefficients[lo:hi], square), outputs=size)

    @property
    def _work(self) -> float:
        return self.entries + ROW_WORK * self.shape[0]

    def _terms(self, loss: Loss) -> tuple[int, float, HostArray, HostArray] | None:
        """Return the loss as the kernels take it, or None if they lack it and it must run on each chunk."""
        if type(loss) not in loss_terms.KERNELS:
            return None
        address = loss_terms.address(type(loss), self.y.dtype, self.weights.dtype)
        return address, float(getattr(loss, "width", 0.0)), self.y, self.weights

    def _of(self, values: HostArray, lo: int, hi: int | None) -> HostArray:
        return (values[self._rows[lo:hi]] if len(self._rows) else values[lo:hi]).astype(float, copy=False)

    def _own_loss(self, loss: Loss, lo: int, hi: int, z: HostArray) -> tuple[float, HostArray]:
        y = self._of(self.y, lo, hi)
        if type(loss) is Softmax:
            z = _frozen(np.ascontiguousarray(z))
            return stacked.softmax(z, _frozen(y), self.weigh(np.ones(hi - lo), lo, hi))
        return float(self.weigh(loss.value(z, y), lo, hi).sum()), self.weigh(loss.derivative(z, y), lo, hi)

    def _curvatures(self, loss: Loss, lo: int, hi: int, z: Array, probe: Array | None = None) -> Array:
        if (terms := self._terms(loss)) is None:
            curvatures = curvature_of(loss, z, self._of(self.y, lo, hi))
            out = np.array(self.weigh(curvatures, lo, hi), float, order="C")
        else:
            out = z.copy()
            loss_terms.KERNELS[type(loss)](terms, self._rows, lo, hi, True, out, np.empty(hi - lo))
        if probe is not None:
            np.minimum(out, self._curvatures(loss, lo, hi, self._times(lo, hi, probe)), out=out)
        return out

    def _times(self, lo: int, hi: int, vector: HostArray, out: HostArray | None = None) -> HostArray:
        out = np.empty((*vector.shape[:-1], hi - lo)) if out is None else out
        times = kernels.times if vector.ndim == 1 else stacked.times
        times(self.matrix, self._rows, lo, hi, _frozen(vector), out)
        return out

    def _add(self, lo: int, hi: int, factors: HostArray, square: bool = False) -> HostArray:
        out = np.zeros((*factors.shape[:-1], self.shape[1] + 1))
        add_rows = kernels.add_rows if factors.ndim == 1 else stacked.add_rows
        add_rows(self.matrix, self._rows, lo, hi, _frozen(factors.astype(float, copy=False)), square, out)
        return out

    def _map(
        self, chunk: Callable[[int, int], Any], work: float | None = None, outputs: int = 0, least: int = 1
    ) -> list[Any]:
        n = self.shape[0]
        work = self._work if work is None else work
        fitting = int(min(math.sqrt(work / CHUNK_WORK), work / (WORK_PER_OUTPUT * outputs + 1)))
        count = min(1 << max(fitting, least).bit_length() - 1, n)

        def quietly(bounds: tuple[int, int]) -> Any:
            with np.errstate(all="ignore"):
                return chunk(*bounds)

        return map_in_order(quietly, list(pairwise(n * i // count for i in range(count + 1))))

    def _total(self, chunk: Callable[[int, int], Any], **split: Any) -> Any:
        """The sum of the chunks' results, which are arrays or tuples."""
        results = self._map(chunk, **split)
        if isinstance(results[0], tuple):
            return tuple(reduce(iadd, parts) for parts in zip(*results, strict=True))
        return reduce(iadd, results)
