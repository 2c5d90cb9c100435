"""Score `optkit train`, given only the target, against scikit-learn's impute, scale and one-hot pipeline.

Every fifth row is held out. Run as ``python -m benchmarks tables FILE:TARGET ...``, on tables with one
header line and no line breaks in cells.
"""

import argparse
import contextlib
import gzip
import io
import json
import tempfile
from pathlib import Path

import pandas as pd
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import accuracy_score, root_mean_squared_error
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from optkit._cli import main as command

L2 = 1e-4


def split(path: Path, folder: Path) -> tuple[Path, Path]:
    content = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
    header, *rows = (line + b"\n" for line in content.splitlines() if line.strip())
    train, test = folder / "train.csv", folder / "test.csv"
    train.write_bytes(b"".join([header, *(row for at, row in enumerate(rows) if at % 5 != 4)]))
    test.write_bytes(b"".join([header, *rows[4::5]]))
    return train, test


def peer_score(paths: tuple[Path, Path], target: str, dialect: dict[str, str], metric: str) -> float:
    """scikit-learn's score with the same loss and penalty. pandas is told the separator and decimal mark."""
    how = {"sep": dialect["separator"], "decimal": dialect["decimal"] or ".", "skipinitialspace": True}
    train, test = (pd.read_csv(path, na_values="?", **how).dropna(subset=target) for path in paths)
    y, truth = train.pop(target), test.pop(target)
    text = train.select_dtypes(exclude="number").columns
    for frame in train, test:
        frame[text] = frame[text].astype(str).fillna("missing")
    numbers = make_pipeline(SimpleImputer(strategy="median", add_indicator=True), StandardScaler())
    columns = make_column_transformer(
        (numbers, make_column_selector(dtype_include="number")),
        remainder=OneHotEncoder(handle_unknown="ignore"),
    )
    if metric == "rmse":
        pipeline = make_pipeline(columns, Ridge(alpha=L2 * len(y), tol=1e-8))
        return root_mean_squared_error(truth, pipeline.fit(train, y).predict(test))
    classifier = OneVsRestClassifier(LogisticRegression(C=1 / (2 * L2 * len(y)), max_iter=1000))
    return accuracy_score(truth, make_pipeline(columns, classifier).fit(train, y).predict(test))


def compare(path: Path, target: str) -> None:
    with tempfile.TemporaryDirectory() as name:
        train, test = paths = split(path, Path(name))
        model = Path(name, "model")
        with contextlib.redirect_stdout(io.StringIO()) as output:
            status = command(
                ["train", str(train), f"--test={test}", f"-o{model}", f"--target={target}", "--json"]
            )
        if status:
            print(f"{path.name:28} refused")
            return
        scores = json.loads(output.getvalue())["test"]
        metric = "rmse" if "rmse" in scores else "accuracy"
        peer = peer_score(paths, target, json.loads(model.read_bytes())["dialect"], metric)
    print(f"{path.name:28} {metric:9} optkit {scores[metric]:<10.5g} scikit-learn {peer:.5g}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="+", metavar="FILE:TARGET")
    for table in parser.parse_args().tables:
        path, _, target = table.rpartition(":")
        compare(Path(path), target)


if __name__ == "__main__":
    main()
