"""Time `read_libsvm` against scikit-learn's reader, and compare their peak memory.

Run as ``python -m benchmarks read_libsvm DATA_FOLDER``.
"""

import argparse
import bz2
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import numpy as np
from sklearn.datasets import load_svmlight_file

from optkit.io import read_libsvm

REPEATS = 3


def seconds(read: Callable[[Path], object], path: Path) -> float:
    """Return the best of a few times, which leaves out loading the compiled parser."""
    times = []
    for _ in range(REPEATS):
        start = time.perf_counter()
        read(path)
        times.append(time.perf_counter() - start)
    return min(times)


def peak_megabytes(read: Callable[[Path], object], path: Path) -> float:
    tracemalloc.start()
    read(path)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak / 1e6


def write_long_values(path: Path) -> None:
    """Write a million values of 17 digits, the hardest to round that programs commonly save."""
    rows = np.random.default_rng(0).normal(size=(50_000, 20)).tolist()
    lines = ("1 " + " ".join(f"{j}:{value:.17g}" for j, value in enumerate(row, 1)) for row in rows)
    path.write_text("\n".join(lines))


def compare(path: Path) -> None:
    (X, y), (peer_X, peer_y) = read_libsvm(path), load_svmlight_file(path)
    if X.shape != peer_X.shape or (peer_X != X).nnz or not np.array_equal(y, peer_y):
        raise SystemExit(f"the readers disagree on {path.name}")
    ours, peer = seconds(read_libsvm, path), seconds(load_svmlight_file, path)
    print(
        f"{path.name:20} optkit {ours:5.2f} s   scikit-learn {peer:5.2f} s   {peer / ours:4.1f}x", flush=True
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the folder with covtype.binary.bz2")
    packed = parser.parse_args().folder / "covtype.binary.bz2"
    with tempfile.TemporaryDirectory() as folder:
        plain, long_values = Path(folder, "covtype.binary"), Path(folder, "17-digit values")
        plain.write_bytes(bz2.decompress(packed.read_bytes()))
        write_long_values(long_values)
        for path in plain, packed, long_values:
            compare(path)
        ours, peer = peak_megabytes(read_libsvm, plain), peak_megabytes(load_svmlight_file, plain)
        print(f"peak allocation on {plain.name}: optkit {ours:.0f} MB, scikit-learn {peer:.0f} MB")


if __name__ == "__main__":
    main()
