"""The solver's own time per iteration, with the objective's taken out, and its peak memory.

    python -m benchmarks overhead [SIZE ...]

The objective is an ill-conditioned quadratic, on which no method ends early. optkit runs with its default
stopping rule, which costs more per iteration than a `gtol`.
"""

import sys
import tracemalloc
from time import perf_counter

import numpy as np
import scipy.optimize

import optkit


class Quadratic:
    def __init__(self, size):
        self.curvatures = np.logspace(0, 6, size)
        self.start = 1 / np.sqrt(self.curvatures)
        self.seconds = 0.0

    def __call__(self, x):
        began = perf_counter()
        gradient = self.curvatures * x
        value = gradient @ x / 2
        self.seconds += perf_counter() - began
        return value, gradient


def own_time(minimize, method, problem, iterations):
    options = {"maxiter": iterations}
    if minimize is scipy.optimize.minimize:
        options |= {"gtol": 0} if method == "CG" else {"gtol": 0, "ftol": 0}
    problem.seconds, began = 0.0, perf_counter()
    result = minimize(problem, problem.start, jac=True, method=method, options=options)
    return (perf_counter() - began - problem.seconds) / result.nit


def peak_vectors(minimize, method, problem):
    tracemalloc.start()
    own_time(minimize, method, problem, 12)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / problem.start.nbytes


def main(*sizes):
    solvers = (optkit.minimize, scipy.optimize.minimize)
    for size in map(int, sizes or (100, 1_000_000)):
        problem = Quadratic(size)
        iterations, repeats = (200, 25) if size < 10_000 else (30, 2)
        for method in ("L-BFGS-B", "CG"):
            times = [
                [own_time(solver, method, problem, iterations) for solver in solvers] for _ in range(repeats)
            ]
            ours, theirs = 1e6 * np.min(times, axis=0)
            line = f"n = {size}, {method}: {ours:.0f} µs against SciPy's {theirs:.0f}, {theirs / ours:.2f}×"
            if size >= 10_000:
                ours, theirs = (peak_vectors(solver, method, problem) for solver in solvers)
                line += f"; peak memory {ours:.0f} vectors against {theirs:.0f}"
            print(line)


if __name__ == "__main__":
    main(*sys.argv[1:])
