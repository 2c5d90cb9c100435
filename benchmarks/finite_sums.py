"""A user's `FiniteSum` with no options, against SciPy's L-BFGS-B on the same NumPy function.

    python -m benchmarks.finite_sums [--only TEXT] [--methods qnvr,cgvr,slbfgs] [--seeds 3] [--whole]

Every row that the function is given counts. A run stops at the first evaluation of the whole sum that is
within 1e-4 (relative) of the optimum. Ratios are SciPy's cost over optkit's, the median over the seeds.
`--whole` also lets optkit's run end by itself, and reports its passes, its status and its gap.
"""

import argparse
import json
import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from statistics import median
from typing import Any

import numpy as np
import scipy.optimize

import optkit
from benchmarks import datasets
from benchmarks.linear_race import Runner
from benchmarks.sum_problems import MAIN, OTHERS, Sum

GAP = 1e-4
# The limits of one run.
MOST_PASSES, MOST_SECONDS = 3000, 300.0


class _Ended(Exception):
    pass


class Counted:
    """The problem's function. It ends the run at the goal, or after `limit` passes."""

    def __init__(self, problem: Sum, goal: float, limit: float = MOST_PASSES) -> None:
        self._problem, self._goal, self._limit = problem, goal, limit
        self.passes, self.lowest = 0.0, math.inf

    def __call__(self, x: Any, rows: Any) -> tuple[float, Any]:
        value, gradient = self._problem.fun(x, rows)
        self.passes += len(rows) / self._problem.n_terms
        if len(rows) == self._problem.n_terms and value < self.lowest:
            self.lowest = float(value)
        if self.lowest <= self._goal or self.passes >= self._limit:
            raise _Ended
        return value, gradient


def run_scipy(fun: Counted, problem: Sum, ftol: float = 0.0) -> None:
    options = {"ftol": ftol, "gtol": 0}
    rows = (np.arange(problem.n_terms),)
    scipy.optimize.minimize(fun, problem.start, rows, "L-BFGS-B", jac=True, options=options)


def run_optkit(method: str, seed: int, fun: Any, problem: Sum) -> Any:
    terms = optkit.FiniteSum(fun, problem.n_terms, jac=True)
    return optkit.minimize(terms, problem.start, method=method, options={"seed": seed})


def reference(name: str, problem: Sum) -> float:
    """The value at which SciPy ends under a tight tolerance, or after the problem's `reference_passes`."""
    path = datasets.cache_folder() / "finite-sums.json"
    known = json.loads(path.read_text()) if path.exists() else {}
    key = f"{name} {problem.fun(problem.start + 0.01, np.arange(100))[0]:.9g}"
    if key not in known:
        fun = Counted(problem, -math.inf, problem.reference_passes or MOST_PASSES)
        with suppress(_Ended):
            run_scipy(fun, problem, ftol=1e-10)
        known[key] = fun.lowest
        path.write_text(json.dumps(known, indent=1))
    return float(known[key])


def race(solver: Callable[[Counted, Sum], object], problem: Sum, goal: float) -> tuple[float, float]:
    """The passes and the seconds that reach `goal`, in a process of its own; infinite if none do."""

    def passes(goal: float) -> float:
        fun = Counted(problem, goal)
        with suppress(_Ended):
            solver(fun, problem)
        return fun.passes if fun.lowest <= goal else math.inf

    task: Any = problem
    with Runner(lambda _: passes, task) as runner:
        run = runner.run(goal, MOST_SECONDS)
    return (run.x, run.seconds) if run and run.x < math.inf else (math.inf, math.inf)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", default="", help="the problems whose names contain one of these, by commas")
    parser.add_argument("--methods", default="qnvr,cgvr")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--whole", action="store_true")
    parser.add_argument("--calibrate", action="store_true", help="only find the optima, which are kept")
    arguments = parser.parse_args()
    for name, build in (MAIN | OTHERS).items():
        if not any(part in name for part in arguments.only.split(",")):
            continue
        problem = build()
        least = reference(name, problem)
        if arguments.calibrate:
            continue
        goal = least if problem.reference_passes else least + GAP * abs(least)
        their_passes, their_seconds = race(run_scipy, problem, goal)
        print(f"{name}: L-BFGS-B takes {their_passes:.0f} passes and {their_seconds:.3g} s", flush=True)
        for method in arguments.methods.split(","):
            runs = [race(partial(run_optkit, method, seed), problem, goal) for seed in range(arguments.seeds)]
            passes, seconds = map(median, zip(*runs, strict=True))
            line = f"  {method:7} {passes:6.1f} passes ({min(runs)[0]:.1f} to {max(runs)[0]:.1f})"
            line += f"  {their_passes / passes:5.2f}x in passes  {their_seconds / seconds:5.2f}x in time"
            if arguments.whole:
                result = run_optkit(method, 0, problem.fun, problem)
                gap = (result.fun - least) / abs(least)
                line += f"  ends after {result.passes:.0f} passes, status {result.status}, gap {gap:.0e}"
            print(line, flush=True)


if __name__ == "__main__":
    main()
