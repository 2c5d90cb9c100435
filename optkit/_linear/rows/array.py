"""Sums over rows in plain array code, which serves small problems and every backend other than NumPy."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any, Self

import numpy as np

from optkit._linear.rows.base import HostArray, Margins, curvature_of, curvature_times
from optkit._support.arrays import device_of, fetched, floats, namespace, to_host
from optkit.losses import Loss
from optkit.protocols import Array

# This many entries are converted to float64 or scaled at a time. More takes memory, and fewer takes more
# calls.
BLOCK_ENTRIES = 1 << 22

Trial = Callable[[float], Any]


def is_sparse(matrix: Any) -> bool:
    return hasattr(matrix, "tocsr")


class ArrayRows:
    """A dense array or a CSR matrix, with targets and weights on its device. See `Rows`."""

    keeps_margins = True

    def __init__(self, matrix: Any, y: Array, weights: Array | None) -> None:
        self.matrix, self.y, self.weights = matrix, y, weights
        self.shape: tuple[int, int] = tuple(matrix.shape)
        self.entries: float = matrix.nnz if is_sparse(matrix) else self.shape[0] * self.shape[1]

    @property
    def _xp(self) -> Any:
        return namespace(self.y)

    def zeros(self, size: int) -> Array:
        with self.running():
            return self._xp.zeros(size, dtype=self._xp.float64, device=self.y.device)

    def running(self) -> AbstractContextManager[object]:
        return device_of(self.y)

    def take(self, rows: HostArray) -> Self:
        xp = self._xp
        index = xp.asarray(np.array(rows, dtype=np.int64), device=self.y.device)
        with self.running():
            weights = None if self.weights is None else xp.take(self.weights, index)
            return type(self)(self._rows_at(index), xp.take(self.y, index), weights)

    def sums(self, loss: Loss, x: Array) -> tuple[float, Array]:
        return self._sums_at(loss, self.times(x))

    def margins(self, loss: Loss, x: Array, direction: Array, known: Array | None) -> Margins:
        start, rate = self.times(x) if known is None else known, self.times(direction)
        return Margins(start, rate, self._trial(loss, start, rate), lambda z: self._sums_at(loss, z))

    def packed_sums(self, loss: Loss, z: Array) -> Array:
        """The gradient and then the value of `sums` at the predictions z, as one vector on the device."""
        xp = self._xp
        return xp.concat([xp.reshape(part, (-1,)) for part in self._lazy_sums(loss, z)[::-1]])

    def hessian_product(self, loss: Loss, x: Array, vector: Array, probe: Array | None = None) -> Array:
        if x.ndim == 2:
            products = curvature_times(loss, self.times(x), self._targets(), self.times(vector))
            return self.transposed_times(self._weigh(products))
        return self.transposed_times(self.curvatures(loss, x, probe) * self.times(vector))

    def moments(self, loss: Loss, x: Array) -> tuple[Array, Array]:
        return self._moments(self.curvatures(loss, x, None))

    def gram(self, loss: Loss, x: Array, probe: Array | None, known: Array | None = None) -> HostArray:
        curvatures = self.curvatures(loss, x, probe, known)
        if curvatures.ndim == 1:
            return self._gram(curvatures)
        return np.stack([self._gram(curvatures[k, :]) for k in range(curvatures.shape[0])])

    def curved_rows(self, loss: Loss, x: Array, probe: Array | None) -> "tuple[ArrayRows, Array]":
        xp, curvatures = self._xp, self.curvatures(loss, x, probe)
        if is_sparse(self.matrix) and xp is np and x.ndim == 1:
            (kept,) = np.nonzero(curvatures > 0)
            return self.take(kept), xp.sqrt(curvatures[kept])
        return self, xp.sqrt(curvatures)  # Leaving rows out would copy the rest.

    def row_gram(self) -> HostArray:
        n, d = self.shape
        if is_sparse(self.matrix):
            matrix = self._widen(self.matrix)
            return to_host(_dense(matrix @ matrix.T))
        width = max(1, BLOCK_ENTRIES // n)
        columns = (self._widen(self.matrix[:, j : min(j + width, d)]) for j in range(0, d, width))
        return to_host(sum(block @ block.T for block in columns))

    def times(self, vector: Array) -> Array:
        parts = [_product(vector[..., :-1], block, transposed=True) for _, block in self._blocks()]
        return (parts[0] if len(parts) == 1 else self._xp.concat(parts, axis=-1)) + vector[..., -1:]

    def transposed_times(self, coefficients: Array) -> Array:
        parts = (_product(coefficients[..., rows], block) for rows, block in self._blocks())
        columns = sum(parts, next(parts))  # Starting from 0 would cost a device one more launch.
        return self._xp.concat([columns, self._xp.sum(coefficients, axis=-1, keepdims=True)], axis=-1)

    def find_non_finite(self) -> tuple[int, int, float] | None:
        xp = self._xp
        if not xp.isdtype(self.matrix.dtype, "real floating"):
            return None
        for rows, block in self._views(split=True):
            if not bool(xp.all(xp.isfinite(block.data if is_sparse(block) else block))):
                if is_sparse(block):
                    k = int(xp.nonzero(~xp.isfinite(block.data))[0][0])
                    row = int(xp.sum(block.indptr <= k)) - 1
                    return rows.start + row, int(block.indices[k]), float(block.data[k])
                row, column = (int(axis[0]) for axis in xp.nonzero(~xp.isfinite(block)))
                return rows.start + row, column, float(block[row, column])
        return None

    def _rows_at(self, index: Array) -> Any:
        xp = self._xp
        indexable = is_sparse(self.matrix) or xp is np  # NumPy's take copies an array that is not C-ordered.
        return self.matrix[index] if indexable else xp.take(self.matrix, index, axis=0)

    def _blocks(self, split: bool = False) -> Iterator[tuple[slice, Any]]:
        return ((rows, self._widen(block)) for rows, block in self._views(split))

    def _views(self, split: bool) -> Iterator[tuple[slice, Any]]:
        """Yield the matrix, in blocks of rows if it is not float64 or the caller will copy it."""
        n = self.shape[0]
        whole = self.entries <= BLOCK_ENTRIES or (not split and self.matrix.dtype == self._xp.float64)
        if whole:
            yield slice(0, n), self.matrix
            return
        height = max(1, int(n * BLOCK_ENTRIES / self.entries))
        for first in range(0, n, height):
            rows = slice(first, min(first + height, n))
            yield rows, self.matrix[rows, :]

    def _moments(self, curvatures: Array) -> tuple[Array, Array]:
        blocks = self._blocks(split=True)
        squares = sum(_product(curvatures[..., rows], self._square(block)) for rows, block in blocks)
        first = self.transposed_times(curvatures)
        return first, self._xp.concat([squares, first[..., -1:]], axis=-1)

    def _gram(self, curvatures: Array) -> HostArray:
        gram = np.empty((self.shape[1] + 1,) * 2)
        gram[:-1, :-1], gram[-1] = fetched(sum(self._grams(curvatures)), self.transposed_times(curvatures))
        gram[:, -1] = gram[-1]
        return gram

    def _square(self, block: Any) -> Any:
        return block.multiply(block) if is_sparse(block) else block * block

    def _grams(self, curvatures: Array) -> Iterator[Array]:
        """Xᵀ·diag(curvatures)·X of each block."""
        for rows, block in self._blocks(split=True):
            column = curvatures[rows, None]
            yield _dense(block.T @ (block.multiply(column).tocsr() if is_sparse(block) else column * block))

    def _widen(self, block: Any) -> Any:
        xp = self._xp
        if block.dtype == xp.float64:
            return block
        return block.astype(xp.float64) if is_sparse(block) else xp.astype(block, xp.float64)

    def _targets(self) -> Array:
        return self._widen(self.y)

    def _weigh(self, values: Array) -> Array:
        return values if self.weights is None else self.weights * values

    def _trial(self, loss: Loss, start: Array, rate: Array) -> Trial:
        xp, y = self._xp, self._targets()

        def trial(step: float) -> tuple[float, float]:
            z = start + step * rate
            values, slopes = self._weigh(loss.value(z, y)), self._weigh(loss.derivative(z, y))
            value, slope = floats(xp.sum(values), slopes @ rate if z.ndim == 1 else xp.sum(slopes * rate))
            return value, slope

        return trial

    def _sums_at(self, loss: Loss, z: Array) -> tuple[float, Array]:
        value, gradient = self._lazy_sums(loss, z)
        return float(value), gradient

    def _lazy_sums(self, loss: Loss, z: Array) -> tuple[Array, Array]:
        y = self._targets()
        # Adding 0·z makes the value NaN if X holds a NaN or an infinity, even where the loss would be finite.
        value = self._xp.sum(self._weigh(loss.value(z, y)) + 0 * (z if z.ndim == 1 else z[0, :]))
        return value, self.transposed_times(self._weigh(loss.derivative(z, y)))

    def curvatures(self, loss: Loss, x: Array, probe: Array | None, known: Array | None = None) -> Array:
        z = self.times(x) if known is None else known
        return self._curvatures_at(loss, z, None if probe is None else self.times(probe))

    def _curvatures_at(self, loss: Loss, z: Array, probe_z: Array | None) -> Array:
        return self._weigh(curvature_of(loss, z, self._targets(), probe_z))


def as_arrays(rows: Any) -> ArrayRows:
    """The plain arrays behind any `Rows` that are in one memory."""
    plain: ArrayRows = rows if isinstance(rows, ArrayRows) else rows._as_arrays()
    return plain


def _product(vectors: Array, block: Any, transposed: bool = False) -> Array:
    """vectors·block or vectors·blockᵀ, for one vector or a stack. A sparse factor must be on the left."""
    left = block if transposed else block.T
    if vectors.ndim == 1:
        return left @ vectors
    return (left @ vectors.T).T if is_sparse(block) else vectors @ left.T


def _dense(matrix: Any) -> Array:
    return matrix.toarray() if is_sparse(matrix) else matrix
