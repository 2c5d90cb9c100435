"""Sums over rows in plain array code, which serves small problems and every backend other than NumPy."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any, Self

import numpy as np

from optkit._linear.rows.base import HostArray, Margins, Rows, curvature_of, curvature_times, slices
from optkit._support.arrays import device_of, fetched, floats, namespace, to_host
from optkit.losses import Loss
from optkit.protocols import Array

# The entries that are converted to float64 or scaled at a time. More takes memory, and fewer takes calls.
BLOCK_ENTRIES = 1 << 22

Trial = Callable[[float], Any]


def is_sparse(matrix: Any) -> bool:
    return hasattr(matrix, "tocsr")


def stored(matrix: Any) -> Array:
    """The array that holds the values of a dense or CSR matrix."""
    return matrix.data if is_sparse(matrix) else matrix


def densified(matrix: Any) -> Array:
    return matrix.toarray() if is_sparse(matrix) else matrix


def unpacked(packed: Array) -> tuple[float, Array]:
    """The value and the gradient in a result of `ArrayRows.packed_sums`."""
    return float(packed[(-1,) * packed.ndim]), packed[..., :-1]


class ArrayRows(Rows):
    """A dense array or a CSR matrix, with targets and weights on its device."""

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

    def plain(self) -> Self:
        return self

    def sums(self, loss: Loss, x: Array) -> tuple[float, Array]:
        return unpacked(self.packed_sums(loss, self.times(x)))

    def margins(self, loss: Loss, x: Array, direction: Array, known: Array | None) -> Margins:
        start, rate = self.times(x) if known is None else known, self.times(direction)
        trial = self.trial_along(loss, start, rate)
        return Margins(trial, lambda step: (z := start + step * rate, *unpacked(self.packed_sums(loss, z))))

    def packed_sums(self, loss: Loss, z: Array) -> Array:
        """`sums` at the predictions z, as one array on the device. Each row of it ends in the value."""
        xp, y = self._xp, self._targets
        # Adding 0·z makes the value NaN if X holds a NaN or an infinity, even where the loss would be finite.
        value = xp.sum(self._weigh(loss.value(z, y)) + 0 * (z if z.ndim == 1 else z[0, :]))
        gradient = self.transposed_times(self._weigh(loss.derivative(z, y)))
        return xp.concat([gradient, xp.broadcast_to(value, (*z.shape[:-1], 1))], axis=-1)

    def hessian_product(self, loss: Loss, x: Array, vector: Array, probe: Array | None = None) -> Array:
        if x.ndim == 2:
            products = curvature_times(loss, self.times(x), self._targets, self.times(vector))
            return self.transposed_times(self._weigh(products))
        return self.transposed_times(self.curvatures(loss, x, probe) * self.times(vector))

    def moments(self, loss: Loss, x: Array) -> tuple[Array, Array]:
        curvatures = self.curvatures(loss, x, None)
        return self.transposed_times(curvatures), self.transposed_times(curvatures, square=True)

    def gram(self, loss: Loss, x: Array, probe: Array | None, known: Array | None = None) -> HostArray:
        return self._gram(self.curvatures(loss, x, probe, known))

    def curved_rows(self, loss: Loss, x: Array, probe: Array | None) -> "tuple[ArrayRows, Array]":
        xp, curvatures = self._xp, self.curvatures(loss, x, probe)
        if is_sparse(self.matrix) and xp is np and x.ndim == 1:
            (kept,) = np.nonzero(curvatures > 0)
            return self.take(kept), xp.sqrt(curvatures[kept])
        return self, xp.sqrt(curvatures)  # Leaving rows out would copy the rest.

    def row_gram(self) -> HostArray:
        """XXᵀ, without the intercept's column of 1s."""
        n, d = self.shape
        if is_sparse(self.matrix):
            matrix = self._widen(self.matrix)
            return to_host(densified(matrix @ matrix.T))
        columns = (self._widen(self.matrix[:, some]) for some in slices(0, d, BLOCK_ENTRIES // n))
        return to_host(sum(block @ block.T for block in columns))

    def times(self, vector: Array) -> Array:
        """a·vector for each row."""
        parts = [_product(vector[..., :-1], block, transposed=True) for _, block in self._blocks()]
        return (parts[0] if len(parts) == 1 else self._xp.concat(parts, axis=-1)) + vector[..., -1:]

    def transposed_times(self, coefficients: Array, square: bool = False) -> Array:
        """Σ coefficient·a, or Σ coefficient·a² entry by entry."""
        ones = self._xp.sum(coefficients, axis=-1, keepdims=True)
        return self._xp.concat([self._column_sums(coefficients, square), ones], axis=-1)

    def find_non_finite(self) -> tuple[int, int, float] | None:
        xp = self._xp
        for rows, block in self._views(split=True):
            values = stored(block)
            if xp.isdtype(values.dtype, "real floating") and not bool(xp.all(xp.isfinite(values))):
                at = tuple(int(axis[0]) for axis in xp.nonzero(~xp.isfinite(values)))
                row, column = (
                    (xp.sum(block.indptr <= at[0]) - 1, block.indices[at]) if is_sparse(block) else at
                )
                return rows.start + int(row), int(column), float(values[at])
        return None

    def _column_sums(self, coefficients: Array, square: bool = False) -> Array:
        blocks = ((rows, self._square(block) if square else block) for rows, block in self._blocks(square))
        parts = (_product(coefficients[..., rows], block) for rows, block in blocks)
        return sum(parts, next(parts))  # Starting from 0 would cost a device one more launch.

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
        for rows in [slice(0, n)] if whole else slices(0, n, n * BLOCK_ENTRIES / self.entries):
            yield rows, self.matrix if whole else self.matrix[rows, :]

    def _gram(self, curvatures: Array) -> HostArray:
        if curvatures.ndim == 2:
            return np.stack([self._gram(curvatures[k, :]) for k in range(curvatures.shape[0])])
        gram = np.empty((self.shape[1] + 1,) * 2)
        inner = sum(self._block_gram(block, curvatures[rows]) for rows, block in self._blocks(split=True))
        gram[:-1, :-1], gram[-1] = fetched(inner, self.transposed_times(curvatures))
        gram[:, -1] = gram[-1]
        return gram

    def _square(self, block: Any) -> Any:
        return block.multiply(block) if is_sparse(block) else block * block

    def _block_gram(self, block: Any, curvatures: Array) -> Array:
        column = curvatures[:, None]
        return densified(block.T @ (block.multiply(column).tocsr() if is_sparse(block) else column * block))

    def _widen(self, block: Any) -> Any:
        xp = self._xp
        if block.dtype == xp.float64:
            return block
        return block.astype(xp.float64) if is_sparse(block) else xp.astype(block, xp.float64)

    @property
    def _targets(self) -> Array:
        return self._widen(self.y)

    def _weigh(self, values: Array) -> Array:
        return values if self.weights is None else self.weights * values

    def trial_along(self, loss: Loss, start: Array, rate: Array) -> Trial:
        xp, y = self._xp, self._targets

        def trial(step: float) -> tuple[float, float]:
            z = start + step * rate
            values, slopes = self._weigh(loss.value(z, y)), self._weigh(loss.derivative(z, y))
            value, slope = floats(xp.sum(values), slopes @ rate if z.ndim == 1 else xp.sum(slopes * rate))
            return value, slope

        return trial

    def curvatures(self, loss: Loss, x: Array, probe: Array | None, known: Array | None = None) -> Array:
        z = self.times(x) if known is None else known
        return self._curvatures_at(loss, z, None if probe is None else self.times(probe))

    def _curvatures_at(self, loss: Loss, z: Array, probe_z: Array | None) -> Array:
        return self._weigh(curvature_of(loss, z, self._targets, probe_z))


def _product(vectors: Array, block: Any, transposed: bool = False) -> Array:
    """vectors·block or vectors·blockᵀ, for one vector or a stack. A sparse factor must be on the left."""
    left = block if transposed else block.T
    if vectors.ndim == 1:
        return left @ vectors
    return (left @ vectors.T).T if is_sparse(block) else vectors @ left.T
