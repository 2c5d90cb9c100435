"""Time per row and peak memory on generated data of SUSY's and HIGGS's shapes, and of a tenth of them.

python -m benchmarks linear_scale
"""

import tracemalloc
from statistics import median
from typing import Any

import numpy as np

from benchmarks.common import datasets
from benchmarks.linear.linear_race import timed
from benchmarks.linear.linear_task import Task

SHAPES = {"SUSY": (5_000_000, 18), "HIGGS": (11_000_000, 28)}


def fit(X: Any, y: Any) -> Any:
    return Task(X, y, "logistic", 1e-4).fit()


def main() -> None:
    print("| shape | dtype | time | passes | time per row / at a tenth | peak memory / X |")
    print("| --- " * 6 + "|")
    for name, (n, d) in SHAPES.items():
        whole, y = datasets.dense(n, d)
        for dtype in (np.float64, np.float32):
            X = whole.astype(dtype, copy=False)
            fit(X, y)
            tracemalloc.start()  # The kernels allocate nothing, so NumPy's arrays are all there is.
            passes = fit(X, y).passes
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            runs = [
                [timed(lambda A=X[:rows], b=y[:rows]: fit(A, b))[0] for rows in (n, n // 10)]
                for _ in range(5)
            ]
            full, tenth = (median(times) for times in zip(*runs, strict=True))
            print(
                f"| {name}, {n:,} × {d} | {dtype.__name__} | {full:.2f} s | {passes:.1f} "
                f"| {full / (10 * tenth):.2f} | {peak / X.nbytes:.1%} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
