"""Sums over the rows of a small matrix on the host, where the overhead of calls outweighs the arithmetic."""

from functools import cached_property
from typing import Any

import numpy as np

from optkit._linear.rows.array import ArrayRows, densified
from optkit._linear.rows.base import HostArray, Margins, Rows
from optkit.losses import Logistic, Loss
from optkit.protocols import Array


class SmallRows(ArrayRows):
    """Keeps a dense copy of X with the intercept's 1s, so that each product is one call."""

    zeros = Rows.zeros
    running = Rows.running  # Waking a second thread takes longer than any of these products.

    @cached_property
    def _columns(self) -> HostArray:
        columns = np.ones((self.shape[1] + 1, self.shape[0]))
        columns[:-1] = densified(self._widen(self.matrix)).T
        return columns

    @cached_property
    def _targets(self) -> HostArray:
        return np.asarray(self.y, float)

    def times(self, vector: Array) -> Array:
        return vector.dot(self._columns)

    def transposed_times(self, coefficients: Array, square: bool = False) -> Array:
        return coefficients.dot((self._columns**2 if square else self._columns).T)

    def margins(self, loss: Loss, x: HostArray, direction: HostArray, known: HostArray | None) -> Margins:
        start, rate = self.times(x) if known is None else known, self.times(direction)
        latest: tuple[Any, ...] = (None,)

        def trial(step: float) -> tuple[float, float]:
            nonlocal latest
            z = start + step * rate
            latest = _, _, value, slopes = step, z, *self._terms(loss, z)
            return value, float(np.vdot(slopes, rate))

        def at(step: float) -> tuple[Array, float, Array]:
            if step != latest[0]:
                trial(step)
            _, z, value, slopes = latest
            return z, value, self.transposed_times(slopes)

        return Margins(trial, at)

    def _terms(self, loss: Loss, z: HostArray) -> tuple[float, HostArray]:
        """The summed loss, and each row's weighted slope."""
        y = self._targets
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
        columns = self._columns
        return (columns * curvatures).dot(columns.T) if curvatures.ndim == 1 else super()._gram(curvatures)
