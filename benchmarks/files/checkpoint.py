"""The share of a run's time that goes into saving checkpoints.

python -m benchmarks checkpoint
"""

import tempfile
from pathlib import Path
from time import perf_counter
from unittest.mock import patch

import numpy as np
from scipy.optimize import rosen, rosen_der

import optkit
from benchmarks.common import datasets
from optkit._run.run import Run
from optkit._run.saving.file import StateFile

SECONDS = 8


def share_spent_saving(*arguments, **keywords):
    spent = []

    def timed(function):
        def wrapper(*given):
            began = perf_counter()
            answer = function(*given)
            spent.append(perf_counter() - began)
            return answer

        return wrapper

    with (
        tempfile.TemporaryDirectory() as folder,
        patch.object(Run, "_saved", timed(Run._saved)),
        patch.object(StateFile, "write", timed(StateFile.write)),
    ):
        path, began = Path(folder, "run.ckpt"), perf_counter()
        options = {"checkpoint": path, "maxtime": SECONDS, "maxiter": np.inf}
        optkit.minimize(*arguments, **keywords, options=options)
        total = perf_counter() - began
        size = path.stat().st_size
        return f"{sum(spent) / total:.1%} of {total:.1f} s, {len(spent) // 2} saves, {size:,} bytes"


if __name__ == "__main__":
    for size in (3000, 100_000):
        print(f"L-BFGS, {size:,} variables:", share_spent_saving(rosen, np.zeros(size), jac=rosen_der))
    flights = optkit.LinearObjective(*datasets.flights())
    optkit.minimize(flights, method="svrg", options={"maxiter": 1})  # Loads the kernels.
    print("SVRG, flights:", share_spent_saving(flights, method="svrg"))
