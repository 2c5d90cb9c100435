"""The `state` of a result: a run's progress as versioned plain data, and how a run is restored from it.

The data's `memory` holds the pieces' states, and can be used only if their classes still have the same names
and fields. The rest means the same in every release, and is enough to restart the pieces from x.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from typing import Any, ClassVar

import numpy as np

from optkit._objectives.accuracy import Accuracy
from optkit._objectives.box import Box
from optkit._objectives.meter import Meter
from optkit._objectives.space import Space
from optkit._objectives.structure import Structure
from optkit._objectives.view import View
from optkit._run.loop import Loop
from optkit._run.progress import History, Progress
from optkit._run.saving.plain import Codec, UnknownRecord
from optkit._run.saving.settings import changes
from optkit._support.arrays import duplicate, max_abs, namespace
from optkit.protocols import Array, HasTerms, Objective, Point, Verdict

FORMAT = 3

_COUNTS = ("values", "gradients", "products", "passes", "rounds")
_RECORD = ("steps", "iterations", "elapsed", "history")


class State:
    """The state of a run when it ended. Pass it as the option `state` to resume the run.

    It pickles as versioned plain data, which holds neither the objective nor its data.
    """

    __module__ = "optkit"
    _upgrade: ClassVar[Callable[[dict[str, Any]], dict[str, Any]]]
    """Turns what an earlier release saved into today's data. `optkit._released` sets it."""

    def __init__(self, data: dict[str, Any]) -> None:
        self._data = data

    @property
    def steps(self) -> int:
        """The number of steps taken."""
        return int(self._data["steps"])

    def __repr__(self) -> str:
        return f"<state after {self.steps} steps>"

    def __getstate__(self) -> dict[str, Any]:
        return self._data

    def __setstate__(self, data: dict[str, Any]) -> None:
        self._data = State._upgrade(data)


def save(progress: Progress, loop: Loop) -> dict[str, Any]:
    """Return the run's progress as plain data, which shares its arrays with the run."""
    problem, plan, codec = loop.problem, progress.plan, _codec(loop)
    space, meter, structure = problem.space, problem.meter, problem.space.structure
    memory = {name: value for name, value in vars(progress).items() if name not in _RECORD}
    memory["plan"] = plan and plan.without_functions()
    return {
        "format": FORMAT,
        "pieces": loop.pieces.kinds,
        "settings": loop.settings,
        "stop": type(loop.pieces.stop).__name__,
        "start": space.start,
        "shape": list(space.shape),
        "structure": structure and asdict(structure) | {"skeleton": codec.encode(structure.skeleton)},
        "single": bool(space.result_dtype == namespace(space.start).float32),
        "bounds": space.box and list(space.box),
        "terms": _terms(problem),
        "x": progress.position,
        "counts": {name: getattr(meter, name) for name in _COUNTS},
        "accuracy": dict(vars(meter.accuracy)),
        "lowest": meter.lowest and list(meter.lowest),
        "rng": loop.rng.bit_generator.state,
        "steps": progress.steps,
        "iterations": progress.iterations,
        "elapsed": progress.elapsed,
        "history": progress.history.table(),
        "memory": codec.encode(memory),
    }


def data_of(state: object) -> dict[str, Any]:
    if not isinstance(state, State):
        raise TypeError(f"state must be the `state` of an earlier result, not a {type(state).__name__}")
    if state._data["format"] > FORMAT:
        raise ValueError("the state was saved by a newer optkit. Upgrade optkit, or start from result.x.")
    return state._data


def saved_problem(data: Mapping[str, Any], objective: Objective, x0: Array | None, bounds: Any) -> View:
    """Return the objective's view with the saved space and counts, after checking `x0` and `bounds`."""
    start, box = data["start"], data["bounds"] and Box(*data["bounds"])
    xp = namespace(start)
    saved = data["structure"]
    structure = saved and Structure(**saved | {"skeleton": Codec(()).decode(saved["skeleton"])})
    space = Space(start, tuple(data["shape"]), xp.float32 if data["single"] else xp.float64, box, structure)
    if x0 is not None and structure:
        structure.join(x0, start, "x0")
    elif x0 is not None and (shape := tuple(np.shape(x0)) or (1,)) != space.shape:
        raise ValueError(f"the state is for x of shape {space.shape}, but x0 has shape {shape}")
    if bounds is not None and not space.has_box(space.box_for(bounds)):
        raise ValueError("the state has other bounds. To change them, start from result.x and pass no state.")
    lowest = data["lowest"] and Point(*data["lowest"])
    meter = Meter(Accuracy(**data["accuracy"]), **data["counts"], lowest=lowest, probing=True)
    return View.of(objective, space, meter)


def restore(data: Mapping[str, Any], loop: Loop) -> Progress | None:
    """The saved progress, or None if it was made on another objective.

    Evaluations made to check this do not count.
    """
    if data["memory"] and data["pieces"][:2] != loop.pieces.kinds[:2]:
        raise ValueError(
            f"the state comes from a method with {' and '.join(data['pieces'][:2])}, but this one has "
            f"{' and '.join(loop.pieces.kinds[:2])}. To change methods, start from result.x alone."
        )
    problem, history, lowest = loop.problem, data["history"], loop.problem.meter.lowest
    with problem.run_traits.running(), np.errstate(all="ignore"):
        if _terms(problem) != (data["terms"] or _terms(problem)):
            return None
        change = _change(problem, problem, lowest, history) if lowest else 0.0
        progress = _with_memory(data, loop) if change <= 1 else None
        if progress and progress.plan and not lowest:
            change = _change(problem, *progress.plan.estimate[:2], history)
    if progress is None or change > 1:
        return None
    if change > 0:  # Rounding may explain it, and so may other data. Nothing that was evaluated is trusted.
        progress, problem.meter.lowest = Progress(duplicate(data["x"])), None
    vars(problem.meter).update(data["counts"])
    vars(problem.accuracy).update(data["accuracy"])
    loop.rng.bit_generator.state = data["rng"]
    progress.steps, progress.iterations, progress.elapsed = data["steps"], data["iterations"], data["elapsed"]
    progress.history = History(history)
    return progress


def _with_memory(data: Mapping[str, Any], loop: Loop) -> Progress:
    afresh = Progress(duplicate(data["x"]))
    if not data["memory"] or data["pieces"] != loop.pieces.kinds or changes(data["settings"], loop.settings):
        return afresh
    try:
        progress = Progress(**_codec(loop).decode(data["memory"], loop.problem))
    except UnknownRecord:
        return afresh
    if data["stop"] != type(loop.pieces.stop).__name__:
        progress.verdict = Verdict()
    return replace(progress, plan=progress.plan and loop.revive(progress.plan))


def _codec(loop: Loop) -> Codec:
    """The codec for the classes that are defined beside the pieces and the objective."""
    own = loop.pieces
    pieces = (own.estimator, own.rule, own.preconditioner, own.line_search, own.stop, loop.problem.source)
    return Codec({type(piece).__module__ for piece in pieces if piece is not None})


def _change(problem: View, objective: Objective, known: Point, history: Array) -> float:
    """How far `objective` is from the one that gave `known`, as a share of what rounding could explain."""
    precision, (value, gradient) = problem.precision, objective.value_and_gradient(known.x)
    if not (math.isfinite(known.value) and math.isfinite(value)):
        return 0.0 if math.isfinite(known.value) == math.isfinite(value) else math.inf
    first_value, first_slope = (history[0]["fun"], history[0]["grad_norm"]) if len(history) else (0.0, 0.0)
    change = _share(value - known.value, precision**0.5 * abs(known.value) + precision * abs(first_value))
    if known.gradient is not None and not problem.differences:
        # Near a minimum a gradient is mostly rounding error, so its own size is no scale for the tolerance.
        least = precision**0.25 * abs(value) / (max_abs(known.x) or 1.0)
        size = max(max_abs(known.gradient), first_slope, least)
        change = max(change, _share(max_abs(gradient - known.gradient), precision**0.25 * size))
    # A function gives the same bits again. A point from an objective's own line was rounded in another way.
    own_line = not problem.differences and problem.line(Point(known.x, value, gradient), gradient) is not None
    return 0.0 if own_line and change <= precision**0.25 else change


def _share(part: float, whole: float) -> float:
    return abs(part) / whole if abs(part) > 0 < whole else math.inf if abs(part) > 0 else 0.0


def _terms(problem: View) -> int | None:
    return problem.n_terms if problem.offers(HasTerms) else None
