"""The protocols through which `LinearObjective` reads its data, wherever that is stored."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol

import numpy as np

from optkit._support.arrays import namespace
from optkit._support.threads import serial_blas
from optkit.losses import Loss
from optkit.protocols import Array

HostArray = np.ndarray[Any, np.dtype[Any]]


class Margins(NamedTuple):
    """The predictions along a line, start + step·rate. With them, a trial step size takes O(rows) time."""

    trial: Callable[[float], tuple[float, float]]  #: From a step size to the summed loss and its slope.
    at: Callable[[float], tuple[Array, float, Array]]  #: To the predictions, summed loss and gradient.


class Rows(Protocol):
    """Rows of X with their targets and weights.

    Vectors are float64 and have one entry per column, then one for the intercept. Below, a is a row of X with
    a 1 appended to match. Results are weighted sums over the rows, so those of blocks of rows can be added.

    Under a multiclass loss, vectors and predictions have a leading axis with an entry for each class. The
    results of `moments`, `gram` and `curved_rows` have the same leading axis as the loss's curvature.
    """

    shape: tuple[int, int]
    entries: float  #: About how many entries are stored.

    def zeros(self, size: int) -> Array:
        """A float64 vector on the device where the sums are made."""
        return np.zeros(size)

    def running(self) -> AbstractContextManager[object]:
        """The context in which to compute sums. It may select a device, or limit BLAS to one thread."""
        return serial_blas()

    def take(self, rows: HostArray) -> "Rows": ...

    def plain(self) -> Any:
        """The same data as `ArrayRows`. It is a copy if these rows are a subset."""

    def sums(self, loss: Loss, x: Array) -> tuple[float, Array]:
        """Σ loss and Σ loss'·a. If X holds a NaN or an infinity, so does one of them."""

    def margins(self, loss: Loss, x: Array, direction: Array, known: Array | None) -> Margins:
        """Compute the predictions along a line in one pass. `known` holds those at x, if they are known."""

    def hessian_product(self, loss: Loss, x: Array, vector: Array, probe: Array | None = None) -> Array:
        """Σ c·(a·vector)·a, with c as in `gram`. Under a multiclass loss, c is the row's whole Hessian."""

    def moments(self, loss: Loss, x: Array) -> tuple[Array, Array]:
        """Σ loss''·a and Σ loss''·a², entry by entry."""

    def gram(self, loss: Loss, x: Array, probe: Array | None, known: Array | None = None) -> HostArray:
        """Σ c·aaᵀ, where c is the lesser of loss'' at x and at the point `probe`, if that is given.

        `known` may hold the predictions at x, which saves computing them.
        """

    def curved_rows(self, loss: Loss, x: Array, probe: Array | None) -> tuple[Any, Array]:
        """Return rows that include all whose c is positive, and their √c. It is called only for few rows.

        Those rows also have the `row_gram`, `times` and `transposed_times` of `ArrayRows`.
        """
        return self.plain().curved_rows(loss, x, probe)  # type: ignore[no-any-return]

    def find_non_finite(self) -> tuple[int, int, float] | None:
        """The row, column and value of an entry of X that is NaN or infinite."""
        return self.plain().find_non_finite()  # type: ignore[no-any-return]


def slices(lo: int, hi: int, height: float) -> Iterator[slice]:
    """Yield consecutive runs of at most `height` rows. A run has at least one row."""
    step = max(int(height), 1)
    return (slice(first, min(first + step, hi)) for first in range(lo, hi, step))


def curvature_of(loss: Loss, z: Array, y: Array, probe_z: Array | None = None) -> Array:
    """The loss's second derivative at z, or the lesser of that and the one at `probe_z`."""
    xp = namespace(z)
    if probe_z is not None:
        return xp.minimum(curvature_of(loss, z, y), curvature_of(loss, probe_z, y))
    if hasattr(loss, "curvature"):
        return loss.curvature(z, y)
    if z.ndim == 2:
        return xp.stack([xp.abs(column[k, :]) for k, column in enumerate(hessian_columns(loss, z, y))])
    step = 1e-6 * (xp.abs(z) + xp.abs(y)) + 1e-12
    return xp.abs(loss.derivative(z + step, y) - loss.derivative(z - step, y)) / (2 * step)


def curvature_times(loss: Loss, z: Array, y: Array, rate: Array) -> Array:
    """Each row's Hessian of a multiclass loss, times that row's `rate`."""
    if hasattr(loss, "curvature_product"):
        return loss.curvature_product(z, y, rate)
    xp = namespace(z)
    step = 1e-6 * (1 + xp.max(xp.abs(z), axis=0)) / (xp.max(xp.abs(rate), axis=0) + 1e-100)
    return (loss.derivative(z + step * rate, y) - loss.derivative(z - step * rate, y)) / (2 * step)


def hessian_columns(loss: Loss, z: Array, y: Array) -> Iterator[Array]:
    """For each class, its column of each row's Hessian of a multiclass loss."""
    xp = namespace(z)
    units = xp.eye(z.shape[0], dtype=z.dtype, device=z.device)
    for k in range(z.shape[0]):
        yield curvature_times(loss, z, y, xp.broadcast_to(units[:, k : k + 1], z.shape))
