"""`optkit compile`: small fits that leave the kernels of the usual kinds of fit in the cache."""

from itertools import product
from typing import Any

import numpy as np
from scipy.sparse import random_array

from optkit._linear.objective import LOSSES, LinearObjective
from optkit._run.scipy_call import uninterrupted
from optkit._scipy.minimize import minimize
from optkit.io._libsvm_lines import LineParser
from optkit.io._text import Block

# Shapes and densities that lead a fit to each solver. The last is too large to be made dense.
SHAPES = {(20_000, 30): 0.1, (1000, 100): 0.6, (300, 3000): 0.1, (1000, 40_000): 0.002}


def add_parser(commands: Any) -> None:
    summary = "compile and cache the kernels now, so that first fits do not wait"
    commands.add_parser("compile", help=summary, description=summary).set_defaults(run=run)


def run(arguments: object) -> None:
    from optkit.io._libsvm_kernel import scan

    if not scan.stats.cache_path:
        raise OSError("no folder for the cache can be written. Set NUMBA_CACHE_DIR to one that can.")
    LineParser("", 0, 1).parse_compiled(Block(b"1 1:1\n", 1))
    for shape, dtype, loss, l1 in product(SHAPES, [np.float64, np.float32], LOSSES, [0, 1e-3]):
        X = random_array(shape, density=SHAPES[shape], format="csr", dtype=dtype, rng=0)
        y, orders = 1 * (X @ np.cos(np.arange(shape[1])) > 0), "CF" if shape[1] < 10_000 else ""
        for matrix in () if l1 and loss == "hinge" else (X, *map(X.toarray, orders)):
            uninterrupted(minimize(LinearObjective(matrix, y, loss, l1=l1), options={"maxiter": 3}))
