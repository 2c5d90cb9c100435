"""L-BFGS-B on the bound-constrained CUTEst problems of up to 100 variables that evaluate quickly.

python -m benchmarks bounded [--only NAME ...] [--record FILE]
"""

import csv
from importlib.resources import files
from time import process_time

import numpy as np
import scipy.optimize

import optkit
from benchmarks.common import s2mpj

MOST_VARIABLES, MOST_SECONDS = 100, 0.005


def is_quick(problem):
    times = []
    for _ in range(3):
        began = process_time()
        problem.grad(np.clip(problem.x0, problem.xl, problem.xu))
        times.append(process_time() - began)
    return min(times) <= MOST_SECONDS


def main():
    arguments = s2mpj.parser(__doc__).parse_args()
    table = (files("optiprofiler.problem_libs.s2mpj") / "probinfo_python.csv").read_text().splitlines()
    small = (
        row for row in csv.DictReader(table) if row["ptype"] == "b" and int(row["dim"]) <= MOST_VARIABLES
    )
    solvers = {
        "optkit": s2mpj.named(optkit.minimize, "L-BFGS-B"),
        "SciPy": s2mpj.named(scipy.optimize.minimize, "L-BFGS-B"),
    }
    names = arguments.only or [row["problem_name"] for row in small]
    s2mpj.compare(s2mpj.measure(names, solvers, arguments.record, is_quick), "optkit", "SciPy")


if __name__ == "__main__":
    main()
