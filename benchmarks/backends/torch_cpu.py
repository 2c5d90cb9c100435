"""Sparse logistic fits from PyTorch tensors on the CPU, against the same fits from SciPy matrices.

    python -m benchmarks torch_cpu [DATA_FOLDER]

Times include building the objective. With `host_vectors=False`, as under a user's own pieces, PyTorch
itself makes the products.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import scipy.sparse
import torch

import optkit
import optkit.io

REPEATS = 2


class OwnLogistic(optkit.losses.Logistic):
    pass


def wide(n=1000, d=1_000_000, per_row=100):
    rng = np.random.default_rng(0)
    X = scipy.sparse.random_array((n, d), density=per_row / d, format="csr", rng=rng)
    return X, X @ rng.normal(size=d) > 0


def best_time(X, y, loss, **options):
    times = []
    for _ in range(1 + REPEATS):
        began = time.perf_counter()
        result = optkit.minimize(optkit.LinearObjective(X, y, loss), options=options)
        times.append(time.perf_counter() - began)
        assert result.success
    return min(times)


def main(folder=None):
    warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
    sets = {"1,000 × 1,000,000": wide}
    for name in ("rcv1_1k", "a9a", "w8a") if folder else ():
        sets[name] = lambda name=name: optkit.io.read_libsvm(Path(folder) / f"{name}.bz2")
    cases = {
        "default": ("logistic", {}),
        "own loss": (OwnLogistic(), {}),
        "host_vectors=False": ("logistic", {"host_vectors": False}),
    }
    print(f"{'':20}" + "".join(f"{case:>20}" for case in cases) + "  (SciPy's time, and the ratio to it)")
    for name, make in sets.items():
        X, y = make()
        parts = map(torch.from_numpy, (X.indptr, X.indices, X.data))
        tensor = torch.sparse_csr_tensor(*parts, X.shape, check_invariants=False)
        line = f"{name:20}"
        for loss, options in cases.values():
            theirs, ours = best_time(X, y, loss), best_time(tensor, torch.from_numpy(y), loss, **options)
            line += f"{theirs:11.3f}s{ours / theirs:7.2f}×"
        print(line, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
