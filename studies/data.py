"""The paper's six data sets, each column mapped onto [−1, 1], or what stands in for them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.common.datasets import dense
from optkit._training.scaling import Scaling
from optkit.io import read_libsvm

SHAPES = {
    "a9a": (32_561, 123),
    "w8a": (49_749, 300),
    "ijcnn1": (49_990, 22),
    "covtype": (581_012, 54),
    "SUSY": (5_000_000, 18),
    "HIGGS": (11_000_000, 28),
}
TEST_SHARE, VALIDATION_SHARE = 1 / 3, 1 / 5
_QUICK_ROWS, _QUICK_COLUMNS = 900, 6


class Part(NamedTuple):
    X: Any
    y: Any


@dataclass
class Data:
    """A set that is loaded only when a run needs it. Its label says so if it is not the paper's."""

    label: str
    load: Callable[[], tuple[Any, Any]]
    is_subset: bool = False
    _split: tuple[int, list[Part]] | None = None

    @cached_property
    def whole(self) -> Part:
        X, y = self.load()
        scaling = Scaling.of(X, "minmax")
        X -= scaling.offset  # In place: HIGGS takes 2.5 GB.
        X /= scaling.scale
        return Part(X, np.where(y == y.max(), 1.0, -1.0))

    def split(self, seed: int) -> list[Part]:
        """The training, validation and test rows."""
        if self._split is None or self._split[0] != seed:
            X, y = self.whole
            ends = np.round(len(y) * np.cumsum([TEST_SHARE, VALIDATION_SHARE])).astype(int)
            parts = np.split(np.random.default_rng(seed).permutation(len(y)), ends)
            self._split = seed, [Part(X[rows], y[rows]) for rows in reversed(parts)]
        return self._split[1]


def find(folder: Path, name: str) -> Data:
    """The set's LIBSVM file, such as a9a or HIGGS.xz; failing that a subset, named like HIGGS_11k.bz2."""
    for stem in name, f"{name}.binary", f"{name}.libsvm.binary":
        for suffix in "", ".bz2", ".xz", ".gz":
            if (path := folder / f"{stem}{suffix}").is_file():
                return Data(name, partial(_read, path))
    for path in sorted(folder.glob(f"{name}_*")):
        return Data(f"{name} (subset)", partial(_read, path), is_subset=True)
    raise FileNotFoundError(
        f"{folder} has no file for {name}. See docs/benchmarks/paper.md, or choose other sets with --sets."
    )


def full_shape(name: str) -> Data:
    """Generated data as large as the paper's set. It shows time, and says nothing about AUC."""
    return Data(f"{name} (generated)", partial(dense, *SHAPES[name]))


def quick(name: str) -> Data:
    return Data(f"{name} (tiny, generated)", partial(dense, _QUICK_ROWS + len(name), _QUICK_COLUMNS))


def _read(path: Path) -> tuple[Any, Any]:
    X, y = read_libsvm(path)
    return X.toarray(), y
