"""What the CUTEst benchmarks share: problems from S2MPJ (Gratton and Toint), a budget, and the score."""

import argparse
import json
import warnings
from pathlib import Path

import numpy as np
from optiprofiler.problem_libs.s2mpj.s2mpj_tools import s2mpj_load
from scipy.optimize import Bounds

GTOL, BUDGET = 1e-5, 1000


class OverBudget(Exception):
    pass


class Counted:
    """A problem that counts the points at which it is evaluated, and refuses any outside its bounds."""

    def __init__(self, problem):
        self.problem, self.count, self._last = problem, 0, None
        self.start = np.clip(problem.x0, problem.xl, problem.xu)
        self.bounds = Bounds(problem.xl, problem.xu) if problem.ptype == "b" else None

    def __call__(self, x):
        if self._last is None or not np.array_equal(x, self._last[0]):
            if self.count == BUDGET:
                raise OverBudget
            assert not np.any((x < self.problem.xl) | (x > self.problem.xu))
            self.count += 1
            self._last = (x.copy(), self.problem.fun(x), self.problem.grad(x))
        return self._last[1], self._last[2].copy()


def named(minimize, method):
    def solve(counted):
        options = {"gtol": GTOL, "maxiter": 10 * BUDGET} | ({"ftol": 0} if method == "L-BFGS-B" else {})
        return minimize(
            counted, counted.start, method=method, jac=True, bounds=counted.bounds, options=options
        ).x

    return solve


def cost(solve, problem):
    """The evaluations that `solve` takes, or None if its answer's projected gradient is above GTOL."""
    counted = Counted(problem)
    try:
        x = solve(counted)
    except OverBudget:
        return None
    projected = np.clip(problem.grad(x), x - problem.xu, x - problem.xl)
    return counted.count if np.abs(projected).max() <= GTOL else None


def parser(description):
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("--only", nargs="+", metavar="NAME", help="run these problems alone")
    arguments.add_argument("--record", type=Path, help="a JSON file that keeps results, to split a long run")
    return arguments


def measure(names, solvers, record, wanted=lambda problem: True):
    """{problem: {solver: cost}}, for the problems that are `wanted`."""
    warnings.simplefilter("ignore")
    costs = json.loads(record.read_text()) if record and record.exists() else {}
    for name in names:
        if name in costs and len(costs[name]) in (0, len(solvers)):
            continue
        problem = s2mpj_load(name)
        row = costs.setdefault(name, {})
        for label, solve in solvers.items() if row or wanted(problem) else ():
            if label not in row:
                row[label] = cost(solve, problem)
                if record:
                    record.write_text(json.dumps(costs))
    return {name: costs[name] for name in names if costs[name]}


def compare(costs, ours, theirs):
    pairs = {name: (row[ours], row[theirs]) for name, row in costs.items()}
    solved = np.sum([[a is not None, b is not None] for a, b in pairs.values()], axis=0)
    ratio = np.exp(np.mean([np.log(a / b) for a, b in pairs.values() if a and b]))
    print(f"{ours} solves {solved[0]} of {len(pairs)}, {theirs} {solved[1]}; evaluations {ratio:.2f}×")
    print("    unsolved:", *(name for name, (a, _) in pairs.items() if not a))
