"""Centring of the columns that lie far from zero, whose sums would otherwise lose their digits.

With a free intercept, x·w + b = (x − centre)·w + (b + centre·w). Sums over the rows use the form on the
right, and its parameters are called *centred*. The weights, and so the penalties, are the same in both.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from optkit._linear.rows.base import HostArray
from optkit._support.arrays import beside, like, namespace
from optkit.protocols import Array, Curvature, Point

# A column is far if its values exceed this multiple of their range, or this number if they are all equal. A
# Hessian loses the square of it in accuracy, but each pass over centred data takes longer.
FAR = 3e3
# The number of rows on which the ranges are measured.
SAMPLED_ROWS = 128


def spread_rows(n: int, weights: HostArray | None, count: int = SAMPLED_ROWS) -> HostArray:
    """Up to `count` evenly spaced rows among those that have weight, and only a small share of many."""
    rows = None if weights is None else np.flatnonzero(weights)
    n, count = n if rows is None else len(rows), min(count, n // 8 + 8)
    places = np.arange(n) if n <= count else np.arange(count) * (n - 1) // (count - 1)
    return places if rows is None else rows[places]


def far_centre(sample: Any, small: bool) -> HostArray | None:
    """The middle of each far column of these rows and 0 for the others, or None if no column is far.

    If the data is `small`, centring it costs nothing, so every constant column counts as far.
    """
    columns: Any = np.s_[:]
    width = sample.shape[1]
    if scipy.sparse.issparse(sample):  # A far column is stored in every row.
        columns = np.unique(sample.indices[: sample.indptr[1]])
        sample = sample[:, columns].toarray()
    low, high = sample.min(axis=0).astype(float), sample.max(axis=0).astype(float)
    with np.errstate(all="ignore"):
        far = abs(low) > FAR * np.where(high == low, 0.0 if small else 1.0, high - low)
    if not (far := far & np.isfinite(low)).any():
        return None
    centre = np.zeros(width)
    centre[columns] = np.where(far, low / 2 + high / 2, 0.0)
    return centre


def shifted(matrix: Any, centre: HostArray | None) -> Any:
    """A float64 copy of a dense or CSR matrix, with `centre` subtracted from each row."""
    if centre is None:
        return matrix
    if not scipy.sparse.issparse(matrix):
        return matrix - beside(centre, matrix)
    return matrix - scipy.sparse.csr_array(centre[None])[np.zeros(matrix.shape[0], int)]


@dataclass(frozen=True, eq=False)
class Centring:
    """Converts to the centred parameters, or with `sign` = −1 back from them."""

    centre: HostArray
    shape: tuple[int, ...]  #: That of the parameters.

    def parameters(self, x: Array, sign: int = 1) -> Array:
        rise = sign * x[..., :-1] @ like(self.centre[:, None], x)
        return namespace(x).concat([x[..., :-1], x[..., -1:] + rise], axis=-1)

    def gradient(self, gradient: Array, sign: int = 1) -> Array:
        return gradient - sign * gradient[..., -1:] * like(np.append(self.centre, 0.0), gradient)

    def point(self, point: Point) -> Point:
        x, value, gradient = point
        return Point(self.parameters(x), value, self.gradient(gradient)).with_memo(point.memo)

    def undone(self, model: Curvature) -> Curvature:
        """Convert a model of the Hessian in the centred parameters to one in the caller's."""
        bound = model.bound
        return replace(
            model,
            solve=lambda gradient: self.parameters(model.solve(self.gradient(gradient)), -1),
            bound=bound and (lambda gradient: bound(self.gradient(gradient))),
        )
