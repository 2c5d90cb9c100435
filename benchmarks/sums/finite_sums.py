"""A user's `FiniteSum` with no options, against SciPy's L-BFGS-B on the same function.

    python -m benchmarks finite_sums [--groups tuned,aside,large,others] [--only TEXT] [--method cgvr]

Every row that the function is given counts. The cost of a run is its passes and its processor time, on one
thread, up to the first evaluation of the whole sum that is within the group's relative gap of the optimum.
The two libraries take turns, with a new seed in each round, and the table has the medians. Ratios are SciPy's
cost over optkit's; ">" marks a run of SciPy's that was cut off. The optimum is the least value of optkit's
first run, which for the likelihoods goes on until it ends by itself. The data is described in datasets.py.
"""

import argparse
import math
from contextlib import suppress
from statistics import geometric_mean
from time import process_time
from typing import Any

import numpy as np
import scipy.optimize
from threadpoolctl import threadpool_limits

import optkit
from benchmarks.sums.likelihoods import ASIDE, TUNED
from benchmarks.sums.sum_problems import LARGE, OTHERS, Sum

GROUPS = {"tuned": (TUNED, 1e-6), "aside": (ASIDE, 1e-6), "large": (LARGE, 1e-4), "others": (OTHERS, 1e-4)}
# The passes after which a run is cut off.
MOST_PASSES = 300
# A problem gets up to this many rounds, but no new one once it has taken this many seconds.
MOST_ROUNDS, MOST_SECONDS = 7, 4.0


class _Ended(Exception):
    pass


class Traced:
    """The problem's function. It ends the run at the goal, or after `limit` passes."""

    def __init__(self, problem: Sum, goal: float = -math.inf, limit: float = MOST_PASSES) -> None:
        self.problem, self._goal, self._limit = problem, goal, limit
        self._passes, self._began = 0.0, process_time()
        self.trace: list[tuple[float, float, float]] = []

    def __call__(self, x: Any, rows: Any) -> tuple[float, Any]:
        value, gradient = self.problem.fun(x, rows)
        self._passes += len(rows) / self.problem.n_terms
        if len(rows) == self.problem.n_terms:
            self.trace.append((float(value), self._passes, process_time() - self._began))
            if value <= self._goal or self._passes >= self._limit:
                raise _Ended
        return value, gradient

    @property
    def lowest(self) -> float:
        return float(np.nanmin([value for value, _, _ in self.trace]))

    def cost(self, goal: float) -> tuple[float, float]:
        """The passes and the seconds that reached `goal`, which are infinite if none did."""
        return next((entry[1:] for entry in self.trace if entry[0] <= goal), (math.inf, math.inf))


def run_scipy(fun: Traced) -> Traced:
    rows, options = (np.arange(fun.problem.n_terms),), {"ftol": 0, "gtol": 0}
    with suppress(_Ended), np.errstate(all="ignore"):
        scipy.optimize.minimize(fun, fun.problem.start, rows, "L-BFGS-B", jac=True, options=options)
    return fun


def run_optkit(fun: Traced, method: str | None, **options: Any) -> str:
    """Return how the run ended."""
    terms = optkit.FiniteSum(fun, fun.problem.n_terms, jac=True)
    with suppress(_Ended):
        result = optkit.minimize(terms, fun.problem.start, method=method, options=options)
        return f"{'success' if result.success else result.reason} after {result.passes:.0f}"
    return "cut off"


def race(name: str, problem: Sum, gap: float, whole: bool, method: str | None) -> tuple[float, float]:
    """Print the problem's row, and return the ratios in passes and in time."""
    began, ending = process_time(), ""
    if problem.reference_passes:
        theirs = [run_scipy(Traced(problem, limit=problem.reference_passes))]
        goal = theirs[0].lowest
        run_optkit(first := Traced(problem, goal), method)
    else:
        ending = run_optkit(first := Traced(problem), method, ftol=None if whole else gap / 1000)
        goal = first.lowest + gap * abs(first.lowest)
        theirs = [run_scipy(Traced(problem, goal))]
    ours = [first]
    while len(ours) < MOST_ROUNDS and process_time() - began < MOST_SECONDS:
        ours.append(Traced(problem, goal))
        run_optkit(ours[-1], method, seed=len(ours) - 1)
        theirs.append(run_scipy(Traced(problem, goal)))
    their_passes, their_seconds = np.median([run.trace[-1][1:] for run in theirs], axis=0)
    passes, seconds = np.median([run.cost(goal) for run in ours], axis=0)
    over = ">" if theirs[0].lowest > goal else ""
    cells = [
        name,
        f"{problem.n_terms:,} × {len(problem.start):,}",
        f"{over}{their_passes:.0f}",
        f"{passes:.1f}",
    ]
    cells += [
        f"{over}{their_passes / passes:.2f}×",
        f"{over}{their_seconds / seconds:.2f}×",
        f"{seconds:.2f}",
    ]
    print("|", " | ".join([*cells, str(len(ours)), ending if whole else ""]), "|", flush=True)
    return their_passes / passes, their_seconds / seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--groups", default="tuned,aside,large")
    parser.add_argument("--only", default="", help="the problems whose names contain one of these, by commas")
    parser.add_argument("--method")
    arguments = parser.parse_args()
    print(
        "| problem | rows × variables | SciPy's passes | passes | ratio | in time | seconds | rounds | end |"
    )
    for group in arguments.groups.split(","):
        problems, gap = GROUPS[group]
        ratios = []
        for name, build in problems.items():
            if any(part in name for part in arguments.only.split(",")):
                problem = build()
                with threadpool_limits(1):
                    ratios.append(race(name, problem, gap, group in ("tuned", "aside"), arguments.method))
        if ratios:
            passes, time = (geometric_mean(each) if all(each) else 0 for each in zip(*ratios, strict=True))
            print(
                f"{group}, to {gap:.0e}: geometric means of {passes:.2f}× in passes and {time:.2f}× in time"
            )


if __name__ == "__main__":
    main()
