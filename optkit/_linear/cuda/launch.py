"""What the kernels share.

Each is one of CuPy's `ElementwiseKernel`s over raw arrays, in which thread i works by itself. A long sum is
cut into *lanes*, each with a thread, and CuPy then adds up the lanes. A `ReductionKernel` would give all of
a sum to one block of threads, and leave the rest of the device idle.
"""

import sys
from functools import lru_cache
from typing import Any, NamedTuple

from optkit.protocols import Array

# The number of threads that keeps a device busy. With more, there are more lanes to add up.
THREADS = 1 << 16
# The fewest terms in a lane. With fewer, small data uses more threads, but the lanes take more memory.
LEAST_TERMS = 32
# Up to a warp of neighbouring threads share a long row, so that they read neighbouring memory.
MOST_SHARING = 32

_PREAMBLE = """
typedef ptrdiff_t place;

template <typename Matrix>
__device__ double entry(const Matrix& matrix, place row, place column) {
    const place where[] = {row, column};
    return (double)matrix[where];
}
"""


class Kernel(NamedTuple):
    """CUDA source. A type of one letter stands for the dtype of its argument."""

    name: str
    inputs: str
    outputs: str
    body: str

    def __call__(self, threads: int, *arguments: Any) -> None:
        _compiled(cupy(), self)(*arguments, size=threads)


@lru_cache(maxsize=256)
def _compiled(library: Any, kernel: Kernel) -> Any:
    name, inputs, outputs, body = kernel
    return library.ElementwiseKernel(inputs, outputs, body, f"optkit_{name}", preamble=_PREAMBLE)


def cupy() -> Any:
    """Return the CuPy module, which is already imported if the caller has a CuPy array."""
    return sys.modules["cupy"]


def nothing() -> Array:
    """The argument that stands for an absent vector, such as weights."""
    return cupy().empty(0)


def lanes_for(terms: int, sums: int, least_terms: int = LEAST_TERMS) -> int:
    """Return the number of lanes for each sum, given the number of `sums` and the `terms` in each."""
    return max(1, min(THREADS // max(sums, 1), terms // least_terms))


def lanes_in_row(terms: int, rows: int) -> int:
    """Like `lanes_for`, for sums along rows. A long row gets several lanes even if there are many rows."""
    return max(lanes_for(terms, rows), min(MOST_SHARING, terms // (2 * LEAST_TERMS)))


def added(lanes: Array, axis: int) -> Array:
    return lanes.squeeze(axis) if lanes.shape[axis] == 1 else lanes.sum(axis=axis)
