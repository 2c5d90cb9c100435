"""What compiling adds to the first fit on a machine, for each kind of fit.

    python -m benchmarks linear_startup DATA_FOLDER [WORD ...]

Each fit runs in a new process with an empty cache of kernels, and then in another with the cache that the
first filled. The seconds are those of the whole process. Words choose the rows whose titles contain one.
The output is the manual's table, and a fit whose bits differ between the two processes is an error.
"""

import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter

import numpy as np

from benchmarks.common import datasets

LOAD = "import pickle, sys; X, y = pickle.load(open(sys.argv[1], 'rb'))\n"
OPTKIT = """import optkit, zlib
result = optkit.minimize(optkit.LinearObjective(X, y, {!r}, l1={}))
assert result.success
print(zlib.crc32(result.x.tobytes()))"""
PEER = """from sklearn.linear_model import LogisticRegression
LogisticRegression(C=1 / (2e-4 * len(y)), solver="liblinear").fit(X, y)"""
COMMAND = """import sys, zlib, optkit._cli
assert optkit._cli.main(["train", sys.argv[1], "-q", "-o", sys.argv[2]]) == 0
print(zlib.crc32(open(sys.argv[2], "rb").read()))"""

# The data set, whether it is made dense, the loss and l1.
FITS = [
    *(("ijcnn1", True, loss, 0) for loss in ("logistic", "squared", "poisson", "hinge")),
    ("dna.scale", True, "softmax", 0),
    ("ijcnn1", True, "logistic", 1e-3),
    *(("a9a", False, loss, 0) for loss in ("logistic", "squared", "poisson", "hinge")),
    ("dna.scale", False, "softmax", 0),
    ("a9a", False, "logistic", 1e-3),
    ("rcv1_1k", False, "logistic", 1e-4),
]


def run(program, *arguments, cache):
    """The wall and CPU seconds of a new process, and what it printed."""

    def clocks():
        return np.array([perf_counter(), os.times().children_user + os.times().children_system])

    began = clocks()
    command = [sys.executable, "-c", program, *arguments]
    printed = subprocess.check_output(command, env={**os.environ, "NUMBA_CACHE_DIR": cache})
    return clocks() - began, printed


def compare(title, program, *arguments):
    with tempfile.TemporaryDirectory() as cache:
        (first, answer), (later, again) = (run(program, *arguments, cache=cache) for _ in range(2))
    assert answer == again, f"{title}: the cache changed the result"
    wall, cpu = first - later
    print(f"| {title} | {first[0]:.1f} s | {later[0]:.1f} s | {wall:.1f} s | {cpu:.1f} s |", flush=True)


def main(folder, *words):
    def wanted(title):
        return not words or any(word in title for word in words)

    print("| fit | first process | later process | added | added CPU time |\n" + "| --- " * 5 + "|")
    with tempfile.TemporaryDirectory() as scratch:

        def stored(name, dense):
            path = Path(scratch) / f"{name}-{dense}"
            if not path.exists():
                X, y = datasets.real(folder, name)
                path.write_bytes(pickle.dumps((X.toarray() if dense else X, y - y.min())))  # Also counts.
            return path

        for name, dense, loss, l1 in FITS:
            if wanted(title := f"{name}, {'dense' if dense else 'CSR'}, {loss}{' with l1' if l1 else ''}"):
                compare(title, LOAD + OPTKIT.format(loss, l1), stored(name, dense))
        if wanted(title := "optkit train ijcnn1.bz2"):
            compare(title, COMMAND, Path(folder) / "ijcnn1.bz2", Path(scratch) / "model")
        if wanted(title := "a9a, scikit-learn's liblinear"):
            (wall, _), _ = run(LOAD + PEER, stored("a9a", False), cache=scratch)
            print(f"\n{title}: {wall:.1f} s")


if __name__ == "__main__":
    main(*sys.argv[1:])
