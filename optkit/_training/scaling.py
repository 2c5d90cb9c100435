"""Rescaling the columns of X: (x − offset) / scale."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_matrix, issparse

from optkit._support.checks import check_choice

KINDS = ("none", "standard", "minmax", "maxabs")

Vector = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Scaling:
    """A shift and a divisor for each column.

    Sparse data is divided but never shifted, which would fill it in. An intercept that is not penalized
    absorbs any shift, so the fitted model is the same. The exception is an encoded table, which stores every
    entry of its numeric columns.
    """

    kind: str
    offset: Vector
    scale: Vector

    @classmethod
    def of(cls, X: Any, kind: str, only: NDArray[np.bool_] | None = None) -> Self:
        """Measure the columns of a float64 array or CSR matrix, or `only` some that are stored in full."""
        check_choice("scaling", kind, KINDS)
        zeros, ones = np.zeros(X.shape[1]), np.ones(X.shape[1])
        if kind == "none" or (only is not None and not only.any()):
            return cls(kind, zeros, ones)
        if only is not None:
            part = cls.of(X[:, only].toarray() if issparse(X) else X[:, only], kind)
            zeros[only], ones[only] = part.offset, part.scale
            return cls(kind, zeros, ones)
        low, high = (np.ravel(end.toarray() if issparse(end) else end) for end in (X.min(0), X.max(0)))
        largest = np.maximum(-low, high)
        largest[largest == 0] = 1
        if kind == "maxabs":
            return cls(kind, zeros, largest)
        if kind == "minmax":
            offset, scale = low / 2 + high / 2, high / 2 - low / 2
        else:
            # In units of the largest entry, squares neither overflow nor vanish.
            mean, deviation = _mean_and_deviation(cls("maxabs", zeros, largest).apply(X))
            offset, scale = mean * largest, deviation * largest
        # A constant column's deviation is rounding error, which must not be magnified.
        scale = np.where((low == high) | (scale == 0), largest, scale)
        return cls(kind, zeros if issparse(X) else offset, scale)

    def apply(self, X: Any) -> Any:
        """The scaled copy of data that is stored like the data measured."""
        if self.kind == "none":
            return X
        if issparse(X):
            shifted = X.data - self.offset[X.indices] if self.offset.any() else X.data
            return csr_matrix((shifted / self.scale[X.indices], X.indices, X.indptr), shape=X.shape)
        scaled = X - self.offset
        scaled /= self.scale
        return scaled

    def unscale(self, weights: Vector, intercepts: Vector) -> tuple[Vector, Vector]:
        """Convert weights and intercepts for the scaled data into ones for the original data."""
        weights = weights / self.scale
        return weights, intercepts - weights @ self.offset


def _mean_and_deviation(X: Any) -> tuple[Vector, Vector]:
    if not issparse(X):
        return X.mean(axis=0), X.std(axis=0)
    rows, width = X.shape
    mean = np.bincount(X.indices, X.data, width) / rows
    stored = np.bincount(X.indices, (X.data - mean[X.indices]) ** 2, width)
    absent = (rows - np.bincount(X.indices, minlength=width)) * mean**2
    return mean, np.sqrt((stored + absent) / rows)
