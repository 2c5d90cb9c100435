"""The Hessian of a multiclass loss on some variables, in one launch for each class and with no copy of X."""

from collections.abc import Iterable

import numpy as np

from optkit._linear.cuda.csr import MATRIX
from optkit._linear.cuda.launch import Kernel, added, cupy, lanes_for
from optkit._linear.rows.array import is_sparse
from optkit.protocols import Array

_BODY = """
    const place n = bends.shape()[1], count = index.shape()[1], v = i % count, lane = i / count % lanes;
    const place u = top + i / count / lanes, down = index[u], across = index[v], k = index[count + v];
    double total = 0.0;
    for (place row = lane * n / lanes, end = u <= v ? (lane + 1) * n / lanes : 0; row < end; ++row) {
        const auto a = [&](place j) -> double { if (j == d) return 1.0; LOOKUP };
        if (const double first = a(down)) total += first * a(across) * entry(bends, k, row);
    }
    out[(lane * count + u) * count + v] = total;
"""
_BISECTION = """
    place low = indptr[row], high = indptr[row + 1];
    while (low < high) { const place p = (low + high) / 2; if (indices[p] < j) low = p + 1; else high = p; }
    return low < indptr[row + 1] && indices[low] == j ? (double)data[low] : 0.0;
"""
_INPUTS, _OUT = "raw float64 bends, raw int64 index, int64 top, int64 lanes, int64 d", "raw float64 out"
_DENSE = Kernel("block", f"raw T X, {_INPUTS}", _OUT, _BODY.replace("LOOKUP", "return entry(X, row, j);"))
_CSR = Kernel("csr_block", f"{MATRIX}, {_INPUTS}", _OUT, _BODY.replace("LOOKUP", _BISECTION))


def hessian(X: Array, columns: Iterable[Array], outputs: Array, places: Array) -> Array:
    """The upper triangle, from `hessian_columns`, for variables with these sorted classes and columns."""
    (n, d), count, index = X.shape, len(outputs), cupy().asarray(np.array([places, outputs], np.int64))
    kernel, arrays = (_CSR, (X.data, X.indices, X.indptr)) if is_sparse(X) else (_DENSE, (X,))
    out = cupy().empty((lanes := lanes_for(n, count**2 // len(set(outputs))), count, count))
    for k, column in enumerate(columns):
        top, bottom = np.searchsorted(outputs, [k, k + 1]).tolist()
        if top < bottom:
            kernel((bottom - top) * lanes * count, *arrays, column, index, top, lanes, d, out)
    return added(out, axis=0)
