"""Rows on a device, for a run that keeps its vectors on the host.

A step makes some dozens of small operations on vectors with an entry per column. On a device, each of them
launches a kernel, and the host must wait for each number that it needs. With these rows those operations run
on the host. Each sum over the rows sends its vectors to the device, and fetches one result.
"""

from contextlib import AbstractContextManager
from functools import cache
from typing import Any, Self

import numpy as np

from optkit._linear.rows.array import ArrayRows, unpacked
from optkit._linear.rows.base import HostArray, Margins, Rows
from optkit._support.arrays import beside, fetched, is_array, to_host
from optkit.losses import Loss
from optkit.protocols import Array

# Up to this many entries, a pass over X that may prove needless is assumed to cost less than a wait.
HOPEFUL_ENTRIES = 1 << 22


def _relayed(name: str) -> Any:
    """The method of this name, which sends its NumPy arguments to the device and fetches its result."""
    return lambda self, *arguments: to_host(getattr(self.remote, name)(*map(self._sent, arguments)))


class RelayedRows(Rows):
    """X, the targets and the predictions stay on the device of `remote`."""

    hessian_product, gram, row_gram = _relayed("hessian_product"), _relayed("gram"), _relayed("row_gram")
    times, transposed_times = _relayed("times"), _relayed("transposed_times")

    def __init__(self, remote: ArrayRows) -> None:
        self.remote, self.shape, self.entries = remote, remote.shape, remote.entries

    def running(self) -> AbstractContextManager[object]:
        return self.remote.running()

    def take(self, rows: HostArray) -> Self:
        return type(self)(self.remote.take(rows))

    def plain(self) -> ArrayRows:
        return self.remote

    def sums(self, loss: Loss, x: HostArray) -> tuple[float, HostArray]:
        return self._sums_at(loss, self.remote.times(self._sent(x)))

    def margins(self, loss: Loss, x: HostArray, direction: HostArray, known: Array | None) -> Margins:
        start = self.remote.times(self._sent(x)) if known is None else self._sent(known)
        rate = self.remote.times(self._sent(direction))
        trial = self.remote.trial_along(loss, start, rate)
        at = cache(lambda step: (z := start + step * rate, *self._sums_at(loss, z)))

        def hopeful(step: float) -> Any:
            """The first trial fetches the whole gradient, since that trial is usually accepted."""
            if at.cache_info().currsize:
                return trial(step)
            _, value, gradient = at(step)
            return value, float(np.vdot(gradient, direction))

        return Margins(hopeful if self.entries <= HOPEFUL_ENTRIES else trial, at)

    def moments(self, loss: Loss, x: HostArray) -> tuple[HostArray, HostArray]:
        first, second = fetched(*self.remote.moments(loss, self._sent(x)))
        return first, second

    def curved_rows(self, loss: Loss, x: HostArray, probe: HostArray | None) -> tuple[Self, HostArray]:
        rows, roots = self.remote.curved_rows(loss, self._sent(x), self._sent(probe))
        return type(self)(rows), to_host(roots)

    def _sums_at(self, loss: Loss, z: Array) -> tuple[float, HostArray]:
        return unpacked(to_host(self.remote.packed_sums(loss, z)))

    def _sent(self, argument: Any) -> Any:
        return beside(argument, self.remote.y) if is_array(argument) else argument
