"""Unconstrained CUTEst problems: how many are solved within 1,000 evaluations, and at what cost.

    python -m benchmarks cutest DATA_FOLDER [--only NAME ...] [--record FILE]

Evaluations are compared by their geometric mean over the problems that both solvers solve.
"""

from pathlib import Path

import pycgdescent
import scipy.optimize

import optkit
from benchmarks.common import s2mpj

METHODS = ("CG", "BFGS", "L-BFGS-B")


def cg_descent(counted):
    def gradient(out, x):
        out[:] = counted(x)[1]

    return pycgdescent.minimize(lambda x: counted(x)[0], counted.start, jac=gradient, tol=s2mpj.GTOL).x


def main():
    parser = s2mpj.parser(__doc__)
    parser.add_argument("folder", type=Path)
    arguments = parser.parse_args()
    solvers = {"CG_DESCENT": cg_descent}
    for method in METHODS:
        solvers[f"optkit {method}"] = s2mpj.named(optkit.minimize, method)
        solvers[f"SciPy {method}"] = s2mpj.named(scipy.optimize.minimize, method)
    names = arguments.only or (arguments.folder / "cutest.txt").read_text().split()
    costs = s2mpj.measure(names, solvers, arguments.record)
    for method in METHODS:
        s2mpj.compare(costs, f"optkit {method}", f"SciPy {method}")
    s2mpj.compare(costs, "optkit L-BFGS-B", "CG_DESCENT")


if __name__ == "__main__":
    main()
