"""Rows on a device, for a run that keeps its vectors on the host.

A step makes some dozens of small operations on vectors with an entry per column. On a device, each of them
launches a kernel, and the host must wait for each number that it needs. With these rows those operations run
on the host. Each sum over the rows sends its vectors to the device, and fetches one result.
"""

from contextlib import AbstractContextManager
from typing import Any, Self, cast

import numpy as np

from optkit._linear.rows.array import ArrayRows
from optkit._linear.rows.base import HostArray, Margins
from optkit._support.arrays import beside, fetched, to_host
from optkit.losses import Loss
from optkit.protocols import Array

# Up to this many entries, a pass over X that may prove needless is assumed to cost less than a wait for the
# device.
HOPEFUL_ENTRIES = 1 << 22


class RelayedRows:
    """See `Rows` and `FewRows`. X, the targets and the predictions stay on the device of `remote`."""

    keeps_margins = True

    def __init__(self, remote: ArrayRows) -> None:
        self.remote, self.shape, self.entries = remote, remote.shape, remote.entries

    def zeros(self, size: int) -> HostArray:
        return np.zeros(size)

    def running(self) -> AbstractContextManager[object]:
        return self.remote.running()

    def take(self, rows: HostArray) -> Self:
        return type(self)(self.remote.take(rows))

    def sums(self, loss: Loss, x: HostArray) -> tuple[float, HostArray]:
        return self._sums_at(loss, self.remote.times(self._sent(x)))

    def margins(self, loss: Loss, x: HostArray, direction: HostArray, known: Array | None) -> Margins:
        start = self.remote.times(self._sent(x)) if known is None else self._sent(known)
        margins = self.remote.margins(loss, None, self._sent(direction), start)
        margins = margins._replace(sums=lambda z: self._sums_at(loss, z))
        return cast(Margins, _Hopeful(margins, direction)) if self.entries <= HOPEFUL_ENTRIES else margins

    def hessian_product(
        self, loss: Loss, x: HostArray, vector: HostArray, probe: HostArray | None = None
    ) -> HostArray:
        return to_host(self.remote.hessian_product(loss, *map(self._sent, (x, vector, probe))))

    def moments(self, loss: Loss, x: HostArray) -> tuple[HostArray, HostArray]:
        first, second = fetched(*self.remote.moments(loss, self._sent(x)))
        return first, second

    def gram(
        self, loss: Loss, x: HostArray, probe: HostArray | None, known: Array | None = None
    ) -> HostArray:
        return self.remote.gram(loss, *map(self._sent, (x, probe, known)))

    def curved_rows(self, loss: Loss, x: HostArray, probe: HostArray | None) -> tuple[Self, HostArray]:
        rows, roots = self.remote.curved_rows(loss, self._sent(x), self._sent(probe))
        return type(self)(rows), to_host(roots)

    def row_gram(self) -> HostArray:
        return self.remote.row_gram()

    def times(self, vector: HostArray) -> HostArray:
        return to_host(self.remote.times(self._sent(vector)))

    def transposed_times(self, coefficients: HostArray) -> HostArray:
        return to_host(self.remote.transposed_times(self._sent(coefficients)))

    def find_non_finite(self) -> tuple[int, int, float] | None:
        return self.remote.find_non_finite()

    def _as_arrays(self) -> ArrayRows:
        return self.remote

    def _sums_at(self, loss: Loss, z: Array) -> tuple[float, HostArray]:
        packed = to_host(self.remote.packed_sums(loss, z))
        return float(packed[-1]), packed[:-1].reshape(*z.shape[:-1], -1)

    def _sent(self, values: Any) -> Array:
        return None if values is None else beside(values, self.remote.y)


class _Hopeful:
    """`Margins` whose first trial fetches the whole gradient, since that trial is usually accepted."""

    def __init__(self, margins: Margins, direction: HostArray) -> None:
        self._margins, self._direction = margins, direction
        self._first: dict[float, tuple[Array, float, HostArray]] = {}

    def trial(self, step: float) -> tuple[float, float]:
        if self._first:
            return self._margins.trial(step)
        _, value, gradient = self._first[step] = self._margins.at(step)
        return value, float(np.vdot(gradient, self._direction))

    def at(self, step: float) -> tuple[Array, float, HostArray]:
        return self._first.get(step) or self._margins.at(step)
