"""All that is needed to open the pickles of release efb5551, which name that release's private classes.

Importing this module makes each of those names exist. A class that has moved is found in its new place. A
class that is gone becomes a `Relic`. So a class in `_NAMED` is renamed if its pickled form changes.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any, Self

from optkit._linear.curvature import models
from optkit._linear.curvature.cholesky import Cholesky
from optkit._linear.rows.array import ArrayRows
from optkit._objectives.box import Box
from optkit._run.optimizer import Optimizer
from optkit._support.arrays import identity

_NAMED = {
    "_abilities": "FirstTrial GapGoal unsaved",
    "_arrays": "identity",
    "_box": "Box",
    "_linear.array_rows": "ArrayRows",
    "_linear.cholesky": "Cholesky",
    "_linear.curvature": "_CentredDiagonal _ColumnFactor _ConvexityBound _RowFactor",
    "_linear.device_csr": "DeviceCsr",
    "_linear.device_csr_rows": "DeviceCsrRows",
    "_linear.objective": "_PredictedPoint",
    "_objectives.tilted": "Corrected",
    "_optimizer": "Optimizer",
    "_run.loop": "Stage",
    "_run.stopping": "Checkpoint Judge",
    "_run.view": "Meter View",
    "directions._bfgs": "_State",
    "directions._lbfgs": "_State",
    "directions._sampled_lbfgs": "_State",
    "gradients._paper": "_Epoch",
    "gradients._smoothing": "_Stage",
    "gradients._svrg": "_Epoch",
    "linesearch._first_trial": "_Last",
    "linesearch._fixed": "_Pace",
    "preconditioners._curvature": "_Divide _Model",
    "preconditioners._differences": "_Root",
}


class Relic:
    """An instance of a class that is gone. It keeps its attributes and, if it was a tuple, its items."""

    _items: tuple[Any, ...]

    def __new__(cls, *items: Any) -> Self:
        relic = super().__new__(cls)
        relic._items = items
        return relic

    def __getitem__(self, index: int) -> Any:
        return self._items[index]


def _restore_names(moved: dict[str, Any]) -> None:
    for path, names in _NAMED.items():
        try:
            module = import_module(f"optkit.{path}")
        except ModuleNotFoundError:
            module = sys.modules[f"optkit.{path}"] = ModuleType(f"optkit.{path}")
        for name in names.split():
            vars(module).setdefault(name, moved.get(name, Relic))


_restore_names(
    {
        "Optimizer": Optimizer,
        "identity": identity,
        "Box": Box,
        "ArrayRows": ArrayRows,
        "Cholesky": Cholesky,
        **vars(models),
    }
)
