"""A linear model's Hessian on a working set, made from the working set's columns alone."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from operator import methodcaller
from typing import Any

import numpy as np
import scipy.sparse

from optkit._linear.model import Model
from optkit._linear.rows.array import BLOCK_ENTRIES, densified, is_sparse
from optkit._linear.rows.base import HostArray, Rows, hessian_columns, slices
from optkit._linear.rows.block import BlockRows
from optkit._linear.rows.device_csr import DeviceCsr
from optkit._linear.rows.relayed import RelayedRows
from optkit._linear.rows.resident import resident_rows
from optkit._support.arrays import like, namespace, to_host
from optkit._support.threads import map_in_order
from optkit.losses import Loss
from optkit.protocols import Array, HessianBlock

# The block is formed as a matrix only if it has at most this many entries, or this fraction of X's entries.
MATRIX_ENTRIES, MATRIX_SHARE = 4e6, 1 / 8
# Rough nanoseconds for an entry in a Hessian product, a multiplication in BLAS, and one in sparse code.
ENTRY_TIME, BLAS_TIME, SCATTER_TIME = 1.0, 0.02, 0.3
# The time for each entry of X when some columns are copied out of its rows.
PICKING_TIME = 5.0
# The overhead of a Hessian product, in this process and on remote workers.
CALL_TIME, ROUND_TIME = 1e5, 2e7


def hessian_block(model: Model, x: Array, variables: HostArray, tied: bool) -> HessianBlock:
    """See `HasHessianBlock`. If `tied`, curvature is added that keeps the sum of the intercepts constant."""
    narrow, count = _Narrow(model, tied, x, variables), len(variables)
    rows, n, entries = model.rows, model.rows.shape[0], model.rows.entries
    share = len(narrow.columns) / rows.shape[1]
    sweeps = None
    if _is_host_sparse(rows):
        from optkit._linear.l1.columns import Columns

        sweeps = Columns(model, variables, narrow.x, narrow.ridge, narrow.tied)
        share = sweeps.share

    gram = BLAS_TIME * n * count**2
    if not model.outputs:
        gram = min(gram, SCATTER_TIME * (share * entries) ** 2 / n)
    if sweeps and share < 1:
        gram += PICKING_TIME * entries
    remote = isinstance(rows, BlockRows) and rows.store.rounds is not None
    outputs = model.outputs or 1  # In a sweep, a move in one class changes the gradients of all classes.
    product = ENTRY_TIME * (share * entries + 10 * n * (outputs if sweeps else 1)) * outputs
    cost = (gram + 2 * BLAS_TIME * count**3) / (product + (ROUND_TIME if remote else CALL_TIME))
    fits = count**2 <= max(MATRIX_ENTRIES, MATRIX_SHARE * entries)
    return HessianBlock(
        matrix=narrow.matrix,
        matrix_cost=cost if fits else math.inf,
        product=(sweeps or narrow).product,
        diagonal=(sweeps or narrow).diagonal,
        descend=sweeps.descend if sweeps else None,
        passes=1.0 if isinstance(rows, BlockRows) else share,
    )


class _Narrow:
    """The model on the columns that `variables` use. All other parameters are zero."""

    def __init__(self, model: Model, tied: bool, x: Array, variables: HostArray) -> None:
        self._model, d = model, model.rows.shape[1]
        self._outputs, own = np.divmod(variables, model.size)
        self.columns = np.unique(own[own < d]) if model.outputs else own[own < d]
        if not len(self.columns):  # There are only intercepts, but a matrix needs a column.
            self.columns = np.zeros(1, dtype=np.int64)
        places = np.searchsorted(self.columns, own)
        self._index = (self._outputs, places) if model.outputs else (places,)
        self.x = to_host(x).reshape(-1)[variables]
        self.ridge = 2 * np.where(own < d, model.l2, model.intercept_l2)
        self.tied = np.nonzero(own == d)[0] if tied else own[:0]

    def matrix(self) -> HostArray:
        model, count = self._model, len(self.x)
        if model.outputs:
            work = partial(_multiclass_matrix, model.loss, self._spread(self.x), *self._index)
            matrix = self._total(work, count**2)
        else:
            matrix = self._total(methodcaller("gram", model.loss, self._spread(self.x), None), count**2)
            matrix = matrix if len(matrix) == count else matrix[np.ix_(*self._index * 2)]
        matrix = np.ascontiguousarray(model.scale * matrix)
        matrix[np.diag_indices(count)] += self.ridge
        matrix[np.ix_(self.tied, self.tied)] += self._tie(np.diag(matrix))
        return matrix

    def product(self, vector: HostArray) -> HostArray:
        work = methodcaller("hessian_product", self._model.loss, self._spread(self.x), self._spread(vector))
        product: HostArray = self._collect(self._total(work, len(vector))) + self.ridge * vector
        product[self.tied] += self._tie(self._diagonal) * vector[self.tied].sum()
        return product

    def diagonal(self) -> HostArray:
        diagonal = self._diagonal.copy()
        diagonal[self.tied] += self._tie(self._diagonal)
        return diagonal

    def _tie(self, diagonal: HostArray) -> float:
        return float(diagonal[self.tied].sum()) / (len(self.tied) or 1) ** 2

    @cached_property
    def _diagonal(self) -> HostArray:
        work = methodcaller("moments", self._model.loss, self._spread(self.x))
        return self._collect(self._total(work, 2 * len(self.x))[1]) + self.ridge  # type: ignore[no-any-return]

    def _spread(self, values: HostArray) -> Array:
        """Arrange values of the variables as a parameter vector for the selected columns."""
        spread = np.zeros((*self._model.shape[:-1], len(self.columns) + 1))
        spread[self._index] = values
        return like(spread, self._model.rows.zeros(0))

    def _collect(self, sums: Array) -> Any:
        return self._model.scale * to_host(sums)[self._index]

    def _total(self, work: Callable[[Rows], Any], numbers: int) -> Any:
        """Call `work` on the rows of the selected columns. If X is in blocks, add up the results."""
        if isinstance(rows := self._model.rows, BlockRows):
            return rows.total(partial(_on_columns, self.columns, work), numbers)
        return work(self._rows)

    @cached_property
    def _rows(self) -> Rows:
        return _narrowed(self._model.rows, self.columns)


def _is_host_sparse(rows: Rows) -> bool:
    """Whether X is a SciPy sparse matrix. This avoids `plain`, which would copy the rows of a sample."""
    return bool(scipy.sparse.issparse(getattr(getattr(rows, "_plain", rows), "matrix", None)))


def _on_columns(columns: HostArray, work: Callable[[Rows], Any], rows: Rows) -> Any:
    return work(_narrowed(rows, columns))


def _narrowed(rows: Rows, columns: HostArray) -> Rows:
    """Return rows that hold a copy of `columns`, or `rows` itself if those are all the columns."""
    if len(columns) == rows.shape[1]:
        return rows
    if isinstance(rows, RelayedRows):
        return RelayedRows(_narrowed(rows.remote, columns).plain())
    plain = rows.plain()
    xp, matrix = namespace(plain.y), plain.matrix
    index = xp.asarray(columns, device=plain.y.device)
    if isinstance(matrix, DeviceCsr):
        matrix = matrix.columns(index)
    elif xp is np and not is_sparse(matrix) and matrix.flags.c_contiguous:
        matrix = _host_columns(matrix, columns)
    elif xp is np or is_sparse(matrix):  # NumPy's take copies the whole of an array that is not C-ordered.
        matrix = matrix[:, index]
    else:
        matrix = xp.take(matrix, index, axis=1)
    return resident_rows(matrix, plain.y, plain.weights)


def _host_columns(matrix: HostArray, columns: HostArray) -> HostArray:
    out = np.empty((len(matrix), len(columns)), matrix.dtype)
    slabs = list(slices(0, len(matrix), BLOCK_ENTRIES // matrix.shape[1]))
    map_in_order(lambda rows: np.take(matrix[rows], columns, axis=1, out=out[rows], mode="clip"), slabs)
    return out


def _multiclass_matrix(loss: Loss, x: Array, outputs: HostArray, places: HostArray, rows: Rows) -> HostArray:
    """Return the Hessian block under a multiclass loss.

    The entry for two variables is a sum over the rows. Each term is the loss's second derivative with respect
    to their two classes, times the row's entries in their two columns.
    """
    plain, count = rows.plain(), len(outputs)
    if hasattr(plain, "multiclass_matrix"):  # A kernel on the device needs no slabs.
        return np.asarray(plain.multiclass_matrix(loss, x, outputs, places))
    xp, n, device = namespace(plain.y), rows.shape[0], plain.y.device
    starts = np.searchsorted(outputs, np.arange(x.shape[0] + 1)).tolist()
    upper = xp.zeros((count, count), dtype=xp.float64, device=device)
    for some in slices(0, n, max(BLOCK_ENTRIES // 16 // max(count, x.shape[0]), 256)):
        slab = plain.take(np.arange(some.start, some.stop))
        dense = xp.astype(densified(slab.matrix), xp.float64)
        dense = xp.concat([dense, xp.ones_like(dense[:, :1])], axis=1)
        z = like(x, dense) @ dense.T
        entries = xp.take(dense.T, xp.asarray(places, device=device), axis=0)
        for k, column in enumerate(hessian_columns(loss, z, xp.astype(slab.y, xp.float64))):
            lo, hi = starts[k], starts[k + 1]
            if lo < hi:
                weighted = column if slab.weights is None else slab.weights * column
                later = xp.take(weighted, xp.asarray(outputs[lo:], device=device), axis=0) * entries[lo:, :]
                upper[lo:hi, lo:] += entries[lo:hi, :] @ later.T
    triangle = np.triu(to_host(upper))
    return triangle + np.triu(triangle, 1).T
