"""All that is needed to open what earlier releases stored.

The pickles of state format 1 name private classes. Importing this module makes each of those names
exist. A class that has moved is found in its new place. A class that is gone becomes a `Relic`. A class in
`_NAMED` must therefore be renamed if its pickled form changes.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any, Self

import numpy as np

from optkit._run.optimizer import Optimizer
from optkit._run.planner import Plan
from optkit._run.progress import COLUMNS
from optkit._run.saving.plain import Codec, Node, Refer
from optkit._run.saving.state import State
from optkit._support.arrays import identity, namespace
from optkit._training.schema import Schema
from optkit.directions import InverseHessian
from optkit.protocols import Estimate, Problem, Verdict
from optkit.stopping import Verified
from optkit.stopping._trend import Trend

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
    "_run.state": "State",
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
    "protocols.objectives": "Problem",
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


def _upgrade_state(data: dict[str, Any]) -> dict[str, Any]:
    data = data if "format" in data else _from_format_1(data)
    return _from_format_2(data) if data["format"] == 2 else data


def _from_format_1(old: dict[str, Any]) -> dict[str, Any]:
    """Convert a state of format 1, which pickled the run's own objects.

    Everything is kept except the pieces' states, so the pieces start afresh from x.
    """
    meter, start = vars(old["problem"].meter), old["start"]
    kept = ("precision", "careful", "values", "gradients", "passes", "rounds")
    return {name: old[name] for name in ("start", "steps", "iterations", "elapsed")} | {
        "format": 2,
        "pieces": list(old["kinds"]),
        "shape": list(meter["shape"]),
        "single": bool(old["result_dtype"] == namespace(start).float32),
        "bounds": meter["box"] and [meter["box"][0], meter["box"][1]],
        "structure": None,
        "terms": None,
        "x": old["stage"][0].point[0] if old["stage"] else start,
        "meter": {name: meter[name] for name in kept} | {"lowest": meter["lowest"] and list(meter["lowest"])},
        "rng": old["rng"].bit_generator.state,
        "history": np.array(old["history"], dtype=COLUMNS[:6]),
        "memory": None,
    }


def _from_format_2(old: dict[str, Any]) -> dict[str, Any]:
    """Convert a state in which the run itself, and no piece, decided when to stop."""
    data, history = dict(old), np.zeros(len(old["history"]), COLUMNS)
    history[list(old["history"].dtype.names)] = old["history"]
    counts = dict(data.pop("meter"))
    accuracy = {name: counts.pop(name) for name in ("precision", "double", "typical") if name in counts}
    accuracy |= {"central": counts.pop("careful"), "absolute_noise": counts.pop("noise", 0.0)}
    if data["memory"]:
        data["memory"], accuracy["roughness"] = _upgrade_memory(data["memory"], data["iterations"])
    data |= {"format": 3, "settings": {}, "stop": "Verified", "history": history, "accuracy": accuracy}
    return data | {"lowest": counts.pop("lowest"), "counts": {"products": 0} | counts}


def _upgrade_memory(nodes: list[Node], nit: int) -> tuple[list[Node], float]:
    """Return the pieces' states, and the relative noise that was kept among them."""
    gone = "judge(_problem, start_value,", "checkpoint(point, size,", "plan(estimate, metric,", "bowl(bottom)"

    def opened(number: int) -> Any:
        """A record that has changed as a dict, a scalar as itself, and anything else as a reference."""
        kind, detail, *parts = nodes[number]
        if kind == "scalar" or not (kind == "record" and detail.startswith(gone)):
            return detail if kind == "scalar" else Refer(number)
        attributes = [opened(part) for part in nodes[parts[0]][2:]]
        items = zip(detail.partition("(")[2][:-1].split(", "), map(opened, parts[1:]), strict=False)
        return dict(zip(attributes[::2], attributes[1::2], strict=True)) | dict(items)

    judge, plan, *rest = map(opened, nodes[-1][2:])
    memory = dict(zip(("start_seen", "origin", "opening"), rest, strict=True))
    memory["start_value"] = judge["start_value"]
    now, last, noise = judge["latest"], judge["_last"] or {"point": None, "size": np.inf}, 0.0
    if plan:
        noise, fields = plan.pop("roughness"), [opened(part) for part in nodes[plan["estimate"]][3:]]
        if isinstance(fields[0], dict):  # Dual ascent posed as a function whose minimizer was its next point.
            plan["estimate"] = Estimate(None, fields[3], *fields[2:], final=True)  # type: ignore[arg-type]
        memory |= {"plan": Plan(**plan), "due": fields[3] is not None and judge["onward"] is None}
    if now:
        norms = now["size"], judge["_least_size"]
        checks = judge["_next_audit"] - 1, judge["_refused_size"], judge["_rescues"], judge["_proven"]
        trend = Trend(nit, now["point"], *norms, last["point"], last["size"], judge["_idle"], False, *checks)
        memory |= {"latest": now["point"], "failed": now["failed"], "stuck": now["stuck"]}
        memory["verdict"] = Verdict(trend, restart=judge["onward"])
    kept = [["scalar", None] if node[0] == "record" and node[1].startswith(gone) else node for node in nodes]
    return Codec(()).encode(memory, kept), noise


def _upgrade_optimizer(optimizer: Optimizer, old: dict[str, Any]) -> None:
    """Before stopping was a piece, every run restarted from the lower points that its checks found."""
    vars(optimizer).update({"stop": Verified(restarts=True)} | old)


def _upgrade_inverse(operator: InverseHessian, old: dict[str, Any]) -> None:
    """Restore an operator that was pickled as a ring buffer, with s in row 2k and y in row 2k + 1."""
    rows, _, _, _, _, seen, gamma = old["_pairs"][:7]
    memory = rows.shape[0] // 2
    slots = [2 * (number % memory) for number in range(max(seen - memory, 0), seen)]
    first = gamma if old["_precondition"] is identity else None
    steps, changes = [rows[k, :] for k in slots], [rows[k + 1, :] for k in slots]
    InverseHessian.__init__(operator, rows.shape[1], steps, changes, first)


_restore_names({moved.__name__: moved for moved in (Schema, State, Optimizer, Problem, identity)})
State._upgrade = _upgrade_state
InverseHessian.__setstate__ = _upgrade_inverse
Optimizer.__setstate__ = _upgrade_optimizer  # type: ignore[attr-defined]
