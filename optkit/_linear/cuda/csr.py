"""The products of `dense`, for a CSR matrix whose rows are sorted and have no duplicates.

Sums by column are made by atomic additions, as in cuSPARSE, so their last bits may differ from run to run. A
short result is summed in several copies, so that fewer threads contend for each entry.
"""

from optkit._linear.cuda.launch import THREADS, Kernel, added, cupy, lanes_for, lanes_in_row
from optkit._linear.rows.device_csr import DeviceCsr
from optkit.protocols import Array

MATRIX = "raw T data, raw I indices, raw P indptr"

_TIMES = Kernel(
    "csr_times",
    f"{MATRIX}, raw float64 vectors, int64 lanes",
    "raw float64 out",
    """
    const place n = indptr.size() - 1, lane = i % lanes, row = i / lanes % n, k = i / lanes / n;
    double total = lane ? 0.0 : entry(vectors, k, vectors.shape()[1] - 1);
    for (place p = indptr[row] + lane; p < indptr[row + 1]; p += lanes)
        total += (double)data[p] * entry(vectors, k, indices[p]);
    out[i] = total;
    """,
)
_TRANSPOSED = Kernel(
    "csr_transposed",
    f"{MATRIX}, raw float64 coefficients, raw float64 tail, bool squared, int64 d, int64 teams, int64 lanes",
    "raw float64 out",
    """
    const place n = indptr.size() - 1, lane = i % lanes, team = i / lanes % teams, k = i / lanes / teams;
    const place first = (team % out.shape()[0] * out.shape()[1] + k) * out.shape()[2];
    double ones = 0.0, tails = 0.0;
    for (place row = team; row < n; row += teams) {
        const double coefficient = entry(coefficients, k, row);
        ones += coefficient;
        for (place p = indptr[row] + lane; p < indptr[row + 1]; p += lanes) {
            const double a = (double)data[p];
            atomicAdd(&out[first + indices[p]], coefficient * (squared ? a * a : a));
        }
    }
    if (lane == 0) {
        atomicAdd(&out[first + d], ones);
        for (place t = team; t < tail.size(); t += teams) tails += tail[t];
        if (team < tail.size()) atomicAdd(&out[first + d + 1], tails);
    }
    """,
)
_GRAM = Kernel(
    "csr_gram",
    f"{MATRIX}, raw float64 weights, int64 teams, int64 lanes",
    "raw float64 out",
    """
    const place n = indptr.size() - 1, side = out.shape()[2], lane = i % lanes, team = i / lanes % teams;
    const place k = i / lanes / teams, first = (team % out.shape()[0] * out.shape()[1] + k) * side * side;
    double ones = 0.0;
    for (place row = team; row < n; row += teams) {
        const place end = indptr[row + 1];
        ones += entry(weights, k, row);
        for (place p = indptr[row] + lane; p < end; p += lanes) {
            const double a = entry(weights, k, row) * (double)data[p];
            const place top = first + indices[p] * side;
            for (place q = p; q < end; ++q) atomicAdd(&out[top + indices[q]], a * (double)data[q]);
            atomicAdd(&out[top + side - 1], a);
        }
    }
    if (lane == 0) atomicAdd(&out[first + side * side - 1], ones);
    """,
)
_ROW_GRAM = Kernel(
    "csr_row_gram",
    MATRIX,
    "raw float64 out",
    """
    const place n = indptr.size() - 1, one = i / n, other = i % n;
    const place p_end = one <= other ? indptr[one + 1] : 0, q_end = indptr[other + 1];
    double total = 0.0;
    for (place p = indptr[one], q = indptr[other]; p < p_end && q < q_end;) {
        const place here = indices[p], there = indices[q];
        if (here == there) total += (double)data[p] * (double)data[q];
        p += here <= there;
        q += there <= here;
    }
    out[i] = total;
    """,
)
_LENGTHS = Kernel(
    "csr_lengths",
    "raw P indptr, raw int64 picks",
    "raw int64 out",
    "out[i] = i ? indptr[picks[i - 1] + 1] - indptr[picks[i - 1]] : 0;",
)
_GATHER = Kernel(
    "csr_gather",
    f"{MATRIX}, raw int64 picks, raw int64 starts, int64 lanes",
    "raw T new_data, raw I new_indices, raw P new_indptr",
    """
    const place lane = i % lanes, row = i / lanes, first = starts[row], source = indptr[picks[row]];
    for (place p = lane; p < starts[row + 1] - first; p += lanes) {
        new_data[first + p] = data[source + p];
        new_indices[first + p] = indices[source + p];
    }
    if (lane == 0) new_indptr[row + 1] = starts[row + 1];
    if (i == 0) new_indptr[0] = 0;
    """,
)


def take(X: DeviceCsr, picks: Array) -> DeviceCsr:
    """Copy the rows at `picks`. This waits for the device once, to learn their number of entries."""
    count, empty = picks.size, cupy().empty
    _LENGTHS(count + 1, X.indptr, picks, lengths := empty(count + 1, picks.dtype))
    starts = cupy().cumsum(lengths)
    entries = int(starts[-1])
    parts = empty(entries, X.dtype), empty(entries, X.indices.dtype), empty(count + 1, X.indptr.dtype)
    lanes = lanes_in_row(entries // count, count)
    _GATHER(count * lanes, X.data, X.indices, X.indptr, picks, starts, lanes, *parts)
    return type(X)(*parts, X.shape[1])


def times(X: DeviceCsr, vectors: Array) -> Array:
    n, outputs = X.shape[0], vectors.shape[0]
    out = cupy().empty((outputs, n, lanes := lanes_in_row(X.nnz // n, outputs * n)))
    _TIMES(out.size, X.data, X.indices, X.indptr, vectors, lanes, out)
    return added(out, axis=2)


def transposed_times(X: DeviceCsr, coefficients: Array, tail: Array, squared: bool) -> Array:
    d, outputs, (teams, lanes) = X.shape[1], coefficients.shape[0], _teams(X)
    width = d + 1 + bool(tail.size)
    out = cupy().zeros((_copies(X, outputs * width), outputs, width))
    arguments = (X.data, X.indices, X.indptr, coefficients, tail, squared, d, teams, lanes, out)
    _TRANSPOSED(outputs * teams * lanes, *arguments)
    return added(out, axis=0)


def gram(X: DeviceCsr, weights: Array) -> Array:
    side, (teams, lanes) = X.shape[1] + 1, _teams(X)
    out = cupy().zeros((_copies(X, len(weights) * side * side), len(weights), side, side))
    _GRAM(len(weights) * teams * lanes, X.data, X.indices, X.indptr, weights, teams, lanes, out)
    return added(out, axis=0)


def row_gram(X: DeviceCsr) -> Array:
    out = cupy().empty((X.shape[0], X.shape[0]))
    _ROW_GRAM(out.size, X.data, X.indices, X.indptr, out)
    return out


def _teams(X: DeviceCsr) -> tuple[int, int]:
    """Return the number of teams and the threads in each. A *team* of threads works on one row at a time."""
    n = X.shape[0]
    lanes = lanes_in_row(X.nnz // n, n)
    return min(n, THREADS // lanes), lanes


def _copies(X: DeviceCsr, size: int) -> int:
    return lanes_for(X.nnz // size, size)
