"""Time `read_csv` against `pandas.read_csv` on a million rows, and show how its cost grows with the rows.

Run as ``python -m benchmarks read_csv FOLDER``. The files are written to FOLDER unless they are there.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from benchmarks.files.read_libsvm import seconds
from optkit.io import read_csv

ROWS, COLUMNS = 1_000_000, 10


def write(path: Path, kind: str, rows: int) -> None:
    rng = np.random.default_rng(0)
    X, labels = rng.normal(size=(COLUMNS, rows)), rng.integers(2, size=rows)
    X, y, quoting = {
        "4-decimals": (X.round(4), labels, "none"),
        "17-digits": (X, rng.normal(size=rows), "none"),
        "integers": ((100 * X).astype(int), labels, "none"),
        "quoted-labels": (X.round(4), np.array(["no", "yes"])[labels], "needed"),
    }[kind]
    table = pa.table({**{f"x{at}": column for at, column in enumerate(X)}, "y": y})
    csv.write_csv(table, path, csv.WriteOptions(quoting_style=quoting))


def pandas_arrays(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The arrays that `read_csv` returns, by way of pandas."""
    frame = pd.read_csv(path)
    return np.ascontiguousarray(frame.iloc[:, :-1], dtype=float), frame.iloc[:, -1].to_numpy()


PEERS = {"pandas": pd.read_csv, "pandas to arrays": pandas_arrays, "PyArrow alone": csv.read_csv}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    folder.mkdir(exist_ok=True)
    for kind in "4-decimals", "17-digits", "integers", "quoted-labels":
        path, tenth = (folder / f"{kind}-{rows}.csv" for rows in (ROWS, ROWS // 10))
        if not tenth.exists():
            write(path, kind, ROWS)
            write(tenth, kind, ROWS // 10)
        np.testing.assert_allclose(read_csv(tenth)[0], pd.read_csv(tenth).iloc[:, :-1], rtol=1e-9)
        ours = seconds(read_csv, path)
        ratios = "   ".join(f"{name} {seconds(peer, path) / ours:.2f}x" for name, peer in PEERS.items())
        print(
            f"{kind:14} {path.stat().st_size / 1e6:4.0f} MB   optkit {ours:.2f} s   {ratios}   "
            f"{ours / seconds(read_csv, tenth):.1f} times that of a tenth",
            flush=True,
        )


if __name__ == "__main__":
    main()
