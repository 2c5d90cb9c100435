"""All that is needed to open the pickles of release efb5551, which name that release's private classes.

Importing this module makes each of those names exist. A class that has moved is found in its new place. A
class that is gone becomes a `Relic`. A class in `_NAMED` must therefore be renamed if its pickled form
changes.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any, Self

import numpy as np

from optkit._run.optimizer import Optimizer
from optkit._run.progress import HISTORY
from optkit._run.state import FORMAT, State
from optkit._support.arrays import identity, namespace
from optkit._training.schema import Schema
from optkit.directions import InverseHessian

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
    "io._dataset": "Schema",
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


def _upgrade_state(old: dict[str, Any]) -> dict[str, Any]:
    """Convert a state of format 1, which pickled the run's own objects.

    Everything is kept except the pieces' states, so the pieces start afresh from x.
    """
    meter, start = vars(old["problem"].meter), old["start"]
    counts = {
        name: meter[name] for name in ("precision", "careful", "values", "gradients", "passes", "rounds")
    }
    return {name: old[name] for name in ("start", "steps", "iterations", "elapsed")} | {
        "format": FORMAT,
        "pieces": list(old["kinds"]),
        "shape": list(meter["shape"]),
        "single": bool(old["result_dtype"] == namespace(start).float32),
        "bounds": meter["box"] and [meter["box"][0], meter["box"][1]],
        "structure": None,
        "terms": None,
        "x": old["stage"][0].point[0] if old["stage"] else start,
        "meter": counts | {"lowest": meter["lowest"] and list(meter["lowest"])},
        "rng": old["rng"].bit_generator.state,
        "history": np.array(old["history"], dtype=HISTORY),
        "memory": None,
    }


def _upgrade_inverse(operator: InverseHessian, old: dict[str, Any]) -> None:
    """Restore an operator that was pickled as a ring buffer, with s in row 2k and y in row 2k + 1."""
    rows, _, _, _, _, seen, gamma = old["_pairs"][:7]
    memory = rows.shape[0] // 2
    slots = [2 * (number % memory) for number in range(max(seen - memory, 0), seen)]
    first = gamma if old["_precondition"] is identity else None
    InverseHessian.__init__(
        operator, rows.shape[1], [rows[k, :] for k in slots], [rows[k + 1, :] for k in slots], first
    )


_restore_names({"Schema": Schema, "Optimizer": Optimizer, "identity": identity})
State._upgrade = _upgrade_state
InverseHessian.__setstate__ = _upgrade_inverse
