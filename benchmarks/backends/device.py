"""What a fit asks of a GPU, counted on the test double for CuPy. It needs a C++ compiler.

    python -m benchmarks device [DATA_FOLDER]

A wait stops the host until the device has finished. A launch is a kernel, a fill or an upload. "moved" is the
bytes that the launches read and write, and "largest" the largest array allocated, both as multiples of X's
size. The check of each kernel at its first use is left out. With a folder, real data sets are counted too.
"""

import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse

import optkit
import optkit.io
from benchmarks.common import datasets
from optkit._objectives.backend import move
from optkit.protocols import Point
from tests.backends import cupy_double


class Cost(NamedTuple):
    waits: int
    launches: int
    moved: int
    largest: int


def cost_of(work):
    ledger = cupy_double.ledger
    ledger.reset()
    work()
    return Cost(ledger.waits, ledger.launches, ledger.moved, ledger.largest_array)


def iteration(objective, **options):
    """The dearest of the L-BFGS iterations that make one trial."""
    run = optkit.methods.get("L-BFGS").iterate(objective, maxiter=14, **options)
    costs = []
    # `next(run)` would also send a copy of x and of the gradient to the device, for the caller.
    while True:
        before = run._meter.values
        steps = []
        cost = cost_of(lambda: steps.append(run._advance()))  # noqa: B023
        if steps == [None]:
            return max(costs)
        if run._meter.values == before + 1:
            costs.append(cost)


def further_trial(objective):
    x = cupy_double.asarray(np.zeros(objective.size))
    start = Point(x, *objective.value_and_gradient(x))
    line = objective.line(start, -start.gradient)
    line(1.0)
    return cost_of(lambda: line(0.5))


def whole_fit(objective):
    def fit():
        assert optkit.minimize(objective, method="cgvr").success

    return cost_of(fit)


def costs(X, y):
    """Call it with the double installed."""
    objective = move(optkit.LinearObjective(X, y), None, "cupy")[0]
    trial = further_trial(objective)
    return {
        "L-BFGS iteration": iteration(objective),
        "  host_vectors=False": iteration(objective, host_vectors=False),
        "further trial": trial,
        "whole CGVR fit": whole_fit(objective),
    }


def labelled(rows, columns=28, classes=10, per_row=None, dtype=np.float64):
    """Normal features, sparse if `per_row` is given, with labels drawn from a softmax model."""
    rng = np.random.default_rng(0)
    if per_row:
        shape, density = (rows, columns), per_row / columns
        X = scipy.sparse.random_array(
            shape, density=density, rng=rng, data_sampler=rng.standard_normal
        ).tocsr()
    else:
        X = rng.standard_normal((rows, columns))
    scores = X @ rng.standard_normal((columns, classes)) * 2 / np.sqrt(per_row or columns)
    return X.astype(dtype), (scores + rng.gumbel(size=scores.shape)).argmax(axis=1)


def fit_cost(X, y, loss, l1=0.0):
    """The cost of a fit by the default method. Call it with the double installed."""
    objective = move(optkit.LinearObjective(X, y, loss, l1=l1), None, "cupy")[0]
    for form in objective, objective.smoothed(1.0):  # Each kernel is checked at its first use.
        form.value_and_gradient(objective.run_traits.start(None)[0])

    def fit():
        assert optkit.minimize(objective).success

    return cost_of(fit)


def epoch_cost(X, y):
    """The second iteration of "qnvr" on a user's logistic sum, with an epoch of 160 steps."""
    import cupy

    X, signs = cupy.asarray(X), cupy.asarray(2.0 * y - 1)

    def terms(w, rows):
        batch, own = X[rows := cupy.asarray(rows)], signs[rows]
        growth = 1 + cupy.exp(own * (batch @ w))
        return cupy.mean(cupy.log(growth / (growth - 1))), -(own / growth) @ batch / len(rows)

    objective, start = optkit.FiniteSum(terms, len(y), jac=True), cupy.zeros(X.shape[1])
    run = optkit.methods.get("qnvr").iterate(objective, start, inner_steps=160)
    run._advance()
    return cost_of(run._advance)


# The arguments of `labelled`, the loss and l1.
OTHER_FITS = {
    "hinge": ({"rows": 50_000, "classes": 2}, "hinge", 0),
    "softmax": ({"rows": 50_000}, "softmax", 0),
    "softmax, float32": ({"rows": 50_000, "dtype": np.float32}, "softmax", 0),
    "softmax with l1": ({"rows": 50_000}, "softmax", 1e-3),
    "softmax with l1, 200,000 rows": ({"rows": 200_000}, "softmax", 1e-3),
    "softmax with l1, CSR": ({"rows": 50_000, "per_row": 7}, "softmax", 1e-3),
    "hinge, CSR of 3,000 × 60,000": (
        {"rows": 3000, "columns": 60_000, "classes": 2, "per_row": 60},
        "hinge",
        0,
    ),
}


def show(title, cost, X):
    size = X.nbytes if isinstance(X, np.ndarray) else X.data.nbytes + X.indices.nbytes + X.indptr.nbytes
    print(f"{title:42}{cost.waits:6}{cost.launches:10}{cost.moved / size:7.1f}×{cost.largest / size:8.2f}×")


def main(folder=None):
    sets = {
        "generated, float64": lambda: datasets.dense(200_000, 28),
        "generated, float32": lambda: datasets.dense(200_000, 28, np.float32),
    }
    for name in ("a9a", "ijcnn1", "magic04", "w8a", "rcv1_1k") if folder else ():
        sets[f"{name}, CSR"] = lambda name=name: optkit.io.read_libsvm(Path(folder) / f"{name}.bz2")
    print(f"{'':42}{'waits':>6}{'launches':>10}{'moved':>8}{'largest':>9}")
    for name, make in sets.items():
        X, y = make()
        with cupy_double.installed():
            for what, cost in costs(X, y).items():
                show(f"{name:20}{what}", cost, X)
                name = ""
    for name, (shape, loss, l1) in OTHER_FITS.items():
        X, y = labelled(**shape)
        with cupy_double.installed():
            show(name, fit_cost(X, y, loss, l1), X)
    X, y = labelled(5000, 40, classes=2)
    with cupy_double.installed():
        show("a user's sum, one epoch of 160 steps", epoch_cost(X, y), X)


if __name__ == "__main__":
    main(*sys.argv[1:])
