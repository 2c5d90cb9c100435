"""Sums over the rows of a CSR matrix on a device."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from optkit._linear.rows.array import BLOCK_ENTRIES, ArrayRows
from optkit._linear.rows.base import HostArray
from optkit._linear.rows.device_csr import DeviceCsr
from optkit._support.arrays import to_host
from optkit.protocols import Array


class DeviceCsrRows(ArrayRows):
    """See `Rows`. Two sparse matrices are multiplied in blocks, to limit the library's working memory."""

    matrix: DeviceCsr

    def row_gram(self) -> HostArray:
        xp, blocks = self._xp, list(self._blocks())
        bands = [xp.concat([own.times_transposed(other) for _, other in blocks], axis=1) for _, own in blocks]
        return np.array(to_host(xp.concat(bands)))

    @cached_property
    def _pieces(self) -> list[tuple[slice, DeviceCsr]]:
        return self.matrix.split(max(1, int(self.shape[0] * BLOCK_ENTRIES / (self.entries or 1))))

    def _views(self, split: bool) -> Iterator[tuple[slice, DeviceCsr]]:
        return iter(self._pieces)

    def _square(self, block: DeviceCsr) -> DeviceCsr:
        return block.with_data(block.data * block.data)

    def _grams(self, curvatures: Array) -> Iterator[Array]:
        return (block.gram(curvatures[rows]) for rows, block in self._blocks())

    def _widen(self, block: Array) -> Array:
        if isinstance(block, DeviceCsr) and block.dtype != self._xp.float64:
            return block.with_data(super()._widen(block.data))
        return super()._widen(block)
