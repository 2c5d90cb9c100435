"""Products with a dense X of any dtype and strides. X is read where it lies, and summed in float64.

cuBLAS needs both factors contiguous and of one dtype, so CuPy would copy such an X for every product.
As in `Rows`, a row a of X ends in a 1. Vectors come in stacks, and X is read once for each.
"""

from optkit._linear.cuda.launch import LEAST_TERMS, Kernel, added, cupy, lanes_for, lanes_in_row, nothing
from optkit.protocols import Array

# Each thread sums a square tile of a Gram matrix with this side. More saves reads, but takes registers.
TILE = 4

_TIMES = Kernel(
    "dense_times",
    "raw T X, raw float64 vectors, int64 lanes",
    "raw float64 out",
    """
    const place n = X.shape()[0], d = X.shape()[1];
    const place lane = i % lanes, row = i / lanes % n, k = i / lanes / n;
    double total = lane ? 0.0 : entry(vectors, k, d);
    for (place j = lane; j < d; j += lanes) total += entry(X, row, j) * entry(vectors, k, j);
    out[i] = total;
    """,
)
_TRANSPOSED = Kernel(
    "dense_transposed",
    "raw T X, raw float64 coefficients, raw float64 tail, bool squared, int64 lanes",
    "raw float64 out",
    """
    const place n = X.shape()[0], d = X.shape()[1], width = out.shape()[2], outputs = out.shape()[1];
    const place j = i % width, k = i / width % outputs, lane = i / width / outputs;
    double total = 0.0;
    if (j > d) {
        for (place t = lane; t < tail.size(); t += lanes) total += tail[t];
    } else {
        const place end = (lane + 1) * n / lanes;
        for (place row = lane * n / lanes; row < end; ++row) {
            const double a = j < d ? entry(X, row, j) : 1.0;
            total += entry(coefficients, k, row) * (squared ? a * a : a);
        }
    }
    out[i] = total;
    """,
)
_GRAM = Kernel(
    "dense_gram",
    "raw T X, raw float64 weights, int64 lanes",
    "raw float64 out",
    f"const int TILE = {TILE};"
    """
    const place n = X.shape()[0], d = X.shape()[1], side = out.shape()[2], tiles = (side + TILE - 1) / TILE;
    const place left = i % tiles * TILE, top = i / tiles % tiles * TILE, sheet = i / tiles / tiles;
    const place k = sheet % out.shape()[1], lane = sheet / out.shape()[1];
    const place end = top <= left ? (lane + 1) * n / lanes : 0;
    double totals[TILE][TILE] = {};
    for (place row = lane * n / lanes; row < end; ++row) {
        const double weight = weights.size() ? entry(weights, k, row) : 1.0;
        double down[TILE], across[TILE];
        for (int p = 0; p < TILE; ++p) {
            down[p] = weight * (top + p < d ? entry(X, row, top + p) : 1.0);
            across[p] = left + p < d ? entry(X, row, left + p) : 1.0;
        }
        for (int p = 0; p < TILE; ++p)
            for (int q = 0; q < TILE; ++q) totals[p][q] += down[p] * across[q];
    }
    for (int p = 0; p < TILE; ++p)
        for (int q = 0; q < TILE; ++q)
            if (top + p < side && left + q < side)
                out[(sheet * side + top + p) * side + left + q] = totals[p][q];
    """,
)


def times(X: Array, vectors: Array) -> Array:
    """a·vector for each vector and each row."""
    (n, d), outputs = X.shape, vectors.shape[0]
    out = cupy().empty((outputs, n, lanes := lanes_in_row(d, outputs * n)))
    _TIMES(out.size, X, vectors, lanes, out)
    return added(out, axis=2)


def transposed_times(X: Array, coefficients: Array, tail: Array, squared: bool) -> Array:
    """Σ coefficient·a or Σ coefficient·a² for each vector, and then the sum of `tail` if it has entries."""
    (n, d), outputs = X.shape, coefficients.shape[0]
    width = d + 1 + bool(tail.size)
    lanes = lanes_for(n, outputs * width, LEAST_TERMS * outputs)
    out = cupy().empty((lanes, outputs, width))
    _TRANSPOSED(out.size, X, coefficients, tail, squared, lanes, out)
    return added(out, axis=0)


def gram(X: Array, weights: Array, intercept: bool = True) -> Array:
    """The upper triangle of Σ weight·aaᵀ, for each vector of weights."""
    side = X.shape[1] + intercept
    tiles = len(weights) * (-(-side // TILE)) ** 2
    # Each lane has its own matrix, so a lane must cover many rows for these matrices to stay smaller than X.
    lanes = lanes_for(X.shape[0], tiles, max(LEAST_TERMS, 8 * side * len(weights)))
    out = cupy().empty((lanes, len(weights), side, side))
    _GRAM(lanes * tiles, X, weights, lanes, out)
    return added(out, axis=0)


def row_gram(X: Array) -> Array:
    """The upper triangle of XXᵀ."""
    return gram(X.T, nothing()[None, :], intercept=False)[0]
