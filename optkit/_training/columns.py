"""Leaving out the empty columns of sparse data, so that cost follows the entries, not the width."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_matrix, issparse

# Columns are left out once at most this share is in use: a larger one copies X for less gain.
_USED_SHARE = 0.5


def used_columns(X: Any) -> NDArray[np.intp] | None:
    """The columns of an array or CSR matrix to train on, or None for all."""
    if not issparse(X):
        return None
    used = np.zeros(X.shape[1], bool)
    used[X.indices] = True
    columns = np.flatnonzero(used)
    return columns if 0 < len(columns) <= _USED_SHARE * len(used) else None


def take_columns(X: Any, columns: NDArray[np.intp] | None) -> Any:
    """Select `columns`, which are in increasing order, from an array or CSR matrix."""
    if columns is None:
        return X
    # SciPy's indexing is quicker, but takes memory in proportion to the width.
    if not issparse(X) or X.shape[1] <= X.nnz:
        return X[:, columns]
    positions = np.searchsorted(columns, X.indices).clip(max=len(columns) - 1)
    kept = columns[positions] == X.indices
    starts = np.concatenate([[0], np.cumsum(kept)])[X.indptr]
    return csr_matrix((X.data[kept], positions[kept], starts), shape=(X.shape[0], len(columns)))
