"""The record of a run, with a row for each iteration."""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from optkit.protocols import Array

COLUMNS = [
    *(("fun", float), ("grad_norm", float), ("step", float), ("nfev", int)),
    *(("passes", float), ("time", float), ("restarted", bool)),
]
_NAMES = list(dict(COLUMNS))


class History:
    """It has the run's own `COLUMNS`, and one for each of the direction rule's diagnostics."""

    def __init__(self, table: Array | None = None) -> None:
        self._rows: list[tuple[Any, ...]] = [] if table is None else table[_NAMES].tolist()
        others = () if table is None else table.dtype.names[len(_NAMES) :]
        self._diagnostics = defaultdict(dict, {name: dict(enumerate(table[name])) for name in others})  # type: ignore[index]

    def add(self, row: tuple[Any, ...], diagnostics: Mapping[str, Any]) -> None:
        for name, value in diagnostics.items():
            try:
                number = float(value)
            except (TypeError, ValueError, RuntimeError):  # Only numbers are kept.
                continue
            self._diagnostics[f"{name}_" if name in _NAMES else f"{name}"][len(self._rows)] = number
        self._rows.append(row)

    def table(self) -> Array:
        """A structured array, in which a diagnostic is NaN where it was not reported."""
        table = np.empty(len(self._rows), COLUMNS + [(name, float) for name in self._diagnostics])
        table[_NAMES] = np.array(self._rows, COLUMNS)
        for name, column in self._diagnostics.items():
            table[name] = math.nan
            table[name][list(column)] = list(column.values())
        return table
