"""CGVR against dask-glm on one local Dask cluster: rounds, bytes and time to a relative gap of 1e-6.

    python -m benchmarks cluster DATA_FOLDER [covtype|covtype-minmax|dense ...]

Both minimize the logistic loss with l2 = 1e-4 and a penalised intercept, from blocks that are already on
the workers. optkit runs at its defaults and decides when to stop, and its time includes the checks on the
input. Each of dask-glm's solvers is stopped at the first iterate that is close enough, for free.
"""

import argparse
import logging
import time
import warnings
from contextlib import suppress
from statistics import median
from unittest import mock

import dask.array as da
import numpy as np
from dask.sizeof import sizeof
from dask_glm import algorithms
from dask_glm.families import Logistic
from dask_glm.regularizers import L2
from distributed import Client, LocalCluster, wait

import optkit
from benchmarks.common import datasets

PENALTY, GAP, WORKERS, BLOCKS = 1e-4, 1e-6, 2, 8
SETS = {
    "covtype": lambda folder: datasets.real(folder, "covtype.binary"),
    "covtype-minmax": lambda folder: datasets.real(folder, "covtype.binary", "minmax"),
    "dense": lambda folder: datasets.dense(),
}


class Ended(Exception):
    pass


class Watch:
    """Times a solver up to its first iterate within the gap, with the clock stopped while judging."""

    def __init__(self, gap_of, patience):
        self.gap_of, self.patience, self.gap, self.seconds = gap_of, patience, np.inf, 0.0
        self._since = time.perf_counter()

    def see(self, x):
        self.seconds += time.perf_counter() - self._since
        self.gap = min(self.gap, self.gap_of(np.asarray(x)))
        if self.gap <= GAP or self.seconds > self.patience:
            raise Ended
        self._since = time.perf_counter()


def lbfgs(X, y, weight, watch):
    solve = algorithms.fmin_l_bfgs_b

    def watched(*args, iprint=None, **kwargs):
        return solve(*args, **kwargs, factr=0, callback=watch.see)

    with mock.patch.object(algorithms, "fmin_l_bfgs_b", watched):
        algorithms.lbfgs(X, y, regularizer="l2", lamduh=weight, max_iter=10**6, tol=0, normalize=False)


def admm(X, y, weight, watch):
    class Watched(L2):
        def proximal_operator(self, beta, t):
            watch.see(consensus := super().proximal_operator(beta, t))
            return consensus

    settings = {"max_iter": 10**6, "abstol": 0, "reltol": 0, "normalize": False}
    algorithms.admm(X, y, regularizer=Watched(), lamduh=weight, **settings)


def proximal_grad(X, y, weight, watch):
    class Watched(L2):
        def proximal_operator(self, beta, t):
            watch.see(trial := super().proximal_operator(beta, t))
            return trial

    algorithms.proximal_grad(X, y, Watched(), weight, max_iter=10**6, tol=0, normalize=False)


def newton(X, y, weight, watch):
    """dask-glm's Newton method takes no penalty, so it is given one through a family of its own."""
    product, latest = algorithms.dot, {}

    def watched(matrix, beta):
        watch.see(beta)
        latest["beta"] = beta
        return product(matrix, beta)

    class Penalised(Logistic):
        @staticmethod
        def gradient(Xbeta, X, y):
            return Logistic.gradient(Xbeta, X, y) + weight * latest["beta"]

        @staticmethod
        def hessian(Xbeta, X):
            return Logistic.hessian(Xbeta, X) + weight * np.eye(X.shape[1])

    with mock.patch.object(algorithms, "dot", watched):
        algorithms.newton(X, y, max_iter=10**6, tol=0, family=Penalised, normalize=False)


def on_workers(client, values):
    height = -(-len(values) // BLOCKS)
    blocks = [values[first : first + height] for first in range(0, len(values), height)]
    workers = list(client.scheduler_info()["workers"])
    futures = [client.scatter(block, [workers[i % WORKERS]], hash=False) for i, block in enumerate(blocks)]
    parts = [da.from_delayed(f, block.shape, block.dtype) for f, block in zip(futures, blocks, strict=True)]
    array = da.concatenate(parts).persist()
    wait(array)
    return array


def fit(client, X, y, seed):
    """Seconds, all rounds, bytes received and the result of one fit."""
    received, gather = [], client.gather

    def counted(*args, **kwargs):
        received.append(sizeof(answer := gather(*args, **kwargs)))
        return answer

    with mock.patch.object(client, "gather", counted):
        began = time.perf_counter()
        objective = optkit.LinearObjective(X, y, l2=PENALTY, penalize_intercept=True)
        result = optkit.minimize(objective, options={"seed": seed})
        return time.perf_counter() - began, len(received), sum(received), result


def compare(client, name, X, y, patience):
    X = X.toarray() if hasattr(X, "toarray") else X
    local = optkit.LinearObjective(X, y, l2=PENALTY, penalize_intercept=True)
    best = optkit.minimize(local, options={"gap_tol": 1e-12}).fun

    def gap_of(x):
        return local.value_and_gradient(x)[0] / best - 1

    print(f"\n{name}: {X.shape[0]:,} x {X.shape[1]}, {BLOCKS} blocks on {WORKERS} workers")
    blocks, labels = on_workers(client, X), on_workers(client, (y > 0).astype(float))
    fit(client, blocks, labels, 0)  # The workers load the kernels.
    times, rounds, received, results = zip(*(fit(client, blocks, labels, s) for s in range(5)), strict=True)
    seconds, gap = median(times), max(gap_of(result.x) for result in results)
    print(
        f"  optkit         {seconds:6.2f} s  gap {gap:7.1e}  {min(rounds)} to {max(rounds)} rounds, "
        f"at most {max(received) / 1e6:.0f} MB received, over 5 seeds"
    )
    blocks = on_workers(client, np.column_stack([X, np.ones(len(X))]))
    Logistic.pointwise_gradient(np.zeros(blocks.shape[1]), blocks, labels).compute()  # They import dask-glm.
    for solver in (newton, lbfgs, proximal_grad, admm):
        watch = Watch(gap_of, patience * seconds)
        with suppress(Ended):
            solver(blocks, labels, 2 * PENALTY * len(X), watch)
        verdict = f"{watch.seconds / seconds:.1f} times optkit's" if watch.gap <= GAP else "did not arrive"
        print(f"  {solver.__name__:14} {watch.seconds:6.2f} s  gap {watch.gap:7.1e}  {verdict}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder")
    parser.add_argument("sets", nargs="*", default=list(SETS))
    parser.add_argument("--patience", type=float, default=10, help="a peer's time limit, in optkit's times")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    settings = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.ERROR}
    with (
        LocalCluster(n_workers=WORKERS, threads_per_worker=1, **settings) as cluster,
        Client(cluster) as client,
    ):
        for name in arguments.sets:
            compare(client, name, *SETS[name](arguments.folder), arguments.patience)


if __name__ == "__main__":
    main()
