"""Trust-region methods on the unconstrained CUTEst problems: how many are solved, with how many products.

    python -m benchmarks trust_region DATA_FOLDER [--only NAME ...] [--record FILE]

Every solver gets exact Hessian products, and 1,000 evaluations of the function.
"""

from pathlib import Path

import numpy as np
import scipy.optimize

import optkit
from benchmarks.common import s2mpj

PEERS = ("trust-ncg", "trust-krylov")
# A solver that takes more products than this has failed. SciPy's can loop for ever on a NaN.
MOST_PRODUCTS = 200_000


def products(minimize, method):
    """A solver whose cost is its Hessian products."""

    def solve(counted):
        last, count = [None, None], 0

        def hessp(x, vector):
            nonlocal count
            if (count := count + 1) > MOST_PRODUCTS:
                raise s2mpj.OverBudget
            if not np.array_equal(x, last[0]):
                last[:] = x.copy(), counted.problem.hess(x)
            return last[1] @ vector

        options = {"gtol": s2mpj.GTOL, "maxiter": 10 * s2mpj.BUDGET}
        try:
            x = minimize(counted, counted.start, method=method, jac=True, hessp=hessp, options=options).x
        except ValueError:  # SciPy refuses to go on once a step is not finite.
            x = counted.start
        counted.count = max(count, 1)
        return x

    return solve


def main():
    parser = s2mpj.parser(__doc__)
    parser.add_argument("folder", type=Path)
    arguments = parser.parse_args()
    solvers = {"optkit": products(optkit.minimize, "trust-region")}
    solvers |= {method: products(scipy.optimize.minimize, method) for method in PEERS}
    names = arguments.only or (arguments.folder / "cutest.txt").read_text().split()
    costs = s2mpj.measure(names, solvers, arguments.record)
    for method in PEERS:
        s2mpj.compare(costs, "optkit", method)
        both = [(row["optkit"], row[method]) for row in costs.values() if row["optkit"] and row[method]]
        print("    products in all, where both solve: {} against {}".format(*np.sum(both, axis=0)))


if __name__ == "__main__":
    main()
