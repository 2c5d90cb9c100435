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
    """See `Rows`. Every product has a dense factor, so that its memory is known beforehand."""

    matrix: DeviceCsr

    def row_gram(self) -> HostArray:
        xp = self._xp
        columns = [
            xp.concat([block @ dense.T for _, block in self._blocks()]) for _, _, dense in self._densified()
        ]
        return np.array(to_host(xp.concat(columns, axis=1)))

    @cached_property
    def _views(self) -> list[tuple[slice, DeviceCsr]]:
        return self.matrix.split(max(1, int(self.shape[0] * BLOCK_ENTRIES / (self.entries or 1))))

    def _blocks(self, split: bool = False) -> Iterator[tuple[slice, DeviceCsr]]:
        return ((rows, self._widen(block)) for rows, block in self._views)

    def _densified(self) -> Iterator[tuple[slice, DeviceCsr, Array]]:
        for rows, view in self.matrix.split(max(1, BLOCK_ENTRIES // self.shape[1])):
            block = self._widen(view)
            yield rows, block, block.toarray()

    def _square(self, block: DeviceCsr) -> DeviceCsr:
        return block.with_data(block.data * block.data)

    def _grams(self, curvatures: Array) -> Iterator[Array]:
        return (block.T @ (curvatures[rows, None] * dense) for rows, block, dense in self._densified())

    def _widen(self, block: Array) -> Array:
        if isinstance(block, DeviceCsr) and block.dtype != self._xp.float64:
            return block.with_data(super()._widen(block.data))
        return super()._widen(block)
