"""Train on a file that is many times larger than the memory that the process may allocate (Linux).

    python -m benchmarks memmap [--rows N] [--cap MB] [--scratch FOLDER]

The cap is RLIMIT_DATA, which covers all that a process allocates. It does not cover pages of the file,
which belong to the system's cache, so the peak resident size, which does, is reported and checked too.
"""

import argparse
import multiprocessing
import os
import re
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import optkit
from benchmarks.common import datasets

COLUMNS, TILE_ROWS = 28, 1_000_000


def write(folder, tiles):
    """Copies of one generated set, so that the optimum of the whole file is that of a set in memory."""
    X, y = datasets.dense(TILE_ROWS, COLUMNS)
    for name, values in (("X", X), ("y", y)):
        with open(folder / name, "wb") as file:
            for _ in range(tiles):
                values.tofile(file)
            os.fsync(file.fileno())
    return optkit.minimize(optkit.LinearObjective(X, y), options={"gap_tol": 1e-12}).fun


def fit(folder, cap):
    X, y = np.memmap(folder / "X", float, "r").reshape(-1, COLUMNS), np.memmap(folder / "y", float, "r")
    if cap:
        resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
        try:
            np.array(X)
        except MemoryError:
            pass
        else:
            raise SystemExit("X fits under the cap, so this would show nothing: raise --rows")
    else:
        X, y = np.fromfile(folder / "X").reshape(-1, COLUMNS), np.fromfile(folder / "y")
    optkit.minimize(optkit.LinearObjective(np.array(X[:20_000]), y[:20_000]))  # Loads the kernels.
    began = time.perf_counter()
    result = optkit.minimize(optkit.LinearObjective(X, y))
    seconds = time.perf_counter() - began
    peak = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024
    return result.fun, result.passes, seconds, peak


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", nargs="?", help="not used: the data is generated")
    parser.add_argument("--rows", type=int, default=24_000_000)
    parser.add_argument("--cap", type=int, default=600, help="in MB")
    parser.add_argument("--scratch", help="where the file is written")
    parser.add_argument("--no-peer", action="store_true", help="skip the fit that loads the file whole")
    arguments = parser.parse_args()
    cap = arguments.cap * 10**6
    # Every thread's stack and BLAS buffer counts against the cap, whether or not it is touched.
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="2")
    with tempfile.TemporaryDirectory(dir=arguments.scratch) as scratch:
        folder, tiles = Path(scratch), max(arguments.rows // TILE_ROWS, 1)
        best = write(folder, tiles)
        print(f"{tiles * TILE_ROWS:,} x {COLUMNS}: {(folder / 'X').stat().st_size / 1e6:,.0f} MB")
        cases = {f"capped at {arguments.cap} MB": cap} | ({} if arguments.no_peer else {"loaded whole": None})
        for name, limit in cases.items():
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                value, passes, seconds, peak = process.submit(fit, folder, limit).result()
            print(
                f"  {name:18} {seconds:6.2f} s  gap {value / best - 1:7.1e}  {passes:.1f} passes  "
                f"peak resident {peak / 1e6:,.0f} MB"
            )
            if limit and peak > limit:
                raise SystemExit("the resident size passed the cap")


if __name__ == "__main__":
    main()
