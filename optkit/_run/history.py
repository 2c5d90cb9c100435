"""The record of a run, with a row for each iteration."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from optkit.protocols import Array

COLUMNS = [
    *(("fun", float), ("grad_norm", float), ("step", float), ("nfev", int)),
    *(("passes", float), ("time", float), ("restarted", bool)),
]
_NAMES = [name for name, _ in COLUMNS]


class History:
    """It has the run's own `COLUMNS`, and one for each of the direction rule's diagnostics."""

    def __init__(self, table: Array | None = None) -> None:
        self._rows: list[tuple[Any, ...]] = [] if table is None else table[_NAMES].tolist()
        others = () if table is None else table.dtype.names[len(_NAMES) :]
        self._diagnostics = {name: dict(enumerate(table[name])) for name in others}  # type: ignore[index]

    def add(self, row: tuple[Any, ...], diagnostics: Mapping[str, Any]) -> None:
        for name, value in diagnostics.items():
            with suppress(TypeError, ValueError, RuntimeError):  # Only numbers are kept.
                number, column = float(value), f"{name}_" if name in _NAMES else str(name)
                self._diagnostics.setdefault(column, {})[len(self._rows)] = number
        self._rows.append(row)

    def table(self) -> Array:
        """A structured array, in which a diagnostic is NaN where it was not reported."""
        columns = self._diagnostics.values()
        rows = [(*row, *(column.get(k, math.nan) for column in columns)) for k, row in enumerate(self._rows)]
        return np.array(rows, dtype=COLUMNS + [(name, float) for name in self._diagnostics])
