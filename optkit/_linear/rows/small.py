"""Sums over the rows of a small matrix on the host, where the overhead of calls outweighs the arithmetic."""

from contextlib import AbstractContextManager
from functools import cached_property

import numpy as np

from optkit._linear.rows.array import ArrayRows, is_sparse
from optkit._linear.rows.base import HostArray, Margins
from optkit._support.threads import serial_blas
from optkit.losses import Logistic, Loss


class SmallRows(ArrayRows):
    """Keeps a dense copy of X with the intercept's 1s, so that each product is one call. See `Rows`."""

    @cached_property
    def _columns(self) -> HostArray:
        columns = np.ones((self.shape[1] + 1, self.shape[0]))
        columns[:-1] = (self._widen(self.matrix).toarray() if is_sparse(self.matrix) else self.matrix).T
        return columns

    @cached_property
    def _y(self) -> HostArray:
        return np.asarray(self.y, float)

    def zeros(self, size: int) -> HostArray:
        return np.zeros(size)

    def running(self) -> AbstractContextManager[object]:
        return serial_blas()  # Waking a second thread takes longer than any of these products.

    def times(self, vector: HostArray) -> HostArray:
        return vector.dot(self._columns)  # type: ignore[no-any-return]

    def transposed_times(self, coefficients: HostArray) -> HostArray:
        return coefficients.dot(self._columns.T)  # type: ignore[no-any-return]

    def margins(self, loss: Loss, x: HostArray, direction: HostArray, known: HostArray | None) -> Margins:
        start, rate = self.times(x) if known is None else known, self.times(direction)
        latest = (b"", 0.0, rate)

        def trial(step: float) -> tuple[float, float]:
            nonlocal latest
            z = start + step * rate
            latest = _, value, slopes = z.tobytes(), *self._terms(loss, z)
            return value, float(np.vdot(slopes, rate))

        def sums(z: HostArray) -> tuple[float, HostArray]:
            value, slopes = latest[1:] if z.tobytes() == latest[0] else self._terms(loss, z)
            return value, self.transposed_times(slopes)

        return Margins(start, rate, trial, sums)

    def _terms(self, loss: Loss, z: HostArray) -> tuple[float, HostArray]:
        """The summed loss, and each row's weighted slope."""
        y = self._y
        if type(loss) is Logistic:  # Its value and slope share the exponential.
            against = -y * z
            values = np.log1p(np.exp(-np.abs(z)))
            values += np.maximum(against, 0.0)
            slopes = np.exp(against - values)
            slopes *= -y
        else:
            values, slopes = loss.value(z, y), loss.derivative(z, y)
        return float(self._weigh(values).sum()), self._weigh(slopes)

    def _gram(self, curvatures: HostArray) -> HostArray:
        scaled = self._columns * curvatures
        return scaled.dot(self._columns.T)  # type: ignore[no-any-return]

    def _targets(self) -> HostArray:
        return self._y
