"""`optkit demo`: CGVR and its baselines on generated data."""

import argparse
from time import perf_counter
from typing import Any

import numpy as np

from optkit._cli.compare import METHODS
from optkit._linear.objective import LinearObjective
from optkit._run.scipy_call import uninterrupted
from optkit._scipy.minimize import minimize

ROWS, COLUMNS = 100_000, 30
ITERATIONS = 25


def add_parser(commands: Any) -> None:
    summary = "compare CGVR with its baselines on generated data"
    commands.add_parser("demo", help=summary, description=summary).set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    print(f"Logistic regression on generated data: {ROWS:,} rows, {COLUMNS} correlated columns, l2 = 1e-4.")
    print("Finding the optimum (the first run on a machine also compiles the kernels) ...", flush=True)
    objective = LinearObjective(*_generate())
    optimum = uninterrupted(minimize(objective, options={"gap_tol": 1e-14})).fun
    print(f"Each method gets at most {ITERATIONS} iterations or epochs. The gap is (f - f*) / f*.\n")
    print(f"{'method':<12}{'passes':>8}{'seconds':>10}{'gap':>10}")
    for method in METHODS:
        began = perf_counter()
        result = uninterrupted(minimize(objective, method=method, options={"maxiter": ITERATIONS}))
        seconds, gap = perf_counter() - began, max(result.fun / optimum - 1, 0.0)
        note = "  converged" if result.success else ""
        print(f"{method:<12}{result.passes:>8.1f}{seconds:>10.3f}{gap:>10.1e}{note}", flush=True)


def _generate() -> tuple[Any, Any]:
    rng = np.random.default_rng(0)
    mixing = np.eye(COLUMNS) + 0.3 * rng.standard_normal((COLUMNS, COLUMNS))
    X = rng.standard_normal((ROWS, COLUMNS)) @ mixing
    scores = X @ rng.standard_normal(COLUMNS)
    return X, np.sign(2 * scores / scores.std() + rng.logistic(size=ROWS))
