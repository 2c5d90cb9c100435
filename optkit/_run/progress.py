"""All that changes during a run, and its record, which has a row for each iteration."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from optkit._run.planner import Plan
from optkit.protocols import Array, Point, Verdict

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


@dataclass(eq=False)
class Progress:
    """A saved state holds these fields under these names, beside the problem's counts."""

    opening: Array  #: Where the pieces begin: x0, unless the run is resumed without their states.
    plan: Plan | None = None
    verdict: Verdict = field(default_factory=Verdict)
    """The stopping rule's last answer that did not end the run."""
    due: bool = False  #: The stopping rule has yet to let the run go on from `latest`.
    latest: Point | None = None  #: The whole objective at the end of the last iteration.
    failed: bool = False
    stuck: bool = False
    seed: int | None = None
    start_value: float = 0.0
    start_seen: bool = False
    origin: Point | None = None  #: The objective at x0, if samples or differences may lead uphill from it.
    steps: int = 0
    iterations: int = 0
    elapsed: float = 0.0
    history: History = field(default_factory=History)

    @property
    def position(self) -> Array:
        return self.plan.estimate.point.x if self.plan else self.opening
