"""The time of a path of 30 strengths, relative to its hardest single fit, and the memory of that fit.

python -m benchmarks l1_path [--only TEXT ...] [--repeats N]

Each path runs from the least strength at which x = 0 down to the weaker one of the suite "l1".
"""

import argparse
import tracemalloc
from statistics import median

import scipy.optimize
import scipy.sparse

import optkit
from benchmarks.linear.linear_l1 import SUITE, L1Task
from benchmarks.linear.linear_race import timed


def peak_share(task: L1Task) -> float:
    """The most memory that a fit holds at once, as a share of the size of X."""
    X = task.X
    tracemalloc.start()
    task.fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / (X.data.nbytes + X.indices.nbytes if scipy.sparse.issparse(X) else X.nbytes)


def report(name: str, task: L1Task, repeats: int) -> None:
    def path() -> scipy.optimize.OptimizeResult:
        ratio = task.l1 / task.largest_l1
        return optkit.regularization_path(task.X, task.y, task.loss, ratio=ratio, penalize_intercept=True)

    task.fit()  # Loads the kernels.
    singles, paths = [], []
    for _ in range(repeats):
        (single, alone), (whole, result) = timed(task.fit), timed(path)
        if not (result.success and alone.success) or abs(result.fun[-1] / alone.fun - 1) > task.gap:
            raise RuntimeError(f"the path and the single fit disagree on {name}")
        singles.append(single)
        paths.append(whole)
    single, whole = median(singles), median(paths)
    times = f"{1e3 * single:,.0f} ms | {1e3 * whole:,.0f} ms | {whole / single:.1f}×"
    print(f"| {name} | {times} | {peak_share(task):.2f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="+", metavar="TEXT", help="the rows whose names contain one of these")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    print("| problem | single fit | path | ratio | memory / X |\n" + "| --- " * 5 + "|")
    for name, load in list(SUITE.items())[1::2]:
        if not arguments.only or any(text in name for text in arguments.only):
            report(name, load(), arguments.repeats)


if __name__ == "__main__":
    main()
